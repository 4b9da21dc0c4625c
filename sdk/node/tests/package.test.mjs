// The package, against a real host. `cargo xtask test` runs this beside the installed package.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { after, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { Err, Host, connect, context, options } from "farcall";

const guest = (name) => `${process.env.FARCALL_GUESTS}/${name}.wasm`;
const host = await Host.start({ listen: "farcalls://127.0.0.1:0" });
after(() => host.close());

async function until(condition) {
  while (!(await condition())) await sleep(10);
}

async function all(stream) {
  const items = [];
  for await (const item of stream) items.push(item);
  return items;
}

test("every type comes back", async () => {
  const it = await host.load(guest("kinds"));
  const person = { name: "é", age: 3, note: undefined, home: { x: -1, y: 2 }, tags: ["a"] };
  for (const [call, value] of [
    [it.echoU64, 2n ** 64n - 1n],
    [it.echoS8, -128],
    [it.echoU32, 2 ** 32 - 1],
    [it.echoChar, "👋"],
    [it.echoBytes, new Uint8Array([0, 255])],
    [it.echoTuple, [1, "a", 0.5]],
    [it.echoPeople, [person, person]],
    [it.echoColour, "blue"],
    [it.echoAccess, { read: true, write: false, run: true }],
    [it.echoMixedList, [{ tag: "nothing" }, { tag: "whole", val: -(2n ** 63n) }]],
    [it.echoNestedOption, { tag: "some", val: undefined }],
  ])
    assert.deepEqual(await call(value), value);
  for (let bits = 0n, seed = 7099n; bits < 64n; bits++) {
    seed = BigInt.asIntN(64, seed * 6364136223846793005n + 1n);
    assert.equal(await it.echoS64(seed >> bits), seed >> bits);
    assert.equal(await it.echoU64(BigInt.asUintN(64, seed) >> bits), BigInt.asUintN(64, seed) >> bits);
  }
  await assert.rejects(it.echoResult({ tag: "err", val: "no" }), new Err("no"));
  assert.deepEqual([await it.values.add(1, 2), await it["test:plain/floats"].add(1, 0.5)], [3, 1.5]);
  await assert.rejects(it.add(1, 2), /ambiguous/);
  const wrong = [{ ...person, home: { x: 1, y: "2" } }];
  await assert.rejects(it.echoPeople(wrong), { kind: "type-mismatch", ran: "no", message: /value\[0\]\.home\.y: expected s32/ });
  await assert.rejects(it.echoPoint({ x: 1, y: 2, z: 3 }), /no field `z`/);
});

test("resources are freed when they are disposed of or collected", async () => {
  const it = await host.load(guest("counters"));
  const counter = await it.counter(5);
  assert.equal(await it.sum([counter, await it.counter.zero()]), 5);
  counter[Symbol.dispose]();
  await assert.rejects(counter.get(), { kind: "no-such-object" });
  await until(async () => (globalThis.gc(), (await it.live()) === 0));
  await assert.rejects(it.crash(), { kind: "trap", ran: "in-part" });
});

test("plain objects serve imports and callbacks, and a cycle is a deadlock", async () => {
  const next = { hop: async () => [context().service] };
  const hopper = await host.bind("hopper", guest("hopper"), { imports: { "test:hopper/hops": next } });
  const gate = { pass: () => hopper.hop(0).catch(({ kind }) => kind === "deadlock") };
  assert.deepEqual(await hopper.hop(1, gate), [undefined, "hopper"]);
  await assert.rejects(hopper.hop(1, {}), /first: the object has no method `pass`/);
});

test("streams are async iterators, and a signal gives up calls and streams", async () => {
  const it = await host.load(guest("flow"));
  assert.deepEqual(await all(await it.shout(await it.shout(["a", "b"]))), ["A", "B"]);
  assert.equal(`${Buffer.concat(await all(await it.upper(Buffer.from("ab"))))}`, "AB");
  assert.equal(await it.awaitValue(it.later("x", 1)), "x");
  await assert.rejects(all(await it.countAndCrash(1)), { kind: "trap" });
  const brief = () => options(it, { signal: AbortSignal.timeout(200) });
  await assert.rejects(brief().ticks(5).then(all), { name: "TimeoutError" });
  await until(async () => (await it.running()) === 0);
  await assert.rejects(brief().sleep(600_000), { name: "TimeoutError" });
  await assert.rejects(options(it, { timeout: 50 }).sleep(600_000), { kind: "deadline" });
});

test("keys, idempotency keys and parcels", async () => {
  const it = await host.bind("keyed", guest("flow"), { policy: { allow: { state: true } }, mode: "per-key" });
  const once = options(it, { key: "ada", idempotencyKey: "k" });
  assert.deepEqual([await once.incrementSlowly(), await once.incrementSlowly()], [1n, 1n]);
  const [policy, task] = [{ allow: { code: ["caller"] } }, await (await host.parcel(guest("pi"))).make(4)];
  assert.equal(await (await host.load(guest("engine"), { policy })).run(task), "3.1415");
  assert.equal(await (await host.open(task, policy)).execute(), "3.1415");
});

test("a tenant is administered, and connects over TLS", async () => {
  await host.setGroup("acme", { public: false });
  await host.setSecret("key", "v", { group: "acme" });
  const tenant = await connect(host.urls[1], { token: await host.createToken({ group: "acme" }) });
  await (await tenant.bind("acme/k", guest("kinds"))).nothing();
  assert.deepEqual(await tenant.secrets(), ["key"]);
  assert.match((await tenant.logs("acme/k"))[0].text, /bound to/);
  await assert.rejects((await connect(host.urls[1])).lookup("acme/k"), { kind: "denied" });
  assert.equal((await host.usage({ group: "acme" }))[0].calls, 1);
});

test("a program that closes nothing exits when its work is done", () => {
  const program = `import { Host } from "farcall";
    const imports = { "example:plugins/shop": { orders: () => [1n] } };
    console.log(await (await (await Host.start()).load("${guest("plugin-acme")}", { imports })).price("a", 100));`;
  assert.equal(`${execFileSync(process.execPath, ["--input-type=module", "-e", program])}`, "95n\n");
});

test("times are in milliseconds, and a misspelt option is refused", async () => {
  const echo = await host.bind("idle", guest("echo"), { idle: 5000 });
  assert.equal((await host.status("idle")).idle, 5000);
  assert.throws(() => options(echo, { timout: 100 }), /no option `timout`/);
  assert.throws(() => options(echo, { timeout: "1s" }), /milliseconds/);
  await assert.rejects(connect(host.urls[0], { tokn: "" }), /no option `tokn`/);
  await assert.rejects((await host.load(guest("flow"))).sum([1, "x"]), ({ cause }) => /batch\[1\]/.test(cause.message));
});
