// The HTTP port without a browser: its guards, its JSON and its files.

import assert from "node:assert/strict";
import fs from "node:fs";
import http from "node:http";
import path from "node:path";
import { text } from "node:stream/consumers";
import { after, before, test } from "node:test";

import { Scratch, checkout } from "./harness.mjs";

const scratch = new Scratch({
  "words.txt": "pear\nfig\n",
  "pipeline.toml": `name = "fruit"
    sources.words.path = "words.txt"
    operators.upper = { inputs = ["words"], command = "tr a-z A-Z" }`,
});
let open, ui;
before(async () => {
  open = await scratch.collector("--allow-host", "prober.example");
  ui = await scratch.ui();
});
after(() => scratch.close());

/** Unlike fetch, this lets a test choose Host and Origin. It always dials the server's own loopback address. */
async function request({ origin }, route, headers = {}, body = undefined) {
  const response = await new Promise((resolve, reject) => {
    const options = { method: body === undefined ? "GET" : "POST", path: route, headers, agent: false };
    http.request(origin, options, resolve).on("error", reject).end(body);
  });
  return { status: response.statusCode, headers: response.headers, body: await text(response) };
}

function call(server, method, headers = {}, body = "{}") {
  const route = `/api/prober.v1.ProvenanceService/${method}`;
  return request(server, route, { "content-type": "application/json", ...headers }, body);
}

test("only addresses and known names pass the Host check", async () => {
  const known = ["localhost:1", "LOCALHOST", "127.0.0.1", "[::1]:7434", "192.0.2.7:80", "prober.example:8443"];
  const unknown = ["evil.example", "localhost.evil.example", "127.0.0.1.evil.example", "x.prober.example", "a b"];
  for (const host of [...known, ...unknown]) {
    const headers = { host, authorization: "Bearer guess" };
    const responses = [
      request(open, "/", headers),
      request(open, "/metrics", headers),
      call(open, "ListPipelines", headers),
    ];
    for (const { status } of await Promise.all(responses)) assert.equal(status, known.includes(host) ? 200 : 403, host);
  }
  assert.match((await request(open, "/", { host: "evil.example" })).body, /--allow-host evil.example/);
});

test("only the page's own origin may call the API", async () => {
  const sameOrigin = { "sec-fetch-site": "same-origin" };
  for (const [status, headers] of [
    [200, { origin: open.origin }],
    [200, { origin: "https://prober.example", ...sameOrigin }],
    [403, { origin: "https://prober.example" }],
    [403, { origin: "https://evil.example", ...sameOrigin }],
    [403, { origin: "http://127.0.0.1:1" }],
    [403, { origin: "null" }],
    [403, { "sec-fetch-site": "same-site" }],
    [403, { "sec-fetch-site": "cross-site" }],
    [415, { "content-type": "text/plain" }],
  ]) {
    const response = await call(open, "ListPipelines", headers);
    assert.equal(response.status, status, JSON.stringify(headers));
    assert.equal(response.headers["access-control-allow-origin"], undefined);
  }
});

test("every call needs the token", async () => {
  const methods = "ListPipelines ListRuns GetRun ListRecords Why WhyNot Trace Diff Profile Index Stop".split(" ");
  const body = (method) =>
    ({ ListPipelines: "{}", Stop: "{}", ListRuns: '{"pipeline":"fruit"}' })[method] ?? '{"run":{"pipeline":"fruit"}}';
  for (const headers of [{}, { authorization: "Bearer guess" }]) {
    for (const method of methods) {
      const response = await call(ui, method, headers, body(method));
      assert.deepEqual([response.status, JSON.parse(response.body).reason], [401, "UNAUTHENTICATED"], method);
    }
    for (const route of ["/api/settings", "/metrics"]) assert.equal((await request(ui, route, headers)).status, 401);
  }
  const scraper = { host: "any.example", authorization: `Bearer ${ui.token}` };
  assert.equal((await request(ui, "/metrics", scraper)).status, 200);
});

test("a question streams as JSON Lines", async () => {
  const question = JSON.stringify({ run: { pipeline: "fruit" }, target: { dataset: "upper", position: 2 } });
  const { body } = await call(ui, "Why", { authorization: `Bearer ${ui.token}` }, question);
  const events = body
    .trimEnd()
    .split("\n")
    .map((line) => JSON.parse(line));
  assert.ok(events[0].progress.questionId);
  const [record] = events.find((event) => event.explanation).explanation.records;
  assert.deepEqual([record.ref.position, record.value], ["2", "fig"]);
  assert.equal(events.at(-1).summary.basis.complete, true);
});

test("bad requests get an error in JSON that names the fault", async () => {
  for (const [response, status, reason, message] of [
    [await call(open, "ListRuns", {}, '{"pipline":"p"}'), 400, "INVALID_REQUEST", /pipline/],
    [await call(open, "ListRuns", {}, "{} {}"), 400, "INVALID_REQUEST", /trailing/],
    [await call(open, "GetRun", {}, '{"run":{"pipeline":"absent"}}'), 404, "NOT_FOUND", /absent/],
    [await call(open, "DeleteRun"), 404, "NOT_FOUND", /nothing is served/],
    [await request(open, "/api/prober.v1.ProvenanceService/Why"), 405, "INVALID_REQUEST", /POST/],
    [await request(open, "/page/../Cargo.toml"), 404, "NOT_FOUND", /nothing is served/],
  ]) {
    const error = JSON.parse(response.body);
    assert.deepEqual([response.status, error.reason], [status, reason]);
    assert.match(error.message, message);
  }
});

test("every file of the page is built in, under a strict policy", { skip: process.env.PAGE_FROM_DISK }, async () => {
  const folder = path.join(checkout, "collector/page");
  const files = fs.readdirSync(folder, { recursive: true }).filter((name) => /\.(js|css|html|svg|txt)$/.test(name));
  assert.ok(files.includes("main.js"));
  for (const name of files) {
    const { body, headers } = await request(open, `/page/${name}`);
    assert.ok(body === fs.readFileSync(path.join(folder, name), "utf8"), `${name} is not built in as it is on disk`);
    assert.match(headers["content-security-policy"], /^default-src 'none'; script-src 'self';.*frame-ancestors 'none'/);
    assert.equal((await request(open, `/page/${name}`, { "if-none-match": headers.etag })).status, 304);
  }
});
