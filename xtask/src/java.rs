//! Compiles Java with every warning denied, and checks its formatting.

use std::path::Path;

use crate::Result;
use crate::project::Project;
use crate::shell::{self, Run};
use crate::skips::skip;

/// The name includes the version, since each version formats a little differently. The style is in `.clang-format`.
const FORMATTER: &str = "clang-format-19";

/// Compiles all the Java under `sources` into `classes`.
pub(crate) fn compile(project: &Project, sources: &Path, classes: &Path) -> Result {
    if !project.command("javac").arg("--version").works() {
        let what = format!("the Java in {}", sources.display());
        return skip(&what, "it needs a JDK, 17 or later (Debian: default-jdk-headless)");
    }
    let files = shell::files(sources, "java");
    let texts = files.iter().map(|file| shell::read(file)).collect::<Result<Vec<_>>>()?;
    shell::unless_fresh(classes, texts, || {
        shell::empty_dir(classes)?;
        let mut javac = project.command("javac");
        javac.args(["--release", "17", "-encoding", "UTF-8", "-Xlint:all", "-Werror", "-d"]);
        javac.arg(classes).args(&files).run()
    })
}

/// Checks all the Java under `sources`.
pub(crate) fn formatting(project: &Project, sources: &Path) -> Result {
    if !project.command(FORMATTER).arg("--version").works() {
        return skip("Java's formatting", &format!("it needs {FORMATTER}"));
    }
    project
        .command(FORMATTER)
        .args(["--dry-run", "-Werror"])
        .args(shell::files(sources, "java"))
        .run()
}
