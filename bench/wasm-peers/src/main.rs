//! The systems that run WebAssembly, from their published crates.
//!
//! `serve` prints where it listens. A client reads lines of `WORK CALLERS SECONDS`, and answers each
//! with the figures of one round.

#[path = "../../src/load.rs"]
mod load;
mod on_extism;
mod wrpc_client;
mod wrpc_server;

use clap::Parser as _;
use load::{Result, call_rounds, runtime};
use wasmtime_cli::commands::ServeCommand;

const USAGE: &str = "\
usage: wasm-peers wasmtime serve ARGS...
       wasm-peers wrpc current-thread|multi-thread COMPONENT serve|call ADDRESS
       wasm-peers extism";

fn main() -> Result {
    let args: Vec<String> = std::env::args().skip(1).collect();
    let args: Vec<&str> = args.iter().map(String::as_str).collect();
    match args[..] {
        ["wasmtime", "serve", ..] => Ok(ServeCommand::try_parse_from(&args[1..])?.execute()?),
        ["wrpc", name, component, "serve"] => {
            runtime(name)?.block_on(wrpc_server::serve(component))
        }
        ["wrpc", name, _, "call", at] => call_rounds(name, async { wrpc_client::new(at) }),
        ["extism"] => on_extism::call(),
        _ => Err(USAGE.into()),
    }
}
