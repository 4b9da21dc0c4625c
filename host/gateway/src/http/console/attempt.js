// One call of the form: what was called, whether it is running, and what came of it.

import { Refusal, describeFailure, mayHaveRun, send } from "./host.js";
import { duration, make } from "./page.js";
import { isStream, linesOf } from "./streams.js";
import { randomHex, toJson } from "./values.js";

/** @typedef {{ label: string, path: string, body: string, takesKey: boolean }} Call */

const MOST_SHOWN = 100_000;
const MOST_LABEL = 300;

/**
 * The calls that may have run, with the idempotency key that each had.
 * @type {Map<string, string>}
 */
const inDoubt = new Map();

/** @param {Call} call */
export function isInDoubt({ path, body }) {
  return inDoubt.has(`${path} ${body}`);
}

export class Attempt {
  isRunning = true;
  isReading = false;
  stopping = new AbortController();
  took = make("span", { className: "quiet" });
  stop = make("button", { type: "button" }, "Stop waiting");
  outcome = make("pre", { className: "quiet", role: "status" }, "Running…");

  /** @param {Call} call */
  constructor(call) {
    this.call = call;
    const label = make("code", { className: "label" }, cut(call.label, MOST_LABEL));
    const heading = make("div", { className: "row" }, label, this.took, this.stop);
    this.element = make("div", { className: "stack" }, heading, this.outcome);
    this.stop.addEventListener("click", () => this.stopping.abort());
  }

  /** Returns the result as JSON, or nothing after a failure. */
  async run() {
    const { path, body, takesKey } = this.call;
    const [id, started] = [`${path} ${body}`, performance.now()];
    // The first try needs the key too, or the host could not know the second for a repeat.
    const key = inDoubt.get(id) ?? randomHex();
    /** @type {Record<string, string>} */
    const headers = takesKey ? { "idempotency-key": key } : {};
    try {
      const response = await send(path, { body, headers, signal: this.stopping.signal });
      const text = isStream(response) ? null : toJson(await response.json(), 2);
      inDoubt.delete(id);
      if (text === null) return await this.follow(response);
      this.show(cut(text, MOST_SHOWN), "");
      return text;
    } catch (error) {
      // A repeat that is refused says nothing about the first try.
      if (mayHaveRun(error)) inDoubt.set(id, key);
      const told = error instanceof Refusal ? [describeFailure(error)] : [];
      this.show([...told, ...(inDoubt.has(id) ? [doubt(takesKey)] : [])].join("\n"), "failed");
      return "";
    } finally {
      this.isRunning = false;
      this.took.textContent = duration(1000 * (performance.now() - started));
      this.stop.remove();
    }
  }

  stopReading() {
    if (this.isReading) this.stopping.abort();
  }

  /**
   * Shows a stream's latest items as they come, and returns them at its end.
   * @param {Response} response
   */
  async follow(response) {
    let text = "";
    this.isReading = true;
    this.stop.textContent = "Stop reading";
    this.show("Waiting for items…", "quiet");
    try {
      for await (const lines of linesOf(response)) {
        text = (text + lines).slice(-MOST_SHOWN);
        this.show(text, "");
      }
      this.show(`${text}\nThe stream has ended.`, "");
    } catch (error) {
      if (this.stopping.signal.aborted) this.show(`${text}\nStopped.`, "");
      else this.show(`${text}\n${describeFailure(error)}`, "failed");
    }
    return text;
  }

  /**
   * @param {string} text
   * @param {string} className
   */
  show(text, className) {
    Object.assign(this.outcome, { textContent: text, className });
  }
}

/** @param {boolean} takesKey */
function doubt(takesKey) {
  const repeat = takesKey
    ? "Repeating it is safe: it has an idempotency key, so it runs only once."
    : "This function takes no idempotency key, so calling it again may run it twice.";
  return `No reply came, so the call may have run. ${repeat}`;
}

/**
 * @param {string} text
 * @param {number} length
 */
function cut(text, length) {
  return text.length > length ? `${text.slice(0, length)}…` : text;
}
