// Why a record is not in a dataset.

import { fill, h } from "../core/dom.js";
import { valuesOf } from "../core/fields.js";
import { Overlap } from "../core/overlap.js";
import { current, go, runRef } from "../core/route.js";
import { AbsenceAnswer } from "../parts/absence-answer.js";
import { Inspector } from "../parts/inspector.js";
import { budgetOf, optionsMenu } from "../parts/options.js";
import { Question } from "../parts/question.js";
import { emptyState } from "../parts/states.js";

/**
 * @param {Api.RunGraph} graph
 * @param {Api.Dataset} dataset
 * @param {import("../core/route.js").Route} route
 * @param {AbortSignal} signal
 */
export function whyNotView(graph, dataset, route, signal) {
  const { value, where } = route;
  const text = value ?? where;
  const wantedValues = value ? valuesOf({ value, hasFields: true, truncated: false }) : quotedIn(where ?? "");
  const inspector = new Inspector(graph, new Overlap(wantedValues), signal);
  const question = new Question();
  if (text) {
    const request = { run: runRef(graph.run), dataset: dataset.name, budget: budgetOf(route) };
    const answer = new AbsenceAnswer(question, inspector);
    question.ask("WhyNot", { ...request, ...(value ? { value } : { where }) }, signal, (event) => answer.take(event));
  } else {
    const advice =
      "Prober looks for the records that keep it out, or for the step at which its likely sources were lost.";
    fill(question.answer, emptyState("Describe the record that you expected", advice));
  }

  const heading = h("div.row.subject", {}, h("h1", {}, `Why is a record not in ${dataset.name}?`));
  const toolbar = h("div.toolbar.row", {}, wantedForm(text, Boolean(value)), optionsMenu(route));
  const pane = h("section.pane", {}, heading, toolbar, question.status, question.warnings, question.answer);
  return h("div.split", {}, pane, inspector.element);
}

/** @param {string} expression */
function quotedIn(expression) {
  return Array.from(expression.matchAll(/"([^"]*)"|'([^']*)'/g), (match) => match[1] ?? match[2]);
}

/**
 * @param {string | undefined} text
 * @param {boolean} isValue
 */
function wantedForm(text, isValue) {
  const choices = [
    h("option", { value: "where" }, "A record for which"),
    h("option", { value: "value" }, "The record"),
  ];
  const how = h("select", { "aria-label": "How the record is described" }, choices);
  how.value = isValue ? "value" : "where";
  const input = h("input.mono", { id: "wanted", value: text, required: true, "aria-label": "The expected record" });
  input.dataset.focus = "";
  input.spellcheck = false;
  const hint = () => (input.placeholder = how.value === "value" ? '{"name": "Acme"}, or a line' : 'r.name == "Acme"');
  how.addEventListener("change", hint);
  hint();
  /** @param {Event} event */
  const onsubmit = (event) => {
    event.preventDefault();
    go({ ...current(), value: undefined, where: undefined, [how.value]: input.value });
  };
  return h("form.row.grow", { onsubmit }, how, input, h("button.button.primary", {}, "Ask"));
}
