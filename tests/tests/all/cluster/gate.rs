//! Partitions on loopback: proxies that hold all traffic while a switch is off, and deliver it late.

use std::{
    io,
    sync::{Arc, Mutex},
};

use farcall_tests::{Port, until};
use tokio::{
    io::{AsyncReadExt as _, AsyncWriteExt as _},
    net::{TcpListener, TcpStream, tcp},
    sync::watch,
    task::{JoinHandle, JoinSet},
};

/// One machine's link to some part of the network. Clones share it.
#[derive(Clone, Default)]
pub struct Switch {
    is_cut: watch::Sender<bool>,
    trigger: Arc<Mutex<Option<Held>>>,
}

/// Bytes that are to be held back when they come, and delivered late.
#[derive(Clone)]
pub struct Held {
    /// The text by which the bytes are recognised.
    text: &'static str,
    /// The switch that the bytes cut, and then wait on.
    is_cut: watch::Sender<bool>,
    /// Whether what follows them on their connection may pass.
    is_delivered: watch::Sender<bool>,
}

pub struct Gate {
    pub address: String,
    accepting: JoinHandle<()>,
    _port: Port,
}

impl Switch {
    pub fn cut(&self, is_cut: bool) {
        self.is_cut.send_replace(is_cut);
    }

    /// Cuts the link just before the bytes that hold `text` would pass.
    pub fn cut_at(&self, text: &'static str) -> Held {
        self.hold(text, self.is_cut.clone())
    }

    /// Like [`cut_at`](Self::cut_at), but cuts only the connection that carries `text`.
    pub fn hold_connection_at(&self, text: &'static str) -> Held {
        self.hold(text, watch::Sender::default())
    }

    fn hold(&self, text: &'static str, is_cut: watch::Sender<bool>) -> Held {
        let held = Held { text, is_cut, is_delivered: watch::Sender::default() };
        *self.trigger.lock().unwrap() = Some(held.clone());
        held
    }

    /// Waits until `bytes` may pass. Returns the [`Held`] that they matched, if any.
    async fn let_pass(&self, bytes: &[u8]) -> Option<Held> {
        let is_there =
            |held: &mut Held| bytes.windows(held.text.len()).any(|it| it == held.text.as_bytes());
        let held = self.trigger.lock().unwrap().take_if(is_there);
        held.iter().for_each(|held| _ = held.is_cut.send_replace(true));
        let is_cut = held.as_ref().map_or(&self.is_cut, |held| &held.is_cut);
        _ = is_cut.subscribe().wait_for(|is_cut| !is_cut).await;
        held
    }
}

impl Held {
    pub async fn until_held(&self) {
        until("the bytes to come", async || *self.is_cut.borrow()).await;
    }

    /// Ends the cut, and waits until the server `has_acted` on the bytes. Only then does the server
    /// get what followed them, which says that their sender has given up.
    pub async fn deliver(self, has_acted: impl AsyncFnMut() -> bool) {
        self.is_cut.send_replace(false);
        until("the held bytes to arrive", has_acted).await;
        self.is_delivered.send_replace(true);
    }
}

impl Gate {
    /// Passes connections on to `server` while `switch` is on. So must be the switch of any of
    /// `sources` whose text is in a connection's first bytes.
    pub async fn open(
        port: Port,
        server: &str,
        switch: &Switch,
        sources: &[(String, Switch)],
    ) -> Self {
        let listener = TcpListener::bind(port.address()).await.unwrap();
        let (server, switch, sources) = (server.to_owned(), switch.clone(), sources.to_vec());
        let accepting = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((client, _)) = listener.accept().await {
                while connections.try_join_next().is_some() {}
                connections.spawn(join(client, server.clone(), switch.clone(), sources.clone()));
            }
        });
        Self { address: port.address(), accepting, _port: port }
    }
}

impl Drop for Gate {
    fn drop(&mut self) {
        self.accepting.abort();
    }
}

async fn join(
    mut client: TcpStream,
    server: String,
    own: Switch,
    sources: Vec<(String, Switch)>,
) -> io::Result<()> {
    let mut first = [0; 2048];
    let length = client.peek(&mut first).await?;
    let first = String::from_utf8_lossy(&first[..length]).to_lowercase();
    let source = sources.into_iter().filter(|(text, _)| first.contains(text));
    let switches: Vec<_> = source.map(|(_, switch)| switch).chain([own]).collect();
    let mut server = TcpStream::connect(server).await?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let ((from_client, to_client), (from_server, to_server)) = (client.split(), server.split());
    // Not `try_join`: what a client sent before it gave up is still delivered.
    let (up, down) = tokio::join!(
        pump(from_client, to_server, &switches),
        pump(from_server, to_client, &switches)
    );
    up.and(down)
}

async fn pump(
    mut from: tcp::ReadHalf<'_>,
    mut to: tcp::WriteHalf<'_>,
    switches: &[Switch],
) -> io::Result<()> {
    let mut buffer = vec![0; 16 << 10];
    loop {
        let length = from.read(&mut buffer).await.unwrap_or(0);
        let mut held = None;
        for switch in switches {
            held = held.or(switch.let_pass(&buffer[..length]).await);
        }
        if length == 0 {
            return to.shutdown().await;
        }
        to.write_all(&buffer[..length]).await?;
        if let Some(held) = held {
            _ = held.is_delivered.subscribe().wait_for(|is_delivered| *is_delivered).await;
        }
    }
}
