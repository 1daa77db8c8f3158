// Draws the view that the URL names.

import { call, loadSettings } from "./core/api.js";
import { fill } from "./core/dom.js";
import { amend, current, follow } from "./core/route.js";
import { setToken } from "./core/token.js";
import { buildShell } from "./parts/shell.js";
import { emptyState, errorState } from "./parts/states.js";
import { pipelinesView, runsView } from "./views/catalog.js";
import { datasetView } from "./views/dataset.js";
import { diffView } from "./views/diff.js";
import { failureView } from "./views/failure.js";
import { recordView } from "./views/record.js";
import { runView } from "./views/run.js";
import { whyNotView } from "./views/why-not.js";

const shell = buildShell();
let openView = new AbortController();

/** @param {AbortSignal} signal */
async function view(signal) {
  const { token } = current();
  if (token) {
    setToken(token);
    amend({ token: undefined });
  }
  await loadSettings(signal);
  if (token && !current().pipeline) {
    // `prober ui` has one pipeline, and its user wants the latest run.
    const { pipelines } = await call("ListPipelines", { pageSize: 2 }, signal);
    if (pipelines.length === 1) amend({ pipeline: pipelines[0].name, run: pipelines[0].latest?.name });
  }

  const { pipeline, run, dataset: name, ask } = current();
  if (!pipeline) return pipelinesView(signal);
  if (!run && !name && ask !== "diff") return runsView(pipeline, signal);
  const graph = await call("GetRun", { run: { pipeline, run } }, signal);
  // A link that is copied from here must keep its meaning after the next run.
  amend({ run: graph.run.name });
  if (ask === "diff") return diffView(graph, current(), signal);
  if (!name) return runView(graph, signal);

  const route = current();
  const dataset = graph.datasets.find((dataset) => dataset.name === name);
  const names = graph.datasets.map((dataset) => dataset.name).join(", ");
  if (!dataset) return emptyState(`This run has no dataset “${name}”`, `It has ${names}.`);
  if (route.record) return recordView(graph, dataset, route, signal);
  if (ask === "fails") return failureView(graph, dataset, route, signal);
  return (ask === "why-not" ? whyNotView : datasetView)(graph, dataset, route, signal);
}

follow(async () => {
  openView.abort();
  const { signal } = (openView = new AbortController());
  const focused = document.activeElement?.id;
  shell.main.ariaBusy = "true";
  const content = await view(signal).catch(errorState);
  if (signal.aborted) return;
  shell.showPlace(current());
  fill(shell.main, content);
  shell.main.ariaBusy = "false";
  /** @type {HTMLElement | null} */
  const preferred = (focused && document.getElementById(focused)) || shell.main.querySelector("[data-focus]");
  (preferred ?? shell.main).focus({ preventScroll: true });
});
