// Calls to the collector.

import { borrowToken, token } from "./token.js";

const SERVICE = "api/prober.v1.ProvenanceService";

export class ApiError extends Error {
  /** @param {{reason: string, message: string}} error */
  constructor({ reason, message }) {
    super(message);
    this.reason = reason;
  }
}

function unreachable() {
  return new ApiError({ reason: "UNREACHABLE", message: "Check that it, or prober ui, is still running." });
}

/**
 * @param {string} path
 * @param {object | undefined} request
 * @param {AbortSignal} signal
 * @returns {Promise<Response>}
 */
async function send(path, request, signal) {
  const presented = token();
  const headers = { "content-type": "application/json", ...(presented && { authorization: `Bearer ${presented}` }) };
  const post = request && { method: "POST", body: JSON.stringify(request) };
  const response = await fetch(path, { headers, signal, ...post }).catch((error) => {
    throw signal.aborted ? error : unreachable();
  });
  if (response.ok) return response;
  if (response.status === 401 && !presented && (await borrowToken())) return send(path, request, signal);
  const fromProxy = { reason: "", message: `The server answered with HTTP status ${response.status}.` };
  throw new ApiError({ ...fromProxy, ...(await response.json().catch(() => ({}))) });
}

/**
 * @template {keyof Api.Responses} Method
 * @param {Method} method
 * @param {object} request
 * @param {AbortSignal} signal
 * @returns {Promise<Api.Responses[Method]>}
 */
export async function call(method, request, signal) {
  return (await send(`${SERVICE}/${method}`, request, signal)).json();
}

/**
 * The events of a question. Aborting `signal` cancels its work in the collector.
 * @template {keyof Api.Events} Method
 * @param {Method} method
 * @param {object} request
 * @param {AbortSignal} signal
 * @returns {AsyncGenerator<Api.Events[Method]>}
 */
export async function* stream(method, request, signal) {
  const { body } = await send(`${SERVICE}/${method}`, request, signal);
  const reader = body?.pipeThrough(new TextDecoderStream()).getReader();
  let unfinished = "";
  while (reader) {
    const { done, value } = await reader.read().catch((error) => {
      throw signal.aborted ? error : unreachable();
    });
    if (done) return;
    const lines = value.split("\n");
    lines[0] = unfinished + lines[0];
    unfinished = lines.pop() ?? "";
    for (const line of lines) {
      signal.throwIfAborted();
      const event = JSON.parse(line);
      if (event.error) throw new ApiError(event.error);
      yield event;
    }
  }
}

/**
 * One record, or nothing if that position holds none.
 * @param {Api.RunRef} run
 * @param {{dataset: string, position: string}} ref
 * @param {number} maxValueBytes
 * @param {AbortSignal} signal
 * @returns {Promise<Api.Record | undefined>}
 */
export async function fetchRecord(run, { dataset, position }, maxValueBytes, signal) {
  const request = { run, dataset, fromPosition: position, toPosition: position, pageSize: 1, view: { maxValueBytes } };
  return (await call("ListRecords", request, signal)).records.find((record) => record.ref.position === position);
}

/** @type {{traceUrl: string} | undefined} */
let settings;

/** @param {AbortSignal} signal */
export async function loadSettings(signal) {
  settings ??= await (await send("api/settings", undefined, signal)).json();
}

/**
 * A trace's address in the user's dashboard, if the collector was given one.
 * @param {string} traceId
 */
export function traceUrl(traceId) {
  const template = settings?.traceUrl ?? "";
  return /^https?:\/\//i.test(template) ? template.replaceAll("{trace_id}", encodeURIComponent(traceId)) : undefined;
}
