// How far a set that was found by sampling can be trusted.

import { h } from "../core/dom.js";
import { number } from "../core/words.js";
import { badge, minimalBadge } from "./states.js";

/** @param {Api.Odds} odds */
function percent({ confidence }) {
  return `${Math.round(confidence * 10_000) / 100}%`;
}

/** @param {Api.Basis["assumes"]} assumes */
function sampledOperators(assumes) {
  return assumes.filter(({ code }) => code === "two-rates").map(({ operator }) => operator);
}

/**
 * Says whether anything can be left out. No execution can verify a sampled set, so that has its confidence instead.
 * @param {boolean} minimal
 * @param {Api.Odds | undefined} odds
 * @param {Api.Basis["assumes"]} assumes
 */
export function proofBadge(minimal, odds, assumes = []) {
  if (!odds && !sampledOperators(assumes).length) return minimalBadge(minimal);
  if (!odds) return badge("sampled", "plain", "An operator answers by chance, so no replay of it proves anything.");
  const meaning =
    "An operator answers by chance. This is the chance that the set lacks no cause and holds nothing else.";
  return badge(`confidence ${percent(odds)}`, "plain", meaning);
}

/**
 * The set's rate beside the whole input's, and what the confidence rests on.
 * @param {Api.Odds | undefined} odds
 * @param {Api.Basis["assumes"]} assumes
 */
export function oddsNote(odds, assumes = []) {
  if (!odds) return undefined;
  const [own, whole] = [odds.reproduced, odds.wholeInput].map(
    (rate) => rate?.of && `${number(rate.times)} of ${number(rate.of)}`,
  );
  const rates = own
    ? `The set gave the record in ${own} new executions${whole ? `, and the whole input in ${whole}` : ""}.`
    : "The search ended before it had measured how often the set gives the record.";
  const drawn = sampledOperators(assumes);
  const assumption =
    `It assumes that each execution of ${new Intl.ListFormat("en-GB").format(drawn)} is a new draw, ` +
    "at least twice as likely to give the record with its cause as without.";
  return h(
    "div.note.odds",
    {},
    h("p", {}, h("strong", {}, `Confidence ${percent(odds)}. `), rates),
    drawn.length > 0 && h("p.quiet", {}, assumption),
  );
}
