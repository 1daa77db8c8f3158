// Long questions, shared links and hostile records.

import assert from "node:assert/strict";
import { once } from "node:events";
import http from "node:http";
import { after, before, test } from "node:test";

import { Scratch, answered, control, eventually, launchBrowser, link, row, withPage } from "./harness.mjs";

const HOSTILE = `<script>alert("script")</script><img src=x onerror=alert("img")>`;
const scratch = new Scratch({
  "notes.jsonl": `{"id":9007199254740993,"more":{"n":123456789012345678901234567890},${JSON.stringify(HOSTILE)}:${JSON.stringify(HOSTILE)}}\n`,
  "words.txt": "pear\napple\nfig\napple\n",
  "many.txt": "same\n".repeat(30),
  "rows.txt": Array.from({ length: 60 }, (_, index) => `row${index + 1}\n`).join(""),
  "visits.txt": Array.from({ length: 36 }, (_, index) => `GET <b>u${index % 3}</b> ${index}\n`).join(""),
  "pipeline.toml": `name = "cases"
    sources.visits.path = "visits.txt"
    operators.users = { inputs = ["visits"], command = "cut -d' ' -f2 | sort | uniq -c" }
    operators.hangs = { inputs = ["visits"], command = 'in=$(cat); [ $(echo "$in" | wc -l)/$(echo "$in" | grep -c u1) != 11/11 ] || exec sleep 600; echo "$in"' }
    operators.endless = { inputs = ["hangs"], command = "grep -o u1 | uniq -c" }
    sources.notes.path = "notes.jsonl"
    sources.words.path = "words.txt"
    sources.many.path = "many.txt"
    sources.rows.path = "rows.txt"
    operators.numbered = { inputs = ["rows"], command = "nl" }
    operators.copy = { inputs = ["notes"], command = "cat" }
    operators.slow = { inputs = ["words"], command = '[ -z "$PROBER_REPLAY" ] || { echo $$ >> slow.pids; exec sleep 600; }; cat' }
    operators.logged = { inputs = ["words"], command = '[ -z "$PROBER_REPLAY" ] || echo >> replays.log ran; cat' }
    operators.once = { inputs = ["words"], command = "sort | uniq -u" }
    operators.tally = { inputs = ["many"], command = "uniq -c" }
    operators.mail = { inputs = ["words"], command = "cat", replay = false }`,
});
let browser, ui;
before(async () => {
  ui = await scratch.ui();
  browser = await launchBrowser();
});
after(() => Promise.all([browser?.close(), scratch.close()]));

const inDataset = (name, steps) => withPage(browser, `${ui.url}&pipeline=cases&dataset=${name}`, steps);

/** Asks about `slow`, and gives the process of the replay, which never ends by itself. */
async function startLongQuestion(page) {
  const earlier = scratch.lines("slow.pids").length;
  await row(page, "fig").click();
  await eventually("a replay", () => scratch.lines("slow.pids").length > earlier);
  return Number(scratch.lines("slow.pids")[earlier]);
}

function hasEnded(pid) {
  try {
    return !process.kill(pid, 0);
  } catch {
    return true;
  }
}

test("Stop ends a long question and its replay, and says that the answer is incomplete", () =>
  inDataset("slow", async (page) => {
    const pid = await startLongQuestion(page);
    await control(page, "Stop").click();
    assert.equal(await page.locator(".status [role=status]").textContent(), "incomplete");
    await eventually("the replay to end", () => hasEnded(pid));
  }));

test("leaving a question ends its replay", () =>
  inDataset("slow", async (page) => {
    const pid = await startLongQuestion(page);
    await link(page, "cases").click();
    await eventually("the replay to end", () => hasEnded(pid));
  }));

test("a script tag stays text, and large numbers stay exact", () =>
  inDataset("copy", async (page) => {
    const check = async (selector) => {
      const text = await page.locator(selector).innerText();
      for (const part of [HOSTILE, "9007199254740993", "123456789012345678901234567890"]) {
        assert.ok(text.includes(part), `${selector} lacks ${part}: ${text}`);
      }
      assert.equal(await page.locator("main script, main img").count(), 0);
    };
    await row(page, "script").waitFor();
    await check(".table");
    await answered(page, () => row(page, "script").click());
    await check(".inspector");
    await check(".card.target");
    await assert.rejects(
      page.evaluate((markup) => (document.body.innerHTML = markup), HOSTILE),
      /TrustedHTML/,
    );
    assert.ok(page.faults.splice(0).every((fault) => /Trusted/.test(fault)));
  }));

test("another site can neither read records nor cause a replay", async (t) => {
  const site = http.createServer((_, response) => response.end("another site")).listen(0, "127.0.0.1");
  t.after(() => site.close());
  await once(site, "listening");
  await inDataset("logged", async (page) => {
    await row(page, "fig").waitFor();
    const question = `${ui.origin}/#pipeline=cases&dataset=logged&record=3`;
    await page.goto(`http://127.0.0.1:${site.address().port}/`);

    const outcomes = await page.evaluate(async ({ origin, token }) => {
      const url = `${origin}/api/prober.v1.ProvenanceService/Why`;
      const body = JSON.stringify({ run: { pipeline: "cases" }, target: { dataset: "logged", position: 3 } });
      const headers = { "content-type": "application/json", authorization: `Bearer ${token}` };
      const tries = ["cors", "no-cors"].map((mode) => fetch(url, { method: "POST", body, headers, mode }));
      return (await Promise.allSettled(tries)).map(({ status }) => status);
    }, ui);
    assert.deepEqual(outcomes, ["rejected", "rejected"]);

    // The tab still holds its token when the site sends it to a question, and when the question is then changed.
    await page.evaluate((url) => void (location.href = url), question);
    await control(page, "Ask it").waitFor();
    await page.goto(question.replace("record=3", "record=1"));
    await page.getByText("Why is logged:1 here?").waitFor();
    await page.reload();
    await control(page, "Ask it").waitFor();
    assert.deepEqual(scratch.lines("replays.log"), []);

    assert.equal(await answered(page, () => control(page, "Ask it").click()), "complete");
    assert.notDeepEqual(scratch.lines("replays.log"), []);
    assert.equal(await answered(page, () => page.reload()), "complete");
  });
});

test("a shared link has no token: it asks for one, unless another tab has it", () =>
  withPage(browser, `${ui.origin}/#pipeline=cases&dataset=words`, async (page) => {
    await page.getByLabel("Token").fill("wrong");
    await page.keyboard.press("Enter");
    await page.getByText("does not know that token").waitFor();
    await page.getByLabel("Token").fill(` ${ui.token} `);
    await page.keyboard.press("Enter");
    await row(page, "fig").waitFor();
    assert.ok(!page.url().includes(ui.token));

    const second = await page.context().newPage();
    await second.goto(page.url());
    await row(second, "fig").waitFor();
  }));

test("why-not names what keeps a record out", () =>
  inDataset("once", async (page) => {
    await link(page, "Why not…").click();
    await page.getByLabel("How the record is described").selectOption("value");
    await page.getByLabel("The expected record").fill("apple");
    await answered(page, () => page.keyboard.press("Enter"));
    assert.equal(await page.locator(".finding").innerText(), "Other records keep it out");
    assert.match(await page.locator(".record").first().innerText(), /words:[24]\s+apple/);
  }));

test("options reach the question, and its link", () =>
  inDataset("tally", async (page) => {
    await answered(page, () => row(page, "30 same").click());
    await page.getByText("Options", { exact: true }).click();
    await page.getByLabel("Any record for which").fill('r.endsWith("same")');
    await answered(page, () => page.keyboard.press("Enter"));
    await page.getByText("1 record in this set").waitFor();
    assert.equal(new URLSearchParams(new URL(page.url()).hash).get("holds"), 'r.endsWith("same")');
  }));

test("a large set is one card that lists its records", () =>
  inDataset("tally", async (page) => {
    await answered(page, () => row(page, "30 same").click());
    await page.locator(".card", { hasText: "30 records" }).click();
    assert.equal(await page.locator(".inspector .record").count(), 30);
  }));

test("a large set is summarised by what its records share, which stays text", () =>
  inDataset("users", async (page) => {
    const summary = "12 records of visits, all with column 2 = <b>u1</b>";
    await answered(page, () => row(page, "u1").click());
    assert.equal(await page.locator(".shared span").innerText(), summary);
    await page.locator(".inspector .record").first().click();
    await control(page, "List them").click();
    assert.equal(await page.locator(".inspector .record").count(), 12);
    await answered(page, () => link(page, "Intersection").click());
    assert.equal(await page.locator(".shared span").innerText(), summary);
  }));

test("a set is shown while it is proved minimal, and Stop keeps it", () =>
  inDataset("endless", async (page) => {
    await row(page, "u1").click();
    await page.getByText("It is enough to have 12 records").waitFor();
    assert.equal(await page.locator(".stage .record").count(), 12);
    await control(page, "Stop").click();
    await page.getByText("not shown minimal").waitFor();
    await page.getByText("12 records in this set").waitFor();
  }));

test("an operator that cannot be replayed gives a warning, not an answer", () =>
  inDataset("mail", async (page) => {
    assert.equal(await answered(page, () => row(page, "fig").click()), "incomplete");
    assert.match(await page.locator(".warning").innerText(), /An operator could not be run again.*mail/s);
  }));

test("filler is one card, what is assumed is listed, and no warning is shown that does not bear", () =>
  inDataset("numbered&record=40", async (page) => {
    assert.equal(await answered(page, () => control(page, "Ask it").click()), "complete");
    await page.getByText("1 record in this set, and 39 more only to hold a place").waitFor();
    assert.match(await page.locator(".card", { hasText: "filler" }).innerText(), /any 39 records/);
    assert.equal(await page.locator(".card").count(), 3);
    assert.equal(await page.locator(".warning").count(), 0);
    await page.locator(".status summary").click();
    assert.match(await page.locator(".status tbody").innerText(), /numbered.*deterministic/s);
  }));

test("a fresh question uses no memory, and a short budget offers a larger one", () =>
  inDataset("logged", async (page) => {
    await answered(page, () => row(page, "pear").click());
    const replays = scratch.lines("replays.log").length;
    await page.getByText("Options", { exact: true }).click();
    await page.getByLabel("Use no remembered replay").check();
    await page.locator("[name=max-executions]").fill("1");
    assert.equal(await answered(page, () => page.keyboard.press("Enter")), "incomplete");
    assert.equal(scratch.lines("replays.log").length, replays + 1);
    const more = control(page, "Ask again with --max-executions 100");
    assert.equal(await answered(page, () => more.click()), "complete");
  }));
