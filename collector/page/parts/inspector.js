// The pane that shows one record in full, opened at its parts or at the text that it shares with the target.

import { fetchRecord } from "../core/api.js";
import { button, fill, h } from "../core/dom.js";
import { fieldsOf } from "../core/fields.js";
import { Overlap, bestPlace } from "../core/overlap.js";
import { href, runRef } from "../core/route.js";
import { METHODS, bytes, counted, number, recordName, sentence } from "../core/words.js";
import { partsPreview } from "./part-marks.js";
import { recordList } from "./record-list.js";
import { marked, preview, visible } from "./record-text.js";
import { fieldRow, formSwitch, reductionRows } from "./reduction.js";
import { errorState, methodBadge, traceLink } from "./states.js";

const MAX_SHOWN_BYTES = 2_000_000;

export class Inspector {
  element = h("aside.inspector", { "aria-label": "Record" });
  /** @type {Api.Record | undefined} */
  #shown;
  /** @type {import("./reduction.js").Form} */
  #form = "parts";
  /** The run that holds the records which were removed. */
  olderRun = "";
  /** Told the name of each record that the user picks. */
  onPick = (/** @type {string} */ _name) => {};

  /**
   * @param {Api.RunGraph} graph
   * @param {Overlap} overlap
   * @param {AbortSignal} signal
   * @param {Api.Record} [target]
   */
  constructor({ run, datasets }, overlap, signal, target) {
    this.run = runRef(run);
    this.target = target;
    this.datasets = datasets;
    this.overlap = overlap;
    this.signal = signal;
  }

  /**
   * What to mark in a record. The target shares everything with itself, so nothing is marked there.
   * @param {Api.Record} record
   */
  overlapFor({ ref }) {
    return this.target && recordName(ref) === recordName(this.target.ref) ? new Overlap([]) : this.overlap;
  }

  /**
   * A few lines of a record: its parts if those are known, and otherwise what it shares with the target.
   * @param {Api.Record} record
   * @param {{fields: number, lead: number}} room
   */
  preview(record, room) {
    const { reduction } = record;
    return reduction ? partsPreview(record, reduction, room) : preview(record, this.overlapFor(record), room);
  }

  /**
   * Shows a record that the user chose.
   * @param {Api.Record} record
   * @param {Api.Hop} [hop] How it was made.
   */
  pick(record, hop) {
    this.onPick(recordName(record.ref));
    this.show(record, hop);
  }

  /**
   * @param {Api.Record} record
   * @param {Api.Hop} [hop]
   */
  async show(record, hop) {
    this.#shown = record;
    this.#draw(record, hop);
    if (!record.truncated || record.ref.readBy) return;
    try {
      const whole = await fetchRecord(this.#runOf(record), record.ref, MAX_SHOWN_BYTES, this.signal);
      if (whole && this.#shown === record) this.#draw({ ...whole, reduction: record.reduction }, hop);
    } catch (error) {
      if (this.#shown === record) this.element.append(errorState(error));
    }
  }

  /**
   * Lists records that were too many to draw.
   * @param {string} dataset
   * @param {Api.Record[]} records
   */
  showMany(dataset, records) {
    this.#shown = undefined;
    const heading = h("h2", {}, `${counted(records.length, "record")} of ${dataset}`);
    fill(this.element, h("header", {}, heading), h("div.scroll", {}, recordList(records, this)));
  }

  /**
   * @param {Api.Record} record
   * @param {Api.Hop} [hop]
   */
  #draw(record, hop) {
    const { reduction } = record;
    const { rows, first } = reduction
      ? { rows: reductionRows(record, reduction, this.#form), first: 0 }
      : sharedRows(record, this.overlapFor(record));
    const body = h("dl.fields.scroll", { tabindex: 0 }, rows);
    const stepper = body.querySelector("mark") && markStepper(body, first, reduction ? "part" : "shared text");
    /** @param {import("./reduction.js").Form} form */
    const choose = (form) => {
      this.#form = form;
      this.#draw(record, hop);
      document.getElementById(`form-${form}`)?.focus();
    };
    const title = h("div.row", {}, h("h2", {}, recordName(record.ref)), this.#links(record));
    const forms = reduction && formSwitch(this.#form, choose);
    fill(this.element, h("header", {}, title, this.#notes(record, hop), forms, stepper?.element), body);
    if (stepper) requestAnimationFrame(stepper.reveal);
  }

  /** @param {Api.Record} record */
  #runOf({ change }) {
    return change === "CHANGE_REMOVED" ? { ...this.run, run: this.olderRun } : this.run;
  }

  /** @param {Api.Record} record */
  #links(record) {
    const { dataset, position, readBy } = record.ref;
    if (readBy || record.missing) return undefined;
    const place = { ...this.#runOf(record), dataset };
    const isSource = this.datasets.find(({ name }) => name === dataset)?.source;
    return h(
      "span.row.end",
      {},
      !isSource && h("a", { href: href({ ...place, record: position }) }, "Why?"),
      h("a", { href: href({ ...place, record: position, ask: "trace" }) }, "What depends on it?"),
      isSource && h("a", { href: href({ ...place, record: position, ask: "from" }) }, "Where did it go?"),
      h("a", { href: href({ ...place, at: position }) }, "In its table"),
    );
  }

  /**
   * @param {Api.Record} record
   * @param {Api.Hop} [hop]
   */
  #notes({ ref, file, line, traceId, truncated, missing, value, change }, hop) {
    const notes = [
      change === "CHANGE_REMOVED" && `It was removed. This is its position in ${this.olderRun}.`,
      file && `${file}${line === "0" ? "" : `, line ${number(line)}`}`,
      hop && [methodBadge(hop.method), ` ${METHODS[hop.method].meaning}`],
      hop?.how && `In its own words: ${visible(hop.how)}`,
      ref.readBy && `${ref.readBy} read this record, but nothing in this run was seen to write it.`,
      missing && "This record was captured, but its value has expired or was lost in a gap.",
      truncated && `Only the first ${bytes(new Blob([value]).size)} are shown.`,
      traceLink(traceId, "Trace of the execution that wrote it"),
    ];
    return notes.map((note) => note && h("p.quiet", {}, note));
  }
}

/**
 * A record's fields with what they share with the target marked, and the mark at which most is shared.
 * @param {Api.Record} record
 * @param {Overlap} overlap
 */
function sharedRows(record, overlap) {
  let best = { mark: 0, score: 0 };
  let markCount = 0;
  const rows = (record.missing ? [] : fieldsOf(record)).map((field) => {
    const spans = overlap.spans(field.text);
    const place = bestPlace(field.text, spans);
    if (place.score > best.score) best = { mark: markCount + place.index, score: place.score };
    markCount += spans.length;
    return fieldRow(field, marked(field.text, spans));
  });
  return { rows, first: best.mark };
}

/**
 * Buttons that walk through the marks in `body`.
 * @param {HTMLElement} body
 * @param {number} index The mark to start at.
 * @param {string} noun What a mark is.
 */
function markStepper(body, index, noun) {
  const marks = body.querySelectorAll("mark");
  const label = h("span.quiet");
  const step = (/** @type {number} */ by) => {
    marks[index].classList.remove("current");
    index = (index + by + marks.length) % marks.length;
    marks[index].classList.add("current");
    label.textContent = `${sentence(noun)}: ${index + 1} of ${marks.length}`;
    body.scrollTop +=
      marks[index].getBoundingClientRect().top - body.getBoundingClientRect().top - body.clientHeight / 3;
  };
  const previous = button("↑", () => step(-1), { "aria-label": `Previous ${noun}`, "aria-keyshortcuts": "p" });
  const next = button("↓", () => step(1), { "aria-label": `Next ${noun}`, "aria-keyshortcuts": "n" });
  return { element: h("div.row.stepper", {}, label, h("span.row.end", {}, previous, next)), reveal: () => step(0) };
}
