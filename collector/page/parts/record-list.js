// Lists of records in an answer: plain, ranked by impact, or lost downstream.

import { button, h } from "../core/dom.js";
import { counted, number, recordName } from "../core/words.js";
import { changeBadge } from "./change.js";

/** @typedef {import("./inspector.js").Inspector} Inspector */

const AT_A_TIME = 100;

/**
 * @param {Api.Record[]} records
 * @param {Inspector} inspector Shows the one that is picked.
 * @param {boolean} ranked Whether to draw each record's count as a bar.
 */
export function recordList(records, inspector, ranked = false) {
  const highest = records.reduce((most, { count }) => Math.max(most, Number(count)), 1);
  const list = h("div.records");
  /** @param {Api.Record} record */
  const item = (record) => {
    const onclick = () => {
      list.closest("main")?.querySelector(".record[aria-current]")?.removeAttribute("aria-current");
      element.ariaCurrent = "true";
      inspector.pick(record);
    };
    const element = h(
      "button.record",
      { type: "button", onclick },
      changeBadge(record),
      h("span.name", {}, recordName(record.ref)),
      ranked && bar(record.count, highest),
      h("span.preview", {}, inspector.preview(record, { fields: ranked ? 2 : 3, lead: 20 })),
    );
    return element;
  };
  let shown = 0;
  const more = button("", () => {
    const items = records.slice(shown, (shown += AT_A_TIME)).map(item);
    more.before(...items);
    if (document.activeElement === more) items[0].focus();
    more.hidden = shown >= records.length;
    more.textContent = more.hidden ? "" : `Show more (${number(records.length - shown)} left)`;
  });
  list.append(more);
  more.click();
  return list;
}

/**
 * @param {string} count
 * @param {number} highest
 */
function bar(count, highest) {
  const length = h("span");
  length.style.width = `${(100 * Number(count)) / highest}%`;
  return [h("span.bar", {}, length), h("span.count", {}, counted(count, "set"))];
}

/**
 * What vanishes without a record, dataset by dataset, and where its effect ends.
 * @param {Api.TraceSummary} trace
 * @param {Inspector} inspector
 */
export function lostRecords({ lost, stopsAt }, inspector) {
  return inspector.datasets.flatMap(({ name }) => {
    const records = lost.filter(({ ref }) => ref.dataset === name);
    const heading = h(
      "h3",
      {},
      `${counted(records.length, "record")} of ${name} ${records.length === 1 ? "needs" : "need"} it`,
    );
    return [
      ...(records.length ? [heading, recordList(records, inspector)] : []),
      stopsAt.includes(name) && h("h3.stop", {}, `Its effect stops at ${name}`),
    ];
  });
}
