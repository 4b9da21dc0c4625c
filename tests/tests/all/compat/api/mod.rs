//! Compares the public API of two versions of a crate, through their rustdoc JSON.
//!
//! Each version is reduced to facts about public paths, such as a signature or an implemented trait.
//! A fact that the new version lacks is a break, so any change of a signature is one. Rustdoc leaves
//! `#[doc(hidden)]` items out. What a macro accepts, and whether a future is `Send`, is not compared.

mod docs;
mod facts;
mod signature;
mod tests;

use std::path::Path;

use self::{docs::Docs, facts::Api};
use super::given;

const CRATES: [&str; 5] =
    ["farcall_client", "farcall_gateway", "farcall_guest", "farcall_runtime", "farcall_telemetry"];

#[test]
#[ignore = "needs a release: run `cargo xtask compat`"]
fn the_public_api_of_the_release_is_kept() {
    let [old, new] = ["FARCALL_RELEASE_API", "FARCALL_API"].map(given);
    let breaks = breaks(old.as_ref(), new.as_ref(), &CRATES);
    assert!(breaks.is_empty(), "{} breaks of the public API:\n{}", breaks.len(), breaks.join("\n"));
}

/// Describes each change in `crates` that could stop a program from compiling. `old` and `new` are
/// folders of rustdoc JSON.
fn breaks(old: &Path, new: &Path, crates: &[&str]) -> Vec<String> {
    let (old, new) = (Docs::read(old), Docs::read(new));
    let old_paths = old.public_paths(crates);
    let mut new_paths = new.public_paths(crates);
    // A new path must not become the name by which an old type appears in signatures.
    new_paths.retain(|path, _| old_paths.contains_key(path));
    let (old, new) = (Api::of(&old, &old_paths), Api::of(&new, &new_paths));

    let mut breaks = Vec::new();
    for (path, facts) in &old.facts {
        let Some(kept) = new.facts.get(path) else {
            let parent = path.rsplit_once("::").map(|(parent, _)| parent);
            if parent.is_none_or(|parent| new.facts.contains_key(parent)) {
                breaks.push(format!("{path} is gone"));
            }
            continue;
        };
        if !facts.is_subset(kept) {
            let lost = facts.difference(kept).map(|fact| format!("\n  - {fact}"));
            let gained = kept.difference(facts).map(|fact| format!("\n  + {fact}"));
            breaks.push(format!("{path} has changed{}", lost.chain(gained).collect::<String>()));
        }
    }
    let required = new.required.difference(&old.required);
    breaks.extend(required.map(|path| format!("{path} must now be implemented")));
    breaks
}
