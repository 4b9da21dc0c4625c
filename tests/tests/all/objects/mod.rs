//! Remote objects: stubs, callbacks, links, leases, parcels and pipelining.

mod blocking;
mod context;
mod deadlock;
mod examples;
mod hand_offs;
mod leases;
mod links;
mod natives;
mod parcels;
mod pipelining;
mod refusals;
mod restarts;
mod stopping;
mod stubs;

use std::{
    fmt::Debug,
    sync::{Arc, Mutex},
    time::Duration,
};

use farcall_client::{
    Client, ClientOptions, Error, ErrorKind, Reference, Result, Stub, hosting::prelude::*,
};
use farcall_runtime::{Descriptor, Host, Policy};
use farcall_tests::{
    Proxy, TestHost, client_options, embedded, embedded_with, guests, host_options, in_time, until,
};
use tokio::sync::Semaphore;

farcall_client::bindgen!({
    path: [
        "../wit/host.wit",
        "../examples/bank/wit",
        "guests/counters/wit",
        "guests/hopper/wit",
        "guests/keeper/wit/keeper.wit",
        "guests/job/wit/job.wit",
    ],
    inline: "package test:objects;
        world all {
            import example:bank/bank@0.1.0;
            import test:counters/counters@0.1.0;
            import test:counters/tools@0.1.0;
            import test:hopper/hops@0.1.0;
            import test:job/jobs@0.1.0;
            import test:keeper/keeper@0.1.0;
        }",
});

/// Short enough to wait out, and long enough that a busy machine does not look like a vanished peer.
const SHORT_LEASE: &str = "3s";

/// A native object that records each call, and answers it when it may. `ask` doubles.
struct Ear {
    heard: Mutex<Vec<String>>,
    answers: Semaphore,
}

impl Ear {
    fn open() -> Arc<Self> {
        let ear = Self::shut();
        ear.release();
        ear
    }

    fn shut() -> Arc<Self> {
        Arc::new(Self { heard: Mutex::default(), answers: Semaphore::new(0) })
    }

    fn release(&self) {
        self.answers.close();
    }

    fn callback(self: &Arc<Self>) -> Callback {
        Callback::export(self.clone())
    }

    fn heard(&self) -> Vec<String> {
        self.heard.lock().unwrap().clone()
    }

    async fn until_heard(&self, count: usize) -> Vec<String> {
        until(&format!("{count} calls"), async || self.heard.lock().unwrap().len() >= count).await;
        self.heard()
    }

    /// Waits until every object that was made of it has been dropped.
    async fn until_freed(self: &Arc<Self>) {
        until("the native object to be freed", async || Arc::strong_count(self) == 1).await;
    }

    async fn hear(&self, text: String) {
        self.heard.lock().unwrap().push(text);
        self.answers.acquire().await.into_iter().for_each(|answer| answer.forget());
    }
}

impl CallbackServer for Ear {
    async fn notify(&self, text: String) -> Result<()> {
        self.hear(text).await;
        Ok(())
    }

    async fn ask(&self, number: u32) -> Result<u32> {
        self.hear(number.to_string()).await;
        Ok(2 * number)
    }
}

impl GateServer for Ear {
    async fn pass(&self) -> Result<bool> {
        self.hear("pass".into()).await;
        Ok(true)
    }
}

/// A callback whose `ask` is `answer`.
fn answering<F>(answer: impl Fn(u32) -> F + Send + Sync + 'static) -> Callback
where
    F: Future<Output = Result<u32>> + Send,
{
    struct Answering<A>(A);

    impl<A, F> CallbackServer for Answering<A>
    where
        A: Fn(u32) -> F + Send + Sync + 'static,
        F: Future<Output = Result<u32>> + Send,
    {
        async fn notify(&self, _: String) -> Result<()> {
            Ok(())
        }

        async fn ask(&self, number: u32) -> Result<u32> {
            self.0(number).await
        }
    }

    Callback::export(Answering(answer))
}

fn described(guest: &str, policy: &str) -> Descriptor {
    Descriptor::new(guests::path(guest)).policy(Policy::parse(policy).unwrap())
}

/// A policy that links `interface` to `target`.
fn link(interface: &str, target: &str) -> String {
    format!("[allow.services]\n{interface:?} = {target:?}")
}

/// Has an embedded host listen, and gives the options of a client of it.
async fn listen(host: &Host) -> ClientOptions {
    client_options(&host.listen("127.0.0.1:0").await.unwrap().to_string())
}

/// A host that puts a proxy's address in its references, so that whoever dials for one shows there.
async fn advertised_through_proxy(guest: &str) -> (TestHost, Proxy) {
    let mut host = TestHost::start().config("").bind(guest).await;
    let proxy = Proxy::to(&host.address()).await;
    host.write("host.toml", format!("[host]\nadvertise = {:?}", proxy.address()));
    host.restart().await;
    (host, proxy)
}

async fn until_live(counters: &Counters, count: u32) {
    until(&format!("{count} live resources"), async || counters.live().await == Ok(count)).await;
}

/// Waits until `client` has lent and holds this many references.
async fn until_leases(client: &Client, leases: (usize, usize)) {
    until(&format!("leases of {leases:?}"), async || client.leases() == leases).await;
}

#[track_caller]
fn fails<T: Debug>(outcome: Result<T>, kind: ErrorKind) -> Error {
    let error = outcome.unwrap_err();
    assert_eq!(error.kind(), kind, "{error:?}");
    error
}

/// For a failure that the keeper got as a value.
#[track_caller]
fn met<T: Debug>(outcome: Result<Result<T, String>>, kind: ErrorKind) -> String {
    let text = outcome.unwrap().unwrap_err();
    assert!(text.starts_with(&format!("{kind:?}: ")), "{text}");
    text
}

/// The kinds of an error and of its causes.
fn kinds(error: &Error) -> Vec<ErrorKind> {
    std::iter::successors(Some(error), |error| error.caused_by()).map(Error::kind).collect()
}
