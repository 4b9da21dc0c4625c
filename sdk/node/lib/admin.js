// Administration. Each method is a command of `farcall`, and its options are that one's flags.

import { camel } from "./codec.js";
import { flags, run } from "./command.js";
import { toml } from "./native.js";

/**
 * @typedef {string | object} Settings The path of a TOML file, or its keys and tables.
 * @typedef {{ group?: string }} InGroup
 */

/**
 * The file to name on a command line, and the command's standard input.
 * @param {Settings | undefined} settings
 * @returns {[string | undefined, string]}
 */
export function asFile(settings) {
  return typeof settings === "object" ? ["-", toml(settings)] : [settings, ""];
}

/**
 * @param {any} value
 * @returns {any}
 */
function record(value) {
  if (Array.isArray(value)) return value.map(record);
  return Object.fromEntries(Object.entries(value).map(([key, each]) => [camel(key), each]));
}

export class Admin {
  #variables;
  #network;

  /**
   * @param {Record<string, string>} variables
   * @param {Record<string, unknown>} network
   */
  constructor(variables, network) {
    this.#variables = variables;
    this.#network = network;
  }

  /**
   * Runs any command against this host, such as "state list", and returns its JSON lines.
   * @param {string} name
   * @param {string[]} values
   * @param {{ stdin?: string, signal?: AbortSignal, [flag: string]: unknown }} options
   */
  command(name, values = [], { stdin = "", signal, ...given } = {}) {
    const words = [...name.split(" "), ...flags({ ...this.#network, ...given }), "--", ...values];
    return run(words, this.#variables, stdin, signal);
  }

  /** @type {(...given: Parameters<Admin["command"]>) => Promise<any>} */
  #one = async (...given) => record((await this.command(...given))[0]);

  /** @returns {Promise<any[]>} What is bound: each with `name`, `mode`, `group`, `digest` and `interfaces`. */
  services() {
    return this.#one("list");
  }

  /** @param {string} [name] */
  status(name) {
    return this.#one("status", name === undefined ? [] : [name]);
  }

  /**
   * @param {string} name
   * @param {{ purge?: boolean }} [options]
   */
  async unbind(name, options) {
    await this.command("unbind", [name], options);
  }

  /** @param {string} name */
  rollback(name) {
    return this.#one("rollback", [name]);
  }

  /**
   * @param {string} name
   * @param {{ force?: boolean }} [options]
   */
  async deactivate(name, options) {
    await this.command("deactivate", [name], options);
  }

  /**
   * @param {string} name
   * @param {{ lines?: number }} [options]
   * @returns {Promise<any[]>} A service's latest lines: each with `time`, `level` and `text`.
   */
  async logs(name, options) {
    return record(await this.command("logs", [name], options));
  }

  /**
   * @param {InGroup & { since?: string, until?: string, by?: "hour" | "day" | "service" }} [options]
   * @returns {Promise<any[]>} A line for each group, or for each of its hours, days or services.
   */
  async usage(options) {
    return [await this.#one("usage", [], options)].flat();
  }

  /**
   * @param {string} name
   * @param {Settings} settings
   * @param {{ enforce?: boolean }} [options]
   */
  async setGroup(name, settings, options) {
    const [file, stdin] = asFile(settings);
    return this.#one("group set", [name, `${file}`], { ...options, stdin });
  }

  /** @param {string} name */
  group(name) {
    return this.#one("group get", [name]);
  }

  /** @returns {Promise<any[]>} */
  groups() {
    return this.#one("group list");
  }

  /** @param {string} name */
  async suspendGroup(name) {
    await this.command("group suspend", [name]);
  }

  /** @param {string} name */
  async resumeGroup(name) {
    await this.command("group resume", [name]);
  }

  /**
   * @param {string} name
   * @param {{ purge?: boolean }} [options]
   */
  async removeGroup(name, options) {
    await this.command("group remove", [name], options);
  }

  /**
   * @param {InGroup & { name?: string, callOnly?: boolean, monitor?: boolean, logs?: boolean }} [options]
   * @returns {Promise<string>}
   */
  async createToken(options) {
    return (await this.#one("token create", [], options)).token;
  }

  /**
   * @param {InGroup} [options]
   * @returns {Promise<any[]>}
   */
  tokens(options) {
    return this.#one("token list", [], options);
  }

  /**
   * @param {string} name
   * @param {InGroup} [options]
   */
  async revokeToken(name, options) {
    await this.command("token revoke", [name], options);
  }

  /**
   * @param {string} name
   * @param {string} value
   * @param {InGroup} [options]
   */
  async setSecret(name, value, options) {
    // The command drops one final newline.
    await this.command("secret set", [name], { ...options, stdin: `${value}\n` });
  }

  /**
   * @param {InGroup} [options]
   * @returns {Promise<string[]>}
   */
  async secrets(options) {
    return (await this.command("secret list", [], options)).map(({ name }) => name);
  }

  /**
   * @param {string} name
   * @param {InGroup} [options]
   */
  async removeSecret(name, options) {
    await this.command("secret remove", [name], options);
  }

  /**
   * @param {string} target
   * @param {{ only?: string[], expires?: string | number }} options
   * @returns {Promise<string>} The URL of a weaker reference, which works for whoever holds it.
   */
  async grant(target, { only, expires } = {}) {
    return (await this.#one("grant", [target], { only: only?.join(","), expires })).reference;
  }

  /** @param {string} grant */
  async revoke(grant) {
    await this.command("revoke", [grant]);
  }
}
