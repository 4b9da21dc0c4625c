// Settings, state, logging and HTTP for a farcall service.
//
//   const greeting = setting("GREETING") ?? "Hello";
//   state.set("visits", (state.get("visits") ?? 0) + 1);                // needs allow.state in the policy
//   log.info("a line for `farcall logs`");
//   const rates = (await http.get("https://example.com/rates")).json();  // needs allow.http

import { get } from "wasi:config/store@0.2.0-rc.1";
import { open } from "wasi:keyvalue/store@0.2.0-draft2";
import { log as write } from "wasi:logging/logging@0.1.0-draft";

/** @type {any} */
const engine = globalThis;

/**
 * What `--set KEY=VALUE` or a secret gives.
 * @param {string} key
 */
export function setting(key) {
  return get(key) ?? undefined;
}

/** @param {"debug" | "info" | "warn" | "error"} level */
function logger(level) {
  return (/** @type {unknown[]} */ ...parts) => write(level, "guest", parts.join(" "));
}

export const log = { debug: logger("debug"), info: logger("info"), warn: logger("warn"), error: logger("error") };

/** Values that outlast the instance, as JSON. A call's changes are one transaction. */
export const state = {
  /** @param {string} key */
  get(key) {
    const stored = withBucket((bucket) => bucket.get(key));
    return stored ? JSON.parse(new engine.TextDecoder().decode(stored)) : undefined;
  },
  /**
   * @param {string} key
   * @param {unknown} value
   */
  set: (key, value) => withBucket((bucket) => bucket.set(key, new engine.TextEncoder().encode(JSON.stringify(value)))),
  /** @param {string} key */
  delete: (key) => withBucket((bucket) => bucket.delete(key)),
  keys: () =>
    withBucket((bucket) => {
      let page = bucket.listKeys(undefined);
      const keys = [...page.keys];
      while (page.cursor) keys.push(...(page = bucket.listKeys(page.cursor)).keys);
      return keys;
    }),
};

/** @type {ReturnType<typeof open> | undefined} */
let opened;

/**
 * @template T
 * @param {(bucket: ReturnType<typeof open>) => T} work
 */
function withBucket(work) {
  try {
    return work((opened ??= open("default")));
  } catch (/** @type {any} */ thrown) {
    const { tag, val } = thrown.payload ?? { val: thrown };
    throw new Error(tag === "access-denied" ? "the policy lacks `state = true` under [allow]" : `the state failed: ${val}`);
  }
}

/** Any status is a response. This is the engine's `fetch`, so make the function that uses it `async`. */
export const http = {
  /**
   * @param {string} url
   * @param {Record<string, string>} [headers]
   */
  get: (url, headers) => http.request("GET", url, headers),
  /**
   * @param {string} url
   * @param {string | Uint8Array} body
   * @param {Record<string, string>} [headers]
   */
  post: (url, body, headers) => http.request("POST", url, headers, body),
  /**
   * @param {string} method
   * @param {string} url
   * @param {Record<string, string>} [headers]
   * @param {string | Uint8Array} [body]
   */
  async request(method, url, headers, body) {
    if (!engine.fetch) throw new Error("the QuickJS backend has no fetch; import wasi:http/client instead");
    try {
      const response = await engine.fetch(url, { method, headers, body });
      const bytes = new Uint8Array(await response.arrayBuffer());
      /** @type {string} */
      const text = new engine.TextDecoder().decode(bytes);
      const all = Object.fromEntries(response.headers);
      return { status: Number(response.status), headers: all, body: bytes, text, json: () => JSON.parse(text) };
    } catch (thrown) {
      throw new Error(`${method} ${url.split("?")[0]} failed, or the policy's [allow] http denies it: ${thrown}`);
    }
  },
};

/**
 * Wraps an exported interface. An `Error` that one of its functions throws is logged with the lines of your
 * own files, and its message is the `err` of a `result<T, string>`. For an `err` of another type, throw the value.
 * @template {object} T
 * @param {T} exported
 * @returns {T}
 */
export function service(exported) {
  for (const name of Object.getOwnPropertyNames(exported)) {
    const member = Object.getOwnPropertyDescriptor(exported, name)?.value;
    if (typeof member !== "function" || name === "constructor") continue;
    if (/^[A-Z]/.test(name)) [member, member.prototype].forEach(service);
    else Object.assign(exported, { [name]: guarded(member) });
  }
  return exported;
}

/** @param {Function} method */
function guarded(method) {
  /** @this {unknown} */
  return function (/** @type {unknown[]} */ ...values) {
    try {
      const result = method.apply(this, values);
      return result instanceof Promise ? result.catch(rethrow) : result;
    } catch (thrown) {
      return rethrow(thrown);
    }
  };
}

/** @param {unknown} thrown */
function rethrow(thrown) {
  if (!(thrown instanceof Error) || "payload" in thrown) throw thrown;
  /** @type {string[]} `bundle.config.js` writes this: the file and line of each line of the bundle. */
  const lines = JSON.parse("[/* lines */]".replace(/\/\*.*\*\//, ""));
  const frames = (thrown.stack ?? "").split("\n").flatMap((frame) => {
    const [, name, line] = /([\w$.]*)[*/<>]*(?:@| \().*:(\d+):\d+/.exec(frame) ?? [];
    const place = lines[Number(line) - 1];
    return place && !place.startsWith("farcall-guest.js") ? [`${name || "?"} (${place})`] : [];
  });
  thrown.stack = frames.join("\n");
  log.error([`${thrown}`, ...frames.slice(0, 8)].join(", at "));
  throw Object.assign(thrown, { payload: thrown.message });
}
