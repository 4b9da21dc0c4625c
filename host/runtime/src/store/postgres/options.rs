//! Where PostgreSQL is, and how to be sure of it.

use std::{net::IpAddr, path::PathBuf, sync::Arc};

use farcall_wire::{
    Error, ErrorKind, Result,
    text::{Detect, decode},
};
use tokio_postgres::{
    Config,
    config::{Host, SslMode, TargetSessionAttrs},
};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::connection::TIMEOUT;
use crate::{net::tls, store::with_sources};

const EXAMPLE: &str = "write --state postgres://USER@HOST/DATABASE";

/// How to reach PostgreSQL. Start from [`new`](Self::new), and set fields.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct PostgresOptions {
    /// Such as `postgres://farcall@db1,db2/farcall`. It holds no password.
    pub url: String,
    /// PEM files of the certificate authorities to trust for it, besides the system's.
    pub ca_files: Vec<PathBuf>,
    /// The user's password.
    pub password: Option<String>,
    /// A file that holds the password, and is used in its place.
    pub password_file: Option<PathBuf>,
}

impl PostgresOptions {
    /// TLS is required, except for a server on this machine or with `?sslmode=disable`.
    pub fn new(url: &str) -> Self {
        Self { url: url.to_owned(), ..Self::default() }
    }

    /// This reads files, so it blocks.
    pub(super) fn resolve(&self) -> Result<(Config, MakeRustlsConnect)> {
        let (mut config, root) = parse(&self.url, !self.ca_files.is_empty())?;
        let from_file = self.password_file.as_ref().map(|file| {
            let bytes = std::fs::read(file).map_err(|why| {
                let file = file.display();
                ErrorKind::Storage.error(format!("cannot read the password in {file}: {why}"))
            })?;
            let (Ok(text) | Err(text)) = decode(&bytes, Detect::ByMark);
            Ok::<_, Error>(text.to_string())
        });
        if let Some(password) = from_file.transpose()?.or_else(|| self.password.clone()) {
            config.password(password.trim_end_matches(['\r', '\n']));
        }
        let ca_files = Vec::from_iter(self.ca_files.iter().cloned().chain(root));
        let mut tls = Arc::unwrap_or_clone(tls::client_config(&ca_files)?);
        tls.alpn_protocols = vec![b"postgresql".to_vec()];
        Ok((config, MakeRustlsConnect::new(tls)))
    }
}

/// The servers and the database, for messages.
pub(super) fn describe(config: &Config) -> String {
    let server = |(at, host): (usize, &Host)| {
        let port = config.get_ports().get(at).or(config.get_ports().first()).unwrap_or(&5432);
        match host {
            Host::Tcp(name) => format!("{name}:{port}"),
            #[cfg(unix)]
            Host::Unix(folder) => folder.display().to_string(),
        }
    };
    let servers = Vec::from_iter(config.get_hosts().iter().enumerate().map(server)).join(",");
    format!("{servers}/{}", config.get_dbname().or(config.get_user()).unwrap_or_default())
}

/// The URL's settings, and its `sslrootcert`. No error repeats the URL, which may hold a password.
fn parse(url: &str, has_authority: bool) -> Result<(Config, Option<PathBuf>)> {
    let (scheme, rest) = url.trim().split_once("://").unwrap_or_default();
    if !["postgres", "postgresql"].contains(&&*scheme.to_lowercase()) {
        return Err(invalid("it does not begin with postgres://"));
    }
    let (place, query) = rest.split_once('?').unwrap_or((rest, ""));
    // The library lacks libpq's modes that verify, and its file of authorities.
    let (mut mode, mut root, mut others) = (None, None, Vec::new());
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        match pair.split_once('=') {
            Some(("sslmode", "disable")) => mode = Some(SslMode::Disable),
            Some(("sslmode", "allow" | "prefer")) => mode = Some(SslMode::Prefer),
            Some(("sslmode", "require" | "verify-ca" | "verify-full")) => {
                mode = Some(SslMode::Require)
            }
            Some(("sslrootcert", "system")) => {}
            Some(("sslrootcert", file)) => {
                let file = percent_encoding::percent_decode_str(file).decode_utf8_lossy();
                root = Some(PathBuf::from(&*file))
            }
            _ => others.push(pair),
        }
    }
    let mut config: Config = format!("postgres://{place}?{}", others.join("&"))
        .parse()
        .map_err(|why| invalid(&with_sources(&why)))?;
    if config.get_password().is_some() {
        return Err(invalid("it holds a password, which others could see")
            .with_help("put that in FARCALL_STATE_PASSWORD, or use --state-password-file"));
    }
    if config.get_hosts().is_empty() {
        return Err(invalid("it names no host"));
    }
    let has_authority = has_authority || root.is_some();
    if has_authority && mode == Some(SslMode::Disable) {
        return Err(invalid("it would be dialled in the clear, though an authority is given")
            .with_help("leave out sslmode=disable, or the authority"));
    }
    let is_near = !has_authority && config.get_hosts().iter().all(is_on_this_machine);
    config.ssl_mode(mode.unwrap_or(if is_near { SslMode::Disable } else { SslMode::Require }));
    if config.get_application_name().is_none() {
        config.application_name("farcall");
    }
    // Of several servers, this picks the primary. A silent one must leave time for the next.
    config.target_session_attrs(TargetSessionAttrs::ReadWrite).connect_timeout(TIMEOUT / 3);
    Ok((config, root))
}

fn is_on_this_machine(host: &Host) -> bool {
    match host {
        Host::Tcp(name) => {
            name == "localhost" || name.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
        }
        #[cfg(unix)]
        Host::Unix(_) => true,
    }
}

fn invalid(why: &str) -> Error {
    ErrorKind::Storage.error(format!("PostgreSQL's URL cannot be used: {why}")).with_help(EXAMPLE)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tls_is_required_unless_the_server_is_on_this_machine_or_the_url_says_otherwise() {
        for (url, mode, place) in [
            (" POSTGRESQL://me@db/app\n", SslMode::Require, "db:5432/app"),
            ("postgres://me@a:1,127.0.0.1:2", SslMode::Require, "a:1,127.0.0.1:2/me"),
            ("postgres://me@[::1]/app", SslMode::Disable, "::1:5432/app"),
            ("postgres:///app?host=/run/postgresql", SslMode::Disable, "/run/postgresql/app"),
            ("postgres://localhost/a?sslmode=verify-full", SslMode::Require, "localhost:5432/a"),
            ("postgres://localhost/a?sslrootcert=ca.pem", SslMode::Require, "localhost:5432/a"),
            (
                "postgres://db/app?sslmode=disable&connect_timeout=9",
                SslMode::Disable,
                "db:5432/app",
            ),
        ] {
            let (config, _) = parse(url, false).unwrap();
            assert_eq!((config.get_ssl_mode(), &*describe(&config)), (mode, place), "{url}");
        }
    }

    #[test]
    fn a_refusal_never_repeats_a_password() {
        for url in [
            "postgres://me:hunter2@db/app",
            "postgres://db/app?password=hunter2",
            "postgres://me:hunter2@db:x/app",
            "mysql://me:hunter2@db/app",
            "postgres://db/app?sslpassword=hunter2",
            "postgres://",
        ] {
            assert!(!format!("{:?}", parse(url, false).unwrap_err()).contains("hunter2"), "{url}");
        }
    }
}
