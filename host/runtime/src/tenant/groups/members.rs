//! The names that count against a group's budget. This is part of the data folder's format.
//!
//! | key | value |
//! |---|---|
//! | `member/GROUP\0NAME` | the 16 bytes of its state's id; it stays after an unbind that keeps the state |

use farcall_wire::{Name, ObjectId, Result};

use crate::store::{Store, Write};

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
    Ok(store.sizes(&key(group, ""), None, limit.max(1)).await?.len() < limit)
}

pub(crate) async fn states(store: &dyn Store, group: &str) -> Result<Vec<ObjectId>> {
    let rows = store.range(&key(group, ""), None, usize::MAX).await?;
    Ok(rows
        .iter()
        .filter_map(|row| row.value[..].try_into().ok())
        .map(ObjectId::from_bytes)
        .collect())
}

pub(crate) async fn names(store: &dyn Store, group: &str) -> Result<Vec<Name>> {
    let prefix = key(group, "");
    let rows = store.sizes(&prefix, None, usize::MAX).await?;
    let name = |row: &[u8]| str::from_utf8(&row[prefix.len()..]).ok()?.parse().ok();
    Ok(rows.iter().filter_map(|(row, _)| name(row)).collect())
}

fn key(group: &str, name: &str) -> Vec<u8> {
    format!("member/{group}\0{name}").into_bytes()
}
