//! What the packages for Python and Node ask of the executable that they carry. It is no public interface.

use std::io;

use base64::{Engine as _, engine::general_purpose::STANDARD};
use clap::Subcommand;
use farcall_client::{Client, hosting::random_id};
use farcall_runtime::{HostOptions, Operator};
use farcall_wire::Address;
use serde_json::json;
use tempfile::TempDir;

use super::bind::descriptor;
use crate::{
    arguments::BindOptions,
    code::{cache_folder, inspect, inspect_descriptor},
    terminal::{Failure, Outcome, Output},
};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Upload any local code, and print what the registry takes to bind it
    Bind {
        #[arg(required = true)]
        codebase: Vec<String>,
        #[arg(long)]
        name: Option<String>,
        /// Print the code's WIT too, and pin the code to what was read
        #[arg(long)]
        imports: bool,
        #[arg(long)]
        replace: bool,
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        options: Box<BindOptions>,
    },
    /// Print what a parcel of this code has
    Code { codebase: String },
}

/// What a host has as the child of a program: a private socket and a token.
pub(super) struct Child {
    folder: TempDir,
    token: String,
}

pub(super) async fn run(client: &Client, command: Command, output: Output) -> Outcome {
    let ca_files = &client.options().ca_files;
    match command {
        Command::Bind { mut codebase, name, imports, replace, force, mut options } => {
            if name.is_none() {
                options.group.get_or_insert_with(|| "default".to_owned());
            }
            let mut wit = None;
            if imports {
                let code =
                    inspect_descriptor(farcall_runtime::Descriptor::mirrored(&codebase), ca_files)
                        .await?;
                (codebase, wit) =
                    (code.codebase.to_strings(), Some(code.contract.wit().to_string()));
            }
            let descriptor = descriptor(&codebase, &options).await?.force(force);
            let label = name.as_deref().unwrap_or("plugin");
            let origin = json!({ "service": name, "group": options.group });
            let (codebase, options) = Operator::new(client).prepare(label, descriptor).await?;
            output.json_line(&json!({
                "name": name, "codebase": codebase, "options": options, "replace": replace,
                "wit": wit, "origin": origin,
            }))
        }
        Command::Code { codebase } => {
            let (code, mut contract) = (inspect(&codebase, ca_files).await?, Vec::new());
            code.contract.write(&mut contract);
            let is_local = code.codebase.urls().iter().any(|url| url.is_local_file());
            output.json_line(&json!({
                "urls": code.codebase.to_strings(),
                "digest": code.digest.to_string(),
                "contract": STANDARD.encode(contract),
                "bytes": is_local.then(|| STANDARD.encode(&code.bytes)),
            }))
        }
    }
}

impl Child {
    pub(super) fn new() -> Outcome<Self> {
        let mut folder = tempfile::Builder::new();
        #[cfg(unix)]
        folder.permissions(std::os::unix::fs::PermissionsExt::from_mode(0o700));
        let folder = folder.prefix("farcall-").tempdir();
        let folder = folder.map_err(|error| Failure::Io("make a folder for the socket", error))?;
        Ok(Self { folder, token: format!("{}{}", random_id(), random_id()) })
    }

    pub(super) fn socket(&self) -> Outcome<Address> {
        Ok(format!("unix:{}", self.folder.path().join("host").display()).parse()?)
    }

    pub(super) fn apply(&self, options: &mut HostOptions) {
        options.token = Some(self.token.clone());
        if options.data.is_none() {
            options.cache = options.cache.take().or_else(cache_folder);
        }
    }

    pub(super) fn announce(&self, urls: &[String], output: Output) -> Outcome {
        output.json_line(&json!({ "listening": urls, "token": self.token }))
    }

    /// Ends once the parent has, or has closed this process's stdin.
    pub(super) async fn orphaned(&self) {
        let (closed, on_close) = tokio::sync::oneshot::channel::<()>();
        std::thread::spawn(move || {
            _ = io::copy(&mut io::stdin(), &mut io::sink());
            drop(closed);
        });
        _ = on_close.await;
    }
}
