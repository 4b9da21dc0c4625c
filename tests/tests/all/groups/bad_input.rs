//! A wrong group file or name gets an error with its place, and changes nothing.

use farcall_client::ErrorKind;

use super::*;

#[tokio::test]
async fn a_wrong_group_file_is_refused_with_its_place_and_changes_nothing() {
    let host = TestHost::start().await;
    set(&host, "acme", "budget.cpu = 2", &[]).await.succeeds();
    let before = host.run(&["group", "get", "acme"]).await.stdout;
    host.write("broken.wit", "package a:b;\nworld w {\n  export f: func(;\n}");
    host.write("empty.wit", "package a:b;\nworld w {}");
    for (settings, place, cause) in [
        ("\npubic = false", "group.toml:2", "`public`"),
        ("[group.acme]\nprocess = true", "group.toml:1", "top level"),
        ("[limits]\npublic = false", "group.toml:2", "top level"),
        ("[budget]\nrate = 'fast'", "group.toml:2", "not a rate"),
        ("world = './broken.wit'", "group.toml:1", "broken.wit:3"),
        ("world = './missing.wit'", "group.toml:1", "missing.wit"),
        ("world = './empty.wit'", "group.toml:1", "exports no function"),
        ("[links]\nwho = { codebase = 'a.wasm' }", "group.toml:2", "bind the code"),
        ("[links]\n'shop api' = 'orders'", "group.toml:2", "an import's name"),
        ("public = ", "group.toml:1", "error"),
    ] {
        let refused = set(&host, "acme", settings, &[]).await;
        assert_ne!(refused.says(place).says(cause).code, Some(0));
    }
    assert_eq!(host.run(&["group", "get", "acme"]).await.stdout, before);
}

#[tokio::test]
async fn a_name_that_reads_as_a_path_is_refused() {
    let host = TestHost::start().await;
    for name in ["..", ".", "a..b", "a/b", "../a", "/", "", "a b", &"a".repeat(300)] {
        set(&host, name, "", &[]).await.fails("type-mismatch").says("group's name");
        host.run(&["group", "remove", name, "--purge"]).await.fails("type-mismatch");
    }
    assert_eq!(listed(&host).await, json!([]));
    set(&host, "acme", "", &[]).await.succeeds();
    host.run(&["group", "suspend", "acne"]).await.fails("not-bound").says("`acme`");
    host.run(&["group", "remove", "default", "--purge"]).await.fails("denied");
}

#[tokio::test]
async fn a_slip_that_would_escape_a_groups_terms_is_warned_of() {
    let host = TestHost::start().await;
    set(&host, "acme", "public = false", &[]).await.succeeds();
    bind(&host, "acme/a", "probe", &[]).await.succeeds().says("--group acme");
    assert!(!bind(&host, "acme/b", "probe", ACME).await.succeeds().stderr.contains("--group"));
    let create = async |group| host.run(&["token", "create", "--group", group]).await;
    create("acmee").await.succeeds().says("`acmee` has no settings");
    assert!(!create("acme").await.succeeds().stderr.contains("no settings"));
}

#[tokio::test]
async fn a_host_opens_no_file_that_settings_from_elsewhere_name() {
    let host = TestHost::start().await;
    let file = host.write("w.wit", "package a:b; world w { export f: func(); }");
    let groups = host.client().groups(None).unwrap();
    for key in ["world", "trusted-keys"] {
        let error = groups.set("acme", &format!("{key} = {file:?}")).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::TypeMismatch);
        assert!(error.message().contains("opens no file"), "{error}");
    }
    assert_eq!(groups.list().await.unwrap(), []);
}
