// The native module. What it throws is a failure as JSON.

import { createRequire } from "node:module";
import { fromNative } from "./errors.js";

/** @type {any} */
export const native = createRequire(import.meta.url)("../farcall.node");

/**
 * @template T
 * @param {() => T} work
 */
export function attempt(work) {
  try {
    return work();
  } catch (thrown) {
    throw fromNative(thrown);
  }
}

/**
 * Waits for a native operation, which is given up if `signal` is aborted.
 * @param {AbortSignal | undefined} signal
 * @param {(cancel: unknown) => Promise<any>} start
 */
export async function perform(signal, start) {
  signal?.throwIfAborted();
  const cancel = signal && new native.Cancel();
  const abort = () => cancel.cancel();
  signal?.addEventListener("abort", abort);
  try {
    return await start(cancel);
  } catch (thrown) {
    signal?.throwIfAborted();
    throw fromNative(thrown);
  } finally {
    signal?.removeEventListener("abort", abort);
  }
}

/**
 * The TOML that has the keys and tables of `settings`.
 * @param {object} settings
 * @returns {string}
 */
export function toml(settings) {
  return attempt(() => native.toml(JSON.stringify(settings)));
}
