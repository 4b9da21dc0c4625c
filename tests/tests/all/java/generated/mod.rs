//! Clients that are compiled against what `farcall bindgen java` writes.

use std::{fs, path::Path};

use farcall_tests::{Process, TestHost, checkout, guests};

use super::{Jdk, RmiHost, here, java_files};

/// Compiles `client` with the classes for a test guest's WIT.
async fn compiled(guest: &str, client: &str) -> Option<Jdk> {
    let jdk = Jdk::find()?;
    let (wit, out) = (checkout(&format!("tests/guests/{guest}/wit")), jdk.0.path("generated"));
    jdk.0.run(&["bindgen", "java", &wit, "--out", &out]).await.succeeds();
    jdk.compile(&[&out, &here("Check.java"), &here(&format!("generated/{client}.java"))]).await;
    Some(jdk)
}

async fn counters_client(jdk: &Jdk, rmi: &RmiHost, flags: &[&str]) -> Process {
    let mut client = jdk.run(&[flags, &["CountersClient", &rmi.port_number()]].concat());
    assert_eq!(client.ask("lookup counters").await, "done");
    client
}

#[tokio::test]
async fn a_stock_client_finds_a_service_and_passes_every_type() {
    let Some(jdk) = compiled("kinds", "KindsClient").await else { return };
    let rmi = RmiHost::start(TestHost::start()).await;
    rmi.host.bind_with("kinds", "kinds", "limits.message = '4MiB'", &[]).await;
    rmi.host.bind("shop/übrig", "kinds", &[]).await;
    jdk.run(&["KindsClient", &rmi.url("")]).finish().await.succeeds();
}

#[tokio::test]
async fn functions_with_streams_are_left_out_by_name_and_the_rest_are_served() {
    let Some(jdk) = compiled("flow", "FlowClient").await else { return };
    let rmi = RmiHost::start(TestHost::start().bind("flow")).await;
    jdk.run(&["FlowClient", &rmi.url("/flow")]).finish().await.prints(&["3", "5", "7"]);
    let generate = rmi.host.run(&["bindgen", "java", "flow", "--out", "java"]).await;
    generate.succeeds().says("`count` is left out").says("`ticket.repeat` is left out");
    let map = rmi.host.write("map.toml", "[interfaces.values.methods]\ncount = 'int count(int)'");
    let bind = ["bind", "mapped", &guests::path("flow"), "--java-map", &map];
    rmi.host.run(&bind).await.exits(1).says("methods.count").says("streams");
}

#[tokio::test]
async fn wit_a_component_and_a_live_service_give_the_same_classes() {
    let host = TestHost::start().await;
    for guest in ["kinds", "counters", "legacy"] {
        host.bind(guest, guest, &[]).await;
        let (wit, mut texts) = (checkout(&format!("tests/guests/{guest}/wit")), Vec::new());
        for (number, source) in [&wit, &guests::path(guest), guest].into_iter().enumerate() {
            let out = host.path(&format!("{guest}-{number}"));
            host.run(&["bindgen", "java", source, "--out", &out]).await.succeeds().shows(".java");
            let files = java_files(Path::new(&out));
            texts.push(Vec::from_iter(files.iter().map(|file| fs::read_to_string(file).unwrap())));
        }
        assert_eq!((&texts[1], &texts[2]), (&texts[0], &texts[0]));
    }
    host.run(&["bindgen", "java", "absent.wit", "--out", "x"]).await.says("there is no WIT at");
    host.run(&["bindgen", "java", "absent", "--out", "x"]).await.fails("not-bound");
}

#[tokio::test]
async fn names_that_are_awkward_in_java_compile() {
    let Some(jdk) = Jdk::find() else { return };
    let wit = "package java:new;
        interface %list {
            record %string { class: u8, to-string: string, java: option<option<u8>> }
            record some { x: tuple<u8> }
            variant object { object(%string), %string(string), some(some), serializable, %list(list<some>) }
            enum remote { null, A }
            resource %list { constructor(); wait: func(this: object) -> result<remote, %string>; }
            get: func(default: list<result<_, object>>) -> result<_, list<string>>;
        }
        interface exception { record some { y: u8 } get: func(a: list<some>) -> result<u8, some>; }";
    let (wit, out) = (jdk.0.write("awkward.wit", wit), jdk.0.path("generated"));
    jdk.0.run(&["bindgen", "java", &wit, "--out", &out]).await.succeeds();
    jdk.compile(&[&out]).await;
}

#[tokio::test]
async fn a_resource_lives_while_java_holds_its_stub() {
    let Some(jdk) = compiled("counters", "CountersClient").await else { return };
    // So long that only a `clean`, and the acknowledgement before it, can free anything.
    let rmi = RmiHost::start(TestHost::start().lease("10m").bind("counters")).await;
    let by_hash = "-Djava.rmi.server.ignoreStubClasses=true";
    let mut client = counters_client(&jdk, &rmi, &[by_hash]).await;
    for (line, answer) in [("use", "done"), ("hold", "done"), ("sum", "6"), ("drop", "done")] {
        assert_eq!(client.ask(line).await, answer, "{line}");
    }
}

#[tokio::test]
async fn a_vanished_jvm_loses_its_leases_and_one_that_renews_keeps_them() {
    let Some(jdk) = compiled("counters", "CountersClient").await else { return };
    let mut rmi = RmiHost::start(TestHost::start().lease("6s").bind("counters")).await;
    let mut stays = counters_client(&jdk, &rmi, &[]).await;
    assert_eq!(stays.ask("hold").await, "done");
    let mut leaves = counters_client(&jdk, &rmi, &[]).await;
    assert_eq!(leaves.ask("hold").await, "done");
    assert_eq!(stays.ask("live").await, "6");

    leaves.kill9().await;
    rmi.host.until_prints("counters", "live()", "3").await;
    assert_eq!(stays.ask("sum").await, "6");

    // The service's stub outlasts the host's process, and its resources do not.
    rmi.host.restart().await;
    rmi.host.process().hear().await;
    farcall_tests::until("the stub to reconnect", async || stays.ask("live").await == "0").await;
    assert!(stays.ask("sum").await.starts_with("java.rmi.NoSuchObjectException"));
}

#[tokio::test]
async fn java_is_refused_what_a_stranger_is() {
    let Some(jdk) = compiled("counters", "CountersClient").await else { return };
    let rmi = RmiHost::start(TestHost::start().config("max-references = 8").bind("counters")).await;
    rmi.host.bind("private", "counters", &["--callers", "cert:ada"]).await;
    let mut client = counters_client(&jdk, &rmi, &[]).await;
    assert_eq!(client.ask("list").await, format!("[//{}/counters]", rmi.port.address()));
    let refusal = client.ask("lookup private").await;
    assert!(refusal.starts_with("java.rmi.AccessException: denied"), "{refusal}");

    assert_eq!(client.ask("hold").await, "done");
    let refusals = [client.ask("hold").await, client.ask("hold").await];
    assert!(refusals[1].contains("hold 8 stubs at most"), "{refusals:?}");
}

#[tokio::test]
async fn with_tls_a_stock_client_needs_only_the_jdks_socket_factory() {
    let Some(jdk) = compiled("counters", "CountersClient").await else { return };
    let own = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    let certificate = jdk.0.write("host.pem", own.cert.pem());
    let key = jdk.0.write("host.key", own.signing_key.serialize_pem());
    let mut keytool = jdk.0.command("keytool");
    keytool.args(["-importcert", "-noprompt", "-file", &certificate]);
    keytool.args(["-keystore", "trust.p12", "-storepass", "changeit"]);
    Process::spawn(&mut keytool).finish().await.succeeds();

    let tls = ["--tls-cert", &certificate, "--tls-key", &key];
    let mut serve =
        jdk.0.spawn(&[&["serve", "--listen", "127.0.0.1:0", "--jrmp", "0"], &tls[..]].concat());
    let (native, rmi) = (serve.hear().await, serve.hear().await);
    let target = format!("{}/counters", native.trim_start_matches("listening on "));
    jdk.0
        .run(&["bind", &target, &guests::path("counters"), "--tls-ca", &certificate])
        .await
        .succeeds();

    let trust =
        ["-Djavax.net.ssl.trustStore=trust.p12", "-Djavax.net.ssl.trustStorePassword=changeit"];
    let mut client =
        jdk.run(&[&trust[..], &["CountersClient", rmi.rsplit(':').next().unwrap()]].concat());
    assert!(client.ask("lookup counters").await.starts_with("java.rmi.ConnectIOException"));
    for (line, answer) in [("lookup-tls counters", "done"), ("hold", "done"), ("sum", "6")] {
        assert_eq!(client.ask(line).await, answer, "{line}");
    }
}

#[tokio::test]
async fn an_old_client_calls_services_that_have_gained_a_field_and_a_parameter() {
    let Some(jdk) = Jdk::find() else { return };
    let waker = "package test:waker@0.1.0; interface waker { tick: func(pause: u32) -> result<u32, string>; }";
    let out = jdk.0.path("generated");
    for wit in [checkout("examples/reminders/wit"), jdk.0.write("waker.wit", waker)] {
        jdk.0.run(&["bindgen", "java", &wit, "--out", &out]).await.succeeds();
    }
    jdk.compile(&[&out, &here("generated/OldClient.java")]).await;
    let rmi = RmiHost::start(TestHost::start().bind("waker")).await;
    rmi.host.bind_with("carts", "reminders-v2", "allow.state = true", &[]).await;
    jdk.run(&["OldClient", &rmi.url("")]).finish().await.prints(&["2", "1"]);
}
