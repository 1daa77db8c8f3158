// A table that draws only the rows in view, so its cost does not depend on their number.

import { fill, h, whenResized } from "../core/dom.js";
import { fieldsOf } from "../core/fields.js";
import { number } from "../core/words.js";
import { snippet, visible } from "./record-text.js";

const ROW_HEIGHT = 26;
const OVERSCAN = 8;
// Browsers cannot lay out anything much taller. Past this, a pixel of scrolling covers more than a pixel of rows.
const MAX_HEIGHT = 8_000_000;
const MAX_COLUMNS = 40;
const POSITION_CHARS = 10;
const NARROW_CHARS = 24;
const PADDING_CHARS = 3;
const WIDEST_SHARE = 120;

export class RecordTable {
  #head = h("div.head", { role: "row" });
  #body = h("div.body", { role: "rowgroup" });
  element = h("div.table", { role: "grid", tabindex: 0, "aria-label": "Records" }, this.#head, this.#body);
  /** The width of each field's column, in characters. @type {Map<string, number>} */
  #columns = new Map();
  /** @type {Map<number, {element: HTMLElement, record: Api.Record | null | undefined}>} */
  #drawn = new Map();
  /** Where the view starts, in pixels of rows, and the scroll position that stands for that. */
  #top = { rows: 0, scroll: 0 };
  #cursor = 0;
  #placed = false;

  /**
   * @param {import("../core/rows.js").Rows} rows
   * @param {object} options
   * @param {(record: Api.Record) => string} options.link Where a row leads.
   * @param {string} options.search Text to mark.
   * @param {number} options.start The row to open at.
   * @param {(index: number) => void} options.onMove Told where the cursor is.
   * @param {(index: number) => void} options.onOpen Told which row is being opened.
   */
  constructor(rows, options) {
    this.rows = rows;
    this.options = options;
    this.element.addEventListener("scroll", () => this.#scrolled());
    this.element.addEventListener("keydown", (event) => this.#pressed(event));
    whenResized(this.element, () => {
      if (!this.#placed) this.#moveTo(options.start, this.#viewHeight / 3);
      this.#placed = true;
      this.draw();
    });
  }

  get #viewHeight() {
    return this.element.clientHeight - ROW_HEIGHT;
  }

  /** Pixels of rows for each pixel of scrolling. */
  get #stretch() {
    const height = this.rows.length * ROW_HEIGHT;
    return height > MAX_HEIGHT ? (height - this.#viewHeight) / (MAX_HEIGHT - this.#viewHeight) : 1;
  }

  /** @param {Api.Record[]} records Newly fetched. New fields get columns, and narrow columns grow to fit. */
  learn(records) {
    const earlier = new Map(this.#columns);
    for (const { name, text } of records.flatMap(fieldsOf)) {
      const settled = (earlier.get(name) ?? 0) > NARROW_CHARS;
      if (settled || (!this.#columns.has(name) && this.#columns.size === MAX_COLUMNS)) continue;
      this.#columns.set(name, Math.max(this.#columns.get(name) ?? name.length, text.length));
    }
    if ([...this.#columns].some(([name, width]) => earlier.get(name) !== width)) this.#drawHead();
    this.draw();
  }

  #drawHead() {
    // Narrow columns show their values whole. The others share the room that is left.
    const widths = [POSITION_CHARS, ...this.#columns.values()];
    const least = widths.map((width) => Math.min(width, NARROW_CHARS) + PADDING_CHARS);
    const tracks = widths.map((width, index) =>
      width > NARROW_CHARS ? `minmax(${least[index]}ch, ${Math.min(width, WIDEST_SHARE)}fr)` : `${least[index]}ch`,
    );
    this.element.style.setProperty("--columns", tracks.join(" "));
    this.element.style.setProperty("--least-width", `${least.reduce((sum, width) => sum + width)}ch`);
    const names = ["#", ...[...this.#columns.keys()].map((name) => visible(name) || "record")];
    fill(this.#head, ...names.map((name) => h("span", { role: "columnheader" }, name)));
    this.#drawn.clear();
    fill(this.#body);
  }

  draw() {
    this.#body.style.height = `${Math.min(MAX_HEIGHT, this.rows.length * ROW_HEIGHT)}px`;
    this.element.ariaRowCount = String(this.rows.length + 1);
    const first = Math.max(0, Math.floor(this.#top.rows / ROW_HEIGHT) - OVERSCAN);
    const end = Math.min(this.rows.length, Math.ceil((this.#top.rows + this.#viewHeight) / ROW_HEIGHT) + OVERSCAN);
    for (const [index, { element, record }] of this.#drawn) {
      if (index >= first && index < end && record === this.rows.at(index)) continue;
      element.remove();
      this.#drawn.delete(index);
    }
    for (let index = first; index < end; index++) {
      const record = this.rows.at(index);
      const element = this.#drawn.get(index)?.element ?? this.#body.appendChild(this.#row(index, record));
      this.#drawn.set(index, { element, record });
      element.style.top = `${index * ROW_HEIGHT - this.#top.rows + this.#top.scroll}px`;
      element.ariaSelected = String(index === this.#cursor);
    }
    this.element.setAttribute("aria-activedescendant", `row-${this.#cursor}`);
    this.rows.want(first, Math.max(first, end - 1));
  }

  /**
   * @param {number} index
   * @param {Api.Record | null | undefined} record
   */
  #row(index, record) {
    const attributes = { role: "row", id: `row-${index}`, "aria-rowindex": index + 2 };
    if (!record) return h("div.quiet", attributes, h("span"), h("span", {}, record === null ? "gone" : "…"));
    const fields = new Map(fieldsOf(record).map((field) => [field.name, field]));
    const cells = [...this.#columns.keys()].map((name) => {
      const { text, type } = fields.get(name) ?? { text: record.truncated ? "…" : "", type: "literal" };
      const start = this.options.search ? text.indexOf(this.options.search) : -1;
      const spans = start < 0 ? [] : [{ start, end: start + this.options.search.length }];
      return h(`span.${type}`, { role: "gridcell" }, snippet(text, spans, 12));
    });
    const link = { href: this.options.link(record), tabindex: -1, onclick: () => this.options.onOpen(index) };
    return h("a", { ...attributes, ...link }, h("span", { role: "rowheader" }, number(record.ref.position)), cells);
  }

  #scrolled() {
    const scroll = this.element.scrollTop;
    if (scroll === this.#top.scroll) return;
    this.#top = { rows: scroll * this.#stretch, scroll };
    const first = Math.ceil(this.#top.rows / ROW_HEIGHT);
    const last = Math.floor((this.#top.rows + this.#viewHeight) / ROW_HEIGHT) - 1;
    this.#cursor = Math.min(Math.max(this.#cursor, first), last, this.rows.length - 1);
    this.options.onMove(this.#cursor);
    this.draw();
  }

  /**
   * Puts the cursor on a row, and scrolls no more than is needed to see it.
   * @param {number} index
   * @param {number} margin The pixels to keep in view on either side of it.
   */
  #moveTo(index, margin = 0) {
    this.#cursor = Math.max(0, Math.min(index, this.rows.length - 1));
    const rowTop = this.#cursor * ROW_HEIGHT;
    const lowest = Math.max(0, this.rows.length * ROW_HEIGHT - this.#viewHeight);
    const wanted = Math.max(Math.min(this.#top.rows, rowTop - margin), rowTop + ROW_HEIGHT + margin - this.#viewHeight);
    const rows = Math.max(0, Math.min(wanted, lowest));
    this.#body.style.height = `${Math.min(MAX_HEIGHT, this.rows.length * ROW_HEIGHT)}px`;
    this.element.scrollTop = rows / this.#stretch;
    this.#top = { rows, scroll: this.element.scrollTop };
  }

  /** @param {KeyboardEvent} event */
  #pressed(event) {
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    if (event.key === "Enter") return this.#drawn.get(this.#cursor)?.element.click();
    const page = Math.floor(this.#viewHeight / ROW_HEIGHT);
    /** @type {Record<string, number | undefined>} */
    const steps = {
      ArrowDown: 1,
      j: 1,
      ArrowUp: -1,
      k: -1,
      PageDown: page,
      PageUp: -page,
      Home: -Infinity,
      End: Infinity,
    };
    const step = steps[event.key];
    if (step === undefined) return;
    event.preventDefault();
    this.#moveTo(this.#cursor + step);
    this.options.onMove(this.#cursor);
    this.draw();
  }
}
