//! One request to an app, as an object that its service calls to read the body and to write the
//! response. A reference reaches wherever a call does: through a grant, and across a cluster.

use std::sync::{
    Arc, LazyLock,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use bytes::Bytes;
use farcall_client::{BoxFuture, Call, Object, Payload, Reply};
use farcall_runtime::web::{self, Head, MAX_PART, Part};
use farcall_wire::{
    Contract, Error, ErrorKind, Kind, Result, Writer,
    protocol::{Budget, Charge},
};
use parking_lot::Mutex;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot},
    time::timeout,
};

use super::{
    connection::IO_TIMEOUT,
    content::Content,
    request_body::{RequestBody, client_gone},
};

/// The most bytes of one response that wait for its client. Past that, the app waits.
const WINDOW: usize = 4 * MAX_PART;
/// What a piece counts for at least, which bounds their number.
const MIN_COST: usize = 1 << 10;
/// When a budget is full, a response goes on with one piece of this size at a time.
const UNCHARGED: usize = 16 << 10;

pub(super) struct Exchange {
    request: tokio::sync::Mutex<Option<RequestBody>>,
    response: Mutex<Sink>,
    window: Arc<Semaphore>,
    /// The door's budget, and that of the service's group.
    budgets: Vec<Budget>,
    is_used: AtomicBool,
}

enum Sink {
    Unstarted(oneshot::Sender<(Head, Content)>),
    Open(mpsc::UnboundedSender<Bytes>),
    Closed,
}

/// Bytes of a response, which hold their room until they have been sent.
struct Piece {
    bytes: Vec<u8>,
    _window: OwnedSemaphorePermit,
    _charges: Vec<Charge>,
}

impl Exchange {
    /// Returns the exchange, and where a response that is written to it appears.
    pub(super) fn new(
        body: RequestBody,
        budgets: Vec<Budget>,
    ) -> (Arc<Self>, oneshot::Receiver<(Head, Content)>) {
        let (sender, response) = oneshot::channel();
        let exchange = Self {
            request: Some(body).into(),
            response: Mutex::new(Sink::Unstarted(sender)),
            window: Arc::new(Semaphore::new(WINDOW)),
            budgets,
            is_used: AtomicBool::new(false),
        };
        (Arc::new(exchange), response)
    }

    pub(super) fn is_used(&self) -> bool {
        self.is_used.load(Relaxed)
    }

    /// Ends the exchange with its call, and returns the rest of the request, unless that is being read.
    pub(super) fn close(&self) -> Option<RequestBody> {
        *self.response.lock() = Sink::Closed;
        self.request.try_lock().ok()?.take()
    }

    async fn read(&self) -> Result<Bytes> {
        let mut request = self.request.try_lock().map_err(|_| out_of_turn())?;
        let mut part = Vec::new();
        request.as_mut().ok_or_else(client_gone)?.read_into(&mut part).await?;
        let mut result = Vec::with_capacity(part.len() + 4);
        result.put_counted(&part);
        Ok(result.into())
    }

    async fn write(&self, Part { head, mut data, is_last }: Part) -> Result<()> {
        if let Some(head) = head {
            let Sink::Unstarted(response) =
                std::mem::replace(&mut *self.response.lock(), Sink::Closed)
            else {
                return Err(out_of_turn());
            };
            let (sender, pieces) = mpsc::unbounded_channel();
            if is_last {
                let first = self.next_piece(&mut data).await?;
                if data.is_empty() {
                    return response.send((head, Content::of(first))).map_err(|_| client_gone());
                }
                _ = sender.send(first);
            }
            response.send((head, Content::Streamed(pieces))).map_err(|_| client_gone())?;
            *self.response.lock() = Sink::Open(sender);
        }
        let pieces = match &*self.response.lock() {
            Sink::Open(pieces) => pieces.clone(),
            _ => return Err(out_of_turn()),
        };
        while !data.is_empty() {
            pieces.send(self.next_piece(&mut data).await?).map_err(|_| client_gone())?;
        }
        if is_last {
            *self.response.lock() = Sink::Closed;
            _ = pieces.send(Bytes::new());
        }
        Ok(())
    }

    /// Takes the start of `data`, once there is room for it.
    async fn next_piece(&self, data: &mut Bytes) -> Result<Bytes> {
        let charges: Option<Vec<_>> = self.budgets.iter().map(|it| it.charge(data.len())).collect();
        let (size, cost) = match charges {
            Some(_) => (data.len(), data.len().max(MIN_COST)),
            None => (data.len().min(UNCHARGED), WINDOW),
        };
        let room = timeout(IO_TIMEOUT, self.window.clone().acquire_many_owned(cost as u32)).await;
        Ok(Bytes::from_owner(Piece {
            _window: room.ok().and_then(Result::ok).ok_or_else(client_gone)?,
            bytes: data.split_to(size).to_vec(),
            _charges: charges.unwrap_or_default(),
        }))
    }
}

/// An [`Exchange`] as its service sees it.
pub(super) struct ExchangeObject(pub(super) Arc<Exchange>);

impl Object for ExchangeObject {
    fn contract(&self) -> Arc<Contract> {
        static CONTRACT: LazyLock<Arc<Contract>> =
            LazyLock::new(|| Arc::new(Contract::new(Kind::default(), Vec::new(), "".into())));
        CONTRACT.clone()
    }

    fn call(&self, call: Call) -> BoxFuture<'_, Result<Reply>> {
        self.0.is_used.store(true, Relaxed);
        Box::pin(async move {
            let bytes = if call.signature == *web::read_part() {
                self.0.read().await?
            } else if call.signature == *web::write_part() {
                self.0.write(Part::read(&call.arguments.bytes).ok_or_else(not_http)?).await?;
                Bytes::new()
            } else {
                return Err(ErrorKind::NoSuchFunction.error("an exchange has `read` and `write`"));
            };
            Ok(Payload { bytes, references: Vec::new() }.into())
        })
    }
}

impl AsRef<[u8]> for Piece {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

pub(super) fn not_http() -> Error {
    ErrorKind::Trap.error("the app's response is not valid HTTP")
}

fn out_of_turn() -> Error {
    ErrorKind::TypeMismatch.error("the exchange is not in a state to take this call")
}
