// Draws the answer to "what made this record change since an older run?".

import { stream } from "../core/api.js";
import { fill, h } from "../core/dom.js";
import { href } from "../core/route.js";
import { counted } from "../core/words.js";
import { editLines } from "./change.js";
import { oddsNote, proofBadge } from "./odds.js";
import { recordList } from "./record-list.js";
import { emptyState } from "./states.js";

export class SinceAnswer {
  /** @type {Api.Explanation | undefined} */
  #set;

  /**
   * @param {string} since The older run.
   * @param {import("./question.js").Question} question
   * @param {import("./inspector.js").Inspector} inspector
   * @param {string} outcome What is asked about.
   */
  constructor(since, question, inspector, outcome = "this record") {
    this.outcome = outcome;
    this.since = since;
    this.question = question;
    this.inspector = inspector;
    inspector.olderRun = since;
  }

  /** @param {Api.Events["Why"]} event */
  take({ explanation, summary }) {
    this.#set ??= explanation;
    if (!summary) return;
    const { changedOperators, minimal, basis } = summary;
    const records = this.#set?.records ?? [];
    const operators = changedOperators.map((dataset) => {
      const link = h("a", { href: href({ ...this.inspector.run, since: this.since, dataset, ask: "diff" }) }, dataset);
      return h("p.note", {}, "The operator ", link, ` is not what it was in ${this.since}.`);
    });
    if (!records.length && !(this.#set && operators.length)) {
      const state = this.#set
        ? emptyState("No change to the sources is needed", `The sources of ${this.since} yield ${this.outcome} too.`)
        : basis?.complete
          ? emptyState(`No set of changes yields ${this.outcome}`)
          : emptyState("Not settled", "The search ended before it could say. Options sets its limits.");
      return fill(this.question.answer, operators, state);
    }
    const finding = records.length
      ? `${counted(records.length, "change")} to the sources ${records.length === 1 ? "is" : "are"} enough to yield ${this.outcome}`
      : "The operators changed, and no change to the sources is needed";
    const list = h("div.scroll", {}, recordList(records, this.inspector));
    const odds = oddsNote(this.#set?.odds, basis?.assumes);
    fill(this.question.answer, h("div.row.findings", {}, h("span.finding", {}, finding)), odds, operators, list);
    if (!records.length) return;
    this.question.remarks = [proofBadge(minimal, this.#set?.odds, basis?.assumes)];
    this.inspector.show(records.find(({ change }) => change === "CHANGE_ADDED") ?? records[0]);
  }
}

/**
 * A note on what a record was in the older run. It is an aside, so it stays empty if that cannot be told.
 * @param {Api.RunRef} run
 * @param {string} since
 * @param {Api.RecordRef} ref
 * @param {AbortSignal} signal
 */
export function earlierValue(run, since, { dataset, position }, signal) {
  const place = h("div");
  const look = async () => {
    for await (const { changes } of stream("Diff", { run, since, dataset, position }, signal)) {
      const lines = changes ? editLines(changes.changes[0]) : [];
      if (lines.length) fill(place, h("div.note.change", {}, h("span.quiet", {}, `Since ${since}`), lines));
    }
  };
  look().catch(() => {});
  return place;
}
