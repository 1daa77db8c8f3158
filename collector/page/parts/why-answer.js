// Draws the answer to "why is this record here?" as its events arrive.

import { button, fill, h } from "../core/dom.js";
import { amend, current, go } from "../core/route.js";
import { counted, number, recordName } from "../core/words.js";
import { explanationGraph } from "./explanation.js";
import { likenessNotes } from "./likeness.js";
import { oddsNote, proofBadge } from "./odds.js";
import { partsLegend } from "./part-marks.js";
import { recordList } from "./record-list.js";
import { badge, emptyState } from "./states.js";

// Beyond this many, sets are reached with the arrows rather than each by its own button.
const MAX_SET_BUTTONS = 10;

const NEEDS_NO_INPUT = "This record needs no input: the pipeline writes it even when it is given nothing.";
const FAILS_ANYWAY = "No record is to blame: it fails in the same way when it is given nothing.";

/** @type {Record<string, string>} */
const RECORD_FINDINGS = {
  union: "In at least one minimal set",
  intersection: "In every minimal set",
  impact: "Ranked by how many minimal sets hold them",
};

export class WhyAnswer {
  /** @type {Api.Explanation[]} */
  #sets = [];
  #selected = -1;
  #picker = h("div.row.sets", { role: "group", "aria-label": "Sets" });
  #finding = h("span.finding");
  #more = h("span.row.end");
  #odds = h("div");
  /** @type {Api.Basis["assumes"] | undefined} */
  #assumes;
  #stage = h("div.stage", {}, h("p.waiting", {}, "Searching. Stop at any time to see what has been found."));

  /**
   * @param {string} kind
   * @param {import("./explanation.js").Subject} subject
   * @param {import("./question.js").Question} question
   * @param {import("./inspector.js").Inspector} inspector
   */
  constructor(kind, subject, question, inspector) {
    this.kind = kind;
    this.subject = subject;
    this.question = question;
    this.inspector = inspector;
    fill(question.answer, h("div.row.findings", {}, this.#finding, this.#picker, this.#more), this.#odds, this.#stage);
  }

  /** @param {Api.Events["Why"]} event */
  take({ preview, explanation, summary }) {
    if (preview) this.#showPreview(preview);
    if (explanation) {
      this.#sets.push(explanation);
      this.#finding.textContent = `${counted(this.#sets.length, "set")} so far`;
      if (this.#sets.length === 1 || this.#sets.length === Number(current().set)) this.#select(this.#sets.length - 1);
      else this.#drawPicker();
    }
    if (!summary) return;
    const complete = summary.basis?.complete ?? false;
    const odds = this.#sets[this.#selected]?.odds;
    this.#assumes = summary.basis?.assumes;
    fill(this.#odds, oddsNote(odds, this.#assumes));
    if (this.#sets.length || summary.records.length)
      this.question.remarks = [proofBadge(summary.minimal, odds, this.#assumes)];
    const copies = summary.target?.copies ?? "0";
    const meaning = "The first set is the one behind this copy. Others may yield any of them.";
    if (Number(copies) > 1)
      this.question.remarks.push(badge(`one of ${number(copies)} equal records`, "plain", meaning));
    if (this.#sets.length) this.#finishSets(complete);
    else if (summary.records.length) this.#showRecords(summary, complete);
    else this.#showNothing(summary, complete);
  }

  /** @param {Api.Explanation} set It yields the target, and is still being minimised. */
  #showPreview({ records, shared }) {
    const causes = records.filter(({ filler }) => !filler);
    const meaning = "These records were seen to yield it. Stop keeps them, without proof that each is needed.";
    this.#finding.textContent = `It is enough to have ${sizeInWords(records)}`;
    fill(this.#picker, badge("not yet shown minimal", "plain", meaning));
    fill(this.#stage, likenessNotes(shared), h("div.scroll", {}, recordList(causes, this.inspector)));
  }

  /** @param {number} index */
  #select(index) {
    this.#selected = index;
    const set = this.#sets[index];
    const notes = [
      set.records.length === 0 && (this.subject.failed ? FAILS_ANYWAY : NEEDS_NO_INPUT),
      set.records.length > 0 && !set.path && "The steps between are given only for the first 20 sets.",
    ];
    const graph = explanationGraph(this.subject, set, this.inspector, current().show);
    const list = (/** @type {string} */ dataset) =>
      this.inspector.showMany(
        dataset,
        set.records.filter(({ ref, filler }) => ref.dataset === dataset && !filler),
      );
    fill(
      this.#stage,
      notes.map((note) => note && h("p.note", {}, note)),
      likenessNotes(set.shared, list),
      partsLegend(set.records),
      graph,
    );
    fill(this.#odds, oddsNote(set.odds, this.#assumes));
    // No one record stands for a group, so the pane opens on their list.
    const group = set.shared.find(({ values }) => values.length > 0);
    if (group && !current().show) list(group.dataset);
    this.#drawPicker();
  }

  #drawPicker() {
    const count = this.#sets.length;
    const first = Math.max(0, Math.min(this.#selected - MAX_SET_BUTTONS / 2, count - MAX_SET_BUTTONS));
    const shown = this.#sets.slice(first, first + MAX_SET_BUTTONS);
    /** @type {(label: string, index: number, attributes: import("../core/dom.js").Attributes) => HTMLElement} */
    const choice = (label, index, attributes) => {
      const choose = () => {
        amend({ set: String(index + 1), show: undefined });
        this.#select(index);
      };
      return button(label, choose, { disabled: index < 0 || index >= count, ...attributes });
    };
    const buttons = shown.map(({ records }, offset) => {
      const index = first + offset;
      const title = records.slice(0, 10).map(({ ref }) => recordName(ref));
      const state = { "aria-label": `Set ${index + 1}`, "aria-pressed": String(index === this.#selected) };
      return choice(number(index + 1), index, { id: `set-${index}`, title: title.join(", "), ...state });
    });
    if (count > MAX_SET_BUTTONS) {
      buttons.unshift(choice("←", this.#selected - 1, { id: "set-previous", "aria-label": "Previous set" }));
      buttons.push(choice("→", this.#selected + 1, { id: "set-next", "aria-label": "Next set" }));
    }
    const focused = this.#picker.contains(document.activeElement) && document.activeElement?.id;
    const size = h("span.quiet", {}, sizeInWords(this.#sets[this.#selected].records, " in this set"));
    fill(this.#picker, count > 1 && buttons, size);
    if (focused) document.getElementById(focused)?.focus();
  }

  /** @param {boolean} complete */
  #finishSets(complete) {
    const route = current();
    const found = this.#sets.length;
    const mayBeMore = this.kind === "any" && found >= Number(route.k ?? 1);
    const within = route["max-size"] ? ` of at most ${counted(route["max-size"], "record")}` : "";
    const ending = !complete ? " so far" : mayBeMore ? "" : ", and there is no other";
    this.#finding.textContent = `${counted(found, "set")}${within}${ending}`;
    const more = () => go({ ...current(), k: String(Math.max(found * 2, found + 2)), set: String(found + 1) });
    // Sampling finds only one set.
    const offersMore = mayBeMore && !this.#sets[0].odds;
    const offersWords =
      route.within !== "words" && this.#sets.some(({ records }) => records.some((one) => !one.filler));
    fill(
      this.#more,
      offersWords && wordsButton(),
      offersMore && button("More sets", more, { id: "more-sets", "aria-keyshortcuts": "m" }),
    );
  }

  /**
   * @param {Api.WhySummary} summary
   * @param {boolean} complete
   */
  #showRecords({ records, shared }, complete) {
    const total = `${counted(records.length, "record")}${complete ? "" : " so far"}`;
    this.#finding.textContent = `${RECORD_FINDINGS[this.kind]}: ${total}`;
    const list = recordList(records, this.inspector, this.kind === "impact");
    fill(this.#stage, likenessNotes(shared), h("div.scroll", {}, list));
    this.inspector.show(records.find(({ ref }) => recordName(ref) === current().show) ?? records[0]);
  }

  /**
   * @param {Api.WhySummary} summary
   * @param {boolean} complete
   */
  #showNothing({ unique, setsFound, partialPath }, complete) {
    const anySet = setsFound !== "0";
    // A preview that came to nothing has left its mark there.
    fill(this.#picker);
    if (!anySet && partialPath?.hops.length) {
      this.#finding.textContent = "No set was found. The trail was followed this far:";
      const trail = { records: [], minimal: false, path: partialPath, shared: [] };
      return fill(this.#stage, explanationGraph(this.subject, trail, this.inspector, current().show));
    }
    const [title, advice] =
      this.subject.failed && complete
        ? ["No set of records makes it fail again", "The failure may not depend on its input."]
        : emptyFinding(this.kind, unique, anySet, complete);
    fill(this.question.answer, emptyState(title, advice));
  }
}

function wordsButton() {
  const title = "Run the pipeline on edited records, to find which parts of each are needed";
  const attributes = { class: "button primary", title, "aria-keyshortcuts": "w" };
  return button("Find the words that are needed", () => go({ ...current(), within: "words" }), attributes);
}

/**
 * @param {Api.Record[]} records
 * @param {string} place
 */
function sizeInWords(records, place = "") {
  const filler = records.filter((record) => record.filler).length;
  const more = filler ? `, and ${number(filler)} more only to hold a place` : "";
  return `${counted(records.length - filler, "record")}${place}${more}`;
}

/**
 * Words for an answer that holds no records.
 * @param {string} kind
 * @param {boolean | undefined} unique
 * @param {boolean} anySet
 * @param {boolean} complete
 */
function emptyFinding(kind, unique, anySet, complete) {
  if (unique) return ["It has exactly one minimal set", "Without any one record of that set, this record is gone."];
  if (unique === false && anySet) return ["It has more than one minimal set", "“All sets” lists them."];
  if (!complete) return ["Not settled", "The search ended before it could say. Options sets its limits."];
  if (!anySet) return ["No set yields this record", "If Options limits the size of a set, raise the limit."];
  if (kind === "intersection")
    return ["No record is in every set", "Removing any one record leaves this one standing."];
  return ["It needs no input", "The pipeline writes this record even when it is given nothing."];
}
