// Hosts: this program's own, and those elsewhere.

import { mkdtemp, rm, writeFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { Admin, asFile } from "./admin.js";
import { startChild } from "./command.js";
import { attempt, native, perform, toml } from "./native.js";
import { asError, checkOptions, isStub, serve, stateOf, stubOf } from "./stub.js";

/**
 * @typedef {string | URL | string[] | Uint8Array | ArrayBuffer} Codebase A path or a URL, several mirrors, or the component.
 * @typedef {{
 *   imports?: Record<string, object>, policy?: import("./admin.js").Settings,
 *   settings?: Record<string, string>, callers?: string[], signal?: AbortSignal, [flag: string]: unknown,
 * }} BindOptions `imports` has an object for each interface that this program serves. Other keys are
 *   the flags of `farcall bind`, such as `mode` and `group`.
 * @typedef {{
 *   token?: string, timeout?: number, caFiles?: string[], certificate?: string, privateKey?: string,
 *   insecure?: boolean,
 * }} ConnectOptions `timeout` is the milliseconds that a call waits if it has no timeout of its own.
 */

/** A client of one host. It dials at its first call, and again whenever it has to. */
export class Connection extends Admin {
  #session;
  #ended;
  /** @type {NodeJS.Timeout | undefined} */
  #keepAlive;

  /**
   * @param {string | undefined} url
   * @param {ConnectOptions} given
   * @param {() => Promise<void>} [ended] Waits for the host, if it is this program's own.
   */
  constructor(url, given, ended) {
    checkOptions(given, ["token", "timeout", "caFiles", "certificate", "privateKey", "insecure"]);
    const { token, timeout, caFiles = [], certificate, privateKey, insecure = false } = given;
    const variables = { ...(url && { FARCALL_HOST: url }), ...(token && { FARCALL_TOKEN: token }) };
    super(variables, { tlsCa: caFiles, tlsCert: certificate, tlsKey: privateKey, insecure });
    const options = { url, token, seconds: timeout && timeout / 1000, caFiles, certificate, privateKey, insecure };
    this.#session = attempt(() => new native.Session(JSON.stringify(options)));
    this.#ended = ended;
  }

  /**
   * A stub for a name at this host, or for any farcall URL.
   * @template [T=any]
   * @param {string} target
   * @param {{ signal?: AbortSignal }} options
   * @returns {Promise<T>}
   */
  async lookup(target, { signal } = {}) {
    return stubOf(await perform(signal, (cancel) => this.#session.lookup(target, cancel)));
  }

  /**
   * Runs a component as a plugin, which has no name and stops with its last stub.
   * @template [T=any]
   * @param {Codebase} codebase
   * @param {BindOptions} options
   * @returns {Promise<T>}
   */
  async load(codebase, { imports = {}, policy, settings, callers, signal, ...flags } = {}) {
    const [[file, stdin], names] = [asFile(policy), Object.keys(imports)];
    const given = { imports: names.length > 0, policy: file, set: settings, callers: callers?.join(",") };
    const binding = await this.#withCode("sdk bind", codebase, { ...given, ...flags, stdin, signal });
    const objects = names.map((name) =>
      isStub(imports[name]) ? stateOf(imports[name]).handle : this.#serve(imports[name], binding.origin, binding.wit, null, name),
    );
    const { service, told } = await perform(signal, (cancel) => this.#session.bind(JSON.stringify(binding), names, objects, cancel));
    for (const warning of JSON.parse(told).warnings) process.emitWarning(warning, "FarcallWarning");
    return stubOf(service);
  }

  /**
   * As `load`, under a name. With `replace: true` it takes the place of what has the name.
   * @template [T=any]
   * @param {string} name
   * @param {Codebase} codebase
   * @param {BindOptions} [options]
   * @returns {Promise<T>}
   */
  bind(name, codebase, options) {
    return this.load(codebase, { ...options, name });
  }

  /**
   * A stub for `value`, which serves an interface of the WIT at that path, or else its exports.
   * @param {object} value
   * @param {string} wit
   * @param {string} [name]
   */
  export(value, wit, name) {
    return stubOf(this.#serve(value, {}, null, wit, name));
  }

  /**
   * Names any stub. The process then stays alive to serve it, until this is closed.
   * @param {string} name
   * @param {object} stub
   * @param {{ replace?: boolean }} options
   */
  async bindObject(name, stub, { replace = false } = {}) {
    await perform(undefined, () => this.#session.bindObject(name, stateOf(stub).handle, replace));
    this.#keepAlive ??= setInterval(() => {}, 2 ** 30);
  }

  /**
   * A stub whose functions make parcels: objects that run wherever they are sent.
   * @param {Codebase} codebase
   */
  async parcel(codebase) {
    const printed = JSON.stringify(await this.#withCode("sdk code", codebase, {}));
    return stubOf(attempt(() => this.#session.code(printed)));
  }

  /**
   * Runs a parcel in this host, if `policy` has its code under `allow.code`.
   * @param {object} parcel
   * @param {object} policy
   */
  async open(parcel, policy) {
    return stubOf(await perform(undefined, () => this.#session.openParcel(stateOf(parcel).handle, toml(policy))));
  }

  /** Gives up every object, and stops the host if it is this program's own. */
  async close() {
    clearInterval(this.#keepAlive);
    await perform(undefined, () => this.#session.close(Boolean(this.#ended)));
    await this.#ended?.();
  }

  [Symbol.asyncDispose]() {
    return this.close();
  }

  /**
   * @param {object} value
   * @param {object} origin
   * @param {string | null} text
   * @param {string | null} path
   * @param {string} [name]
   */
  #serve(value, origin, text, path, name) {
    try {
      return serve(value, (server) => this.#session.export(server, JSON.stringify(origin), text, path, name));
    } catch (thrown) {
      throw asError(thrown, name ? [`it is to serve ${name}`] : []);
    }
  }

  /**
   * @param {string} command
   * @param {Codebase} codebase
   * @param {Parameters<Admin["command"]>[2]} options
   * @returns {Promise<any>}
   */
  async #withCode(command, codebase, options) {
    if (codebase instanceof ArrayBuffer) codebase = new Uint8Array(codebase);
    if (!(codebase instanceof Uint8Array)) return (await this.command(command, [codebase].flat().map(String), options))[0];
    const folder = await mkdtemp(join(tmpdir(), "farcall-"));
    try {
      await writeFile(join(folder, "plugin.wasm"), codebase);
      return await this.#withCode(command, join(folder, "plugin.wasm"), options);
    } finally {
      await rm(folder, { recursive: true });
    }
  }
}

/** A host of this program's own, in a child process. */
export class Host extends Connection {
  /** @type {string[]} Where it listens: its private socket, and then any ports that the flags opened. */
  urls = [];
  /** The operator's token. */
  token = "";

  /**
   * The options are the flags of `farcall serve`. It keeps nothing but compiled code, unless it is given a
   * folder as `data`.
   * @param {{ timeout?: number, [flag: string]: unknown }} options
   */
  static async start({ timeout, ...flags } = {}) {
    const { urls, token, ended } = await startChild(flags);
    return Object.assign(new Host(urls[0], { token, timeout }, ended), { urls, token });
  }
}

/**
 * A client of the host at `url`. What is not given comes from the `FARCALL_*` variables.
 * @param {string} [url]
 * @param {ConnectOptions} options
 */
export async function connect(url, options = {}) {
  return new Connection(url, options);
}
