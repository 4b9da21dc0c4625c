//! Checks all the project's code, the templates of `farcall new` too. A warning is a failure.

use crate::guests::script::Script;
use crate::guests::toolchain::Toolchain;
use crate::guests::{self, Language, js, python, rust};
use crate::project::Project;
use crate::shell::{self, Run};
use crate::{Result, bench, java};

const TEMPLATES: &str = "host/cli/src/new/templates";
const FUZZ: &str = "--manifest-path=fuzz/Cargo.toml";
const DENY: [&str; 2] = ["--", "--deny=warnings"];

pub(crate) fn run(project: &Project) -> Result {
    formatting(project)?;
    project.cargo().args(["clippy", "--workspace", "--all-targets"]).args(DENY).run()?;
    bench::lint_peers(project)?;
    fuzz_targets(project)?;
    java_clients(project)?;
    let _lock = guests::lock(project)?;
    rust_guests(project)?;
    scripts(project)
}

fn formatting(project: &Project) -> Result {
    project.cargo().args(["fmt", "--all", "--check"]).run()?;
    project.cargo().args(["fmt", "--all", "--check", rust::MANIFEST]).run()?;
    let templates = shell::files(&project.root.join(TEMPLATES), "rs");
    project.command("rustfmt").args(["--check", "--edition=2024"]).args(templates).run()
}

/// Checks only the formatting, because the tests compile these clients with every warning denied.
fn java_clients(project: &Project) -> Result {
    let folders = ["examples/migration", "tests/tests/all/java"];
    folders.iter().try_for_each(|folder| java::formatting(project, &project.root.join(folder)))
}

fn fuzz_targets(project: &Project) -> Result {
    project.cargo().args(["fmt", "--check", FUZZ]).run()?;
    project.cargo().args(["clippy", FUZZ, "--no-default-features"]).args(DENY).run()
}

/// Guests have code for WebAssembly alone and for native tests alone, so each is checked both ways.
fn rust_guests(project: &Project) -> Result {
    let toolchain = Toolchain::get(project)?;
    let template = stage_rust_template(project)?;
    let crates: [&[&str]; 3] = [
        &[rust::MANIFEST, "--workspace"],
        &["--manifest-path=guest-sdk/Cargo.toml", "--all-features"],
        &[&template],
    ];
    for which in crates {
        for targets in [["--all-targets", rust::NATIVE], ["--target", toolchain.target]] {
            let mut cargo = rust::cargo_for(project, &toolchain)?;
            cargo.args(["clippy", "--release"]).args(targets).args(which).args(DENY).run()?;
        }
    }
    Ok(())
}

/// Lays the template out as a project, and returns the option that points cargo at it.
fn stage_rust_template(project: &Project) -> Result<String> {
    let template = template(project, "rust");
    let stage = template.stage(project)?;
    let manifest = String::from_utf8(shell::read(&template.dir.join("Cargo.toml.in"))?)?;
    let sdk = format!("path = {:?}", project.root.join("guest-sdk"));
    shell::write(&stage.join("Cargo.toml"), manifest.replace(r#"path = "farcall-guest""#, &sdk))?;
    shell::write(
        &stage.join("Cargo.lock"),
        shell::read(&project.root.join("tests/guests/Cargo.lock"))?,
    )?;
    shell::write(&stage.join("src/lib.rs"), shell::read(&template.dir.join("lib.rs"))?)?;
    Ok(format!("--manifest-path={}", stage.join("Cargo.toml").display()))
}

fn scripts(project: &Project) -> Result {
    for guest in guests::find(project)? {
        match guest.language {
            Language::Python => python::lint(project, &Script::of(&guest))?,
            Language::Js => js::lint(project, &Script::of(&guest))?,
            Language::Rust | Language::Wat => {}
        }
    }
    python::lint_plain(project, &project.root.join("examples/wire-client"))?;
    python::lint(project, &template(project, "python"))?;
    js::lint_page(project, &project.root.join("host/gateway/src/http/console"))?;
    js::lint(project, &template(project, "js"))
}

fn template(project: &Project, language: &str) -> Script {
    let templates = project.root.join(TEMPLATES);
    let name = format!("{language}-template");
    Script { name, dir: templates.join(language), wit: templates.join("wit") }
}
