// Plain objects that serve calls.

import { AsyncLocalStorage } from "node:async_hooks";
import { Misfit } from "./codec.js";
import { Err, FarcallError, received } from "./errors.js";

/**
 * @typedef {object} Context The call that a method is serving.
 * @property {string | undefined} service The service whose import this object serves.
 * @property {string | undefined} group That service's group, or the group whose link leads here.
 * @property {string | undefined} address
 * @property {Record<string, string>} metadata
 * @property {number | undefined} timeout The milliseconds that the caller had left when the call came.
 * @property {(key: string, value: string) => void} setReplyMetadata
 */

/** @type {AsyncLocalStorage<{ responder: any, context: string }>} */
export const served = new AsyncLocalStorage();

/** @returns {Context} */
export function context() {
  const asked = served.getStore();
  if (!asked?.context) throw new Error("no call is being served here");
  const { service, group, address, metadata, seconds } = JSON.parse(asked.context);
  return {
    service: service ?? undefined,
    group: group ?? undefined,
    address: address ?? undefined,
    metadata: Object.fromEntries(metadata),
    timeout: seconds === null ? undefined : 1000 * seconds,
    setReplyMetadata: (key, value) => asked.responder.setReplyMetadata(key, value),
  };
}

/**
 * Sends what `work` writes, or else why it failed.
 * @param {string} what
 * @param {any} responder
 * @param {() => Promise<import("./bytes.js").Writer>} work
 */
export async function answer(what, responder, work) {
  try {
    const { bytes, objects } = await work();
    responder.send(bytes, objects);
  } catch (thrown) {
    responder.fail(JSON.stringify(failureOf(what, thrown)));
  }
}

/**
 * @param {string} what
 * @param {unknown} thrown
 */
function failureOf(what, thrown) {
  if (thrown instanceof FarcallError)
    return received.has(thrown) ? { kind: "trap", message: `${what} failed`, cause: thrown } : thrown;
  // The caller may be a stranger's code, so the details stay here.
  const isMisfit = thrown instanceof Misfit;
  console.error(`farcall: ${what} failed:`, isMisfit ? `its result${thrown.place}: ${thrown.message}` : thrown);
  const name = thrown instanceof Error && !(thrown instanceof Err) ? thrown.name : "a value";
  return { kind: "trap", message: isMisfit ? `${what} gave a value of the wrong type` : `${what} threw ${name}` };
}
