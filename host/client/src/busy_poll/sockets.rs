//! Reaches the process's sockets without asking the runtime, which learns of bytes a system call later.

use std::{
    cell::Cell,
    io::{self, IoSlice},
    pin::Pin,
    task::{Context, Poll},
};

pub(super) use system::are_quiet;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// Whether this system lets a socket be read before the runtime has found it readable.
pub(super) const CAN_READ_DIRECTLY: bool = cfg!(target_os = "linux");

thread_local! {
    /// It carries the wish for a direct read through whatever wraps a socket, such as TLS.
    static IS_DIRECT: Cell<bool> = const { Cell::new(false) };
}

/// A socket that can be polled for, and whose bytes end the polling for any other.
pub struct Socket<S>(S);

impl<S: system::Descriptor> Socket<S> {
    /// Wraps a connected socket of tokio's.
    pub fn new(socket: S) -> Self {
        system::watch(&socket);
        Self(socket)
    }

    /// The socket itself.
    pub fn get_ref(&self) -> &S {
        &self.0
    }
}

/// Runs `read`, in which any [`Socket`] asks the system for bytes if the runtime knows of none.
pub(super) fn directly<T>(read: impl FnOnce() -> T) -> T {
    IS_DIRECT.set(true);
    let outcome = read();
    IS_DIRECT.set(false);
    outcome
}

impl<S: system::Descriptor + AsyncRead + Unpin> AsyncRead for Socket<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        // The runtime is asked first, so that it wakes the task if polling ends with no bytes.
        match Pin::new(&mut self.0).poll_read(cx, buffer) {
            Poll::Pending if IS_DIRECT.get() => system::read(&self.0, buffer),
            read => read,
        }
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Socket<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.0.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}

#[cfg(target_os = "linux")]
mod system {
    pub use std::os::fd::AsFd as Descriptor;
    use std::{io, mem::MaybeUninit, os::fd::OwnedFd, sync::LazyLock, task::Poll};

    use rustix::{
        event::{Timespec, epoll},
        io::Errno,
        net::{RecvFlags, recv},
    };
    use tokio::io::ReadBuf;

    /// The most of a buffer that is zeroed for a read, which most often finds nothing.
    const MAX_ZEROED: usize = 2 << 10;

    static SOCKETS: LazyLock<Option<OwnedFd>> =
        LazyLock::new(|| epoll::create(epoll::CreateFlags::CLOEXEC).ok());

    /// If the system refuses, waits for other sockets merely last their whole window.
    pub fn watch(socket: &impl Descriptor) {
        if let Some(sockets) = &*SOCKETS {
            _ = epoll::add(sockets, socket, epoll::EventData::new_u64(0), epoll::EventFlags::IN);
        }
    }

    /// Whether no [`Socket`](super::Socket) has bytes to read.
    pub fn are_quiet() -> bool {
        let (mut room, at_once) = ([MaybeUninit::uninit()], Timespec::default());
        SOCKETS.as_ref().is_some_and(|sockets| {
            epoll::wait(sockets, &mut room, Some(&at_once)).is_ok_and(|(ready, _)| ready.is_empty())
        })
    }

    pub fn read(socket: &impl Descriptor, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let zeroed = buffer.initialized().len() - buffer.filled().len();
        let room = buffer.initialize_unfilled_to(zeroed.max(MAX_ZEROED).min(buffer.remaining()));
        match recv(socket, room, RecvFlags::DONTWAIT) {
            Ok((count, _)) => buffer.advance(count),
            Err(Errno::AGAIN | Errno::INTR) => return Poll::Pending,
            Err(why) => return Poll::Ready(Err(why.into())),
        }
        Poll::Ready(Ok(()))
    }
}

/// Elsewhere only a runtime with one thread polls, and only the runtime reads.
#[cfg(not(target_os = "linux"))]
mod system {
    use std::{io, task::Poll};

    use tokio::io::ReadBuf;

    pub trait Descriptor {}

    impl<T> Descriptor for T {}

    pub fn watch<T>(_: &T) {}

    pub fn are_quiet() -> bool {
        false
    }

    pub fn read<T>(_: &T, _: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        Poll::Pending
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use std::{io::Write as _, os::unix::net::UnixStream, task::Waker};

    use tokio::io::AsyncReadExt as _;

    use super::*;

    #[tokio::test]
    async fn a_direct_read_needs_no_runtime_and_leaves_the_rest_to_it() {
        let (ours, mut theirs) = UnixStream::pair().unwrap();
        ours.set_nonblocking(true).unwrap();
        let mut socket = Socket::new(tokio::net::UnixStream::from_std(ours).unwrap());
        let mut read_two = || {
            let mut room = [0; 2];
            let (cx, mut buffer) =
                (&mut Context::from_waker(Waker::noop()), ReadBuf::new(&mut room));
            Pin::new(&mut socket).poll_read(cx, &mut buffer).map(|_| buffer.filled().to_vec())
        };
        assert_eq!(directly(&mut read_two), Poll::Pending);
        theirs.write_all(b"abc").unwrap();
        assert_eq!(read_two(), Poll::Pending);
        assert_eq!(directly(read_two), Poll::Ready(b"ab".to_vec()));
        assert_eq!(socket.read_u8().await.unwrap(), b'c');
    }
}
