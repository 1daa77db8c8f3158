// Runs and tables, each test on a store of its own.

import assert from "node:assert/strict";
import { after, before, test } from "node:test";

import { Scratch, answered, control, largePipeline, launchBrowser, link, row, withPage } from "./harness.mjs";

let browser;
before(async () => (browser = await launchBrowser()));
after(() => browser?.close());

test("any of a million rows is reached without fetching or drawing the rest", async (t) => {
  const scratch = largePipeline(1_000_000);
  t.after(() => scratch.close());
  const ui = await scratch.ui();
  await withPage(browser, `${ui.url}&pipeline=large&dataset=events`, async (page) => {
    let requests = 0;
    page.on("request", (request) => (requests += request.url().endsWith("ListRecords")));
    const cursorIsInViewOn = async (position) => {
      const cursor = page.locator("a[aria-selected=true]", { has: page.getByText(position, { exact: true }) });
      const [box, table] = [await cursor.boundingBox(), await page.locator(".table").boundingBox()];
      assert.ok(box.y > table.y && box.y + box.height <= table.y + table.height + 1, `row ${position} is hidden`);
    };
    await cursorIsInViewOn("1");
    await page.keyboard.press("End");
    await cursorIsInViewOn("1,000,000");
    const id = page.getByRole("gridcell", { name: "1000000", exact: true });
    assert.ok(await id.evaluate((cell) => cell.scrollWidth <= cell.clientWidth), "the column did not grow");
    await page.keyboard.press("ArrowUp");
    await cursorIsInViewOn("999,999");
    await page.getByLabel("Go to position").fill("654321");
    await page.keyboard.press("Enter");
    await cursorIsInViewOn("654,321");
    await page.reload();
    await cursorIsInViewOn("654,321");
    await page.locator(".table").evaluate((table) => (table.scrollTop = table.scrollHeight));
    await row(page, "1,000,000").waitFor();
    assert.ok((await page.getByRole("row").count()) < 100);
    assert.ok(requests < 20, `${requests} requests`);

    await page.getByLabel("Search", { exact: true }).fill('"id":999998,');
    await page.getByText(/^1 of 1,000,000 records$/).waitFor();
    await cursorIsInViewOn("999,998");
  });
});

test("a collector is empty, then lists a run with its trace, then cannot be reached", async (t) => {
  const scratch = new Scratch();
  t.after(() => scratch.close());
  const { grpc, origin } = await scratch.collector("--trace-url", "http://127.0.0.1/trace/{trace_id}");
  await withPage(browser, origin, async (page) => {
    await page.getByText("Nothing has been captured yet").waitFor();

    const traceId = "ab".repeat(16);
    scratch.sh(`echo hello | TRACEPARENT=00-${traceId}-${"cd".repeat(8)}-01 prober-sidecar wrap --collector ${grpc} \
      --pipeline greetings --run monday --operator shout --input words -- tr a-z A-Z`);
    await page.reload();
    await link(page, "greetings").click();
    await link(page, "monday").click();
    assert.match(await page.locator("#card-shout").innerText(), /no replay sidecar/);
    assert.equal(await link(page, "Trace ↗").getAttribute("href"), `http://127.0.0.1/trace/${traceId}`);

    await page.goto(`${origin}/#pipeline=greetings&run=tuesday`);
    await page.getByText("Not found").waitFor();
    await scratch.stopServers();
    await link(page, "Prober").click();
    await page.getByText("The collector cannot be reached").waitFor();
    await control(page, "Try again").waitFor();
  });
});

test("a gap is shown on the run, and the table passes over it", async (t) => {
  // A record over 64 MiB passes through a sidecar but is not kept.
  const scratch = new Scratch({
    "words.txt": "first\n",
    "pipeline.toml": `name = "holes"
      sources.words.path = "words.txt"
      operators.huge = { inputs = ["words"], command = "cat; head -c 70000000 /dev/zero; echo; echo last" }`,
  });
  t.after(() => scratch.close());
  await withPage(browser, (await scratch.ui()).url, async (page) => {
    assert.match(await page.locator("#card-huge").innerText(), /gap of 1/);
    await page.locator("#card-huge").click();
    await row(page, "last").waitFor();
    assert.deepEqual(await page.getByRole("rowheader").allInnerTexts(), ["1", "3"]);
  });
});

test("profiling adds an operator's properties to the run", async (t) => {
  const scratch = new Scratch({
    "words.txt": "a\nb\nc\nd\ne\nf\n",
    "pipeline.toml": `name = "profiled"
      sources.words.path = "words.txt"
      operators.upper = { inputs = ["words"], command = "tr a-z A-Z" }
      operators.count = { inputs = ["words"], command = "wc -l" }`,
  });
  t.after(() => scratch.close());
  await withPage(browser, (await scratch.ui()).url, async (page) => {
    await answered(page, () => control(page, "Profile operators").click());
    await page.getByRole("cell", { name: "one-to-one, monotonic, deterministic" }).waitFor();
    await page.getByText("count is not monotonic").waitFor();
  });
});
