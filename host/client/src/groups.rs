//! Making, changing and removing a host's groups.

use farcall_wire::{Address, Result};

use crate::{
    Client,
    hosting::{Registry, prelude::*},
};

/// The stubs and traits of `wit/groups.wit`.
pub mod wit {
    crate::bindgen!("wit/groups.wit");

    /// Where every host has [`Groups`].
    pub const ID: farcall_wire::ObjectId = farcall_wire::ObjectId::well_known(8);
}

/// The groups of one host, or of its cluster. Changing them takes the operator's token.
///
/// ```no_run
/// # async fn sign_up(client: &farcall_client::Client) -> farcall_client::Result<()> {
/// let groups = client.groups(None)?;
/// groups.set("acme", "public = false\nlimits.memory = '64MiB'").await?;
/// let token = client.create_token("acme", "ci", Default::default()).await?;
/// groups.purge("acme").await?;
/// # Ok(()) }
/// ```
pub struct Groups {
    registry: Registry,
    stub: wit::Groups,
}

/// A group, as [`Groups::list`] gives it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct GroupSummary {
    /// Its name.
    pub name: String,
    /// Where its settings come from.
    pub source: GroupSource,
    /// Whether it is in use.
    pub state: GroupState,
}

/// A group, as [`Groups::get`] gives it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct GroupDetails {
    /// Its name, source and state.
    pub summary: GroupSummary,
    /// Its settings, as TOML that [`Groups::set`] takes.
    pub toml: String,
    /// The services that have been [stopped](Groups::enforce).
    pub stopped: Vec<String>,
}

/// Where a group's settings come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum GroupSource {
    /// The host's config file, or the program that embeds it. Only that changes them.
    File,
    /// The host's store, where [`Groups::set`] put them.
    Store,
    /// Nowhere. The group has tokens or services, and the default settings.
    Implicit,
}

/// Whether a group is in use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum GroupState {
    /// Its services, grants and tokens work.
    Active,
    /// None of them does, and all are kept.
    Suspended,
    /// Its removal is under way, or was cut short and is to be run again.
    Removing,
    /// Only its state, secrets, code and logs are left.
    Removed,
}

/// How a group's services stand under its settings.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct GroupReview {
    /// Whether the group had no stored settings before.
    pub created: bool,
    /// The services that are over its ceiling, or that lack its world.
    pub over: Vec<Violation>,
    /// What works, but may not be meant.
    pub warnings: Vec<String>,
}

/// A service that could not be bound under its group's settings.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Violation {
    /// Its name.
    pub service: String,
    /// Each rule or limit that is over the ceiling, and each function of the world that it lacks.
    pub reasons: Vec<String>,
    /// Whether it is stopped until it is rebound, or the settings allow it again.
    pub stopped: bool,
}

impl Client {
    /// The groups of `host`, or of the default host.
    pub fn groups(&self, host: Option<&Address>) -> Result<Groups> {
        let registry = self.registry(host)?;
        Ok(Groups { stub: registry.well_known(wit::ID)?, registry })
    }
}

impl Groups {
    /// Makes a group, or replaces its settings. `toml` has the keys of a config file's `[group.NAME]`.
    /// It names no file to read, so a world is `world = { text = "…" }`. Services that are now over the
    /// settings are listed, and go on running.
    pub async fn set(&self, name: &str, toml: &str) -> Result<GroupReview> {
        self.registry.with_token(self.stub.set_group(name, toml, false)).await.map(review)
    }

    /// As [`set`](Self::set) and then [`enforce`](Self::enforce), in one step.
    pub async fn set_and_enforce(&self, name: &str, toml: &str) -> Result<GroupReview> {
        self.registry.with_token(self.stub.set_group(name, toml, true)).await.map(review)
    }

    /// Stops the services that are over a group's ceiling, or that lack its world. They keep their names and state.
    pub async fn enforce(&self, name: &str) -> Result<GroupReview> {
        self.registry.with_token(self.stub.enforce_group(name)).await.map(review)
    }

    /// One group, with its settings.
    pub async fn get(&self, name: &str) -> Result<GroupDetails> {
        let wit::GroupDetails { name, source, state, toml, stopped } =
            self.registry.with_token(self.stub.get_group(name)).await?;
        Ok(GroupDetails {
            summary: summary(wit::GroupSummary { name, source, state }),
            toml,
            stopped,
        })
    }

    /// The groups in the order of their names, those that are [removed](GroupState::Removed) included.
    /// With a tenant's token, only its own.
    pub async fn list(&self) -> Result<Vec<GroupSummary>> {
        let (mut groups, mut next) = (Vec::new(), Some(String::new()));
        while let Some(after) = next {
            let page = self.registry.with_token(self.stub.list_groups(&after, true)).await?;
            groups.extend(page.groups.into_iter().map(summary));
            next = page.next.filter(|next| *next > after);
        }
        Ok(groups)
    }

    /// Stops a group's services, grants and tokens on every host, and keeps all of them.
    pub async fn suspend(&self, name: &str) -> Result<()> {
        self.registry.with_token(self.stub.suspend_group(name)).await
    }

    /// Ends a suspension.
    pub async fn resume(&self, name: &str) -> Result<()> {
        self.registry.with_token(self.stub.resume_group(name)).await
    }

    /// Ends a group's services, grants and tokens, and forgets its settings. Its state and secrets
    /// are kept for the next group of that name.
    pub async fn remove(&self, name: &str) -> Result<()> {
        self.registry.with_token(self.stub.remove_group(name, false)).await.map(drop)
    }

    /// As [`remove`](Self::remove), and leaves nothing of the group but its usage and audit lines. It
    /// can be repeated, and returns whether there was such a group.
    pub async fn purge(&self, name: &str) -> Result<bool> {
        self.registry.with_token(self.stub.remove_group(name, true)).await
    }
}

impl GroupSource {
    /// The word that the command line prints, such as `store`.
    pub fn name(self) -> &'static str {
        match self {
            Self::File => "file",
            Self::Store => "store",
            Self::Implicit => "implicit",
        }
    }
}

impl GroupState {
    /// The word that the command line prints, such as `suspended`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Active => "active",
            Self::Suspended => "suspended",
            Self::Removing => "removing",
            Self::Removed => "removed",
        }
    }
}

fn summary(wit::GroupSummary { name, source, state }: wit::GroupSummary) -> GroupSummary {
    let source = match source {
        wit::GroupSource::File => GroupSource::File,
        wit::GroupSource::Store => GroupSource::Store,
        wit::GroupSource::Implicit => GroupSource::Implicit,
    };
    let state = match state {
        wit::GroupState::Active => GroupState::Active,
        wit::GroupState::Suspended => GroupState::Suspended,
        wit::GroupState::Removing => GroupState::Removing,
        wit::GroupState::Removed => GroupState::Removed,
    };
    GroupSummary { name, source, state }
}

fn review(wit::Review { created, over, warnings }: wit::Review) -> GroupReview {
    let violation =
        |wit::Violation { service, reasons, stopped }| Violation { service, reasons, stopped };
    GroupReview { created, over: over.into_iter().map(violation).collect(), warnings }
}
