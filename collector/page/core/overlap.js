// Finds the text that a record shares with the target. Operators change case and punctuation, so runs of words are
// compared: "(602) 542-4331" holds "602-542-4331". This guides the eye; no answer rests on it.

/** @typedef {{start: number, end: number}} Span */

// Scripts that put no spaces between words are compared character by character.
const UNSPACED = String.raw`\p{sc=Han}\p{sc=Hiragana}\p{sc=Katakana}\p{sc=Thai}`;
const WORD = new RegExp(String.raw`[${UNSPACED}]|(?:(?![${UNSPACED}])[\p{L}\p{N}\p{M}]){1,200}`, "gu");
// Bounds on the work for each word of a text, however repetitive it and the target are.
const MAX_PLACES_PER_WORD = 16;
const MAX_SPANS = 2000;
// Less than a whole value must be this long to mean anything.
const MIN_PART_CHARS = 7;
// How many characters count as one place when looking for the best.
const PLACE_CHARS = 600;

/** @param {string} text */
function wordsOf(text) {
  return Array.from(text.matchAll(WORD), ({ 0: word, index }) => ({
    word: word.toLowerCase(),
    start: index,
    end: index + word.length,
  }));
}

export class Overlap {
  /** @type {Map<string, {phrase: string[], at: number}[]>} */
  #places = new Map();
  /** @type {Set<string>} */
  #spellings = new Set();

  /** @param {string[]} values The target's values. */
  constructor(values) {
    for (const value of new Set(values)) {
      const phrase = wordsOf(value).map(({ word }) => word);
      for (const [spelling] of value.matchAll(WORD)) this.#spellings.add(spelling);
      phrase.forEach((word, at) => {
        const places = this.#places.get(word) ?? [];
        if (places.length < MAX_PLACES_PER_WORD) places.push({ phrase, at });
        this.#places.set(word, places);
      });
    }
  }

  /**
   * The stretches of `text` that the target has too, in order.
   * @param {string} text
   * @returns {Span[]}
   */
  spans(text) {
    const words = this.#places.size ? wordsOf(text) : [];
    const spans = [];
    for (let index = 0; index < words.length && spans.length < MAX_SPANS;) {
      let longest = 0;
      for (const { phrase, at } of this.#places.get(words[index].word) ?? []) {
        let length = 1;
        while (at + length < phrase.length && phrase[at + length] === words[index + length]?.word) length++;
        const shared = text.slice(words[index].start, words[index + length - 1].end);
        if (length === 1 && !this.#spellings.has(shared) && isInIdentifier(text, words[index])) continue;
        if (tells(shared, length === phrase.length, length === words.length)) longest = Math.max(longest, length);
      }
      if (longest) spans.push({ start: words[index].start, end: words[index + longest - 1].end });
      index += longest || 1;
    }
    return spans;
  }
}

/**
 * Whether a word is part of a path or a class name, where a page repeats its topic in lower case.
 * @param {string} text
 * @param {Span} word
 */
function isInIdentifier(text, { start, end }) {
  return /[-_/]/.test(text.charAt(start - 1) + text.charAt(end));
}

/**
 * Whether shared text is unlikely to be chance. "IN" as a state should not light up every "in".
 * @param {string} shared
 * @param {boolean} isWholeValue
 * @param {boolean} isWholeText
 */
function tells(shared, isWholeValue, isWholeText) {
  if (!isWholeValue) return shared.length >= MIN_PART_CHARS || /^\d{4}/.test(shared);
  return isWholeText || shared.length > 2 || /^[^\p{Ll}\p{N}]{2}$/u.test(shared);
}

/**
 * The span that starts the place with the most distinct shared text. A name may be all over a page, but it is next
 * to the address and the phone only once.
 * @param {string} text
 * @param {Span[]} spans
 */
export function bestPlace(text, spans) {
  let best = { index: 0, score: 0 };
  spans.forEach((first, index) => {
    const seen = new Set();
    let score = 0;
    for (let next = index; next < spans.length && spans[next].start < first.start + PLACE_CHARS; next++) {
      const shared = text.slice(spans[next].start, spans[next].end).toLowerCase();
      if (!seen.has(shared)) score += shared.length;
      seen.add(shared);
    }
    if (score > best.score) best = { index, score };
  });
  return best;
}
