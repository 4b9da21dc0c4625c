//! A TCP proxy that stands for a bad network: it delays, stalls, records and cuts.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use tokio::{
    io::{self, AsyncRead, AsyncReadExt as _, AsyncWrite, AsyncWriteExt as _},
    net::{TcpListener, TcpStream},
    sync::{mpsc, watch},
    task::{JoinHandle, JoinSet},
    time::Instant,
};

use crate::Port;

/// Passes each connection on to one server.
pub struct Proxy {
    port: Port,
    state: Arc<State>,
    accepting: JoinHandle<()>,
}

#[derive(Default)]
struct State {
    delay: Mutex<Duration>,
    refusing: Mutex<bool>,
    connections: Mutex<usize>,
    cuts: watch::Sender<()>,
    sent: Direction,
    received: Direction,
}

#[derive(Default)]
struct Direction {
    passed: Mutex<Vec<u8>>,
    /// How many bytes may have passed in all.
    limit: watch::Sender<Option<usize>>,
}

impl Proxy {
    /// Starts a proxy in front of the server at `HOST:PORT`.
    pub async fn to(server: &str) -> Self {
        let (port, state) = (Port::reserve(), Arc::new(State::default()));
        let listener = TcpListener::bind(port.address()).await.unwrap();
        let accepting = tokio::spawn(accept(listener, server.to_owned(), state.clone()));
        Self { port, state, accepting }
    }

    /// The proxy's address, as `127.0.0.1:PORT`.
    pub fn address(&self) -> String {
        self.port.address()
    }

    /// The URL of `name` through the proxy.
    pub fn url(&self, name: &str) -> String {
        format!("farcall://{}/{name}", self.address())
    }

    /// From now on, bytes take this long in each direction. The bandwidth stays the same.
    pub fn delay(&self, one_way: Duration) {
        *self.state.delay.lock().unwrap() = one_way;
    }

    /// Lets clients send this many more bytes, and then holds the rest until [`resume`](Self::resume).
    pub fn stall_sending_after(&self, bytes: usize) {
        self.state.sent.stall_after(bytes);
    }

    /// Lets the server send this many more bytes, and then holds the rest until [`resume`](Self::resume).
    pub fn stall_receiving_after(&self, bytes: usize) {
        self.state.received.stall_after(bytes);
    }

    /// Ends both kinds of stall.
    pub fn resume(&self) {
        self.state.sent.limit.send_replace(None);
        self.state.received.limit.send_replace(None);
    }

    /// Breaks every open connection, and loses what was on its way.
    pub fn cut(&self) {
        self.state.cuts.send_replace(());
    }

    /// Sets whether new connections are closed at once.
    pub fn refuse(&self, refusing: bool) {
        *self.state.refusing.lock().unwrap() = refusing;
    }

    /// How many connections the proxy has passed on, open or not.
    pub fn connections(&self) -> usize {
        *self.state.connections.lock().unwrap()
    }

    /// All that has passed from clients to the server.
    pub fn sent(&self) -> Vec<u8> {
        self.state.sent.passed.lock().unwrap().clone()
    }

    /// All that has passed from the server to clients.
    pub fn received(&self) -> Vec<u8> {
        self.state.received.passed.lock().unwrap().clone()
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.accepting.abort();
    }
}

async fn accept(listener: TcpListener, server: String, state: Arc<State>) {
    let mut connections = JoinSet::new();
    while let Ok((client, _)) = listener.accept().await {
        if *state.refusing.lock().unwrap() {
            continue;
        }
        *state.connections.lock().unwrap() += 1;
        let (server, state, mut cuts) = (server.clone(), state.clone(), state.cuts.subscribe());
        connections.spawn(async move {
            tokio::select! {
                biased;
                _ = cuts.changed() => {}
                _ = state.join(client, &server) => {}
            }
        });
    }
}

impl State {
    async fn join(&self, mut client: TcpStream, server: &str) -> io::Result<()> {
        let mut server = TcpStream::connect(server).await?;
        client.set_nodelay(true)?;
        server.set_nodelay(true)?;
        let ((from_client, to_client), (from_server, to_server)) = (client.split(), server.split());
        let up = self.relay(from_client, to_server, &self.sent);
        let down = self.relay(from_server, to_client, &self.received);
        tokio::try_join!(up, down).map(drop)
    }

    async fn relay(
        &self,
        mut from: impl AsyncRead + Unpin,
        mut to: impl AsyncWrite + Unpin,
        direction: &Direction,
    ) -> io::Result<()> {
        let (queue, mut queued) = mpsc::channel(64);
        let read = async move {
            let mut buffer = vec![0; 16 << 10];
            // A reset ends the stream as a close does, so that what came before it still arrives.
            while let Ok(length @ 1..) = from.read(&mut buffer).await {
                let due = Instant::now() + *self.delay.lock().unwrap();
                let _ = queue.send((due, buffer[..length].to_vec())).await;
            }
            Ok(())
        };
        let write = async {
            while let Some((due, bytes)) = queued.recv().await {
                if due > Instant::now() {
                    tokio::time::sleep_until(due).await;
                }
                direction.pass(&bytes, &mut to).await?;
            }
            to.shutdown().await
        };
        tokio::try_join!(read, write).map(drop)
    }
}

impl Direction {
    fn stall_after(&self, bytes: usize) {
        let passed = self.passed.lock().unwrap().len();
        self.limit.send_replace(Some(passed + bytes));
    }

    async fn pass(&self, mut bytes: &[u8], to: &mut (impl AsyncWrite + Unpin)) -> io::Result<()> {
        let mut limits = self.limit.subscribe();
        while !bytes.is_empty() {
            let limit = limits.borrow_and_update().unwrap_or(usize::MAX);
            let room = limit.saturating_sub(self.passed.lock().unwrap().len());
            if room == 0 {
                let _ = limits.changed().await;
                continue;
            }
            let now = bytes.split_off(..room.min(bytes.len())).unwrap();
            self.passed.lock().unwrap().extend_from_slice(now);
            to.write_all(now).await?;
        }
        Ok(())
    }
}
