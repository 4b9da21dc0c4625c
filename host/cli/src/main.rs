//! The `farcall` command: arguments in, text out.

mod arguments;
mod code;
mod commands;
mod expr;
mod help;
mod new;
mod terminal;
mod traces;

use std::process::ExitCode;

use clap::Parser as _;
use farcall_runtime::worker;

use crate::{
    arguments::Arguments,
    terminal::{Failure, Output},
};

fn main() -> ExitCode {
    let mut words = std::env::args_os().skip(1);
    if words.next().is_some_and(|word| word == worker::SUBCOMMAND) {
        return worker::main(words);
    }
    let (outcome, json) = match Arguments::try_parse() {
        Ok(Arguments { command, json, network }) => {
            terminal::json_log::turn_on(json);
            (commands::run(command, &network, Output { json }), json)
        }
        Err(error) if error.use_stderr() && asks_for_json() => {
            let text = error.to_string();
            (Err(Failure::Usage(text.trim_start_matches("error: ").to_owned())), true)
        }
        Err(error) => error.exit(),
    };
    traces::finish();
    outcome.map_or_else(|failure| failure.report(json), |()| ExitCode::SUCCESS)
}

/// Whether a command line that does not parse has `--json`. What follows `--` is a program's own.
fn asks_for_json() -> bool {
    std::env::args_os().take_while(|word| word != "--").any(|word| word == "--json")
}
