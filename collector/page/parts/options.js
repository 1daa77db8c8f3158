// The options of a question, as a form and as the fields of a request.

import { h } from "../core/dom.js";
import { current, go } from "../core/route.js";

/** @typedef {import("../core/route.js").Route} Route */
/** @typedef {[key: import("../core/route.js").Key, label: string, attributes: import("../core/dom.js").Attributes]} Input */

/** @type {Input[]} */
const SCOPE = [
  ["on", "Any record that agrees on", { placeholder: "name, address" }],
  ["holds", "Any record for which", { placeholder: "r.mean > 100" }],
];

/** @type {Input} */
const SIZE = ["max-size", "Largest set", { type: "number", min: 0, placeholder: "any size" }];

/** @type {Input} */
const CONFIDENCE = [
  "confidence",
  "Confidence",
  { type: "number", min: 0.5, max: 0.9999, step: "any", placeholder: "0.95" },
];

const GRAINS = ["fields", "paragraphs", "sentences", "words"];

/** @type {Input[]} */
const BUDGET = [
  ["max-executions", "Most executions", { type: "number", min: 0, placeholder: "5000" }],
  ["max-tokens", "Most tokens of a model", { type: "number", min: 0, placeholder: "250000" }],
  ["timeout", "Most seconds", { type: "number", min: 1, placeholder: "300" }],
  ["jobs", "Replays at once", { type: "number", min: 1, placeholder: "automatic" }],
];

/** @param {Route} route */
export function budgetOf(route) {
  const timeout = route.timeout && `${route.timeout}s`;
  const limits = { maxExecutions: route["max-executions"], maxTokens: route["max-tokens"], timeout };
  return { ...limits, jobs: route.jobs, fresh: Boolean(route.fresh) };
}

/** @param {string} [list] Fields with commas between them. */
export function pathsIn(list = "") {
  return list.split(",").flatMap((path) => path.trim() || []);
}

/** @param {Route} route What any question for sets may have, if only by way of a warning's button. */
export function rigourOf({ verify, confidence, "back-to": backTo, "max-size": maxSize }) {
  return { verify: Boolean(verify), confidence, backTo, maxSize };
}

/** @param {Route} route */
export function grainOf({ within }) {
  return within && `GRAIN_${within.toUpperCase()}`;
}

/** @param {Route} route */
export function scopeOf(route) {
  return { ...rigourOf(route), on: pathsIn(route.on), holds: route.holds };
}

/**
 * What a question takes besides a budget.
 * @typedef {object} Offer
 * @property {string[]} [upstream] The datasets that it can stop at.
 * @property {boolean} [scope] It can be about any record that is like its target.
 * @property {boolean} [parts] It can look within the records of a set.
 * @property {boolean} [confidence] It samples an operator that answers by chance.
 */

/**
 * @param {Route} route
 * @param {Offer} offer
 */
export function optionsMenu(route, { upstream, scope, parts, confidence } = {}) {
  const inputs = [...(scope ? SCOPE : []), ...(upstream ? [SIZE] : []), ...(confidence ? [CONFIDENCE] : []), ...BUDGET];
  const lists = [
    upstream && choice(route, "back-to", "Back to", "the sources", upstream),
    parts && choice(route, "within", "Parts of records, down to", "whole records", GRAINS),
  ];
  const fields = inputs.map(([key, label, attributes]) =>
    h("label", {}, label, h("input", { name: key, value: route[key], spellcheck: "false", ...attributes })),
  );
  /** @param {Event} event */
  const onsubmit = (event) => {
    event.preventDefault();
    go({ ...current(), set: undefined, show: undefined, fresh: undefined, ...Object.fromEntries(new FormData(form)) });
  };
  const box = h("input", { type: "checkbox", name: "fresh", value: "1", checked: Boolean(route.fresh) });
  fields.push(h("label", {}, "Use no remembered replay", box));
  const submit = h("button.button.primary", {}, "Ask again");
  const form = h("form.options", { onsubmit }, lists, fields, submit);
  const values = [...inputs.map(([key]) => route[key]), upstream && route["back-to"], parts && route.within];
  const inUse = [...values, route.fresh].filter(Boolean).length;
  return h("details.popup.right", {}, h("summary.button", {}, inUse ? `Options (${inUse})` : "Options"), form);
}

/**
 * @param {Route} route
 * @param {import("../core/route.js").Key} key
 * @param {string} label
 * @param {string} unset What it means to choose none.
 * @param {string[]} names
 */
function choice(route, key, label, unset, names) {
  const options = names.map((name) => h("option", { selected: name === route[key] }, name));
  return h("label", {}, label, h("select", { name: key }, h("option", { value: "" }, unset), options));
}
