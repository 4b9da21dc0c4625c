// One service in full: its facts, its log and refusals, its WIT and its policy.

import { Refusal, describeFailure, details, isFinal, logs, request, segment } from "./host.js";
import { byId, fill, make, moment, pause } from "./page.js";
import { trial } from "./trial.js";

/**
 * @typedef {import("./host.js").Line} Line
 * @typedef {{ name: string, leaving: AbortController, form?: AbortController, edition?: string }} Chosen
 *   `leaving` ends all requests about the service, and `form` those of its present form.
 */

const MOST_LINES = 500;
const RETRY = 2000;
const LONGEST_RETRY = 60_000;
const BETWEEN_READS = 250;

/** @type {Chosen | null} */
let chosen = null;

/** @param {string | null} name */
export function choose(name) {
  if (name === (chosen?.name ?? null)) return;
  chosen?.leaving.abort();
  chosen = name === null ? null : { name, leaving: new AbortController() };
  byId("details").hidden = chosen === null;
  ["facts", "trial", "log", "refusals", "wit", "policy"].forEach((id) =>
    byId(id).replaceChildren(),
  );
  fill(byId("name"), name ?? "");
}

export async function refreshDetails() {
  const asked = chosen;
  if (asked === null || asked.leaving.signal.aborted) return;
  try {
    const { service, codebase, policy, refusals } = await details(asked.name, asked.leaving.signal);
    const failure = service["last-failure"];
    showFacts({
      digest: service.digest,
      codebase: codebase.join(" "),
      mode: service.mode,
      calls: `${service.calls}, of which ${service.errors} failed`,
      "last failure": failure ? `${moment(failure.time)} ${failure.kind}: ${failure.message}` : "",
    });
    fill(byId("policy"), policy.trim() || "# Nothing is allowed, and the limits are the defaults.");
    fill(byId("refusals"), ...refusals.map(entry).reverse());
    // Not awaited: code that has to be compiled first must not stop the charts.
    const edition = `${service.digest} ${service.mode}`;
    if (asked.edition === undefined) followLog(asked);
    if (asked.edition !== edition) showFunctions(asked, service.mode === "per-key");
    asked.edition = edition;
  } catch (error) {
    if (asked.leaving.signal.aborted) return;
    if (!(error instanceof Refusal)) throw error;
    showFacts({ failure: error.message });
    if (isFinal(error)) asked.leaving.abort();
  }
}

/** @param {Record<string, string>} facts */
function showFacts(facts) {
  const known = Object.entries(facts).filter(([, text]) => text !== "");
  fill(
    byId("facts"),
    ...known.flatMap(([term, text]) => [make("dt", {}, term), make("dd", {}, text)]),
  );
}

/**
 * @param {Chosen} service
 * @param {boolean} isKeyed
 */
async function showFunctions(service, isKeyed) {
  service.form?.abort();
  service.form = new AbortController();
  const signal = AbortSignal.any([service.leaving.signal, service.form.signal]);
  for (let delay = RETRY; !signal.aborted; delay = Math.min(2 * delay, LONGEST_RETRY)) {
    try {
      const read = await request(`openapi/${segment(service.name)}`, { signal });
      const api = /** @type {import("./trial.js").Api} */ (read);
      fill(byId("wit"), api["x-wit"]);
      return byId("trial").replaceChildren(trial(api, isKeyed, signal));
    } catch (error) {
      if (signal.aborted) return;
      const text = `${describeFailure(error)}${isFinal(error) ? "" : "\nTrying again…"}`;
      fill(byId("trial"), make("pre", { className: "failed" }, text));
      if (isFinal(error)) return;
      await pause(delay);
    }
  }
}

/** @param {Chosen} service */
async function followLog({ name, leaving: { signal } }) {
  const log = byId("log");
  /** @type {import("./host.js").Lines["next"]} */
  let after = 0;
  while (!signal.aborted) {
    try {
      const { lines, next, gap } = await logs(name, after, signal);
      const isAtEnd = log.scrollHeight - log.scrollTop - log.clientHeight < 8;
      if (gap && after !== 0)
        log.append(make("li", { className: "quiet" }, "(some lines were missed)"));
      log.append(...lines.slice(-MOST_LINES).map(entry));
      while (log.children.length > MOST_LINES) log.firstElementChild?.remove();
      if (isAtEnd) log.scrollTop = log.scrollHeight;
      after = next;
      await pause(BETWEEN_READS);
    } catch (error) {
      // The page's own loop says what is wrong.
      if (isFinal(error)) return;
      await pause(RETRY);
    }
  }
}

/** @param {Line} line */
function entry({ time, level, text, help, dropped }) {
  const item = make(
    "li",
    {},
    make("time", {}, moment(time)),
    " ",
    make("span", { className: level }, level),
    " ",
  );
  if (dropped > 0) item.append(`(after ${dropped} dropped) `);
  item.append(make("bdi", {}, text));
  if (help !== null) item.append(make("span", { className: "help" }, `help: ${help}`));
  return item;
}
