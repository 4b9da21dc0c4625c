// farcall's own failures, and WIT's `err`.

/**
 * @typedef {{
 *   kind: string, message: string, ran?: string | null, notes?: string[], help?: string | null,
 *   cause?: Failure | null,
 * }} Failure
 */

/** The failures that came from farcall, as against those that a served method made itself. */
export const received = new WeakSet();

/** A call or a command that failed. */
export class FarcallError extends Error {
  /** @param {Failure} failure */
  constructor({ kind, message, ran, notes = [], help, cause }) {
    const lines = [`${kind}: ${message}`, ...notes, ...(help ? [`help: ${help}`] : [])];
    super(lines.join("\n  "), cause ? { cause: new FarcallError(cause) } : {});
    this.name = "FarcallError";
    /** A word such as "denied" or "trap". */
    this.kind = kind;
    /** "no", "in-part" or "perhaps". */
    this.ran = ran ?? "no";
    this.detail = message;
    this.help = help ?? undefined;
  }

  /** @returns {Failure} */
  toJSON() {
    const cause = this.cause instanceof FarcallError ? this.cause.toJSON() : null;
    return { kind: this.kind, message: this.detail, ran: this.ran, help: this.help, cause };
  }
}

/**
 * The `err` of a function's result.
 * @template [T=any]
 */
export class Err extends Error {
  /** @param {T} value */
  constructor(value) {
    super(typeof value === "string" ? value : "the function returned `err`");
    this.name = "Err";
    this.value = value;
    /** The same, by jco's name for it. */
    this.payload = value;
  }
}

/** @param {Failure} failure */
export function fromJson(failure) {
  const error = new FarcallError(failure);
  received.add(error);
  return error;
}

/** @param {unknown} thrown */
export function fromNative(thrown) {
  const isNative = thrown instanceof Error && "code" in thrown && thrown.code === "GenericFailure";
  return isNative && thrown.message.startsWith("{") ? fromJson(JSON.parse(thrown.message)) : thrown;
}
