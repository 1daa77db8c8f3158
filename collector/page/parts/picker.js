// Menus that choose a run or a dataset.

import { call } from "../core/api.js";
import { h } from "../core/dom.js";
import { current, go } from "../core/route.js";

const MAX_RUNS = 1000;

/**
 * The names of a pipeline's latest runs, latest first, and that of the run which came before this one.
 * @param {Api.RunRef} run
 * @param {AbortSignal} signal
 */
export async function runsAround({ pipeline, run }, signal) {
  const { runs } = await call("ListRuns", { pipeline, pageSize: MAX_RUNS }, signal);
  const names = runs.map(({ name }) => name);
  return { names, previous: names.at(names.indexOf(run) + 1) };
}

/**
 * A menu that opens the same view with another value for one key of the URL.
 * @param {string} label
 * @param {import("../core/route.js").Key} key
 * @param {string[]} names
 * @param {string | undefined} chosen
 */
export function picker(label, key, names, chosen) {
  const choices = [...new Set([...names, ...(chosen ? [chosen] : [])])];
  const options = choices.map((name) => h("option", { selected: name === chosen }, name));
  const none = !chosen && h("option", { value: "", selected: true, disabled: true }, "Choose…");

  const menu = h("select", { id: `pick-${key}`, "aria-label": label }, none, options);
  menu.addEventListener("change", () => go({ ...current(), set: undefined, show: undefined, [key]: menu.value }));
  return h("label.row", {}, h("span.quiet", {}, label), menu);
}
