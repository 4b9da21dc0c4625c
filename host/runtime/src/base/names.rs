//! The names of groups and of stored secrets.

use std::{fmt, ops::Deref, str::FromStr, sync::Arc};

use farcall_wire::{Error, ErrorKind, Result};
use serde::{Deserialize, Serialize};

const MAX_GROUP: usize = 64;
const MAX_SECRET: usize = 128;

/// A valid name for a group. The default is the operator's own group.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub(crate) struct GroupName(Arc<str>);

impl GroupName {
    pub(crate) const DEFAULT: &str = "default";

    /// Whether this is the operator's group, which has no ceiling or budgets unless it is given some.
    pub(crate) fn is_default(&self) -> bool {
        **self == *Self::DEFAULT
    }

    /// The name as a TOML key, for messages that show a line of the config file.
    pub(crate) fn toml_key(&self) -> String {
        let is_bare = self.is_ascii() && !self.contains('.');
        if is_bare { self.to_string() } else { format!("\"{self}\"") }
    }
}

impl Default for GroupName {
    fn default() -> Self {
        Self(Self::DEFAULT.into())
    }
}

impl FromStr for GroupName {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        if is_valid_name(name, MAX_GROUP) {
            return Ok(Self(name.into()));
        }
        Err(ErrorKind::Denied
            .error(format!("{name:?} cannot be a group's name"))
            .with_help(name_help(MAX_GROUP)))
    }
}

impl TryFrom<String> for GroupName {
    type Error = Error;

    fn try_from(name: String) -> Result<Self> {
        name.parse()
    }
}

impl From<GroupName> for String {
    fn from(name: GroupName) -> Self {
        name.to_string()
    }
}

impl Deref for GroupName {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for GroupName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self)
    }
}

/// The error leaves the name out, since it may be the secret itself, given in the wrong place.
pub(crate) fn check_secret_name(name: &str) -> Result<()> {
    if is_valid_name(name, MAX_SECRET) {
        return Ok(());
    }
    Err(ErrorKind::Limit.error("that cannot be a secret's name").with_help(name_help(MAX_SECRET)))
}

fn is_valid_name(name: &str, max: usize) -> bool {
    (1..=max).contains(&name.len())
        && name.chars().all(|c| c.is_alphanumeric() || "-_.".contains(c))
}

fn name_help(max: usize) -> String {
    format!("use up to {max} letters, digits, dashes, dots and underscores")
}
