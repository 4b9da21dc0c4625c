//! `waker`, in an instance that runs many calls.

#[path = "../../waker/src/service.rs"]
mod service;

farcall_guest::service!(Waker, path: "../waker/wit", world: "concurrent");

struct Waker;

impl Guest for Waker {
    async fn ping() {}
}
