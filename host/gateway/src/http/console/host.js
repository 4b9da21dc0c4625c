// Requests to the host, with the user's token. The types are those of `farcall:admin`.

/**
 * @typedef {{
 *   address: string, shards: number, leaving: boolean, unreachable: boolean, "is-this": boolean
 * }} Member
 * @typedef {{ name: string, "in-touch": boolean, hosts: Member[] }} Cluster
 * @typedef {{
 *   version: string, started: number, memory: number | null, instances: number,
 *   cluster: Cluster | null,
 * }} Overview
 * @typedef {{ time: number, kind: string, message: string }} Failure
 * @typedef {{
 *   name: string, state: string, group: string, mode: string, digest: string, instances: number,
 *   memory: number, calls: number, errors: number, latency: { sum: number },
 *   "last-failure": Failure | null, placement: string | null,
 * }} Service
 * @typedef {{ services: Service[], next: string | null }} Services
 * @typedef {{ time: number, level: string, text: string, help: string | null, dropped: number }} Line
 * @typedef {{ lines: Line[], next: number | string, gap: boolean }} Lines
 * @typedef {{ service: Service, codebase: string[], policy: string, refusals: Line[] }} Description
 * @typedef {{
 *   kind: string, detail: string, ran?: string, notes?: string[], help?: string, cause?: Problem,
 * }} Problem
 * @typedef {{ role: "operator" | "tenant" | "monitor", group: string | null }} User
 *   The group is the only one that the user may see.
 * @typedef {{
 *   method?: string, body?: BodyInit, headers?: Record<string, string>, signal?: AbortSignal,
 *   patience?: number,
 * }} Options
 */

const [ADMIN, ACCESS, USAGE] = ["1", "7", "9"].map((id) => `object/${id.padStart(32, "0")}`);
const TOKEN = "farcall-token";
/** A host that takes longer than this over a few figures is taken to hang. */
export const PATIENCE = 4000;
/** For what may wait at the host, or read much there. */
export const LONG_PATIENCE = 30_000;

export class Refusal extends Error {
  /** @param {Problem} problem */
  constructor(problem) {
    super(explain(problem));
    this.kind = problem.kind;
    this.ran = problem.ran;
  }
}

/** Unlike a cookie, this is not shared with the other ports of this machine. */
export const token = {
  get: () => sessionStorage.getItem(TOKEN),
  set: (/** @type {string} */ text) => sessionStorage.setItem(TOKEN, text),
  forget: () => sessionStorage.removeItem(TOKEN),
};

/**
 * Gets `path`, or posts `body` to it. With no `patience`, it waits for as long as the host takes.
 * @param {string} path
 * @param {Options} options
 * @returns {Promise<unknown>}
 */
export async function request(path, options) {
  const response = await send(path, options);
  return response.status === 204 ? null : response.json();
}

/**
 * As `request`, for a response that is read as it comes.
 * @param {string} path
 * @param {Options} options
 */
export async function send(path, { method, body, headers, signal, patience }) {
  // Encoded, since a header cannot hold all that may be pasted.
  const authorization = `Bearer ${token.get()?.replace(/[^ -~]+/g, encodeURIComponent)}`;
  const signals = [signal ?? [], patience ? AbortSignal.timeout(patience) : []].flat();
  const response = await fetch(path, {
    method: method ?? (body === undefined ? "GET" : "POST"),
    headers: { authorization, ...headers },
    body,
    signal: AbortSignal.any(signals),
  });
  if (response.ok) return response;
  if (response.headers.get("content-type") === "application/problem+json")
    throw new Refusal(await response.json());
  throw new Error(`status ${response.status}, from something in between`);
}

/**
 * `name` as one part of a path.
 * @param {string} name
 */
export function segment(name) {
  // A browser would take these for steps in the path, however they were encoded.
  if (name === "." || name === "..")
    throw new Refusal({ kind: "type-mismatch", detail: `\`${name}\` cannot be used as a name here` });
  return encodeURIComponent(name);
}

/**
 * Calls a function of one of the objects that every host has.
 * @param {string} path
 * @param {unknown[]} values
 * @param {Options} options
 */
function ask(path, values, options = {}) {
  return request(path, { body: JSON.stringify(values), patience: PATIENCE, ...options });
}

/** @returns {Promise<User>} */
export async function identify() {
  const own = /** @type {{ group: string, monitor: boolean } | null} */ (
    await ask(`${ACCESS}/own-token`, [])
  );
  if (own === null) return { role: "operator", group: null };
  const group = own.group === "default" ? null : own.group;
  return { role: own.monitor ? "monitor" : "tenant", group };
}

export function overview() {
  return /** @type {Promise<Overview>} */ (ask(`${ADMIN}/host`, []));
}

/**
 * @param {string} prefix
 * @param {string} after
 */
export function status(prefix, after) {
  return /** @type {Promise<Services>} */ (ask(`${ADMIN}/status`, [prefix, after, false]));
}

/**
 * @param {string} name
 * @param {AbortSignal} [signal]
 */
export function details(name, signal) {
  return /** @type {Promise<Description>} */ (ask(`${ADMIN}/details`, [name], { signal }));
}

/**
 * Waits for lines, if there are none yet.
 * @param {string} name
 * @param {Lines["next"]} after
 * @param {AbortSignal} signal
 */
export function logs(name, after, signal) {
  const options = { signal, patience: LONG_PATIENCE };
  return /** @type {Promise<Lines>} */ (ask(`${ADMIN}/logs`, [name, after, true], options));
}

/**
 * The lines of `farcall:usage`.
 * @param {string | null} group
 * @param {number} since
 * @param {string | null} by
 */
export function usage(group, since, by) {
  return /** @type {Promise<Record<string, string | number | null>[]>} */ (
    ask(`${USAGE}/usage`, [group, since, null, by], { patience: LONG_PATIENCE })
  );
}

/**
 * Whether asking again could only get the same refusal, and another line in the audit log.
 * @param {unknown} error
 */
export function isFinal(error) {
  return error instanceof Refusal && ["denied", "type-mismatch", "limit"].includes(error.kind);
}

/**
 * Whether a request that failed this way may have been carried out all the same.
 * @param {unknown} error
 */
export function mayHaveRun(error) {
  return !(error instanceof Refusal) || error.ran === "perhaps";
}

/** @param {unknown} error */
export function describeFailure(error) {
  if (error instanceof Refusal) return error.message;
  const isLate = error instanceof DOMException && error.name === "TimeoutError";
  return isLate ? "The host does not answer in time." : `The host does not answer: ${error}`;
}

/**
 * @param {Problem} problem
 * @returns {string}
 */
function explain({ kind, detail, notes = [], help, cause }) {
  const more = [...notes, help && `help: ${help}`, cause && `caused by ${explain(cause)}`];
  return [`error[${kind}]: ${detail}`, ...more.filter(Boolean)].join("\n  ");
}
