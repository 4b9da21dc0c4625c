//! How far a host is on its way to stopping, and the operator's requests that it stop.

use std::{sync::Arc, time::SystemTime};

use farcall_wire::{ErrorKind, Result};
use tokio::sync::watch;

pub(crate) struct Lifecycle {
    pub(crate) started: SystemTime,
    phase: watch::Sender<Phase>,
    /// Has a receiver for as long as the embedding program would act on a request to stop.
    stop_requests: watch::Sender<()>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Phase {
    Serving,
    Stopping,
    /// The host has released its data folder.
    Stopped,
}

impl Lifecycle {
    pub(crate) fn new() -> Arc<Self> {
        Arc::new(Self {
            started: SystemTime::now(),
            phase: watch::Sender::new(Phase::Serving),
            stop_requests: watch::Sender::new(()),
        })
    }

    pub(crate) fn enter(&self, phase: Phase) {
        self.phase.send_modify(|current| *current = phase.max(*current));
    }

    pub(crate) async fn reached(&self, phase: Phase) {
        _ = self.phase.subscribe().wait_for(|current| *current >= phase).await;
    }

    pub(crate) fn stop_requested(&self) -> impl Future<Output = ()> + use<> {
        let mut requests = self.stop_requests.subscribe();
        async move { _ = requests.changed().await }
    }

    pub(crate) fn request_stop(&self) -> Result<()> {
        self.stop_requests.send(()).map_err(|_| {
            ErrorKind::Denied
                .error("the program that embeds this host takes no requests to stop")
                .with_help("stop that program; to take them, it awaits Host::stop_requested")
        })
    }
}
