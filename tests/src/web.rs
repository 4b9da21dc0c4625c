//! A web server on loopback that records each request, and can hold one back or misbehave.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
};

use bytes::Bytes;
use tokio::{
    io::{
        self, AsyncBufReadExt as _, AsyncRead, AsyncReadExt as _, AsyncWrite, AsyncWriteExt as _,
    },
    net::TcpListener,
    sync::watch,
    task::{JoinHandle, JoinSet},
};
use tokio_rustls::TlsAcceptor;

use crate::{Authority, Port, until};

/// An HTTP/1.1 server. A path that it was not told of gets 404.
pub struct WebServer {
    port: Port,
    scheme: &'static str,
    site: Arc<Site>,
    accepting: JoinHandle<()>,
}

type Handler = Box<dyn FnMut(&Request) -> Response + Send>;

#[derive(Default)]
struct Site {
    pages: Mutex<HashMap<String, Response>>,
    fallback: Mutex<Option<Handler>>,
    requests: Mutex<Vec<Request>>,
    holding: watch::Sender<bool>,
}

/// A request that arrived.
#[derive(Clone, Debug)]
pub struct Request {
    /// The path and query.
    pub target: String,
    /// The request line and the headers.
    pub head: String,
    /// The body, if it had a `content-length`.
    pub body: String,
}

/// What to answer.
#[derive(Clone)]
pub enum Response {
    /// These bytes, and then the end of the connection.
    Raw(Bytes),
    /// These bytes, and then silence.
    Stall(Bytes),
    /// These bytes, and then zeros for ever.
    Endless(Bytes),
}

impl WebServer {
    /// Starts a server for `http:`.
    pub async fn start() -> Self {
        Self::listen(None).await
    }

    /// Starts a server for `https:`.
    pub async fn start_tls(authority: &Authority) -> Self {
        Self::listen(Some(authority.acceptor())).await
    }

    /// Starts a server for `https:`, with TLS settings of the test's own.
    pub async fn start_with(tls: rustls::ServerConfig) -> Self {
        Self::listen(Some(Arc::new(tls).into())).await
    }

    async fn listen(tls: Option<TlsAcceptor>) -> Self {
        let (port, site) = (Port::reserve(), Arc::new(Site::default()));
        let listener = TcpListener::bind(port.address()).await.unwrap();
        let scheme = if tls.is_some() { "https" } else { "http" };
        let accepting = tokio::spawn(accept(listener, tls, site.clone()));
        Self { port, scheme, site, accepting }
    }

    /// Serves `body` at `path` from now on, whatever the query, and returns its URL.
    pub fn put(&self, path: &str, body: impl AsRef<[u8]>) -> String {
        self.answer(path, Response::new(200, &[], body))
    }

    /// Answers `path` with `response` from now on, and returns its URL.
    pub fn answer(&self, path: &str, response: Response) -> String {
        self.site.pages.lock().unwrap().insert(path.to_owned(), response);
        self.url(path)
    }

    /// Has `handler` answer the paths that the server was not told of.
    pub fn otherwise(&self, handler: impl FnMut(&Request) -> Response + Send + 'static) {
        *self.site.fallback.lock().unwrap() = Some(Box::new(handler));
    }

    /// The URL of `path`. An empty path gives the origin.
    pub fn url(&self, path: &str) -> String {
        format!("{}://{}{path}", self.scheme, self.port.address())
    }

    /// The server's port.
    pub fn port(&self) -> u16 {
        self.port.number()
    }

    /// Every request so far, in order of arrival, answered or not.
    pub fn requests(&self) -> Vec<Request> {
        self.site.requests.lock().unwrap().clone()
    }

    /// The path and query of each request so far.
    pub fn targets(&self) -> Vec<String> {
        self.requests().into_iter().map(|request| request.target).collect()
    }

    /// Waits until `count` requests have arrived.
    pub async fn until_requests(&self, count: usize) {
        until(&format!("{count} requests"), async || self.requests().len() >= count).await;
    }

    /// Answers nothing until [`release`](Self::release). A guest that calls here is then known to
    /// be running, for as long as the test likes.
    pub fn hold(&self) {
        self.site.holding.send_replace(true);
    }

    /// Answers what was held, and what comes later.
    pub fn release(&self) {
        self.site.holding.send_replace(false);
    }

    /// Closes the server's connections, and refuses new ones.
    pub async fn stop(&mut self) {
        self.accepting.abort();
        let _ = (&mut self.accepting).await;
    }
}

impl Drop for WebServer {
    fn drop(&mut self) {
        self.accepting.abort();
    }
}

impl Request {
    /// The value of a header.
    pub fn header(&self, name: &str) -> Option<&str> {
        let mut headers = self.head.lines().filter_map(|line| line.split_once(": "));
        headers.find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value)
    }
}

impl Response {
    /// A well-formed response.
    pub fn new(status: u16, headers: &[(&str, &str)], body: impl AsRef<[u8]>) -> Self {
        let mut head = format!("HTTP/1.1 {status} -\r\nconnection: close\r\n");
        head.extend(headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")));
        head += &format!("content-length: {}\r\n\r\n", body.as_ref().len());
        Self::Raw([head.as_bytes(), body.as_ref()].concat().into())
    }

    /// A redirect.
    pub fn redirect(to: &str) -> Self {
        Self::new(302, &[("location", to)], "")
    }
}

async fn accept(listener: TcpListener, tls: Option<TlsAcceptor>, site: Arc<Site>) {
    let mut connections = JoinSet::new();
    while let Ok((stream, _)) = listener.accept().await {
        let (tls, site) = (tls.clone(), site.clone());
        connections.spawn(async move {
            match tls {
                Some(tls) => site.serve(tls.accept(stream).await?).await,
                None => site.serve(stream).await,
            }
        });
    }
}

impl Site {
    async fn serve(&self, stream: impl AsyncRead + AsyncWrite + Unpin) -> io::Result<()> {
        let (mut stream, mut head) = (io::BufReader::new(stream), String::new());
        while stream.read_line(&mut head).await? > "\r\n".len() {}
        let target = head.split(' ').nth(1).ok_or(io::ErrorKind::InvalidData)?.to_owned();
        let mut request = Request { target, head, body: String::new() };
        let length = request.header("content-length").and_then(|length| length.parse().ok());
        let mut body = Vec::new();
        (&mut stream).take(length.unwrap_or(0)).read_to_end(&mut body).await?;
        request.body = String::from_utf8_lossy(&body).into_owned();

        let path = request.target.split('?').next().unwrap_or_default();
        let page = self.pages.lock().unwrap().get(path).cloned();
        let page = page.or_else(|| Some(self.fallback.lock().unwrap().as_mut()?(&request)));
        self.requests.lock().unwrap().push(request);
        let _ = self.holding.subscribe().wait_for(|holding| !holding).await;

        let response = page.unwrap_or_else(|| Response::new(404, &[], "not found"));
        let (Response::Raw(start) | Response::Stall(start) | Response::Endless(start)) = &response;
        stream.write_all(start).await?;
        stream.flush().await?;
        match response {
            Response::Raw(_) => stream.shutdown().await,
            Response::Stall(_) => std::future::pending().await,
            Response::Endless(_) => {
                let zeros = vec![0; 1 << 20];
                loop {
                    stream.write_all(&zeros).await?;
                }
            }
        }
    }
}
