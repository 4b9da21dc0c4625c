//! Clients whose classes were there first, and the maps that name them.

use farcall_tests::{Authority, TestHost, WebServer, checkout, guests};

use super::{Jdk, RmiHost, here};

async fn compiled(client: &str) -> Option<Jdk> {
    let (jdk, client) = (Jdk::find()?, here(&format!("mapped/{client}.java")));
    jdk.compile(&[&here("Check.java"), &here("mapped/Legacy.java"), &client]).await;
    Some(jdk)
}

#[tokio::test]
async fn the_examples_client_prints_the_same_before_and_after_the_move() {
    let Some(jdk) = Jdk::find() else { return };
    let file = |name: &str| checkout(&format!("examples/migration/{name}"));
    jdk.compile(&[&file("java")]).await;
    let mut server = jdk.run(&["com.example.auction.Server"]);
    let before = server.hear().await.replace("listening on ", "") + "/auctions";

    let (map, policy) = (file("java-map.toml"), file("policy.toml"));
    let declared = format!(
        "[service.declared]\ncodebase = {:?}\njava-map = {map:?}\npolicy = {policy:?}",
        guests::path("migration")
    );
    let rmi = RmiHost::start(TestHost::start().config(&declared)).await;
    let options = ["--java-map", &map, "--policy", &policy];
    rmi.host.bind("auctions", "migration", &options).await;
    // A rebind keeps the map.
    rmi.host.run(&["rebind", "auctions", &guests::path("migration")]).await.succeeds();

    for url in [before, rmi.url("/auctions"), rmi.url("/declared")] {
        jdk.run(&["com.example.auction.Client", &url]).finish().await.prints(&[
            "best: null",
            "refused: 55 is too low; bid 60.51",
            "refused: 60.999 is not money",
            "heard: Ada bid 60.50 at 2025-03-03T12:00:00Z",
            "heard: Bob bid 61 at 2025-03-03T12:00:00Z",
            "bids: 2",
            "prices: {clock=61, lamp=null}",
        ]);
    }
}

#[tokio::test]
async fn existing_classes_pass_as_data_and_no_codebase_is_fetched() {
    let Some(jdk) = compiled("ValuesClient").await else { return };
    let (rmi, web) = (RmiHost::start(TestHost::start()).await, WebServer::start().await);
    rmi.host.bind("legacy", "legacy", &["--java-map", &here("mapped/java-map.toml")]).await;
    let codebase = format!("-Djava.rmi.server.codebase={}", web.url("/classes/"));
    jdk.run(&[&codebase, "-Xss8m", "ValuesClient", &rmi.url("/legacy")]).finish().await.succeeds();
    assert!(web.requests().is_empty());
}

#[tokio::test]
async fn a_guest_calls_java_back_where_its_policy_allows_and_holds_a_lease() {
    let Some(jdk) = compiled("CallbacksClient").await else { return };
    let rmi = RmiHost::start(TestHost::start()).await;
    let map = ["--java-map", &here("mapped/java-map.toml")];
    let policy = "allow.peers = ['rmi://127.0.0.1:*']\nlimits.call-time = '100s'";
    rmi.host.bind_with("open", "legacy", policy, &map).await;
    rmi.host.bind("walled", "legacy", &map).await;
    let (lease, urls) = ("-Djava.rmi.dgc.leaseValue=4000", [rmi.url("/open"), rmi.url("/walled")]);
    jdk.run(&[lease, "CallbacksClient", &urls[0], &urls[1]]).finish().await.succeeds();
    rmi.host.run(&["status", "walled"]).await.shows("denied: `walled` may not call back");
}

#[tokio::test]
async fn a_listener_that_asks_for_a_certificate_gets_the_hosts_for_the_operators_services_alone() {
    let Some(jdk) = compiled("SecureClient").await else { return };
    let (authority, shell) = (Authority::generate(), &jdk.0);
    let (ca, own) = (authority.file(), shell.write("own.pem", authority.issue("127.0.0.1")));
    let peers = "allow.peers = ['rmi://127.0.0.1:*']";
    let service = |name: &str, group: &str| {
        let (code, map) = (guests::path("legacy"), here("mapped/java-map.toml"));
        format!(
            "[service.{name}]\ncodebase = {code:?}\njava-map = {map:?}\ngroup = '{group}'\n{peers}\n"
        )
    };
    let services = service("operators", "default") + &service("tenants", "acme");
    let config = shell.write("host.toml", format!("[group.acme]\n{peers}\n{services}"));
    let flags = ["--config", &config, "--tls-cert", &own, "--tls-ca", &ca, "--client-ca", &ca];
    let mut serve = shell.spawn(&[&["serve", "--listen", "0", "--jrmp", "0"], &flags[..]].concat());
    let (_native, rmi) = (serve.hear().await, serve.hear().await);
    jdk.run(&["SecureClient", rmi.rsplit(':').next().unwrap(), &ca, &own])
        .finish()
        .await
        .succeeds();
}

#[tokio::test]
async fn plain_and_tls_clients_have_a_port_each_and_a_stub_has_the_name_that_was_dialled() {
    let Some(jdk) = compiled("SecureClient").await else { return };
    jdk.compile(&[&here("mapped/NamedClient.java")]).await;
    let (authority, shell) = (Authority::generate(), &jdk.0);
    let (ca, own) = (authority.file(), shell.write("own.pem", authority.issue("localhost")));
    let (code, map) = (guests::path("legacy"), here("mapped/java-map.toml"));
    let config = shell
        .write("host.toml", format!("[service.legacy]\ncodebase = {code:?}\njava-map = {map:?}"));
    let doors = ["--listen", "0", "--jrmp", "rmi+plain://0", "--jrmp", "rmi+tls://0"];
    let mut serve =
        shell.spawn(&[&["serve", "--config", &config, "--tls-cert", &own], &doors[..]].concat());
    let lines = [serve.hear().await, serve.hear().await, serve.hear().await];
    let [_, plain, tls] = lines.each_ref().map(|line| line.rsplit(':').next().unwrap());
    jdk.run(&["NamedClient", plain, tls, &ca, &own]).finish().await.succeeds();
}

#[tokio::test]
async fn a_map_that_does_not_fit_is_refused_at_bind() {
    let (host, guest) = (TestHost::start().await, guests::path("migration"));
    let bind = async |command: &str, map: &[u8]| {
        host.run(&[command, "auctions", &guest, "--java-map", &host.write("map.toml", map)]).await
    };
    bind("bind", b"[types.bid]\nclas = 'Bid'").await.exits(2).says("line 2: unknown field `clas`");
    bind("bind", "package = “a”".as_bytes()).await.exits(2).says("curly quote");
    let misfit = bind("bind", b"[types.bid.fields]\nplaced = 'String'").await;
    misfit
        .fails("type-mismatch")
        .says("fields.placed: WIT's s64 cannot be Java's java.lang.String");
    assert!(host.names().await.is_empty());

    let as_notepad_saves_it = "\u{feff}[types.bid]\r\nclass = 'Bid'\r\n".encode_utf16();
    bind("bind", &Vec::from_iter(as_notepad_saves_it.flat_map(u16::to_le_bytes))).await.succeeds();
    let other = ["rebind", "auctions", &guests::path("kinds"), "--force"];
    host.run(&other).await.fails("type-mismatch").says("the Java map: types");
    let empty = host.write("empty.toml", "");
    host.run(&[&other[..], &["--java-map", &empty]].concat()).await.succeeds();
}
