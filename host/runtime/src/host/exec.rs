//! Runs a program to its end, as this process's own.

use std::io::Write as _;

use farcall_client::{Call, Payload};
use farcall_wire::{ErrorKind, Result};

use super::Host;
use crate::{registry::Descriptor, sandbox::is_command, service::Service};

impl Host {
    /// Runs a `wasi:cli/run` component or a WASI preview 1 command, and returns its exit code.
    ///
    /// The program has this process's stdin, stdout and stderr. Its arguments are its file's name
    /// and then `args`. It has no time limit unless its policy, or its group's ceiling, sets one.
    /// `on_start` is called once the code is loaded, before any of it runs.
    pub async fn exec(
        &self,
        mut descriptor: Descriptor,
        args: &[String],
        on_start: impl FnOnce(),
    ) -> Result<u8> {
        let name = descriptor.file_name().unwrap_or("program").to_owned();
        descriptor.policy = Some(descriptor.policy.take().unwrap_or_default().untimed_by_default());
        // Nothing may start before it has its arguments.
        descriptor.restart = Some(false);
        let program = self.load(descriptor).await?.reference;
        let service = Service::of(&program).expect("a plugin is a service of this host");
        if self.0.tenants.groups.settings(&service.version().spec.group).process {
            return Err(ErrorKind::Denied
                .error("a group's own process cannot have this process's stdin and stdout")
                .with_help("run the program in a group that has no `process`"));
        }
        let loaded = service.loaded().await?;
        // A toolchain for WASI 0.2 adds a `run` of its own beside the program's of 0.3.
        let runs = loaded.contract.functions().iter().filter(|it| is_command(it));
        let Some(run) = runs.max_by_key(|run| run.interface()) else {
            return Err(ErrorKind::Codebase
                .error(format!("{name} is not a program: it does not export wasi:cli/run"))
                .with_help("call its functions with `farcall run`; `farcall inspect` lists them"));
        };
        loaded.permissions.run_in_foreground([&[name][..], args].concat());
        on_start();
        let reply = program.call(Call::new(run.signature().clone(), Payload::default())).await;
        // A program hears of a failed write itself, and has ended by now.
        _ = std::io::stdout().flush();
        let is_err = reply?.result.bytes.first() != Some(&0);
        Ok(loaded.permissions.exit_code().unwrap_or(is_err.into()))
    }
}
