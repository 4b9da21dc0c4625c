// Answers each line, `WORK SECONDS`, with that work's median time in microseconds.

import assert from "node:assert/strict";
import { createInterface } from "node:readline";
import { Host } from "farcall";

const host = await Host.start({ http: "127.0.0.1:0" });
const echo = await host.bind("echo", process.argv[2]);
const url = `${host.urls[1]}/call/echo/add`;
const works = {
  add: () => echo.add(20, 22),
  fetch: async () => (await fetch(url, { method: "POST", body: "[20, 22]" })).json(),
};

for await (const line of createInterface(process.stdin)) {
  const [[name, seconds], times] = [line.split(" "), []];
  for (const end = performance.now() + 1000 * seconds; performance.now() < end; ) {
    const before = performance.now();
    const result = await works[name]();
    times.push(performance.now() - before);
    assert.equal(result, 42);
  }
  console.log(1000 * times.sort((a, b) => a - b)[times.length >> 1]);
}
