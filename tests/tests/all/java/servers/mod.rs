//! Servers that stay in Java: imported, called, and bound in the host's registry.

use farcall_java_import::{Classes, import};
use farcall_tests::{Port, TestHost, checkout, guests};

use super::{Jdk, RmiHost, here, number, with};

async fn compiled() -> Option<Jdk> {
    let jdk = Jdk::find()?;
    jdk.compile(&[&here("Check.java"), &here("servers")]).await;
    Some(jdk)
}

#[tokio::test]
async fn an_import_says_what_it_could_not_type_and_a_check_finds_mistakes() {
    let Some(Jdk(shell, _)) = compiled().await else { return };
    let import = ["import", "java", "classes", "--interface", "Depot", "--out", "depot"];
    let imported = shell.run(&import).await;
    imported.shows("Depot.Chain: it is recursive").shows("java.io.InputStream cannot be sent");
    imported.shows("11 methods typed, 4 with opaque values, 1 refused");
    shell.run(&["import", "java", "classes", "--interface", "Depo", "--out", "x"]).await.exits(2);

    let check = ["import", "java", "classes", "--check", "depot/java-map.toml"];
    shell.run(&check).await.shows("the map fits the classes");
    let map = std::fs::read_to_string(shell.path("depot/java-map.toml")).unwrap();
    for (right, wrong, finding) in [
        ("double radius", "double radios", "did you mean `radius`"),
        ("uid = -7", "uid = 7", "the uid of Depot$Guarded is -7"),
        ("int take(int)", "int take(long)", "has no method take(J)I"),
        ("\"short 1\", ", "", "has writes = "),
    ] {
        assert!(map.contains(right), "{map}");
        shell.write("depot/java-map.toml", map.replace(right, wrong));
        let checked = shell.run(&check).await;
        checked.exits(1).shows(finding);
    }
    shell.run(&import).await.exits(2).says("--force");
}

#[tokio::test]
async fn damaged_class_files_are_refused_or_imported_and_never_panic() {
    let Some(Jdk(shell, _)) = compiled().await else { return };
    let folder = std::path::PathBuf::from(shell.path("classes"));
    let names = ["Depot", "Store", "Depot$Flat", "Depot$External", "Depot$Money", "Depot$Shape"];
    let (mut seed, mut imported) = (20_u64, 0);
    let mut random = |below: usize| {
        seed = seed.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
        (seed >> 33) as usize % below
    };
    for round in 0..600 {
        let file = folder.join(format!("{}.class", names[round % names.len()]));
        let mut bytes = std::fs::read(file).unwrap();
        let at = random(bytes.len());
        bytes[at] = [bytes[random(bytes.len())], bytes[at] ^ 1, random(256) as u8][random(3)];
        let mut classes = Classes::default();
        // Of two classes with one name, the first counts.
        if classes.add(shell.write("damaged.class", bytes).as_ref()).is_ok() {
            classes.add(&folder).unwrap();
            imported += usize::from(import(&classes, &["Depot".to_owned()]).is_ok());
        }
    }
    assert!((100..600).contains(&imported), "{imported}");
}

#[tokio::test]
async fn a_java_server_is_a_service_for_java_and_the_command_line_across_restarts() {
    let Some(jdk) = compiled().await else { return };
    let (port, mut rmi) = (Port::reserve(), RmiHost::start(TestHost::start()).await);
    let mut server = jdk.serve(&["DepotServer", &number(&port)]).await;
    let (registry, flags) = (format!("rmi://{}", port.address()), jdk.import("Depot").await);
    let url = format!("{registry}/depot");
    jdk.0.run(&["list", &registry]).await.prints(&["depot", "timed"]);
    rmi.host.run(&["bind", "depot", &url]).await.says("--wit");
    let policy = rmi.host.write("policy.toml", "allow.peers = ['rmi://127.0.0.1:*']");
    rmi.host.run(&with(&["bind", "depot", &url, "--policy", &policy], &flags)).await.succeeds();
    for url in [url, rmi.url("/depot")] {
        jdk.run(&["DepotClient", &url]).finish().await.succeeds();
    }

    let later = r#"later(some("2024-02-28T23:59:59.5Z"), some("PT24H0.75S"))"#;
    let answer = [r#"some("2024-03-01T00:00:00.250Z")"#];
    rmi.host.call("depot", &[later]).await.prints(&answer);
    let nonsense = rmi.host.call("depot", &[r#"later(some("soon"), none)"#]).await;
    nonsense.fails("type-mismatch").says("Instant");
    rmi.host.call("depot", &["take(0)"]).await.says("ArithmeticException");

    let timed = format!("{registry}/timed");
    rmi.host.run(&with(&["bind", "timed", &timed], &flags)).await.succeeds();
    rmi.host.call("timed", &[later]).await.says("`plain-sockets`");
    let map = std::fs::read_to_string(&flags[3]).unwrap();
    std::fs::write(&flags[3], format!("plain-sockets = ['DepotServer.Timed']\n{map}")).unwrap();
    rmi.host.run(&with(&["rebind", "timed", &timed], &flags)).await.succeeds();
    rmi.host.call("timed", &[later]).await.prints(&answer);

    server.kill9().await;
    rmi.host.call("depot", &[later]).await.fails("unreachable");
    let _server = jdk.serve(&["DepotServer", &number(&port)]).await;
    rmi.host.call("depot", &[later]).await.prints(&answer);
    rmi.host.kill9().await;
    rmi.host.restart().await;
    rmi.host.call("depot", &[later]).await.prints(&answer);
}

#[tokio::test]
async fn a_tenant_reaches_only_the_java_servers_that_its_ceiling_allows() {
    let Some(jdk) = compiled().await else { return };
    let groups = "[group.open]\nallow.peers = ['rmi://127.0.0.1:*']\n[group.walled]\n";
    let (port, host) = (Port::reserve(), TestHost::start().config(groups).await);
    let _server = jdk.serve(&["DepotServer", &number(&port)]).await;
    let (url, flags) = (format!("rmi://{}/depot", port.address()), jdk.import("Depot").await);
    let policy = host.write("policy.toml", "allow.peers = ['rmi://127.0.0.1:*']");
    let bind = async |group: &str, more: &[&str]| {
        let name = format!("{group}/depot");
        host.run(&with(&[&["bind", &name, &url, "--group", group], more].concat(), &flags)).await
    };
    bind("walled", &[]).await.fails("denied").says("peers");
    bind("walled", &["--policy", &policy]).await.fails("denied").says("peers");
    bind("open", &["--policy", &policy]).await.succeeds();
    host.call("open/depot", &["take(1)"]).await.prints(&["ok(5)"]);
}

#[tokio::test]
async fn java_servers_bind_their_own_stubs_and_take_no_name_that_is_anothers() {
    let Some(jdk) = compiled().await else { return };
    let setup = TestHost::start().config("jrmp-bind = true\n[group.acme]\n");
    let mut rmi = RmiHost::start(setup).await;
    rmi.host.bind("taken", "echo", &[]).await;
    let mut binder = jdk.run(&["Binder", &rmi.port_number()]);
    assert_eq!(binder.hear().await, "bound");
    rmi.host.kill9().await;
    rmi.host.restart().await;
    binder.tell("").await;
    binder.finish().await.succeeds();
    assert_eq!(rmi.host.names().await, ["taken"]);
}

#[tokio::test]
async fn the_shop_example_prints_the_same_at_each_step_of_its_move() {
    let Some(jdk) = Jdk::find() else { return };
    let file = |name: &str| checkout(&format!("examples/shop/{name}"));
    jdk.compile(&[&file("java")]).await;
    let servers = async |registry: &str, names: &[&str]| {
        let mut all = Vec::new();
        for name in names {
            all.push(jdk.serve(&["shop.Servers", registry, name]).await);
        }
        all
    };
    let client = async |registry: &str| {
        jdk.run(&["shop.Client", registry]).finish().await.prints(&[
            "tea costs 4.50",
            "2 of tea, due 2025-03-03",
            "refused: only 3 left",
            "3 in stock",
        ]);
    };

    let port = Port::reserve();
    let registry = format!("rmi://{}", port.address());
    let _java = servers(&registry, &["registry", "catalog", "stock", "orders"]).await;
    client(&registry).await;

    let rmi = RmiHost::start(TestHost::start().config("jrmp-bind = true")).await;
    let (host, registry) = (&rmi.host, rmi.url(""));
    let mut java = servers(&registry, &["catalog", "stock", "orders"]).await;
    client(&registry).await;

    let (stock, orders) = (jdk.import("shop.Stock").await, jdk.import("shop.Orders").await);
    host.run(&with(&["bind", "java-stock", &rmi.url("/stock")], &stock)).await.succeeds();
    java[2].kill9().await;
    host.run(&["unbind", "orders"]).await.succeeds();
    host.bind("orders", "shop", &["--policy", &file("policy.toml"), "--java-map", &orders[3]])
        .await;
    client(&registry).await;
}

#[tokio::test]
async fn a_component_takes_a_java_servers_place_in_one_rebind() {
    let Some(jdk) = Jdk::find() else { return };
    let file = |name: &str| checkout(&format!("examples/shop/{name}"));
    jdk.compile(&[&file("java")]).await;
    let (port, host) = (Port::reserve(), TestHost::start().await);
    let (registry, mut java) = (format!("rmi://{}", port.address()), Vec::new());
    for name in ["registry", "stock", "orders"] {
        java.push(jdk.serve(&["shop.Servers", &registry, name]).await);
    }
    for (name, java_name, class) in
        [("java-stock", "stock", "shop.Stock"), ("orders", "orders", "shop.Orders")]
    {
        let (url, flags) = (format!("{registry}/{java_name}"), jdk.import(class).await);
        host.run(&with(&["bind", name, &url], &flags)).await.succeeds();
    }
    let place = [r#"place(some("tea"), 1, some("2025-02-26"))"#];
    let before = host.call("orders", &place).await.line();
    assert!(before.contains("2025-02-26"), "{before}");
    java[2].kill9().await;
    let rebind = ["rebind", "orders", &guests::path("shop"), "--policy", &file("policy.toml")];
    host.run(&rebind).await.succeeds();
    host.call("orders", &place).await.prints(&[&before]);
    host.call("java-stock", &[r#"left(some("tea"))"#]).await.prints(&["3"]);
}
