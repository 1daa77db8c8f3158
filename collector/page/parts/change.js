// A record that was added, removed or edited between two runs.

import { h } from "../core/dom.js";
import { Overlap } from "../core/overlap.js";
import { counted } from "../core/words.js";
import { preview, visible } from "./record-text.js";
import { badge } from "./states.js";

const MAX_FIELDS = 8;
const MAX_CHARS = 120;
// How much of a long value is shown before the place where it changed.
const LEAD_CHARS = 24;

/** @param {Api.Record} record */
export function changeBadge({ change }) {
  if (change === "CHANGE_ADDED") return badge("added", "good");
  return change === "CHANGE_REMOVED" && badge("removed", "bad", "Its position is the one in the older run.");
}

/**
 * The record on a line, and under it what an edit changed.
 * @param {Api.RecordDiff} change
 */
export function changeSummary(change) {
  const { added, removed } = change;
  const record = /** @type {Api.Record} */ (added ?? removed);
  const line = h(
    "span.row",
    {},
    added && removed ? badge("edited", "warn") : changeBadge(record),
    h("span.name", {}, `${record.ref.dataset}:${record.ref.position}`),
    h("span.preview", {}, preview(record, new Overlap([]), { fields: 8, lead: 0 })),
  );
  return [line, ...editLines(change)];
}

/** @param {Api.RecordDiff} change */
export function editLines({ added, removed, fields }) {
  if (!added || !removed) return [];
  if (!fields.length) return [h("span.edit", {}, beforeAndAfter(removed.value, added.value))];
  const lines = fields.slice(0, MAX_FIELDS).map(({ field, oldValue, newValue }) => {
    const values = beforeAndAfter(oldValue ?? "(absent)", newValue ?? "(absent)");
    return h("span.edit", {}, h("span.key", {}, `${visible(field)} `), values);
  });
  const hidden = fields.length - lines.length;
  return hidden ? [...lines, h("span.edit.quiet", {}, `and ${counted(hidden, "more field")}`)] : lines;
}

/**
 * @param {string} was
 * @param {string} is
 */
function beforeAndAfter(was, is) {
  let shared = 0;
  while (shared < was.length && was[shared] === is[shared]) shared++;
  const from = Math.max(was.length, is.length) > MAX_CHARS ? Math.max(0, shared - LEAD_CHARS) : 0;
  const part = (/** @type {string} */ text) =>
    visible(`${from ? "…" : ""}${text.slice(from, from + MAX_CHARS)}${text.length > from + MAX_CHARS ? "…" : ""}`);
  return [h("del", {}, part(was)), " → ", h("ins", {}, part(is))];
}
