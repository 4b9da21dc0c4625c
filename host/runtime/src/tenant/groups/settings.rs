//! What the operator decides for one group.

use std::{collections::BTreeMap, path::Path, sync::Arc, time::Duration};

use farcall_bindgen::World;
use farcall_wire::{ErrorKind, Result, Target};

use super::{Budgets, read, read::Origin, write};
use crate::{
    base::GroupName,
    policy::{Policy, PolicyError, document::Document},
    tenant::{PublicKey, access::Callers},
};

/// The settings of a group. Start from `default()`, from a ceiling or from a file, and set fields.
///
/// ```
/// use farcall_runtime::Group;
///
/// let group = Group::parse("public = false\nlimits.memory = '64MiB'")?;
/// assert!(group.private);
/// assert_eq!(Group::parse(&group.to_toml())?, group);
/// # Ok::<(), farcall_runtime::PolicyError>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Group {
    /// The most that its services' policies may ask for. With none they may ask for nothing,
    /// except in the group `default`, where they may ask for anything.
    pub ceiling: Option<Policy>,
    /// What all its services together may use.
    pub budgets: Budgets,
    /// Whether its guests run in a process of their own. It takes
    /// [`HostOptions::worker`](crate::HostOptions::worker).
    pub process: bool,
    /// Whether it may run components with async functions, streams or futures. The group `default`
    /// always may. A file says `async = true`.
    pub allows_async: bool,
    /// If there are any, it runs only code that one of them has signed: services, the code that
    /// they link, and parcels.
    pub trusted_keys: Vec<PublicKey>,
    /// Processor time for compiling one component. 10 minutes if not set. It takes
    /// [`HostOptions::worker`](crate::HostOptions::worker).
    pub compile_time: Option<Duration>,
    /// Bytes of memory for compiling one component. 2 GiB if not set.
    pub compile_memory: Option<u64>,
    /// The text of a WIT world whose exports each of its services must have. Its doc comments
    /// describe them.
    pub world: Option<Arc<str>>,
    /// Whether only its own tokens and services, and its [`callers`](Self::callers), may call its
    /// services. A file says `public = false`.
    pub private: bool,
    /// Who may call each of its services, as in [`Descriptor::callers`](crate::Descriptor::callers).
    /// A token's bare name is one of the group `default`.
    pub callers: Vec<String>,
    /// The name or URL that serves each of these imports, in every one of its services.
    pub links: BTreeMap<String, String>,
}

impl Group {
    /// Reads a file that holds a `[group.NAME]` table at its top level. Relative paths in it start
    /// from the file's folder.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self, PolicyError> {
        Document::open(path.as_ref(), &read::LAYOUT)?.read(|root| read::file(root, Origin::Local))
    }

    /// Reads the text of such a file. Relative paths in it start from the current folder.
    pub fn parse(text: &str) -> Result<Self, PolicyError> {
        Self::parse_from(text, Origin::Local)
    }

    /// The settings as TOML that names no file to read, and parses to equal settings in any folder.
    /// [`Groups::set`](farcall_client::Groups::set) takes it.
    pub fn to_toml(&self) -> String {
        write::group(self)
    }

    pub(crate) fn parse_from(text: &str, origin: Origin) -> Result<Self, PolicyError> {
        Document::new(text, &read::LAYOUT)?.read(|root| read::file(root, origin))
    }

    /// Its ceiling as the settings of `group`. Only the operator's own can have none.
    pub(crate) fn ceiling_in(&self, group: &GroupName) -> Option<Policy> {
        self.ceiling.clone().or((!group.is_default()).then(Policy::default))
    }

    /// Fails if a program has set a field to what no file could.
    pub(crate) fn check(&self) -> Result<()> {
        Callers::parse_new(&self.callers)?;
        for (import, target) in &self.links {
            target.parse::<Target>().map_err(|error| error.at(import))?;
        }
        self.world.iter().try_for_each(|text| check_world(&World::from_text(text, None)?))
    }
}

impl From<Policy> for Group {
    fn from(ceiling: Policy) -> Self {
        Self { ceiling: Some(ceiling), ..Self::default() }
    }
}

pub(super) fn check_world(world: &World) -> Result<()> {
    if world.exports.iter().any(|it| !it.functions.is_empty() || !it.unsupported.is_empty()) {
        return Ok(());
    }
    Err(ErrorKind::TypeMismatch
        .error("the world exports no function, so any component would have all of it")
        .with_help("give the world that the group's services implement, and not their caller's"))
}
