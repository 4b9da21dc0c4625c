//! Fetching code that was published to a farcall host.

use std::{sync::Arc, time::Duration};

use farcall_client::{Client, hosting::prelude::*};
use farcall_wire::{Address, Digest, ErrorKind};

use super::HostFetch;
use crate::policy::Reach;

/// How `farcall://host/sha256:…` is fetched.
pub(crate) fn from_hosts(client: &Client) -> HostFetch {
    const MAX_REPLY: usize = (256 << 20) + 8;
    const TIMEOUT: Duration = Duration::from_secs(600);
    let client = client.clone();
    Arc::new(move |address: Address, digest: Digest, reach: Option<Reach>| {
        let client = reach.map_or_else(|| client.clone(), |reach| reach.fence(&client));
        let registry = client.registry(Some(&address));
        Box::pin(async move {
            let downloaded = async {
                registry?
                    .stub
                    .download(&digest.to_string())
                    .timeout(TIMEOUT)
                    .result_limit(MAX_REPLY)
                    .await
            };
            downloaded.await.map(Into::into).map_err(|cause| {
                if cause.kind() == ErrorKind::Denied {
                    return cause;
                }
                let error = ErrorKind::Codebase.error(cause.message());
                cause.help().into_iter().fold(error, |error, help| error.with_help(help))
            })
        })
    })
}
