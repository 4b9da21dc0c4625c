//! `exec`: a program in the sandbox, with this process's streams and exit code.

use clap::{Args, ValueHint};
use farcall_client::ClientOptions;
use farcall_runtime::Descriptor;

use super::bind::sandboxed;
use crate::{
    arguments::Sandbox,
    code::{embedded_host, with_spinner},
    terminal::Outcome,
};

#[derive(Args)]
pub(crate) struct Exec {
    /// The program's path or URL
    #[arg(value_hint = ValueHint::FilePath)]
    codebase: String,
    /// The program's arguments. Put `--` before them if any starts with a dash
    args: Vec<String>,
    #[command(flatten)]
    sandbox: Sandbox,
}

/// Returns only if the program exits with 0, or cannot run to its end.
pub(super) async fn exec(exec: &Exec, options: ClientOptions) -> Outcome {
    let (descriptor, _) = sandboxed(Descriptor::new(&exec.codebase), &exec.sandbox)?;
    let host = embedded_host(&options.ca_files).await?;
    let (descriptor, spinner) = with_spinner(descriptor, "loading");
    let code = host.exec(descriptor, &exec.args, || drop(spinner)).await?;
    host.shutdown().await;
    if code != 0 {
        crate::traces::finish();
        std::process::exit(code.into());
    }
    Ok(())
}
