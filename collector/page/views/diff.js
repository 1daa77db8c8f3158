// Two runs compared: where they part, and the changed records of a dataset.

import { button, fill, h, listing, listingRow } from "../core/dom.js";
import { amend, href, runRef } from "../core/route.js";
import { counted, number } from "../core/words.js";
import { changeSummary } from "../parts/change.js";
import { datasetEdges, drawGraph } from "../parts/graph.js";
import { budgetOf } from "../parts/options.js";
import { picker, runsAround } from "../parts/picker.js";
import { Question } from "../parts/question.js";
import { badge, emptyState } from "../parts/states.js";

/** @typedef {import("../core/route.js").Route} Route */
/** @typedef {Api.RunRef & {since: string}} Pair */

const AT_A_TIME = 200;
const VALUE_BYTES = 4096;
const OPERATOR_CHANGES = new Map([
  ["code", "its command or scripts"],
  ["inputs", "what it reads"],
  ["settings", "its formats or masks"],
]);

/**
 * A comparison runs no operator, so it needs no consent.
 * @param {Api.RunGraph} graph The newer run.
 * @param {Route} route
 * @param {AbortSignal} signal
 */
export async function diffView(graph, route, signal) {
  const run = runRef(graph.run);
  const { names, previous } = await runsAround(run, signal);
  const since = route.since ?? previous;
  amend({ since });
  const question = new Question();
  if (!since) fill(question.answer, emptyState("There is no older run", "Run the pipeline again, or choose two runs."));
  else if (route.dataset) listChanges({ ...run, since }, route, question, signal);
  else countChanges(graph, { ...run, since }, route, question, signal);

  const heading = h("div.row.subject", {}, h("h1", {}, `What changed${route.dataset ? ` in ${route.dataset}` : ""}?`));
  const pickers = [picker("Older run", "since", names, since), picker("Newer run", "run", names, run.run)];
  const all = route.dataset && h("a.end", { href: href({ ...run, since, ask: "diff" }) }, "All datasets");
  const toolbar = h("div.toolbar.row", {}, pickers, all);
  return h("section.pane", {}, heading, toolbar, question.status, question.warnings, question.answer);
}

/**
 * @param {Api.RunGraph} graph
 * @param {Pair} pair
 * @param {Route} route
 * @param {Question} question
 * @param {AbortSignal} signal
 */
function countChanges(graph, pair, route, question, signal) {
  const { since, ...run } = pair;
  const [finding, picture, rows] = [h("span.finding"), h("div"), h("tbody")];
  const table = listing(["Dataset", since, run.run, "Added", "Removed", ""], rows);
  const sheet = h("div.scroll", {}, h("section.sheet.wide", {}, picture, table));
  fill(question.answer, h("div.row.findings", {}, finding), sheet);
  /** @type {Api.DatasetDiff[]} */
  const datasets = [];
  question.run("Diff", { run, since, budget: budgetOf(route) }, signal, ({ dataset, summary }) => {
    if (dataset) {
      datasets.push(dataset);
      const name = h("a", { href: href({ ...pair, dataset: dataset.dataset, ask: "diff" }) }, dataset.dataset);
      const counts = [dataset.oldRecords, dataset.newRecords, dataset.added, dataset.removed];
      rows.append(listingRow(name, ...counts.map((count) => (count ? number(count) : "–")), remarks(dataset)));
    }
    if (!summary) return;
    const partings = datasets.filter(({ partsHere }) => partsHere).map(({ dataset }) => dataset);
    const isSame = summary.basis?.complete && !datasets.some(differs);
    finding.textContent = partings.length
      ? `The runs part at ${partings.join(", ")}`
      : isSame
        ? "Both runs have the same records in every dataset"
        : "Where the runs part could not be told";
    const cards = datasets.map((dataset) => card(pair, dataset));
    if (cards.length) fill(picture, drawGraph(cards, datasetEdges(graph), { down: false, cardWidths: [172, 148] }));
  });
}

/** @param {Api.DatasetDiff} dataset */
function differs({ added, removed, reordered, headerChanged, oldRecords, newRecords }) {
  return added !== "0" || removed !== "0" || reordered || headerChanged || oldRecords !== newRecords;
}

/**
 * @param {Pair} pair
 * @param {Api.DatasetDiff} dataset
 */
function card(pair, dataset) {
  const { dataset: name, added, removed, complete, partsHere, operatorChanged } = dataset;
  const counts = [h("ins", {}, `+${number(added)}`), " ", h("del", {}, `−${number(removed)}`)];
  const calm = h("span.quiet", {}, differs(dataset) ? "differs" : complete ? "the same" : "no difference seen");
  const lines = [
    h("span.field", {}, added !== "0" || removed !== "0" ? counts : calm),
    partsHere && h("span.field", {}, badge("the runs part here", "bad")),
    operatorChanged && h("span.field", {}, badge("operator changed", "warn")),
  ].filter(Boolean);
  const link = { href: href({ ...pair, dataset: name, ask: "diff" }), title: name };
  const element = h("a.card.dataset", link, h("span.title", {}, h("span.name", {}, name)), lines);
  element.classList.toggle("parting", partsHere);
  return { id: name, element, height: 34 + 20 * lines.length };
}

/** @param {Api.DatasetDiff} dataset */
function remarks(dataset) {
  const { partsHere, operatorChanged, oldRecords, newRecords, complete, source, variables } = dataset;
  const what = dataset.operatorChanges.map((code) => OPERATOR_CHANGES.get(code) ?? (variables.join(", ") || code));
  const isUnexplained = partsHere && complete && oldRecords && newRecords && !source && !operatorChanged;
  const suspects = variables.length
    ? `These variables differ: ${variables.join(", ")}.`
    : "It may depend on the time, on chance, or on a file or library that was not captured.";
  return [
    partsHere && badge("the runs part here", "bad", "It differs, and nothing that it reads does."),
    operatorChanged && badge(`operator changed: ${what.join(", ")}`, "warn"),
    !oldRecords && badge("only in the newer run"),
    !newRecords && badge("only in the older run"),
    dataset.reordered && badge("the same records in another order", "warn"),
    dataset.headerChanged && badge("the header changed", "warn"),
    !complete && badge("compared only in part", "warn"),
    isUnexplained && h("span.quiet", {}, ` Its input and command are the same. ${suspects}`),
  ];
}

/**
 * @param {Pair} pair
 * @param {Route} route
 * @param {Question} question
 * @param {AbortSignal} signal
 */
function listChanges(pair, route, question, signal) {
  const { since, ...run } = pair;
  const request = { run, since, dataset: route.dataset, budget: budgetOf(route), view: { maxValueBytes: VALUE_BYTES } };
  const findings = h("div.row.findings");
  /** @type {Api.DatasetDiff | undefined} */
  let counts;
  let shown = 0;
  const load = () => {
    more.hidden = true;
    question.run("Diff", { ...request, offset: shown, limit: AT_A_TIME }, signal, ({ dataset, changes, summary }) => {
      counts ??= dataset;
      more.before(...(changes?.changes ?? []).map((change) => changeLink(pair, change)));
      shown += changes?.changes.length ?? 0;
      if (!summary || !counts) return;
      const hint = shown > 0 && !counts.source && h("span.quiet.end", {}, "Click a record to ask why it changed");
      fill(findings, h("span.finding", {}, tally(counts, summary)), remarks(counts), hint);
      more.hidden = shown >= Number(summary.changes);
      more.textContent = `Show more (${number(Math.max(0, Number(summary.changes) - shown))} left)`;
    });
  };
  const more = button("", load);
  fill(question.answer, findings, h("div.scroll", {}, h("div.records", {}, more)));
  load();
}

/**
 * @param {Api.DatasetDiff} dataset
 * @param {Api.DiffSummary} summary
 */
function tally({ added, removed, complete }, { changes, edits }) {
  if (added === "0" && removed === "0") return complete ? "No record was added or removed" : "No difference was seen";
  // Edits are known only among the changes that could be listed.
  const areAllListed = Number(changes) + Number(edits) === Number(added) + Number(removed);
  if (!areAllListed) return `${counted(added, "record")} added, ${number(removed)} removed`;
  const [gained, lost] = [added, removed].map((count) => number(Number(count) - Number(edits)));
  return `${counted(edits, "record")} edited, ${gained} added, ${lost} removed`;
}

/**
 * A removed record is only in the older run, so it opens there.
 * @param {Pair} pair
 * @param {Api.RecordDiff} change
 */
function changeLink(pair, change) {
  const { ref } = /** @type {Api.Record} */ (change.added ?? change.removed);
  const run = change.added ? pair : { pipeline: pair.pipeline, run: pair.since };
  return h(
    "a.record.change",
    { href: href({ ...run, dataset: ref.dataset, record: ref.position }) },
    changeSummary(change),
  );
}
