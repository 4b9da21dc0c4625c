//! The JDK's values, opaque ones, and Spring's invoker, as a guest sees them.

use std::path::Path;

use farcall_tests::{Port, TestHost, skip};

use super::{Jdk, RmiHost, here};

const SPRING: [&str; 6] = [
    "spring3-context",
    "spring3-core",
    "spring3-beans",
    "spring3-aop",
    "commons-logging",
    "aopalliance",
];

fn sources() -> [String; 3] {
    ["Check.java", "values/Vault.java", "values/VaultClient.java"].map(here)
}

#[tokio::test]
async fn a_guest_reads_javas_values_and_its_log_says_what_the_map_misses() {
    let Some(jdk) = Jdk::find() else { return };
    jdk.compile(&sources().each_ref().map(String::as_str)).await;
    let rmi = RmiHost::start(TestHost::start()).await;
    rmi.host.bind("vault", "java-values", &["--java-map", &here("values/java-map.toml")]).await;
    jdk.run(&["VaultClient", &rmi.url("/vault")]).finish().await.succeeds();

    let logs = rmi.host.run(&["logs", "vault"]).await;
    let count = |text: &str| logs.lines().iter().filter(|line| line.contains(text)).count();
    assert_eq!(count("Vault$Route has no field `routeId`"), 1, "{}", logs.stdout);
    assert_eq!(count("is taken as a Vault$Route, and loses fare"), 1, "{}", logs.stdout);
    assert_eq!(count("a Java call was refused"), 2, "{}", logs.stdout);
    let status = rmi.host.run(&["status", "vault", "--json"]).await.json();
    assert_eq!(status["errors"], 2);
}

#[tokio::test]
async fn springs_client_calls_a_component_and_springs_server_is_a_service() {
    let Some(jdk) = Jdk::find() else { return };
    let jars = SPRING.map(|name| format!("/usr/share/java/{name}.jar"));
    if !jars.iter().all(|jar| Path::new(jar).exists()) {
        return skip("Debian's libspring-context-java and libspring-aop-java");
    }
    let jdk = jdk.with_jars(&jars);
    let [check, vault, client] = sources();
    jdk.compile(&[&check, &vault, &client, &here("values/SpringClient.java")]).await;
    let rmi = RmiHost::start(TestHost::start()).await;
    let map = std::fs::read_to_string(here("values/java-map.toml")).unwrap();
    let map = rmi.host.write("map.toml", format!("spring = true\n{map}"));
    rmi.host.bind("vault", "java-values", &["--java-map", &map]).await;
    jdk.run(&["SpringClient", &rmi.url("/vault")]).finish().await.succeeds();

    let port = Port::reserve();
    let _server = jdk.serve(&["SpringClient", &super::number(&port)]).await;
    let (url, flags) =
        (format!("rmi://{}/plain", port.address()), jdk.import("SpringClient.Plain").await);
    rmi.host.run(&super::with(&["bind", "plain", &url], &flags)).await.succeeds();
    rmi.host.call("plain", &["add(20, 22)"]).await.prints(&["42"]);
}
