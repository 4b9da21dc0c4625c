//! Runs a guest's `wasi:http/incoming-handler` for one call of [`web::handle`]. The request's body is
//! fed to the guest, and its response is taken from it, while it runs.
//!
//! A small response that is complete when the guest returns is the call's result, so most requests
//! make no use of their [`Exchange`].

use std::{
    convert::Infallible,
    future::{pending, poll_fn},
    pin::{Pin, pin},
    sync::{Arc, OnceLock},
    task::Poll,
    time::Duration,
};

use bytes::Bytes;
use farcall_client::BoxFuture;
use futures_util::{
    FutureExt as _, StreamExt as _,
    future::{Either, select},
    stream,
};
use http::{HeaderMap, Method, Request, Response, StatusCode, header};
use http_body_util::{BodyExt as _, StreamBody};
use hyper::body::{Body as _, Frame};
use tokio::{
    sync::{Notify, mpsc, oneshot},
    task::coop::unconstrained,
    time::{Instant, sleep_until},
};
use wasmtime::{
    Store,
    component::{Func, Resource},
};
use wasmtime_wasi_http::{
    Error, WasiBody,
    p2::{
        bindings::http::types::{ErrorCode, Scheme},
        types::{HostIncomingRequest, HostResponseOutparam},
    },
};

use super::{
    Returned,
    capability::{Capabilities, OpenResponse},
    guest::Guest,
    marshal::TooLarge,
    web,
    web::{Exchange, MAX_PART, Operation, Part},
};

/// How long a response waits for its end before it starts to leave. Until then it can still be given
/// a length, or be replaced by an error.
const FIRST_DELAY: Duration = Duration::from_millis(50);
/// How long later bytes wait for more, so that small writes share a part.
const DELAY: Duration = Duration::from_millis(1);

type Answer = Result<Response<WasiBody>, ErrorCode>;

/// How the guest's handler ended.
#[derive(Clone, Copy, PartialEq)]
enum Exit {
    Returned,
    Trapped,
}

/// A bad request, or a guest that gives no answer, is a response: neither costs the instance.
pub(super) async fn serve(
    store: &mut Store<Guest>,
    handler: Func,
    arguments: &Bytes,
    limit: usize,
) -> wasmtime::Result<Returned> {
    let exchange = store.data().call.host.as_ref().and_then(|host| host.exchange());
    let Some(exchange) = exchange else { wasmtime::bail!("a request came outside any call") };
    let Some(request) = web::read_request(arguments) else { return Ok(bad_request()) };
    let (handles, serving) = Serving::begin(&mut store.data_mut().capabilities, request, exchange)?;
    let handler = handler.typed::<_, ()>(&*store)?;
    serving.run(handler.call_async(store, handles), limit).await
}

/// A request whose handles have been made.
pub(super) struct Serving {
    exchange: Arc<dyn Exchange>,
    open: Arc<OpenResponse>,
    feeding: BoxFuture<'static, Infallible>,
    answer: oneshot::Receiver<Answer>,
}

type Handles = (Resource<HostIncomingRequest>, Resource<HostResponseOutparam>);

impl Serving {
    pub(super) fn begin(
        capabilities: &mut Capabilities,
        request: Request<Bytes>,
        exchange: Arc<dyn Exchange>,
    ) -> wasmtime::Result<(Handles, Self)> {
        let scheme = match request.uri().scheme_str() {
            Some("https") => Scheme::Https,
            _ => Scheme::Http,
        };
        let (head, start) = request.into_parts();
        let open = capabilities.open_response(&head.method);
        let (body, feeding) = request_body(start, exchange.clone());
        let (sender, answer) = oneshot::channel();
        let (mut http, answered) = (capabilities.http_view(), open.clone());
        let handles = (
            http.new_incoming_request(scheme, Request::from_parts(head, body))?,
            http.new_response_outparam_from_callback(move |answer: Answer| {
                answer.iter().for_each(|response| answered.set_status(response.status()));
                _ = sender.send(answer);
            })?,
        );
        Ok((handles, Self { exchange, open, feeding: Box::pin(feeding), answer }))
    }

    /// Moves the bodies while the handler is `calling`.
    pub(super) async fn run(
        self,
        calling: impl Future<Output = wasmtime::Result<()>>,
        limit: usize,
    ) -> wasmtime::Result<Returned> {
        let (Self { exchange, open, feeding, answer }, exit) = (self, OnceLock::new());
        let exit = Some(&exit);
        let responder = Responder { exchange, open, exit, limit, reserved: 0, has_begun: false };
        let calling = pin!(calling);
        let running = pin!(async {
            match select(calling, feeding).await {
                Either::Left((ran, _)) => ran,
                Either::Right((never, _)) => match never {},
            }
        });
        // The guest may have used up the task's budget, and what it wrote must be seen all the same.
        match select(running, pin!(unconstrained(responder.run(answer)))).await {
            Either::Left((ran, responding)) => {
                exit.map(|exit| exit.set(if ran.is_ok() { Exit::Returned } else { Exit::Trapped }));
                let response = responding.await;
                ran.and(response)
            }
            Either::Right((response, running)) => {
                let response = response?;
                running.await.map(|()| response)
            }
        }
    }
}

/// The body that the guest reads, and the work that fills it. The guest may keep the body after its
/// call, so the body itself holds nothing of the call.
pub(super) fn request_body(
    start: Bytes,
    exchange: Arc<dyn Exchange>,
) -> (WasiBody, impl Future<Output = Infallible> + Send) {
    let (sender, mut parts) = mpsc::channel(1);
    let (wanted, has_more) = (Arc::new(Notify::new()), exchange.terms().streams_request);
    let want = wanted.clone();
    let mut is_over = !has_more;
    let rest = stream::poll_fn(move |cx| {
        if is_over {
            return Poll::Ready(None);
        }
        want.notify_one();
        let part: Option<Bytes> = std::task::ready!(parts.poll_recv(cx));
        is_over = part.as_ref().is_none_or(Bytes::is_empty);
        Poll::Ready(match part {
            Some(_) if is_over => None,
            Some(part) => Some(Ok(part)),
            None => Some(Err(Error::ConnectionTerminated)),
        })
    });
    let start = stream::iter(Some(start).filter(|start| !start.is_empty()).map(Ok));
    let frames = start.chain(rest).map(|part| part.map(Frame::data));
    let feeding = async move {
        // A client that expects `100 Continue` is told so only when the guest starts to read.
        wanted.notified().await;
        while let Ok(room) = sender.reserve().await
            && let Ok(part) = exchange.perform(Operation::Read, Bytes::new()).await
        {
            let is_last = part.is_empty();
            room.send(part);
            if is_last {
                break;
            }
        }
        drop(sender);
        pending().await
    };
    (StreamBody::new(frames).boxed_unsync(), feeding)
}

/// Takes a response from the guest, and either passes it on in parts or makes it the call's result.
pub(super) struct Responder<'a> {
    exchange: Arc<dyn Exchange>,
    open: Arc<OpenResponse>,
    /// How a handler that writes its body before it returns has ended. The responder is polled again
    /// right after this is set, so no waker is needed.
    exit: Option<&'a OnceLock<Exit>>,
    /// The service's `message` limit.
    limit: usize,
    reserved: usize,
    /// Whether the head has left.
    has_begun: bool,
}

/// What a response's body did next.
enum Event {
    Data(Bytes),
    /// What is waiting has waited long enough.
    Due,
    Finished,
    /// The handler returned, and left the body open.
    Abandoned,
    Broken,
}

impl Responder<'_> {
    /// For a handler that returns its response, and goes on to write the body.
    pub(super) fn after_return(exchange: Arc<dyn Exchange>, method: &Method, limit: usize) -> Self {
        let open = OpenResponse::new(method);
        Self { exchange, open, exit: None, limit, reserved: 0, has_begun: false }
    }

    async fn run(mut self, answer: oneshot::Receiver<Answer>) -> wasmtime::Result<Returned> {
        match self.wait_for_head(answer).await? {
            Some(Ok(response)) => self.send_response(response).await,
            // An error's own text is left out, since it could hold a secret.
            Some(Err(_)) => Ok(self.fail("it answered with an error code")),
            None => Ok(self.fail("it gave no response")),
        }
    }

    fn exit(&self) -> Option<Exit> {
        self.exit?.get().copied()
    }

    pub(super) async fn send_response(
        mut self,
        response: Response<WasiBody>,
    ) -> wasmtime::Result<Returned> {
        let (head, mut body) = response.into_parts();
        self.open.set_status(head.status);
        let length = head.headers.get(header::CONTENT_LENGTH);
        let length = length.and_then(|length| length.to_str().ok()?.parse::<u64>().ok());
        let (mut head, streams) = (Some((head.status, head.headers)), self.streams());
        let (mut data, mut unread, mut written) = (Vec::new(), Bytes::new(), 0);
        let mut due = streams.then(|| Instant::now() + FIRST_DELAY);
        loop {
            let event = match unread.is_empty() {
                true => self.next_event(&mut body, due).await,
                false => Event::Data(std::mem::take(&mut unread)),
            };
            match event {
                Event::Data(mut more) => {
                    // One write of the guest's may be as large as a message.
                    if streams {
                        unread = more.split_off(more.len().min(MAX_PART - data.len()));
                    }
                    written += more.len() as u64;
                    self.make_room(data.len() + more.len()).await?;
                    data.extend_from_slice(&more);
                    if !streams || data.len() < MAX_PART / 2 {
                        due = due.or_else(|| streams.then(|| Instant::now() + DELAY));
                        continue;
                    }
                }
                Event::Due => {}
                Event::Finished => break,
                Event::Abandoned | Event::Broken if self.open.needs_no_body() => break,
                Event::Abandoned if length.is_none_or(|length| length == written) => break,
                Event::Abandoned => return Ok(self.fail("it wrote less than its Content-Length")),
                Event::Broken => return Ok(self.fail("it gave up its response's body")),
            }
            due = None;
            if !self.send(head.take(), std::mem::take(&mut data), false).await {
                // Dropping the body tells the guest that nobody reads it.
                return Ok(already_sent());
            }
        }
        self.finish(head, data).await
    }

    /// A guest may write a body before it hands over the response, and would wait forever if nothing
    /// read that.
    async fn wait_for_head(
        &mut self,
        mut answer: oneshot::Receiver<Answer>,
    ) -> wasmtime::Result<Option<Answer>> {
        let mut held = 0;
        loop {
            let next = poll_fn(|cx| match answer.poll_unpin(cx) {
                Poll::Ready(answer) => Poll::Ready(Either::Left(answer.ok())),
                Poll::Pending if self.exit().is_some() => Poll::Ready(Either::Left(None)),
                Poll::Pending => self.open.poll_read_ahead(cx).map(Either::Right),
            });
            match next.await {
                Either::Left(answer) => return Ok(answer),
                Either::Right(more) => held += more,
            }
            self.make_room(held).await?;
        }
    }

    async fn next_event(&self, body: &mut WasiBody, due: Option<Instant>) -> Event {
        let mut timer = pin!(due.map(sleep_until));
        poll_fn(|cx| match (Pin::new(&mut *body).poll_frame(cx), self.exit()) {
            (Poll::Ready(Some(Ok(frame))), _) => {
                Poll::Ready(frame.into_data().map_or(Event::Finished, Event::Data))
            }
            (Poll::Ready(None), _) => Poll::Ready(Event::Finished),
            (Poll::Ready(Some(Err(_))), _) | (_, Some(Exit::Trapped)) => Poll::Ready(Event::Broken),
            (_, Some(Exit::Returned)) => Poll::Ready(Event::Abandoned),
            (_, None) => match timer.as_mut().as_pin_mut() {
                Some(timer) => timer.poll(cx).map(|()| Event::Due),
                None => Poll::Pending,
            },
        })
        .await
    }

    fn streams(&self) -> bool {
        self.exchange.terms().streams_response
    }

    /// Checks that `bytes` may be held, and charges the group for all but one part of them.
    async fn make_room(&mut self, bytes: usize) -> wasmtime::Result<()> {
        if bytes > self.limit.max(MAX_PART) {
            return Err(TooLarge.into());
        }
        if bytes > self.reserved + MAX_PART {
            self.exchange.perform(Operation::Reserve(bytes - self.reserved), Bytes::new()).await?;
            self.reserved = bytes;
        }
        Ok(())
    }

    /// Returns whether the other end took it.
    async fn send(&mut self, head: Option<web::Head>, data: Vec<u8>, is_last: bool) -> bool {
        self.has_begun = true;
        let part = Part { head, data: data.into(), is_last }.write();
        self.exchange.perform(Operation::Write, part).await.is_ok()
    }

    async fn finish(
        &mut self,
        head: Option<web::Head>,
        data: Vec<u8>,
    ) -> wasmtime::Result<Returned> {
        let has_returned = self.exit.is_none() || self.exit() == Some(Exit::Returned);
        if let Some((status, headers)) = head.as_ref().filter(|_| has_returned || !self.streams()) {
            let bytes = web::write_response(status.as_u16(), headers, &data);
            if bytes.len() <= self.limit {
                return Ok(Returned { bytes, handles: Vec::new() });
            }
        }
        if !self.streams() {
            return Err(TooLarge.into());
        }
        self.send(head, data, true).await;
        Ok(already_sent())
    }

    /// A response that has begun is left without its last part, which its reader sees as a failure.
    pub(super) fn fail(&self, why: &str) -> Returned {
        match self.has_begun {
            true => already_sent(),
            false => plain(StatusCode::INTERNAL_SERVER_ERROR, &format!("the app failed: {why}")),
        }
    }
}

/// The result of a call whose response left in parts. Its caller does not read it.
pub(super) fn already_sent() -> Returned {
    plain(StatusCode::BAD_GATEWAY, "")
}

pub(super) fn bad_request() -> Returned {
    plain(StatusCode::BAD_REQUEST, "that is not an HTTP request with a whole URL")
}

fn plain(status: StatusCode, text: &str) -> Returned {
    let bytes = web::write_response(status.as_u16(), &HeaderMap::new(), text.as_bytes());
    Returned { bytes, handles: Vec::new() }
}
