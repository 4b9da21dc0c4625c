//! From TOML to a [`Group`]: a config file's `[group.NAME]` table, or a whole file of the same keys.

use std::{collections::BTreeMap, sync::Arc};

use farcall_bindgen::World;
use farcall_wire::{Result, Target, text::parse_hex};

use super::{Budgets, Group, budgets, settings::check_world};
use crate::{
    base::GroupName,
    policy,
    policy::{ALLOW, LIMITS, Mistake, document::Layout, node::Node},
    tenant::{PublicKey, access::Callers},
};

pub(crate) const KEYS: [&str; 12] = [
    "allow",
    "limits",
    "budget",
    "process",
    "async",
    "trusted-keys",
    "compile-time",
    "compile-memory",
    "world",
    "public",
    "callers",
    "links",
];

pub(super) const LAYOUT: Layout = Layout {
    kind: "group file",
    tables: &[("allow", &ALLOW), ("limits", &LIMITS), ("budget", &budgets::KEYS), ("", &KEYS)],
};

/// Where a text is from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Origin {
    /// This machine, whose files it may name.
    Local,
    /// A remote caller. A host opens no file that one names.
    Request,
    /// The store. Its world was checked when it was stored.
    Store,
}

/// One `[group.NAME]` table.
pub(crate) fn table(table: Node<'_>) -> Result<(String, Group), Mistake> {
    table.key().parse::<GroupName>().map_err(|error| table.locate_key(Mistake::from(&error)))?;
    Ok((table.key().to_owned(), settings(&table, Origin::Local)?))
}

pub(super) fn file(root: Node<'_>, origin: Origin) -> Result<Group, Mistake> {
    if let Some(header) = root.entries("")?.iter().find(|entry| entry.key() == "group") {
        let mistake =
            Mistake::new("a group file has no [group.NAME]: its keys are at the top level");
        return Err(header.locate_key(mistake.help("write [allow] for [group.NAME.allow]")));
    }
    settings(&root, origin)
}

fn settings(table: &Node<'_>, origin: Origin) -> Result<Group, Mistake> {
    let [
        allow,
        limits,
        budget,
        process,
        allows_async,
        trusted_keys,
        compile_time,
        compile_memory,
        world,
        public,
        callers,
        links,
    ] = table.fields(KEYS, "[group.NAME]")?;
    let has_ceiling = allow.is_some() || limits.is_some();
    Ok(Group {
        ceiling: has_ceiling.then(|| policy::read(allow, limits)).transpose()?,
        budgets: budget.map(Budgets::read).transpose()?.unwrap_or_default(),
        allows_async: allows_async.map_or(Ok(false), |flag| flag.boolean())?,
        process: process.map_or(Ok(false), |flag| flag.boolean())?,
        trusted_keys: trusted_keys.map_or(Ok(Vec::new()), |node| keys(&node, origin))?,
        compile_time: compile_time.map(|time| time.duration()).transpose()?,
        compile_memory: compile_memory.map(|size| size.size(1 << 20..=1 << 40)).transpose()?,
        world: world.map(|node| self::world(&node, origin)).transpose()?,
        private: !public.map_or(Ok(true), |flag| flag.boolean())?,
        callers: callers.as_ref().map_or(Ok(Vec::new()), self::callers)?,
        links: links.as_ref().map_or(Ok(BTreeMap::new()), self::links)?,
    })
}

/// An empty list is a mistake: it reads as "trust nobody", and would mean the opposite.
fn keys(node: &Node<'_>, origin: Origin) -> Result<Vec<PublicKey>, Mistake> {
    const IN_PLACE: &str = r#"trusted-keys = [{ hex = "the 33 bytes of a .pub file" }]"#;
    let key = |key: &Node<'_>| {
        if !key.is_table() {
            check_local(key, origin, IN_PLACE)?;
            return at(key, PublicKey::from_file(key.path()?));
        }
        let [hex] = key.fields(["hex"], IN_PLACE)?;
        let bytes = hex.and_then(|hex| parse_hex::<33>(hex.string(IN_PLACE).ok()?.trim()));
        let found = bytes.and_then(|bytes| PublicKey::from_bytes(&bytes));
        found.ok_or_else(|| key.expected("a public key", IN_PLACE))
    };
    match node.list().as_slice() {
        [] => Err(node.expected("one file or more", r#"trusted-keys = ["./release.key.pub"]"#)),
        files => files.iter().map(key).collect(),
    }
}

/// The world as a text that needs no other file.
fn world(node: &Node<'_>, origin: Origin) -> Result<Arc<str>, Mistake> {
    const EXAMPLE: &str = r#"world = "./plugin.wit", or { path = "./wit", name = "plugin" }"#;
    const IN_PLACE: &str = r#"world = { text = "package acme:plugin; world plugin { … }" }"#;
    let [path, text, name] = match node.is_table() {
        true => node.fields(["path", "text", "name"], EXAMPLE)?,
        false => [Some(node.clone()), None, None],
    };
    let name = name.map(|name| name.string(EXAMPLE)).transpose()?;
    let (place, world) = match (path, text) {
        (Some(path), None) => {
            check_local(&path, origin, IN_PLACE)?;
            let world = World::of_service(path.path()?, name);
            (path, world)
        }
        (None, Some(text)) if origin == Origin::Store => return Ok(text.string(IN_PLACE)?.into()),
        (None, Some(text)) => {
            let world = World::from_text(text.string(IN_PLACE)?, name);
            (text, world)
        }
        _ => return Err(node.expected("given one of `path` and `text`", EXAMPLE)),
    };
    at(&place, world.and_then(|world| check_world(&world).map(|()| world.wit.into())))
}

fn callers(node: &Node<'_>) -> Result<Vec<String>, Mistake> {
    let rule = |rule: &Node<'_>| {
        let text = rule.text(r#"callers = ["gateway", "cert:billing.example.com"]"#)?;
        at(rule, Callers::parse_new(std::slice::from_ref(&text))).map(|_| text)
    };
    let rules = node.list().iter().map(rule).collect::<Result<Vec<_>, _>>()?;
    at(node, Callers::parse(&rules)).map(|callers| callers.to_strings())
}

fn links(table: &Node<'_>) -> Result<BTreeMap<String, String>, Mistake> {
    const EXAMPLE: &str = r#"links = { "shop:api/orders" = "orders" }"#;
    let link = |node: &Node<'_>| {
        if let Some(mistake) = node.misplaced() {
            return Err(mistake);
        }
        if node.is_table() || node.key().is_empty() || node.key().contains(char::is_whitespace) {
            let mistake = Mistake::new("a group links an import's name to a service's name or URL");
            return Err(
                node.locate_key(mistake.help(format!("bind the code, and write {EXAMPLE}")))
            );
        }
        let target = node.string(EXAMPLE)?.trim();
        at(node, target.parse::<Target>()).map(|_| (node.key().to_owned(), target.to_owned()))
    };
    table.entries(EXAMPLE)?.iter().map(link).collect()
}

fn check_local(path: &Node<'_>, origin: Origin, in_place: &str) -> Result<(), Mistake> {
    if origin == Origin::Local {
        return Ok(());
    }
    let mistake = Mistake::new("a host opens no file that a caller names");
    Err(path.locate(mistake.help(format!("use `farcall group set`, or write {in_place}"))))
}

fn at<T>(node: &Node<'_>, outcome: Result<T>) -> Result<T, Mistake> {
    outcome.map_err(|error| node.locate(Mistake::from(&error)))
}
