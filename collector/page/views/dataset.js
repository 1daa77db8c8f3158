// A dataset: its records in a table, with search.

import { debounced, fill, h } from "../core/dom.js";
import { amend, current, href, runRef } from "../core/route.js";
import { NumberedRows, ScannedRows } from "../core/rows.js";
import { counted, number } from "../core/words.js";
import { emptyState, errorState, failureLink } from "../parts/states.js";
import { RecordTable } from "../parts/table.js";

const TYPING_PAUSE_MS = 250;

/**
 * @param {Api.RunGraph} graph
 * @param {Api.Dataset} dataset
 * @param {import("../core/route.js").Route} route
 * @param {AbortSignal} signal
 */
export function datasetView(graph, dataset, route, signal) {
  const place = { ...runRef(graph.run), dataset: dataset.name };
  const [results, footer] = [h("div.results"), h("footer.row.quiet")];
  let search = new AbortController();
  const show = () => {
    search.abort();
    search = new AbortController();
    showRecords(graph, dataset, results, footer, AbortSignal.any([signal, search.signal]));
  };
  const apply = () => {
    const wanted = { text: text.value || undefined, where: where.value.trim() || undefined };
    if (wanted.text === current().text && wanted.where === current().where && !at.value) return;
    amend({ ...wanted, at: at.value });
    at.value = "";
    show();
  };

  const box = { type: "search", spellcheck: "false", autocomplete: "off" };
  const text = h("input", { ...box, value: route.text, "aria-label": "Search", placeholder: "Search text   /" });
  text.ariaKeyShortcuts = "/";
  text.addEventListener("input", debounced(TYPING_PAUSE_MS, signal, apply));
  const example = "Filter in CEL, then Enter:  r.phone == null";
  const where = h("input.mono", { ...box, value: route.where, "aria-label": "CEL filter", placeholder: example });
  where.addEventListener("input", () => where.value || apply());
  const at = h("input.short", { type: "number", min: 1, "aria-label": "Go to position", placeholder: "Go to #" });
  /** @param {Event} event */
  const onsubmit = (event) => {
    event.preventDefault();
    apply();
    results.querySelector("div")?.focus();
  };
  const whyNot = !dataset.source && h("a.button", { href: href({ ...place, ask: "why-not" }) }, "Why not…");
  const toolbar = h(
    "form.toolbar.row",
    { onsubmit },
    text,
    where,
    at,
    h("button", { hidden: true }),
    whyNot,
    failureLink(place, dataset),
  );
  show();
  return h("div.split", {}, datasetsNav(graph, dataset), h("section.pane", {}, toolbar, results, footer));
}

/**
 * @param {Api.RunGraph} graph
 * @param {Api.Dataset} open
 */
function datasetsNav({ run, datasets }, open) {
  const links = datasets.map(({ name, records }) => {
    const link = { href: href({ ...runRef(run), dataset: name }), "aria-current": name === open.name && "page" };
    return h("a.row", link, h("span.name", {}, name), h("span.quiet.end", {}, number(records)));
  });
  return h("nav.datasets", { "aria-label": "Datasets" }, links);
}

/**
 * Fills the table with what the URL asks for.
 * @param {Api.RunGraph} graph
 * @param {Api.Dataset} dataset
 * @param {HTMLElement} results
 * @param {HTMLElement} footer
 * @param {AbortSignal} signal
 */
function showRecords({ run }, dataset, results, footer, signal) {
  const { text, where, at } = current();
  const filtered = Boolean(text || where);
  const query = { run: runRef(run), dataset: dataset.name, text, where };
  const watcher = {
    signal,
    /** @param {Api.Record[]} records */
    onLoad(records) {
      if (signal.aborted) return;
      table.learn(records);
      describe();
    },
    /** @param {unknown} error */
    onError(error) {
      if (signal.aborted) return;
      fill(results, errorState(error));
      fill(footer);
    },
  };
  const total = Number(dataset.records);
  const numbered = !filtered && total > 0 && dataset.records === dataset.lastPosition;
  const rows = numbered
    ? new NumberedRows(query, total, watcher)
    : new ScannedRows({ ...query, fromPosition: at }, watcher);

  let cursor = 0;
  const remember = debounced(TYPING_PAUSE_MS, signal, () => amend({ at: String(cursor + 1) }));
  const table = new RecordTable(rows, {
    link: ({ ref }) => href({ ...query.run, dataset: dataset.name, text, where, record: ref.position }),
    search: text ?? "",
    start: numbered ? Math.floor(Number(at) || 1) - 1 : 0,
    onMove(index) {
      cursor = index;
      if (numbered) remember();
    },
    onOpen: (index) => numbered && amend({ at: String(index + 1) }),
  });
  table.element.dataset.focus = "";

  const describe = () => {
    const hint = h("span.end", {}, `Click a record to ask ${dataset.source ? "what depends on it" : "why it is here"}`);
    const all = h("span", { role: "status" }, counted(total, "record"));
    if (rows instanceof NumberedRows) return fill(footer, all, hint);
    if (filtered) all.textContent = `${number(rows.length)} of ${all.textContent}${rows.finished ? "" : " so far"}`;
    const fromStart = h("a", { href: href({ ...current(), at: undefined }) }, "show from the start");
    const problem = rows.whereProblem && h("span.problem", {}, rows.whereProblem);
    fill(footer, rows.searching && h("span.spinner"), all, at && [`from #${at} on:`, fromStart], problem, hint);
    if (rows.finished && !rows.length) fill(results, nothingFound(dataset, filtered || Boolean(at)));
  };
  fill(results, table.element);
  describe();
}

/**
 * @param {Api.Dataset} dataset
 * @param {boolean} filtered
 */
function nothingFound({ name, source, expired }, filtered) {
  const { pipeline, run, where } = current();
  const link = href({ pipeline, run, dataset: name, ask: "why-not", where });
  const whyNot = !source && h("a", { href: link }, "Ask why the record that you expected is not here");
  if (filtered) return emptyState("No record matches", "Search tells upper case from lower case.", whyNot);
  return expired === "0" ? emptyState(`${name} is empty`, whyNot) : emptyState(`The records of ${name} have expired`);
}
