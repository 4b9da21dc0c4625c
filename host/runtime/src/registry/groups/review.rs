//! Which of a group's services are over its ceiling, or lack its world.

use farcall_wire::{Digest, Name, Result};

use super::GroupKeeper;
use crate::{
    base::GroupName,
    registry::terms::Reviewer,
    tenant::groups::{Group, Known},
};

const MAX_REASONS: usize = 16;

#[derive(Default)]
pub(crate) struct Review {
    /// Whether the group had no stored settings before.
    pub(crate) is_new: bool,
    pub(crate) over: Vec<Violation>,
    pub(crate) warnings: Vec<String>,
}

pub(crate) struct Violation {
    pub(crate) service: Name,
    pub(crate) reasons: Vec<String>,
    pub(crate) is_stopped: bool,
    fingerprint: Digest,
}

impl Review {
    pub(super) fn stopped(&self) -> Vec<Digest> {
        self.over.iter().filter(|it| it.is_stopped).map(|it| it.fingerprint).collect()
    }
}

impl GroupKeeper {
    /// Holds each service against `settings`. One that `known` has stopped stays so while it is over.
    pub(super) async fn review(
        &self,
        group: &GroupName,
        settings: &Group,
        known: &Known,
        enforce: bool,
    ) -> Result<Review> {
        let (specs, mut review) = (self.specs(group).await?, Review::default());
        if specs.is_empty() {
            return Ok(review);
        }
        let reviewer = Reviewer::new(&self.loader, group, settings).await?;
        for spec in specs {
            let (service, fingerprint) = (spec.name.clone(), spec.fingerprint());
            let mut reasons = reviewer.reasons(spec).await;
            reasons.truncate(MAX_REASONS);
            if !reasons.is_empty() {
                let is_stopped = enforce || known.stored.stopped.contains(&fingerprint);
                review.over.push(Violation { service, reasons, is_stopped, fingerprint });
            }
        }
        Ok(review)
    }

    /// Tells the owner of each service that was running until `review` why it no longer does.
    pub(super) fn log_stops(&self, group: &GroupName, before: &Known, review: &Review) {
        let is_new = |it: &&Violation| !before.stored.stopped.contains(&it.fingerprint);
        for Violation { service, reasons, .. } in
            review.over.iter().filter(|it| it.is_stopped).filter(is_new)
        {
            let line = format!(
                "stopped, since group `{group}` no longer allows it: {}",
                reasons.join("; ")
            );
            self.tenants.logbook.of(service, group).warn(&line);
        }
    }
}
