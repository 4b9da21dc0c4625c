//! WASI 0.3 obeys the policy that 0.2 does.

use farcall_tests::{Port, WebServer};
use tokio::io::{AsyncReadExt as _, AsyncWriteExt as _};

use super::*;

#[tokio::test]
async fn with_no_policy_nothing_is_reached() {
    on_each_host(async |host| {
        let web = WebServer::start().await;
        host.bind("probe", "async-probe", &[]).await;
        for expr in [
            r#"read-file("a")"#,
            r#"resolve("localhost")"#,
            &format!(r#"exchange({}, "GET / HTTP/1.0\r\n\r\n")"#, web.port()),
            &format!(r#"fetch("GET", {:?}, "")"#, web.put("/", "secret")),
            "listen()",
            "open-udp()",
        ] {
            host.call("probe", &[expr]).await.succeeds().shows("err(");
        }
        assert!(web.requests().is_empty());
        host.call("probe", &["environment()", r#"print("hello")"#]).await.prints(&["[]"]);
        host.run(&["logs", "probe"]).await.shows("hello").shows("allow.http").shows("allow.tcp");
        host.call("probe", &["random(16)"]).await.prints(&["16"]);
    })
    .await;
}

#[tokio::test]
async fn a_folder_keeps_its_bounds_and_its_quota() {
    on_each_host(async |host| {
        host.write("files/a.txt", "inside");
        host.write("outside.txt", "secret");
        let dirs = |more| format!("allow.dirs = [{{ host = 'files', guest = '/files'{more} }}]");
        host.bind_with("reader", "async-probe", &dirs(""), &[]).await;
        let reads = [r#"read-file("a.txt")"#, "list-folder()"];
        host.call("reader", &reads).await.prints(&[r#"ok("inside")"#, r#"ok(["a.txt"])"#]);
        host.call("reader", &[r#"read-file("../outside.txt")"#]).await.shows("err(");
        host.call("reader", &[r#"write-file("b.txt", 1)"#]).await.shows("err(");

        host.bind_with(
            "writer",
            "async-probe",
            &(dirs(", write = true") + "\nlimits.disk = '1MiB'"),
            &[],
        )
        .await;
        host.call("writer", &[r#"write-file("b.txt", 500000)"#]).await.prints(&["ok"]);
        host.call("writer", &[r#"write-file("c.txt", 4000000)"#]).await.shows("err(");
        let size = |name| std::fs::metadata(host.path(name)).unwrap().len();
        assert!(size("files/b.txt") == 500_000 && size("files/c.txt") < 600_000);
    })
    .await;
}

#[tokio::test]
async fn only_the_listed_origin_and_port_are_reached() {
    on_each_host(async |host| {
        let (web, other, port) =
            (WebServer::start().await, WebServer::start().await, Port::reserve());
        let (origin, address) = (web.url(""), port.address());
        let policy = format!("[allow]\nhttp = [{origin:?}]\ntcp = [{address:?}]");
        host.bind_with("probe", "async-probe", &policy, &[]).await;
        let post = |web: &WebServer| format!(r#"fetch("post", {:?}, "sent")"#, web.put("/", "got"));
        host.call("probe", &[&post(&web)]).await.prints(&[r#"ok("got")"#]);
        assert_eq!(web.requests()[0].body, "sent");
        host.call("probe", &[&post(&other)]).await.shows("denied");
        host.call("probe", &[&format!(r#"exchange({}, "")"#, other.port())]).await.shows("Denied");
        assert!(other.requests().is_empty());

        let listener = tokio::net::TcpListener::bind(&address).await.unwrap();
        let echo = async {
            let (mut socket, mut text) = (listener.accept().await.unwrap().0, Vec::new());
            socket.read_to_end(&mut text).await.unwrap();
            socket.write_all(&text).await.unwrap();
        };
        let exchange = [&format!(r#"exchange({}, "ping")"#, port.number())[..]];
        in_time("an echo", async { tokio::join!(echo, host.call("probe", &exchange)) })
            .await
            .1
            .prints(&[r#"ok("ping")"#]);
    })
    .await;
}
