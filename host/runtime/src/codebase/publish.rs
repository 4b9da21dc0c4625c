//! Publishing to a folder, such as one that a web server serves.

use std::{fs, io, path::Path};

use farcall_wire::{ErrorKind, Result};
use url::Url;

use super::{Codebase, Verified};
use crate::base::files::{blocking, write_atomically};

/// Writes `code` to `folder/STEM-DIGEST.wasm`, and returns that file's pinned URL.
///
/// The folder is created if need be. The digest in the name keeps other code from being replaced.
pub async fn publish_to_folder(
    code: &Verified,
    folder: impl AsRef<Path>,
    file_stem: &str,
) -> Result<Codebase> {
    let (folder, bytes) = (folder.as_ref().to_owned(), code.bytes().clone());
    let safe = |c: char| if c.is_alphanumeric() || "-_.".contains(c) { c } else { '-' };
    let stem: String = file_stem.chars().map(safe).collect();
    let stem = match stem[..stem.floor_char_boundary(128)].trim_matches(['.', '-']) {
        "" => "component",
        stem => stem,
    };
    let name = format!("{stem}-{}.wasm", code.digest().hex());
    let url = blocking(move || {
        write(&folder, &name, &bytes).map_err(|why| {
            let why = if folder.is_file() { "it is a file".to_owned() } else { why.to_string() };
            ErrorKind::Codebase
                .error(format!("could not publish to {}: {why}", folder.display()))
                .with_help("name a folder that you can write to")
        })
    });
    Ok(url.await?.as_str().parse::<Codebase>()?.pinned(code.digest()))
}

fn write(folder: &Path, name: &str, bytes: &[u8]) -> io::Result<Url> {
    fs::create_dir_all(folder)?;
    let path = fs::canonicalize(folder)?.join(name);
    write_atomically(&path, bytes, false)?;
    Url::from_file_path(path).map_err(|()| io::Error::other("its path cannot be written as a URL"))
}
