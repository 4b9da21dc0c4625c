//! A certificate such as `openssl req -x509` makes, which is a CA's and is served with.

use farcall_tests::TestHost;
use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, KeyPair, date_time_ymd};

use super::*;

struct SelfSigned {
    certificate: rcgen::Certificate,
    key: KeyPair,
}

impl SelfSigned {
    fn new(common_name: &str, alternative: Option<&str>, years: [i32; 2]) -> Self {
        let names = Vec::from_iter(alternative.map(str::to_owned));
        let (mut params, key) =
            (CertificateParams::new(names).unwrap(), KeyPair::generate().unwrap());
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, common_name);
        [params.not_before, params.not_after] = years.map(|year| date_time_ymd(year, 1, 1));
        Self { certificate: params.self_signed(&key).unwrap(), key }
    }

    async fn serve(&self) -> WebServer {
        let provider = farcall_client::hosting::provider();
        let key = self.key.serialize_der().try_into().unwrap();
        let config = rustls::ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_no_client_auth()
            .with_single_cert(vec![self.certificate.der().clone()], key);
        WebServer::start_with(config.unwrap()).await
    }
}

const VALID: [i32; 2] = [2000, 2999];

#[tokio::test]
async fn it_is_trusted_for_its_own_server_with_its_name_and_dates_checked() {
    let user = Shell::new();
    let fetch = async |served: &SelfSigned, trusted: &SelfSigned| {
        let (web, file) = (served.serve().await, user.write("ca.pem", trusted.certificate.pem()));
        user.run(&["run", &web.put("/c", calc()), "add(1, 2)", "--tls-ca", &file]).await
    };
    for (common_name, alternative) in [("127.0.0.1", None), ("other", Some("127.0.0.1"))] {
        let own = SelfSigned::new(common_name, alternative, VALID);
        fetch(&own, &own).await.prints(&["3"]);
        let twin = SelfSigned::new(common_name, alternative, VALID);
        fetch(&twin, &own).await.fails("codebase").says("self-signed").says("--tls-ca");
    }
    for (common_name, alternative, years, says) in [
        ("other.test", None, VALID, "for another name"),
        ("127.0.0.1", Some("other.test"), VALID, "for another name"),
        ("127.0.0.1", None, [2000, 2001], "has expired"),
        ("127.0.0.1", None, [2998, 2999], "not valid yet"),
    ] {
        let own = SelfSigned::new(common_name, alternative, years);
        fetch(&own, &own).await.fails("codebase").says(says);
    }
}

#[tokio::test]
async fn a_guest_trusts_it() {
    let own = SelfSigned::new("127.0.0.1", None, VALID);
    let (web, setup) = (own.serve().await, TestHost::start());
    let file = setup.shell().write("ca.pem", own.certificate.pem());
    let host = setup.args(&["--tls-ca", &file]).await;
    host.bind_with("probe", "probe", &format!("allow.http = {:?}", web.url("")), &[]).await;
    let get = format!("http-get({:?})", web.put("/", "hello"));
    host.call("probe", &[&get]).await.succeeds().shows("hello");
}

#[tokio::test]
async fn a_client_trusts_a_host_that_serves_with_it() {
    let (user, own) = (Shell::new(), SelfSigned::new("127.0.0.1", None, VALID));
    let file = user.write("host.pem", own.certificate.pem() + &own.key.serialize_pem());
    let mut host = user.spawn(&["serve", "--listen", "127.0.0.1:0", "--tls-cert", &file]);
    let line = host.hear().await;
    let url = format!("farcalls://127.0.0.1:{}", line.rsplit(':').next().unwrap());
    user.run(&["list", &url]).await.fails("unreachable");
    user.run(&["list", &url, "--tls-ca", &file]).await.succeeds();
}
