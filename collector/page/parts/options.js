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

/** @type {Input[]} */
const BUDGET = [
  ["max-executions", "Most executions", { type: "number", min: 0, placeholder: "5000" }],
  ["timeout", "Most seconds", { type: "number", min: 1, placeholder: "300" }],
  ["jobs", "Replays at once", { type: "number", min: 1, placeholder: "automatic" }],
];

/** @param {Route} route */
export function budgetOf(route) {
  const timeout = route.timeout && `${route.timeout}s`;
  return { maxExecutions: route["max-executions"], timeout, jobs: route.jobs, fresh: Boolean(route.fresh) };
}

/** @param {string} [list] Fields with commas between them. */
export function pathsIn(list = "") {
  return list.split(",").flatMap((path) => path.trim() || []);
}

/** @param {Route} route What a warning's button may have added to any question for sets. */
export function rigourOf(route) {
  return { verify: Boolean(route.verify), backTo: route["back-to"], maxSize: route["max-size"] };
}

/** @param {Route} route */
export function scopeOf(route) {
  return { ...rigourOf(route), on: pathsIn(route.on), holds: route.holds };
}

/**
 * @param {Route} route
 * @param {string[]} [upstream] For a why question: the datasets that it can stop at.
 * @param {boolean} isScoped Whether the question can be about any record that is like its target.
 */
export function optionsMenu(route, upstream, isScoped = Boolean(upstream)) {
  const inputs = [...(isScoped ? SCOPE : []), ...(upstream ? [SIZE] : []), ...BUDGET];
  const fields = inputs.map(([key, label, attributes]) =>
    h("label", {}, label, h("input", { name: key, value: route[key], spellcheck: "false", ...attributes })),
  );
  const choices = upstream?.map((name) => h("option", { selected: name === route["back-to"] }, name));
  const backTo = h("select", { name: "back-to" }, h("option", { value: "" }, "the sources"), choices);
  /** @param {Event} event */
  const onsubmit = (event) => {
    event.preventDefault();
    go({ ...current(), set: undefined, show: undefined, fresh: undefined, ...Object.fromEntries(new FormData(form)) });
  };
  const box = h("input", { type: "checkbox", name: "fresh", value: "1", checked: Boolean(route.fresh) });
  fields.push(h("label", {}, "Use no remembered replay", box));
  const submit = h("button.button.primary", {}, "Ask again");
  const form = h("form.options", { onsubmit }, upstream && h("label", {}, "Back to", backTo), fields, submit);
  const inUse = [...inputs.map(([key]) => route[key]), upstream && route["back-to"], route.fresh].filter(
    Boolean,
  ).length;
  return h("details.popup.right", {}, h("summary.button", {}, inUse ? `Options (${inUse})` : "Options"), form);
}
