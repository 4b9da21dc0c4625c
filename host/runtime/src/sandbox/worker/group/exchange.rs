//! The host's side of a web request in a worker. Reading its body and writing its response each have
//! a channel of their own, so that neither waits for the other, or holds up the guest's requests.

use std::{sync::Arc, time::Instant};

use bytes::Bytes;
use futures_util::future::select;

use super::{
    message::{Answer, Command, ExchangeChannels, Message, Request},
    process::{Channel, Process},
    requests::Violation,
};
use crate::sandbox::{
    web::{Exchange, MAX_PART},
    worker::frame::Bounds,
};

/// A part may have a response's head too, whose headers are bounded by less than this.
const BOUNDS: Bounds = Bounds { head: 1 << 10, body: 4 * MAX_PART as u64 };

pub(super) struct ExchangeServer {
    pub(super) channels: ExchangeChannels,
    exchange: Arc<dyn Exchange>,
    reading: Channel,
    writing: Channel,
}

impl ExchangeServer {
    pub(super) fn open(process: &Arc<Process>, exchange: Arc<dyn Exchange>) -> Self {
        let (reading, writing) = (process.new_number(), process.new_number());
        Self {
            channels: ExchangeChannels { terms: exchange.terms(), reading, writing },
            exchange,
            reading: process.channel(reading, BOUNDS),
            writing: process.channel(writing, BOUNDS),
        }
    }

    /// Answers requests until it is dropped. `deadline` is after the end of the call, if that has one.
    pub(super) async fn serve(self, deadline: Option<Instant>) -> Violation {
        let Self { exchange, reading, writing, .. } = self;
        let serve = |channel| Box::pin(answer_all(channel, &*exchange, deadline));
        select(serve(reading), serve(writing)).await.factor_first().0
    }
}

async fn answer_all(
    mut channel: Channel,
    exchange: &dyn Exchange,
    deadline: Option<Instant>,
) -> Violation {
    let mut next = channel.receive().await;
    while let Some(frame) = next {
        let Message::Request(Request::Exchange(operation)) = frame.head.message else {
            return Violation("it spoke out of turn");
        };
        let (answer, body) = match exchange.perform(operation, frame.body.into()).await {
            Ok(body) => (Ok(Answer::Yes), body),
            Err(error) => (Err(error.into()), Bytes::new()),
        };
        next = channel.send(&Command::Answer(answer), body, deadline).await;
    }
    // The process has ended, which the call's own channel reports.
    std::future::pending().await
}
