// Finds where in a record lie the parts that executions showed to be needed.

import { fieldsOf, nodesOf } from "./fields.js";

/** @typedef {{start: number, end: number, unproven: boolean}} Stretch In UTF-16 units, as strings are indexed. */
/** @typedef {import("./fields.js").Field & {stretches: Stretch[]}} Holder A value, and the parts that are in it. */

/**
 * Every value of a record, with its parts. A part that lies beyond where the record was cut comes last, on its own.
 * @param {import("./fields.js").Value} record
 * @param {Api.RecordPart[]} parts
 * @returns {Holder[]}
 */
export function placeParts(record, parts) {
  if (!parts.length) return fieldsOf(record).map((field) => ({ ...field, stretches: [] }));
  /** @type {import("./fields.js").Node} */
  const line = { pointer: "", name: "", text: record.value, type: "string" };
  const nodes = parts[0].pointer ? nodesOf(record.value) : [line];
  // Of two members with one name, a program sees the later.
  const places = new Map(nodes.map((node) => [node.pointer, { node, unit: unitCounter(node.text) }]));
  /** @type {Map<import("./fields.js").Node, Stretch[]>} */
  const found = new Map();
  /** @type {Holder[]} */
  const strays = [];
  for (const part of parts) {
    const place = places.get(part.pointer);
    const stretch = place && stretchOf(part, place.node.text, place.unit);
    if (!stretch) strays.push(alone(part));
    else if (!found.get(place.node)?.push(stretch)) found.set(place.node, [stretch]);
  }
  const shown = nodes.filter((node) => node.text || node.type !== "nested" || found.has(node));
  return [...shown.map((node) => ({ ...node, stretches: found.get(node) ?? [] })), ...strays];
}

/**
 * @param {Api.RecordPart} part
 * @returns {Holder}
 */
function alone({ field, text, unproven }) {
  return { name: field, text, type: "string", stretches: [{ start: 0, end: text.length, unproven }] };
}

/**
 * @param {Api.RecordPart} part
 * @param {string} text
 * @param {(point: number) => number} unit
 * @returns {Stretch | undefined} Nothing if the text does not have the part there.
 */
function stretchOf({ start, end, text: own, unproven }, text, unit) {
  if (start === undefined) return { start: 0, end: text.length, unproven };
  const stretch = { start: unit(Number(start)), end: unit(Number(end)), unproven };
  // The part's own text may have been cut short.
  return text.startsWith(own, stretch.start) ? stretch : undefined;
}

/**
 * Turns rising offsets in code points, as the API counts, into offsets in a string, in one pass over it.
 * @param {string} text
 */
function unitCounter(text) {
  let [points, units] = [0, 0];
  return (/** @type {number} */ point) => {
    for (; points < point && units < text.length; points++) units += Number(text.codePointAt(units)) > 0xffff ? 2 : 1;
    return units;
  };
}

/**
 * The pieces of a text that hold its parts and some context. What lies between two pieces is worth leaving out.
 * @param {Holder} holder
 * @param {number} context How many characters to keep on each side of a part.
 */
export function passagesOf({ text, stretches }, context) {
  // A cut must not fall within a surrogate pair.
  const whole = (/** @type {number} */ at) => at - Number(Number(text.codePointAt(at - 1)) > 0xffff);
  /** @type {{from: number, to: number, stretches: Stretch[]}[]} */
  const passages = [];
  for (const stretch of stretches) {
    const from = stretch.start > 2 * context ? whole(stretch.start - context) : 0;
    const to = text.length - stretch.end > 2 * context ? whole(stretch.end + context) : text.length;
    const last = passages.at(-1);
    if (!last || from - last.to > context) passages.push({ from, to, stretches: [stretch] });
    else {
      last.to = to;
      last.stretches.push(stretch);
    }
  }
  return passages;
}
