// Streams that have come, and iterables that feed streams.

import { Reader } from "./bytes.js";
import { attempt, perform } from "./native.js";

/** The most items that are sent at once, of those that are all there. */
const BATCH = 256;
const CHUNK = 255 << 10;

/**
 * An async iterator of a stream's items, or of chunks if they are bytes. It throws if the stream fails,
 * so an end means that nothing is missing. Leaving a loop over it tells the writer.
 * @template [T=any]
 */
export class Stream {
  #reader;
  #items;

  /**
   * @param {any} handle
   * @param {import("./codec.js").Codec} batch
   * @param {AbortSignal} [signal]
   */
  constructor(handle, batch, signal) {
    this.#reader = attempt(() => handle.read());
    this.#items = itemsOf(this.#reader, batch, signal);
  }

  /** @returns {Promise<IteratorResult<T, void>>} */
  next() {
    return this.#items.next();
  }

  /** @returns {Promise<IteratorResult<T, void>>} */
  return() {
    this.#reader.close();
    return this.#items.return();
  }

  [Symbol.asyncIterator]() {
    return this;
  }

  [Symbol.dispose]() {
    this.#reader.close();
  }
}

/**
 * @param {any} reader
 * @param {import("./codec.js").Codec} codec
 * @param {AbortSignal} [signal]
 * @returns {AsyncGenerator<any, void>}
 */
async function* itemsOf(reader, codec, signal) {
  try {
    for (let received; (received = await perform(signal, (cancel) => reader.batch(cancel))); ) {
      const batch = codec.read(new Reader(received, signal));
      if (typeof batch === "number") for (let left = batch; left > 0; left--) yield;
      else if (Array.isArray(batch)) yield* batch;
      else yield batch;
    }
  } finally {
    reader.close();
  }
}

/**
 * What gives `value`'s next batch, which is empty at the end. `null` if it cannot be a stream.
 * @param {any} value
 * @param {boolean} isBytes
 * @returns {(() => Promise<ArrayLike<unknown>>) | null}
 */
export function batchesOf(value, isBytes) {
  if (typeof value !== "object" || value === null) return null;
  if (value instanceof Uint8Array || (Array.isArray(value) && !(isBytes && typeof value[0] === "object"))) {
    let done = 0;
    return async () => value.slice(done, (done += isBytes ? CHUNK : BATCH));
  }
  const iterator = (value[Symbol.asyncIterator] ?? value[Symbol.iterator])?.call(value);
  if (!iterator) return null;
  return async () => {
    for (;;) {
      const { done, value: item } = await iterator.next();
      if (done) return [];
      if (!isBytes || !(item instanceof Uint8Array)) return [item];
      if (item.length > 0) return item;
    }
  };
}
