//! Queues the replies to the peer's calls, and charges those that must wait to be read.

use std::sync::Arc;

use farcall_wire::{
    Error, ErrorKind, Result,
    protocol::{Assembly, Envelope, Frame, Head, Lengths, MAX_MESSAGE, ReplyHead, ResultCharge},
    text::Size,
};

use super::{KeepAlive, Link, packing::Packed};
use crate::Reply;

impl Link {
    /// Queues a reply. Only the driver calls this, and it writes before it sleeps.
    pub(super) fn reply(&self, id: u64, outcome: Result<Reply>) {
        if let Err(error) = outcome.and_then(|reply| self.try_reply(id, reply).map_err(unsendable))
        {
            self.lock().outbox.push_failure(id, &error);
        }
    }

    fn try_reply(
        &self,
        id: u64,
        Reply { result, metadata, owner, group_budget, .. }: Reply,
    ) -> Result<()> {
        let lengths = Lengths { envelope: 0, values: result.bytes.len() };
        let has_envelope = !result.references.is_empty() || !metadata.is_empty() || owner.is_some();
        if !has_envelope && Assembly::is_needless(lengths, &result.bytes) {
            let head = ReplyHead { id, failed: false, lengths };
            self.lock().outbox.push(&Frame::Reply(head, &result.bytes));
            return Ok(());
        }
        if result.bytes.len() > MAX_MESSAGE {
            return Err(ErrorKind::Limit
                .error("the result is over 1 GiB, the most that a connection carries"));
        }
        let mut packed = match has_envelope {
            false => Packed::default(),
            true => self.pack(
                Envelope {
                    metadata: metadata.0,
                    owner: owner.map(|it| Box::new(Arc::unwrap_or_clone(it))),
                    ..Envelope::default()
                },
                &result.references,
            )?,
        };
        let lengths = Lengths { envelope: packed.envelope.len(), values: result.bytes.len() };
        let mut state = self.lock();
        let charge = match state.outbox.takes_whole(lengths.total()) {
            true => None,
            false => {
                let mut charge = ResultCharge::open(&self.budget, group_budget.as_ref());
                if !charge.cover(lengths.total()) {
                    let unread = Size(self.budget.used() as u64);
                    let group = group_budget.map(|group| Size(group.used() as u64));
                    let group = group.map(|size| format!(", and the service's group {size}"));
                    return Err(ErrorKind::Limit.error(format!(
                        "there is no room for the result: this connection holds {unread} of messages{}",
                        group.unwrap_or_default()
                    )));
                }
                Some(charge)
            }
        };
        packed.lend(&mut state, self.client.options().max_references)?;
        let needs_keep_alive = charge.is_some() || !packed.returned.is_empty();
        let keep_alive = needs_keep_alive.then(|| KeepAlive {
            _references: std::mem::take(&mut packed.returned),
            _charge: charge,
            written: None,
        });
        state.outbox.push_message(
            Head::Reply(ReplyHead { id, failed: false, lengths }),
            &packed.envelope,
            &result.bytes,
            keep_alive,
        );
        Ok(())
    }
}

/// The call has run, so the kind must not say that it has not.
pub(super) fn unsendable(cause: Error) -> Error {
    match cause.kind() {
        ErrorKind::Limit | ErrorKind::Trap => cause,
        _ => ErrorKind::Trap.error("a reference in the result could not be sent").with_cause(cause),
    }
}
