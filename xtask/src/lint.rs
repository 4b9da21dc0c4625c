//! Checks all the project's code, the templates of `farcall new` too. A warning is a failure.

use crate::guests::script::Script;
use crate::guests::toolchain::Toolchain;
use crate::guests::{self, Language, js, python, rust};
use crate::project::Project;
use crate::shell::{self, Run};
use crate::{Result, bench, dist, java};

const TEMPLATES: &str = "host/cli/src/new/templates";
const FUZZ: &str = "--manifest-path=fuzz/Cargo.toml";
const DENY: [&str; 2] = ["--", "--deny=warnings"];

pub(crate) fn run(project: &Project) -> Result {
    formatting(project)?;
    project.cargo().args(["clippy", "--workspace", "--all-targets"]).args(DENY).run()?;
    bench::lint_peers(project)?;
    fuzz_targets(project)?;
    native_modules(project)?;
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
    let folders = ["examples/migration", "examples/shop", "tests/tests/all/java"];
    folders.iter().try_for_each(|folder| java::formatting(project, &project.root.join(folder)))
}

fn native_modules(project: &Project) -> Result {
    let members = ["sdk", "python", "node"].map(|it| format!("--package=farcall-{it}"));
    project.cargo().args(["fmt", "--check", dist::MANIFEST]).args(members).run()?;
    dist::cargo(project).args(["clippy", dist::MANIFEST]).args(DENY).run()
}

fn fuzz_targets(project: &Project) -> Result {
    project.cargo().args(["fmt", "--check", FUZZ]).run()?;
    project.cargo().args(["clippy", FUZZ, "--no-default-features"]).args(DENY).run()
}

/// Guests have code for WebAssembly alone and for native tests alone, so each is checked both ways.
fn rust_guests(project: &Project) -> Result {
    let toolchain = Toolchain::get(project)?;
    let template = stage_rust_template(project, "rust", "service")?;
    let async_template = stage_rust_template(project, "async/rust", "async")?;
    let crates: [&[&str]; 4] = [
        &[rust::MANIFEST, "--workspace"],
        &["--manifest-path=guest-sdk/Cargo.toml", "--all-features"],
        &[&template],
        &[&async_template],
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
fn stage_rust_template(project: &Project, folder: &str, feature: &str) -> Result<String> {
    let template = template(project, folder);
    let stage = template.stage(project)?;
    let manifest = shell::read(&project.root.join(TEMPLATES).join("rust/Cargo.toml.in"))?;
    let manifest = String::from_utf8(manifest)?.replace(r#""service""#, &format!("{feature:?}"));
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
    for start in ["", "async/"] {
        python::lint(project, &template(project, &format!("{start}python")))?;
        js::lint(project, &template(project, &format!("{start}js")))?;
    }
    js::lint_page(project, &project.root.join("host/gateway/src/http/console"))?;
    python::lint_package(project, &["examples/billing", "bench/packages"])?;
    js::lint_package(
        project,
        &["examples/node-stream", "bench/packages", "tests/tests/all/mcp-client.mjs"],
    )?;
    js::lint_page(project, &project.root.join("examples/lounge/page"))
}

fn template(project: &Project, folder: &str) -> Script {
    let dir = project.root.join(TEMPLATES).join(folder);
    let name = format!("{}-template", folder.replace('/', "-"));
    Script { name, wit: dir.with_file_name("wit"), dir }
}
