// Empty states, errors, and the small marks that say how something stands.

import { ApiError, traceUrl } from "../core/api.js";
import { button, h } from "../core/dom.js";
import { href } from "../core/route.js";
import { setToken, token } from "../core/token.js";
import { METHODS, enumLabel, sentence } from "../core/words.js";

const ERROR_TITLES = new Map([
  ["UNREACHABLE", "The collector cannot be reached"],
  ["NOT_FOUND", "Not found"],
  ["FORBIDDEN", "Not allowed"],
  ["INVALID_EXPRESSION", "The expression cannot be read"],
  ["INVALID_REQUEST", "That cannot be asked"],
  ["BUSY", "The collector is busy"],
]);

/**
 * @param {string} title
 * @param {import("../core/dom.js").Child[]} advice
 */
export function emptyState(title, ...advice) {
  return h("div.state", {}, h("h2", {}, title), ...advice.map((line) => line && h("p", {}, line)));
}

/** @param {unknown} error */
export function errorState(error) {
  const reason = error instanceof ApiError ? error.reason : "";
  if (reason === "UNAUTHENTICATED") {
    const title = token() ? "The collector does not know that token" : "This collector asks for a token";
    return emptyState(title, "Paste yours, or open the address that prober ui printed.", tokenForm());
  }
  const message = h("span.message", { role: "alert" }, sentence(error instanceof Error ? error.message : `${error}`));
  const retry = !reason.startsWith("INVALID") && button("Try again", () => location.reload());
  return emptyState(ERROR_TITLES.get(reason) ?? "That failed", message, reason === "FORBIDDEN" ? tokenForm() : retry);
}

function tokenForm() {
  const attributes = { type: "password", "aria-label": "Token", placeholder: "Token", autocomplete: "off" };
  const input = h("input", { ...attributes, required: true, "data-focus": true });
  /** @param {Event} event */
  const onsubmit = (event) => {
    event.preventDefault();
    setToken(input.value);
    location.reload();
  };
  return h("form.row", { onsubmit }, input, h("button.button.primary", {}, "Use token"));
}

/**
 * @param {string} label
 * @param {"plain" | "good" | "warn" | "bad"} tone
 * @param {string} [title]
 */
export function badge(label, tone = "plain", title) {
  return h(`span.badge.${tone}`, { title }, label);
}

/** @param {Api.Method} method */
export function methodBadge(method) {
  const { label, meaning } = METHODS[method];
  return h(`span.badge.${enumLabel(method)}`, { title: meaning }, label);
}

/** @param {Api.State} state */
export function stateBadge(state) {
  const tone = state === "STATE_FAILED" ? "bad" : state === "STATE_UNFINISHED" ? "warn" : "plain";
  return badge(enumLabel(state), state === "STATE_SUCCEEDED" ? "good" : tone);
}

/** @param {boolean} minimal */
export function minimalBadge(minimal) {
  return minimal
    ? badge("minimal", "good", "No record can be left out of a set, as shown by execution or an exact specification.")
    : badge("not shown minimal", "plain", "A set may hold a record that is not needed. Verify settles it.");
}

/**
 * A link that asks what makes an operator fail, if it did.
 * @param {Api.RunRef} run
 * @param {Api.Dataset} dataset
 */
export function failureLink(run, { name, source, state }) {
  const link = { href: href({ ...run, dataset: name, ask: "fails" }) };
  return state === "STATE_FAILED" && !source && h("a.button.primary", link, "Which records crash it?");
}

/**
 * A link to a trace in the user's dashboard, or its id where the collector knows of no dashboard.
 * @param {string} traceId
 * @param {string} label
 */
export function traceLink(traceId, label) {
  if (!traceId) return undefined;
  const url = traceUrl(traceId);
  if (url) return h("a", { href: url, target: "_blank", rel: "noreferrer" }, `${label} ↗`);
  const title = "Start the collector with --trace-url to make this a link.";
  return h("span.quiet", { title }, `${label} `, h("code", {}, traceId));
}
