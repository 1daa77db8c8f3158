// The life of a question: consent, progress, stopping, and what the answer rests on.

import { ApiError, call, stream } from "../core/api.js";
import { button, fill, h, listing, listingRow } from "../core/dom.js";
import { current, go, wasChosenHere } from "../core/route.js";
import { counted, duration, number, sentence, warningTitle } from "../core/words.js";
import { badge, emptyState, errorState, methodBadge, traceLink } from "./states.js";

const CLOCK_TICK_MS = 100;

export class Question {
  /** One line: progress, then the verdict and the cost. */
  status = h("div.status.row");
  /** The warnings. */
  warnings = h("div.warnings");
  /** Where the caller draws the answer. */
  answer = h("div.answer");
  /** Marks to show beside the verdict. @type {HTMLElement[]} */
  remarks = [];

  /**
   * Asks, unless the URL came from elsewhere: then it offers a button, since a question can run operators.
   * @template {keyof Api.Events} Method
   * @param {Method} method
   * @param {object} request
   * @param {AbortSignal} signal
   * @param {(event: Api.Events[Method]) => void} onEvent
   */
  ask(method, request, signal, onEvent) {
    if (wasChosenHere()) return void this.run(method, request, signal, onEvent);
    const ask = button("Ask it", () => go(current()), { class: "button primary" });
    const reason = "Answering may run the pipeline's operators again, so a link never does it by itself.";
    fill(this.answer, emptyState("This link holds a question", reason, ask));
  }

  /**
   * Asks now. Call it only for the user's own click.
   * @template {keyof Api.Events} Method
   * @param {Method} method
   * @param {object} request
   * @param {AbortSignal} signal
   * @param {(event: Api.Events[Method]) => void} onEvent
   */
  async run(method, request, signal, onEvent) {
    const progress = this.#showProgress(signal);
    /** @type {Api.Basis[]} */
    const bases = [];
    try {
      for await (const event of stream(method, request, signal)) {
        if (event.progress) progress.update(event.progress);
        else onEvent(event);
        if (event.summary?.basis) bases.push(event.summary.basis);
      }
      if (!bases.length) throw new ApiError({ reason: "", message: "The answer broke off before its end. Ask again." });
      this.#showBasis(bases);
    } catch (error) {
      fill(this.status, badge("no answer", "bad"));
      fill(this.answer, errorState(error));
    } finally {
      progress.end();
    }
  }

  /** @param {AbortSignal} signal */
  #showProgress(signal) {
    const [activity, cost, clock] = [h("span", {}, "Asking"), h("span.quiet"), h("span.quiet")];
    let questionId = "";
    const halt = async () => {
      stop.disabled = true;
      stop.textContent = "Stopping";
      await call("Stop", { questionId }, signal).catch(() => {
        stop.disabled = false;
        stop.textContent = "Stop";
      });
    };
    const stop = button("Stop", halt, { disabled: true, "aria-keyshortcuts": "s" });
    fill(this.status, h("span.spinner"), activity, cost, clock, h("span.end", {}, stop));
    const started = performance.now();
    const timer = setInterval(
      () => (clock.textContent = duration((performance.now() - started) / 1000)),
      CLOCK_TICK_MS,
    );
    return {
      /** @param {Api.Progress} progress */
      update(progress) {
        if (!questionId) stop.disabled = false;
        questionId ||= progress.questionId;
        if (progress.operator) activity.textContent = `Replaying ${progress.operator}`;
        cost.textContent = costInWords(Number(progress.executions), Number(progress.recordsFed));
      },
      end: () => clearInterval(timer),
    };
  }

  /** @param {Api.Basis[]} bases One for each summary: a profile has one for each operator. */
  #showBasis(bases) {
    const steps = bases.flatMap((basis) => basis.steps);
    const total = (/** @type {"executions" | "recordsFed"} */ key) => steps.reduce((sum, s) => sum + Number(s[key]), 0);
    const seconds = bases.reduce((sum, { elapsed }) => sum + parseFloat(elapsed ?? "0"), 0);
    const verdict = bases.every(({ complete }) => complete)
      ? badge("complete", "good", "The question was answered in full.")
      : badge("incomplete", "warn", "Part of the question was left open.");
    verdict.role = "status";
    const assumes = bases.flatMap((basis) => basis.assumes);
    const spent = [costInWords(total("executions"), total("recordsFed")), tokensInWords(steps), duration(seconds)];
    const cost = spent.filter(Boolean).join(" · ");
    const details = h("details.popup", {}, h("summary.quiet", {}, cost), stepsTable(steps, assumes));
    const trace = h("span.end", {}, traceLink(bases[0].traceId, "Trace of this question"));
    fill(this.status, verdict, this.remarks, steps.length ? details : h("span.quiet", {}, cost), trace);
    const warnings = bases.flatMap((basis) => basis.warnings).filter(({ incidental }) => !incidental);
    fill(this.warnings, warnings.map(warningBox));
  }
}

/**
 * @param {number} executions
 * @param {number} recordsFed
 */
function costInWords(executions, recordsFed) {
  return `${counted(executions, "execution")} · ${counted(recordsFed, "record")} fed`;
}

/** @param {Api.Step[]} steps Gives "" unless some of them called a language model. */
function tokensInWords(steps) {
  const used = steps.flatMap(({ tokens }) => tokens ?? []);
  const total = used.reduce((sum, { input, output }) => sum + Number(input) + Number(output), 0);
  return used.length ? `${used.some(({ estimated }) => estimated) ? "about " : ""}${counted(total, "token")}` : "";
}

/**
 * @param {Api.Step[]} steps
 * @param {Api.Basis["assumes"]} assumes
 */
function stepsTable(steps, assumes) {
  const hasTokens = steps.some(({ tokens }) => tokens);
  const rows = steps.map((step) => {
    const { operator, method, executions, warm, recordsFed, remembered } = step;
    const assumed = assumes.filter((assumption) => assumption.operator === operator).map(({ code }) => code);
    const counts = [executions, warm, recordsFed, remembered].map(number);
    return listingRow(
      operator,
      methodBadge(method),
      ...counts,
      ...(hasTokens ? [tokensInWords([step])] : []),
      assumed.join(", "),
    );
  });
  const costs = ["Executions", "Warm", "Records fed", "From memory", ...(hasTokens ? ["Model use"] : [])];
  const headings = ["Operator", "Rests on", ...costs, "Assumed"];
  return h("div", {}, listing(headings, h("tbody", {}, rows)));
}

/** @param {Api.Warning} warning */
function warningBox({ code, operator, message, nextFlags, nextCommand, ignore }) {
  const title = `${warningTitle(code)}${operator ? ` (${operator})` : ""}. `;
  const next = askAgain(nextFlags) ?? (nextCommand.length > 0 && h("code", {}, commandLine(nextCommand)));
  // A message that offers fields to ignore ends with the key, which is set apart to be copied.
  const keyAt = ignore.length > 0 ? message.indexOf("ignore = [") : -1;
  const [said, key] = keyAt < 0 ? [message, ""] : [message.slice(0, keyAt), h("code", {}, message.slice(keyAt))];
  const words = [h("strong", {}, title), sentence(said), key, next && ". Next: ", next];
  return h("p.warning", { role: "alert", "data-code": code }, words);
}

/**
 * A button for the same question with one more flag. The URL's keys have the flags' names.
 * @param {string[]} flags
 */
function askAgain(flags) {
  if (!flags.length) return undefined;
  const [key, value = "1"] = [flags[0].slice(2), flags[1]];
  const route = {
    ...current(),
    set: undefined,
    show: undefined,
    fresh: undefined,
    [key]: key === "timeout" ? `${parseInt(value)}` : value,
  };
  return button(`Ask again with ${flags.join(" ")}`, () => go(route));
}

/** @param {string[]} words Names hold nothing that a shell would read, unless a link made them up. */
function commandLine(words) {
  const { pipeline = "", run } = current();
  const place = ["--pipeline", pipeline, ...(run && words[0] !== "run" ? ["--run", run] : [])];
  const quoted = (/** @type {string} */ word) =>
    /^[\w.:-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`;
  return ["prober", ...words, ...place].map(quoted).join(" ");
}
