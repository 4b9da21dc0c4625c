//! The names that count against a group's budget. This is part of the data folder's format.
//!
//! | key | value |
//! |---|---|
//! | `member/GROUP\0NAME` | the 16 bytes of its state's id; it stays after an unbind that keeps the state |

use std::collections::BTreeSet;

use farcall_wire::{Name, ObjectId, Result};

use crate::{
    base::GroupName,
    store::{Store, Write},
};

const MEMBERS: &str = "member/";
const PAGE: usize = 256;

pub(crate) fn join(group: &str, name: &Name, state: ObjectId) -> Write {
    Write::put(key(group, name.as_str()), state.as_bytes().to_vec())
}

pub(crate) fn leave(group: &str, name: &Name) -> Write {
    Write::delete(key(group, name.as_str()))
}

/// Whether the group has fewer than `limit` names besides `name`.
pub(crate) async fn has_room(
    store: &dyn Store,
    group: &str,
    name: &Name,
    limit: usize,
) -> Result<bool> {
    if store.get(&key(group, name.as_str())).await?.is_some() {
        return Ok(true);
    }
    Ok(store.keys(&key(group, ""), None, limit.max(1)).await?.len() < limit)
}

pub(crate) async fn states(store: &dyn Store, group: &str) -> Result<Vec<ObjectId>> {
    let rows = store.range(&key(group, ""), None, usize::MAX).await?;
    Ok(rows
        .iter()
        .filter_map(|row| row.value[..].try_into().ok())
        .map(ObjectId::from_bytes)
        .collect())
}

/// Some of the group's names, each with its state, in order, from the first after `after`.
pub(crate) async fn page(
    store: &dyn Store,
    group: &str,
    after: Option<&Name>,
) -> Result<Vec<(Name, Option<ObjectId>)>> {
    let (prefix, after) = (key(group, ""), after.map(|name| key(group, name.as_str())));
    let rows = store.range(&prefix, after.as_deref(), PAGE).await?;
    rows.iter()
        .map(|row| {
            let name = String::from_utf8_lossy(&row.key[prefix.len()..]).parse()?;
            Ok((name, row.value[..].try_into().ok().map(ObjectId::from_bytes)))
        })
        .collect()
}

/// The groups that have a name, in order, from the first after `after`: all, or at least `limit`.
pub(crate) async fn groups(
    store: &dyn Store,
    after: Option<&GroupName>,
    limit: usize,
) -> Result<Vec<GroupName>> {
    let mut groups: Vec<GroupName> = Vec::new();
    while groups.len() < limit {
        let past = groups.last().or(after).map(|group| format!("{MEMBERS}{group}\u{1}"));
        let rows =
            store.keys(MEMBERS.as_bytes(), past.as_ref().map(String::as_bytes), PAGE).await?;
        if rows.is_empty() {
            break;
        }
        for key in rows {
            let key = String::from_utf8_lossy(&key[MEMBERS.len()..]);
            groups.push(key.split('\0').next().unwrap_or_default().parse()?);
        }
        groups.dedup();
    }
    Ok(groups)
}

pub(crate) async fn state(store: &dyn Store, group: &str, name: &Name) -> Result<Option<ObjectId>> {
    let row = store.get(&key(group, name.as_str())).await?;
    Ok(row.and_then(|row| row.value[..].try_into().ok()).map(ObjectId::from_bytes))
}

/// The names of `group`, or of every group.
pub(crate) async fn all(
    store: &dyn Store,
    group: Option<&str>,
) -> Result<BTreeSet<(GroupName, Name)>> {
    let prefix = group.map_or(MEMBERS.into(), |group| key(group, ""));
    let read = |key: Vec<u8>| {
        let (group, name) = str::from_utf8(&key[MEMBERS.len()..]).ok()?.split_once('\0')?;
        group.parse().ok().zip(name.parse().ok())
    };
    Ok(store.keys(&prefix, None, usize::MAX).await?.into_iter().filter_map(read).collect())
}

fn key(group: &str, name: &str) -> Vec<u8> {
    format!("{MEMBERS}{group}\0{name}").into_bytes()
}
