// One record, and the questions that can be asked about it.

import { fetchRecord } from "../core/api.js";
import { button, fill, h } from "../core/dom.js";
import { valuesOf } from "../core/fields.js";
import { Overlap } from "../core/overlap.js";
import { amend, current, go, href, runRef } from "../core/route.js";
import { counted, number, recordName } from "../core/words.js";
import { AbsenceAnswer } from "../parts/absence-answer.js";
import { companionForm, linkingValues, offerCompanions } from "../parts/companion.js";
import { Inspector } from "../parts/inspector.js";
import { budgetOf, grainOf, optionsMenu, pathsIn, rigourOf, scopeOf } from "../parts/options.js";
import { picker, runsAround } from "../parts/picker.js";
import { Question } from "../parts/question.js";
import { lostRecords } from "../parts/record-list.js";
import { preview } from "../parts/record-text.js";
import { SinceAnswer, earlierValue } from "../parts/since-answer.js";
import { emptyState } from "../parts/states.js";
import { WhyAnswer } from "../parts/why-answer.js";

/**
 * @typedef {import("../core/route.js").Route} Route
 * @typedef {{ask: string, graph: Api.RunGraph, dataset: Api.Dataset, target: Api.Record, route: Route,
 *   question: Question, inspector: Inspector, signal: AbortSignal}} Asking
 * @typedef {{title: string, tools: HTMLElement[], form?: HTMLElement[]}} Frame What stands around an answer.
 * @typedef {(asking: Asking, common: {run: Api.RunRef, budget: object}) => Frame | Promise<Frame>} Asker
 */

const TARGET_BYTES = 65536;
const TRACE = {
  key: 7,
  ask: "trace",
  label: "Trace forward",
  meaning: "The downstream records that vanish without this one",
};
const QUESTIONS = [
  { key: 1, ask: "any", label: "Any set", meaning: "A minimal set of source records that yields this one" },
  { key: 2, ask: "all", label: "All sets", meaning: "Every minimal set" },
  { key: 3, ask: "union", label: "Union", meaning: "The records that are in some minimal set" },
  { key: 4, ask: "intersection", label: "Intersection", meaning: "The records that are in every minimal set" },
  { key: 5, ask: "impact", label: "Impact", meaning: "Records ranked by how many minimal sets hold them" },
  { key: 6, ask: "unique", label: "Unique?", meaning: "Whether there is exactly one minimal set" },
  TRACE,
  { key: 8, ask: "since", label: "Since…", meaning: "The changes since an older run that are enough to yield it" },
  { key: 9, ask: "with", label: "Why together with…?", meaning: "Why it and another record agree on some fields" },
];
const SOURCE_QUESTIONS = [
  TRACE,
  { key: 8, ask: "from", label: "Where did it go?", meaning: "The operator that dropped it, and what displaced it" },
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

  const offered = dataset.source ? SOURCE_QUESTIONS : QUESTIONS;
  const { ask } = offered.find(({ ask }) => ask === (route.ask ?? (route.since && "since"))) ?? offered[0];
  const inspector = new Inspector(graph, new Overlap(valuesOf(target)), signal, target);
  inspector.onPick = (show) => amend({ show });
  inspector.show(target);

  const question = new Question();
  const asking = { ask, graph, dataset, target, route, question, inspector, signal };
  const asker = { trace: askTrace, since: askSince, with: askTogether, from: askWhere }[ask] ?? askWhy;
  const { title, tools, form } = await asker(asking, { run, budget: budgetOf(route) });

  const summary = h("span.preview", {}, preview(target, new Overlap([]), { fields: 5, lead: 0 }));
  const toolbar = h("div.toolbar.row", {}, tabs(offered, ask, route), h("span.row.end", {}, tools));
  const heading = h("div.row.subject", {}, h("h1", {}, title), summary);
  const pane = h("section.pane", {}, heading, toolbar, form, question.status, question.warnings, question.answer);
  return h("div.split", {}, pane, inspector.element);
}

/** @type {Asker} */
function askWhy({ ask, graph, dataset, target, route, question, inspector, signal }, common) {
  const answer = new WhyAnswer(ask, { targets: [target] }, question, inspector);
  const kind = { kind: `KIND_${ask.toUpperCase()}`, k: ask === "any" ? route.k : undefined };
  const parts = ask === "any" || ask === "all";
  const request = {
    ...common,
    ...scopeOf(route),
    ...kind,
    within: parts ? grainOf(route) : undefined,
    target: target.ref,
  };
  question.ask("Why", { ...request, preview: true }, signal, (event) => answer.take(event));
  const offer = { upstream: upstream(graph, dataset), scope: true, parts, confidence: ask === "any" };
  const tools = [verifyButton(route), optionsMenu(route, offer)];
  return { title: `Why is ${recordName(target.ref)} here?`, tools };
}

/** @type {Asker} */
function askTrace({ target, route, question, inspector, signal }, common) {
  question.ask("Trace", { ...common, record: target.ref }, signal, ({ summary }) => {
    if (summary) showTrace(summary, question, inspector);
  });
  return { title: `What depends on ${recordName(target.ref)}?`, tools: [optionsMenu(route)] };
}

/** @type {Asker} */
async function askSince({ target, route, question, inspector, signal }, common) {
  const { names, previous } = await runsAround(common.run, signal);
  const since = route.since ?? previous;
  const others = names.filter((name) => name !== common.run.run);
  const form = [h("div.toolbar.row", {}, picker("Older run", "since", others, since))];
  if (since) {
    amend({ since });
    form.push(earlierValue(common.run, since, target.ref, signal));
    const answer = new SinceAnswer(since, question, inspector);
    const request = { ...common, ...scopeOf(route), maxSize: undefined, target: target.ref, since };
    question.ask("Why", request, signal, (event) => answer.take(event));
  } else {
    fill(question.answer, emptyState("There is no older run", "This question compares two runs of the pipeline."));
  }
  const tools = [optionsMenu(route, { scope: true, confidence: true })];
  return { title: `What made ${recordName(target.ref)} change?`, tools, form };
}

/** @type {Asker} */
async function askTogether({ target, route, question, inspector, signal }, common) {
  const { dataset } = target.ref;
  const [same, name] = [pathsIn(route.same), recordName(target.ref)];
  const other = route.with && (await fetchRecord(common.run, { dataset, position: route.with }, TARGET_BYTES, signal));
  if (route.with && !other) {
    fill(question.answer, emptyState(`${dataset} has no record at position ${route.with}`));
  } else if (other && same.length) {
    /** @type {string[]} */
    const links = [];
    const answer = new WhyAnswer("any", { targets: [target, other] }, question, inspector);
    const request = { ...common, ...rigourOf(route), target: target.ref, togetherWith: other.ref, same, k: route.k };
    question.ask("Why", { ...request, within: grainOf(route), preview: true }, signal, (event) => {
      if (event.explanation) links.push(...linkingValues(event.explanation.records));
      inspector.overlap = links.length ? new Overlap(links) : inspector.overlap;
      answer.take(event);
    });
  } else {
    offerCompanions(common.run, target, same, question.answer, signal);
  }
  const title = `Why is ${name} together with ${other ? recordName(other.ref) : "another"}?`;
  return {
    title,
    tools: [optionsMenu(route, { parts: true, confidence: true })],
    form: [companionForm(target, route)],
  };
}

/** @type {Asker} */
function askWhere({ graph, dataset, target, route, question, inspector, signal }, common) {
  const choices = downstream(graph, dataset);
  const to = route.to ?? choices.at(-1);
  if (to) {
    amend({ to });
    const answer = new AbsenceAnswer(question, inspector, to);
    question.ask("WhyNot", { ...common, dataset: to, from: target.ref }, signal, (event) => answer.take(event));
  } else {
    fill(question.answer, emptyState(`Nothing reads ${dataset.name}`));
  }
  const form = [h("div.toolbar.row", {}, picker("It should have got to", "to", choices, to))];
  return { title: `Where did ${recordName(target.ref)} go?`, tools: [optionsMenu(route)], form };
}

/**
 * @param {typeof QUESTIONS} offered
 * @param {string} open
 * @param {Route} route
 */
function tabs(offered, open, route) {
  const links = offered.map(({ key, ask, label, meaning }) => {
    const to = href({ ...route, ask, set: undefined, show: undefined });
    const state = { "aria-current": ask === open && "page", "aria-keyshortcuts": key };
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
 * The datasets that are made from one, in the pipeline's order.
 * @param {Api.RunGraph} graph
 * @param {Api.Dataset} dataset
 */
function downstream({ datasets }, dataset) {
  const reached = new Set([dataset.name]);
  for (const { name, operator } of datasets) {
    if (operator?.inputs.some((input) => reached.has(input.dataset))) reached.add(name);
  }
  return [...reached].slice(1);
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
