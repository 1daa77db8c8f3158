// The marks of parts. They are boxed, so that they differ from the guessed highlight even where colours do not.

import { h } from "../core/dom.js";
import { passagesOf, placeParts } from "../core/parts.js";
import { visible } from "./record-text.js";

/** @typedef {import("../core/parts.js").Holder} Holder */

export const NOTHING_MATTERS = "Nothing that it holds is needed.";
const NEEDED = "shown by execution to be needed";
const UNPROVEN = "kept, and may not be needed";
// No line has room for more.
const MAX_PASSAGES_IN_LINE = 12;
const MAX_CHARS_IN_LINE = 240;

/**
 * @param {import("../core/dom.js").Child} text
 * @param {boolean} unproven
 */
function partMark(text, unproven) {
  return h(
    `mark.part.${unproven ? "unproven" : "proven"}`,
    { title: `This was ${unproven ? UNPROVEN : NEEDED}.` },
    text,
  );
}

/**
 * A value's text, or a passage of it, with its parts marked.
 * @param {Holder} holder
 */
export function withParts({ text, type, stretches }, from = 0, to = text.length) {
  const blank = () => h("i", {}, type === "nested" ? "it must be there" : "empty");
  const pieces = stretches.flatMap(({ start, end, unproven }, index) => [
    visible(text.slice(stretches[index - 1]?.end ?? from, start)),
    partMark(visible(text.slice(start, Math.min(end, to))) || blank(), unproven),
  ]);
  return [...pieces, visible(text.slice(stretches.at(-1)?.end ?? from, to))];
}

/**
 * A line for each of the first few values that have parts.
 * @param {Api.Record} record
 * @param {Api.Reduction} reduction
 * @param {{fields: number, lead: number}} room
 */
export function partsPreview(record, { parts }, room) {
  if (!parts.length) return [h("span.field.quiet", {}, NOTHING_MATTERS)];
  const holders = placeParts(record, parts).filter(({ stretches }) => stretches.length);
  const shown = holders.length > room.fields ? holders.slice(0, room.fields - 1) : holders;
  const lines = shown.map((holder) => {
    // Context would push later parts out of the line.
    const passages = passagesOf(holder, holder.stretches.length > 1 ? 0 : room.lead).slice(0, MAX_PASSAGES_IN_LINE);
    const texts = passages.flatMap(({ from, to, stretches }) => {
      const end = Math.min(to, from + MAX_CHARS_IN_LINE);
      const within = stretches.filter(({ start }) => start <= end);
      return [from > 0 && "…", ...withParts({ ...holder, stretches: within }, from, end)];
    });
    const key = holder.name && h("span.key", {}, `${visible(holder.name)} `);
    return h(`span.field.${holder.type}`, {}, key, texts, Number(passages.at(-1)?.to) < holder.text.length && "…");
  });
  const hidden = holders.length - shown.length;
  return hidden ? [...lines, h("span.field.quiet", {}, `and parts of ${hidden} more fields`)] : lines;
}

/**
 * What the marks mean, if some of the records have parts.
 * @param {Api.Record[]} records
 */
export function partsLegend(records) {
  const parts = records.flatMap(({ reduction }) => reduction?.parts ?? []);
  if (!parts.length) return undefined;
  const entry = (/** @type {boolean} */ unproven) =>
    parts.some((part) => part.unproven === unproven) &&
    h("span", {}, partMark("This", unproven), ` was ${unproven ? UNPROVEN : NEEDED}.`);
  const guess = h("span", {}, h("mark", {}, "This"), " only looks like the target.");
  return h("p.note.legend", {}, entry(false), entry(true), guess);
}
