//! Keeps web pages elsewhere from using a visitor's browser to reach this host.
//!
//! `Origin` stops a page that calls across origins. `Host` stops one that has pointed its own DNS name
//! at this address, and so passes for the same origin.

use std::net::IpAddr;

use farcall_wire::{ErrorKind, Result};
use http::{HeaderMap, HeaderValue, Method, StatusCode, header, request::Parts, uri::Authority};
use url::Url;

use super::{Response, empty};

pub(super) struct Guard {
    /// The allowed DNS names, or `None` under TLS, where the certificate limits them.
    hosts: Option<Vec<String>>,
    origins: Vec<String>,
}

/// The allowed foreign origin that a request came from, which may read the response.
pub(super) struct Cors(Option<HeaderValue>);

impl Guard {
    pub(super) fn new(is_tls: bool, hosts: &[String], origins: &[String]) -> Result<Self> {
        let hosts: Vec<_> = hosts.iter().map(|it| parse_host(it)).collect::<Result<_>>()?;
        let origins = origins.iter().map(|it| parse_origin(it)).collect::<Result<_>>()?;
        Ok(Self { hosts: Some(hosts).filter(|_| !is_tls), origins })
    }

    /// `is_at_domain` says that the request's host is the domain of an app.
    pub(super) fn check(&self, request: &Parts, is_at_domain: bool) -> Result<Cors> {
        let headers = &request.headers;
        let host = headers.get(header::HOST).map(HeaderValue::as_bytes);
        if let Some(host) = host.filter(|host| !is_at_domain && !self.allows_host(host)) {
            let host = String::from_utf8_lossy(host);
            let name = host.split(':').next().unwrap_or_default();
            return Err(ErrorKind::Denied
                .error(format!("this host is not known as `{host:.260}`"))
                .with_help(format!("to allow it, serve with --http-host {name:.260}")));
        }
        // No page can set this header. A page's own form may send `Origin: null`.
        if headers.get("sec-fetch-site").is_some_and(|site| site == "same-origin") {
            return Ok(Cors(None));
        }
        let Some(origin) = headers.get(header::ORIGIN) else {
            return match is_embedded_elsewhere(headers) {
                true => Err(ErrorKind::Denied.error("a page of another site may not embed this")),
                false => Ok(Cors(None)),
            };
        };
        let text = String::from_utf8_lossy(origin.as_bytes());
        // The scheme is not compared, since a proxy in front may have ended TLS.
        let authority = text.split_once("://").map(|(_, authority)| authority.as_bytes());
        if authority.zip(host).is_some_and(|(theirs, ours)| theirs.eq_ignore_ascii_case(ours)) {
            Ok(Cors(None))
        } else if self.origins.iter().any(|allowed| allowed == "*" || *allowed == text) {
            Ok(Cors(Some(origin.clone())))
        } else {
            Err(ErrorKind::Denied
                .error(format!("pages of {text:.260} may not call this host"))
                .with_help(match text == "null" {
                    // Any site can have that origin, in a sandboxed frame.
                    true => {
                        "serve the page over HTTP, and name its origin in --http-origin".to_owned()
                    }
                    false => format!("to allow them, serve with --http-origin {text:.260}"),
                }))
        }
    }

    /// Addresses, dotless names and `*.localhost` always pass, since nobody can register them.
    fn allows_host(&self, host: &[u8]) -> bool {
        let Some(hosts) = &self.hosts else { return true };
        let Ok(host) = str::from_utf8(host) else { return false };
        let name = host.rsplit_once(':').map_or(host, |(name, _)| name);
        if name.parse::<IpAddr>().is_ok() {
            return true;
        }
        let Ok(authority) = host.parse::<Authority>() else { return false };
        let name = authority.host().to_ascii_lowercase();
        name.starts_with('[')
            || !name.contains('.')
            || name.ends_with(".localhost")
            || hosts.iter().any(|known| known == name.trim_end_matches('.'))
    }
}

impl Cors {
    /// Answers a CORS preflight request.
    pub(super) fn preflight(&self, request: &Parts) -> Option<Response> {
        self.0.as_ref().filter(|_| request.method == Method::OPTIONS)?;
        let method = request.headers.get(header::ACCESS_CONTROL_REQUEST_METHOD)?;
        let mut response = empty(StatusCode::NO_CONTENT);
        let headers = response.headers_mut();
        headers.insert(header::ACCESS_CONTROL_ALLOW_METHODS, method.clone());
        headers.insert(header::ACCESS_CONTROL_MAX_AGE, HeaderValue::from_static("600"));
        if let Some(asked) = request.headers.get(header::ACCESS_CONTROL_REQUEST_HEADERS) {
            headers.insert(header::ACCESS_CONTROL_ALLOW_HEADERS, asked.clone());
        }
        Some(response)
    }

    pub(super) fn mark(self, headers: &mut HeaderMap) {
        let Some(origin) = self.0 else { return };
        headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin);
        headers.insert(header::ACCESS_CONTROL_EXPOSE_HEADERS, HeaderValue::from_static("*"));
        headers.append(header::VARY, HeaderValue::from_static("origin"));
    }
}

/// Over plain HTTP, a browser may name no origin for a GET that another site's page makes.
pub(super) fn check_page_is_known(headers: &HeaderMap) -> Result<()> {
    let text = |name| headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default();
    let referrer = text(header::REFERER).split('/').nth(2);
    let is_known = headers.contains_key(header::ORIGIN)
        || headers.contains_key("sec-fetch-site")
        || referrer.is_some_and(|page| page.eq_ignore_ascii_case(text(header::HOST)));
    if is_known || !text(header::USER_AGENT).starts_with("Mozilla/") {
        return Ok(());
    }
    Err(ErrorKind::Denied
        .error("the browser does not say which page asks for these events")
        .with_help("use `EventSource`, or POST"))
}

/// An image, a script or a frame sends no `Origin`. A link that the visitor follows is let through.
fn is_embedded_elsewhere(headers: &HeaderMap) -> bool {
    let is = |name, value: &str| headers.get(name).is_some_and(|own| own == value);
    (is("sec-fetch-site", "cross-site") || is("sec-fetch-site", "same-site"))
        && !is("sec-fetch-dest", "document")
}

fn parse_host(text: &str) -> Result<String> {
    let text = text.trim();
    let url =
        if text.contains("://") { Url::parse(text) } else { format!("http://{text}").parse() };
    let host = url.ok().and_then(|url| Some(url.host_str()?.trim_end_matches('.').to_owned()));
    host.filter(|host| !host.contains('*')).ok_or_else(|| {
        ErrorKind::TypeMismatch
            .error(format!("`{text}` is not a host's name"))
            .with_help("write one such as api.example.com")
    })
}

fn parse_origin(text: &str) -> Result<String> {
    let origin = Url::parse(text.trim()).map(|url| url.origin());
    match origin {
        _ if text.trim() == "*" => Ok("*".to_owned()),
        Ok(origin) if origin.is_tuple() && !text.contains('*') => Ok(origin.ascii_serialization()),
        _ => Err(ErrorKind::TypeMismatch
            .error(format!("`{text}` is not an origin"))
            .with_help("write one such as https://app.example.com, or * for every page")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn passes(headers: &[(&str, &str)]) -> bool {
        let (hosts, origins) = ("API.example.com:443", "HTTPS://App.example.com:443/page");
        let guard = Guard::new(false, &[hosts.into()], &[origins.into()]).unwrap();
        let request = headers.iter().fold(http::Request::builder(), |it, (k, v)| it.header(*k, *v));
        guard.check(&request.body(()).unwrap().into_parts().0, false).is_ok()
    }

    #[test]
    fn only_names_that_no_stranger_can_own_are_known() {
        for host in
            ["127.0.0.1:80", "[::1]:80", "[::1]", "localhost", "a.localhost:1", "farcall:80"]
        {
            assert!(passes(&[("host", host)]), "{host}");
        }
        assert!(passes(&[("host", "api.example.com.:8080")]));
        for host in ["evil.test", "127.0.0.1.evil.test", "localhost.evil.test", "evil.", "a b"] {
            assert!(!passes(&[("host", host)]), "{host}");
        }
    }

    #[test]
    fn an_origin_is_this_one_or_a_listed_one() {
        for (origin, expected) in [
            ("http://localhost:80", true),
            ("https://app.example.com", true),
            ("http://localhost:81", false),
            ("http://app.example.com", false),
            ("https://app.example.com.evil.test", false),
            ("null", false),
        ] {
            assert_eq!(
                passes(&[("host", "localhost:80"), ("origin", origin)]),
                expected,
                "{origin}"
            );
        }
    }

    #[test]
    fn a_link_may_lead_here_and_an_image_may_not() {
        let from_afar = |to| passes(&[("sec-fetch-site", "cross-site"), ("sec-fetch-dest", to)]);
        assert_eq!(["document", "image", "iframe"].map(from_afar), [true, false, false]);
    }
}
