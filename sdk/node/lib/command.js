// The `farcall` executable that the package carries: as a child host, and for administration.

import { spawn } from "node:child_process";
import { once } from "node:events";
import { createInterface } from "node:readline";
import { text } from "node:stream/consumers";
import { fileURLToPath } from "node:url";
import { fromJson } from "./errors.js";

const EXECUTABLE = fileURLToPath(new URL("../bin/farcall", import.meta.url));
const STOP_MILLISECONDS = 30_000;

/** The flags that take a time, where the executable reads a bare number as seconds. */
const TIMES = ["idle", "expires", "timeout", "olderThan", "clusterLease"];

/**
 * `callOnly: true` is `--call-only`. An array repeats its flag, and so does an object.
 * @param {Record<string, unknown>} options
 */
export function flags(options) {
  return Object.entries(options).flatMap(([name, value]) => {
    const flag = `--${name.replace(/[A-Z]/g, (capital) => `-${capital.toLowerCase()}`)}`;
    if (TIMES.includes(name) && typeof value === "number") return [`${flag}=${Math.ceil(value)}ms`];
    const isTable = value?.constructor === Object;
    const values = isTable ? Object.entries(value).map((pair) => pair.join("=")) : [value].flat();
    const given = values.filter((it) => it !== undefined && it !== null && it !== false);
    return given.map((it) => (it === true ? flag : `${flag}=${it instanceof URL ? fileURLToPath(it) : it}`));
  });
}

/**
 * The JSON values that a command prints.
 * @param {string[]} words
 * @param {Record<string, string>} variables
 * @param {string} stdin
 * @param {AbortSignal} [signal]
 * @returns {Promise<any[]>}
 */
export async function run(words, variables, stdin, signal) {
  const env = { ...process.env, FARCALL_LOG: "off", ...variables };
  const child = spawn(EXECUTABLE, ["--json", ...words], { env, signal });
  // A command that fails may not read its input.
  child.stdin.on("error", () => {}).end(stdin);
  const [out, errors, [code]] = await Promise.all([text(child.stdout), text(child.stderr), once(child, "close")]);
  if (code === 0) return out.split("\n").filter(Boolean).map((line) => JSON.parse(line));
  const last = errors.trim().split("\n").at(-1) ?? "";
  const unknown = { kind: "io", message: `farcall ended with ${code}`, ran: "perhaps" };
  throw fromJson(last.startsWith('{"error"') ? JSON.parse(last).error : unknown);
}

/**
 * Starts a host that ends when this process does, since its standard input then closes.
 * @param {Record<string, unknown>} options
 * @returns {Promise<{ urls: string[], token: string, ended: () => Promise<void> }>}
 */
export async function startChild(options) {
  // In a session of its own, it is spared the Ctrl-C that the program may want to handle.
  const child = spawn(EXECUTABLE, ["serve", "--child", ...flags(options)], {
    env: { FARCALL_LOG: "warn", ...process.env },
    stdio: ["pipe", "pipe", "inherit"],
    detached: true,
  });
  await once(child, "spawn");
  const exit = new Promise((resolve) => child.on("exit", resolve));
  const { value: line } = await createInterface(child.stdout)[Symbol.asyncIterator]().next();
  child.stdout.destroy();
  const { listening, token, error } = JSON.parse(line ?? "{}");
  if (!listening) throw fromJson(error ?? { kind: "usage", message: "the host did not start; it says why on standard error" });
  child.unref();
  /** @type {import("node:net").Socket} */ (child.stdin).unref();
  const ended = async () => {
    child.stdin.destroy();
    const timer = setTimeout(() => child.kill("SIGKILL"), STOP_MILLISECONDS);
    await exit;
    clearTimeout(timer);
  };
  return { urls: listening, token, ended };
}
