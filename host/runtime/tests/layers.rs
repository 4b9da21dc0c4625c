//! Holds the runtime to its layers: a file names only its own folder and those before it.

use std::{fs, path::Path};

use proc_macro2::{Delimiter, TokenStream, TokenTree};

/// From the bottom. `docs/architecture.md` says what each is for.
const LAYERS: [&str; 13] = [
    "base", "policy", "net", "store", "tenant", "codebase", "state", "sandbox", "service",
    "registry", "cluster", "admin", "host",
];

#[test]
fn no_file_names_a_layer_above_its_own() {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let (mut found, mut folders, mut layers) = (Vec::new(), vec![source.clone()], 0);
    while let Some(folder) = folders.pop() {
        layers += usize::from(folder.parent() == Some(&source));
        for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
            let file = path.strip_prefix(&source).unwrap();
            if path.is_dir() {
                folders.push(path);
            } else if file != "lib.rs" && file.extension().is_some_and(|it| it == "rs") {
                let wrong = wrong_names(file, &fs::read_to_string(&path).unwrap());
                found.extend(wrong.iter().map(|name| format!("{} names {name}", file.display())));
            }
        }
    }
    assert_eq!((found, layers), (Vec::new(), LAYERS.len()));
}

#[test]
fn every_way_to_name_a_higher_layer_is_found() {
    let check = |file: &str, code: &str, expected: &[&str]| {
        assert_eq!(wrong_names(Path::new(file), code), expected, "{code}");
    };
    check("state/a.rs", "use crate::{store::{Store, cluster}, state::X}; // crate::host", &[]);
    check("state/a.rs", "use crate::{base, cluster::{Shard}, host::Host};", &["cluster", "host"]);
    check("state/a.rs", "fn f() { m!(crate::service::g()) }", &["service"]);
    check("state/a.rs", "use crate::Policy;", &["Policy"]);
    check("state/a.rs", "use crate::*; use crate as root;", &["*", "the crate's root"]);
    check("state/a.rs", "pub(crate) fn f() {} pub(super) fn g() { super::h() }", &[]);
    check("state/a.rs", "use super::{super::admin::X};", &["admin"]);
    check("state/mod.rs", "use super::host::X; mod tests { use super::*; }", &["host"]);
    check("state/a.rs", "mod tests { use super::super::super::host::X; }", &["host"]);
}

/// What `code`, the text of `file`, takes from the crate's root that its layer may not.
fn wrong_names(file: &Path, code: &str) -> Vec<String> {
    let folder = file.iter().next().unwrap();
    let own = LAYERS.iter().position(|layer| folder == *layer);
    let own = own.unwrap_or_else(|| panic!("{} is in no layer", file.display()));
    let depth = file.iter().count() - usize::from(file.ends_with("mod.rs"));
    let mut names = Vec::new();
    scan(code.parse().unwrap(), depth, &mut names);
    names.retain(|name| !LAYERS[..=own].contains(&name.as_str()));
    names
}

/// Collects the names that are taken from the crate's root, in a module `depth` levels below it.
fn scan(code: TokenStream, depth: usize, names: &mut Vec<String>) {
    let tokens = Vec::from_iter(code);
    let is = |at: Option<usize>, word: &str| matches!(at.and_then(|at| tokens.get(at)), Some(TokenTree::Ident(it)) if it == word);
    let continues =
        |at: usize| at > 2 && tokens[at - 1].to_string() == ":" && is(Some(at - 3), "super");
    for (at, token) in tokens.iter().enumerate() {
        match token {
            TokenTree::Group(_) if continues(at) => {}
            TokenTree::Group(group) => {
                scan(group.stream(), depth + usize::from(is(at.checked_sub(2), "mod")), names);
            }
            // A keyword with nothing after it is a visibility, as in `pub(crate)`.
            _ if at + 1 == tokens.len() => {}
            TokenTree::Ident(word) if word == "crate" && is(Some(at + 1), "as") => {
                names.push("the crate's root".to_owned());
            }
            TokenTree::Ident(word) if word == "crate" => follow(&tokens[at + 3..], 0, names),
            TokenTree::Ident(word) if word == "super" && !continues(at) => {
                follow(&tokens[at..], depth, names);
            }
            _ => {}
        }
    }
}

/// Follows a path, which starts `depth` levels below the root, for as long as it leads up.
fn follow(path: &[TokenTree], depth: usize, names: &mut Vec<String>) {
    match path {
        [TokenTree::Ident(word), _, _, rest @ ..] if word == "super" => {
            follow(rest, depth - 1, names)
        }
        [TokenTree::Group(list), ..] if list.delimiter() == Delimiter::Brace => {
            let list = Vec::from_iter(list.stream());
            list.split(|it| it.to_string() == ",").for_each(|path| follow(path, depth, names));
        }
        [first, ..] if depth == 0 => names.push(first.to_string()),
        _ => {}
    }
}
