// A record's text on the screen, with what it shares with the target marked.

import { h } from "../core/dom.js";
import { fieldsOf } from "../core/fields.js";
import { bestPlace } from "../core/overlap.js";

/** @typedef {import("../core/overlap.js").Overlap} Overlap */

const SNIPPET_CHARS = 240;
const SHORT_CHARS = 40;

/**
 * Swaps characters that draw nothing, or that reorder their neighbours, for visible ones of the same length.
 * @param {string} text
 */
export function visible(text) {
  return text
    .replace(/[\0-\x08\x0b\x0c\x0e-\x1f]/g, (control) => String.fromCharCode(0x2400 + control.charCodeAt(0)))
    .replace(/[\u202a-\u202e\u2066-\u2069]/g, "\ufffd");
}

/**
 * @param {string} text
 * @param {import("../core/overlap.js").Span[]} spans
 */
export function marked(text, spans) {
  const shown = visible(text);
  const parts = spans.flatMap(({ start, end }, index) => [
    shown.slice(spans[index - 1]?.end ?? 0, start),
    h("mark", {}, shown.slice(start, end)),
  ]);
  return [...parts, shown.slice(spans.at(-1)?.end ?? 0)];
}

/**
 * A line's worth of a text, starting just before its best span.
 * @param {string} text
 * @param {import("../core/overlap.js").Span[]} spans
 * @param {number} lead How many characters to keep before that span.
 */
export function snippet(text, spans, lead) {
  // A line collapses white space, which would hide the difference between " (" and "(".
  if (text.length < SHORT_CHARS && text !== text.trim() && !spans.length) return [JSON.stringify(visible(text))];
  const best = spans[bestPlace(text, spans).index];
  const from = best && best.start > 2 * lead ? best.start - lead : 0;
  const within = spans.filter(({ start }) => start >= from && start < from + SNIPPET_CHARS);
  const moved = within.map(({ start, end }) => ({ start: start - from, end: end - from }));
  return [from ? "…" : "", ...marked(text.slice(from, from + SNIPPET_CHARS), moved)];
}

/**
 * A few of a record's fields in their own order, preferring those that share most with the target.
 * @param {Api.Record} record
 * @param {Overlap} overlap
 * @param {{fields: number, lead: number}} room
 */
export function preview(record, overlap, room) {
  if (record.missing) return [h("span.field.quiet", {}, "Its value has expired or was lost.")];
  const scored = fieldsOf(record).map((field) => {
    const spans = overlap.spans(field.text);
    return { field, spans, score: bestPlace(field.text, spans).score };
  });
  const worth = (/** @type {typeof scored[0]} */ { field, score }) => score + Math.min(field.text.length, 99) / 100;
  const kept = scored.toSorted((a, b) => worth(b) - worth(a)).slice(0, room.fields);
  return scored
    .filter((entry) => kept.includes(entry))
    .map(({ field: { name, text, type }, spans }) =>
      h(`span.field.${type}`, {}, name && h("span.key", {}, `${visible(name)} `), snippet(text, spans, room.lead)),
    );
}
