//! Holds a service's callers to its `rate`, and then its group to the group's.

use std::time::{Duration, Instant};

use farcall_client::Caller;
use farcall_wire::{Error, Result, protocol::reasons};

use super::Service;
use crate::{
    base::{Frequency, rate::tick},
    tenant::groups::budgets,
};

impl Service {
    #[inline]
    pub(super) fn check_rates(&self, caller: &Caller, now: Instant) -> Result<()> {
        let is_limited = self.rates.is_set() || self.account.calls.is_set();
        // A parcel's sandbox runs as a part of its opener's call.
        if !is_limited || self.parent_budget.is_some() {
            return Ok(());
        }
        // The caller's own comes first, so that the calls that it is refused cost the group nothing.
        let (now, access) = (tick(now), &self.executor.tenants.access);
        self.rates.admit(caller, access, now).map_err(|wait| self.over_own_rate(wait))?;
        self.account.calls.admit(now).map_err(|wait| self.over_group_rate(wait))
    }

    #[cold]
    fn over_own_rate(&self, wait: Duration) -> Error {
        let rate = of(self.version().limits().rate);
        reasons::over_rate(format!("the caller is over the service's rate{rate}"), wait)
            .with_help("call less often; or the service's owner raises `rate` under [limits]")
    }

    #[cold]
    fn over_group_rate(&self, wait: Duration) -> Error {
        let rate = of(self.account.calls.limit());
        reasons::over_rate(format!("the service's group is over its rate{rate}"), wait)
            .with_help(budgets::help(&self.account.group, "rate", "call less often"))
    }
}

/// The limit may have been lifted since the refusal.
fn of(limit: Option<Frequency>) -> String {
    limit.map(|limit| format!(" of {limit}")).unwrap_or_default()
}
