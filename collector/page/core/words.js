// How the API's names and numbers are put to people.

/** @type {Record<Api.Method, {label: string, meaning: string}>} */
export const METHODS = {
  METHOD_EXACT: { label: "exact spec", meaning: "The operator declared every way in which this output arises." },
  METHOD_IO: { label: "IO spec", meaning: "The operator declared the inputs it used. Some may not be needed." },
  METHOD_FOREIGN_KEY: { label: "foreign key", meaning: "Its fields name these inputs. That alone is not a test." },
  METHOD_REPLAY: { label: "replayed", meaning: "The operator was run again on subsets of its input." },
  METHOD_NONE: { label: "not traced", meaning: "Nothing shows which of its inputs this came from." },
  METHOD_UNSPECIFIED: { label: "unknown", meaning: "The collector did not say what this rests on." },
};

/** @type {Map<string, string>} */
const WARNINGS = new Map([
  ["non_monotonic", "More input can take an output away"],
  ["nondeterministic", "The same input gave different outputs"],
  ["not_reproducible", "Running it again did not give this record"],
  ["replay_unavailable", "An operator could not be run again"],
  ["replay_failed", "A replay crashed or timed out"],
  ["needs_input", "An operator fails on empty input"],
  ["bad_spec", "A specification could not be used"],
  ["low_confidence", "The samples did not settle"],
  ["parts_unproven", "Some parts are not proven"],
  ["budget", "The search was cut short"],
  ["environment_differs", "A replay had another environment"],
  ["shared_copies", "Equal records cannot be told apart"],
  ["route_untold", "Another record may be the one that was used"],
  ["gap", "Some records were never captured"],
  ["expired", "Some records have expired"],
]);

/** @param {string} code */
export function warningTitle(code) {
  return WARNINGS.get(code) ?? sentence(code.replaceAll("_", " "));
}

/** @param {string} text */
export function sentence(text) {
  return text.charAt(0).toUpperCase() + text.slice(1);
}

/** @param {string} name An enum's value, such as SHAPE_ONE_TO_ONE. */
export function enumLabel(name) {
  return name.split("_").slice(1).join("-").toLowerCase();
}

/** @param {string | number} value */
export function number(value) {
  return BigInt(value).toLocaleString("en");
}

/**
 * @param {string | number} value
 * @param {string} noun
 */
export function counted(value, noun) {
  return `${number(value)} ${noun}${Number(value) === 1 ? "" : "s"}`;
}

/** @param {string | number} value */
export function bytes(value) {
  const power = Math.min(4, Math.floor(Math.log10(Math.max(1, Number(value))) / 3));
  return `${(Number(value) / 1000 ** power).toFixed(power && 1)} ${["B", "kB", "MB", "GB", "TB"][power]}`;
}

/** @param {number} seconds */
export function duration(seconds) {
  return seconds < 1 ? `${Math.round(seconds * 1000)} ms` : `${seconds.toFixed(1)} s`;
}

/** @param {string | undefined} timestamp */
export function moment(timestamp) {
  return timestamp ? new Date(timestamp).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "medium" }) : "";
}

/**
 * Names a record uniquely within its run.
 * @param {Api.RecordRef} ref
 */
export function recordName({ dataset, position, readBy }) {
  return `${dataset}:${position}${readBy ? ` as read by ${readBy}` : ""}`;
}
