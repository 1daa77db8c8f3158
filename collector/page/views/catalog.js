// The lists of pipelines and of runs.

import { call } from "../core/api.js";
import { button, h, listing, listingRow } from "../core/dom.js";
import { href, runRef } from "../core/route.js";
import { bytes, counted, moment, number } from "../core/words.js";
import { badge, emptyState, errorState, stateBadge, traceLink } from "../parts/states.js";

const RUN_HEADINGS = ["Started", "State", "Records", "Stored", ""];

/** @param {AbortSignal} signal */
export function pipelinesView(signal) {
  const advice = ["Run a pipeline file, or put a sidecar in front of a command:", h("code", {}, "prober run")];
  const wrap = h("code", {}, "prober-sidecar wrap --pipeline P --run R --operator NAME --input DATASET -- COMMAND");
  const empty = emptyState("Nothing has been captured yet", ...advice, wrap);
  return pagedList(
    [h("h1", {}, "Pipelines")],
    ["Pipeline", "Runs", "Latest run", ...RUN_HEADINGS],
    empty,
    async (pageToken) => {
      const { pipelines, nextPageToken } = await call("ListPipelines", { pageToken }, signal);
      const rows = pipelines.map(({ name, runs, latest }) =>
        listingRow(h("a", { href: href({ pipeline: name }) }, name), number(runs), ...(latest ? runCells(latest) : [])),
      );
      return { rows, nextPageToken };
    },
  );
}

/**
 * @param {string} pipeline
 * @param {AbortSignal} signal
 */
export function runsView(pipeline, signal) {
  const empty = emptyState(`${pipeline} has no runs`, "They may have been deleted, or have expired.");
  const compare = h("a.button.end", { href: href({ pipeline, ask: "diff" }) }, "Compare two runs");
  return pagedList(
    [h("h1", {}, `Runs of ${pipeline}`), compare],
    ["Run", ...RUN_HEADINGS],
    empty,
    async (pageToken) => {
      const { runs, nextPageToken } = await call("ListRuns", { pipeline, pageToken }, signal);
      return { rows: runs.map((run) => listingRow(...runCells(run))), nextPageToken };
    },
  );
}

/** @param {Api.Run} run */
function runCells(run) {
  return [
    h("a", { href: href(runRef(run)) }, run.name),
    moment(run.startTime),
    [stateBadge(run.state), run.gaps !== "0" && badge(`${counted(run.gaps, "record")} lost`, "warn")],
    number(run.records),
    bytes(run.storedBytes),
    traceLink(run.traceId, "Trace"),
  ];
}

/**
 * @param {HTMLElement[]} title
 * @param {string[]} headings
 * @param {HTMLElement} empty
 * @param {(pageToken: string) => Promise<{rows: HTMLElement[], nextPageToken: string}>} fetchPage
 */
async function pagedList(title, headings, empty, fetchPage) {
  const body = h("tbody");
  let pageToken = "";
  const load = async () => {
    more.disabled = true;
    const { rows, nextPageToken } = await fetchPage(pageToken);
    body.append(...rows);
    pageToken = nextPageToken;
    more.hidden = !pageToken;
    more.disabled = false;
  };
  const more = button("Show more", () => load().catch((error) => more.replaceWith(errorState(error))));
  await load();
  if (!body.rows.length && !pageToken) return empty;
  return h("div.scroll", {}, h("section.sheet", {}, h("div.row", {}, title), listing(headings, body), more));
}
