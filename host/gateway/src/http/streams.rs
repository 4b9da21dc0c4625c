//! A stream as the body of a response or of a request. Nothing is read ahead of the other side.

use std::{
    io::{self, Write as _},
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use farcall_client::{
    Caller, Payload, Reference,
    dynamic::export_stream,
    hosting::{Items, json, prelude::*},
};
use farcall_wire::{
    Error, ErrorKind, Function, Reader, Result, Type, next_value, protocol::Budget, stream,
};
use futures_util::{
    StreamExt as _,
    stream::{BoxStream, try_unfold, unfold},
};
use http::{HeaderMap, HeaderValue, Version, header, request::Parts};
use hyper::body::Incoming;
use tokio::time::{sleep, timeout};

use super::{
    HttpContext, content::Content, http2::Running, problem::Problem, request_body::RequestBody,
    results::Recipient,
};

pub(super) const LINES: &str = "application/x-ndjson";
pub(super) const EVENTS: &str = "text/event-stream";
pub(super) const BYTES: &str = "application/octet-stream";

/// One piece of a response has items until it reaches either bound.
const PIECE_BYTES: usize = 16 << 10;
const PIECE_ITEMS: usize = 1024;
/// Proxies close a response that is silent for long.
const HEARTBEAT: Duration = Duration::from_secs(15);
/// How long a stream may go on once the door is closing. A hosted service ends its own sooner.
const STOP_GRACE: Duration = Duration::from_secs(5);

/// How a response gives its items.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Form {
    Lines,
    Events,
    Bytes,
}

/// A response that is under way.
pub(super) struct Download {
    door: Arc<HttpContext>,
    caller: Caller,
    group: Option<Budget>,
    items: Items,
    ty: Option<Type>,
    form: Form,
    /// The items of the last batch that have not been sent, and that batch's references.
    unsent: (usize, Bytes, Arc<[Reference]>),
    _running: Option<Arc<Running>>,
}

/// Whether the request's body is the one argument of `function`.
pub(super) fn takes_body(function: &Function) -> bool {
    matches!(function.params(), [(_, Type::Stream(Some(item)))] if **item == Type::U8)
}

/// The request's body, as the arguments of a function that [takes it](takes_body).
pub(super) async fn upload(request: &Parts, body: Incoming) -> Result<Payload> {
    let mut body = RequestBody::new(body, request.version == Version::HTTP_2);
    // A client that asks for consent to send would take an early response for a refusal.
    if request.headers.contains_key(header::EXPECT) {
        body.receive_first().await?;
    }
    let batches = try_unfold(body, |mut body| async move {
        let mut batch = stream::start_batch();
        let count = body.read_into(&mut batch).await?;
        let batch = Payload { bytes: stream::finish_batch(batch, count), references: Vec::new() };
        Ok((count > 0).then_some((batch, body)))
    });
    Ok(Payload {
        bytes: Bytes::from_static(&[0]),
        references: vec![export_stream(batches.boxed())],
    })
}

pub(super) fn accepts(headers: &HeaderMap, media_type: &str) -> bool {
    let values = headers.get_all(header::ACCEPT).iter().filter_map(|value| value.to_str().ok());
    let is_refusal =
        |parameter: &str| parameter.strip_prefix("q=").is_some_and(|q| q.parse() == Ok(0.0));
    values.flat_map(|value| value.split(',')).any(|range| {
        let mut parts = range.split(';').map(str::trim);
        parts.next().is_some_and(|it| it.eq_ignore_ascii_case(media_type)) && !parts.any(is_refusal)
    })
}

impl Download {
    pub(super) fn new(
        door: Arc<HttpContext>,
        caller: Caller,
        group: Option<Budget>,
        request: &Parts,
        items: Items,
    ) -> Self {
        let ty = items.ty();
        let form = match &ty {
            _ if accepts(&request.headers, EVENTS) => Form::Events,
            Some(Type::U8) if !accepts(&request.headers, LINES) => Form::Bytes,
            _ => Form::Lines,
        };
        let (unsent, _running) = (Default::default(), request.extensions.get().cloned());
        Self { door, caller, group, items, ty, form, unsent, _running }
    }

    pub(super) fn into_response(self) -> http::Response<Content> {
        let form = self.form;
        let pieces = unfold(Some(self), async |download| {
            let mut download = download?;
            Some(match download.next_piece().await {
                Ok(Some(piece)) => (Ok(piece), Some(download)),
                end => (download.form.end(end.err()), None),
            })
        });
        let (media_type, pieces) = match form {
            Form::Lines => (LINES, pieces.boxed()),
            Form::Bytes => (BYTES, pieces.boxed()),
            Form::Events => (EVENTS, with_heartbeats(pieces.boxed())),
        };
        let mut response = http::Response::new(Content::Pulled(pieces));
        let headers = response.headers_mut();
        headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(media_type));
        headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
        headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
        response
    }

    async fn next_piece(&mut self) -> Result<Option<Bytes>> {
        if self.unsent.0 == 0 && !self.fetch().await? {
            return Ok(None);
        }
        let (left, bytes, references) = &mut self.unsent;
        if self.form == Form::Bytes {
            *left = 0;
            return Ok(Some(std::mem::take(bytes)));
        }
        let (mut reader, mut items, mut size) = (Reader::new(bytes), Vec::new(), 0);
        while items.len() < PIECE_ITEMS.min(*left) && size < PIECE_BYTES {
            let item = self.ty.as_ref().map_or(Ok(&[][..]), |ty| next_value(&mut reader, ty))?;
            items.push(size..size + item.len());
            size += item.len();
        }
        *left -= items.len();
        let (bytes, references, ty) = (bytes.split_to(size), references.clone(), self.ty.clone());
        let [before, after] = self.form.around();
        let write = move |text: &mut super::body::Buffer| {
            let unsent = |why: io::Error| ErrorKind::Limit.error(why.to_string());
            let url = &mut |index: usize| references.get(index).map(Reference::to_string);
            items.iter().try_for_each(|item| {
                write!(text, "{before}{{\"item\":").map_err(unsent)?;
                json::write_result(&bytes[item.clone()], ty.as_ref(), url, &mut *text)?;
                write!(text, "}}{after}").map_err(unsent)
            })
        };
        let recipient =
            Recipient { door: &self.door, caller: &self.caller, group: self.group.as_ref() };
        Ok(Some(recipient.convert(size, write).await?.into_bytes()))
    }

    /// Waits for the next batch, and returns whether there is one.
    async fn fetch(&mut self) -> Result<bool> {
        let mut stop = self.door.stop.subscribe();
        let closed = async {
            let since = stop.wait_for(Option::is_some).await.ok().and_then(|since| *since);
            sleep(STOP_GRACE.saturating_sub(since.map_or(STOP_GRACE, |it| it.elapsed()))).await;
        };
        let batch = tokio::select! {
            biased;
            () = closed => Err(ErrorKind::UnknownOutcome.error("the host is shutting down")),
            batch = self.items.next() => batch,
        };
        let Some((count, Payload { bytes, references })) = batch? else { return Ok(false) };
        if !references.is_empty() {
            let recipient =
                Recipient { door: &self.door, caller: &self.caller, group: self.group.as_ref() };
            recipient.check_room_for_objects()?;
            recipient.hold(&references);
        }
        self.unsent = (count, bytes, references.into());
        Ok(true)
    }
}

impl Form {
    fn around(self) -> [&'static str; 2] {
        if self == Self::Events { ["data: ", "\n\n"] } else { ["", "\n"] }
    }

    /// Bytes have no place for a failure, so their response is cut off.
    fn end(self, failure: Option<Error>) -> io::Result<Bytes> {
        let [before, after] = self.around();
        Ok(match (self, failure) {
            (Self::Bytes, None) => Bytes::new(),
            (Self::Bytes, Some(error)) => return Err(io::Error::other(error)),
            (_, None) => format!("{before}{{\"end\":null}}{after}").into(),
            (_, Some(error)) => {
                let problem = Problem::from(error.met_in_call(true)).to_json();
                format!("{before}{{\"error\":{problem}}}{after}").into()
            }
        })
    }
}

type Pieces = BoxStream<'static, io::Result<Bytes>>;

/// Sends a comment at once, since some browsers report no `open` before one, and after each silence.
fn with_heartbeats(pieces: Pieces) -> Pieces {
    let comment = || Ok(Bytes::from_static(b":\n\n"));
    let rest = unfold(pieces, move |mut pieces| async move {
        Some((timeout(HEARTBEAT, pieces.next()).await.unwrap_or(Some(comment()))?, pieces))
    });
    futures_util::stream::iter([comment()]).chain(rest).boxed()
}
