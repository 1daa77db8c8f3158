// The view as a URL. It is all in the fragment, so search terms never reach a proxy's log.

/**
 * @typedef {"pipeline" | "run" | "dataset" | "text" | "where" | "at" | "record" | "ask" | "k" | "verify" | "back-to"
 *   | "on" | "holds" | "max-size" | "max-executions" | "timeout" | "jobs" | "fresh" | "set" | "show" | "value"
 *   | "since" | "with" | "same" | "to" | "within" | "confidence" | "max-tokens" | "token"} Key
 * @typedef {Partial<Record<Key, string>>} Route
 */

let onChange = () => {};

/** @returns {Route} */
export function current() {
  return Object.fromEntries([...new URLSearchParams(location.hash.slice(1))].filter(([, value]) => value));
}

/** @param {Route} route */
export function href(route) {
  return `#${new URLSearchParams(Object.entries(route).filter(([, value]) => value))}`.replaceAll("%3A", ":");
}

/**
 * Whether the user reached this URL by acting in this page. Any site can send the browser to a URL, but none can
 * write the state of its history entry, so only such an entry may start a question unasked.
 */
export function wasChosenHere() {
  return history.state?.chosen === location.hash;
}

/**
 * Opens a view that the user chose.
 * @param {Route | string} route
 */
export function go(route) {
  const url = new URL(typeof route === "string" ? route : href(route), location.href);
  history[url.hash === location.hash ? "replaceState" : "pushState"]({ chosen: url.hash }, "", url);
  onChange();
}

/**
 * Keeps the URL in step with the open view, without drawing it again.
 * @param {Route} changes
 */
export function amend(changes) {
  const url = new URL(href({ ...current(), ...changes }), location.href);
  history.replaceState(wasChosenHere() ? { chosen: url.hash } : null, "", url);
}

/** @param {() => void} draw Called now, and whenever another view is opened. */
export function follow(draw) {
  onChange = draw;
  addEventListener("popstate", draw);
  addEventListener("click", (event) => {
    const link = event.target instanceof Element && event.target.closest("a[href^='#']");
    if (!link || event.defaultPrevented || event.ctrlKey || event.metaKey || event.shiftKey || event.altKey) return;
    event.preventDefault();
    go(link.getAttribute("href") ?? "");
  });
  draw();
}

/**
 * @param {Api.Run} run
 * @returns {Api.RunRef}
 */
export function runRef(run) {
  return { pipeline: run.pipeline, run: run.name };
}
