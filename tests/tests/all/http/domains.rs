//! Apps at the root of a DNS name.

use farcall_tests::{Output, guests, until};

use super::{apps::apps, *};

async fn at(site: &Site, domain: &str, path: &str) -> Answer {
    site.request(Method::GET, path).header("host", domain).answer().await
}

async fn run(site: &Site, command: &str, name: &str, options: &[&str]) -> Output {
    site.run(&[&[command, name, &guests::path("website")], options].concat()).await
}

#[tokio::test]
async fn an_app_has_every_path_at_its_domain_also_after_a_restart() {
    let (mut site, _) = apps(TestHost::start().bind("never-finished")).await;
    at(&site, "shop.example", "/").await.fails(403, "denied");
    site.bind("shop", "website", &["--domain", "Shop.Example."]).await;
    let page = at(&site, "SHOP.example:80", "/app/never-finished/?a").await;
    page.is(201).says("Get SHOP.example:80/app/never-finished/?a\n");
    assert!(!page.text.contains("x-forwarded-prefix"));
    assert_eq!(page.header("service-worker-allowed"), Some("/"));

    site.restart().await;
    next_url(&mut site).await;
    site.url = next_url(&mut site).await;
    at(&site, "shop.example", "/").await.is(201);
}

#[tokio::test]
async fn a_domain_has_one_service_at_a_time() {
    let (site, _) = apps(TestHost::start()).await;
    let shop = ["--domain", "shop.example"];
    site.bind("a", "website", &shop).await;
    run(&site, "bind", "b", &shop).await.fails("already-bound").says("taken by `a`");
    run(&site, "rebind", "a", &[]).await.succeeds();
    at(&site, "shop.example", "/").await.is(201);

    run(&site, "rebind", "a", &["--no-domain"]).await.succeeds();
    at(&site, "shop.example", "/").await.is(403);
    site.bind("b", "never-finished", &shop).await;
    at(&site, "shop.example", "/").await.is(200);
    site.run(&["rollback", "a"]).await.fails("already-bound");

    site.run(&["grant", "b"]).await.succeeds();
    site.run(&["unbind", "b"]).await.succeeds();
    at(&site, "shop.example", "/").await.is(403);
    site.run(&["rollback", "a"]).await.succeeds();
    at(&site, "shop.example", "/").await.is(201);

    for wrong in ["http://a.example", "a.example:80", "127.0.0.1", "*.example"] {
        run(&site, "bind", "c", &["--domain", wrong]).await.says("is not a DNS name");
    }
    let probe = guests::path("probe");
    site.run(&["bind", "c", &probe, "--domain", "c.example"]).await.says("a domain is for an app");
}

#[tokio::test]
async fn a_tenant_has_only_the_domains_that_its_ceiling_lists() {
    let (site, _) =
        apps(TestHost::start().config("[group.acme.allow]\ndomains = ['*.acme.example']")).await;
    let code = guests::path("never-finished");
    let bind = async |group: &str, domain| {
        let token = site.run(&["token", "create", "--group", group, "--name", domain]).await.line();
        let (tenant, name) = (site.stranger().with("FARCALL_TOKEN", token), format!("{group}/a"));
        tenant.run(&["bind", &name, &code, "--domain", domain]).await
    };
    bind("acme", "bank.example").await.fails("denied").says(r#"domains = ["bank.example"]"#);
    bind("rival", "shop.acme.example").await.fails("denied");
    bind("acme", "shop.acme.example").await.succeeds();
    at(&site, "shop.acme.example", "/").await.is(200);
}

#[tokio::test]
async fn a_config_file_gives_a_domain_and_moves_it_in_one_reload() {
    let table = |name: &str, guest| {
        format!("[service.{name}]\ncodebase = '{}'\ndomain = 'shop.example'\n", guests::path(guest))
    };
    let first = table("a", "website");
    let (mut site, _) = apps(TestHost::start().config(&first)).await;
    at(&site, "shop.example", "/").await.is(201);
    site.until_logged("mode = \"per-call\"").await;

    let config = std::fs::read_to_string(site.path("host.toml")).unwrap();
    site.write("host.toml", config.replace(&first, &table("b", "never-finished")));
    site.process().signal("HUP");
    until("the old service to go", async || site.names().await == ["b"]).await;
    at(&site, "shop.example", "/").await.is(200);
}
