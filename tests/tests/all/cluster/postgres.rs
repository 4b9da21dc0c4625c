//! A cluster whose state is in PostgreSQL.

use farcall_tests::{Authority, Port, Postgres, Shell, TestHost, until};

use super::{Cluster, LONG, SHORT, STATE, joining::restored};

const SCHEMA: &str = "farcall_default";

#[tokio::test]
async fn a_call_has_a_lone_hosts_limits_and_neither_state_nor_usage_is_in_etcd() {
    let Some(mut cluster) = Cluster::on_postgres(1, 2, LONG).await else { return };
    cluster[0].bind_with("bulk", "bulk-state", STATE, &[]).await;
    cluster[0].bind_with("waker", "waker", STATE, &[]).await;
    cluster[0].call("bulk", &["fill(0, 10000, 10)", "fill(10000, 20, 1000000)"]).await.succeeds();
    cluster[1].call("bulk", &["incr()", "--idempotency-key", "k"]).await.prints(&["1"]);
    cluster[1].call("waker", &[r#"set("a", 1)"#]).await.succeeds();
    cluster[0].until_prints("waker", "rung()", r#"[("a", [1])]"#).await;
    let owner = cluster.owner(0, "bulk").await;
    cluster[owner].terminate().await.succeeds();

    let other = &cluster[1 - owner];
    other.call("bulk", &["incr()", "--idempotency-key", "k"]).await.prints(&["1"]);
    other.call("bulk", &["read(9990, 30, 1)"]).await.prints(&["20000100"]);
    assert_eq!(other.run(&["state", "list", "bulk"]).await.lines().len(), 10021);
    let usage = other.run(&["usage", "--group", "default", "--json"]).await.json();
    assert!(usage["calls"].as_u64() > Some(4), "{usage}");
    for prefix in ["state/", "reply-age/", "alarm-time/", "usage"] {
        assert_eq!(cluster.etcd.count(&format!("farcall/default/d/{prefix}")).await, 0);
    }
    for name in ["bulk", "waker"] {
        other.run(&["unbind", name, "--purge"]).await.succeeds();
    }
    let left = format!("SELECT count(*) FROM {SCHEMA}.rows WHERE head < 'usage'");
    assert_eq!(cluster.postgres().sql(&left).unwrap(), "0");
}

#[tokio::test]
async fn a_host_whose_state_differs_from_its_clusters_is_refused() {
    let Some(cluster) = Cluster::on_postgres(1, 1, LONG).await else { return };
    cluster[0].bind_with("bulk", "bulk-state", STATE, &[]).await;
    cluster[0].call("bulk", &["incr()"]).await.succeeds();
    let (etcd, url) = (cluster.etcd.members[0].port.address(), cluster.postgres().url());
    let serve = async |args: &[&str]| {
        Shell::new().run(&[&["serve", "--listen", "127.0.0.1:0"], args].concat()).await
    };
    serve(&["--cluster", &etcd]).await.fails("storage").says("keeps its state in PostgreSQL");
    cluster.postgres().sql("CREATE DATABASE other").unwrap();
    let other = format!("{}other", url.trim_end_matches("postgres"));
    serve(&["--cluster", &etcd, "--state", &other]).await.fails("storage").says("does not hold");
    serve(&["--state", &url]).await.exits(2).says("--cluster");
    let open = url.replace('@', ":hunter2@");
    serve(&["--cluster", &etcd, "--state", &open]).await.exits(2).omits("hunter2");

    let Some(plain) = Cluster::start(1, LONG).await else { return };
    let etcd = plain.etcd.members[0].port.address();
    serve(&["--cluster", &etcd, "--state", &url]).await.fails("storage").says("state in etcd");
    let Some(empty) = Cluster::start(0, LONG).await else { return };
    let etcd = empty.etcd.members[0].port.address();
    serve(&["--cluster", &etcd, "--state", &url]).await.fails("storage").says("does not know");
}

#[tokio::test]
async fn the_server_is_verified_and_the_password_comes_from_a_variable_or_a_file() {
    let Some(cluster) = Cluster::on_postgres(1, 0, LONG).await else { return };
    let (postgres, authority) = (cluster.postgres(), Authority::generate());
    let (etcd, url) = (cluster.etcd.members[0].port.address(), postgres.url());
    let url = format!("{}?sslmode=require", url.replace("farcall@127.0.0.1", "app@localhost"));
    let serve = ["serve", "--listen", "127.0.0.1:0", "--cluster", &etcd, "--state", &url];
    Shell::new().run(&serve).await.fails("storage").says("has no TLS");

    postgres.write("server.pem", &authority.issue("localhost")).unwrap();
    let rules = "hostssl all app all scram-sha-256\nhost all farcall all trust\n";
    postgres.write("pg_hba.conf", rules).unwrap();
    let settings = "ssl = on\nssl_cert_file = 'server.pem'\nssl_key_file = 'server.pem'\n";
    postgres.write("postgresql.auto.conf", settings).unwrap();
    postgres
        .sql(&format!(
            "CREATE USER app PASSWORD 'sésame 1'; CREATE SCHEMA {SCHEMA} AUTHORIZATION app"
        ))
        .unwrap();
    postgres.sql("SELECT pg_reload_conf()").unwrap();
    until("TLS", async || postgres.sql("SHOW ssl").unwrap() == "on").await;

    Shell::new().run(&serve).await.fails("storage").says("--state-ca");
    let ca = authority.file();
    let trusting = [&serve[..], &["--state-ca", &ca]].concat();
    let wrong = Shell::new().with("FARCALL_STATE_PASSWORD", "wrong-one");
    wrong.run(&trusting).await.fails("storage").says("refused the user").omits("wrong-one");
    let first =
        TestHost::start().args(&trusting[3..]).env("FARCALL_STATE_PASSWORD", "sésame 1").await;
    first.bind_with("bulk", "bulk-state", STATE, &[]).await;
    let file = wrong.write("password.txt", "\u{feff}sésame 1\r\n");
    let config = format!(
        "cluster = {etcd:?}\nstate = {url:?}\nstate-ca = {ca:?}\nstate-password-file = {file:?}"
    );
    TestHost::start().config(&config).await.call("bulk", &["incr()"]).await.prints(&["1"]);
}

#[tokio::test]
async fn a_backup_goes_from_etcd_to_postgres_and_back_and_says_its_moment() {
    let Some(small) = Cluster::start(1, LONG).await else { return };
    small[0].bind_with("bulk", "bulk-state", STATE, &["--mode", "per-key"]).await;
    let calls = ["fill(0, 3000, 10)", "fill(3000, 3000, 10)", "incr()", "--idempotency-key", "k"];
    small[0].call("bulk?key=a", &calls).await.prints(&["1"]);
    let exported = small[0].run(&["state", "export", "bulk"]).await.stdout;
    let saved = small[0].run(&["backup", "one", "--json"]).await.json();

    let Some(mut large) = Cluster::on_postgres(1, 0, LONG).await else { return };
    let moment = saved["moment"].as_str().unwrap();
    Shell::new().run(&["restore", &small[0].path("one")]).await.shows(&format!("as of {moment}"));
    large.add(restored(&small[0].path("one")).await).await;
    assert!(large[0].run(&["state", "export", "bulk"]).await.stdout == exported);
    large[0].call("bulk?key=a", &calls).await.prints(&["1"]);
    large[0].call("bulk?key=a", &["incr()"]).await.prints(&["2"]);
    large[0].run(&["usage"]).await.succeeds();
    large[0].run(&["backup", "two"]).await.succeeds();
    large[0].call("bulk?key=b", &["fill(0, 1, 2000000)"]).await.succeeds();
    large[0].run(&["backup", "three"]).await.succeeds();

    let Some(mut again) = Cluster::start(0, LONG).await else { return };
    let (shell, etcd) = (Shell::new(), again.etcd.members[0].port.address());
    shell.run(&["restore", &large[0].path("three")]).await.succeeds();
    let refused = shell.run(&["serve", "--listen", "127.0.0.1:0", "--cluster", &etcd]).await;
    refused.fails("limit").says("--state");
    again.add(restored(&large[0].path("two")).await).await;
    again[0].call("bulk?key=a", &["count()", "read(5900, 100, 1)"]).await.prints(&["2", "1000"]);
    let export = ["state", "export", "bulk"];
    assert_eq!(again[0].run(&export).await.lines().len(), exported.lines().count());
    let alone = restored(&large[0].path("three")).await.await;
    alone.call("bulk?key=b", &["read(0, 1, 1)"]).await.prints(&["2000000"]);
    assert!(
        alone.run(&["usage", "--group", "default", "--json"]).await.json()["calls"].as_u64()
            > Some(3)
    );
}

#[tokio::test]
async fn a_database_that_cannot_be_used_fails_calls_with_state_and_readiness_until_it_can() {
    let Some(mut cluster) = Cluster::on_postgres(1, 0, LONG).await else { return };
    let web = Port::reserve();
    cluster.postgres().sql("CREATE USER app; GRANT CREATE ON DATABASE postgres TO app").unwrap();
    cluster.state_user = "app";
    cluster.add(TestHost::start().args(&["--http", &web.address()]).bind("counters")).await;
    cluster[0].bind_with("bulk", "bulk-state", STATE, &[]).await;
    cluster[0].bind("later", "counters", &[]).await;
    let mut holder = cluster[0].caller("counters");
    holder.tell("let c = counter(0)").await;
    cluster[0].call("bulk", &["incr()"]).await.prints(&["1"]);

    // A full disk is stood in for by its error, since only root can make a small one.
    let fill = format!(
        "CREATE FUNCTION fail() RETURNS trigger AS $$ BEGIN RAISE 'no space' USING ERRCODE = 'disk_full'; END $$ LANGUAGE plpgsql;
         CREATE TRIGGER fail BEFORE INSERT ON {SCHEMA}.rows EXECUTE FUNCTION fail()"
    );
    let hang_up = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = 'app'";
    let faults = [
        ("is full", &*fill, "DROP FUNCTION fail CASCADE"),
        (
            "is read-only",
            "ALTER USER app SET default_transaction_read_only = on",
            "ALTER USER app RESET ALL",
        ),
        (
            "is out of connections",
            "ALTER USER app CONNECTION LIMIT 0",
            "ALTER USER app CONNECTION LIMIT 1",
        ),
        ("is not answering", "", ""),
    ];
    for (round, (says, cause, cure)) in (1..).zip(faults) {
        if cause.is_empty() {
            cluster.postgres().signal("KILL").unwrap();
        } else {
            cluster.postgres().sql(cause).unwrap();
        }
        if round == 1 {
            cluster[0].call("bulk", &["incr()"]).await.fails("storage");
        } else if !cause.is_empty() {
            cluster.postgres().sql(hang_up).unwrap();
        }
        until_ready(&web, false).await;
        cluster[0].call("bulk", &["incr()"]).await.fails("storage").says(says);
        assert_eq!(holder.ask("c.increment()").await, round.to_string());
        if cure.is_empty() {
            cluster[0].call("later", &["live()"]).await.prints(&["0"]);
            cluster[0].run(&["status", "bulk"]).await.succeeds();
            cluster.until_postgres_is_up().await;
        } else {
            cluster.postgres().sql(cure).unwrap();
        }
        until_ready(&web, true).await;
        cluster[0].call("bulk", &["incr()"]).await.prints(&[&(round + 1).to_string()]);
    }
}

#[tokio::test]
async fn an_owner_reads_what_it_has_seen_with_no_database_until_that_restarts() {
    let Some(mut cluster) = Cluster::on_postgres(1, 1, LONG).await else { return };
    cluster[0].bind_with("bulk", "bulk-state", STATE, &["--mode", "per-call"]).await;
    cluster[0].call("bulk", &["fill(0, 10, 7)", "read(0, 20, 1)"]).await.prints(&["70"]);
    cluster.nodes[0].to_postgres.cut(true);
    cluster[0].call("bulk", &["read(0, 20, 1)"]).await.prints(&["70"]);
    cluster.nodes[0].to_postgres.cut(false);

    // So does a standby look that has taken over, and lacks the last commit.
    cluster.postgres().sql(&format!("DELETE FROM {SCHEMA}.rows WHERE length(value) = 7")).unwrap();
    cluster.postgres().signal("KILL").unwrap();
    until("its end", async || cluster.postgres().sql("SELECT 1").is_err()).await;
    cluster.until_postgres_is_up().await;
    cluster[0].until_prints("bulk", "read(0, 20, 1)", "0").await;
}

#[tokio::test]
async fn a_commit_that_arrives_after_its_host_has_lost_the_shard_does_not_land() {
    let Some(mut cluster) = Cluster::on_postgres(1, 2, SHORT).await else { return };
    cluster[0].bind_with("ledger", "ledger", STATE, &[]).await;
    cluster[0].call("ledger", &[r#"open("a", 9)"#, r#"open("b", 0)"#]).await.succeeds();
    let owner = cluster.owner(0, "ledger").await;
    let held = cluster.nodes[owner].to_postgres.cut_at("held up");
    let _caller = cluster[owner].spawn(&["call", "ledger", r#"transfer("a", "b", 5, "held up")"#]);
    held.until_held().await;
    cluster[owner].kill9().await;
    cluster[1 - owner].until_prints("ledger", r#"transfer("a", "b", 1, "next")"#, "ok(1)").await;

    // Of the dead host's connections, only the held one has a statement left to run.
    let done =
        "SELECT count(*) FROM pg_stat_activity WHERE query LIKE '%FOR SHARE%' AND query_start >";
    let done = format!(
        "{done} '{}' AND pid <> pg_backend_pid()",
        cluster.postgres().sql("SELECT now()").unwrap()
    );
    held.deliver(async || cluster.postgres().sql(&done).unwrap() != "0").await;
    let exported = cluster[1 - owner].run(&["state", "export", "ledger"]).await;
    exported.shows("next").omits("held up");
}

#[tokio::test]
async fn a_commit_with_no_answer_is_unknown_and_takes_effect_at_most_once() {
    let Some(cluster) = Cluster::on_postgres(1, 1, LONG).await else { return };
    cluster[0].bind_with("ledger", "ledger", STATE, &[]).await;
    cluster[0].call("ledger", &[r#"open("a", 9)"#, r#"open("b", 0)"#]).await.succeeds();
    let held = cluster.nodes[0].to_postgres.cut_at("held up");
    cluster[0]
        .call("ledger", &[r#"transfer("a", "b", 5, "held up")"#])
        .await
        .fails("unknown-outcome");
    held.deliver(async || true).await;
    until("an answer", async || cluster[0].call("ledger", &["balances()"]).await.code == Some(0))
        .await;
    let balances = cluster[0].call("ledger", &["balances()"]).await.line();
    let landed = cluster[0].run(&["state", "export", "ledger"]).await.stdout.contains("held up");
    assert_eq!(
        balances,
        if landed { r#"[("a", 4), ("b", 5)]"# } else { r#"[("a", 9), ("b", 0)]"# }
    );
}

pub(super) async fn until_ready(web: &Port, is_ready: bool) {
    let client = crate::http::web_client(rustls::RootCertStore::empty());
    let url = format!("http://{}/readyz", web.address());
    let answer = async || (client.get(&url).send().await.unwrap().status() == 200) == is_ready;
    until(if is_ready { "readiness" } else { "readiness to fail" }, answer).await;
}

/// A server of a test's own, or `None` if the test is to be skipped.
pub(super) fn start() -> Option<(Postgres, Port)> {
    if !Postgres::is_installed() {
        farcall_tests::skip("PostgreSQL");
        return None;
    }
    let port = Port::reserve();
    Some((Postgres::start(port.number()).unwrap(), port))
}
