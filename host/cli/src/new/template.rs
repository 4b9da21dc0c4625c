//! The files of a new project, and the commands that build it.
//!
//! A template is valid code for a project called `project-name`, so the linters can check it.

use std::path::Path;
use std::process::Command;

use super::Lang;
use super::name::Name;

const WASI: &str = "wasm32-wasip2";
const BARE: &str = "wasm32-unknown-unknown";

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
    pub(super) fn new(lang: Lang, is_async: bool, name: &Name) -> Self {
        let Parts { files, notes, build: mut steps, component } = match lang {
            Lang::Rust => rust(name),
            Lang::Python => python(name),
            Lang::Js => js(name),
        };
        steps.push(format!("farcall run {component} 'greet(\"world\")'"));
        let fill = |text: &str| {
            text.replace("project-name", &name.to_string())
                .replace("project_name", &name.snake_case())
        };
        let readme = fill(include_str!("templates/README.md"))
            .replace("{build}", &steps.join("\n"))
            .replace("{notes}", notes)
            .replace("{component}", &component);

        let wit = ("wit/service.wit", include_str!("templates/wit/service.wit"));
        let own = files.iter().copied().chain([wit]).map(|(path, text)| {
            (path.into(), fill(&if is_async { async_form(path, text) } else { text.into() }))
        });
        let mut files: Vec<_> = own.chain([("README.md".into(), readme)]).collect();
        for &(path, text) in farcall_guest::SOURCES {
            if path.starts_with("wit/deps/") {
                files.push((path.into(), text.into()));
            }
            if lang == Lang::Rust {
                files.push((format!("farcall-guest/{path}"), text.into()));
            }
        }
        Self { files, steps }
    }
}

/// What the file at `path` holds in place of `text`, in a project with async functions.
fn async_form(path: &str, text: &str) -> String {
    match path {
        "wit/service.wit" => include_str!("templates/async/wit/service.wit").into(),
        "src/lib.rs" => include_str!("templates/async/rust/lib.rs").into(),
        "guest.py" => include_str!("templates/async/python/guest.py").into(),
        "guest.js" => include_str!("templates/async/js/guest.js").into(),
        "Cargo.toml" => text.replace(r#"["service"]"#, r#"["async"]"#),
        "package.json" => text.replace("--disable fetch-event", "--backend qjs"),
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
