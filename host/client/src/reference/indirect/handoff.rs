//! References that a third party handed over. One is called through that party, its relay, until this
//! end has claimed a lease at the object's host. A host whose policy has no `peers` keeps the relay, so
//! the reference works and the host dials nothing.

use farcall_wire::Address;
use futures_util::StreamExt;
use parking_lot::Mutex;

use super::{CLAIM_TIME, Form, Indirect, Source};
use crate::hosting::prelude::*;
use crate::{Client, Reference};

const CLAIMS_AT_ONCE: usize = 256;

/// How a host reaches an object without the third party that handed it over.
#[easy_ext::ext(HandoffExt)]
#[allow(async_fn_in_trait)]
pub impl Reference {
    /// Returns a reference that goes straight to the object's host, if a third party relays this one
    /// and `may_dial` allows that host.
    fn shortened(self, client: &Client, may_dial: impl Fn(&Address) -> bool) -> Reference {
        if let Form::Keyed(keyed) = &self.0 {
            return keyed.service.clone().shortened_by(client, &may_dial).key(&keyed.key);
        }
        self.shortened_by(client, &may_dial)
    }

    /// Those of `references` that were [`shortened`](Self::shortened), and have yet to be [`claim`](Self::claim)ed.
    fn unclaimed<'a>(references: impl IntoIterator<Item = &'a Reference>) -> Vec<Reference> {
        let is_unclaimed = |reference: &&Reference| match &reference.without_key().0 {
            Form::Indirect(it) => {
                matches!(it.source, Source::Relayed { .. }) && it.ready().is_none()
            }
            _ => false,
        };
        references.into_iter().filter(is_unclaimed).cloned().collect()
    }

    /// Takes leases at the homes of shortened references, after which whoever handed them over may leave.
    async fn claim(references: Vec<Reference>) {
        if references.is_empty() {
            return;
        }
        let claims = futures_util::stream::iter(references).for_each_concurrent(
            CLAIMS_AT_ONCE,
            |reference| async move {
                if let Form::Indirect(indirect) = &reference.without_key().0 {
                    _ = indirect.wait_until_found().await;
                }
            },
        );
        // A reference that is not claimed in time keeps its relay, and tries again at its first call.
        _ = tokio::time::timeout(2 * CLAIM_TIME, claims).await;
    }
}

impl Reference {
    fn shortened_by(self, client: &Client, may_dial: &dyn Fn(&Address) -> bool) -> Reference {
        // Someone else's permission to dial is not passed on with the reference.
        let plain = match &self.0 {
            Form::Indirect(indirect) if matches!(indirect.source, Source::Relayed { .. }) => {
                indirect.peek()
            }
            _ => None,
        };
        let relay = plain.unwrap_or(self);
        let home = match &relay.0 {
            Form::Remote(remote) if remote.hops > 0 => remote
                .origin
                .iter()
                .flat_map(|origin| &origin.addresses)
                .find(|home| may_dial(home))
                .cloned(),
            _ => None,
        };
        let Some(home) = home else { return relay };
        let id = relay.id();
        Indirect::reference(
            id,
            Source::Relayed { client: client.clone(), home, relay: Mutex::new(Some(relay)) },
            None,
        )
    }
}
