// Load sandboxed WebAssembly from a URL, and call services on any farcall host.

export { Err, FarcallError } from "./errors.js";
export { Connection, Host, connect } from "./host.js";
export { context } from "./serving.js";
export { Stream } from "./streams.js";
export { describe, options, release, url } from "./stub.js";
