//! `dev`: rebinds a component each time that it is built, and shows its log.
//!
//! Files are polled: builds replace them and their folders, and some file systems send no events.

use std::{
    fs,
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};

use clap::{Args, ValueHint};
use farcall_client::Client;
use farcall_runtime::Codebase;
use farcall_wire::{ErrorKind, Target};
use futures_util::future::OptionFuture;
use tokio::{sync::oneshot, time::sleep};

use super::{build::Build, logs};
use crate::{
    arguments::{BindOptions, parsed},
    commands::bind::{descriptor, send},
    terminal::{Failure, Outcome, Output},
};

pub(super) const POLL: Duration = Duration::from_millis(150);

#[derive(Args)]
pub(crate) struct Dev {
    /// The component
    #[arg(value_hint = ValueHint::FilePath)]
    file: String,
    /// NAME, //HOST/NAME or farcall://HOST:PORT/NAME [default: the file's name, less its extension]
    #[arg(long, value_name = "TARGET", value_parser = parsed::<Target>)]
    name: Option<Target>,
    /// Run this shell command at the start, and whenever a source file under the current folder changes
    #[arg(long, value_name = "COMMAND")]
    build: Option<String>,
    /// Let the first rebind drop or change functions, as the later ones may
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    options: BindOptions,
}

/// Each file, with its size and when it was written.
pub(super) type Stamps = Vec<(PathBuf, Option<(u64, SystemTime)>)>;

pub(super) async fn dev(client: &Client, dev: &Dev, output: Output) -> Outcome {
    let codebase: Codebase = dev.file.parse()?;
    let Some(file) = codebase.urls()[0].path() else {
        return Err(Failure::usage(
            format!("{codebase} is not a file, so it cannot be watched"),
            "use `farcall rebind` for a URL",
        ));
    };
    let stem = || file.file_stem().unwrap_or_default().to_string_lossy().parse();
    let target = dev.name.clone().map_or_else(stem, Ok)?;
    // Fails at once if the host is away or the token is wrong.
    let cursor = match logs::read(client, &target, 0, false).await {
        Err(error) if error.kind() == ErrorKind::NotBound => 0,
        read => read?.next,
    };
    let mut build = dev.build.as_deref().map(Build::new);
    if let Some(build) = &mut build {
        build.run().await;
    }
    let (bound, first_bind) = oneshot::channel();
    let log = async {
        _ = first_bind.await;
        logs::follow(client, &target, cursor, output).await
    };
    tokio::select! {
        outcome = rebind_on_change(client, dev, file, &target, bound, output) => outcome,
        outcome = log => outcome,
        Some(never) = OptionFuture::from(build.as_mut().map(Build::run_on_change)) => match never {},
    }
}

async fn rebind_on_change(
    client: &Client,
    dev: &Dev,
    file: &Path,
    target: &Target,
    bound: oneshot::Sender<()>,
    output: Output,
) -> Outcome {
    let BindOptions { sandbox, wit, .. } = &dev.options;
    let watched: Vec<_> =
        [Some(file), sandbox.policy.as_deref(), wit.as_deref()].into_iter().flatten().collect();
    let (mut first, mut seen) = (Some(bound), stamps(&watched));
    tracing::info!("watching {}; Ctrl-C stops that, and leaves `{target}` bound", file.display());
    loop {
        let (codebase, force) = (std::slice::from_ref(&dev.file), dev.force || first.is_none());
        let rebind = async {
            let descriptor = descriptor(codebase, &dev.options).await?.force(force);
            send(client, target, codebase, descriptor, true, output).await
        };
        match rebind.await {
            Ok(()) => _ = first.take().map(|bound| bound.send(())),
            Err(failure @ Failure::Io(..)) => return Err(failure),
            Err(failure) => _ = failure.report(output.json),
        }
        seen = next_change(&watched, &seen).await;
    }
}

/// Waits until the files differ from `seen`, are all there, and have stopped changing.
async fn next_change(watched: &[&Path], seen: &Stamps) -> Stamps {
    let mut last = seen.clone();
    loop {
        sleep(POLL).await;
        let now = stamps(watched);
        if now != *seen && now == last && now.iter().all(|(_, stamp)| stamp.is_some()) {
            return now;
        }
        last = now;
    }
}

/// A folder of WIT stands for the files in it and under its `deps`.
fn stamps(watched: &[&Path]) -> Stamps {
    const DEPTH: usize = 3;
    let mut files: Vec<_> = watched.iter().map(|path| path.to_path_buf()).collect();
    for _ in 0..DEPTH {
        let opened = |path: PathBuf| match fs::read_dir(&path) {
            Ok(entries) => {
                entries.flatten().map(|entry| entry.path()).filter(|it| it.exists()).collect()
            }
            Err(_) => vec![path],
        };
        files = files.into_iter().flat_map(opened).collect();
    }
    stamped(files)
}

pub(super) fn stamped(mut files: Vec<PathBuf>) -> Stamps {
    files.sort();
    let stamp = |file: &Path| fs::metadata(file).and_then(|it| Ok((it.len(), it.modified()?))).ok();
    files.into_iter().map(|file| (file.clone(), stamp(&file))).collect()
}
