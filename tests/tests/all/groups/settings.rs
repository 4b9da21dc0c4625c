//! `farcall group set`, `get`, `list` and `enforce`.

use super::*;

#[tokio::test]
async fn a_group_that_is_set_outlasts_a_restart_and_is_in_backups() {
    let mut host = TestHost::start().await;
    host.write("plans/files/hello.txt", "hello");
    let file = "allow.dirs = [{ host = './files', guest = '/' }]\nbudget.services = 1";
    let file = host.write("plans/small.toml", file);
    assert_eq!(host.run(&["group", "set", "acme", &file, "--json"]).await.json()["created"], true);
    let settings = host.run(&["group", "get", "acme"]).await;
    settings.shows(&host.path("plans/files")).shows("services = 1");
    set(&host, "copy", &settings.stdout, &[]).await.prints(&["set copy"]);
    host.run(&["group", "suspend", "copy"]).await.succeeds();
    host.run(&["backup", "saved"]).await.succeeds();

    host.restart().await;
    let restored = TestHost::start().cold();
    restored.shell().run(&["restore", &host.path("saved")]).await.succeeds();
    for host in [&host, &restored.await] {
        let expected = json!([
            { "name": "acme", "source": "store", "state": "active" },
            { "name": "copy", "source": "store", "state": "suspended" },
        ]);
        assert_eq!(listed(host).await, expected);
        assert_eq!(host.run(&["group", "get", "acme"]).await.stdout, settings.stdout);
    }
    host.bind("acme/a", "probe", ACME).await;
    bind(&host, "acme/b", "probe", ACME).await.fails("limit");
}

#[tokio::test]
async fn a_group_in_the_config_file_stays_the_files() {
    let mut host = TestHost::start().config("[group.filed.budget]\ncpu = 2").await;
    set(&host, "filed", "", &[]).await.fails("denied").says("[group.filed]");
    host.run(&["group", "remove", "filed", "--purge"]).await.fails("denied");
    set(&host, "stored", "budget.cpu = 3", &[]).await.succeeds();

    host.write("host.toml", "[group.stored.budget]\ncpu = 4");
    host.process().signal("HUP");
    host.until_logged("reloaded").await;
    host.run(&["group", "get", "stored"]).await.shows("source: file").shows("cpu = 4");
    set(&host, "filed", "", &[]).await.succeeds();
    host.write("host.toml", "");
    host.restart().await;
    host.run(&["group", "get", "stored"]).await.shows("source: store").shows("cpu = 3");
}

#[tokio::test]
async fn only_the_operator_changes_groups_and_a_tenant_lists_its_own() {
    let host = TestHost::start().await;
    let acme = tenant(&host, "acme", "").await;
    set(&host, "other", "", &[]).await.succeeds();
    let file = acme.write("more.toml", STATE);
    acme.run(&["group", "set", "acme", &file]).await.fails("denied");
    for action in ["get", "enforce", "suspend", "resume", "remove"] {
        acme.run(&["group", action, "acme"]).await.fails("denied");
    }
    acme.run(&["group", "list"]).await.shows("acme").omits("other");
    host.stranger().run(&["group", "list"]).await.fails("denied");
}

#[tokio::test]
async fn a_lowered_ceiling_lists_the_services_over_it_and_enforcing_stops_them() {
    let mut host = TestHost::start().await;
    let acme = tenant(&host, "acme", STATE).await;
    host.bind_with("acme/over", "probe", STATE, ACME).await;
    host.bind("acme/within", "probe", ACME).await;
    let lowered = set(&host, "acme", "", &[]).await;
    lowered.shows("acme/over").shows("allow.state = true").shows("still runs").omits("within");
    acme.call("acme/over", &["hits()"]).await.prints(&["1"]);

    set(&host, "acme", "", &["--enforce"]).await.shows("is stopped");
    for _ in ["before a restart", "after"] {
        acme.call("acme/over", &["hits()"]).await.fails("denied").says("has been stopped");
        acme.call("acme/within", &["hits()"]).await.succeeds();
        host.restart().await;
    }
    host.run(&["group", "get", "acme"]).await.shows("# stopped: acme/over");
    set(&host, "acme", STATE, &[]).await.prints(&["set acme"]);
    acme.call("acme/over", &["hits()"]).await.prints(&["1"]);

    host.run(&["group", "enforce", "acme"]).await.prints(&["enforced acme"]);
    set(&host, "acme", "", &["--enforce"]).await.succeeds();
    acme.run(&["logs", "acme/over"]).await.shows("no longer allows it: allow.state = true");
    let none = acme.write("none.toml", "");
    acme.run(&["rebind", "acme/over", &guests::path("probe"), "--policy", &none]).await.succeeds();
    acme.call("acme/over", &["hits()"]).await.prints(&["1"]);
    acme.run(&["rollback", "acme/over"]).await.fails("denied");
}

#[tokio::test]
async fn a_stored_groups_rates_hold_at_once_and_after_a_restart() {
    let mut host = TestHost::start().await;
    let acme = tenant(&host, "acme", "").await;
    bind(&acme, "acme/a", "probe", &[]).await.succeeds();
    set(&host, "acme", "budget.rate = '1/h'", &[]).await.prints(&["set acme"]);
    for _ in ["before a restart", "after"] {
        acme.call("acme/a", &["hits()"]).await.succeeds();
        acme.call("acme/a", &["hits()"]).await.fails("overloaded").says("farcall group set acme");
        host.restart().await;
    }
    let lowered = set(&host, "acme", "limits.rate = '1/h'", &[]).await;
    lowered.shows("limits.rate = none  # the ceiling has rate = \"1/h\"");
    acme.run(&["rebind", "acme/a", &guests::path("probe")]).await.succeeds();
    acme.call("acme/a", &["hits()", "hits()"]).await.fails("overloaded").shows("1");
    host.stranger().call("acme/a", &["hits()"]).await.prints(&["2"]);
}
