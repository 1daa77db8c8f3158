// The main journey, on the Business example.

import assert from "node:assert/strict";
import { after, before, test } from "node:test";

import { Scratch, answered, control, launchBrowser, link, row, withPage } from "./harness.mjs";

const scratch = Scratch.example("business");
let browser, ui;
before(async () => {
  // Long pages, with the listings far from the top.
  const filler = '<div class="spacer"></div>\n'.repeat(4000);
  const pages = scratch.lines("pages.jsonl").map((line) => JSON.parse(line));
  scratch.write("pages.jsonl", pages.map((p) => `${JSON.stringify({ ...p, html: filler + p.html })}\n`).join(""));
  ui = await scratch.ui();
  browser = await launchBrowser();
});
after(() => Promise.all([browser?.close(), scratch.close()]));

const cardTitles = (page) => page.locator(".card .title").allInnerTexts();

test("from the run to a wrong record to its place in the source page", () =>
  withPage(browser, ui.url, async (page) => {
    const card = (name) => page.locator(`[id="card-${name}"]`);
    assert.match(await card("pages").innerText(), /6 records/);
    assert.match(await card("segment").innerText(), /IO spec\s+replay attached/);
    assert.match(await card("join").innerText(), /foreign key/);
    assert.match(await card("dedup").innerText(), /exact spec/);
    assert.match(await card("score").innerText(), /8 records\s+black box/);
    assert.equal(await page.locator(".edge").count(), 9);
    assert.ok(!page.url().includes(ui.token));

    await card("score").click();
    await page.getByLabel("Search", { exact: true }).fill("SAMPLE CITY");
    await page.getByText("1 of 8 records").waitFor();
    assert.equal(await answered(page, () => row(page, "SAMPLE CITY").click()), "complete");

    const steps = (await cardTitles(page)).map((title) => title.replace(/:\d+\s+/, " "));
    const replayed = ["address", "name", "phone", "score"].map((name) => `${name} replayed`);
    const declared = ["dedup exact spec", "join foreign key", "pages source", "segment IO spec"];
    assert.deepEqual(steps.sort(), [...replayed, ...declared].sort());

    // The page is longer than an answer carries, so the inspector has to fetch the rest.
    const mark = page.locator(".inspector mark.current", { hasText: /sample city|\d/i });
    await page
      .locator(".inspector mark", { hasText: /sample city/i })
      .first()
      .waitFor();
    assert.match(await page.locator(".inspector .fields").innerText(), /texas-stores/);
    await page.waitForFunction(() => document.querySelector(".inspector .fields").scrollTop > 10_000);
    const [place, pane] = [await mark.boundingBox(), await page.locator(".inspector .fields").boundingBox()];
    assert.ok(place.y > pane.y && place.y < pane.y + pane.height);

    assert.equal(await answered(page, () => control(page, "Verify").click()), "complete");
    await page.locator(".status").getByText("minimal", { exact: true }).waitFor();
  }));

test("every kind of answer, by keyboard", () =>
  withPage(browser, `${ui.url}&pipeline=business&dataset=score`, async (page) => {
    const press = (key) => answered(page, () => page.keyboard.press(key));
    const finding = () => page.locator(".finding").innerText();
    await page.getByText("8 records").waitFor();
    await page.keyboard.press("/");
    await page.keyboard.type("Lorem");
    await page.keyboard.press("Enter");
    await page.getByText("1 of 8 records").waitFor();

    await press("Enter");
    assert.equal(await finding(), "1 set");
    await press("m");
    assert.equal(await finding(), "2 sets, and there is no other");
    const source = async () => (await cardTitles(page)).find((title) => title.startsWith("pages"));
    const second = await source();
    await control(page, "Set 1").click();
    assert.notEqual(await source(), second);

    await press("2");
    assert.equal(await finding(), "2 sets, and there is no other");
    await press("3");
    assert.equal(await finding(), "In at least one minimal set: 2 records");
    await press("4");
    await page.getByText("No record is in every set").waitFor();
    await press("5");
    assert.deepEqual(await page.locator(".record .count").allInnerTexts(), ["1 set", "1 set"]);
    await press("6");
    await page.getByText("It has more than one minimal set").waitFor();

    await page.keyboard.press("u");
    await page.getByText("1 of 8 records").waitFor();
  }));

test("a source is traced forward", () =>
  withPage(browser, `${ui.url}&pipeline=business&dataset=pages`, async (page) => {
    assert.equal(await answered(page, () => row(page, "texas-stores").click()), "complete");
    await page.getByText(/^\d+ records? of score needs? it/).waitFor();
    await page.locator(".record", { hasText: "score:" }).first().click();
    await answered(page, () => link(page, "Why?").click());
    assert.match(await page.locator(".inspector").innerText(), /^pages:/);
  }));

test("a filter selects by field, and a wrong one is explained", () =>
  withPage(browser, `${ui.url}&pipeline=business&dataset=score`, async (page) => {
    const filter = async (expression) => {
      await page.getByLabel("CEL filter").fill(expression);
      await page.keyboard.press("Enter");
    };
    await filter("r.name ==");
    await page.getByText("The expression cannot be read").waitFor();
    await filter('r.name == "nobody"');
    await page.getByText("No record matches").waitFor();
    await filter('r.name.contains("Lorem")');
    await page.getByText("1 of 8 records").waitFor();
    await page.reload();
    await page.getByText("1 of 8 records").waitFor();
  }));
