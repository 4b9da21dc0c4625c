//! Warns of a member that does not answer at its advertised address. Calls are routed around such a
//! member, which would otherwise hide the mistake.

use std::{
    sync::{Arc, atomic::Ordering::SeqCst},
    time::Duration,
};

use futures_util::future::join_all;

use super::{Cluster, member::Member};

const PERIOD: Duration = Duration::from_secs(2);

impl Cluster {
    /// Dials each member until it has answered once. This host is one of them.
    pub(super) async fn check_addresses(self: Arc<Self>) {
        loop {
            tokio::time::sleep(PERIOD).await;
            let mut untried = self.ranked(0);
            untried.retain(|member| !member.is_connected() && !member.is_leaving());
            join_all(untried.iter().map(|member| self.check_address(member))).await;
        }
    }

    async fn check_address(&self, member: &Member) {
        if member.object().await.is_err()
            && !member.is_gone()
            && !member.has_failed.swap(true, SeqCst)
        {
            let who = if member.id == self.id() { "this host" } else { "a host of the cluster" };
            tracing::warn!(
                "{who} does not answer at {}, which it advertises; check its --advertise, and that no other host has the same",
                member.address
            );
        }
    }
}
