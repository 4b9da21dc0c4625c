//! A service's log at all hosts, in the order of their clocks.
//!
//! A cursor is a time. A reader gets only the lines up to the slowest clock, so that it misses none.

use std::{sync::Arc, time::Duration};

use farcall_client::hosting::admin::{Line, Lines};
use farcall_wire::{Name, Result};

use super::{Cluster, member_object::wit};
use crate::base::{GroupName, now_millis};

/// The most lines of one host, and of all.
const MAX_OWN_LINES: usize = 5000;
const MAX_LINES: usize = 20_000;
/// A line may be added this long after its time was read.
const SETTLING_TIME: Duration = Duration::from_millis(5);

impl Cluster {
    /// The lines after the cursor `after`.
    pub(crate) async fn read_log(
        self: &Arc<Self>,
        name: &Name,
        group: &GroupName,
        after: u64,
    ) -> Result<Lines> {
        let asked = self.ask_all(|stub| stub.read_log(name.as_str(), group, after));
        let (own, (others, silent)) = tokio::join!(self.own_log(name, group, after), asked);
        let mut parts = others;
        parts.push(own?);
        let until = parts.iter().map(|part| part.until).min().unwrap_or_default();
        let gap = parts.iter().any(|part| part.gap);
        let lines = parts.into_iter().flat_map(|part| part.lines).filter(|line| line.time <= until);
        let mut lines = Vec::from_iter(lines.map(
            |wit::Line { time, level, from_guest, text, help, dropped }| Line {
                time,
                level,
                from_guest,
                text,
                help,
                dropped,
            },
        ));
        lines.sort_by_key(|line| line.time);
        let cut = lines.drain(..lines.len().saturating_sub(MAX_LINES)).len();
        lines.extend(silent.iter().filter(|_| after == 0).map(|address| Line {
            time: until,
            level: "WARN".to_owned(),
            from_guest: false,
            text: format!("the host at {address} did not answer, so its lines are missing"),
            help: None,
            dropped: 0,
        }));
        // A cursor from the future is one from before a clock was set back.
        let next = if after / 1000 > now_millis() { 0 } else { after }.max(until * 1000);
        Ok(Lines { lines, next, gap: gap || (cut > 0 && after != 0) })
    }

    pub(super) async fn own_log(
        &self,
        name: &Name,
        group: &GroupName,
        after: u64,
    ) -> Result<wit::Log> {
        let (logbook, until) = (self.host()?.logbook.clone(), now_millis());
        tokio::time::sleep(SETTLING_TIME).await;
        let Lines { lines, gap, .. } = logbook.read_since(name, group, after).await;
        let cut = lines.len().saturating_sub(MAX_OWN_LINES);
        let lines = lines.into_iter().skip(cut).map(
            |Line { time, level, from_guest, text, help, dropped }| wit::Line {
                time,
                level,
                from_guest,
                text,
                help,
                dropped,
            },
        );
        Ok(wit::Log { lines: lines.collect(), until, gap: gap || (cut > 0 && after != 0) })
    }
}
