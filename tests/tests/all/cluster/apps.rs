//! Web apps on a cluster.

use super::*;
use crate::http::{
    next_url,
    streams::{SMALL_MESSAGES, check_streams},
    web_client,
};

#[tokio::test]
async fn every_host_streams_an_app_and_serves_its_domain() {
    let Some(mut cluster) = Cluster::start(0, LONG).await else { return };
    let mut urls = Vec::new();
    for host in 0..2 {
        cluster.add(TestHost::start().args(&["--http-apps", "127.0.0.1:0"])).await;
        urls.push(next_url(&mut cluster[host]).await);
    }
    let client = web_client(rustls::RootCertStore::empty());
    let at_domain = async |url: &String| {
        client.get(url).header("host", "shop.example").send().await.unwrap().status().as_u16()
    };
    assert_eq!(at_domain(&urls[1]).await, 403);
    let options = ["--domain", "shop.example"];
    cluster[0].bind_with("site", "website", SMALL_MESSAGES, &options).await;
    for url in &urls {
        check_streams(url, "site").await;
        assert_eq!(at_domain(url).await, 201);
    }
    let code = farcall_tests::guests::path("website");
    cluster[1]
        .run(&[&["bind", "other", &code], &options[..]].concat())
        .await
        .fails("already-bound");
    cluster[0].run(&["unbind", "site"]).await.succeeds();
    assert_eq!(at_domain(&urls[1]).await, 403);
}
