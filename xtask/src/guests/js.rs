//! Builds and checks JavaScript guests, with tools from npm under the target folder.

use std::path::{Path, PathBuf};
use std::process::Command;

use super::script::Script;
use crate::Result;
use crate::project::Project;
use crate::shell::{self, Run};
use crate::skips::skip;

const PACKAGES: [&str; 6] = [
    "@bytecodealliance/jco@1.42.0",
    "@modelcontextprotocol/sdk@1.25.1",
    "@types/node@20.19.0",
    "@eslint/js@9.39.5",
    "eslint@9.39.5",
    "typescript@5.9.3",
];

const ESLINT_CONFIG: &str = r#"import js from "@eslint/js";
export default [js.configs.recommended, { rules: { eqeqeq: "error", "prefer-const": "error" } }];
"#;

/// npm's programs are batch files on Windows.
const SUFFIX: &str = if cfg!(windows) { ".cmd" } else { "" };

pub(super) fn build(project: &Project, script: &Script, output: &Path) -> Result {
    let Some(tools) = tools(project, &script.name)? else { return Ok(()) };
    let stage = script.stage(project)?;
    shell::unless_fresh(output, (PACKAGES[0], script.inputs("js", &stage)?), || {
        eprintln!("building {} with jco", script.name);
        let built = stage.join("guest.wasm");
        let mut jco = tool(project, &tools, "jco");
        jco.arg("componentize")
            .arg(script.dir.join("guest.js"))
            .arg("--wit")
            .arg(stage.join("wit"));
        jco.arg("--out").arg(&built).args(["--disable", "fetch-event"]).read()?;
        shell::write(output, shell::read(&built)?)
    })
}

pub(crate) fn lint(project: &Project, script: &Script) -> Result {
    let Some(tools) = tools(project, &script.name)? else { return Ok(()) };
    let sources = shell::files(&script.dir, "js");
    eslint(project, &tools)?.args(&sources).run()?;

    let stage = script.stage(project)?;
    let mut jco = tool(project, &tools, "jco");
    jco.args(["guest-types", "--quiet"])
        .arg(stage.join("wit"))
        .arg("--out-dir")
        .arg(&stage)
        .run()?;
    tsc(project, &tools, "es2022").args(shell::files(&stage, "ts")).args(&sources).run()
}

/// Lints a folder of JavaScript that runs in a browser.
pub(crate) fn lint_page(project: &Project, dir: &Path) -> Result {
    let Some(tools) = tools(project, &shell::file_name(dir))? else { return Ok(()) };
    let sources = shell::files(dir, "js");
    // tsc knows the browser's globals, and finds the names that are not defined.
    eslint(project, &tools)?.args(["--rule", "no-undef: off"]).args(&sources).run()?;
    tsc(project, &tools, "es2022,dom,dom.iterable").args(&sources).run()
}

/// Lints the package for Node, its tests, and programs that use it.
pub(crate) fn lint_package(project: &Project, programs: &[&str]) -> Result {
    let Some(tools) = tools(project, "the Node package")? else { return Ok(()) };
    eslint(project, &tools)?.args(["--rule", "no-undef: off", "sdk/node"]).args(programs).run()?;
    tsc_for_node(project, &tools).args(["--noEmit", "sdk/node/lib/index.js"]).run()
}

pub(crate) fn tsc_for_node(project: &Project, tools: &Path) -> Command {
    let mut tsc = tool(project, tools, "tsc");
    tsc.args(["--allowJs", "--checkJs", "--strict", "--skipLibCheck", "--target", "es2022"]);
    tsc.args(["--lib", "es2022,esnext.disposable", "--module", "nodenext", "--types", "node"]);
    tsc.arg("--typeRoots").arg(tools.join("node_modules/@types"));
    tsc
}

fn eslint(project: &Project, tools: &Path) -> Result<Command> {
    // The config lies beside the tools, so that its import resolves.
    let config = tools.join("eslint.config.mjs");
    shell::write(&config, ESLINT_CONFIG)?;
    let mut eslint = tool(project, tools, "eslint");
    eslint.args(["--max-warnings=0", "--config"]).arg(config);
    Ok(eslint)
}

fn tsc(project: &Project, tools: &Path, libraries: &str) -> Command {
    // Generated declarations give the types, but their own faults are not ours.
    let mut tsc = tool(project, tools, "tsc");
    tsc.args(["--allowJs", "--checkJs", "--strict", "--noEmit", "--skipLibCheck"]);
    tsc.args(["--target", "es2022", "--lib", libraries, "--module", "preserve"]);
    tsc
}

/// The folder that the tools are installed in, or none if `name` has to be skipped.
pub(crate) fn tools(project: &Project, name: &str) -> Result<Option<PathBuf>> {
    let npm = || project.command(format!("npm{SUFFIX}"));
    let is_recent = "process.exit(parseInt(process.versions.node) >= 20 ? 0 : 1)";
    if !(project.command("node").args(["-e", is_recent]).works() && npm().arg("-v").works()) {
        skip(name, "it needs Node.js 20 or later, with npm")?;
        return Ok(None);
    }
    let dir = project.guests().join("tools/js");
    shell::unless_fresh(&dir, PACKAGES, || {
        eprintln!("installing {} into {}", PACKAGES.join(", "), dir.display());
        shell::empty_dir(&dir)?;
        shell::write(&dir.join("package.json"), "{}")?;
        let quietly = ["--no-audit", "--no-fund", "--loglevel=error"];
        npm().current_dir(&dir).arg("install").args(quietly).args(PACKAGES).run()
    })?;
    Ok(Some(dir))
}

fn tool(project: &Project, tools: &Path, name: &str) -> Command {
    project.command(tools.join("node_modules/.bin").join(format!("{name}{SUFFIX}")))
}
