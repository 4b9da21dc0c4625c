// Loads a filter from a URL, passes standard input through it, and prints its stream.

import { Host } from "farcall";

const host = await Host.start();
const filter = await host.load(process.argv[2]);
for await (const chunk of await filter.upper(process.stdin)) process.stdout.write(chunk);
await host.close();
