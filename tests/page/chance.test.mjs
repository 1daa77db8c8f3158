// Operators that answer by chance, and the tokens of a language model. The model and the data are made-up.

import assert from "node:assert/strict";
import { once } from "node:events";
import http from "node:http";
import { json } from "node:stream/consumers";
import { after, before, test } from "node:test";

import { Scratch, answered, control, eventually, launchBrowser, link, withPage } from "./harness.mjs";

const TOKENS_PER_CALL = 100;
let calls = 0;
// It always answers alike, so that no test can fail by chance. Prober samples it all the same.
const model = http.createServer(async (request, response) => {
  const { messages } = await json(request);
  const content = messages.some((message) => message.content.includes("refund")) ? "Refund granted" : "Hello";
  const choices = [{ index: 0, message: { role: "assistant", content }, finish_reason: "stop" }];
  calls++;
  response.setHeader("content-type", "application/json");
  response.end(JSON.stringify({ choices, usage: { prompt_tokens: TOKENS_PER_CALL - 10, completion_tokens: 10 } }));
});
const scratch = new Scratch();
let browser, question;

before(async () => {
  await once(model.listen(0, "127.0.0.1"), "listening");
  const { grpc, origin } = await scratch.collector();
  const upstream = `http://127.0.0.1:${model.address().port}`;
  const names = ["--pipeline", "chat", "--operator", "model", "--input", "prompt"];
  const proxy = await scratch.proxy(...names, "--upstream", upstream, "--collector", grpc);
  const post = (url, body) =>
    fetch(url, { method: "POST", headers: { "content-type": "application/json" }, body: JSON.stringify(body) });
  const messages = ["Good morning", "I want a refund now", "Thanks"].map((content) => ({ role: "user", content }));
  await (await post(`${proxy}/v1/chat/completions`, { model: "made-up", messages })).text();
  await eventually("the call and its replica", async () => {
    const run = await post(`${origin}/api/prober.v1.ProvenanceService/GetRun`, { run: { pipeline: "chat" } });
    return (await run.json()).datasets?.some(
      ({ name, records, replicas }) => name === "model" && records > 0 && replicas,
    );
  });
  question = `${origin}/#pipeline=chat&dataset=model&record=1`;
  browser = await launchBrowser();
});
after(async () => {
  await Promise.all([browser?.close(), scratch.close()]);
  model.close();
});

test("a sampled set has a confidence, two rates and a cost in tokens, and no advice to verify", () =>
  withPage(browser, question, async (page) => {
    const [earlier, events] = [calls, []];
    // The browser keeps no copy of a body that is streamed.
    await page.route(/\/Why$/, async (route) => {
      const response = await route.fetch({ timeout: 0 });
      events.push(...(await response.text()).trim().split("\n").map(JSON.parse));
      await route.fulfill({ response });
    });
    assert.equal(await answered(page, () => control(page, "Ask it").click()), "complete");
    const { reproduced: own, wholeInput: whole } = events.find((event) => event.explanation).explanation.odds;
    assert.deepEqual(await page.locator(".odds p").allTextContents(), [
      `Confidence 95%. The set gave the record in ${own.times} of ${own.of} new executions, and the whole input in ${whole.times} of ${whole.of}.`,
      "It assumes that each execution of model is a new draw, at least twice as likely to give the record with its cause as without.",
    ]);
    const tokens = `${((calls - earlier) * TOKENS_PER_CALL).toLocaleString("en")} tokens`;
    assert.ok((await page.locator(".status summary").innerText()).includes(` · ${tokens} · `));
    assert.equal(await page.locator(".status td", { hasText: tokens }).count(), 1);
    assert.doesNotMatch(await page.locator(".status").innerHTML(), /verify/i);
    assert.equal(await control(page, "More sets").count(), 0);

    await page.getByText("Options", { exact: true }).click();
    await page.getByLabel("Confidence").fill("0.995");
    await answered(page, () => control(page, "Ask again").click());
    assert.match(page.url(), /confidence=0\.995/);
    assert.equal(await page.locator(".status .badge", { hasText: "confidence" }).innerText(), "confidence 99.5%");

    await answered(page, () => link(page, "Union").click());
    assert.doesNotMatch(await page.locator(".status").innerHTML(), /verify/i);
  }));

test("the limit on tokens is kept, and its warning asks again with more", () =>
  withPage(browser, question, async (page) => {
    const earlier = calls;
    await page.getByText("Options", { exact: true }).click();
    await page.getByLabel("Most tokens").fill(`${2.5 * TOKENS_PER_CALL}`);
    assert.equal(await answered(page, () => control(page, "Ask again").click()), "incomplete");
    assert.equal(calls - earlier, 2);

    await answered(page, () => control(page, "Ask again with --max-tokens 5000").click());
    assert.match(page.url(), /max-tokens=5000/);
    assert.ok(calls - earlier > 4);
  }));
