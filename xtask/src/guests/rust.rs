//! Builds and tests the Rust guests, which share the workspace in `tests/guests`.
//!
//! Everything here uses the release profile, so wit-bindgen is compiled once.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

use super::toolchain::Toolchain;
use super::{Guest, package_name};
use crate::Result;
use crate::project::{Profile, Project};
use crate::shell::{self, Run};

pub(crate) const MANIFEST: &str = "--manifest-path=tests/guests/Cargo.toml";

/// Names this machine's own target. With any target named, cargo shares macros with the builds for WebAssembly.
pub(crate) const NATIVE: &str = "--target=host-tuple";

/// The first bytes of a component. A core module has another version after the same magic.
const COMPONENT: &[u8] = b"\0asm\x0d\0\x01\0";

pub(super) fn build(project: &Project, guests: &[&Guest], host: Profile) -> Result {
    if guests.is_empty() {
        return Ok(());
    }
    let toolchain = Toolchain::get(project)?;
    let mut cargo = cargo_for(project, &toolchain)?;
    cargo.args(["build", MANIFEST, "--release", "--target", toolchain.target]);
    for guest in guests {
        cargo.args(["--package", &package_name(&guest.source)?]);
    }
    cargo.run()?;

    let built = build_dir(project).join(toolchain.target).join("release");
    let mut farcall = env::var_os("FARCALL_BIN").map(PathBuf::from);
    for guest in guests {
        let file = built.join(format!("{}.wasm", guest.name.replace('-', "_")));
        let (code, output) = (shell::read(&file)?, guest.output(project));
        shell::unless_fresh(&output, &code, || {
            if code.starts_with(COMPONENT) {
                return shell::write(&output, &code);
            }
            let farcall = match &farcall {
                Some(farcall) => farcall,
                None => farcall.insert(project.build(host)?),
            };
            shell::write(&output, componentize(project, farcall, &file)?)
        })?;
    }
    Ok(())
}

/// Runs the native unit tests of the guests and of their SDK.
pub(crate) fn test(project: &Project) -> Result {
    let cargo = || with_build_dir(project, project.cargo());
    cargo().args(["test", MANIFEST, "--release", NATIVE, "--workspace", "--no-fail-fast"]).run()?;
    cargo().args(["test", MANIFEST, "--release", NATIVE, "--package=farcall-guest"]).run()
}

/// The toolchain's cargo, with the guests' build folder in place of the host's.
pub(crate) fn cargo_for(project: &Project, toolchain: &Toolchain) -> Result<Command> {
    Ok(with_build_dir(project, toolchain.cargo(project)?))
}

pub(crate) fn with_build_dir(project: &Project, mut cargo: Command) -> Command {
    let dir = build_dir(project);
    cargo.env("CARGO_TARGET_DIR", &dir).env("CARGO_BUILD_BUILD_DIR", &dir);
    cargo
}

fn build_dir(project: &Project) -> PathBuf {
    project.guests().join("build")
}

/// `farcall publish` makes a component of a core module, and prints where it wrote it.
fn componentize(project: &Project, farcall: &Path, module: &Path) -> Result<Vec<u8>> {
    let dir = build_dir(project).join("published");
    shell::empty_dir(&dir)?;
    let url = project.command(farcall).arg("publish").arg(module).arg(&dir).read()?;
    let written = path_of(url.trim());
    shell::read(&written.ok_or_else(|| format!("farcall publish printed {url:?}, not a file URL"))?)
}

fn path_of(url: &str) -> Option<PathBuf> {
    let path = url.strip_prefix(if cfg!(windows) { "file:///" } else { "file://" })?;
    let mut pieces = path.split('#').next()?.split('%');
    let mut bytes = pieces.next()?.as_bytes().to_vec();
    for piece in pieces {
        let (digits, rest) = piece.split_at_checked(2)?;
        bytes.push(u8::from_str_radix(digits, 16).ok()?);
        bytes.extend(rest.bytes());
    }
    Some(String::from_utf8(bytes).ok()?.into())
}

#[cfg(all(test, unix))]
mod tests {
    use super::*;

    #[test]
    fn a_file_url_gives_its_path() {
        assert_eq!(path_of("file:///a%20b/%C3%A9.wasm#sha256=00"), Some("/a b/é.wasm".into()));
        assert_eq!(path_of("file:///a%2"), None);
        assert_eq!(path_of("https://example.com/a.wasm"), None);
    }
}
