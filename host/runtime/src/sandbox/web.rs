//! WASI's HTTP handler as one ordinary function: a whole request in, a whole response out. So
//! modes, state, access and limits hold for it as for any other.
//!
//! A door that streams passes one more argument, an exchange object. The service calls that for the
//! rest of the request's body, and may write the response to it in parts.

use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use farcall_client::BoxFuture;
use farcall_wire::{Function, Named, Reader, Resource, Result, Signature, Type, Writer, track};
use http::{HeaderMap, HeaderName, HeaderValue, Request, Response, StatusCode, request};
use serde::{Deserialize, Serialize};

const INTERFACE: &str = "wasi:http/incoming-handler@0.2";
/// The handler of WASI 0.3. Callers see the same function for it.
pub(super) const ASYNC_HANDLER: &str = "wasi:http/handler@0.3.0";
const EXCHANGE: &str = "farcall:web/exchange@0.1.0";

/// The most bytes of a body that travel at once.
pub const MAX_PART: usize = 128 << 10;

/// The room that is made for a message's head, so that it seldom has to grow.
const USUAL_HEAD: usize = 512;

/// The status and headers of a response.
pub type Head = (StatusCode, HeaderMap);

/// Some of a response. The first part has its head.
pub struct Part {
    /// The head, in the first part alone.
    pub head: Option<Head>,
    /// The next bytes of the body, at most [`MAX_PART`].
    pub data: Bytes,
    /// Whether the response is complete with this part.
    pub is_last: bool,
}

/// The host's side of one request, as the sandbox sees it.
pub(crate) trait Exchange: Send + Sync {
    fn terms(&self) -> Terms;

    /// One `Read`, and one other operation, may be under way at once.
    fn perform(&self, operation: Operation, bytes: Bytes) -> BoxFuture<'_, Result<Bytes>>;
}

/// Which interface serves an app's requests.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Handler {
    /// `wasi:http/incoming-handler`, of WASI 0.2.
    Incoming,
    /// `wasi:http/handler`, of WASI 0.3.
    Async,
}

/// Which of a request's two bodies travel in parts.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Terms {
    pub(crate) streams_request: bool,
    pub(crate) streams_response: bool,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) enum Operation {
    /// Returns the next bytes of the request's body, or none at its end.
    Read,
    /// Takes an encoded [`Part`], and returns once there is room for another.
    Write,
    /// Charges the group for this many more bytes of response, until the call ends.
    Reserve(usize),
}

/// `handle: func(method, url, headers, body) -> record { status, headers, body }`.
pub fn handle() -> &'static Signature {
    static HANDLE: LazyLock<Function> = LazyLock::new(|| function(INTERFACE));
    HANDLE.signature()
}

/// [`handle`] with two more parameters, `has-more-body: bool` and `exchange`. It has the same name, so
/// that a grant of one is a grant of both, and a host that does not know it refuses it by its type.
///
/// The result counts only if nothing has been written to the exchange.
pub fn handle_streamed() -> &'static Signature {
    static HANDLE: LazyLock<Function> = LazyLock::new(|| {
        let (whole, exchange) = (function(INTERFACE), Resource::new(EXCHANGE, "exchange", true));
        let more = [("has-more-body", Type::Bool), ("exchange", Type::Own(exchange))];
        let params = whole.params().iter().cloned().chain(named(more)).collect();
        Function::new(INTERFACE, "handle", params, whole.result().cloned())
    });
    HANDLE.signature()
}

/// The function that serves a call of `signature`: [`handle`] for [`handle_streamed`], or else itself.
pub(crate) fn whole(signature: &Signature) -> &Signature {
    if signature == handle_streamed() { handle() } else { signature }
}

/// An exchange's `read: func() -> list<u8>`, whose result is empty at the end of the body.
pub fn read_part() -> &'static Signature {
    static READ: LazyLock<Function> = LazyLock::new(|| {
        Function::new(EXCHANGE, "[method]exchange.read", Vec::new(), Some(bytes_type()))
    });
    READ.signature()
}

/// An exchange's `write`, which takes a [`Part`].
pub fn write_part() -> &'static Signature {
    static WRITE: LazyLock<Function> = LazyLock::new(|| {
        let head = Type::Option(Arc::new(Type::Tuple([Type::U16, headers_type()].into())));
        let params = named([("head", head), ("data", bytes_type()), ("is-last", Type::Bool)]);
        Function::new(EXCHANGE, "[method]exchange.write", params.collect(), None)
    });
    WRITE.signature()
}

/// Whether a response with `status` never has a body.
pub fn has_no_body(status: StatusCode) -> bool {
    matches!(status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED)
}

/// Whether a service that exports `interfaces` is an app.
pub fn is_exported_by(interfaces: &[String]) -> bool {
    handler_of(interfaces).is_some()
}

/// The handler of a service that exports `interfaces`. With both, it is the later.
pub(crate) fn handler_of(interfaces: &[String]) -> Option<Handler> {
    let has = |name| interfaces.iter().any(|interface| track(interface) == track(name));
    has(ASYNC_HANDLER).then_some(Handler::Async).or(has(INTERFACE).then_some(Handler::Incoming))
}

/// What callers see in place of `export`, if it is WASI's `handle`.
pub(crate) fn in_place_of(export: &Function) -> Option<Function> {
    let interface = match export.signature().interface() {
        INTERFACE => export.interface(),
        other if other == track(ASYNC_HANDLER) => "wasi:http/incoming-handler@0.2.0",
        _ => return None,
    };
    (export.name() == "handle").then(|| function(interface))
}

fn function(interface: &str) -> Function {
    let message = |start: &[(&str, Type)]| {
        let rest = [("headers", headers_type()), ("body", bytes_type())];
        start.iter().chain(&rest).map(|(name, ty)| ((*name).to_owned(), ty.clone())).collect()
    };
    let response = Type::Record(Named::new("response", message(&[("status", Type::U16)])));
    let params = message(&[("method", Type::String), ("url", Type::String)]);
    Function::new(interface, "handle", params, Some(response))
}

fn bytes_type() -> Type {
    Type::List(Arc::new(Type::U8))
}

fn headers_type() -> Type {
    Type::List(Arc::new(Type::Tuple([Type::String, bytes_type()].into())))
}

fn named<const N: usize>(params: [(&str, Type); N]) -> impl Iterator<Item = (String, Type)> {
    params.into_iter().map(|(name, ty)| (name.to_owned(), ty))
}

/// The arguments of [`handle_streamed`], whose exchange is the call's first reference.
pub fn write_streamed_request(
    head: &request::Parts,
    url: &str,
    start: &[u8],
    has_more_body: bool,
) -> Vec<u8> {
    let mut out = write_request(head, url, start);
    out.extend([u8::from(has_more_body), 0]);
    out
}

/// Splits the arguments of [`handle_streamed`] into those of [`handle`], and `has-more-body`.
pub(crate) fn without_streams(arguments: &Bytes) -> Option<(Bytes, bool)> {
    let [whole @ .., has_more_body @ (0 | 1), 0] = &arguments[..] else { return None };
    Some((arguments.slice_ref(whole), *has_more_body == 1))
}

/// The arguments of [`handle`].
pub fn write_request(head: &request::Parts, url: &str, body: &[u8]) -> Vec<u8> {
    let mut out = Vec::with_capacity(USUAL_HEAD + url.len() + body.len());
    out.put_str(head.method.as_str());
    out.put_str(url);
    write_rest(&mut out, &head.headers, body);
    out
}

/// Decodes the arguments of [`handle`], or gives `None` if they are no HTTP request with a whole
/// URL.
pub(crate) fn read_request(arguments: &Bytes) -> Option<Request<Bytes>> {
    let mut reader = Reader::new(arguments);
    let head = Request::builder().method(reader.str().ok()?).uri(reader.str().ok()?);
    let (headers, body) = read_rest(reader, arguments)?;
    let mut request = head.body(body).ok().filter(|request| request.uri().scheme().is_some())?;
    *request.headers_mut() = headers;
    Some(request)
}

pub(crate) fn write_response(status: u16, headers: &HeaderMap, body: &[u8]) -> Vec<u8> {
    let mut out = Vec::with_capacity(USUAL_HEAD + body.len());
    out.put_unsigned(status.into());
    write_rest(&mut out, headers, body);
    out
}

/// The result of [`handle`], or `None` if it is no HTTP response.
pub fn read_response(result: &Bytes) -> Option<Response<Bytes>> {
    let mut reader = Reader::new(result);
    let head = Response::builder().status(reader.unsigned::<u16>().ok()?);
    let (headers, body) = read_rest(reader, result)?;
    let mut response = head.body(body).ok()?;
    *response.headers_mut() = headers;
    Some(response)
}

impl Part {
    pub(crate) fn write(&self) -> Bytes {
        let mut out = Vec::with_capacity(self.data.len() + 16);
        out.put_option(self.head.as_ref(), |out, (status, headers)| {
            out.put_unsigned(status.as_u16().into());
            write_headers(out, headers);
        });
        out.put_counted(&self.data);
        out.push(self.is_last.into());
        out.into()
    }

    /// Decodes the arguments of [`write_part`], or gives `None` if they are no part of a response.
    pub fn read(arguments: &Bytes) -> Option<Self> {
        let mut reader = Reader::new(arguments);
        let mut head = None;
        if reader.bool().ok()? {
            let status = StatusCode::from_u16(reader.unsigned().ok()?).ok()?;
            head = Some((status, read_headers(&mut reader)?));
        }
        let data = reader.bytes().ok().filter(|data| data.len() <= MAX_PART)?;
        Some(Self { head, data: arguments.slice_ref(data), is_last: reader.bool().ok()? })
    }
}

fn write_rest(out: &mut Vec<u8>, headers: &HeaderMap, body: &[u8]) {
    write_headers(out, headers);
    out.put_counted(body);
}

fn write_headers(out: &mut Vec<u8>, headers: &HeaderMap) {
    out.put_unsigned(headers.len() as u64);
    for (name, value) in headers {
        out.put_str(name.as_str());
        out.put_counted(value.as_bytes());
    }
}

fn read_rest(mut reader: Reader<'_>, whole: &Bytes) -> Option<(HeaderMap, Bytes)> {
    Some((read_headers(&mut reader)?, whole.slice_ref(reader.bytes().ok()?)))
}

fn read_headers(reader: &mut Reader<'_>) -> Option<HeaderMap> {
    const MAX_HEADERS: usize = 1024;
    let count = reader.count().ok().filter(|count| *count <= MAX_HEADERS)?;
    let mut headers = HeaderMap::try_with_capacity(count).ok()?;
    for _ in 0..count {
        let name = HeaderName::from_bytes(reader.bytes().ok()?).ok()?;
        headers.try_append(name, HeaderValue::from_bytes(reader.bytes().ok()?).ok()?).ok()?;
    }
    Some(headers)
}

#[cfg(test)]
mod tests {
    use farcall_wire::arbitrary::seeded;
    use proptest::{collection::vec, prelude::*};

    use super::*;

    proptest! {
        #![proptest_config(seeded(1024))]

        #[test]
        fn a_part_that_is_read_is_written_back_alike(bytes in vec(prop_oneof![0..4_u8, any::<u8>()], 0..24)) {
            if let Some(part) = Part::read(&bytes.into()) {
                let again = Part::read(&part.write()).unwrap();
                prop_assert_eq!((again.head, again.data, again.is_last), (part.head, part.data, part.is_last));
            }
        }
    }
}
