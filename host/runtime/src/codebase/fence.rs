//! Restricts a request that a tenant or a caller asked for to addresses that were checked. A proxy
//! would resolve the name again, so none is used.

use std::{
    net::{IpAddr, SocketAddr},
    sync::Arc,
};

use farcall_wire::{Error, ErrorKind, Result};
use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use url::Url;

use super::transport_error::failed;
use crate::{
    net::{DialError, Dialer, Network},
    policy::{Reach, line},
};

pub(super) struct AddressFilter {
    pub reach: Reach,
    /// What a `code` rule would have to match, to open more.
    pub url: String,
}

/// A resolver that gives the same checked addresses for any name.
pub(super) struct Resolved(Vec<IpAddr>);

impl AddressFilter {
    pub async fn check(&self, network: &Arc<Network>, action: &str, url: &Url) -> Result<Resolved> {
        let host = url.host().ok_or_else(|| failed(action, "it names no host"))?.to_owned();
        let found = Dialer::new(network.clone()).find(&host, &self.reach).await;
        found.map(Resolved).map_err(|error| match error {
            DialError::OutOfReach(address) => {
                let line = line::code_url(&self.url).map(|it| line::reaching(it, &host, address));
                refusal(action, &error.to_string(), line)
            }
            _ => failed(action, format!("no connection to {host}: {error}"))
                .with_help("check the host's name"),
        })
    }
}

impl Resolve for Resolved {
    fn resolve(&self, _: Name) -> Resolving {
        // Port 0 stands for the URL's.
        let addresses = self.0.clone().into_iter().map(|address| SocketAddr::new(address, 0));
        Box::pin(std::future::ready(Ok(Box::new(addresses) as Addrs)))
    }
}

pub(super) fn refusal(action: &str, why: &str, line: Option<String>) -> Error {
    let error = ErrorKind::Denied.error(format!("could not {action}: {why}"));
    line.into_iter().fold(error, |error, line| {
        error.with_help(format!(
            "to allow it, add to the group's ceiling, or for a parcel to the policy:  {line}"
        ))
    })
}
