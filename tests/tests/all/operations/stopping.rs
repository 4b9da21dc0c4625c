//! `farcall stop`.

use farcall_client::hosting::prelude::*;
use farcall_client::{
    ErrorKind,
    hosting::admin::{Admin, ID},
};
use farcall_runtime::Host;
use farcall_tests::{TestHost, embedded, host_options, until};

use crate::fixtures::Gate;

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
