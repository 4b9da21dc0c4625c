//! Tells whether any of the process's connections has bytes to read, without asking the runtime.

pub(super) use system::are_quiet;
pub use system::watch;

#[cfg(target_os = "linux")]
mod system {
    use std::{
        mem::MaybeUninit,
        os::fd::{AsFd, OwnedFd},
        sync::LazyLock,
    };

    use rustix::event::{Timespec, epoll};

    static SOCKETS: LazyLock<Option<OwnedFd>> =
        LazyLock::new(|| epoll::create(epoll::CreateFlags::CLOEXEC).ok());

    /// Has polling stop whenever `socket` can be read, until it is closed. If the system refuses,
    /// waits for it merely last their whole window, and so cease to be polled.
    pub fn watch(socket: &impl AsFd) {
        if let Some(sockets) = &*SOCKETS {
            _ = epoll::add(sockets, socket, epoll::EventData::new_u64(0), epoll::EventFlags::IN);
        }
    }

    pub fn are_quiet() -> bool {
        let (mut room, at_once) = ([MaybeUninit::uninit()], Timespec::default());
        SOCKETS.as_ref().is_some_and(|sockets| {
            epoll::wait(sockets, &mut room, Some(&at_once)).is_ok_and(|(ready, _)| ready.is_empty())
        })
    }
}

/// Elsewhere only a runtime with one thread polls.
#[cfg(not(target_os = "linux"))]
mod system {
    /// Does nothing on this system.
    pub fn watch<T>(_: &T) {}

    pub fn are_quiet() -> bool {
        false
    }
}
