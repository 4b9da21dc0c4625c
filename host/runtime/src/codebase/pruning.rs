//! Lists and removes the files that are named by a digest. Any other file is left alone.

use std::{
    collections::HashSet,
    fs, io,
    path::{Path, PathBuf},
    time::SystemTime,
};

use farcall_wire::{Digest, Error, ErrorKind, Result};

/// Every component in a code store's folder.
pub(crate) fn components_in(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for group_folder in entries(folder)?.into_iter().filter(|group_folder| group_folder.is_dir()) {
        files.extend(entries(&group_folder)?.into_iter().filter(|file| digest_in(file).is_some()));
    }
    Ok(files)
}

/// Removes the unused components that are older than `before`, and returns their sizes.
pub(super) fn remove_components(
    folder: &Path,
    is_unused: impl Fn(&Path) -> bool,
    before: SystemTime,
) -> Result<Vec<u64>> {
    components_in(folder)
        .and_then(|files| remove_older(files.into_iter().filter(|file| is_unused(file)), before))
        .map_err(|why| failure(folder, &why))
}

/// Removes the compiled code of all but `in_use`, and returns its bytes.
pub(crate) fn remove_compiled(
    folder: &Path,
    in_use: &HashSet<Digest>,
    before: SystemTime,
) -> Result<u64> {
    // A link leads to a folder that other hosts may use.
    if folder.is_symlink() {
        return Ok(0);
    }
    let is_unused =
        |file: &PathBuf| digest_in(file).is_some_and(|digest| !in_use.contains(&digest));
    entries(folder)
        .and_then(|files| remove_older(files.into_iter().filter(is_unused), before))
        .map(|sizes| sizes.iter().sum())
        .map_err(|why| failure(folder, &why))
}

fn remove_older(files: impl Iterator<Item = PathBuf>, before: SystemTime) -> io::Result<Vec<u64>> {
    let mut sizes = Vec::new();
    for file in files {
        let Ok(metadata) = fs::metadata(&file) else { continue };
        if metadata.modified()? < before {
            fs::remove_file(&file)?;
            sizes.push(metadata.len());
        }
    }
    Ok(sizes)
}

fn entries(folder: &Path) -> io::Result<Vec<PathBuf>> {
    match fs::read_dir(folder) {
        Err(why) if why.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
        entries => entries?.map(|entry| Ok(entry?.path())).collect(),
    }
}

fn digest_in(file: &Path) -> Option<Digest> {
    format!("sha256:{}", file.file_name()?.to_str()?.get(..64)?).parse().ok()
}

fn failure(folder: &Path, why: &io::Error) -> Error {
    ErrorKind::Storage
        .error(format!("could not remove unused code from {}: {why}", folder.display()))
        .with_help("check the data folder's permissions")
}
