//! Against `docker-registry`, the reference OCI server.

use std::{
    fs,
    io::{BufRead as _, BufReader, ErrorKind::NotFound},
    path::Path,
    process::{Child, Command, Stdio},
};

use serde_json::{Value, json};
use tokio::io::{AsyncReadExt as _, AsyncWriteExt as _};

use super::*;
use crate::base::skip::skip;

/// The user `me`, with the password `p@ss`.
const HTPASSWD: &str = "me:$2y$04$eafFwlkNR2LyH3PgEKe0deIvYsVosOxKjZyPySFoOBmAfpXfkn6Hi";

struct Registry {
    process: Child,
    address: String,
}

impl Registry {
    /// Starts one in `folder`, with what `adjust` adds to its configuration.
    fn start(folder: &Path, adjust: impl FnOnce(&mut Value)) -> Option<Self> {
        let mut config = json!({
            "version": "0.1",
            "log": { "accesslog": { "disabled": true } },
            "storage": { "filesystem": { "rootdirectory": folder.join("data") } },
            "http": { "addr": "127.0.0.1:0" },
        });
        adjust(&mut config);
        let file = folder.join("registry.yml");
        fs::write(&file, config.to_string()).unwrap();
        let mut command = Command::new("docker-registry");
        let mut process = match command.arg("serve").arg(file).stderr(Stdio::piped()).spawn() {
            Err(error) if error.kind() == NotFound => {
                skip("docker-registry");
                return None;
            }
            other => other.expect("docker-registry should be installed"),
        };
        let mut log = BufReader::new(process.stderr.take().unwrap()).lines().map_while(Result::ok);
        let address = log.find_map(|line| {
            Some(line.split_once("listening on ")?.1.split(['"', ',']).next()?.to_owned())
        });
        std::thread::spawn(move || log.count());
        Some(Self { process, address: address.expect("docker-registry should start") })
    }

    fn url(&self, rest: &str) -> String {
        format!("oci://{}/acme/calc{rest}", self.address)
    }

    async fn get(&self, path: &str) -> String {
        let accept = "accept: application/vnd.oci.image.manifest.v1+json";
        let request = format!("GET /v2/acme/calc/{path} HTTP/1.0\r\n{accept}\r\n\r\n");
        let mut stream = tokio::net::TcpStream::connect(&self.address).await.unwrap();
        stream.write_all(request.as_bytes()).await.unwrap();
        let mut response = String::new();
        stream.read_to_string(&mut response).await.unwrap();
        response.split_once("\r\n\r\n").unwrap().1.to_owned()
    }
}

impl Drop for Registry {
    fn drop(&mut self) {
        let _ = (self.process.kill(), self.process.wait());
    }
}

#[tokio::test]
async fn what_is_pushed_is_a_wasm_artifact_and_pulls_by_tag_pin_and_digest() {
    let folder = tempfile::tempdir().unwrap();
    let Some(registry) = Registry::start(folder.path(), |_| {}) else { return };
    let text = format!(
        r#"(component (import "a:b/c" (instance $c)) (export "a:b/d" (instance $c))
            (component (import "inner" (func))) (@custom "large" "{}"))"#,
        "x".repeat(300_000)
    );
    let code = Verified::from_local(text).unwrap();
    let published = fetcher(|_| {}).publish_oci(&code, &registry.url(":1")).await.unwrap();
    assert_eq!(published.to_string(), pinned(&registry.url(":1"), &code));

    let manifest = registry.get("manifests/1").await;
    let by_digest = registry.url(&format!("@{}", Digest::of(manifest.as_bytes())));
    let manifest: Value = serde_json::from_str(&manifest).unwrap();
    assert_eq!(manifest["config"]["mediaType"], "application/vnd.wasm.config.v0+json");
    assert_eq!(manifest["layers"][0]["mediaType"], "application/wasm");
    let config = format!("blobs/{}", manifest["config"]["digest"].as_str().unwrap());
    let config: Value = serde_json::from_str(&registry.get(&config).await).unwrap();
    assert_eq!(config["component"], json!({ "exports": ["a:b/d"], "imports": ["a:b/c"] }));
    assert_eq!(config["layerDigests"], json!([code.digest().to_string()]));
    for url in [&registry.url(":1"), &published.to_string(), &by_digest] {
        assert_eq!(fetch(&fetcher(|_| {}), url).await, Ok(code.clone()));
    }

    let fetcher = fetcher(|_| {});
    for code in [component("new"), code] {
        fetcher.publish_oci(&code, &registry.url(":1")).await.unwrap();
        assert_eq!(fetch(&fetcher, &registry.url(":1")).await, Ok(code));
    }
    check_error(fetch(&fetcher, &registry.url(":2")).await, &["404", "manifest unknown"]);
    check_error(fetcher.publish_oci(&component("a"), &by_digest).await, &["not a registry's tag"]);
}

#[tokio::test]
async fn a_private_registry_takes_dockers_password_over_tls_or_not() {
    let (authority, code) = (Authority::new(), component("a"));
    let (certificate, key) = authority.sign("127.0.0.1", 2999);
    for tls in [false, true] {
        let folder = tempfile::tempdir().unwrap();
        let file = |name: &str, content: &str| {
            fs::write(folder.path().join(name), content).unwrap();
            folder.path().join(name)
        };
        let registry = Registry::start(folder.path(), |config| {
            config["auth"] =
                json!({ "htpasswd": { "realm": "r", "path": file("users", HTPASSWD) } });
            if tls {
                let (certificate, key) = (certificate.pem(), key.serialize_pem());
                config["http"]["tls"] =
                    json!({ "certificate": file("cert", &certificate), "key": file("key", &key) });
            }
        });
        let Some(registry) = registry else { return };
        let with = |config: Value| {
            fetcher(|it| {
                it.ca_files = vec![authority.file()];
                it.auth_files = vec![file("config.json", &config.to_string())];
            })
        };
        let login = |auth| with(json!({ "auths": { &registry.address: { "auth": auth } } }));
        let url = registry.url(":1");

        check_error(with(json!({})).publish_oci(&code, &url).await, &["401", "docker login"]);
        login("bWU6cEBzcw==").publish_oci(&code, &url).await.unwrap();
        assert_eq!(fetch(&login("bWU6cEBzcw=="), &url).await, Ok(code.clone()));
        check_error(fetch(&login("bWU6bm8="), &url).await, &["401", "were not enough"]);
        let no_helper = with(json!({ "credsStore": "that-is-not-installed" }));
        check_error(fetch(&no_helper, &url).await, &["401", "could not run the credential helper"]);
    }
}

/// Variables belong to the process, so this test runs itself again with the ones that it needs.
#[cfg(unix)]
#[tokio::test]
async fn the_environment_names_the_credential_helper_and_the_ca() {
    use std::os::unix::fs::PermissionsExt as _;
    if let Ok(url) = std::env::var("FARCALL_TEST_REGISTRY") {
        let no_host: HostFetch = Arc::new(|_, _, _| panic!("no host should be asked"));
        let fetcher = Fetcher::new(Arc::new(CodeStore::in_memory()), vec![], no_host);
        fetcher.publish_oci(&component("a"), &url).await.unwrap();
        return assert_eq!(fetch(&fetcher, &url).await, Ok(component("a")));
    }
    let (folder, authority) = (tempfile::tempdir().unwrap(), Authority::new());
    let file = |name: &str, content: &str| {
        fs::write(folder.path().join(name), content).unwrap();
        folder.path().join(name)
    };
    let (certificate, key) = authority.sign("127.0.0.1", 2999);
    let registry = Registry::start(folder.path(), |config| {
        config["auth"] = json!({ "htpasswd": { "realm": "r", "path": file("users", HTPASSWD) } });
        let (certificate, key) =
            (file("cert", &certificate.pem()), file("key", &key.serialize_pem()));
        config["http"]["tls"] = json!({ "certificate": certificate, "key": key });
    });
    let Some(registry) = registry else { return };
    let script = "#!/bin/sh\nread server\necho '{\"Username\": \"me\", \"Secret\": \"p@ss\"}'\n";
    let helper = file("docker-credential-test", script);
    fs::set_permissions(helper, fs::Permissions::from_mode(0o700)).unwrap();
    file("config.json", &json!({ "credHelpers": { &registry.address: "test" } }).to_string());

    let output = Command::new(std::env::current_exe().unwrap())
        .arg("the_environment_names_the_credential_helper_and_the_ca")
        .env_clear()
        .envs([("PATH", folder.path()), ("DOCKER_CONFIG", folder.path()), ("HOME", folder.path())])
        .env("SSL_CERT_FILE", authority.file())
        .env("FARCALL_TEST_REGISTRY", registry.url(":1"))
        .output();
    let output = String::from_utf8(output.unwrap().stdout).unwrap();
    assert!(output.contains("ok. 1 passed"), "{output}");
}
