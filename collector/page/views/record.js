// One record, and the questions that can be asked about it.

import { fetchRecord } from "../core/api.js";
import { button, fill, h } from "../core/dom.js";
import { valuesOf } from "../core/fields.js";
import { Overlap } from "../core/overlap.js";
import { amend, current, go, href, runRef } from "../core/route.js";
import { counted, number, recordName } from "../core/words.js";
import { Inspector } from "../parts/inspector.js";
import { budgetOf, optionsMenu, scopeOf } from "../parts/options.js";
import { Question } from "../parts/question.js";
import { lostRecords } from "../parts/record-list.js";
import { preview } from "../parts/record-text.js";
import { emptyState } from "../parts/states.js";
import { WhyAnswer } from "../parts/why-answer.js";

/** @typedef {import("../core/route.js").Route} Route */

const TARGET_BYTES = 65536;
const QUESTIONS = [
  { ask: "any", label: "Any set", meaning: "A minimal set of source records that yields this one" },
  { ask: "all", label: "All sets", meaning: "Every minimal set" },
  { ask: "union", label: "Union", meaning: "The records that are in some minimal set" },
  { ask: "intersection", label: "Intersection", meaning: "The records that are in every minimal set" },
  { ask: "impact", label: "Impact", meaning: "Records ranked by how many minimal sets hold them" },
  { ask: "unique", label: "Unique?", meaning: "Whether there is exactly one minimal set" },
  { ask: "trace", label: "Trace forward", meaning: "The downstream records that vanish without this one" },
];

/**
 * @param {Api.RunGraph} graph
 * @param {Api.Dataset} dataset
 * @param {Route} route
 * @param {AbortSignal} signal
 */
export async function recordView(graph, dataset, route, signal) {
  const run = runRef(graph.run);
  const position = route.record ?? "";
  const target = await fetchRecord(run, { dataset: dataset.name, position }, TARGET_BYTES, signal);
  if (!target) {
    const advice = `Its last position is ${number(dataset.lastPosition)}. Expired and lost records leave holes.`;
    return emptyState(`${dataset.name} has no record at position ${position}`, advice);
  }

  const offered = QUESTIONS.filter(({ ask }) => ask === "trace" || !dataset.source);
  const { ask } = offered.find(({ ask }) => ask === route.ask) ?? offered[0];
  const inspector = new Inspector(graph, new Overlap(valuesOf(target)), signal, target);
  inspector.onPick = (show) => amend({ show });
  inspector.show(target);

  const question = new Question();
  const common = { run, budget: budgetOf(route) };
  if (ask === "trace") {
    question.ask("Trace", { ...common, record: target.ref }, signal, ({ summary }) => {
      if (summary) showTrace(summary, question, inspector);
    });
  } else {
    const answer = new WhyAnswer(ask, target, question, inspector);
    const kind = { kind: `KIND_${ask.toUpperCase()}`, k: ask === "any" ? route.k : undefined };
    const request = { ...common, ...scopeOf(route), ...kind, target: target.ref, verify: Boolean(route.verify) };
    question.ask("Why", { ...request, preview: true }, signal, (event) => answer.take(event));
  }

  const name = recordName(target.ref);
  const title = h("h1", {}, ask === "trace" ? `What depends on ${name}?` : `Why is ${name} here?`);
  const summary = h("span.preview", {}, preview(target, new Overlap([]), { fields: 5, lead: 0 }));
  const tools =
    ask === "trace" ? [optionsMenu(route)] : [verifyButton(route), optionsMenu(route, upstream(graph, dataset))];
  const toolbar = h("div.toolbar.row", {}, tabs(offered, ask, route), h("span.row.end", {}, tools));
  const heading = h("div.row.subject", {}, title, summary);
  const pane = h("section.pane", {}, heading, toolbar, question.status, question.warnings, question.answer);
  return h("div.split", {}, pane, inspector.element);
}

/**
 * @param {typeof QUESTIONS} offered
 * @param {string} open
 * @param {Route} route
 */
function tabs(offered, open, route) {
  const links = offered.map((question) => {
    const { ask, label, meaning } = question;
    const to = href({ ...route, ask, set: undefined, show: undefined });
    const state = { "aria-current": ask === open && "page", "aria-keyshortcuts": QUESTIONS.indexOf(question) + 1 };
    return h("a", { id: `ask-${ask}`, href: to, title: meaning, ...state }, label);
  });
  return h("nav.tabs", { "aria-label": "Questions" }, links);
}

/** @param {Route} route */
function verifyButton({ verify }) {
  const title = "Trust no specification: run the whole pipeline on the answer, and drop what is not needed";
  const state = { id: "verify", "aria-pressed": String(Boolean(verify)), "aria-keyshortcuts": "v" };
  return button("Verify", () => go({ ...current(), verify: verify ? undefined : "1" }), { title, ...state });
}

/**
 * The operators whose output a dataset is made from, nearest first.
 * @param {Api.RunGraph} graph
 * @param {Api.Dataset} dataset
 */
function upstream({ datasets }, dataset) {
  const reached = new Set([dataset.name]);
  for (const { name, operator } of datasets.toReversed()) {
    if (reached.has(name)) operator?.inputs.forEach((input) => reached.add(input.dataset));
  }
  return [...reached].slice(1).filter((name) => !datasets.find((other) => other.name === name)?.source);
}

/**
 * @param {Api.TraceSummary} trace
 * @param {Question} question
 * @param {Inspector} inspector
 */
function showTrace(trace, question, inspector) {
  const complete = trace.basis?.complete;
  const some = `Without it, the run loses ${counted(trace.lost.length, "record")}${complete ? "" : " or more"}`;
  const none = complete ? "Nothing downstream vanishes without it" : "Nothing is known to vanish without it";
  const finding = h("div.row.findings", {}, h("span.finding", {}, trace.lost.length ? some : none));
  fill(question.answer, finding, h("div.scroll", {}, lostRecords(trace, inspector)));
  const wanted = trace.lost.find(({ ref }) => recordName(ref) === current().show);
  if (wanted) inspector.show(wanted);
}
