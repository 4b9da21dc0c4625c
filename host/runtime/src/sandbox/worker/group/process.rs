//! One running process of a group, from the host's side. A frame that breaks the rules ends it.

use std::{
    collections::HashMap,
    io,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::{Duration, Instant},
};

use bytes::Bytes;
use farcall_client::BoxFuture;
use farcall_wire::protocol::Charge;
use futures_util::FutureExt as _;
use parking_lot::Mutex;
use tokio::{
    io::BufReader,
    process::{ChildStdin, ChildStdout},
    sync::{mpsc, oneshot},
};

use super::{
    Supervisor,
    message::{Command, Entry, LOG, MAX_TEXT, Report, Setup},
};
use crate::base::Frequency;
use crate::sandbox::{
    RelayServer,
    worker::{
        confine::Privileges,
        frame::{Announced, Bounds, Encoded, Frame, violation},
        launcher::{Child, Pipes},
    },
};

const ENTRY: Bounds = Bounds { head: 3 * MAX_TEXT as u64, body: 0 };

/// The frames that an [open channel](Process::open_channel) holds.
const OPEN_CHANNEL: usize = 4;

pub(super) type ExitCallback = Box<dyn FnOnce() + Send>;

/// The process ends when this is dropped.
pub(super) struct Process {
    pub(super) privileges: Privileges,
    /// It holds a frame for each [`Channel`], and a short one for each thing that is forgotten.
    outbox: mpsc::UnboundedSender<Outgoing>,
    kill_reason: mpsc::Sender<&'static str>,
    shared: Arc<Shared>,
    numbers: AtomicU64,
    /// The rate of outgoing requests that it was last told.
    requests_out: Mutex<Option<Frequency>>,
}

/// A frame, and whoever waits for it to be written.
type Outgoing = (Encoded, Option<oneshot::Sender<()>>);

struct Shared {
    supervisor: Arc<Supervisor>,
    /// Set once the process is of no more use, to how long the next one must wait.
    ended: OnceLock<Duration>,
    /// Nothing is added once it has ended, and nothing is dropped under its lock.
    tables: Mutex<Tables>,
}

#[derive(Default)]
struct Tables {
    channels: HashMap<u64, (Bounds, mpsc::Sender<Frame<Report>>)>,
    logs: HashMap<u64, Arc<RelayServer>>,
    exit_callbacks: HashMap<u64, ExitCallback>,
}

/// The channel to one program or instance, for one command and the requests that follow it.
pub(super) struct Channel {
    process: Arc<Process>,
    number: u64,
    reports: mpsc::Receiver<Frame<Report>>,
}

impl Process {
    pub(super) fn watch(
        supervisor: Arc<Supervisor>,
        child: Child,
        pipes: Pipes,
        setup: Setup,
        descriptors: Charge,
    ) -> Arc<Self> {
        let ((outbox, outgoing), (kill_reason, mut kill_reasons)) =
            (mpsc::unbounded_channel(), mpsc::channel(1));
        _ = outbox.send((Encoded::new(0, &setup, Bytes::new()), None));
        let shared =
            Arc::new(Shared { supervisor, ended: OnceLock::new(), tables: Mutex::default() });
        let numbers = AtomicU64::new(LOG + 1);
        let process = Self {
            privileges: setup.privileges,
            outbox,
            kill_reason,
            shared: shared.clone(),
            numbers,
            requests_out: Mutex::default(),
        };
        tokio::spawn(async move {
            let _descriptors = descriptors;
            let Pipes { mut input, output } = pipes;
            let failure = tokio::select! {
                Err(failure) = write(&mut input, outgoing) => failure,
                Err(failure) = shared.read(output) => failure,
                kill_reason = kill_reasons.recv() => match kill_reason {
                    Some(how) => violation(how),
                    None => return child.kill().await,
                },
            };
            let delay = shared.mark_ended();
            shared.clear();
            let (group, why) = (&shared.supervisor.group, child.explain(&failure).await);
            tracing::warn!(%group, "its process ended: {why}; the next may start in {delay:?}");
        });
        Arc::new(process)
    }

    pub(super) fn has_ended(&self) -> bool {
        self.shared.ended.get().is_some()
    }

    /// Kills the process for breaking the protocol.
    pub(super) fn kill(&self, how: &'static str) {
        self.shared.mark_ended();
        _ = self.kill_reason.try_send(how);
    }

    /// Numbers a new program or instance, which must be [forgotten](Self::forget) in the end.
    pub(super) fn new_number(&self) -> u64 {
        self.numbers.fetch_add(1, SeqCst)
    }

    /// Tells the process its group's rate of outgoing requests, if that has changed.
    pub(super) fn limit_requests(&self, limit: Option<Frequency>) {
        let mut told = self.requests_out.lock();
        if std::mem::replace(&mut *told, limit) != limit {
            let command = Command::LimitRequests(limit);
            _ = self.outbox.send((Encoded::new(0, &command, Bytes::new()), None));
        }
    }

    pub(super) fn log_through(&self, program: u64, relay: RelayServer) {
        self.shared.tables.lock().logs.insert(program, Arc::new(relay));
    }

    pub(super) fn on_end(&self, instance: u64, callback: ExitCallback) {
        let mut tables = self.shared.tables.lock();
        if self.has_ended() {
            drop(tables);
            return callback();
        }
        tables.exit_callbacks.insert(instance, callback);
    }

    pub(super) fn forget(&self, number: u64) {
        let _removed = {
            let mut tables = self.shared.tables.lock();
            (tables.logs.remove(&number), tables.exit_callbacks.remove(&number))
        };
        _ = self.outbox.send((Encoded::new(number, &Command::Forget, Bytes::new()), None));
    }

    /// Sends `command` at once. The future resolves when it has been written, or never will be.
    pub(super) fn post(
        &self,
        number: u64,
        command: &Command,
        body: Bytes,
    ) -> BoxFuture<'static, ()> {
        let (written, is_written) = oneshot::channel();
        _ = self.outbox.send((Encoded::new(number, command, body), Some(written)));
        Box::pin(is_written.map(drop))
    }

    /// A channel on which the two ends take turns.
    pub(super) fn channel(self: &Arc<Self>, number: u64, bounds: Bounds) -> Channel {
        // An instance whose time runs out while it waits for an answer sends its outcome unasked.
        self.add_channel(number, bounds, 2)
    }

    /// A channel on which the worker may speak at any time. The process's frames wait while it is
    /// full, so its reader must wait for nothing else.
    pub(super) fn open_channel(self: &Arc<Self>, number: u64, bounds: Bounds) -> Channel {
        self.add_channel(number, bounds, OPEN_CHANNEL)
    }

    fn add_channel(self: &Arc<Self>, number: u64, bounds: Bounds, capacity: usize) -> Channel {
        let (sender, reports) = mpsc::channel(capacity);
        let mut tables = self.shared.tables.lock();
        if !self.has_ended() {
            tables.channels.insert(number, (bounds, sender));
        }
        Channel { process: self.clone(), number, reports }
    }
}

impl Channel {
    /// Waits for a report that follows no command, or `None` if the process has ended.
    pub(super) async fn receive(&mut self) -> Option<Frame<Report>> {
        self.reports.recv().await
    }

    /// Sends `command` and returns the next report, or `None` if the process has ended. A process
    /// that is silent until `deadline` is killed.
    pub(super) async fn send(
        &mut self,
        command: &Command,
        body: Bytes,
        deadline: Option<Instant>,
    ) -> Option<Frame<Report>> {
        let written = self.process.post(self.number, command, body);
        let reported = async {
            // Otherwise a worker that asks without reading would fill the outbox.
            written.await;
            self.reports.recv().await
        };
        let reported = match deadline {
            Some(deadline) => tokio::time::timeout_at(deadline.into(), reported).await,
            None => Ok(reported.await),
        };
        match reported {
            Ok(Some(report)) => return Some(report),
            Ok(None) => _ = self.process.shared.mark_ended(),
            Err(_) => self.process.kill("it stopped answering"),
        }
        None
    }
}

impl Drop for Channel {
    fn drop(&mut self) {
        let _removed = self.process.shared.tables.lock().channels.remove(&self.number);
    }
}

impl Shared {
    async fn read(&self, mut output: BufReader<ChildStdout>) -> io::Result<()> {
        loop {
            // Many frames may wait in the buffer, and reading those does not yield.
            tokio::task::coop::consume_budget().await;
            let announced = Announced::read(&mut output).await?;
            if announced.number == LOG {
                self.log(&announced.rest(&mut output, ENTRY).await?.head);
                continue;
            }
            let channel = self.tables.lock().channels.get(&announced.number).cloned();
            let Some((bounds, reports)) = channel else {
                announced.skip(&mut output).await?;
                continue;
            };
            let report = announced.rest(&mut output, bounds).await?;
            if reports.max_capacity() == OPEN_CHANNEL {
                _ = reports.send(report).await;
            } else if let Err(mpsc::error::TrySendError::Full(_)) = reports.try_send(report) {
                return Err(violation("it spoke out of turn"));
            }
        }
    }

    fn log(&self, entry: &Entry<String>) {
        let relay = self.tables.lock().logs.get(&entry.program).cloned();
        relay.zip(entry.note()).inspect(|(relay, note)| relay.log(*note));
    }

    /// Records the process's end, once, so that no later call is sent to it.
    fn mark_ended(&self) -> Duration {
        *self.ended.get_or_init(|| self.supervisor.record_death())
    }

    fn clear(&self) {
        let Tables { exit_callbacks, .. } = std::mem::take(&mut *self.tables.lock());
        exit_callbacks.into_values().for_each(|callback| callback());
    }
}

async fn write(
    input: &mut ChildStdin,
    mut outgoing: mpsc::UnboundedReceiver<Outgoing>,
) -> io::Result<()> {
    while let Some((frame, written)) = outgoing.recv().await {
        frame.send(input).await?;
        written.map(|written| written.send(()));
    }
    Ok(())
}
