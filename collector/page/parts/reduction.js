// A record whose parts are known, as the right pane shows it: just the parts, all of it, or what is left of it.

import { button, h } from "../core/dom.js";
import { fieldsOf } from "../core/fields.js";
import { passagesOf, placeParts } from "../core/parts.js";
import { counted } from "../core/words.js";
import { NOTHING_MATTERS, withParts } from "./part-marks.js";
import { visible } from "./record-text.js";

/** @typedef {import("../core/parts.js").Holder} Holder */
/** @typedef {keyof typeof FORMS} Form */

const CONTEXT_CHARS = 100;
const FORMS = {
  parts: ["Parts", "The parts that are needed, amid the text around them"],
  whole: ["Whole record", "All of the record, with those parts marked"],
  reduced: ["Reduced record", "What the pipeline was run on: the record without all that is not needed"],
};

/**
 * @param {Form} chosen
 * @param {(form: Form) => void} choose
 */
export function formSwitch(chosen, choose) {
  const buttons = Object.entries(FORMS).map(([form, [label, title]]) => {
    const attributes = { id: `form-${form}`, title, "aria-pressed": String(form === chosen) };
    return button(label, () => choose(/** @type {Form} */ (form)), attributes);
  });
  return h("div.row.forms", { role: "group", "aria-label": "What to show of the record" }, buttons);
}

/**
 * @param {Api.Record} record
 * @param {Api.Reduction} reduction
 * @param {Form} form
 */
export function reductionRows(record, reduction, form) {
  if (form === "reduced") return fieldsOf(reduction).map((field) => fieldRow(field, [visible(field.text)]));
  const holders = placeParts(record, reduction.parts);
  if (form === "whole") return holders.map((holder) => fieldRow(holder, withParts(holder)));
  if (!reduction.parts.length) return [h("p.quiet", {}, NOTHING_MATTERS)];
  return holders.filter(({ stretches }) => stretches.length).map((holder) => fieldRow(holder, amidContext(holder)));
}

/**
 * @param {import("../core/fields.js").Field} field
 * @param {import("../core/dom.js").Child[]} content
 */
export function fieldRow({ name, text, type }, content) {
  const row = h("div", {}, name && h("dt", {}, visible(name)), h(`dd.${type}`, {}, content));
  row.classList.toggle("long", text.length > 200 || !name);
  return row;
}

/** @param {Holder} holder */
function amidContext(holder) {
  const passages = passagesOf(holder, CONTEXT_CHARS);
  const shown = passages.flatMap(({ from, to, stretches }, index) => [
    fold(holder.text.slice(passages[index - 1]?.to ?? 0, from)),
    ...withParts({ ...holder, stretches }, from, to),
  ]);
  return [...shown, fold(holder.text.slice(passages.at(-1)?.to))];
}

/** @param {string} text It takes the button's place when that is pressed. */
function fold(text) {
  if (!text) return undefined;
  const label = `… ${counted(Array.from(text).length, "character")} …`;
  const unfold = () => {
    element.closest("dl")?.focus({ preventScroll: true });
    element.replaceWith(visible(text));
  };
  const element = button(label, unfold, { class: "fold", title: "Show this text" });
  return element;
}
