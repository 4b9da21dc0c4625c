// The wire's numbers and text.

import { fromJson } from "./errors.js";

/** @param {string} why */
export function malformed(why) {
  return fromJson({ kind: "trap", message: `a value that came is not of its type: ${why}`, ran: "perhaps" });
}

export class Writer {
  buffer = Buffer.allocUnsafe(256);
  at = 0;
  /** @type {unknown[]} */
  objects = [];

  /** @param {any} handle The object that is called, or that is being served. */
  constructor(handle) {
    this.handle = handle;
  }

  get bytes() {
    return this.buffer.subarray(0, this.at);
  }

  /** @param {number} size */
  reserve(size) {
    if (this.at + size <= this.buffer.length) return;
    const larger = Buffer.allocUnsafe(Math.max(2 * this.buffer.length, this.at + size));
    this.buffer.copy(larger, 0, 0, this.at);
    this.buffer = larger;
  }

  /** @param {number} value */
  byte(value) {
    this.reserve(1);
    this.buffer[this.at++] = value;
  }

  /** @param {number} value */
  unsigned(value) {
    for (; value > 127; value = Math.floor(value / 128)) this.byte(value % 128 | 128);
    this.byte(value);
  }

  /** @param {bigint} value */
  big(value) {
    for (; value > 127n; value >>= 7n) this.byte(Number(value & 127n) | 128);
    this.byte(Number(value));
  }

  /** @param {bigint} value */
  signed(value) {
    for (; value > 63n || value < -64n; value >>= 7n) this.byte(Number(value & 127n) | 128);
    this.byte(Number(value & 127n));
  }

  /**
   * @param {number} value
   * @param {4 | 8} size
   */
  float(value, size) {
    this.reserve(size);
    this.at = this.buffer[size === 4 ? "writeFloatLE" : "writeDoubleLE"](value, this.at);
  }

  /** @param {string | Uint8Array} data */
  raw(data) {
    this.reserve(Buffer.byteLength(data));
    if (typeof data === "string") this.at += this.buffer.write(data, this.at);
    else this.buffer.set(data, (this.at += data.length) - data.length);
  }

  /** @param {string | Uint8Array} data */
  counted(data) {
    this.unsigned(Buffer.byteLength(data));
    this.raw(data);
  }

  /** @param {unknown} handle */
  object(handle) {
    this.unsigned(this.objects.push(handle) - 1);
  }
}

export class Reader {
  at = 0;

  /**
   * @param {{ bytes: Buffer, objects: any[] }} received
   * @param {AbortSignal} [signal] Ends the streams among the values.
   */
  constructor({ bytes, objects }, signal) {
    this.buffer = bytes;
    this.objects = objects;
    this.signal = signal;
  }

  /**
   * Passes over `size` bytes, and returns where they start.
   * @param {number} size
   */
  take(size) {
    if (size > this.buffer.length - this.at) throw malformed("it ends early");
    return (this.at += size) - size;
  }

  byte() {
    return this.buffer[this.take(1)];
  }

  /** A number below `bound`. */
  unsigned(bound = 2 ** 32) {
    for (let value = 0, scale = 1; scale < 2 ** 35; scale *= 128) {
      const byte = this.byte();
      value += (byte & 127) * scale;
      if (byte < 128 && value < bound) return value;
      if (byte < 128) break;
    }
    throw malformed("a number is out of range");
  }

  /** @param {boolean} isSigned */
  big(isSigned) {
    for (let value = 0n, bits = 7; bits <= 70; bits += 7) {
      const byte = this.byte();
      value |= BigInt(byte & 127) << BigInt(bits - 7);
      if (byte < 128) return isSigned ? BigInt.asIntN(bits, value) : value;
    }
    throw malformed("a number is out of range");
  }

  /** Every item takes a byte at least. */
  count() {
    return this.unsigned(this.buffer.length - this.at + 1);
  }

  /** @param {number} size */
  text(size) {
    return this.buffer.toString("utf8", this.take(size), this.at);
  }

  object() {
    return this.objects[this.unsigned(this.objects.length)];
  }
}
