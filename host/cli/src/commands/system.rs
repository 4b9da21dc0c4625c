//! What `serve` has to do with the system that runs it: signals, limits, and a service manager.

use std::{io, net::TcpListener};

use listenfd::ListenFd;

/// The two ways in which a system asks a process to stop.
#[cfg(unix)]
pub(super) struct Signals(tokio::signal::unix::Signal, tokio::signal::unix::Signal);
#[cfg(windows)]
pub(super) struct Signals(tokio::signal::windows::CtrlC, tokio::signal::windows::CtrlBreak);

impl Signals {
    #[cfg(unix)]
    pub(super) fn new() -> io::Result<Self> {
        use tokio::signal::unix::{SignalKind, signal};
        Ok(Self(signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?))
    }

    #[cfg(windows)]
    pub(super) fn new() -> io::Result<Self> {
        use tokio::signal::windows::{ctrl_break, ctrl_c};
        Ok(Self(ctrl_c()?, ctrl_break()?))
    }

    pub(super) async fn next(&mut self) {
        tokio::select! {
            _ = self.0.recv() => {}
            _ = self.1.recv() => {}
        }
    }
}

/// SIGHUP. Other systems have none.
pub(super) struct Hangups(#[cfg(unix)] tokio::signal::unix::Signal);

impl Hangups {
    pub(super) fn new() -> io::Result<Self> {
        Ok(Self(
            #[cfg(unix)]
            tokio::signal::unix::signal(tokio::signal::unix::SignalKind::hangup())?,
        ))
    }

    pub(super) async fn next(&mut self) {
        #[cfg(unix)]
        if self.0.recv().await.is_some() {
            return;
        }
        std::future::pending().await
    }
}

/// A listening socket that a service manager passed through `LISTEN_FDS`.
pub(super) enum Inherited {
    Tcp(TcpListener),
    #[cfg(unix)]
    Unix(std::os::unix::net::UnixListener),
}

impl Inherited {
    pub(super) fn all() -> io::Result<Vec<Self>> {
        let mut passed = ListenFd::from_env();
        let mut sockets = Vec::new();
        for index in 0..passed.len() {
            let socket = passed.take_tcp_listener(index).map(|socket| socket.map(Self::Tcp));
            #[cfg(unix)]
            let socket = socket
                .or_else(|_| passed.take_unix_listener(index).map(|socket| socket.map(Self::Unix)));
            sockets.extend(socket.map_err(|_: io::Error| {
                io::Error::other(format!(
                    "number {} is no stream socket; use ListenStream=",
                    index + 1
                ))
            })?);
        }
        Ok(sockets)
    }
}

/// What a service manager is told through `NOTIFY_SOCKET`.
#[derive(Clone, Copy)]
pub(super) enum Notice<'a> {
    /// The host is ready. The text is for `systemctl status`.
    Ready(&'a str),
    Reloading,
    Stopping,
}

impl Notice<'_> {
    #[cfg(unix)]
    pub(super) fn send(self) {
        use sd_notify::{NotifyState, notify};
        let sent = match self {
            Self::Ready(status) => notify(&[NotifyState::Ready, NotifyState::Status(status)]),
            Self::Reloading => NotifyState::monotonic_usec_now()
                .and_then(|now| notify(&[NotifyState::Reloading, now])),
            Self::Stopping => notify(&[NotifyState::Stopping]),
        };
        if let Err(why) = sent {
            tracing::warn!("cannot reach the service manager at $NOTIFY_SOCKET: {why}");
        }
    }

    #[cfg(not(unix))]
    pub(super) fn send(self) {}
}

/// Shells and service managers start a process with room for about a thousand connections.
pub(super) fn raise_open_file_limit() {
    #[cfg(unix)]
    if let Err(why) = rlimit::increase_nofile_limit(1 << 20) {
        tracing::warn!("cannot raise the limit on open files: {why}");
    }
}
