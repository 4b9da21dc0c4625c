// Uses `farcall mcp` through the protocol's official client. Its arguments are the SDK's folder, and the command.

import assert from "node:assert/strict";
import { createRequire } from "node:module";

const [tools, command, ...args] = process.argv.slice(2);
const require = createRequire(`${tools}/`);
const { Client } = require("@modelcontextprotocol/sdk/client/index.js");
const { StdioClientTransport } = require("@modelcontextprotocol/sdk/client/stdio.js");

const client = new Client({ name: "test", version: "1" });
await client.connect(new StdioClientTransport({ command, args, env: process.env }));
const listed = (await client.listTools()).tools;
const tool = (name) => listed.find((it) => it.name === name);
assert.match(tool("flow_try-count").description, /^Fails for a `to` of 0/);
assert.equal(tool("kinds_echo-person").inputSchema.properties.value.properties.home.properties.x.type, "integer");
assert.ok(!JSON.stringify(listed).includes("$ref") && !tool("flow_tickets"));

for (const [name, given, isError, text] of [
  ["kinds_values_add", { a: 1, b: 2 }, false, /^3$/],
  ["flow_shout", { words: ["a"] }, false, /^\["A"\]$/],
  ["flow_try-count", { to: 0 }, true, /nothing to count/],
  ["flow_add", { a: "x" }, true, /type-mismatch/],
  ["flow_count-and-crash", { to: 1 }, true, /trap/],
]) {
  const result = await client.callTool({ name, arguments: given });
  assert.equal(result.isError, isError);
  assert.match(result.content[0].text, text);
}
await assert.rejects(client.callTool({ name: "absent" }), /no tool/);
await client.close();
