//! Finds the guests by their paths, and builds each into `target/guests/NAME.wasm`, a component.
//!
//! There is no list of guests: `docs/contributing.md` says where to put a new one.

pub(crate) mod js;
pub(crate) mod python;
pub(crate) mod rust;
pub(crate) mod script;
pub(crate) mod toolchain;

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use self::script::Script;
use crate::Result;
use crate::project::{Profile, Project};
use crate::shell::{self, entries, file_name};

pub(crate) struct Guest {
    pub(crate) name: String,
    pub(crate) language: Language,
    /// The guest's `Cargo.toml`, or its main source file.
    pub(crate) source: PathBuf,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Language {
    Rust,
    Python,
    Js,
    Wat,
}

/// Builds the named guests, or all. `host` is the build of `farcall` to use, if one is needed.
pub(crate) fn build(project: &Project, names: &[String], host: Profile) -> Result {
    let mut guests = find(project)?;
    if let Some(unknown) = names.iter().find(|&name| guests.iter().all(|it| it.name != *name)) {
        let known: Vec<_> = guests.iter().map(|guest| guest.name.as_str()).collect();
        return Err(format!("no guest is named {unknown:?}; there are {}", known.join(", ")).into());
    }
    guests.retain(|guest| names.is_empty() || names.contains(&guest.name));

    let _lock = lock(project)?;
    let written_in = |language| Vec::from_iter(guests.iter().filter(|it| it.language == language));
    for guest in written_in(Language::Wat) {
        shell::write(&guest.output(project), shell::read(&guest.source)?)?;
    }
    rust::build(project, &written_in(Language::Rust), host)?;
    for guest in written_in(Language::Python) {
        python::build(project, &Script::of(guest), &guest.output(project))?;
    }
    for guest in written_in(Language::Js) {
        js::build(project, &Script::of(guest), &guest.output(project))?;
    }
    Ok(())
}

pub(crate) fn find(project: &Project) -> Result<Vec<Guest>> {
    let mut guests = Vec::new();
    let examples = entries(&project.root.join("examples"));
    let in_examples = examples.iter().flat_map(|example| entries(example));
    let in_examples = in_examples.filter(|path| file_name(path).starts_with("guest"));
    for path in in_examples.chain(entries(&project.root.join("tests/guests"))) {
        guests.extend(Guest::at(path)?);
    }
    guests.sort_by(|a, b| a.name.cmp(&b.name));
    if let Some([a, b]) = guests.array_windows().find(|[a, b]| a.name == b.name) {
        let (first, second) = (a.source.display(), b.source.display());
        return Err(format!("{first} and {second} are both named {}; rename one", a.name).into());
    }
    Ok(guests)
}

impl Guest {
    fn at(path: PathBuf) -> Result<Option<Self>> {
        let manifest = path.join("Cargo.toml");
        let file = file_name(&path);
        let folder = path.parent().map(file_name).unwrap_or_default();
        let (name, language, source) = match file.rsplit_once('.') {
            Some(("guest", "py")) => (folder, Language::Python, path),
            Some(("guest", "js")) => (folder, Language::Js, path),
            Some((stem, "wat")) => (stem.to_owned(), Language::Wat, path),
            _ if manifest.exists() => (package_name(&manifest)?, Language::Rust, manifest),
            _ => return Ok(None),
        };
        Ok(Some(Self { name: name.replace('_', "-"), language, source }))
    }

    pub(crate) fn output(&self, project: &Project) -> PathBuf {
        let extension = if self.language == Language::Wat { "wat" } else { "wasm" };
        project.guests().join(format!("{}.{extension}", self.name))
    }
}

/// Keeps other runs of xtask out of the guests' folder until it is dropped.
pub(crate) fn lock(project: &Project) -> Result<File> {
    fs::create_dir_all(project.guests())?;
    let file = File::create(project.guests().join(".lock"))?;
    if file.try_lock().is_err() {
        eprintln!("waiting for another xtask to finish with the guests");
        file.lock()?;
    }
    Ok(file)
}

fn package_name(manifest: &Path) -> Result<String> {
    let text = String::from_utf8(shell::read(manifest)?)?;
    let line = text.lines().find(|line| line.split('=').next().map(str::trim) == Some("name"));
    let name = line.and_then(|line| line.split('"').nth(1));
    Ok(name.ok_or_else(|| format!("{} names no package", manifest.display()))?.to_owned())
}
