//! A service that is a Java server: looked up in its registry, and again after the server restarts.

use std::sync::{Arc, Weak};

use base64::{Engine as _, engine::general_purpose::STANDARD as BASE64};
use farcall_client::{BoxFuture, Call, Object as _, Reply};
use farcall_runtime::doors::{JavaClient, JavaServer, JavaService, Peers, RmiUrl};
use farcall_wire::{ErrorKind, Result, protocol::Budget};
use tokio::{net::TcpStream, sync::Mutex, time::timeout};

use super::{
    JrmpContext,
    callback::Callback,
    channel::{Channel, IO_TIMEOUT, too_slow},
    connection::SMALL_STREAM,
    jvm::{Lease, Response, handshake},
    mapping::Mapping,
    marshal::{Marshaller, Route},
    naming::{INTERFACE_HASH, LIST, LOOKUP, MAX_STUB},
    serial::{Endpoint, Extent, ObjId, Parser, Security, Stub, Writer, invoker, malformed},
    wire,
};

const ONE_RESULT: Extent = Extent { data: wire::RETURN_HEADER, objects: 1 };

struct Server {
    context: Weak<JrmpContext>,
    url: RmiUrl,
    mapping: Arc<Mapping>,
    peers: Arc<Peers>,
    /// One call at a time looks it up.
    found: Mutex<Option<Arc<Callback>>>,
}

/// A stub that its server has bound here. Its lease keeps the object alive, as `rmiregistry`'s would. There
/// is none for a stub with a socket factory of its own, which cannot be dialled.
struct BoundStub(Option<(Lease, ObjId)>);

impl JavaClient for JrmpContext {
    fn open(self: Arc<Self>, server: JavaServer) -> Result<Arc<dyn JavaService>> {
        let JavaServer { url, stub, contract, map, peers } = server;
        if let Some(stub) = stub {
            let Stub { endpoint, id } = read_stub(&stub_bytes(&stub)?)?;
            let jvm = self.jvms.at(&endpoint, &peers, &self.budget).ok();
            let bound = Arc::new(BoundStub(jvm.map(|jvm| (jvm.hold(id), id))));
            let first = bound.clone();
            tokio::spawn(async move { first.connect().await });
            return Ok(bound);
        }
        let (mapping, peers) = (Mapping::new(&contract, &map)?, Arc::new(peers));
        Ok(Arc::new(Server {
            context: Arc::downgrade(&self),
            url,
            mapping,
            peers,
            found: Mutex::default(),
        }))
    }
}

impl JavaService for BoundStub {
    fn connect(&self) -> BoxFuture<'_, Result<()>> {
        Box::pin(async {
            let Some((lease, id)) = &self.0 else { return Ok(()) };
            lease.jvm.first_dirty(&[*id]).await
        })
    }

    fn call(&self, _: Call) -> BoxFuture<'_, Result<Reply>> {
        Box::pin(async {
            Err(ErrorKind::NoSuchFunction.error("only Java clients can call this stub"))
        })
    }
}

impl JavaService for Server {
    fn connect(&self) -> BoxFuture<'_, Result<()>> {
        Box::pin(async { self.object(None).await.map(drop) })
    }

    fn call(&self, call: Call) -> BoxFuture<'_, Result<Reply>> {
        Box::pin(async move {
            let object = self.object(None).await?;
            match object.call(call.clone()).await {
                // The call has not run, and the server may have restarted.
                Err(error)
                    if matches!(error.kind(), ErrorKind::NoSuchObject | ErrorKind::Unreachable) =>
                {
                    self.object(Some(&object)).await?.call(call).await
                }
                outcome => outcome,
            }
        })
    }
}

impl Server {
    /// The server's object. It is looked up if it is not known, or is the one that is `stale`.
    async fn object(&self, stale: Option<&Arc<Callback>>) -> Result<Arc<Callback>> {
        let mut found = self.found.lock().await;
        found.take_if(|known| stale.is_some_and(|stale| Arc::ptr_eq(known, stale)));
        if let Some(known) = &*found {
            return Ok(known.clone());
        }
        let object = Box::pin(self.look_up()).await.map_err(|cause| match cause.kind() {
            ErrorKind::Denied | ErrorKind::TypeMismatch => cause,
            // Whatever failed, the call has not run.
            _ => {
                let error = ErrorKind::Unreachable.error(format!(
                    "cannot look up {}: {}",
                    self.url,
                    cause.message()
                ));
                cause.help().into_iter().fold(error, farcall_wire::Error::with_help)
            }
        })?;
        Ok(found.insert(Arc::new(object)).clone())
    }

    async fn look_up(&self) -> Result<Callback> {
        let context = self
            .context
            .upgrade()
            .ok_or_else(|| ErrorKind::Unreachable.error("the host has shut down"))?;
        let RmiUrl { host, port, tls, name } = self.url.clone();
        let endpoint =
            Endpoint { host, port, security: if tls { Security::Tls } else { Security::Plain } };
        let (registry, mut call) =
            (context.jvms.at(&endpoint, &self.peers, &context.budget)?, registry_call(LOOKUP));
        call.string(&name);
        let response =
            registry.exchange(&call.bytes, (ONE_RESULT, &self.mapping.forms), MAX_STUB).await?;
        if response.threw {
            return Err(response.failure());
        }
        let graph = response.graph();
        let object = graph.object(graph.objects[0]);
        let stub = object
            .and_then(|it| Stub::read(&graph, it, self.mapping.forms.plain_sockets()))
            .ok_or_else(|| malformed("the name has no stub"))?;
        let is_invoker = object.is_some_and(|it| it.implements(invoker::INTERFACE));
        let jvm = context.jvms.at(&stub.endpoint, &self.peers, &context.budget)?;
        let lease = jvm.hold(stub.id);
        jvm.first_dirty(&[stub.id]).await?;
        registry.finish(response, true).await;

        let route = Arc::new(Route { client: stub.endpoint.host.clone(), server: None });
        let marshaller = Marshaller { door: &context, mapping: &self.mapping, route: &route };
        let mut object = Callback::new(
            &marshaller,
            stub,
            lease,
            self.mapping.service.clone(),
            self.peers.clone(),
        );
        object.is_invoker = is_invoker;
        Ok(object)
    }
}

/// The names in a Java registry, in order.
pub async fn list(url: &RmiUrl) -> Result<Vec<String>> {
    if url.tls {
        return Err(ErrorKind::Unreachable.error("a registry that speaks TLS cannot be listed"));
    }
    let ask = async {
        let stream = TcpStream::connect((&*url.host, url.port)).await;
        let stream = stream.map_err(|why| ErrorKind::Unreachable.error(why.to_string()))?;
        let mut channel = Channel::new(Box::pin(stream), &Budget::new(8 * SMALL_STREAM));
        handshake(&mut channel).await?;
        let response =
            Response::to(&registry_call(LIST).bytes, channel, ONE_RESULT, SMALL_STREAM).await?;
        let graph = response.graph();
        let names = graph.array(graph.objects[0]).ok_or_else(|| response.failure())?;
        Ok(Vec::from_iter(names.iter().filter_map(|name| Some(graph.text(*name)?.into_owned()))))
    };
    let names: Result<Vec<_>> = timeout(IO_TIMEOUT, ask).await.unwrap_or_else(|_| Err(too_slow()));
    let mut names = names.map_err(|cause| {
        ErrorKind::Unreachable
            .error(format!("cannot list {url}: {}", cause.message()))
            .with_help("check that a Java registry listens there")
    })?;
    names.sort();
    Ok(names)
}

fn registry_call(operation: usize) -> Writer {
    let header =
        [&ObjId::REGISTRY.0[..], &(operation as u32).to_be_bytes(), &INTERFACE_HASH.to_be_bytes()];
    Writer::new(wire::CALL, &header)
}

/// The stream that a binding keeps as `text`.
pub(super) fn stub_bytes(text: &str) -> Result<Vec<u8>> {
    BASE64.decode(text).map_err(malformed)
}

fn read_stub(bytes: &[u8]) -> Result<Stub> {
    let mut parser = Parser::default();
    let is_whole = parser.advance(bytes, Extent { data: 0, objects: 1 }, SMALL_STREAM)?;
    let graph = parser.graph(bytes);
    let stub = graph
        .objects
        .first()
        .filter(|_| is_whole)
        .and_then(|it| Stub::read(&graph, graph.object(*it)?, &[]));
    stub.ok_or_else(|| malformed("it holds no stub"))
}
