//! The clients and servers that this executable becomes when the benchmark starts it again.
//!
//! A client in a process of its own has its own heap, environment and processor time. Each answers
//! the [rounds](crate::load::Round) that it reads.

mod http;
mod stubs;
mod tcp_echo;

use std::process::Command;

use crate::{Result, load::call_rounds};

/// The first argument, which tells these programs from a run of the benchmark.
pub const ARGUMENT: &str = "program";

const USAGE: &str = "\
after `program`, expected one of:
  async RUNTIME NAME         the async stub, of the service NAME at $FARCALL_HOST
  blocking NAME              the blocking stub
  embedded                   the async stub, of a host in the same process
  http RUNTIME ADDRESS       `add` as JSON, of the service `echo`
  web RUNTIME ADDRESS PATH   posts a few bytes, and expects them back
  tcp WAITING serve          the bare echo
  tcp WAITING call ADDRESS
RUNTIME is current-thread or multi-thread, and WAITING is sleeping or polling.
A client reads lines of WORK CALLERS SECONDS, such as `add 1 10`.";

pub fn run(arguments: &[&str]) -> Result {
    match *arguments {
        ["async", runtime, name] => call_rounds(runtime, stubs::lookup(name)),
        ["blocking", name] => stubs::call_blocking(name),
        ["embedded"] => call_rounds("current-thread", stubs::embed()),
        ["http", runtime, address] => call_rounds(runtime, async { Ok(http::json(address)) }),
        ["web", runtime, address, path] => {
            call_rounds(runtime, async { Ok(http::web(address, path)) })
        }
        ["tcp", waiting, "serve"] => tcp_echo::serve(waiting.parse()?),
        ["tcp", waiting, "call", address] => tcp_echo::call(waiting.parse()?, address),
        _ => Err(USAGE.into()),
    }
}

/// The command that starts one of them.
pub fn command(arguments: &[&str]) -> Result<Command> {
    let mut command = Command::new(std::env::current_exe()?);
    command.arg(ARGUMENT).args(arguments);
    Ok(command)
}
