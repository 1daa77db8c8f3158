// Which records make an operator fail.

import { fill, h } from "../core/dom.js";
import { Overlap } from "../core/overlap.js";
import { amend, href, runRef } from "../core/route.js";
import { duration } from "../core/words.js";
import { Inspector } from "../parts/inspector.js";
import { budgetOf, grainOf, optionsMenu, rigourOf } from "../parts/options.js";
import { picker, runsAround } from "../parts/picker.js";
import { Question } from "../parts/question.js";
import { visible } from "../parts/record-text.js";
import { SinceAnswer } from "../parts/since-answer.js";
import { badge } from "../parts/states.js";
import { WhyAnswer } from "../parts/why-answer.js";

/**
 * @param {Api.RunGraph} graph
 * @param {Api.Dataset} dataset
 * @param {import("../core/route.js").Route} route
 * @param {AbortSignal} signal
 */
export async function failureView(graph, { name }, route, signal) {
  const run = runRef(graph.run);
  const others = (await runsAround(run, signal)).names.filter((other) => other !== run.run);
  const inspector = new Inspector(graph, new Overlap([]), signal);
  inspector.onPick = (show) => amend({ show });
  const [question, failure] = [new Question(), h("div")];
  const { since } = route;
  const answer = since
    ? new SinceAnswer(since, question, inspector, "this failure")
    : new WhyAnswer("any", { failed: name }, question, inspector);
  const sets = since ? { since, maxSize: undefined } : { k: route.k, within: grainOf(route), preview: true };
  const request = { run, fails: name, budget: budgetOf(route), ...rigourOf(route), ...sets };
  question.ask("Why", request, signal, (event) => {
    answer.take(event);
    if (event.summary?.failure) fill(failure, failureNote(event.summary.failure));
  });

  const heading = h("div.row.subject", {}, h("h1", {}, `Which records crash ${name}?`));
  const meaning = h("span.quiet", {}, "The fewest source records on which it fails in the same way");
  const all = since && h("a", { href: href({ ...route, since: undefined }) }, "Among all records");
  const changes = others.length > 0 ? [picker("Only the changes since", "since", others, since), all] : [];
  const options = optionsMenu(route, { parts: !since, confidence: true });
  const toolbar = h("div.toolbar.row", {}, meaning, h("span.row.end", {}, changes, options));
  const pane = h("section.pane", {}, heading, toolbar, question.status, question.warnings, failure, question.answer);
  return h("div.split", {}, pane, inspector.element);
}

/** @param {Api.FailureSummary} summary */
function failureNote({ failure, tellingLines, patience }) {
  const how = failure?.hung ? "it hung" : `exit status ${failure?.status ?? "unknown"}`;
  const stderr = failure?.stderr?.trimEnd();
  const log = stderr && h("pre", { tabindex: 0, "aria-label": "The end of its stderr" }, visible(stderr));
  // The last lines say most.
  if (log) requestAnimationFrame(() => (log.scrollTop = log.scrollHeight));
  const signs = patience
    ? `A replay had to keep running for ${duration(parseFloat(patience))}.`
    : tellingLines.length
      ? ["To fail in the same way, a replay had to say:", ...tellingLines.map((line) => h("code", {}, visible(line)))]
      : "A replay had to end with the same status.";
  const silence = !stderr && (failure?.stderr === undefined ? "Its stderr was not kept. " : "It wrote no stderr. ");
  return h("div.note.failure", {}, h("p", {}, badge(how, "bad")), log, h("p.quiet", {}, silence, signs));
}
