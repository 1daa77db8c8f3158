// One explanation as a graph, from the source records down to the target.

import { h } from "../core/dom.js";
import { fieldsOf } from "../core/fields.js";
import { bestPlace } from "../core/overlap.js";
import { counted, enumLabel, recordName } from "../core/words.js";
import { drawGraph } from "./graph.js";
import { badge, methodBadge } from "./states.js";

/** @typedef {import("./inspector.js").Inspector} Inspector */
/**
 * What a set yields: one record, two that are together, or the failure of an operator.
 * @typedef {{targets?: Api.Record[], failed?: string}} Subject
 */

const FAILURE = "the failure";
// A dataset with more records than this in one explanation is drawn as a single card.
const MAX_CARDS_PER_DATASET = 6;
const MAX_ROOMY_CARDS = 8;
const MAX_COMPARED = 50;
const LINE_HEIGHT = 16;
const CARD_FRAME = 33;

/**
 * @param {Subject} subject
 * @param {Api.Explanation} explanation
 * @param {Inspector} inspector
 * @param {string} [wanted] The name of the record to show first. Otherwise it is the source most like the target.
 */
export function explanationGraph({ targets = [], failed }, { records, path }, inspector, wanted) {
  const known = new Map([...(path?.records ?? []), ...records, ...targets].map((one) => [recordName(one.ref), one]));
  /** @type {Map<string, Api.Hop>} */
  const madeBy = new Map();
  for (const hop of path?.hops ?? []) {
    for (const output of hop.outputs) madeBy.set(recordName(output), hop);
    const filler = new Set(hop.filler.map(recordName));
    for (const ref of [...hop.inputs, ...hop.outputs].filter((ref) => !known.has(recordName(ref)))) {
      known.set(recordName(ref), withoutValue(ref, filler.has(recordName(ref))));
    }
  }

  // In the pipeline's order, which is then also the order of the Tab key.
  const order = (/** @type {Api.Record} */ { ref }) => inspector.datasets.findIndex(({ name }) => name === ref.dataset);
  const { groups, groupOf } = group(
    [...known.values()].sort((a, b) => order(a) - order(b)),
    targets,
  );
  const causes = records.filter(({ filler }) => !filler);
  const first = known.get(wanted ?? "") ?? mostAlike(causes, inspector) ?? targets.at(0);
  const fields = groups.size > MAX_ROOMY_CARDS ? 2 : 3;
  const cards = [...groups].map(([id, members]) => {
    const hops = members.flatMap(({ ref }) => madeBy.get(recordName(ref)) ?? []);
    const { element, lines } = card(members, hops, inspector, targets.includes(members[0]) ? fields + 1 : fields);
    element.classList.toggle("target", targets.includes(members[0]));
    element.ariaCurrent = String(members.some((member) => member === first));
    element.addEventListener("click", () => {
      for (const other of cards) other.element.ariaCurrent = String(other.element === element);
      if (members.length === 1) inspector.pick(members[0], hops[0]);
      else inspector.showMany(members[0].ref.dataset, members);
    });
    return { id, element, height: CARD_FRAME + lines * LINE_HEIGHT };
  });

  /** @type {Map<string, import("./graph.js").Edge>} */
  const edges = new Map();
  const direct = [
    { inputs: records.map(({ ref }) => ref), outputs: targets.map(({ ref }) => ref), method: "METHOD_UNSPECIFIED" },
  ];
  for (const { inputs, outputs, method } of path?.hops.length ? path.hops : direct) {
    for (const from of new Set(inputs.map(groupOf))) {
      for (const to of new Set(outputs.length ? outputs.map(groupOf) : [FAILURE]))
        edges.set(`${from}>${to}`, { from, to, kind: enumLabel(method) });
    }
  }
  if (first) inspector.show(first, madeBy.get(recordName(first.ref)));
  const ending = failed ? [failureCard(failed)] : [];
  return drawGraph([...cards, ...ending], [...edges.values()], { down: true, cardWidths: [360, 288, 240, 204] });
}

/** @param {string} operator */
function failureCard(operator) {
  const element = h("div.card.target", {}, h("span.title", {}, h("span.name", {}, operator), badge("fails", "bad")));
  return { id: FAILURE, element, height: CARD_FRAME };
}

/**
 * Shares the records out among cards. A dataset's filler is folded into one.
 * @param {Api.Record[]} records
 * @param {Api.Record[]} targets Each has a card of its own.
 */
function group(records, targets) {
  /** @type {Map<string, number>} */
  const counts = new Map();
  for (const { ref, filler } of records) counts.set(ref.dataset, (counts.get(ref.dataset) ?? 0) + Number(!filler));
  const filler = new Set(records.filter(({ filler }) => filler).map(({ ref }) => recordName(ref)));
  const groupOf = (/** @type {Api.RecordRef} */ ref) => {
    if (filler.has(recordName(ref))) return `filler of ${ref.dataset}`;
    const crowded = (counts.get(ref.dataset) ?? 0) > MAX_CARDS_PER_DATASET;
    return crowded && !targets.some((target) => recordName(target.ref) === recordName(ref))
      ? `all of ${ref.dataset}`
      : recordName(ref);
  };
  /** @type {Map<string, Api.Record[]>} */
  const groups = new Map();
  for (const record of records) {
    const id = groupOf(record.ref);
    if (!groups.get(id)?.push(record)) groups.set(id, [record]);
  }
  return { groups, groupOf };
}

/**
 * The record that shares most text with the target.
 * @param {Api.Record[]} records
 * @param {Inspector} inspector
 */
function mostAlike(records, { overlap }) {
  const likeness = (/** @type {Api.Record} */ record) =>
    fieldsOf(record).reduce((sum, { text }) => sum + bestPlace(text, overlap.spans(text)).score, 0);
  const scored = records.slice(0, MAX_COMPARED).map((record) => ({ record, score: likeness(record) }));
  return scored.sort((a, b) => b.score - a.score).at(0)?.record;
}

/**
 * @param {Api.Record[]} members
 * @param {Api.Hop[]} hops How they were made.
 * @param {Inspector} inspector
 * @param {number} fields How many to show.
 */
function card(members, hops, inspector, fields) {
  const [record] = members;
  const { dataset, readBy } = record.ref;
  const isSource = inspector.datasets.find(({ name }) => name === dataset)?.source;
  const marks = [...new Set(hops.map(({ method }) => method))].map(methodBadge);
  if (readBy) marks.push(badge("origin", "warn", `${readBy} read it, but nothing was seen to write it.`));
  else if (isSource) marks.push(badge("source"));
  if (record.filler) marks.push(badge("filler", "plain", "These only hold a place: others in it would do as well."));

  const many = members.length > 1 || record.filler;
  const body = many
    ? [h("span.field", {}, `${record.filler ? "any " : ""}${counted(members.length, "record")}`)]
    : inspector.preview(record, { fields, lead: 6 });
  const name = h("span.name", {}, many ? dataset : `${dataset}:${record.ref.position}`);
  const element = h("button.card", { type: "button" }, h("span.title", {}, name, marks), body);
  element.classList.toggle("many", many);
  return { element, lines: body.length };
}

/**
 * @param {Api.RecordRef} ref
 * @param {boolean} filler
 * @returns {Api.Record}
 */
function withoutValue(ref, filler) {
  // Marked as cut short, so that the inspector fetches it.
  return {
    ref,
    value: "",
    hasFields: false,
    truncated: true,
    file: "",
    line: "0",
    traceId: "",
    count: "0",
    missing: false,
    filler,
    copies: "0",
    change: "CHANGE_UNSPECIFIED",
  };
}
