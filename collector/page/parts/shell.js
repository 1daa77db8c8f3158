// What surrounds every view: where you are, the theme, and the keys.

import { button, fill, h, listing, listingRow } from "../core/dom.js";
import { href } from "../core/route.js";

const THEME_KEY = "prober-theme";
const VIEWS = new Map([
  ["why-not", "why not"],
  ["fails", "failure"],
  ["diff", "changes"],
]);
const KEYS = [
  ["/", "Search the dataset"],
  ["↑ ↓ or j k", "Move in a table; Page Up, Page Down, Home and End go further"],
  ["Enter", "Ask about the row, or open what has the focus"],
  ["1 … 9", "Switch between the questions about a record"],
  ["n p", "Go to the next or previous shared text, or part"],
  ["w", "Find the words that are needed"],
  ["m", "Find more sets"],
  ["v", "Verify"],
  ["s", "Stop the question"],
  ["u", "Go up a level"],
  ["?", "Show these keys"],
];

export function buildShell() {
  const crumbs = h("nav.crumbs", { "aria-label": "Breadcrumbs" });
  const main = h("main", { tabindex: -1 });
  const keys = keysDialog();
  const tools = [
    navigator.clipboard && copyLinkButton(),
    button("Theme", switchTheme, { title: "Switch between light and dark" }),
    button("Keys", () => keys.showModal(), { "aria-keyshortcuts": "?" }),
  ];
  document.body.append(h("header.top", {}, crumbs, h("div.tools", {}, tools)), main, keys);
  document.documentElement.style.colorScheme = localStorage.getItem(THEME_KEY) ?? "";
  addEventListener("keydown", pressShortcut);
  addEventListener("keydown", ({ key }) => key === "Escape" && closePopups(null));
  addEventListener("click", ({ target }) => closePopups(target));
  return { main, showPlace: showPlace.bind(null, crumbs) };
}

/**
 * @param {HTMLElement} crumbs
 * @param {import("../core/route.js").Route} route
 */
function showPlace(crumbs, route) {
  const { pipeline, run, dataset, record, ask, text } = route;
  const where = ask === "why-not" ? undefined : route.where;
  const places = [
    { label: "Prober", to: {} },
    { label: pipeline, to: { pipeline } },
    { label: run, to: { pipeline, run } },
    { label: dataset, to: { pipeline, run, dataset, text, where, at: text || where ? undefined : record } },
    { label: record && route.since && "changes", to: { pipeline, run, dataset, since: route.since, ask: "diff" } },
    { label: record ?? VIEWS.get(ask ?? ""), to: route },
  ].filter(({ label }) => label);
  const links = places.map(({ label, to }, index) => {
    const [here, above] = [index === places.length - 1, index === places.length - 2];
    const attributes = { href: href(to), "aria-current": here && "page", "aria-keyshortcuts": above && "u" };
    return h("a", attributes, index === 0 && h("img", { src: "page/icon.svg", alt: "" }), label);
  });
  fill(crumbs, links);
  document.title = [record ? `${dataset}:${record}` : dataset, pipeline, "Prober"].filter(Boolean).join(" · ");
}

/** @param {KeyboardEvent} event A control names its own key, in `aria-keyshortcuts`. */
function pressShortcut(event) {
  const typing = event.target instanceof Element && event.target.closest("input, textarea, select, dialog");
  if (typing || event.ctrlKey || event.metaKey || event.altKey || event.defaultPrevented) return;
  const control = document.querySelector(`[aria-keyshortcuts="${CSS.escape(event.key)}"]:not([hidden])`);
  if (!(control instanceof HTMLElement)) return;
  event.preventDefault();
  if (control instanceof HTMLInputElement) control.focus();
  else control.click();
}

/** @param {EventTarget | null} clicked The popup that holds this stays open. */
function closePopups(clicked) {
  for (const popup of document.querySelectorAll(".popup[open]")) {
    if (clicked instanceof Node && popup.contains(clicked)) continue;
    if (popup.contains(document.activeElement)) popup.querySelector("summary")?.focus();
    popup.removeAttribute("open");
  }
}

function switchTheme() {
  const { style } = document.documentElement;
  const system = matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";
  const next = (style.colorScheme || system) === "dark" ? "light" : "dark";
  style.colorScheme = next === system ? "" : next;
  localStorage.setItem(THEME_KEY, style.colorScheme);
}

function copyLinkButton() {
  const copy = button("Copy link", async () => {
    copy.textContent = await navigator.clipboard.writeText(location.href).then(
      () => "Copied",
      () => "Copy it from the address bar",
    );
    setTimeout(() => (copy.textContent = "Copy link"), 2000);
  });
  return copy;
}

function keysDialog() {
  const rows = KEYS.map(([key, action]) => listingRow(h("kbd", {}, key), action));
  const dialog = h("dialog", { "aria-label": "Keys" }, listing(["Key", "Does"], h("tbody", {}, rows)));
  dialog.append(button("Close", () => dialog.close()));
  return dialog;
}
