//! `farcall stop` and SIGTERM.

use std::time::Duration;

use farcall_client::hosting::prelude::*;
use farcall_client::{
    Client, ErrorKind,
    hosting::admin::{Admin, ID},
};
use farcall_runtime::Host;
use farcall_tests::{Port, TestHost, embedded, host_options, in_time, until};
use futures_util::future::select_all;

use super::STATE;
use crate::{
    cluster::{Cluster, LONG},
    fixtures::{Gate, done, failure, probe::Probe},
    http::web_client,
};

#[tokio::test]
async fn stop_lets_a_running_call_finish_and_returns_when_the_folder_is_free() {
    let mut host = TestHost::start().await;
    let gate = Gate::bind(&host, "probe", "", &[]).await;
    let mut caller = host.spawn(&["call", "probe", &gate.expr()]);
    gate.until_arrivals(1).await;

    let mut stop = host.spawn(&["stop"]);
    let refuses = async || host.run(&["list"]).await.code == Some(1);
    until("the host to refuse new callers", refuses).await;
    assert!(stop.is_running());
    gate.open();
    stop.finish().await.prints(&[&format!("stopped farcall://{}", host.address())]);
    let mut options = host_options();
    options.data = Some(host.path("data").into());
    Host::start(options).await.unwrap();
    caller.finish().await.prints(&[Gate::PASSED]);
    host.process().finish().await.succeeds();
    host.run(&["stop"]).await.fails("unreachable");
}

#[tokio::test]
async fn an_embedded_host_stops_only_if_its_program_listens_for_that() {
    let host = embedded(&[]).await;
    let admin: Admin = host.client().registry(None).unwrap().well_known(ID).unwrap();
    assert_eq!(admin.stop().await.unwrap_err().kind(), ErrorKind::Denied);

    let requested = host.stop_requested();
    let program = async {
        requested.await;
        host.shutdown().await;
    };
    tokio::join!(program, async { admin.stop().await }).1.unwrap();
}

/// Looks `name` up with a client that leaves repeats to the test.
async fn without_retries<S: farcall_client::Stub>(host: &TestHost, name: &str) -> S {
    let mut options = host.client_options();
    options.retry_for = Duration::ZERO;
    done(Client::new(options).lookup(name)).await
}

#[cfg(unix)]
#[tokio::test]
async fn a_host_that_stops_refuses_its_queued_calls_as_not_run() {
    for by_signal in [true, false] {
        let web = Port::reserve();
        let mut host = TestHost::start().args(&["--http", &web.address()]).await;
        let gate = Gate::bind(&host, "probe", "queue = 2", &[]).await;
        let mut options = host.client_options();
        options.retry_for = Duration::from_millis(1);
        let probe: Probe = done(Client::new(options).lookup("probe")).await;
        let running = probe.http_get(&gate.url).start();
        gate.until_arrivals(1).await;
        let native = probe.hits().start();
        // Calls on one connection keep their order, so the one above is queued when this one ends.
        let behind = probe.hits().timeout(Duration::from_millis(50));
        assert_eq!(failure(behind).await, ErrorKind::Deadline);
        let url = format!("http://{}/call/probe/hits", web.address());
        let curl = web_client(rustls::RootCertStore::empty());
        let post = || curl.post(&url).header("content-type", "application/json").send();
        // The queue has room for only one of these.
        let (overflow, _, mut queued) = select_all([Box::pin(post()), Box::pin(post())]).await;
        assert!(overflow.unwrap().text().await.unwrap().contains("overloaded"));

        let _stop = (!by_signal).then(|| host.spawn(&["stop"]));
        if by_signal {
            host.process().signal("TERM");
        }
        let refusal = in_time("a refusal", native).await.unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::Unreachable);
        assert!(format!("{refusal} {:?}", refusal.notes()).contains("has not run"), "{refusal:?}");
        let answer = in_time("a refusal", queued.remove(0)).await.unwrap();
        assert!(answer.text().await.unwrap().contains("has not run"));
        gate.open();
        done(running).await.unwrap();
        host.process().finish().await.succeeds();
    }
}

#[cfg(unix)]
#[tokio::test]
async fn a_call_that_is_queued_at_a_member_that_stops_runs_at_the_next_owner() {
    let Some(mut cluster) = Cluster::start(2, LONG).await else { return };
    let web = farcall_tests::WebServer::start().await;
    let url = web.put("/", "through");
    web.hold();
    let policy =
        format!("{STATE}\nallow.http = [{url:?}]\nlimits = {{ call-time = '5m', queue = 1 }}");
    cluster[0].bind_with("probe", "probe", &policy, &[]).await;
    cluster[0].call("probe", &["hits()", "hits()"]).await.succeeds();
    let owner = cluster.owner(0, "probe").await;
    let probe: Probe = without_retries(&cluster[1 - owner], "probe").await;
    let running = probe.http_get(&url).start();
    web.until_requests(1).await;
    let queued = probe.hits().start();
    assert_eq!(failure(probe.hits()).await, ErrorKind::Overloaded);

    cluster[owner].process().signal("TERM");
    let is_leaving = async || {
        let status = cluster[1 - owner].run(&["status", "--json"]).await.line();
        status.contains(r#""leaving":true"#)
    };
    until("the owner to be leaving", is_leaving).await;
    web.release();
    done(running).await.unwrap();
    assert_eq!(done(queued).await, 1, "it ran in the old owner's instance");
    cluster[owner].process().finish().await.succeeds();
}
