// Stubs, and objects as values. A stub's properties are the service's alone, so farcall's own operations
// are functions.

import { Reader, Writer, malformed } from "./bytes.js";
import { Misfit, camel, codecOf, isSet, misfit, writeAt } from "./codec.js";
import { Err, FarcallError, fromJson } from "./errors.js";
import { attempt, perform } from "./native.js";
import { answer, served } from "./serving.js";
import { Stream, batchesOf } from "./streams.js";

/**
 * @typedef {import("./codec.js").Codec} Codec
 * @typedef {{ at: number, interface: string, path: string[] }} Entry
 * @typedef {{ text: string, params: [string, Codec][], result: Codec | null, isResult: boolean }} Plan
 * @typedef {object} CallOptions
 * @property {number} [timeout] In milliseconds.
 * @property {AbortSignal} [signal] Gives up the calls, and the streams that they return.
 * @property {Record<string, string>} [metadata]
 * @property {string} [idempotencyKey]
 * @property {string} [key] Picks one object of a `per-key` service.
 * @property {boolean} [oneWay]
 * @property {Record<string, string>} [replyMetadata] Gets the metadata of each reply.
 * @typedef {{ handle: any, options: CallOptions }} State
 */

/** Each cache is emptied when it has this many. */
const MOST_CACHED = 4096;

/** @type {WeakMap<object, State>} */
const states = new WeakMap();
const entriesOf = cached((text) => /** @type {Entry[]} */ (JSON.parse(text)));
const planOf = cached(makePlan);

/**
 * @param {any} handle
 * @param {CallOptions} options
 * @returns {any}
 */
export function stubOf(handle, options = {}) {
  /** @type {Record<string | symbol, any>} */
  const stub = { [Symbol.dispose]: () => handle.release() };
  const [state, entries] = [{ handle, options }, entriesOf(handle.functions())];
  const interfaces = [...new Set(entries.map((it) => it.interface))].filter(Boolean);
  const shortName = (/** @type {string} */ name) => nameOf(name.replace(/^.*\/|@.*$/g, ""));
  for (const name of interfaces) {
    const value = fill({}, entries.filter((it) => it.interface === name), state);
    const isUnique = interfaces.filter((other) => shortName(other) === shortName(name)).length === 1;
    for (const key of [name, name.split("@")[0], ...(isUnique ? [shortName(name)] : [])])
      Object.defineProperty(stub, key === "then" ? "then_" : key, { value, configurable: true, writable: true });
  }
  states.set(stub, state);
  return fill(stub, entries, state);
}

/**
 * The same object, whose calls have these options besides those that `stub` has.
 * @template {object} S
 * @param {S} stub
 * @param {CallOptions} more
 * @returns {S}
 */
export function options(stub, more) {
  const { handle, options } = stateOf(stub);
  const all = { ...options, ...more };
  const { timeout, metadata, idempotencyKey, key, oneWay } = all;
  checkOptions(more, ["timeout", "metadata", "idempotencyKey", "key", "oneWay", "replyMetadata", "signal"]);
  const told = { seconds: timeout && timeout / 1000, metadata: Object.entries(metadata ?? {}), idempotencyKey, key, oneWay };
  return stubOf(attempt(() => handle.withOptions(JSON.stringify(told))), all);
}

/**
 * A misspelt option must not pass for one that was left out.
 * @param {{ timeout?: unknown }} given
 * @param {string[]} known
 */
export function checkOptions(given, known) {
  const unknown = Object.keys(given).find((name) => !known.includes(name));
  if (unknown) throw fromJson({ kind: "type-mismatch", message: `there is no option \`${unknown}\``, help: `write one of ${known.join(", ")}` });
  if (typeof (given.timeout ?? 0) !== "number") throw fromJson({ kind: "type-mismatch", message: "timeout: expected a number of milliseconds" });
}

/**
 * What another program can look this object up by, for as long as something holds it.
 * @param {object} stub
 * @returns {string}
 */
export function url(stub) {
  return attempt(() => stateOf(stub).handle.url());
}

/**
 * A service's WIT.
 * @param {object} stub
 * @returns {string}
 */
export function describe(stub) {
  return stateOf(stub).handle.wit();
}

/**
 * Gives the object up now, and not when the stub is collected. So does the end of a `using`.
 * @param {object} stub
 */
export function release(stub) {
  stateOf(stub).handle.release();
}

/** @param {object} stub */
export function stateOf(stub) {
  const state = states.get(stub);
  if (!state) throw new TypeError("expected a farcall stub");
  return state;
}

/** @param {unknown} value */
export function isStub(value) {
  return states.has(Object(value));
}

/**
 * Serves `value`'s methods through the handle that `make` returns, which is `null` if it cannot.
 * @param {any} value
 * @param {(server: (asked: any) => void) => any} make
 */
export function serve(value, make) {
  /** @type {Map<number, [string, Function, Plan]>} */
  const methods = new Map();
  const target = { value, methods, family: null };
  const handle = attempt(() => make(serverOf(target)));
  if (!handle) return null;
  target.family = handle.withoutReference();
  const entries = entriesOf(handle.functions());
  for (const { at, path } of entries) {
    const name = nameOf(path.join("-"));
    const method = value[name] ?? (entries.length === 1 ? value : undefined);
    if (typeof method !== "function") throw new Misfit(`the object has no method \`${name}\``);
    methods.set(at, [name, method, planOf(attempt(() => handle.types(at)))]);
  }
  return handle;
}

/**
 * This is apart from `serve`, so that it does not hold its own handle, which would never be collected.
 * @param {{ value: unknown, methods: Map<number, [string, Function, Plan]>, family: unknown }} target
 */
function serverOf(target) {
  return (/** @type {any} */ asked) => {
    const [name, method, plan] = /** @type {[string, Function, Plan]} */ (target.methods.get(asked.at));
    const work = () => invoke(target.value, method, plan, asked.values, new Writer(target.family));
    served.run(asked, answer, `\`${name}\``, asked.responder, work);
  };
}

/**
 * @param {unknown} self
 * @param {Function} method
 * @param {Plan} plan
 * @param {any} values
 * @param {Writer} out
 */
async function invoke(self, method, { params, result, isResult }, values, out) {
  const from = new Reader(values);
  let value;
  try {
    value = await method.apply(self, params.map(([, codec]) => codec.read(from)));
    if (isResult) value = { tag: "ok", val: value };
  } catch (thrown) {
    if (!isResult || !(thrown instanceof Err)) throw thrown;
    value = { tag: "err", val: thrown.value };
  }
  result?.write(out, value);
  return out;
}

/**
 * A function named `then` would make its stub pass for a promise.
 * @param {string} label
 */
function nameOf(label) {
  return label === "then" ? "then_" : camel(label);
}

/**
 * Gives `target` each function whose name only one interface has.
 * @param {any} target
 * @param {Entry[]} entries
 * @param {State} state
 */
function fill(target, entries, state) {
  const define = (/** @type {object} */ on, /** @type {string} */ label, /** @type {unknown} */ value) =>
    Object.defineProperty(on, nameOf(label), { value, enumerable: true, configurable: true, writable: true });
  for (const label of new Set(entries.map(({ path }) => path[0]))) {
    const named = entries.filter(({ path }) => path[0] === label);
    const owners = [...new Set(named.map((it) => it.interface))];
    if (owners.length > 1 && !owners.includes("")) {
      const help = `write one of ${owners.map((it) => `["${it}"].${nameOf(label)}`).join(", ")}`;
      define(target, label, () => Promise.reject(fromJson({ kind: "no-such-function", message: `\`${nameOf(label)}\` is ambiguous`, help })));
      continue;
    }
    const own = named.filter((it) => owners.length === 1 || it.interface === "");
    const plain = own.find(({ path }) => path.length === 1);
    const value = plain ? methodOf(plain.at, state) : {};
    for (const { at, path } of own) if (path.length > 1) define(value, path[1], methodOf(at, state));
    define(target, label, value);
  }
  return target;
}

/**
 * @param {number} at
 * @param {State} state
 */
function methodOf(at, { handle, options }) {
  /** @type {Plan | undefined} */
  let plan;
  return async (/** @type {unknown[]} */ ...values) => {
    const { text, params, result, isResult } = (plan ??= planOf(attempt(() => handle.types(at))));
    const out = new Writer(handle);
    try {
      if (values.slice(params.length).some(isSet)) throw new Misfit(`it takes ${params.length} arguments, and was given ${values.length}`);
      params.forEach(([name, codec], at) => writeAt(codec, out, values[at], name));
    } catch (thrown) {
      throw asError(thrown, [`the function is  ${text}`]);
    }
    const within = served.getStore()?.responder;
    const reply = await perform(options.signal, (cancel) => handle.call(at, out.bytes, out.objects, within, cancel));
    if (options.replyMetadata) Object.assign(options.replyMetadata, Object.fromEntries(reply.metadata));
    const value = options.oneWay ? undefined : result?.read(new Reader(reply, options.signal));
    if (isResult && value?.tag === "err") throw new Err(value.val);
    return isResult ? value?.val : value;
  };
}

/**
 * @param {unknown} thrown
 * @param {string[]} notes
 */
export function asError(thrown, notes = []) {
  if (!(thrown instanceof Misfit)) return thrown;
  return fromJson({ kind: "type-mismatch", message: placed(thrown), notes });
}

/** @param {Misfit} wrong */
function placed(wrong) {
  return [wrong.place.replace(/^\./, ""), wrong.message].filter(Boolean).join(": ");
}

/**
 * @param {string} json
 * @returns {Plan}
 */
function makePlan(json) {
  const { text, params, result } = JSON.parse(json);
  return {
    text,
    params: params.map((/** @type {[string, any]} */ [name, type]) => [camel(name), codecOf(type, HANDLES)]),
    result: result && codecOf(result, HANDLES),
    isResult: result?.kind === "result",
  };
}

/** @type {Record<string, import("./codec.js").Maker>} */
const HANDLES = {
  object: (type) => ({
    write(out, value) {
      const [[id], isObject] = [type.parts[0], Object(value) === value];
      const known = states.get(value)?.handle;
      if (known && !attempt(() => known.fits(id))) misfit(type, url(value));
      const handle = known ?? (isObject && serve(value, (server) => out.handle.serveResource(id, server)));
      out.object(handle || misfit(type, value));
    },
    read: (from) => stubOf(from.object()),
  }),
  stream(type, inner) {
    const [[, batchType]] = type.parts;
    const batch = inner(batchType);
    return {
      write: (out, value) => feed(out, batch, batchType, batchesOf(value, batchType.name === "list<u8>") ?? misfit(type, value)),
      read: (from) => new Stream(from.object(), batch, from.signal),
    };
  },
  future(type, inner) {
    const [[, batchType]] = type.parts;
    const batch = inner(batchType);
    return {
      write(out, value) {
        const left = [value];
        feed(out, batch, batchType, () => Promise.all(left.splice(0)));
      },
      read(from) {
        const value = valueOf(new Stream(from.object(), batch, from.signal), batchType.name === "list<u8>");
        // A future that nobody awaits must not end the process when it fails.
        value.catch(() => {});
        return value;
      },
    };
  },
};

/**
 * @param {Writer} out
 * @param {Codec} batch
 * @param {import("./codec.js").Type} type
 * @param {() => Promise<ArrayLike<unknown>>} next
 */
function feed(out, batch, type, next) {
  const family = out.handle.withoutReference();
  out.object(family.serveStream(feeder(family, batch, type.kind === "list", next)));
}

/**
 * This is apart from `feed`, so that it does not hold the stream that it feeds.
 * @param {any} family
 * @param {Codec} batch
 * @param {boolean} hasItems
 * @param {() => Promise<ArrayLike<unknown>>} next
 */
function feeder(family, batch, hasItems, next) {
  return (/** @type {any} */ { responder }) =>
    void answer("a stream's source", responder, async () => {
      const [items, out] = [await next(), new Writer(family)];
      try {
        writeAt(batch, out, hasItems ? items : items.length, "batch");
      } catch (thrown) {
        if (!(thrown instanceof Misfit)) throw thrown;
        throw new FarcallError({ kind: "type-mismatch", message: `a stream's ${placed(thrown)}` });
      }
      return out;
    });
}

/**
 * @param {Stream} stream
 * @param {boolean} isByte
 */
async function valueOf(stream, isByte) {
  for await (const value of stream) return isByte ? value[0] : value;
  throw malformed("a future has no value");
}

/**
 * @template T
 * @param {(key: string) => T} make
 * @returns {(key: string) => T}
 */
function cached(make) {
  const known = new Map();
  return (key) => {
    if (known.size >= MOST_CACHED) known.clear();
    return known.get(key) ?? known.set(key, make(key)).get(key);
  };
}
