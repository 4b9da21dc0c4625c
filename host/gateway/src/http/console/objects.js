// The objects that a form's calls have returned. The host frees one that goes unused, so the page
// renews them for as long as it shows the form.

import { Refusal, PATIENCE, request } from "./host.js";
import { make, pause } from "./page.js";

const URLS = /farcall[^"#\s]*#[0-9a-f]{32}/g;
const MOST_HELD = 32;
const RETRY = 1000;

export class HeldObjects {
  /** The latest first, as choices for a field. */
  list = make("datalist", { id: "objects" });

  /**
   * @param {AbortSignal} signal Ends the renewals.
   * @param {(url: string) => void} onLoss
   */
  constructor(signal, onLoss) {
    this.signal = signal;
    this.onLoss = onLoss;
  }

  /**
   * Holds the objects that `result` names, and returns the first.
   * @param {string} result
   */
  holdAllIn(result) {
    const urls = [...new Set(result.match(URLS))].slice(0, MOST_HELD);
    const held = [...this.list.options].map((option) => option.value);
    const added = urls.filter((url) => !held.includes(url)).map((value) => make("option", { value }));
    this.list.prepend(...added);
    [...this.list.options].slice(MOST_HELD).forEach((option) => option.remove());
    added.forEach((option) => this.keep(option));
    return urls.at(0);
  }

  /** @param {HTMLOptionElement} option */
  async keep(option) {
    const options = { method: "PUT", signal: this.signal, patience: PATIENCE };
    while (!this.signal.aborted && option.parentNode !== null) {
      try {
        const lease = await request(`object/${option.value.slice(-32)}`, options);
        await pause(/** @type {{ "lease-ms": number }} */ (lease)["lease-ms"] / 4);
      } catch (error) {
        if (error instanceof Refusal) {
          option.remove();
          this.onLoss(option.value);
        }
        await pause(RETRY);
      }
    }
  }
}
