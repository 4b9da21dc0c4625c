//! The files of a new project, and the commands that build it.
//!
//! A template is valid code for a project called `project-name`, so the linters can check it.

use std::path::Path;
use std::process::Command;

use super::name::Name;
use super::{Lang, Start};

const WASI: &str = "wasm32-wasip2";
const BARE: &str = "wasm32-unknown-unknown";

const README: &str = include_str!("templates/README.md");
const LIBRARY: &str = "include farcall:library/library@0.1.0;";
/// Only Python's library needs these files. The other languages bring their own WIT for HTTP.
const HTTP: &str = "wit/deps/http.wit";
const IO: &str = "wit/deps/io.wit";
const WIT: [(&str, &str); 4] = [
    ("wit/service.wit", include_str!("templates/wit/service.wit")),
    ("wit/deps/library.wit", include_str!("templates/wit/deps/library.wit")),
    (HTTP, include_str!("templates/python/http.wit")),
    (IO, include_str!("templates/python/io.wit")),
];

pub(super) struct Template {
    /// Paths inside the project, and their texts.
    pub(super) files: Vec<(String, String)>,
    pub(super) steps: Vec<String>,
}

/// What differs between languages.
struct Parts {
    files: &'static [(&'static str, &'static str)],
    notes: &'static str,
    build: Vec<String>,
    component: String,
}

impl Template {
    pub(super) fn new(lang: Lang, start: &Start, name: &Name) -> Self {
        let Parts { files, notes, build: mut steps, component } = match lang {
            Lang::Rust => rust(name),
            Lang::Python => python(name),
            Lang::Js => js(name),
        };
        let (rebuild, mut readme) = (steps[steps.len() - 1].clone(), README.to_owned());
        steps.push(match start {
            Start::Greeter { .. } => format!("farcall run {component} 'greet(\"world\")'"),
            Start::World(_) => {
                readme = readme.replace(" --set GREETING=Hej", "");
                readme =
                    readme.replace("call project-name 'greet(\"world\")'", "describe project-name");
                format!("farcall inspect {component}")
            }
        });
        let fill = |text: &str| {
            text.replace("project-name", &name.to_string())
                .replace("project_name", &name.snake_case())
        };
        let readme = fill(&readme)
            .replace("{build}", &steps.join("\n"))
            .replace("{rebuild}", &rebuild)
            .replace("{notes}", notes)
            .replace("{component}", &component);

        let own = files
            .iter()
            .copied()
            .chain(WIT)
            .filter(|it| ![HTTP, IO].contains(&it.0) || lang == Lang::Python);
        let own =
            own.map(|(path, text)| (path.into(), adapt(path, &fill(text), lang, start, &fill)));
        let mut files: Vec<_> = own.chain([("README.md".into(), readme)]).collect();
        for &(path, text) in farcall_guest::SOURCES {
            if path.starts_with("wit/deps/") {
                files.push((path.into(), text.into()));
            }
            if lang == Lang::Rust {
                files.push((format!("farcall-guest/{path}"), text.into()));
            }
        }
        if let Start::World(skeleton) = start {
            for (package, text) in &skeleton.dependencies {
                let declaration = format!("package {package};");
                files.retain(|(path, own)| {
                    !(path.starts_with("wit/deps/") && own.contains(&declaration))
                });
                files.push((
                    format!("wit/deps/{}.wit", package.replace([':', '@'], "-")),
                    text.clone(),
                ));
            }
        }
        Self { files, steps }
    }
}

/// What the file at `path` holds in place of the plain greeter's `text`.
fn adapt(
    path: &str,
    text: &str,
    lang: Lang,
    start: &Start,
    fill: &dyn Fn(&str) -> String,
) -> String {
    let is_async = match start {
        Start::Greeter { is_async } => *is_async,
        Start::World(skeleton) => skeleton.is_async,
    };
    match (path, start) {
        ("wit/service.wit", Start::World(skeleton)) if lang == Lang::Rust => skeleton.wit.clone(),
        ("wit/service.wit", Start::World(skeleton)) => {
            let world = skeleton.wit.rfind("\nworld ").unwrap_or_default();
            let (before, rest) = skeleton.wit.split_at(world);
            before.to_owned() + &rest.replacen('{', &format!("{{\n  {LIBRARY}"), 1)
        }
        ("src/lib.rs", Start::World(skeleton)) => skeleton.rust.clone(),
        ("guest.py", Start::World(skeleton)) => skeleton.python.clone(),
        ("guest.js", Start::World(skeleton)) => skeleton.js.clone(),
        ("wit/deps/library.wit", _) if lang == Lang::Python => {
            text.replace('}', "  import wasi:http/outgoing-handler@0.2.0;\n}")
        }
        _ if !is_async => text.into(),
        ("wit/service.wit", _) => fill(include_str!("templates/async/wit/service.wit")),
        ("src/lib.rs", _) => fill(include_str!("templates/async/rust/lib.rs")),
        ("guest.py", _) => include_str!("templates/async/python/guest.py").into(),
        ("guest.js", _) => include_str!("templates/async/js/guest.js").into(),
        ("Cargo.toml", _) => text.replace(r#"["service"]"#, r#"["async"]"#),
        ("package.json", _) => text.replace("--disable fetch-event", "--backend qjs"),
        _ => text.into(),
    }
}

fn rust(name: &Name) -> Parts {
    let installed = [WASI, BARE].into_iter().find(|target| is_installed(target));
    let target = installed.unwrap_or(WASI);
    let install = installed.is_none().then(|| format!("rustup target add {target}"));
    Parts {
        files: &[
            ("Cargo.toml", include_str!("templates/rust/Cargo.toml.in")),
            ("src/lib.rs", include_str!("templates/rust/lib.rs")),
            (".gitignore", "/target\n"),
        ],
        notes: include_str!("templates/rust/notes.md"),
        build: install
            .into_iter()
            .chain([format!("cargo build --release --target {target}")])
            .collect(),
        component: format!("target/{target}/release/{}.wasm", name.snake_case()),
    }
}

fn python(name: &Name) -> Parts {
    let (python, bin) =
        if cfg!(windows) { ("py", r".venv\Scripts\") } else { ("python3", ".venv/bin/") };
    Parts {
        files: &[
            ("guest.py", include_str!("templates/python/guest.py")),
            ("farcall_guest.py", include_str!("templates/python/farcall_guest.py")),
            ("requirements.txt", include_str!("templates/python/requirements.txt")),
            (".gitignore", "/.venv\n/*.wasm\n__pycache__/\n"),
        ],
        notes: include_str!("templates/python/notes.md"),
        build: vec![
            format!("{python} -m venv .venv"),
            format!("{bin}pip install -r requirements.txt"),
            format!("{bin}componentize-py --wit-path wit componentize guest --output {name}.wasm"),
        ],
        component: format!("{name}.wasm"),
    }
}

fn js(name: &Name) -> Parts {
    Parts {
        files: &[
            ("guest.js", include_str!("templates/js/guest.js")),
            ("farcall-guest.js", include_str!("templates/js/farcall-guest.js")),
            ("bundle.config.js", include_str!("templates/js/bundle.config.js")),
            ("package.json", include_str!("templates/js/package.json")),
            (".gitignore", "/node_modules\n/*.wasm\n"),
        ],
        notes: include_str!("templates/js/notes.md"),
        build: vec!["npm install".into(), "npm run build".into()],
        component: format!("{name}.wasm"),
    }
}

fn is_installed(target: &str) -> bool {
    let output = Command::new("rustc").args(["--print=target-libdir", "--target", target]).output();
    output.is_ok_and(|output| Path::new(String::from_utf8_lossy(&output.stdout).trim()).is_dir())
}
