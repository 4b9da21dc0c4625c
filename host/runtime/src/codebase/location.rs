//! One codebase URL, read as people type it. No error or display shows its password.

use std::{
    fmt,
    path::{Path, PathBuf},
};

use farcall_wire::{Address, Digest, Error, ErrorKind, Result, text::Escaped};
use url::{Host, Url};

use super::{RmiUrl, oci::Reference};

const MAX_URL_LENGTH: usize = 8192;

/// One place where a component can be found.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct CodebaseUrl(pub(super) Location);

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum Location {
    Web(Url),
    Oci(Reference),
    Host(Address, Digest),
    File { path: PathBuf, written: String },
    Stored(Digest),
    Rmi(RmiUrl),
}

impl CodebaseUrl {
    /// Whether this is a path or a `file:` URL.
    pub fn is_local_file(&self) -> bool {
        self.path().is_some()
    }

    /// The local file that this names, if it names one.
    pub fn path(&self) -> Option<&Path> {
        match &self.0 {
            Location::File { path, .. } => Some(path),
            _ => None,
        }
    }

    /// Reads a URL, and the pin that follows it.
    pub(super) fn parse(text: &str) -> Result<(Self, Option<Digest>)> {
        if text.len() > MAX_URL_LENGTH {
            let message = format!("a codebase URL is at most {MAX_URL_LENGTH} bytes long");
            return Err(ErrorKind::Codebase.error(message));
        }
        let text = text.trim_matches(is_padding);
        let parsed = split_pin(text)
            .and_then(|(rest, pin)| Ok((Self(locate(rest.trim_end_matches(is_padding))?), pin)));
        parsed.map_err(|why| invalid(text, &why))
    }

    /// The component's digest, if the URL itself names it.
    pub(super) fn digest(&self) -> Option<Digest> {
        match self.0 {
            Location::Host(_, digest) | Location::Stored(digest) => Some(digest),
            _ => None,
        }
    }

    /// The URL with its password.
    pub(super) fn with_password(&self) -> String {
        match &self.0 {
            Location::Web(url) => url.to_string(),
            Location::File { written, .. } => written.clone(),
            _ => self.to_string(),
        }
    }
}

impl fmt::Display for CodebaseUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            // A user name alone is often a token, so that goes too.
            Location::Web(url) => without_user(url).fmt(f),
            Location::Oci(reference) => reference.fmt(f),
            Location::Host(address, digest) => write!(f, "{address}/{digest}"),
            Location::File { written, .. } => Escaped(written).fmt(f),
            Location::Stored(digest) => digest.fmt(f),
            Location::Rmi(url) => url.fmt(f),
        }
    }
}

impl fmt::Debug for CodebaseUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

pub(super) fn without_user(url: &Url) -> Url {
    let mut url = url.clone();
    let _ = (url.set_username(""), url.set_password(None));
    url
}

pub(super) fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Domain(name)) => name == "localhost",
        Some(Host::Ipv4(ip)) => ip.is_loopback(),
        Some(Host::Ipv6(ip)) => ip.to_canonical().is_loopback(),
        None => false,
    }
}

fn is_padding(c: char) -> bool {
    c.is_whitespace() || c == '\u{feff}'
}

/// A file's name may hold a `#`, so only what starts as a pin is taken for one.
fn split_pin(text: &str) -> Result<(&str, Option<Digest>), String> {
    let lower = text.to_ascii_lowercase();
    let Some(at) = ["#sha256=", "#sha256:"].iter().filter_map(|mark| lower.find(mark)).min() else {
        return Ok((text, None));
    };
    let digits = text[at + "#sha256=".len()..].trim_end_matches('/');
    let pin = digits.parse().map_err(|_| "its pin is not 64 hex digits")?;
    Ok((&text[..at], Some(pin)))
}

fn locate(text: &str) -> Result<Location, String> {
    if let Some(url) = RmiUrl::parse(text) {
        return url.map(Location::Rmi);
    }
    // One letter before the colon is a Windows drive.
    let is_scheme = |name: &str| {
        name.len() > 1 && name.bytes().all(|b| b.is_ascii_alphanumeric() || b"+-.".contains(&b))
    };
    let (scheme, rest) =
        text.split_once(':').filter(|(name, _)| is_scheme(name)).unwrap_or(("", text));
    match scheme.to_ascii_lowercase().as_str() {
        "http" | "https" | "oci" | "file" if rest.contains('#') => {
            Err("only `sha256=HEX` may follow `#` (in a name, write it as %23)".into())
        }
        "http" | "https" => parse_url(text).map(Location::Web),
        "oci" => rest.trim_start_matches('/').parse().map(Location::Oci),
        "farcall" | "farcalls" | "farcall+unix" => on_host(text),
        "file" => file_url(text, rest),
        "sha256" => digest(text).map(Location::Stored),
        "" if text.is_empty() => Err("it is empty".into()),
        "" if text.starts_with("//") => on_host(text).or_else(|_| Ok(file(text, text))),
        unknown if !unknown.is_empty() && rest.starts_with("//") => {
            Err(format!("code cannot be fetched over `{unknown}`"))
        }
        _ => Ok(file(text, text)),
    }
}

fn parse_url(text: &str) -> Result<Url, String> {
    let mut url = Url::parse(text).map_err(|error| error.to_string())?;
    // Elsewhere a trailing slash means something to the server; after a file's name it is a slip.
    let path = without_stray_slash(url.path()).to_owned();
    url.set_path(&path);
    Ok(url)
}

fn on_host(text: &str) -> Result<Location, String> {
    let split = Address::split_url(text).ok_or("it has no `//` before the host")?;
    if matches!(split, Ok((Address::Several(_), _))) {
        return Err("it lists several hosts; give each as a mirror of its own".into());
    }
    let (address, rest) = split.map_err(|_| "its host or port is not valid")?;
    let rest = percent_encoding::percent_decode_str(rest).decode_utf8_lossy();
    let digest = digest(&rest).map_err(|_| "a host serves code as farcall://host/sha256:HEX")?;
    Ok(Location::Host(address, digest))
}

fn digest(text: &str) -> Result<Digest, String> {
    text.trim_matches('/').parse().map_err(|_| "a digest is 64 hex digits".into())
}

fn file_url(text: &str, rest: &str) -> Result<Location, String> {
    // `file:calc.wasm` and `file://./calc.wasm` are not URLs, but it is clear what they mean.
    let relative = match rest.strip_prefix("//") {
        Some(path) => path.starts_with('.').then_some(path),
        None => (!rest.is_empty() && !rest.starts_with(['/', '\\'])).then_some(rest),
    };
    if let Some(path) = relative {
        return Ok(file(&percent_encoding::percent_decode_str(path).decode_utf8_lossy(), text));
    }
    let url = parse_url(text)?;
    let path = url.to_file_path().map_err(|()| "write a file's URL as file:///ABSOLUTE/PATH")?;
    Ok(Location::File { path, written: url.into() })
}

fn file(path: &str, written: &str) -> Location {
    Location::File { path: without_stray_slash(path).into(), written: written.to_owned() }
}

fn without_stray_slash(path: &str) -> &str {
    let trimmed = path.trim_end_matches('/');
    if trimmed.ends_with(".wasm") || trimmed.ends_with(".wat") { trimmed } else { path }
}

fn invalid(text: &str, why: &str) -> Error {
    // In a URL that does not parse, a password may be anywhere before an `@`.
    let end = text.find("@sha256:").unwrap_or(text.len());
    let shown = match (text.find("//"), text[..end].rfind('@')) {
        (Some(start), Some(at)) if start < at => format!("{}//…{}", &text[..start], &text[at..]),
        _ => text.to_owned(),
    };
    ErrorKind::Codebase.error(format!("`{}` is not a codebase: {why}", Escaped(&shown))).with_help(
        "write a path, https://host/path, oci://registry/repository:tag or \
         farcall://host/sha256:HEX; end it with #sha256=HEX to pin it",
    )
}
