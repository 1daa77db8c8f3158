// Real programs in scratch folders, and a real browser.

import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import fs from "node:fs";
import { createRequire } from "node:module";
import os from "node:os";
import path from "node:path";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";

export const checkout = fileURLToPath(new URL("../..", import.meta.url));

// Deadlines only turn a hang into a failure.
const DEADLINE_MS = 240_000;
const env = Object.fromEntries(
  Object.entries(process.env).filter(([name]) => !/^(PROBER_|OTEL_|OPENLINEAGE_|TRACEPARENT)/.test(name)),
);

/** A temporary folder, and the servers that run in it. */
export class Scratch {
  folder = fs.mkdtempSync(path.join(os.tmpdir(), "prober-page-"));
  #servers = [];

  constructor(files = {}) {
    for (const [name, text] of Object.entries(files)) this.write(name, text);
  }

  static example(name) {
    const scratch = new Scratch();
    const filter = (source) => path.basename(source) !== ".prober";
    fs.cpSync(path.join(checkout, "examples", name), scratch.folder, { recursive: true, filter });
    return scratch;
  }

  write(name, text) {
    fs.writeFileSync(path.join(this.folder, name), text);
  }

  /** A file's lines, or none if it is not there. */
  lines(name) {
    const file = path.join(this.folder, name);
    return fs.existsSync(file) ? fs.readFileSync(file, "utf8").split("\n").filter(Boolean) : [];
  }

  get #options() {
    return { cwd: this.folder, env: { ...env, XDG_STATE_HOME: this.folder, PYTHONDONTWRITEBYTECODE: "1" } };
  }

  sh(script) {
    execFileSync("sh", ["-c", script], { ...this.#options, stdio: ["ignore", "ignore", "pipe"], timeout: DEADLINE_MS });
  }

  /** Starts a server, and gives the URLs on its first line. */
  async #serve(program, args) {
    const server = spawn(program, args, { ...this.#options, stdio: ["ignore", "pipe", "pipe"] });
    this.#servers.push(server);
    let log = "";
    server.stderr.on("data", (text) => (log += text));
    for await (const line of createInterface(server.stdout)) return line.match(/http:\/\/[^\s,]+/g);
    assert.fail(`${program} did not start: ${log}`);
  }

  /** Runs the pipeline file, then `prober ui`. */
  async ui(runFlags = "") {
    this.sh(`prober run ${runFlags}`);
    const [url] = await this.#serve("prober", ["ui", "--no-open"]);
    return { url, origin: new URL(url).origin, token: url.split("#token=")[1] };
  }

  async collector(...flags) {
    const addresses = ["--listen", "127.0.0.1:0", "--http", "127.0.0.1:0"];
    const [grpc, http] = await this.#serve("prober-collector", ["--data", "data", ...addresses, ...flags]);
    return { grpc, origin: new URL(http).origin };
  }

  /** Starts a proxy that also serves replays, and gives its URL. */
  async proxy(...flags) {
    const [url] = await this.#serve("prober-sidecar", ["proxy", "--listen", "127.0.0.1:0", "--replay", ...flags]);
    return url;
  }

  async stopServers() {
    for (const server of this.#servers.splice(0).reverse()) {
      if (server.kill("SIGTERM")) await once(server, "exit");
    }
  }

  async close() {
    await this.stopServers();
    fs.rmSync(this.folder, { recursive: true, force: true });
  }
}

export async function launchBrowser() {
  const { chromium } = createRequire(`${process.env.PAGE_TOOLS}/`)("playwright-core");
  const executablePath = env.CHROMIUM ?? execFileSync("sh", ["-c", "command -v chromium"], { encoding: "utf8" }).trim();
  const offline = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"];
  return chromium.launch({ executablePath, args: ["--disable-gpu", "--no-first-run", ...offline] });
}

/** A tab in a fresh profile. Its `faults` are its uncaught errors, dialogs and breaches of the content policy. */
export async function openPage(browser, url, options = {}) {
  const context = await browser.newContext({ viewport: { width: 1440, height: 860 }, ...options });
  context.setDefaultTimeout(DEADLINE_MS);
  if (env.PAGE_FROM_DISK) {
    await context.route("**/page/**", (route) =>
      route.fulfill({ path: path.join(checkout, "collector", new URL(route.request().url()).pathname) }),
    );
    // It keeps the server's headers, which hold the content policy.
    await context.route(`${new URL(url).origin}/`, async (route) => {
      const body = fs.readFileSync(path.join(checkout, "collector/page/index.html"));
      const response = await route.fetch();
      await route.fulfill({ response, body, headers: { ...response.headers(), "content-length": `${body.length}` } });
    });
  }
  const page = await context.newPage();
  page.faults = [];
  page.on("pageerror", (error) => page.faults.push(error.stack));
  page.on("dialog", (dialog) => page.faults.push(`dialog: ${dialog.message()}`) && dialog.dismiss());
  page.on("console", (line) => /Content Security|Trusted/.test(line.text()) && page.faults.push(line.text()));
  await page.goto(url);
  return page;
}

/** Runs `steps` in a new tab, which must have no faults. */
export async function withPage(browser, url, steps) {
  const page = await openPage(browser, url);
  try {
    await steps(page);
  } finally {
    await page.context().close();
    assert.deepEqual(page.faults, []);
  }
}

export async function eventually(what, check) {
  for (const deadline = Date.now() + DEADLINE_MS; !(await check()); await sleep(20)) {
    assert.ok(Date.now() < deadline, `gave up waiting for ${what}`);
  }
}

/** Does what asks a question, and waits for its end. Gives "complete" or "incomplete". */
export async function answered(page, action) {
  const asked = page.waitForRequest(/\/(Why|WhyNot|Trace|Diff|Profile)$/);
  await action();
  await asked;
  return page.locator(".status [role=status]").textContent();
}

export function link(page, name) {
  return page.getByRole("link", { name, exact: true });
}

export function control(page, name) {
  return page.getByRole("button", { name, exact: true });
}

export function row(page, text) {
  return page.locator(".table a[role=row]", { hasText: text });
}

/** A made-up pipeline with this many records. */
export function largePipeline(count) {
  const line = (_, index) => `{"id":${index + 1},"user":"user-${(index * 7919) % 10007}","cents":${index % 9973}}\n`;
  return new Scratch({
    "events.jsonl": Array.from({ length: count }, line).join(""),
    "pipeline.toml": `name = "large"
      sources.events.path = "events.jsonl"
      operators.last = { inputs = ["events"], command = "tail -n 1" }`,
  });
}
