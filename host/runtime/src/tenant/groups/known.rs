//! All that a host knows of one group at one moment: from its config file, and from the store.

use std::sync::{Arc, LazyLock};

use farcall_wire::{Error, ErrorKind, Result};

use super::{Group, State, Stored};
use crate::{
    base::GroupName,
    store::{Check, Revision},
    tenant::access::OperatorList,
};

#[derive(Clone, Default)]
pub(crate) struct Known {
    /// From a config file, or the embedding program. These take the place of stored settings.
    pub(crate) configured: Option<Arc<Group>>,
    pub(crate) stored: Stored,
    /// The revision of its row, if it has one.
    pub(crate) revision: Option<Revision>,
    /// Those whom its settings let call its services.
    pub(crate) operator_list: OperatorList,
}

impl Known {
    pub(crate) fn settings(&self) -> &Arc<Group> {
        static DEFAULT: LazyLock<Arc<Group>> = LazyLock::new(Arc::default);
        self.configured.as_ref().or(self.stored.settings.as_ref()).unwrap_or(&DEFAULT)
    }

    /// A group that a config file has taken up since its removal is in use again.
    pub(crate) fn state(&self) -> State {
        match self.stored.state {
            State::Removing | State::Removed if self.configured.is_some() => State::Active,
            state => state,
        }
    }

    pub(crate) fn is_active(&self) -> bool {
        self.state() == State::Active
    }

    /// Whether neither a file nor the store says anything of the group.
    pub(crate) fn is_empty(&self) -> bool {
        self.configured.is_none() && self.revision.is_none()
    }

    /// The check under which a commit goes ahead only while the group's row is as it is here.
    pub(crate) fn unchanged(&self, group: &GroupName) -> Check {
        Check::unchanged(Stored::key(group), self.revision)
    }

    pub(crate) fn check_active(&self, group: &GroupName) -> Result<()> {
        if self.state() == State::Suspended {
            Err(suspended(group))
        } else {
            self.check_not_removed(group)
        }
    }

    pub(crate) fn check_not_removed(&self, group: &GroupName) -> Result<()> {
        let (what, help) = match self.state() {
            State::Active | State::Suspended => return Ok(()),
            State::Removing => (
                "is being removed",
                format!(
                    "if that was cut short, the operator runs `farcall group remove {group}` again"
                ),
            ),
            State::Removed => (
                "has been removed, and its data kept",
                format!(
                    "`farcall group set {group} FILE` makes it again, and `farcall group remove {group} --purge` deletes the data"
                ),
            ),
        };
        Err(ErrorKind::Denied.error(format!("group `{group}` {what}")).with_help(help))
    }
}

pub(super) fn suspended(group: &GroupName) -> Error {
    ErrorKind::Denied
        .error(format!("group `{group}` is suspended"))
        .with_help(format!("the operator ends that with `farcall group resume {group}`"))
}
