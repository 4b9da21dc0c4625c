//! `wasi:http/incoming-handler` as one ordinary function: a whole request in, a whole response out. So
//! modes, state, access and limits hold for it as for any other.

use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use farcall_wire::{Function, Named, Reader, Signature, Type, Writer};
use http::{HeaderMap, HeaderName, HeaderValue, Request, Response, request};

const INTERFACE: &str = "wasi:http/incoming-handler@0.2";

/// `handle: func(method, url, headers, body) -> record { status, headers, body }`.
pub fn handle() -> &'static Signature {
    static HANDLE: LazyLock<Function> = LazyLock::new(|| function(INTERFACE));
    HANDLE.signature()
}

/// What callers see in place of `export`, if it is WASI's `handle`.
pub(crate) fn in_place_of(export: &Function) -> Option<Function> {
    let is_handle = export.signature().interface() == INTERFACE && export.name() == "handle";
    is_handle.then(|| function(export.interface()))
}

fn function(interface: &str) -> Function {
    let bytes = Type::List(Arc::new(Type::U8));
    let headers = Type::List(Arc::new(Type::Tuple([Type::String, bytes.clone()].into())));
    let message = |start: &[(&str, Type)]| {
        let rest = [("headers", headers.clone()), ("body", bytes.clone())];
        start.iter().chain(&rest).map(|(name, ty)| ((*name).to_owned(), ty.clone())).collect()
    };
    let response = Type::Record(Named::new("response", message(&[("status", Type::U16)])));
    let params = message(&[("method", Type::String), ("url", Type::String)]);
    Function::new(interface, "handle", params, Some(response))
}

/// The arguments of [`handle`].
pub fn write_request(head: &request::Parts, url: &str, body: &[u8]) -> Vec<u8> {
    let mut out = Vec::new();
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
    let mut out = Vec::new();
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

fn write_rest(out: &mut Vec<u8>, headers: &HeaderMap, body: &[u8]) {
    out.put_unsigned(headers.len() as u64);
    for (name, value) in headers {
        out.put_str(name.as_str());
        out.put_counted(value.as_bytes());
    }
    out.put_counted(body);
}

fn read_rest(mut reader: Reader<'_>, whole: &Bytes) -> Option<(HeaderMap, Bytes)> {
    const MAX_HEADERS: usize = 1024;
    let mut headers = HeaderMap::new();
    for _ in 0..reader.count().ok().filter(|count| *count <= MAX_HEADERS)? {
        let name = HeaderName::from_bytes(reader.bytes().ok()?).ok()?;
        headers.try_append(name, HeaderValue::from_bytes(reader.bytes().ok()?).ok()?).ok()?;
    }
    Some((headers, whole.slice_ref(reader.bytes().ok()?)))
}
