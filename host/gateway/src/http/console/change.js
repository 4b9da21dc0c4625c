// Changes to the host: one at a time for each form, with what came of it below that form.

import { Refusal, describeFailure, mayHaveRun } from "./host.js";

/**
 * @param {HTMLElement} outcome
 * @param {string} doing What to show meanwhile.
 * @param {() => Promise<(Node | string)[]>} work Returns what to show afterwards.
 */
export async function change(outcome, doing, work) {
  if (outcome.ariaBusy === "true") return;
  Object.assign(outcome, { ariaBusy: "true", hidden: false, className: "quiet" });
  outcome.replaceChildren(doing);
  try {
    outcome.replaceChildren(...(await work()));
    outcome.className = "";
  } catch (error) {
    const doubt = mayHaveRun(error) ? "\nThe change may have been made all the same." : "";
    outcome.replaceChildren(`${describeFailure(error)}${doubt}`);
    outcome.className = "failed";
  }
  outcome.ariaBusy = "false";
}

/**
 * A mistake in a form, which reads as the host's own refusals do.
 * @param {string} detail
 */
export function mistake(detail) {
  return new Refusal({ kind: "type-mismatch", detail });
}
