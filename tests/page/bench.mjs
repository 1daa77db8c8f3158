// Times the table on a million made-up records, from the action to the row being drawn.

import { largePipeline, launchBrowser, openPage } from "./harness.mjs";

const ROUNDS = 5;
const scratch = largePipeline(1_000_000);
const browser = await launchBrowser();
try {
  const { url } = await scratch.ui();
  const times = new Map();
  for (let round = 0; round < ROUNDS; round++) {
    const page = await openPage(browser, url);
    const time = async (name, position, action) => {
      const started = performance.now();
      await action();
      await page.waitForFunction(
        (position) => document.querySelector("[aria-selected=true] [role=rowheader]")?.textContent === position,
        position,
      );
      times.set(name, [...(times.get(name) ?? []), performance.now() - started]);
    };
    await page.locator("#card-events").focus();
    await time("open the table", "1", () => page.keyboard.press("Enter"));
    await time("jump to the last row", "1,000,000", () => page.keyboard.press("End"));
    await page.getByLabel("Search", { exact: true }).fill('"id":999998,');
    await time("search for text near the end", "999,998", () => page.keyboard.press("Enter"));
    await page.getByLabel("Search", { exact: true }).fill("");
    await page.getByLabel("CEL filter").fill("r.id == 999997");
    await time("filter for a record near the end", "999,997", () => page.keyboard.press("Enter"));
    await page.context().close();
  }
  for (const [name, all] of times) console.log(`${name}: ${Math.round(all.sort((a, b) => a - b)[ROUNDS >> 1])} ms`);
} finally {
  await browser.close();
  await scratch.close();
}
