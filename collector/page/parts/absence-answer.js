// Draws the answer to "why is a record not there?" as its events arrive.

import { fill, h } from "../core/dom.js";
import { counted, recordName } from "../core/words.js";
import { lostRecords, recordList } from "./record-list.js";
import { emptyState } from "./states.js";

export class AbsenceAnswer {
  #finding = h("span.finding");
  #causes = h("div");
  #nearest = h("div");

  /**
   * @param {import("./question.js").Question} question
   * @param {import("./inspector.js").Inspector} inspector
   * @param {string} [destination] The dataset that the inspector's target is being followed to, if that is the question.
   */
  constructor(question, inspector, destination) {
    this.question = question;
    this.inspector = inspector;
    this.destination = destination;
    const lists = h("div.scroll", {}, this.#causes, this.#nearest);
    fill(question.answer, h("div.row.findings", {}, this.#finding), lists);
  }

  /** @param {Api.Events["WhyNot"]} event */
  take({ nearest, summary }) {
    if (nearest) {
      const isFirst = !this.#nearest.hasChildNodes();
      this.#nearest.append(this.#fate(nearest));
      this.#finding.textContent = this.destination
        ? "Looking for the records that displaced it"
        : "These source records are most like it. Still looking for records that keep it out";
      if (isFirst) this.inspector.show(nearest.record);
    }
    if (summary) this.#finish(summary);
  }

  /** @param {Api.TraceSummary} trace */
  #fate(trace) {
    const heading = h("h2", {}, `What became of ${recordName(trace.record.ref)}`);
    const itself = !this.destination && recordList([trace.record], this.inspector);
    return h("section", {}, heading, itself, lostRecords(trace, this.inspector));
  }

  /** @param {Api.WhyNotSummary} summary */
  #finish(summary) {
    const { blockers, nearest, displacers, basis } = summary;
    const isThere = blockers.some(({ records }) => !records.length);
    if (isThere && !this.destination) {
      return fill(this.question.answer, emptyState("It is there", "The dataset holds such a record already."));
    }
    const first = displacers[0] ?? blockers[0]?.records[0] ?? nearest[0]?.record;
    if (!first && !isThere) {
      const state = basis?.complete
        ? emptyState("Nothing was found that keeps it out", "No source record resembles it either.")
        : emptyState("Not settled", "The search ended before it could say. Options sets its limits.");
      return fill(this.question.answer, state);
    }
    /** @type {(heading: string, records: Api.Record[]) => HTMLElement} */
    const section = (heading, records) => h("section", {}, h("h2", {}, heading), recordList(records, this.inspector));
    const names = (/** @type {Api.Record[]} */ records) => String(records.map(({ ref }) => recordName(ref)).sort());
    const areNews = displacers.length > 0 && !blockers.some(({ records }) => names(records) === names(displacers));
    const verb = this.destination ? "gets there" : "appears";
    fill(
      this.#causes,
      areNews && section(`It is dropped beside ${counted(displacers.length, "record")}`, displacers),
      !isThere &&
        blockers.map(({ records }) => section(`It ${verb} without ${counted(records.length, "record")}`, records)),
    );
    const streamed = this.#nearest.childElementCount;
    this.#nearest.append(...nearest.slice(streamed).map((trace) => this.#fate(trace)));
    this.#finding.textContent = isThere ? `It got to ${this.destination}` : this.#verdict(summary);
    if (first && (first !== nearest[0]?.record || !streamed)) this.inspector.show(first);
  }

  /** @param {Api.WhyNotSummary} summary */
  #verdict({ blockers, displacers, stopsAt, basis }) {
    const isBlocked = blockers.length > 0 || displacers.length > 0;
    if (!this.destination) {
      const none = "Nothing was found that keeps it out. These source records are most like it";
      return isBlocked ? "Other records keep it out" : none;
    }
    const dropped = stopsAt.length ? `${stopsAt.join(" and ")} dropped it` : "";
    if (isBlocked) return dropped ? `${dropped} because of other records` : "Other records keep it out";
    if (dropped) return `${dropped}, and no record was found that displaced it`;
    return basis?.complete ? `It does not get to ${this.destination}` : "Not settled";
  }
}
