// A run: its graph, and what is known of each operator.

import { call } from "../core/api.js";
import { button, fill, h, listing, listingRow } from "../core/dom.js";
import { href, runRef } from "../core/route.js";
import { bytes, counted, enumLabel, moment, number, sentence } from "../core/words.js";
import { datasetEdges, drawGraph } from "../parts/graph.js";
import { Question } from "../parts/question.js";
import { badge, emptyState, failureLink, methodBadge, stateBadge, traceLink } from "../parts/states.js";

const HEADINGS = ["Dataset", "Reads", "Records", "Executions", "Specification", "Properties", "Replay", "State"];
const REFRESH_MS = 3000;

/**
 * @param {Api.RunGraph} graph
 * @param {AbortSignal} signal
 */
export function runView(graph, signal) {
  const run = runRef(graph.run);
  const [facts, failures, picture, rows, profiling] = [
    h("div.row"),
    h("div.failures"),
    h("div"),
    h("tbody"),
    h("div.profiling"),
  ];
  let drawn = "";
  /** @param {Api.RunGraph} latest */
  const draw = (latest) => {
    if (drawn === (drawn = JSON.stringify(latest))) return;
    const focused = document.activeElement?.id;
    fill(facts, runFacts(latest.run));
    fill(failures, ...latest.datasets.map((dataset) => failureRow(run, dataset)));
    fill(picture, latest.datasets.length ? runGraph(latest) : emptyState("Nothing of this run has arrived yet"));
    fill(rows, ...latest.datasets.map((dataset) => datasetRow(run, dataset)));
    if (focused) document.getElementById(focused)?.focus();
  };
  draw(graph);

  // Counts grow and sidecars come and go. After a failed refresh the last picture stands until the next.
  const refresh = () => call("GetRun", { run }, signal).then(draw, () => {});
  const timer = setInterval(() => document.hidden || refresh(), REFRESH_MS);
  signal.addEventListener("abort", () => clearInterval(timer));
  if (signal.aborted) clearInterval(timer);

  const title = "Run each operator on samples of its input, to learn its properties";
  const profile = button("Profile operators", () => learnProperties(run, profile, profiling, refresh, signal), {
    title,
  });
  const compare = h("a.button", { href: href({ ...run, ask: "diff" }) }, "Compare with…");
  const header = h("div.row.heading", {}, h("h1", {}, graph.run.name), facts, h("span.row.end", {}, compare, profile));
  return h(
    "div.scroll",
    {},
    h("section.sheet.wide", {}, header, failures, picture, profiling, listing(HEADINGS, rows)),
  );
}

/**
 * @param {Api.RunRef} run
 * @param {HTMLButtonElement} control
 * @param {HTMLElement} place
 * @param {() => unknown} refresh
 * @param {AbortSignal} signal
 */
async function learnProperties(run, control, place, refresh, signal) {
  const question = new Question();
  fill(place, question.status, question.warnings, question.answer);
  control.disabled = true;
  await question.run("Profile", { run }, signal, ({ summary }) => {
    for (const { property, message } of summary?.counterExamples ?? []) {
      const title = h("strong", {}, `${summary?.operator} is not ${property}. `);
      question.answer.append(h("p.note", {}, title, sentence(message)));
    }
    refresh();
  });
  control.disabled = false;
}

/**
 * @param {Api.RunRef} run
 * @param {Api.Dataset} dataset
 */
function failureRow(run, dataset) {
  const link = failureLink(run, dataset);
  return link && h("p.row", {}, h("strong", {}, `${dataset.name} failed.`), link);
}

/** @param {Api.Run} run */
function runFacts({ state, startTime, records, storedBytes, gaps, traceId }) {
  const facts = [moment(startTime), counted(records, "record"), `${bytes(storedBytes)} stored`].filter(Boolean);
  return [stateBadge(state), gapBadge(gaps), h("span.quiet", {}, facts.join(" · ")), traceLink(traceId, "Trace")];
}

/** @param {Api.RunGraph} graph */
function runGraph(graph) {
  const cards = graph.datasets.map((dataset) => {
    const { name, source, records, state, gaps } = dataset;
    const troubles = [state !== "STATE_SUCCEEDED" && stateBadge(state), gapBadge(gaps)].filter(Boolean);
    const properties = propertiesOf(dataset).join(", ");
    const lines = [
      h("span.field.quiet", {}, counted(records, "record")),
      h("span.field", {}, source ? badge("source") : specBadges(dataset).slice(0, 1)),
      !source && h("span.field", {}, replayMark(dataset)),
      properties && h("span.field.quiet", { title: properties }, properties),
      troubles.length > 0 && h("span.field", {}, troubles),
    ].filter(Boolean);
    const link = { id: `card-${name}`, href: href({ ...runRef(graph.run), dataset: name }), title: name };
    const element = h("a.card.dataset", link, h("span.title", {}, h("span.name", {}, name)), lines);
    return { id: name, element, height: 34 + 20 * lines.length };
  });
  return drawGraph(cards, datasetEdges(graph), { down: false, cardWidths: [172, 148] });
}

/**
 * @param {Api.RunRef} run
 * @param {Api.Dataset} dataset
 */
function datasetRow(run, dataset) {
  const { name, source, operator, records, executions, state, gaps, expired } = dataset;
  return listingRow(
    h("a", { id: `dataset-${name}`, href: href({ ...run, dataset: name }) }, name),
    h("span.quiet", {}, source ? operator?.file : origin(dataset)),
    number(records),
    !source && number(executions),
    source ? badge("source") : specBadges(dataset),
    propertiesOf(dataset).join(", ") || (!source && h("span.quiet", {}, "not profiled")),
    !source && replayMark(dataset),
    [stateBadge(state), gapBadge(gaps), expired !== "0" && badge(`${number(expired)} expired`), fileBadge(dataset)],
  );
}

/**
 * What a dataset is made from and, where its name does not say, by what.
 * @param {Api.Dataset} dataset
 */
function origin({ operator }) {
  const inputs = operator?.inputs.map((input) => input.dataset).join(", ");
  return operator?.steps.length ? `${inputs}, by ${operator.steps.join(" and ")}` : inputs;
}

/** @param {Api.Dataset} dataset */
function fileBadge({ uncapturedFiles }) {
  const meaning = `It wrote no records, but wrote ${uncapturedFiles.join(", ")}. List that in its outputs.`;
  return uncapturedFiles.length > 0 && badge("file not captured", "warn", meaning);
}

/** @param {string} gaps */
function gapBadge(gaps) {
  const meaning = "These passed through a sidecar but could not be kept. Answers that they may affect say so.";
  return gaps !== "0" && badge(`gap of ${number(gaps)}`, "warn", meaning);
}

/** @param {Api.Dataset} dataset */
function specBadges({ specs }) {
  const declared = specs.filter((method) => method !== "METHOD_REPLAY" && method !== "METHOD_NONE");
  return declared.length ? declared.map(methodBadge) : [badge("black box", "plain", "It declares nothing.")];
}

/** @param {Api.Dataset} dataset */
function replayMark({ operator, replicas }) {
  if (operator?.neverReplay) return h("span.dot", { title: "It has side effects." }, "never replayed");
  if (!replicas) return h("span.dot", { title: "Attach one with prober-sidecar replay." }, "no replay sidecar");
  return h("span.dot.on", {}, replicas === 1 ? "replay attached" : `${replicas} replay sidecars`);
}

/** @param {Api.Dataset} dataset What sampling showed, then what was only declared. */
function propertiesOf({ operator, learned }) {
  const sampled = [
    learned && learned.shape !== "SHAPE_UNSPECIFIED" && enumLabel(learned.shape),
    learned?.monotonic !== undefined && (learned.monotonic ? "monotonic" : "non-monotonic"),
    learned?.deterministic !== undefined && (learned.deterministic ? "deterministic" : "nondeterministic"),
  ].filter((property) => typeof property === "string");
  const declared = (operator?.properties ?? []).filter((property) => !sampled.includes(property));
  return [...sampled, ...declared.map((property) => `${property} (declared)`)];
}
