// The rows of a dataset's table, fetched as they come into view.

import { call } from "./api.js";

const PAGE = 200;
const MAX_PAGES_HELD = 50;
const view = { maxValueBytes: 2048 };

/**
 * @typedef {{run: Api.RunRef, dataset: string, text?: string, where?: string, fromPosition?: string}} Query
 * @typedef {{signal: AbortSignal, onLoad: (records: Api.Record[]) => void, onError: (error: unknown) => void}} Watcher
 * @typedef {NumberedRows | ScannedRows} Rows
 */

/** A dataset with no filter and no holes: a row's number gives its position, so any row is one request away. */
export class NumberedRows {
  /** @type {Map<number, Map<number, Api.Record>>} */
  #pages = new Map();
  #wanted = { first: 0, last: 0 };
  #busy = false;

  /**
   * @param {Query} query
   * @param {number} length
   * @param {Watcher} watcher
   */
  constructor(query, length, watcher) {
    this.query = query;
    this.length = length;
    this.watcher = watcher;
  }

  /**
   * @param {number} index
   * @returns {Api.Record | null | undefined} Null if the record is gone, and nothing until it has been fetched.
   */
  at(index) {
    const page = this.#pages.get(Math.floor(index / PAGE));
    return page && (page.get(index + 1) ?? null);
  }

  /**
   * Fetches one page at a time, so that dragging the scrollbar skips those that it flew past.
   * @param {number} first
   * @param {number} last
   */
  async want(first, last) {
    this.#wanted = { first, last };
    if (this.#busy) return;
    this.#busy = true;
    try {
      for (let page; (page = this.#missingPage()) !== undefined;) await this.#fetch(page);
      this.#busy = false;
    } catch (error) {
      this.watcher.onError(error);
    }
  }

  #missingPage() {
    const { first, last } = this.#wanted;
    return [first, last].map((index) => Math.floor(index / PAGE)).find((page) => !this.#pages.has(page));
  }

  /** @param {number} page */
  async #fetch(page) {
    const from = page * PAGE + 1;
    const range = { fromPosition: String(from), toPosition: String(from + PAGE - 1), pageSize: PAGE };
    const records = [];
    let pageToken = "";
    do {
      const response = await call("ListRecords", { ...this.query, ...range, view, pageToken }, this.watcher.signal);
      records.push(...response.records);
      pageToken = response.nextPageToken;
    } while (pageToken && records.length < PAGE);
    this.#pages.set(page, new Map(records.map((record) => [Number(record.ref.position), record])));
    if (this.#pages.size > MAX_PAGES_HELD) this.#pages.delete([...this.#pages.keys()][0]);
    this.watcher.onLoad(records);
  }
}

/** The records that match a query, found in order. The scan goes only as far as the reader has scrolled. */
export class ScannedRows {
  /** @type {Api.Record[]} */
  #records = [];
  #pageToken = "";
  #last = 0;
  #busy = false;
  finished = false;
  #whereError = "";
  #whereAbsent = "";
  #wasJudged = false;

  /**
   * @param {Query} query
   * @param {Watcher} watcher
   */
  constructor(query, watcher) {
    this.query = query;
    this.watcher = watcher;
  }

  get length() {
    return this.#records.length;
  }

  /** Why the filter left records out without judging them, if that is worth saying. */
  get whereProblem() {
    const cause = this.#whereError || this.#whereAbsent;
    if (cause && this.finished && !this.#wasJudged) return `The filter failed on every record, such as ${cause}`;
    return this.#whereError && `The filter failed on some records: ${this.#whereError}`;
  }

  /** Whether rows that are in view, or nearly so, are still being looked for. */
  get searching() {
    return !this.finished && this.length < this.#last + PAGE / 2;
  }

  /** @param {number} index */
  at(index) {
    return this.#records.at(index);
  }

  /**
   * @param {number} _first
   * @param {number} last
   */
  async want(_first, last) {
    this.#last = last;
    if (this.#busy) return;
    this.#busy = true;
    try {
      while (this.searching) {
        const request = { ...this.query, view, pageSize: PAGE, pageToken: this.#pageToken };
        const { records, nextPageToken, ...where } = await call("ListRecords", request, this.watcher.signal);
        this.#records.push(...records);
        this.#pageToken = nextPageToken;
        this.finished = !nextPageToken;
        this.#whereError ||= where.whereError;
        this.#whereAbsent ||= where.whereAbsent;
        this.#wasJudged ||= where.whereJudged !== "0";
        this.watcher.onLoad(records);
      }
      this.#busy = false;
    } catch (error) {
      this.watcher.onError(error);
    }
  }
}
