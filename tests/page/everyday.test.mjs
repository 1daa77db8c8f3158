// What changed, what crashed it, where did mine go, and why are these together. The data is made-up.

import assert from "node:assert/strict";
import { after, before, test } from "node:test";

import { Scratch, answered, control, eventually, launchBrowser, link, row, withPage } from "./harness.mjs";

const MARKUP = "<img src=x onerror=alert(1)>";
const lines = (count, line) => Array.from({ length: count }, (_, index) => `${line(index + 1)}\n`).join("");
const sales = (amounts) => `id,shop,amount\n${lines(9, (id) => `${id},shop${id % 3},${amounts[id] ?? 10}`)}`;
const EMAILS = { 20: "e5", 27: "e12" };
const pipeline = (stamp) => `name = "day"
  sources.sales.path = "sales.csv"
  sources.ticks.path = "ticks.txt"
  sources.people.path = "people.jsonl"
  operators.sums = { inputs = ["sales"], format = "lines", command = "awk -F, 'NR > 1 { s[$2] += $3 } END { for (k in s) print k, s[k] }' | sort" }
  operators.stamped = { inputs = ["people"], command = "sed s/^/${stamp}/" }
  operators.kept = { inputs = ["people"], command = '''awk -F'"' '!seen[$6]++' ''' }
  operators.shown = { inputs = ["kept"], command = "cat" }
  operators.clusters = { inputs = ["people"], command = "python3 cluster.py" }
  operators.stuck = { inputs = ["people"], command = 'in=$(cat); [ -z "$PROBER_REPLAY" ] || [ $(echo "$in" | wc -l) -gt 28 ] || [ $(echo "$in" | wc -l) -lt 2 ] || { echo replay >> hung.log; exec sleep 600; }; echo "$in" | grep -v e9' }`;

const scratch = new Scratch({
  "pipeline.toml": pipeline("a"),
  "sales.csv": sales({}),
  "ticks.txt": "",
  "people.jsonl": lines(30, (id) =>
    JSON.stringify({ id, email: EMAILS[id] ?? `e${id}`, phone: `p${id === 12 ? 20 : id}` }),
  ),
  "cluster.py": `import json, sys
rows, root, first = list(map(json.loads, sys.stdin)), {}, {}
def find(n): return n if root.setdefault(n, n) == n else find(root[n])
for n, row in enumerate(rows):
    for key in row["email"], row["phone"]: root[find(n)] = find(first.setdefault(key, n))
for n, row in enumerate(rows): print(json.dumps({"id": row["id"], "cluster": find(n)}))`,
});
let browser, ui;
before(async () => {
  scratch.sh("prober run --run mon");
  scratch.write("sales.csv", sales({ 4: 9000, 5: 11 }).replace("9,shop0,10\n", ""));
  scratch.write(
    "ticks.txt",
    lines(250, (tick) => `${MARKUP} ${tick}`),
  );
  scratch.write("pipeline.toml", pipeline("b"));
  ui = await scratch.ui("--run tue");
  browser = await launchBrowser();
});
after(() => Promise.all([browser?.close(), scratch.close()]));

const at = (place, steps) => withPage(browser, `${ui.url}&pipeline=day${place}`, steps);
const listed = (page) => page.locator(".answer .record .name").allTextContents();
const finding = (page) => page.locator(".finding").textContent();

test("two runs are compared, and a changed record is traced to the one change that moved it", () =>
  at("", async (page) => {
    assert.equal(await answered(page, () => link(page, "Compare two runs").click()), "complete");
    assert.equal(await finding(page), "The runs part at sales, stamped, ticks");
    assert.deepEqual(await page.locator(".card.parting .name").allTextContents(), ["sales", "stamped", "ticks"]);
    await page.getByRole("row", { name: /stamped.*operator changed: its command/ }).waitFor();

    await answered(page, () => link(page, "sales").click());
    assert.equal(await finding(page), "2 records edited, 0 added, 1 removed");
    assert.deepEqual(await page.locator(".edit").allTextContents(), ['amount "10" → "9000"', 'amount "10" → "11"']);
    assert.match(await page.locator("a.change", { hasText: "removed" }).getAttribute("href"), /run=mon&.*record=9$/);

    await answered(page, () => link(page, "All datasets").click());
    await answered(page, () => link(page, "sums").click());
    assert.equal(await answered(page, () => page.locator("a.change", { hasText: "shop1" }).click()), "complete");
    assert.match(page.url(), /since=mon/);
    await page.getByText("shop1 30 → shop1 9020").waitFor();
    assert.deepEqual((await page.locator(".answer .record .badge").allTextContents()).sort(), ["added", "removed"]);
    assert.deepEqual(await listed(page), ["sales:4", "sales:4"]);
    await page.locator(".answer .record", { hasText: "removed" }).click();
    assert.match(await link(page, "In its table").getAttribute("href"), /run=mon/);
  }));

test("many changes come in pages, and stay text", () =>
  at("&run=tue&since=mon&dataset=ticks&ask=diff", async (page) => {
    await control(page, "Show more (50 left)").click();
    await page.getByText(`${MARKUP} 250`).waitFor();
    assert.equal(await page.locator("a.change").count(), 250);
    await answered(page, () => page.getByLabel("Older run").selectOption("tue"));
    assert.equal(await finding(page), "No record was added or removed");
  }));

test("a changed operator is named as the cause", () =>
  at("&dataset=stamped&record=1&since=mon", async (page) => {
    await answered(page, () => control(page, "Ask it").click());
    assert.equal(await finding(page), "The operators changed, and no change to the sources is needed");
    await page.getByText("The operator stamped is not what it was in mon.").waitFor();
  }));

test("a source record is followed to the operator that dropped it", () =>
  at("&dataset=people&record=20&ask=from&to=stamped", async (page) => {
    await answered(page, () => control(page, "Ask it").click());
    assert.equal(await finding(page), "It got to stamped");
    await answered(page, () => page.getByLabel("It should have got to").selectOption("shown"));
    assert.equal(await finding(page), "kept dropped it because of other records");
    assert.equal((await listed(page))[0], "people:5");
  }));

test("why-not shows the nearest record while it is still searching", () =>
  at("&dataset=stuck&ask=why-not", async (page) => {
    await page.getByLabel("The expected record").fill('r.email == "e9"');
    await page.keyboard.press("Enter");
    await page.getByRole("heading", { name: "What became of people:9" }).waitFor();
    await page.getByText("Its effect stops at stuck").first().waitFor();
    await eventually("the search to hang", () => scratch.lines("hung.log").length);
    await control(page, "Stop").click();
    assert.equal(await page.locator(".status [role=status]").textContent(), "incomplete");
    assert.equal((await listed(page))[0], "people:9");
  }));

test("two records are shown to be together by the chain that links them", () =>
  at("&dataset=clusters", async (page) => {
    await answered(page, () => row(page, "27").first().click());
    await link(page, "Why together with…?").click();
    await page.getByLabel("They agree on").fill("cluster");
    await page.keyboard.press("Enter");
    await page.locator("a.record").first().waitFor();
    assert.deepEqual(await listed(page), ["clusters:5", "clusters:12", "clusters:20"]);
    assert.equal(await answered(page, () => page.locator("a.record").first().click()), "complete");
    const cards = (selector) => page.locator(`${selector} .name`).allTextContents();
    assert.deepEqual(await cards(".card:not(.target)"), ["people:5", "people:12", "people:20", "people:27"]);
    assert.deepEqual((await cards(".card.target")).sort(), ["clusters:27", "clusters:5"]);
    assert.deepEqual(new Set(await page.locator(".card mark").allTextContents()), new Set(["e5", "e12", "p20"]));
  }));

test("a filter that fails on every record says why", () =>
  at("&dataset=sales&where=r.amuont%3E1", (page) =>
    page.getByText(/failed on every record.*lacks the field amuont: it has id, shop, amount/).waitFor(),
  ));

test("a failed operator offers the records that crash it, beside its error", async (t) => {
  const failing = new Scratch({
    "numbers.txt": lines(50, String),
    "pipeline.toml": `name = "crash"
      sources.numbers.path = "numbers.txt"
      operators.copy = { inputs = ["numbers"], command = "cat" }
      operators.total = { inputs = ["copy"], command = "python3 -c 'import sys; print(sum(map(int, sys.stdin)))'" }`,
  });
  t.after(() => failing.close());
  failing.sh("prober run --run good");
  failing.write(
    "numbers.txt",
    lines(60, (number) => (number === 31 ? MARKUP : number)),
  );
  const { url } = await failing.ui("|| true");
  await withPage(browser, url, async (page) => {
    assert.equal(await answered(page, () => link(page, "Which records crash it?").click()), "complete");
    assert.deepEqual(await page.locator(".card .name").allTextContents(), ["numbers:31", "copy:31", "total"]);
    await page.getByText("exit status 1").waitFor();
    assert.match(await page.locator(".failure pre").textContent(), /ValueError.*<img src=x/);
    await answered(page, () => page.getByLabel("Only the changes since").selectOption("good"));
    assert.equal(await finding(page), "1 change to the sources is enough to yield this failure");
    assert.deepEqual(await listed(page), ["numbers:31"]);
  });
});
