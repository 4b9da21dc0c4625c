//! A web request as a worker sees it: each operation is a request to the host, on a channel that
//! lasts as long as the call.

use std::collections::BTreeMap;

use bytes::Bytes;
use farcall_client::BoxFuture;
use farcall_wire::Result;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::host::protocol_error;
use crate::sandbox::{
    web::{Exchange, Operation, Terms},
    worker::{
        frame::{Failure, Frame},
        group::message::{Command, ExchangeChannels, Message, Report, Request},
    },
};

/// The channels that wait for an answer. Each running call has at most two.
static WAITING: Mutex<BTreeMap<u64, oneshot::Sender<Frame<Command>>>> = Mutex::new(BTreeMap::new());

pub(super) struct RemoteExchange(pub(super) ExchangeChannels);

/// Passes on the host's answer, unless its call has ended.
pub(super) fn deliver(frame: Frame<Command>) {
    let waiting = WAITING.lock().remove(&frame.number);
    if let Some(waiting) = waiting {
        _ = waiting.send(frame);
    }
}

impl Exchange for RemoteExchange {
    fn terms(&self) -> Terms {
        self.0.terms
    }

    fn perform(&self, operation: Operation, bytes: Bytes) -> BoxFuture<'_, Result<Bytes>> {
        let number = match operation {
            Operation::Read => self.0.reading,
            Operation::Write | Operation::Reserve(_) => self.0.writing,
        };
        Box::pin(async move {
            let (sender, answer) = oneshot::channel();
            WAITING.lock().insert(number, sender);
            let message = Message::Request(Request::Exchange(operation));
            super::report(number, &Report::of(message), bytes);
            match answer.await {
                Ok(Frame { head: Command::Answer(answer), body, .. }) => {
                    answer.map(|_| body.into()).map_err(Failure::trusted)
                }
                _ => Err(protocol_error()),
            }
        })
    }
}

impl Drop for RemoteExchange {
    fn drop(&mut self) {
        let mut waiting = WAITING.lock();
        waiting.remove(&self.0.reading);
        waiting.remove(&self.0.writing);
    }
}
