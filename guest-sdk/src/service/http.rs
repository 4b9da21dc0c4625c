//! HTTP requests to the origins that the policy grants.
//!
//! Redirects are not followed. The service's `memory` and `call-time` limits bound a request,
//! but an async one may wait for as long as the service's caller does.

use super::{Error, Result, host};

/// Sends a `GET` request. Any status is a [`Response`], not an error.
pub fn get(url: &str) -> Result<Response> {
    Request::new("GET", url).send()
}

/// As [`get`], while the instance serves other calls.
#[cfg(feature = "async")]
pub async fn get_async(url: &str) -> Result<Response> {
    Request::new("GET", url).send_async().await
}

/// A request that is not sent yet.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Request {
    /// Such as `POST`.
    pub method: String,
    /// An `http` or `https` URL.
    pub url: String,
    /// Names and values, in order.
    pub headers: Vec<(String, String)>,
    /// Empty if there is none.
    pub body: Vec<u8>,
}

impl Request {
    /// A request with no headers and no body.
    pub fn new(method: &str, url: &str) -> Self {
        Self { method: method.into(), url: url.into(), headers: Vec::new(), body: Vec::new() }
    }

    /// Adds a header.
    #[must_use]
    pub fn with_header(mut self, name: &str, value: &str) -> Self {
        self.headers.push((name.into(), value.into()));
        self
    }

    /// Sets the body.
    #[must_use]
    pub fn with_body(mut self, body: impl Into<Vec<u8>>) -> Self {
        self.body = body.into();
        self
    }

    /// Sends the request, and waits for the whole response.
    pub fn send(&self) -> Result<Response> {
        let url = self.parsed_url()?;
        host::send(self, &url).map_err(|why| self.failure(&url, &why))
    }

    /// As [`send`](Self::send), while the instance serves other calls and sends other requests.
    #[cfg(feature = "async")]
    pub async fn send_async(&self) -> Result<Response> {
        let url = self.parsed_url()?;
        host::send_async(self, &url).await.map_err(|why| self.failure(&url, &why))
    }

    fn parsed_url(&self) -> Result<Url<'_>> {
        Url::parse(&self.url).map_err(|why| Error(format!("cannot send a request: the URL {why}")))
    }

    fn failure(&self, url: &Url, why: &str) -> Error {
        Error(format!("{} {url}: {why}", self.method))
    }
}

/// A whole response.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Response {
    /// Such as 200.
    pub status: u16,
    /// Names and values, in order.
    pub headers: Vec<(String, String)>,
    /// Empty if there is none.
    pub body: Vec<u8>,
}

impl Response {
    /// A response with no headers, for a test to answer with.
    pub fn new(status: u16, body: impl Into<Vec<u8>>) -> Self {
        Self { status, headers: Vec::new(), body: body.into() }
    }

    /// The first value of a header, whatever the case of its name.
    pub fn header(&self, name: &str) -> Option<&str> {
        let found = self.headers.iter().find(|(key, _)| key.eq_ignore_ascii_case(name));
        found.map(|(_, value)| value.as_str())
    }

    /// The body as text, with U+FFFD for whatever is not UTF-8.
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }
}

/// A URL in the parts that `wasi:http` takes. It is shown without its query, which may hold a key.
pub(super) struct Url<'a> {
    pub(super) secure: bool,
    pub(super) authority: &'a str,
    pub(super) path_and_query: String,
}

impl<'a> Url<'a> {
    fn parse(text: &'a str) -> Result<Self, &'static str> {
        let text = text.trim().split('#').next().unwrap_or_default();
        let (secure, rest) = match text.split_once("://") {
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("https") => (true, rest),
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("http") => (false, rest),
            _ => return Err("does not start with http:// or https://"),
        };
        let (authority, tail) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
        if authority.is_empty() {
            return Err("names no host");
        }
        if authority.contains('@') {
            return Err("holds a user name; send an Authorization header instead");
        }
        let mut path_and_query = String::from(if tail.starts_with('/') { "" } else { "/" });
        for byte in tail.bytes() {
            if byte.is_ascii_graphic() && !b"\"<>`".contains(&byte) {
                path_and_query.push(byte.into());
            } else {
                path_and_query += &format!("%{byte:02X}");
            }
        }
        Ok(Self { secure, authority, path_and_query })
    }
}

impl std::fmt::Display for Url<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let scheme = if self.secure { "https" } else { "http" };
        let path = self.path_and_query.split('?').next().unwrap_or_default();
        write!(f, "{scheme}://{}{path}", self.authority)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::answer_http;

    #[test]
    fn urls_work_as_people_type_them() {
        let check = |text, expected: (bool, &str, &str)| {
            let url = Url::parse(text).unwrap();
            assert_eq!((url.secure, url.authority, url.path_and_query.as_str()), expected);
        };
        check("https://example.com", (true, "example.com", "/"));
        check(" HTTP://[::1]:80?a=b#top\n", (false, "[::1]:80", "/?a=b"));
        check("http://h/a b/é%20", (false, "h", "/a%20b/%C3%A9%20"));
    }

    #[test]
    fn a_bad_url_is_refused_with_the_reason() {
        let check = |url, why| assert!(get(url).unwrap_err().to_string().contains(why));
        check("example.com/a", "http://");
        check("ftp://example.com", "http://");
        check("http:///a", "no host");
        check("http://me:secret@example.com", "Authorization");
    }

    #[test]
    fn an_error_leaves_out_the_query() {
        let error = get("https://example.com/v1?key=secret").unwrap_err().to_string();
        assert!(error.starts_with("GET https://example.com/v1: denied"), "{error}");
        assert!(!error.contains("secret"));
    }

    #[test]
    fn a_test_answers_requests() {
        answer_http(|request| {
            let mut response = Response::new(201, request.body.clone());
            response.headers = request.headers.clone();
            response
        });
        let request = Request::new("POST", "http://h/").with_header("X-Id", "7").with_body("hi");
        let response = request.send().unwrap();
        assert_eq!((response.status, response.header("x-id")), (201, Some("7")));
        assert_eq!(response.text(), "hi");
    }
}
