// Operators that write files, pass binary data, or vary from one execution to the next.

import assert from "node:assert/strict";
import { after, before, test } from "node:test";

import { Scratch, answered, launchBrowser, row, withPage } from "./harness.mjs";

const scratch = new Scratch({
  "words.txt": "pear\napple\nfig\n",
  "pipeline.toml": `name = "files"
    sources.words.path = "words.txt"
    operators.pack = { inputs = ["words"], command = "gzip" }
    operators.unpack = { inputs = ["pack"], command = "zcat | sort > sorted.txt", outputs = { sorted = "sorted.txt" } }
    operators.silent = { inputs = ["words"], command = "sort -o silent.txt" }
    operators.stamped = { inputs = ["words"], command = 'jq -cR "{word: ., at: now}"' }`,
});
let browser, ui;
before(async () => {
  ui = await scratch.ui("--run one");
  browser = await launchBrowser();
});
after(() => Promise.all([browser?.close(), scratch.close()]));

test("a run says which operators wrote a file, and which file was not captured", () =>
  withPage(browser, `${ui.url}&pipeline=files&run=one`, async (page) => {
    await page.getByText("words, by pack and unpack").waitFor();
    assert.match(await page.getByText("file not captured").getAttribute("title"), /silent\.txt/);
  }));

test("a record of a file is explained, and the file stays as it was", () =>
  withPage(browser, `${ui.url}&pipeline=files&dataset=sorted`, async (page) => {
    assert.equal(await answered(page, () => row(page, "fig").click()), "complete");
    await page.getByText("words:3").first().waitFor();
    assert.deepEqual(scratch.lines("sorted.txt"), ["apple", "fig", "pear"]);
  }));

test("a field that varies is offered for ignore", () =>
  withPage(browser, `${ui.url}&pipeline=files&dataset=stamped`, async (page) => {
    assert.equal(await answered(page, () => row(page, "fig").click()), "incomplete");
    await page.getByText('ignore = ["at"]', { exact: true }).first().waitFor();
  }));
