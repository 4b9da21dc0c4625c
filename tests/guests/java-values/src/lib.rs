//! Shows the Java values that it is sent, and keeps opaque ones.

use std::cell::RefCell;

use exports::test::vault::vault::{Anything, Guest, Route, Values};
use farcall_guest::java::{Tree, Value};

farcall_guest::service!(Vault);

thread_local!(static KEPT: RefCell<Vec<u8>> = RefCell::default());

struct Vault;

impl Guest for Vault {
    fn show_values(value: Values) -> String {
        format!("{value:?}")
    }

    fn show_route(value: Route) -> String {
        format!("{value:?}")
    }

    fn add(a: i32, b: i64) -> Result<i64, String> {
        b.checked_add(a.into()).ok_or_else(|| "too large".to_owned())
    }

    fn keep(value: Anything) {
        KEPT.set(value.serialized);
    }

    fn kept() -> Anything {
        Anything { serialized: KEPT.with_borrow(Vec::clone) }
    }

    fn labels() -> Vec<String> {
        let tree = Tree::parse(&Self::kept().serialized).unwrap();
        let next = |link: &&Value| tree.field(link, "next").filter(|next| **next != tree.root);
        let links = std::iter::successors(Some(&tree.root), next);
        links.filter_map(|link| Some(tree.text(tree.field(link, "label")?)?.to_owned())).collect()
    }

    fn forge(serialized: Vec<u8>) -> Anything {
        Anything { serialized }
    }
}
