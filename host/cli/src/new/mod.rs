//! `farcall new`: writes a guest project that builds and runs as it stands, and overwrites nothing.

mod name;
mod template;

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

use farcall_wire::text::Escaped;
use farcall_wire::{Error, ErrorKind};

use self::name::Name;
use self::template::Template;

/// The language of a new project.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Lang {
    #[default]
    Rust,
    #[value(alias = "py")]
    Python,
    #[value(alias = "javascript")]
    Js,
}

/// What a new project's service is.
pub(crate) enum Start {
    Greeter { is_async: bool },
    World(farcall_bindgen::Skeleton),
}

/// A project that has been written.
#[derive(Debug)]
pub(crate) struct Created {
    /// The name of its package, made from the folder's.
    pub(crate) name: String,
    /// The shell commands that build and call it, in order.
    pub(crate) next_steps: Vec<String>,
}

/// Writes a project into `dir`, which must be empty or not there yet.
pub(crate) fn create(dir: &Path, lang: Lang, start: &Start) -> Result<Created, Error> {
    let existed = check_is_free(dir)?;
    // A path such as `.` has no name of its own.
    let full = dir.canonicalize().unwrap_or_else(|_| dir.to_owned());
    let name = Name::from_folder(&full.file_name().unwrap_or_default().to_string_lossy());
    let template = Template::new(lang, start, &name);

    if let Err(error) = write_files(dir, &template.files) {
        remove_files(dir, &template.files, existed);
        return Err(unusable(dir, &error));
    }
    let enter = (dir != Path::new(".")).then(|| format!("cd {}", shell_word(dir)));
    let next_steps = enter.into_iter().chain(template.steps).collect();
    Ok(Created { name: name.to_string(), next_steps })
}

/// Returns whether the folder is there already.
fn check_is_free(dir: &Path) -> Result<bool, Error> {
    let first = match fs::read_dir(dir) {
        Ok(mut entries) => entries.next(),
        Err(error) if error.kind() == io::ErrorKind::NotFound && dir != Path::new("") => {
            return Ok(false);
        }
        Err(error) => return Err(unusable(dir, &error)),
    };
    let Some(first) = first else { return Ok(true) };
    let first = first.map_err(|error| unusable(dir, &error))?.file_name();
    Err(ErrorKind::Storage
        .error(format!("the folder {} is not empty", Escaped(&dir.to_string_lossy())))
        .with_note(format!("it holds {}", Escaped(&first.to_string_lossy())))
        .with_help("name a new or empty folder"))
}

fn write_files(dir: &Path, files: &[(String, String)]) -> io::Result<()> {
    files.iter().try_for_each(|(path, text)| {
        let path = dir.join(path);
        fs::create_dir_all(path.parent().unwrap_or(dir))?;
        File::create_new(path)?.write_all(text.as_bytes())
    })
}

/// Takes half a project away again, so that the same command can be repeated.
fn remove_files(dir: &Path, files: &[(String, String)], keep_dir: bool) {
    for (path, _) in files {
        fs::remove_file(dir.join(path)).ok();
        for folder in Path::new(path).ancestors().skip(1).filter(|it| *it != Path::new("")) {
            fs::remove_dir(dir.join(folder)).ok();
        }
    }
    if !keep_dir {
        fs::remove_dir(dir).ok();
    }
}

fn unusable(dir: &Path, error: &io::Error) -> Error {
    ErrorKind::Storage
        .error(format!("cannot make a project in \"{}\": {error}", Escaped(&dir.to_string_lossy())))
        .with_help("name a new or empty folder that you may write to")
}

/// A path as one argument for the user's shell, which cannot pass for an option.
fn shell_word(path: &Path) -> String {
    let text = path.to_string_lossy();
    let text = if text.starts_with('-') { format!("./{text}") } else { text.into_owned() };
    if text.chars().all(|c| c.is_alphanumeric() || "-_./:".contains(c)) {
        text
    } else if cfg!(windows) {
        format!("\"{text}\"")
    } else {
        format!("'{}'", text.replace('\'', r"'\''"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const GREETER: &Start = &Start::Greeter { is_async: false };

    #[test]
    fn a_project_is_named_after_its_folder_in_every_language() {
        let parent = tempfile::tempdir().unwrap();
        let sources =
            [(Lang::Rust, "src/lib.rs"), (Lang::Python, "guest.py"), (Lang::Js, "guest.js")];
        for (lang, source) in sources {
            let dir = parent.path().join(format!("{lang:?}/My Shop"));
            let created = create(&dir, lang, GREETER).unwrap();
            let read = |path| fs::read_to_string(dir.join(path)).unwrap();

            assert_eq!(created.name, "my-shop");
            assert!(read("wit/service.wit").starts_with("package local:my-shop@0.1.0;"));
            assert!(read("wit/deps/config.wit").contains("interface store"));
            assert!(read(source).contains("GREETING") && !read(source).contains("project_name"));
            assert!(created.next_steps[0].starts_with("cd "));
            assert!(read("README.md").contains(&created.next_steps[1..].join("\n")));
        }
    }

    #[test]
    fn a_folder_with_anything_in_it_is_left_alone() {
        let dir = tempfile::tempdir().unwrap();
        fs::write(dir.path().join("README.md"), "mine").unwrap();
        let error = create(dir.path(), Lang::Js, GREETER).unwrap_err();
        assert!(error.message().ends_with("is not empty"), "{error}");
        assert!(create(&dir.path().join("README.md"), Lang::Js, GREETER).is_err());
        assert_eq!(fs::read_dir(&dir).unwrap().count(), 1);
        assert_eq!(fs::read_to_string(dir.path().join("README.md")).unwrap(), "mine");
    }

    #[test]
    fn half_a_project_is_removed_whole() {
        let dir = tempfile::tempdir().unwrap();
        let files = Template::new(Lang::Rust, GREETER, &Name::from_folder("a")).files;
        write_files(dir.path(), &files[..files.len() - 2]).unwrap();
        remove_files(dir.path(), &files, true);
        assert_eq!(fs::read_dir(&dir).unwrap().count(), 0);
    }

    #[test]
    #[cfg(unix)]
    fn a_folder_name_stays_text_in_a_command() {
        assert_eq!(shell_word(Path::new("a/b-c")), "a/b-c");
        assert_eq!(shell_word(Path::new("-p")), "./-p");
        assert_eq!(shell_word(Path::new("it's $HOME")), r"'it'\''s $HOME'");
    }
}
