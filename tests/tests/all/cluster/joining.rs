//! Founding a cluster, joining one, and reaching an etcd that asks who is calling.

use std::fs;

use farcall_tests::{Port, Process, Shell, TestHost, guests, until};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use serde_json::json;

use super::{Cluster, Etcd, LONG, STATE};

#[tokio::test]
async fn a_lone_hosts_backup_becomes_a_cluster_and_a_clusters_a_lone_host() {
    let Some(mut cluster) = Cluster::start(0, LONG).await else { return };
    let alone = TestHost::start().await;
    alone.bind_with("s", "sleeper", STATE, &[]).await;
    alone.call("s", &["add()", "--idempotency-key", "k"]).await.prints(&["1"]);
    let reference = alone.reference("s").await;
    alone.run(&["backup", "one"]).await.succeeds();

    cluster.add(restored(&alone.path("one")).await).await;
    cluster.add(TestHost::start()).await;
    assert_eq!(cluster[1].token(), alone.token());
    let same = cluster[1].url(&reference[reference.find('#').unwrap()..]);
    cluster[1].call(&same, &["add()", "--idempotency-key", "k"]).await.prints(&["1"]);
    cluster[0].terminate().await.succeeds();
    cluster[1].call("s", &["add()"]).await.prints(&["2"]);
    cluster[0].restart().await;

    // A second restore must not overwrite what the cluster has done since.
    let late = Shell::new();
    late.run(&["restore", &alone.path("one")]).await.succeeds();
    let etcd = cluster.etcd.members[0].port.address();
    late.run(&["serve", "--listen", "127.0.0.1:0", "--cluster", &etcd])
        .await
        .fails("storage")
        .says("founded already");

    cluster[1].run(&["backup", "two"]).await.succeeds();
    restored(&cluster[1].path("two")).await.await.call("s", &["add()"]).await.prints(&["3"]);
}

pub(super) async fn restored(backup: &str) -> farcall_tests::HostSetup {
    let setup = TestHost::start().cold();
    setup.shell().run(&["restore", backup]).await.succeeds();
    setup
}

#[tokio::test]
async fn hosts_with_tls_join_through_an_etcd_with_tls_a_client_certificate_and_a_user() {
    let (shell, secure) = (Shell::new(), Port::reserve());
    let [ca, certificate, key] = certificates(&shell);
    let flags = |plain: &Port| {
        vec![
            format!("--listen-client-urls=http://{},https://{}", plain.address(), secure.address()),
            format!("--trusted-ca-file={ca}"),
            format!("--cert-file={certificate}"),
            format!("--key-file={key}"),
        ]
    };
    let Some(etcd) = Etcd::with(1, flags).await else { return };
    etcd.post("auth/user/add", json!({ "name": "root", "password": "sesame" })).await;
    etcd.post("auth/role/add", json!({ "name": "root" })).await;
    etcd.post("auth/user/grant", json!({ "user": "root", "role": "root" })).await;
    etcd.post("auth/enable", json!({})).await;

    let url = format!("https://{}", secure.address());
    let serve =
        ["serve", "--listen", "127.0.0.1:0", "--tls", "--cluster-lease", LONG, "--cluster", &url];
    let trusting =
        [&serve[..], &["--cluster-ca", &ca, "--cluster-cert", &certificate, "--cluster-key", &key]]
            .concat();
    let as_root = [&trusting[..], &["--cluster-user", "root"]].concat();
    let user = |password: &str| Shell::new().with("FARCALL_CLUSTER_PASSWORD", password);
    shell.run(&serve).await.fails("storage").says("--cluster-ca");
    shell.run(&trusting).await.fails("storage").says("--cluster-user");
    user("wrong-one")
        .run(&as_root)
        .await
        .fails("storage")
        .says("authentication failed")
        .omits("wrong-one");

    let mut hosts: Vec<(Shell, Process)> = Vec::new();
    for _ in 0..2 {
        let shell = user("sesame");
        let mut serving = shell.spawn(&as_root);
        let line = serving.hear().await;
        hosts.push((shell.with("FARCALL_HOST", line.trim_start_matches("listening on ")), serving));
    }
    hosts[0].0.run(&["bind", "counters", &guests::path("counters")]).await.succeeds();
    let mut holder = hosts[0].0.caller("counters");
    holder.tell("let c = counter(1)").await;
    assert_eq!(holder.ask("live()").await, "1");
    hosts[1].0.call("counters", &["live()"]).await.prints(&["1"]);
}

#[tokio::test]
async fn a_host_that_cannot_join_says_why() {
    let Some(cluster) = Cluster::start(0, LONG).await else { return };
    let (shell, nowhere, etcd) =
        (Shell::new(), Port::reserve(), cluster.etcd.members[0].port.address());
    let serve = async |args: &[&str]| {
        shell.run(&[&["serve", "--listen", "127.0.0.1:0"], args].concat()).await
    };
    serve(&["--cluster", &nowhere.address()]).await.fails("storage").says("etcd is not answering");
    serve(&["--cluster", " , "]).await.exits(2).says("no URL");
    serve(&["--cluster", &etcd, "--cluster-name", "a/b"])
        .await
        .exits(2)
        .says("cannot be a cluster's name");
    let [ca, ..] = certificates(&shell);
    serve(&["--cluster", &format!("http://{etcd}"), "--cluster-ca", &ca])
        .await
        .exits(2)
        .says("in the clear");
    serve(&["--cluster", &etcd, "--cluster-ca", &ca]).await.fails("storage").says("https://");
    serve(&["--cluster", &etcd, "--advertise", "0.0.0.0:1"])
        .await
        .fails("unreachable")
        .says("--advertise");
    assert!(!fs::exists(shell.path("data/farcall.db")).unwrap());
}

#[tokio::test]
async fn a_wrong_address_and_a_forgotten_cluster_are_pointed_out() {
    let Some(cluster) = Cluster::start(1, LONG).await else { return };
    let (etcd, taken) = (cluster.etcd.members[0].port.address(), &cluster.nodes[0].advertised);
    let flags = ["--cluster", &etcd, "--cluster-lease", LONG, "--advertise", taken];
    let mut twin = TestHost::start().args(&flags).await;
    twin.until_logged("this host does not answer at").await;
    until("its state", async || cluster[0].run(&["status"]).await.stdout.contains("unreachable"))
        .await;

    twin.terminate().await.succeeds();
    let mut alone = twin.spawn(&["serve", "--listen", "127.0.0.1:0"]);
    alone.hear().await;
    alone.signal("TERM");
    alone.finish().await.says("was last in the cluster `default`");
}

/// A CA's file, and those of a certificate and key for 127.0.0.1.
fn certificates(shell: &Shell) -> [String; 3] {
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.distinguished_name.push(DnType::CommonName, "test CA");
    let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
    let key = KeyPair::generate().unwrap();
    let signed =
        CertificateParams::new(["127.0.0.1".into()]).unwrap().signed_by(&key, &issuer).unwrap();
    [
        shell.write("ca.pem", issuer.pem()),
        shell.write("cert.pem", signed.pem()),
        shell.write("key.pem", key.serialize_pem()),
    ]
}
