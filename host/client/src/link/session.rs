//! The task that carries a link from one connection to the next, and ends its leases when none comes.

use std::{pin::Pin, sync::Arc, time::Duration};

use farcall_wire::{
    Address, Error, ErrorKind, ObjectId,
    protocol::{Frame, Hello},
};
use tokio::{
    io::AsyncWriteExt,
    time::{Instant, timeout, timeout_at},
};

use super::{
    Link,
    driver::{Driver, Ending, Stream},
};
use crate::backoff::Backoff;
use crate::hosting::prelude::*;
use crate::{Caller, caller::Connection};

/// How long a last frame gets to reach the peer.
const GOODBYE_TIME: Duration = Duration::from_secs(1);
/// This bound keeps the lease time that a peer states from overflowing a clock.
const LONGEST_GRACE: Duration = Duration::from_secs(7 * 24 * 3600);

/// A connection that is ready to carry a link.
pub(super) struct NewConnection {
    pub(super) stream: Pin<Box<dyn Stream>>,
    pub(super) connection: Arc<Connection>,
    /// The peer's hello, if this end accepted the connection.
    pub(super) hello: Option<Hello>,
}

/// What the end of a connection means for its session.
enum Disconnect {
    /// The peer's hello never came, so the session is unchanged.
    Failed,
    /// An end said goodbye.
    Closed,
    /// The connection broke, and the leases last until this time.
    Interrupted(Instant),
}

impl Link {
    /// Has the session's task dial, for the calls that are waiting.
    pub(super) fn connect(self: &Arc<Self>) {
        let Some(address) = self.address.clone() else { return };
        if std::mem::replace(&mut self.lock().running, true) {
            return self.task_waker.notify_one();
        }
        tokio::spawn(Task(Some(self.clone())).keep_dialling(address));
    }

    /// The peer's hello has come, so calls may go.
    pub(super) fn open(self: &Arc<Self>) {
        let mut state = self.lock();
        state.open = true;
        self.send_waiting(&mut state);
    }

    /// The peer says that it holds `count` leases on `route`. If they have lapsed and the object
    /// still lives, it gets them again: it knows the id.
    pub(super) fn keep(&self, route: ObjectId, count: u64) {
        let Ok(object) = self.follow(route) else { return };
        let mut state = self.lock();
        if state.exports.get(route).is_some()
            || state.exports.len() < self.client.options().max_references
        {
            state.exports.lend(route, &object, count);
        }
    }

    /// With `eager`, calls go right behind the greeting, and the first costs one round trip.
    async fn carry(self: &Arc<Self>, arrival: NewConnection, eager: bool) -> Disconnect {
        let NewConnection { stream, connection, hello } = arrival;
        {
            let state = &mut *self.lock();
            state.connection = Some(connection.clone());
            state.attempt += u64::from(self.address.is_some());
            state.imports.restate().for_each(|frame| state.outbox.push(&frame));
        }
        if eager {
            self.open();
        }
        let caller = Caller::remote(connection.clone());
        let mut driver = Driver::new(self.clone(), stream, connection, hello);
        let ending = driver.run().await;
        let disconnect = match (&ending, driver.hello) {
            (_, None) => Disconnect::Failed,
            (Ending::Left | Ending::PeerLeft, _) => Disconnect::Closed,
            _ => {
                let grace = self.client.options().lease.min(LONGEST_GRACE);
                Disconnect::Interrupted(Instant::now() + grace.saturating_sub(driver.silence))
            }
        };
        // A connection that merely broke is made again to the same host, which has its objects.
        if driver.hello.is_none() || matches!(ending, Ending::PeerLeft | Ending::Broke(Some(_))) {
            self.lock().host += 1;
        }
        let (stream, unwritten) = driver.into_parts();
        self.disconnect(&ending, matches!(disconnect, Disconnect::Failed));
        if matches!(disconnect, Disconnect::Closed) {
            self.end_leases();
        }
        match ending {
            Ending::Left => say_goodbye(stream, unwritten, None).await,
            Ending::Faulted(fault) => {
                self.client.refused(&caller, "send", &fault);
                say_goodbye(stream, unwritten, Some(fault)).await;
            }
            _ => {}
        }
        disconnect
    }

    fn disconnect(&self, ending: &Ending, never_greeted: bool) {
        let of_sent = match ending {
            Ending::Refused(refusal) => refusal.clone(),
            Ending::PeerLeft => ErrorKind::Unreachable
                .error(format!("{} left before the call ran", self.peer_name())),
            Ending::Faulted(cause) | Ending::Broke(Some(cause)) => {
                self.broke().with_cause(cause.clone())
            }
            Ending::Left | Ending::Broke(None) => self.broke(),
        };
        let mut state = self.lock();
        let connection = state.connection.take();
        (state.open, state.driver) = (false, None);
        let unwritten = std::mem::take(&mut state.outbox);
        state.discard(unwritten);
        state.exports.suspend();
        state.fail_sent(&of_sent);
        // Otherwise the waiting calls get one try on a new connection.
        if never_greeted || self.address.is_none() || self.client.is_closed() {
            state.fail_waiting(&if let Ending::Refused(refusal) = ending {
                refusal.clone()
            } else {
                self.not_connected()
            });
        }
        drop(state);
        connection.inspect(|connection| connection.close());
    }

    fn end_leases(&self) {
        let _ended = self.lock().exports.clear();
        self.weigh(0);
    }
}

/// The session's task. If its runtime drops it, the link is left so that a later call starts another.
pub(super) struct Task(pub(super) Option<Arc<Link>>);

impl Task {
    async fn keep_dialling(mut self, address: Address) {
        let Some(link) = self.0.clone() else { return };
        let (mut grace, mut backoff) = (None, Backoff::default());
        // A call that met a host in the middle of restarting must be known not to have run.
        let mut eager = link.lock().imports.is_empty() && !link.has_several_hosts();
        loop {
            let disconnect = match link.dial(&address).await {
                Ok(arrival) => link.carry(arrival, std::mem::take(&mut eager)).await,
                Err(error) => {
                    link.lock().fail_waiting(&error);
                    Disconnect::Failed
                }
            };
            match disconnect {
                Disconnect::Failed => {}
                Disconnect::Closed => grace = None,
                Disconnect::Interrupted(until) => {
                    (grace, backoff) = (Some(until), Backoff::default())
                }
            }
            grace.take_if(|until| *until <= Instant::now() || link.client.is_closed());
            let (lent, held) = link.leases();
            if grace.is_some() && lent + held > 0 {
                if !link.lock().outgoing.has_waiting() {
                    _ = timeout(backoff.next_delay(), link.task_waker.notified()).await;
                }
                if !link.client.is_closed() {
                    continue;
                }
            }
            link.end_leases();
            let mut state = link.lock();
            if !state.outgoing.has_waiting() {
                return self.finish(&mut state);
            }
        }
    }

    pub(super) async fn keep_serving(mut self, mut arrival: NewConnection) {
        let Some(link) = self.0.clone() else { return };
        loop {
            if let Disconnect::Interrupted(until) = link.carry(arrival, true).await {
                let worth_waiting = || {
                    let state = link.lock();
                    state.arrival.is_none()
                        && !state.evicted
                        && !(state.exports.is_empty() && state.imports.is_empty())
                };
                while worth_waiting()
                    && !link.client.is_closed()
                    && timeout_at(until, link.task_waker.notified()).await.is_ok()
                {}
            }
            let mut accepted = link.client.accepted().lock();
            let mut state = link.lock();
            match state.arrival.take().filter(|_| !state.evicted) {
                Some(next) => arrival = next,
                None => {
                    accepted.remove(&link.session);
                    drop(accepted);
                    state.over = true;
                    self.finish(&mut state);
                    drop(state);
                    return link.end_leases();
                }
            }
        }
    }

    fn finish(&mut self, state: &mut super::State) {
        state.running = false;
        self.0.take().inspect(|link| link.stopped.notify_waiters());
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        let Some(link) = self.0.clone() else { return };
        if link.address.is_none() {
            // Otherwise the peer's next connection would wait for a task that is gone.
            link.client.accepted().lock().remove(&link.session);
            let mut state = link.lock();
            (state.over, state.arrival) = (true, None);
        }
        link.disconnect(&Ending::Broke(None), true);
        link.end_leases();
        self.finish(&mut link.lock());
    }
}

/// Closing a socket with unread bytes resets it, which can destroy what was just written. So this
/// reads until the peer has closed too.
pub(super) async fn say_goodbye(
    stream: Pin<Box<dyn Stream>>,
    mut bytes: Vec<u8>,
    reason: Option<Error>,
) {
    Frame::Goodbye(reason).write(&mut bytes);
    write_and_close(stream, &bytes).await;
}

pub(super) async fn write_and_close(mut stream: Pin<Box<dyn Stream>>, bytes: &[u8]) {
    _ = timeout(GOODBYE_TIME, async {
        stream.write_all(bytes).await?;
        stream.shutdown().await?;
        tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
    })
    .await;
}
