// What the records of a large set have in common.

import { button, h } from "../core/dom.js";
import { counted } from "../core/words.js";
import { visible } from "./record-text.js";

/**
 * A line for each dataset whose records share something, as in "958 records of events, all with day = 2020-01-20".
 * @param {Api.Likeness[]} shared
 * @param {(dataset: string) => void} [list] Lists a dataset's records, where they are not listed already.
 */
export function likenessNotes(shared, list) {
  return shared
    .filter(({ values }) => values.length > 0)
    .map(({ dataset, records, values }) => {
      const joint = (/** @type {number} */ index) => (index === 0 ? "" : index === values.length - 1 ? " and " : ", ");
      const phrases = values.flatMap((value, index) => [joint(index), ...phrase(value)]);
      const words = h("span", {}, `${counted(records, "record")} of ${dataset}, all with `, phrases);
      return h("p.note.shared", {}, words, list && button("List them", () => list(dataset)));
    });
}

/** @param {Api.SharedValue} shared */
function phrase({ field, column, value, truncated }) {
  const place = field ? `${visible(field)} = ` : column ? `column ${column} = ` : "the word ";
  const text = `${visible(value)}${truncated ? "…" : ""}`;
  return [place, h("code", {}, text.trim() ? text : `"${text}"`)];
}
