// The parts of records. The data is made-up.

import assert from "node:assert/strict";
import { after, before, test } from "node:test";

import { passagesOf, placeParts } from "../../collector/page/core/parts.js";
import { Scratch, answered, control, launchBrowser, link, row, withPage } from "./harness.mjs";

const FIND_WORDS = "Find the words that are needed";
const MARKUP = "<img/src=x/onerror=alert(1)>";
const padding = (count) => "<p>Nothing 😀 to see in this paragraph.</p>".repeat(count);
const jsonLine = (value) => `${JSON.stringify(value)}\n`;
const scratch = new Scratch({
  // Its part lies beyond the 64 kB that an answer carries.
  "pages.jsonl": jsonLine({ url: "a.example", html: `${padding(2000)}<p>Ring 😀 Acme today</p>${padding(40)}` }),
  "orders.jsonl": jsonLine({ id: 7, items: [{ name: "tea" }, { "a/b": `😀😀 very urgent ${MARKUP} indeed` }] }),
  "notes.txt": "😀 one two three\nfour\n",
  "pipeline.toml": `name = "parts"
    sources.pages.path = "pages.jsonl"
    sources.orders.path = "orders.jsonl"
    sources.notes.path = "notes.txt"
    operators.firms = { inputs = ["pages"], command = "sed -n 's/.*Acme.*/Acme/p'" }
    operators.urgent = { inputs = ["orders"], command = "sed -n 's/.*urgent.*/urgent/p'" }
    operators.echoed = { inputs = ["orders"], command = "sed -n 's/.*\\\\(<img.*>\\\\).*/\\\\1/p'" }
    operators.counted = { inputs = ["orders"], command = "sed s/.*/seen/" }
    operators.fussy = { inputs = ["notes"], command = "awk '/three/ { if (!/one/) exit 3; print 3 }'" }`,
});
const crash = new Scratch({
  "notes.txt": "all is well\na bad apple\n",
  "pipeline.toml": `name = "crash"
    sources.notes.path = "notes.txt"
    operators.load = { inputs = ["notes"], command = "awk '/bad/ { exit 3 } 1'" }`,
});
let browser, ui;
before(async () => {
  ui = await scratch.ui();
  browser = await launchBrowser();
});
after(() => Promise.all([browser?.close(), scratch.close(), crash.close()]));

/** Asks which parts are behind the first record of a dataset. */
const askedWithin = (dataset, steps) =>
  withPage(browser, `${ui.url}&pipeline=parts&dataset=${dataset}&record=1&within=words`, async (page) => {
    await answered(page, () => control(page, "Ask it").click());
    await steps(page);
  });
const marks = (page, selector) => page.locator(`.inspector ${selector}`).allTextContents();
const shownText = (page) => page.locator(".inspector .fields").innerText();
const outline = (mark) => mark.evaluate((element) => getComputedStyle(element).borderTopStyle);

test("one click turns a guess into the words that are needed, amid their context in a long page", () =>
  withPage(browser, `${ui.url}&pipeline=parts&dataset=firms`, async (page) => {
    await answered(page, () => row(page, "Acme").click());
    assert.equal(await outline(page.locator(".inspector mark")), "none");
    assert.equal(await page.locator(".legend").count(), 0);

    assert.equal(await answered(page, () => control(page, FIND_WORDS).click()), "complete");
    assert.match(page.url(), /within=words/);
    assert.equal(await control(page, FIND_WORDS).count(), 0);
    await page.locator(".inspector .fold").first().waitFor();
    assert.deepEqual(await marks(page, "mark.proven"), ["Acme"]);
    assert.deepEqual(await page.locator(".card mark.proven").allTextContents(), ["Acme"]);
    assert.equal(await outline(page.locator(".inspector mark")), "solid");
    assert.match(await page.locator(".legend").innerText(), /shown by execution to be needed/);
    const amid = await shownText(page);
    assert.ok(amid.includes("Ring 😀 Acme today") && amid.length < 400 && amid.isWellFormed(), amid);

    await page.locator(".inspector .fold").last().click();
    assert.ok((await shownText(page)).endsWith(`today</p>${padding(40)}`));
    await control(page, "Whole record").click();
    assert.ok((await shownText(page)).includes("a.example"));
    assert.deepEqual(await marks(page, "mark.proven"), ["Acme"]);
    await control(page, "Reduced record").click();
    const reduced = await shownText(page);
    assert.ok(reduced.includes("Acme") && !/Ring|a\.example/.test(reduced), reduced);
  }));

test("a part of a nested field is found, and Options chooses the grain", () =>
  askedWithin("urgent", async (page) => {
    assert.deepEqual(await marks(page, "dt"), ["items[1].a/b"]);
    assert.deepEqual(await marks(page, "mark"), ["urgent"]);

    await page.getByText("Options (1)").click();
    await page.getByLabel("Parts of records").selectOption("fields");
    await answered(page, () => control(page, "Ask again").click());
    assert.match(page.url(), /within=fields/);
    assert.deepEqual(await marks(page, "mark"), [`😀😀 very urgent ${MARKUP} indeed`]);
    assert.equal(await answered(page, () => link(page, "Union").click()), "complete");
  }));

test("markup in a part stays text", () =>
  askedWithin("echoed", async (page) => {
    for (const form of ["Parts", "Whole record", "Reduced record"]) {
      await control(page, form).click();
      assert.ok((await shownText(page)).includes(MARKUP), form);
      assert.equal(await page.locator("main img").count(), 0);
    }
  }));

test("a part that was only kept looks unlike one that is proven", () =>
  askedWithin("fussy", async (page) => {
    assert.deepEqual([await marks(page, ".proven"), await marks(page, ".unproven")], [["three"], ["one"]]);
    assert.equal(await outline(page.locator(".inspector .unproven")), "dashed");
    assert.match(await page.locator(".legend").innerText(), /kept, and may not be needed/);
    assert.match(await page.locator("[data-code=parts_unproven]").innerText(), /^Some parts are not proven/);
  }));

test("a record of which no part is needed says so", () =>
  askedWithin("counted", async (page) => {
    assert.equal(await shownText(page), "Nothing that it holds is needed.");
  }));

test("the words that crash an operator are found", async () => {
  const { url } = await crash.ui("|| true");
  await withPage(browser, `${url}&pipeline=crash&dataset=load&ask=fails`, async (page) => {
    await answered(page, () => control(page, "Ask it").click());
    await answered(page, () => page.keyboard.press("w"));
    assert.deepEqual(await marks(page, "mark.proven"), ["bad"]);
  });
});

const part = (pointer, text, start) => {
  const span = start === undefined ? {} : { start: `${start}`, end: `${start + [...text].length}` };
  return { field: pointer, pointer, text, unproven: false, ...span };
};
const placed = (value, ...parts) =>
  placeParts({ value }, parts).flatMap(({ name, text, stretches }) =>
    stretches.map(({ start, end }) => [name, text.slice(0, start), text.slice(start, end)]),
  );

test("parts are placed by pointer and by code point", () => {
  const value = String.raw`{"a":"old","l":[[],{"~":9007199254740993},{"x":1}],"a":"\ud83d\ude00 b 😀 c"}`;
  assert.deepEqual(
    placed(value, part("/l/1/~0", "9007199254740992"), part("/l/2", ""), part("/a", "b", 2), part("/a", "😀 c", 4)),
    [
      ["l[1].~", "", "9007199254740993"],
      ["l[2]", "", ""],
      ["a", "😀 ", "b"],
      ["a", "😀 b ", "😀 c"],
    ],
  );
  assert.deepEqual(placed('["x","y z"]', part("/1", "z", 2)), [["[1]", "y ", "z"]]);
});

test("the parts of a line in quotes count its quotes", () => {
  assert.deepEqual(placed('"a b"', part("", "b", 3)), [["", '"a ', "b"]]);
});

test("a part beyond the cut of a record is shown on its own", () => {
  assert.deepEqual(placed('{"a":"one tw', part("/a", "one", 0), part("/a", "two", 4), part("/b", "5")), [
    ["a", "", "one"],
    ["/a", "", "two"],
    ["/b", "", "5"],
  ]);
});

test("parts that lie close share a passage, which never cuts a character in half", () => {
  const text = "😀".repeat(100);
  const stretches = [40, 46, 150].map((start) => ({ start, end: start + 2 }));
  const passages = passagesOf({ text, stretches }, 5);
  assert.deepEqual(
    passages.map(({ from, to, stretches }) => [text.slice(from, to).isWellFormed(), stretches.length]),
    [
      [true, 2],
      [true, 1],
    ],
  );
});
