// The caller's token. It is kept for the life of the tab and lent to the collector's other tabs, but is never in a
// cookie, which other sites could make the browser send.

const KEY = "prober-token";
const LOAN_WAIT_MS = 200;
const tabs = new BroadcastChannel(KEY);

tabs.addEventListener("message", ({ data }) => {
  if (data.wanted && token()) tabs.postMessage({ token: token() });
  else if (data.token && !token()) setToken(data.token);
});

export function token() {
  return sessionStorage.getItem(KEY) ?? "";
}

/** @param {string} value Empty to forget it. */
export function setToken(value) {
  // A header cannot carry anything else, and what is pasted often has a stray space or line end.
  sessionStorage.setItem(KEY, value.replace(/[^ -~]/g, "").trim());
}

/** Asks the other tabs for their token, and says whether one came. */
export async function borrowToken() {
  tabs.postMessage({ wanted: true });
  await new Promise((resolve) => setTimeout(resolve, LOAN_WAIT_MS));
  return token() !== "";
}
