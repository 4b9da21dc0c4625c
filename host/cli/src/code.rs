//! Components that the command itself looks at or runs. None of this opens a data folder.

use std::{path::PathBuf, sync::Arc};

use farcall_bindgen::World;
use farcall_runtime::{Codebase, Descriptor, Host, HostOptions, Inspection, Progress};
use farcall_wire::Result;

use crate::terminal::Spinner;

/// A host that listens nowhere, and keeps nothing but compiled code.
pub(crate) async fn embedded_host(ca_files: &[PathBuf]) -> Result<Host> {
    let mut options = HostOptions::default();
    options.ca_files = ca_files.to_vec();
    options.cache = cache_folder();
    crate::traces::intercept(&mut options.connections);
    Host::start(options).await
}

/// Fetches a component, without compiling it.
pub(crate) async fn inspect(codebase: &str, ca_files: &[PathBuf]) -> Result<Inspection> {
    inspect_descriptor(Descriptor::new(codebase), ca_files).await
}

pub(crate) async fn inspect_descriptor(
    code: Descriptor,
    ca_files: &[PathBuf],
) -> Result<Inspection> {
    let (descriptor, _spinner) = with_spinner(code, "reading the component");
    embedded_host(ca_files).await?.inspect(&descriptor).await
}

/// The WIT of a component in a project that `farcall new` made, with that project's doc comments,
/// which no compiler keeps.
pub(crate) async fn documented_wit(codebase: &str) -> Option<String> {
    /// As in `target/wasm32-wasip2/release/`.
    const DEEPEST: usize = 4;
    let file = codebase.parse::<Codebase>().ok()?.urls()[0].path()?.to_owned();
    let mut folders = file.ancestors().skip(1).take(DEEPEST).map(|folder| folder.join("wit"));
    let project = World::of_service(folders.find(|wit| wit.join("service.wit").is_file())?, None);
    World::with_docs(inspect(codebase, &[]).await.ok()?.contract.wit(), &project.ok()?.wit).ok()
}

/// Shows that the command is `doing` something with `descriptor`, until the spinner is dropped.
pub(crate) fn with_spinner(descriptor: Descriptor, doing: &str) -> (Descriptor, Arc<Spinner>) {
    let spinner = Arc::new(Spinner::new(doing));
    // A host sends no progress reports unless there is a callback.
    if !spinner.is_showing() {
        return (descriptor, spinner);
    }
    let (weak, doing) = (Arc::downgrade(&spinner), doing.to_owned());
    let show = move |progress| match (weak.upgrade(), progress) {
        (Some(spinner), Progress::Fetching { url, received, total }) => match total {
            Some(total) if received >= total => spinner.doing(&doing),
            _ => spinner.transferring(&format!("fetching {url}"), received, total),
        },
        (Some(spinner), Progress::Compiling) => spinner.doing("compiling"),
        _ => {}
    };
    (descriptor.on_progress(show), spinner)
}

pub(crate) fn cache_folder() -> Option<PathBuf> {
    let named = std::env::var_os("FARCALL_CACHE").filter(|folder| !folder.is_empty());
    let platform = || directories::ProjectDirs::from("", "", "farcall");
    named.map(PathBuf::from).or_else(|| Some(platform()?.cache_dir().to_owned()))
}
