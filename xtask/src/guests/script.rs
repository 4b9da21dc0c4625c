//! What Python and JavaScript guests share: a folder of sources, and WIT whose dependencies come at build time.

use std::path::{Path, PathBuf};

use super::{Guest, rust};
use crate::Result;
use crate::project::{Project, json_paths};
use crate::shell::{self, Run, file_name};

pub(crate) struct Script {
    pub(crate) name: String,
    /// The folder that holds `guest.py` or `guest.js`.
    pub(crate) dir: PathBuf,
    pub(crate) wit: PathBuf,
}

impl Script {
    pub(crate) fn of(guest: &Guest) -> Self {
        let dir = guest.source.parent().unwrap_or(&guest.source).to_owned();
        Self { name: guest.name.clone(), wit: dir.join("wit"), dir }
    }

    /// Returns a new folder for generated files, whose `wit` is the guest's with WASI's in `deps`.
    pub(crate) fn stage(&self, project: &Project) -> Result<PathBuf> {
        let stage = project.guests().join("stage").join(&self.name);
        shell::empty_dir(&stage)?;
        for packages in [wasi_wit(project)?, project.root.join("guest-sdk/wit/deps")] {
            copy_wit(&packages, &stage.join("wit/deps"))?;
        }
        copy_wit(&self.wit, &stage.join("wit"))?;
        Ok(stage)
    }

    /// The sources with this extension and the staged WIT: all that a build depends on, but its tools.
    pub(super) fn inputs(&self, extension: &str, stage: &Path) -> Result<Vec<(String, Vec<u8>)>> {
        let files = [shell::files(&self.dir, extension), shell::files(stage, "wit")].concat();
        files.iter().map(|file| Ok((file_name(file), shell::read(file)?))).collect()
    }
}

/// The `wasip2` crate ships WASI's WIT, and the guests' lock file fixes its version.
fn wasi_wit(project: &Project) -> Result<PathBuf> {
    let mut cargo = project.cargo();
    cargo.args([
        "metadata",
        rust::MANIFEST,
        "--format-version=1",
        "--filter-platform=wasm32-wasip2",
    ]);
    let metadata = cargo.read()?;
    let found = json_paths(&metadata, "manifest_path")
        .map(|manifest| manifest.with_file_name("wit"))
        .find(|wit| wit.parent().is_some_and(|dir| file_name(dir).starts_with("wasip2")));
    Ok(found.ok_or("the guests' workspace no longer depends on the wasip2 crate")?.join("deps"))
}

fn copy_wit(from: &Path, to: &Path) -> Result {
    for file in shell::files(from, "wit") {
        shell::write(&to.join(file.strip_prefix(from)?), shell::read(&file)?)?;
    }
    Ok(())
}
