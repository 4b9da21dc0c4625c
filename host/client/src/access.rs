//! Tokens and grants.

use std::time::Duration;

use farcall_wire::{Address, ErrorKind, Place, Result, Target};

use crate::hosting::prelude::*;
use crate::{Client, Pending};

/// The stubs and traits of `wit/access.wit`.
pub mod wit {
    crate::bindgen!("wit/access.wit");

    /// Where every host has [`Access`].
    pub const ID: farcall_wire::ObjectId = farcall_wire::ObjectId::well_known(7);
}

/// How a grant is weaker than what it is made from. Start from `default()` and set fields.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct GrantOptions {
    /// The functions that it permits, such as `get` or `account.balance`. The list holds for the
    /// resources that they return too.
    pub only: Option<Vec<String>>,
    /// How long the grant lasts.
    pub expires: Option<Duration>,
}

/// What a token is for. Start from `default()` and set fields.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct TokenOptions {
    /// The host that makes the token. By default it is the client's default host.
    pub host: Option<Address>,
    /// Whether the token only says who is calling, and can change nothing.
    pub call_only: bool,
    /// Whether the token is call-only, but reads its group's status and metrics. In `default`, it reads
    /// the whole host's.
    pub monitor: bool,
    /// Whether the token reads the logs of its group's services, and does nothing else, whatever the
    /// other fields say.
    pub logs: bool,
}

impl Client {
    /// Makes a weaker reference to a service, to one key of it or to a grant, and returns its URL.
    /// It works for whoever holds it. Starting from a service takes its owner's token.
    pub async fn grant(&self, target: &str, options: GrantOptions) -> Result<String> {
        Ok(self.make_grant(&target.parse()?, options).await?.url)
    }

    /// Ends a grant at once, with those weakened from it and every reference got through them. One
    /// that was made from a service takes its owner's token.
    pub async fn revoke(&self, grant: &str) -> Result<()> {
        let target: Target = grant.parse()?;
        self.as_holder_or_owner(&target, |access| access.revoke(&target.to_string())).await
    }

    /// Makes the token `name` of `group`, and returns its text, which the host does not keep. It can
    /// change the names under `GROUP/`, and no others.
    pub async fn create_token(
        &self,
        group: &str,
        name: &str,
        options: TokenOptions,
    ) -> Result<String> {
        let (registry, access) = self.access(options.host.as_ref())?;
        let created = match options.logs {
            true => access.create_log_token(Some(group), Some(name)),
            false => {
                access.create_token(Some(group), Some(name), options.call_only, options.monitor)
            }
        };
        Ok(registry.with_token(created).await?.1)
    }

    /// Ends a token at `host`, or at the default host. Open connections lose it too.
    pub async fn revoke_token(
        &self,
        host: Option<&Address>,
        group: &str,
        name: &str,
    ) -> Result<()> {
        let (registry, access) = self.access(host)?;
        registry.with_token(access.revoke_token(Some(group), name)).await.map(drop)
    }

    /// Holding a grant is often enough, and then no token need be sent.
    pub(crate) async fn as_holder_or_owner<T>(
        &self,
        target: &Target,
        call: impl Fn(&wit::Access) -> Pending<T>,
    ) -> Result<T> {
        let (registry, access) = self.access(target.address.as_ref())?;
        if matches!(target.place, Place::Object(_)) {
            match call(&access).await {
                Err(refusal) if refusal.kind() == ErrorKind::Denied => {}
                outcome => return outcome,
            }
        }
        registry.with_token(call(&access)).await
    }
}
