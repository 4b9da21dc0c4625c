//! The four modes, and the options that fit each.

use std::{fmt, str::FromStr};

use farcall_wire::{Error, ErrorKind, Result};

pub(crate) const MAX_INSTANCES: usize = 1024;

/// How a service's calls map to its instances.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Mode {
    /// The service has one instance. Calls take turns, and its memory lasts between them.
    #[default]
    Single,
    /// The service starts instances as needed. A resource stays with the one that made it.
    Pool,
    /// Each call gets a fresh instance. It stays only for the resources that the call returned.
    PerCall,
    /// Each key has one instance, with its own durable state.
    PerKey,
}

impl Mode {
    pub(crate) fn check_instances(self, count: usize) -> Result<()> {
        match (self, count) {
            _ if !(1..=MAX_INSTANCES).contains(&count) => Err(ErrorKind::Limit
                .error(format!("a service has from 1 to {MAX_INSTANCES} instances, not {count}"))),
            (Self::Single | Self::PerKey, 2..) => Err(ErrorKind::Limit
                .error(format!("in {self} mode an object has one instance, not {count}"))
                .with_help("add --mode pool")),
            _ => Ok(()),
        }
    }

    pub(crate) fn check_restart(self) -> Result<()> {
        if matches!(self, Self::Single | Self::Pool) {
            return Ok(());
        }
        Err(ErrorKind::Limit
            .error(format!(
                "in {self} mode an instance is started only for a call, so there is none to restart"
            ))
            .with_help("leave out --restart"))
    }
}

impl FromStr for Mode {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text.trim().to_ascii_lowercase().replace('_', "-").as_str() {
            "single" => Ok(Self::Single),
            "pool" => Ok(Self::Pool),
            "per-call" => Ok(Self::PerCall),
            "per-key" => Ok(Self::PerKey),
            _ => Err(ErrorKind::TypeMismatch
                .error(format!("there is no mode `{text}`"))
                .with_help("use single, pool, per-call or per-key")),
        }
    }
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Single => "single",
            Self::Pool => "pool",
            Self::PerCall => "per-call",
            Self::PerKey => "per-key",
        })
    }
}
