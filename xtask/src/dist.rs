//! Builds the packages for Python and Node, each with the executable, and an archive of that alone.

use std::env::consts::{ARCH, DLL_PREFIX, DLL_SUFFIX, OS};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::Result;
use crate::guests::{self, js, python};
use crate::project::{Profile, Project};
use crate::shell::{self, Run};

pub(crate) const MANIFEST: &str = "--manifest-path=sdk/Cargo.toml";
const VERSION: &str = env!("CARGO_PKG_VERSION");
const LICENCES: [&str; 2] = ["LICENSE-APACHE", "LICENSE-MIT"];

pub(crate) fn run(project: &Project) -> Result {
    let out = project.target.join("dist");
    pack(project, Profile::Release, &build(project, Profile::Release)?, &out)?;
    for file in shell::entries(&out).iter().filter(|path| path.is_file()) {
        println!("{} ({:.1} MB)", file.display(), fs::metadata(file)?.len() as f64 / 1e6);
    }
    Ok(())
}

/// Installs the packages of a build in `target/guests/sdk`, as a user would, for tests or the benchmark.
pub(crate) fn install(project: &Project, profile: Profile) -> Result<PathBuf> {
    let (release, _lock) = (matches!(profile, Profile::Release), guests::lock(project)?);
    let dir = project.guests().join(if release { "sdk-release" } else { "sdk" });
    let built = build(project, profile)?;
    let mut inputs = vec![built.clone()];
    inputs.extend(["python", "node"].map(|language| module(project, profile, language)));
    let sources = [("python", "py"), ("python", "pyi"), ("node", "js"), ("node", "json")];
    inputs.extend(
        sources
            .iter()
            .flat_map(|(it, kind)| shell::files(&project.root.join("sdk").join(it), kind)),
    );
    let stamps =
        Vec::from_iter(inputs.iter().map(|it| it.metadata().and_then(|it| it.modified()).ok()));
    shell::unless_fresh(&dir, stamps, || {
        pack(project, profile, &built, &dir)?;
        if let Some(tools) = python::tools(project, "the Python package")? {
            let mut pip = project.command(tools.join("pip"));
            pip.args([
                "install",
                "--quiet",
                "--disable-pip-version-check",
                "--no-index",
                "--target",
            ]);
            pip.arg(dir.join("python")).args(shell::files(&dir, "whl")).run()?;
        }
        if js::tools(project, "the Node package")?.is_some() {
            shell::write(&dir.join("package.json"), "{}")?;
            let mut npm = project.command("npm");
            npm.args(["install", "--offline", "--no-audit", "--no-fund", "--loglevel=error"]);
            npm.arg(dir.join(format!("farcall-{VERSION}.tgz"))).current_dir(&dir).read()?;
        }
        Ok(())
    })?;
    Ok(dir)
}

/// cargo, with the native modules' own build folder.
pub(crate) fn cargo(project: &Project) -> Command {
    let (mut cargo, dir) = (project.cargo(), project.target.join("sdk"));
    cargo.env("CARGO_TARGET_DIR", &dir).env("CARGO_BUILD_BUILD_DIR", &dir);
    cargo
}

fn pack(project: &Project, profile: Profile, built: &Path, out: &Path) -> Result {
    let stage = project.target.join("tmp/dist");
    [out, &stage].into_iter().try_for_each(shell::empty_dir)?;
    let executable = stage.join("farcall");
    project.command("strip").arg("-o").arg(&executable).arg(built).run()?;
    if let Some(tools) = python::tools(project, "the Python package")? {
        wheel(project, profile, &executable, &stage.join("wheel"))?;
        let mut pack = project.command(tools.join("wheel"));
        pack.arg("pack").arg(stage.join("wheel")).arg("--dest-dir").arg(out).read()?;
    }
    if let Some(tools) = js::tools(project, "the Node package")? {
        let (source, package) = (project.root.join("sdk/node"), stage.join("npm"));
        copy(&source.join("package.json"), &package.join("package.json"))?;
        copy_files(&shell::entries(&source.join("lib")), &package.join("lib"))?;
        copy_files(&LICENCES.map(|it| project.root.join(it)), &package)?;
        copy(&module(project, profile, "node"), &package.join("farcall.node"))?;
        copy(&executable, &package.join("bin/farcall"))?;
        let mut tsc = js::tsc_for_node(project, &tools);
        tsc.args(["--declaration", "--emitDeclarationOnly", "--outDir"]).arg(package.join("types"));
        tsc.arg(source.join("lib/index.js")).run()?;
        let mut pack = project.command("npm");
        pack.args(["pack", "--loglevel=error", "--pack-destination"])
            .arg(out)
            .current_dir(&package)
            .read()?;
    }
    if matches!(profile, Profile::Dev) {
        return Ok(());
    }
    copy_files(&LICENCES.map(|it| project.root.join(it)), &stage)?;
    let archive = out.join(format!("farcall-{VERSION}-{ARCH}-{OS}.tar.gz"));
    project
        .command("tar")
        .arg("-czf")
        .arg(archive)
        .arg("-C")
        .arg(&stage)
        .arg("farcall")
        .args(LICENCES)
        .run()
}

/// Lays a wheel out in `dir`.
fn wheel(project: &Project, profile: Profile, executable: &Path, dir: &Path) -> Result {
    let (source, package) = (project.root.join("sdk/python"), dir.join("farcall"));
    copy_files(&shell::entries(&source.join("farcall")), &package)?;
    copy(&module(project, profile, "python"), &package.join("_native.abi3.so"))?;
    copy(executable, &package.join("bin/farcall"))?;
    let about = dir.join(format!("farcall-{VERSION}.dist-info"));
    copy_files(&LICENCES.map(|it| project.root.join(it)), &about.join("licenses"))?;
    let metadata = format!(
        "Metadata-Version: 2.4\nName: farcall\nVersion: {VERSION}\nRequires-Python: >=3.10\n\
         Summary: Load sandboxed WebAssembly from a URL, and call services on any farcall host\n\
         License-Expression: MIT OR Apache-2.0\n"
    );
    shell::write(&about.join("METADATA"), metadata)?;
    shell::write(
        &about.join("entry_points.txt"),
        "[console_scripts]\nfarcall = farcall.__main__:main\n",
    )?;
    let tag = format!(
        "Wheel-Version: 1.0\nGenerator: xtask\nRoot-Is-Purelib: false\nTag: cp310-abi3-{OS}_{ARCH}\n"
    );
    shell::write(&about.join("WHEEL"), tag)
}

/// Builds the native modules and the executable, and returns the executable's path.
fn build(project: &Project, profile: Profile) -> Result<PathBuf> {
    let release = matches!(profile, Profile::Release).then_some("--release");
    cargo(project).args(["build", MANIFEST]).args(release).run()?;
    project.build(profile)
}

fn module(project: &Project, profile: Profile, language: &str) -> PathBuf {
    let folder = if matches!(profile, Profile::Release) { "sdk/release" } else { "sdk/debug" };
    project.target.join(folder).join(format!("{DLL_PREFIX}farcall_{language}{DLL_SUFFIX}"))
}

fn copy_files(paths: &[PathBuf], to: &Path) -> Result {
    let mut files = paths.iter().filter(|path| path.is_file());
    files.try_for_each(|file| copy(file, &to.join(shell::file_name(file))))
}

fn copy(from: &Path, to: &Path) -> Result {
    fs::create_dir_all(to.parent().unwrap_or(to))?;
    Ok(fs::copy(from, to)
        .map(drop)
        .map_err(|why| format!("cannot copy {}: {why}", from.display()))?)
}
