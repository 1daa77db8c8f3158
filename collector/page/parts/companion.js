// Choosing the second record, and the fields, for "why are these two together?".

import { call } from "../core/api.js";
import { fill, h } from "../core/dom.js";
import { fieldsOf, valuesOf } from "../core/fields.js";
import { Overlap } from "../core/overlap.js";
import { current, go, href } from "../core/route.js";
import { recordName } from "../core/words.js";
import { preview } from "./record-text.js";
import { emptyState, errorState } from "./states.js";

/** @typedef {import("../core/route.js").Route} Route */

const MAX_OFFERED = 100;

/**
 * @param {Api.Record} target
 * @param {Route} route
 */
export function companionForm(target, route) {
  const names = fieldsOf(target).flatMap(({ name }) => name || []);
  const choices = h("datalist", { id: "fields" }, ...names.map((value) => h("option", { value })));
  const placeholder = names.length ? "Fields, such as cluster" : "Columns, such as 1";
  const sameBox = { name: "same", value: route.same, list: "fields", required: true, placeholder, autocomplete: "off" };
  const same = h("input.mono", { ...sameBox, "aria-label": "They agree on", "data-focus": !route.same });
  const otherBox = { name: "with", value: route.with, type: "number", min: 1, placeholder: "Position" };
  const other = h("input.short", { ...otherBox, "aria-label": "The other record" });
  /** @param {Event} event */
  const onsubmit = (event) => {
    event.preventDefault();
    go({ ...current(), set: undefined, show: undefined, same: same.value, with: other.value });
  };
  const [agree, dataset] = ["They agree on", `The other is ${target.ref.dataset}:`].map((it) =>
    h("span.quiet", {}, it),
  );
  return h(
    "form.toolbar.row",
    { onsubmit },
    agree,
    same,
    choices,
    dataset,
    other,
    h("button.button.primary", {}, "Ask"),
  );
}

/**
 * Lists the records that agree with the target, each as a link to the question about the two.
 * @param {Api.RunRef} run
 * @param {Api.Record} target
 * @param {string[]} same
 * @param {HTMLElement} place
 * @param {AbortSignal} signal
 */
export async function offerCompanions(run, target, same, place, signal) {
  const tests = same.map((field) => agreement(target, field));
  if (!same.length || !tests.every(Boolean)) {
    const advice = "Prober finds the chain of source records that makes two records agree, whatever the value.";
    const title = same.length ? "Give the position of the other record" : "Name the fields that they agree on";
    return fill(place, emptyState(title, advice));
  }
  const request = { run, dataset: target.ref.dataset, where: tests.join(" && "), view: { maxValueBytes: 2048 } };
  const [finding, list] = [h("span.finding", {}, "Choose the other record"), h("div.records")];
  fill(place, h("div.row.findings", {}, finding), h("div.scroll", {}, list));
  try {
    let pageToken = "";
    do {
      const page = await call("ListRecords", { ...request, pageSize: MAX_OFFERED, pageToken }, signal);
      list.append(...page.records.filter(({ ref }) => ref.position !== target.ref.position).map(companionLink));
      pageToken = page.nextPageToken;
    } while (pageToken && list.childElementCount < MAX_OFFERED);
    if (pageToken) finding.textContent = "Choose the other record from these first ones, or give its position";
    if (!list.hasChildNodes()) fill(place, emptyState(`No other record agrees with it on ${same.join(", ")}`));
  } catch (error) {
    fill(place, errorState(error));
  }
}

/**
 * The condition that a record has the target's value at a top-level field, or in a column of a plain line.
 * @param {Api.Record} target
 * @param {string} field
 */
function agreement(target, field) {
  if (!target.hasFields) {
    const index = Number(field) - 1;
    const word = target.value.trim().split(/[ \t]+/)[index];
    return word && `r.split()[${index}] == ${JSON.stringify(word)}`;
  }
  const own = fieldsOf(target).find(({ name }) => name === field);
  return own && `r[${JSON.stringify(field)}] == ${own.type === "string" ? JSON.stringify(own.text) : own.text}`;
}

/**
 * The values that several of a chain's records have, which are probably what links them.
 * @param {Api.Record[]} records
 */
export function linkingValues(records) {
  const seen = new Set();
  const values = records.flatMap((record) => (record.filler ? [] : [...new Set(valuesOf(record))]));
  return values.filter((value) => seen.has(value) || !seen.add(value));
}

/** @param {Api.Record} record */
function companionLink(record) {
  const value = h("span.preview", {}, preview(record, new Overlap([]), { fields: 6, lead: 0 }));
  const link = { href: href({ ...current(), with: record.ref.position }) };
  return h("a.record", link, h("span.name", {}, recordName(record.ref)), value);
}
