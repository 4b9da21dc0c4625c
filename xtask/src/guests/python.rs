//! Builds and checks Python guests, with tools in a virtual environment under the target folder.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use super::script::Script;
use crate::Result;
use crate::project::Project;
use crate::shell::{self, Run};
use crate::skips::skip;

const PACKAGES: [&str; 4] =
    ["componentize-py==0.25.1", "mypy==2.5.0", "ruff==0.17.8", "wheel==0.45.1"];
const STYLE: [&str; 3] = ["--isolated", "--no-cache", "--line-length=100"];

pub(super) fn build(project: &Project, script: &Script, output: &Path) -> Result {
    let Some(tools) = tools(project, &script.name)? else { return Ok(()) };
    let stage = script.stage(project)?;
    shell::unless_fresh(output, (PACKAGES[0], script.inputs("py", &stage)?), || {
        eprintln!("building {} with componentize-py", script.name);
        let built = stage.join("guest.wasm");
        let mut build = project.command(tools.join("componentize-py"));
        build.args(["--quiet", "--wit-path"]).arg(stage.join("wit"));
        build.args(["componentize", "guest", "--python-path"]).arg(&script.dir);
        build.arg("--output").arg(&built).run()?;
        shell::write(output, shell::read(&built)?)
    })
}

/// Builds the example `name` as `NAME-edited.wasm`, with one `line` of its `guest.py` made `edited`.
pub(crate) fn build_edited(project: &Project, name: &str, line: &str, edited: &str) -> Result {
    let _lock = super::lock(project)?;
    let (example, name) = (project.root.join("examples").join(name), format!("{name}-edited"));
    let dir = project.guests().join("edited").join(&name);
    shell::empty_dir(&dir)?;
    for file in shell::files(&example, "py") {
        shell::write(&dir.join(file.strip_prefix(&example)?), shell::read(&file)?)?;
    }
    let source = String::from_utf8(shell::read(&dir.join("guest.py"))?)?;
    if !source.contains(line) {
        return Err(format!("guest.py in {} no longer has {line:?}", example.display()).into());
    }
    shell::write(&dir.join("guest.py"), source.replacen(line, edited, 1))?;
    let output = project.guests().join(format!("{name}.wasm"));
    build(project, &Script { name, dir, wit: example.join("wit") }, &output)
}

pub(crate) fn lint(project: &Project, script: &Script) -> Result {
    let Some(tools) = tools(project, &script.name)? else { return Ok(()) };
    let stage = script.stage(project)?;
    let mut generate = project.command(tools.join("componentize-py"));
    generate.args(["--quiet", "--wit-path"]).arg(stage.join("wit"));
    generate.arg("bindings").arg(stage.join("bindings")).run()?;
    check(project, &tools, &script.dir, &stage)
}

/// For a folder of Python that is no guest.
pub(crate) fn lint_plain(project: &Project, dir: &Path) -> Result {
    let name = shell::file_name(dir);
    let Some(tools) = tools(project, &name)? else { return Ok(()) };
    check(project, &tools, dir, &project.guests().join("stage").join(name))
}

/// For the package, and programs that use it. They run on the oldest Python that it supports.
pub(crate) fn lint_package(project: &Project, dirs: &[&str]) -> Result {
    let Some(tools) = tools(project, "the Python package")? else { return Ok(()) };
    ruff(project, &tools, "py310", &[dirs, &["sdk/python"]].concat())?;
    let mut mypy = project.command(tools.join("mypy"));
    mypy.env("MYPY_CACHE_DIR", project.guests().join("stage/package-cache"));
    mypy.args(["--strict", "--python-version=3.10", "--no-error-summary", "sdk/python/farcall"])
        .args(dirs)
        .run()
}

fn ruff(project: &Project, tools: &Path, version: &str, paths: &[impl AsRef<OsStr>]) -> Result {
    [["format", "--diff"], ["check", "--select=B,E,F,I,UP,W"]].into_iter().try_for_each(|task| {
        let mut ruff = project.command(tools.join("ruff"));
        ruff.args(task).args(STYLE).args(["--quiet", "--target-version", version]).args(paths).run()
    })
}

fn check(project: &Project, tools: &Path, dir: &Path, stage: &Path) -> Result {
    let sources = shell::files(dir, "py");
    ruff(project, tools, "py312", &sources)?;

    let bindings = stage.join("bindings");
    // The generated bindings give the types, but their own faults are not ours.
    let mut mypy = project.command(tools.join("mypy"));
    mypy.args([
        "--strict",
        "--follow-imports=silent",
        "--python-version=3.12",
        "--no-error-summary",
    ]);
    mypy.env("MYPYPATH", bindings).env("MYPY_CACHE_DIR", stage.join("cache")).args(&sources).run()
}

/// The folder of the tools' programs, or none if `name` has to be skipped.
pub(crate) fn tools(project: &Project, name: &str) -> Result<Option<PathBuf>> {
    let usable = "import ensurepip, sys, venv; sys.exit(sys.version_info < (3, 10))";
    let found = ["python3", "python"]
        .into_iter()
        .find(|it| project.command(it).args(["-c", usable]).works());
    let Some(python) = found else {
        skip(name, "it needs Python 3.10 or later with venv (Debian: python3-venv)")?;
        return Ok(None);
    };
    let venv = project.guests().join("tools/python");
    let bin = venv.join(if cfg!(windows) { "Scripts" } else { "bin" });
    // A virtual environment breaks when it is moved.
    shell::unless_fresh(&venv, (PACKAGES, &venv), || {
        eprintln!("installing {} into {}", PACKAGES.join(", "), venv.display());
        project.command(python).args(["-m", "venv", "--clear"]).arg(&venv).run()?;
        let mut pip = project.command(bin.join("pip"));
        pip.args(["install", "--quiet", "--disable-pip-version-check"]).args(PACKAGES).run()
    })?;
    Ok(Some(bin))
}
