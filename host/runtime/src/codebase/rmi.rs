//! The URL of a Java server's object, which stands where a component's would.

use std::fmt;

use farcall_wire::Address;
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};

const DEFAULT_PORT: u16 = 1099;
const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'%').add(b'#');

/// `rmi://HOST:PORT/NAME`, or `rmi+tls://…` for a registry that speaks TLS.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct RmiUrl {
    /// The registry's host, without brackets.
    pub host: String,
    /// Its port.
    pub port: u16,
    /// Whether it speaks TLS.
    pub tls: bool,
    /// The name in that registry, which may be empty.
    pub name: String,
}

impl RmiUrl {
    /// Gives `None` for a URL of another scheme. As in Java, the host and the port may be left out.
    pub fn parse(text: &str) -> Option<Result<Self, String>> {
        let (scheme, rest) = text.trim().split_once("://")?;
        let tls = match &*scheme.to_ascii_lowercase() {
            "rmi" => false,
            "rmi+tls" => true,
            _ => return None,
        };
        let (place, name) = rest.split_once('/').unwrap_or((rest, ""));
        let place = if place.is_empty() || place.starts_with(':') {
            format!("localhost{place}")
        } else {
            place.to_owned()
        };
        let has_port = place.rsplit_once(':').is_some_and(|(_, port)| !port.ends_with(']'));
        let address = if has_port { place } else { format!("{place}:{DEFAULT_PORT}") };
        let Ok(Address::Tcp { host, port }) = address.parse() else {
            return Some(Err("its host or port is not valid".to_owned()));
        };
        Some(Ok(Self {
            host,
            port,
            tls,
            name: percent_decode_str(name).decode_utf8_lossy().into_owned(),
        }))
    }
}

impl fmt::Display for RmiUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (scheme, name) =
            (if self.tls { "rmi+tls" } else { "rmi" }, utf8_percent_encode(&self.name, ESCAPED));
        match &self.host {
            host if host.contains(':') => write!(f, "{scheme}://[{host}]:{}/{name}", self.port),
            host => write!(f, "{scheme}://{host}:{}/{name}", self.port),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn urls_are_read_as_java_reads_them_and_print_as_they_parse() {
        for (text, plain) in [
            (" RMI://Old.Example/a/b", "rmi://old.example:1099/a/b"),
            ("rmi:///Stock Server", "rmi://localhost:1099/Stock%20Server"),
            ("rmi://:2000/100%25", "rmi://localhost:2000/100%25"),
            ("rmi+tls://[::1]", "rmi+tls://[::1]:1099/"),
        ] {
            let url = RmiUrl::parse(text).unwrap().unwrap();
            assert_eq!(url.to_string(), plain);
            assert!(RmiUrl::parse(plain) == Some(Ok(url)));
        }
        assert!(RmiUrl::parse("rmi://a:b/c").unwrap().is_err());
    }
}
