//! hyper's client, with a connection for each call that is in flight.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use http_body_util::{BodyExt as _, Full};
use hyper::{Request, body::Bytes, client::conn::http1, http::request::Builder};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;

use crate::{
    Result,
    load::{Caller, Work, check, terms, timed},
};

/// Calls `add` through the HTTP door.
pub fn json(address: &str) -> impl Caller + use<> {
    Json(Pool::new(address))
}

#[derive(Clone)]
struct Json(Pool);

impl Json {
    async fn add(&self, a: i32, b: i32) -> Result<i32> {
        let request = Request::post("/call/echo/add").header("host", &*self.0.address);
        let request = request.header("content-type", "application/json");
        Ok(serde_json::from_slice(&self.0.send(request, serde_json::to_vec(&[a, b])?).await?)?)
    }
}

impl Caller for Json {
    async fn call(&mut self, _: Work) -> Result<Duration> {
        let (a, b, expected) = terms();
        let (took, sum) = timed(|| self.add(a, b)).await;
        check(sum? == expected).map(|()| took)
    }
}

/// Posts a few bytes to a web app that sends them back.
pub fn web(address: &str, path: &str) -> impl Caller + use<> {
    Web(Pool::new(address), path.into())
}

#[derive(Clone)]
struct Web(Pool, Arc<str>);

impl Caller for Web {
    async fn call(&mut self, _: Work) -> Result<Duration> {
        let (Self(pool, path), body) = (&*self, terms().0.to_le_bytes());
        let request = || Request::post(&**path).header("host", &*pool.address);
        let (took, answer) = timed(|| pool.send(request(), body.to_vec())).await;
        check(*answer? == body).map(|()| took)
    }
}

#[derive(Clone)]
struct Pool {
    address: Arc<str>,
    idle: Arc<Mutex<Vec<http1::SendRequest<Full<Bytes>>>>>,
}

impl Pool {
    fn new(address: &str) -> Self {
        let address = address.trim_start_matches("http://").split('/').next().unwrap_or_default();
        Self { address: address.into(), idle: Arc::default() }
    }

    /// Returns the body of the response.
    async fn send(&self, request: Builder, body: Vec<u8>) -> Result<Bytes> {
        let idle = self.idle.lock().unwrap().pop();
        let mut sender = match idle {
            Some(sender) => sender,
            None => self.connect().await?,
        };
        sender.ready().await?;
        let response = sender.send_request(request.body(body.into())?).await?;
        let status = response.status();
        let body = response.into_body().collect().await?.to_bytes();
        if !status.is_success() {
            return Err(format!("{status}: {}", String::from_utf8_lossy(&body)).into());
        }
        self.idle.lock().unwrap().push(sender);
        Ok(body)
    }

    async fn connect(&self) -> Result<http1::SendRequest<Full<Bytes>>> {
        let stream = TcpStream::connect(&*self.address).await?;
        stream.set_nodelay(true)?;
        let (sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        Ok(sender)
    }
}
