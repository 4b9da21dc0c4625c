//! Groups as they are stored. This is part of the data folder's format.
//!
//! | key | value |
//! |---|---|
//! | `stored-group/NAME` | a [`Row`] |

use std::sync::Arc;

use farcall_wire::{Digest, ErrorKind, Result};
use serde::{Deserialize, Serialize};

use super::{Group, read::Origin};
use crate::{
    base::GroupName,
    store::{Entry, Write},
};

pub(crate) const STORED_GROUPS: &str = "stored-group/";

/// What the operator has said of a group at run time.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Stored {
    pub(crate) settings: Option<Arc<Group>>,
    pub(crate) state: State,
    /// Whether the removal that has begun deletes its data too.
    pub(crate) is_purging: bool,
    /// The fingerprints of the services that were stopped for being over its ceiling.
    pub(crate) stopped: Vec<Digest>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum State {
    #[default]
    Active,
    Suspended,
    /// Its removal has begun, and may have been cut short.
    Removing,
    /// Only its data is left.
    Removed,
}

#[derive(Serialize, Deserialize)]
struct Row {
    /// Its table, as TOML.
    settings: Option<String>,
    state: State,
    purging: bool,
    stopped: Vec<String>,
}

impl Stored {
    pub(crate) fn key(group: &GroupName) -> String {
        format!("{STORED_GROUPS}{group}")
    }

    /// The write that stores this. A group of which nothing has been said has no row.
    pub(crate) fn write(&self, group: &GroupName) -> Write {
        if *self == Self::default() {
            return Write::delete(Self::key(group));
        }
        let row = Row {
            settings: self.settings.as_deref().map(Group::to_toml),
            state: self.state,
            purging: self.is_purging,
            stopped: self.stopped.iter().map(Digest::to_string).collect(),
        };
        Write::put(Self::key(group), serde_json::to_vec(&row).expect("text can be written as JSON"))
    }

    pub(crate) fn read(entry: &Entry) -> Result<(GroupName, Self)> {
        let name = String::from_utf8_lossy(&entry.key[STORED_GROUPS.len()..]);
        let read = || -> Result<_, Box<dyn std::error::Error>> {
            let Row { settings, state, purging, stopped } = serde_json::from_slice(&entry.value)?;
            let settings = settings.map(|text| Group::parse_from(&text, Origin::Store));
            let stopped = stopped.iter().map(|digest| digest.parse()).collect::<Result<_>>()?;
            let settings = settings.transpose()?.map(Arc::new);
            Ok((name.parse()?, Self { settings, state, is_purging: purging, stopped }))
        };
        read().map_err(|why| {
            ErrorKind::Storage
                .error(format!("the stored group `{name}` cannot be read"))
                .with_note(why.to_string())
                .with_help("if a later version of farcall set it, upgrade; or restore a backup")
        })
    }
}
