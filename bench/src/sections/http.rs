//! `add` as JSON through the HTTP door, against gRPC.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use http_body_util::{BodyExt as _, Full};
use hyper::{Request, body::Bytes, client::conn::http1};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;

use crate::{
    Result,
    comparison::{Candidate, Case, Comparison},
    host::{Host, PLAIN},
    load::{self, Caller, Work, check, timed},
    peer::Peer,
    report::Report,
    timing::{Scale, Spread},
};

const DOOR: Candidate = Candidate { system: "farcall", settings: "HTTP/1.1 and JSON" };

pub async fn run(scale: Scale, report: &mut Report) -> Result {
    let host = Host::with(&["--listen", PLAIN, "--http", PLAIN], "")?;
    host.echo().await?;
    let address = host.process.address()?.trim_start_matches("http://").into();
    let pool = Pool { address, idle: Arc::default() };
    let mut peers = Vec::new();
    for settings in ["current-thread", "multi-thread"] {
        peers.push((Candidate { system: "tonic", settings }, Peer::rust("tonic", settings)?));
    }
    let mut figures = Comparison::default();
    for _ in scale.rounds() {
        for case in [Case::ADD, Case::CONCURRENT] {
            figures.add(DOOR, case, load::tasks(&pool, case.work, case.callers, scale.time).await?);
            for (candidate, peer) in &mut peers {
                figures.add(*candidate, case, peer.round(case, scale.time)?);
            }
        }
    }
    report.say(figures.full_table());
    let [door, tonic] = [DOOR.system, "tonic"]
        .map(|system| figures.score(system, Case::CONCURRENT).map_or(f64::NAN, Spread::median));
    report.at_least("HTTP `add`, 64 callers: calls a second against tonic", door / tonic, 1.0, "×");
    Ok(())
}

/// hyper's client, with a connection for each call that is in flight.
#[derive(Clone)]
struct Pool {
    address: Arc<str>,
    idle: Arc<Mutex<Vec<http1::SendRequest<Full<Bytes>>>>>,
}

impl Pool {
    async fn add(&self, a: i32, b: i32) -> Result<i32> {
        let idle = self.idle.lock().unwrap().pop();
        let mut sender = match idle {
            Some(sender) => sender,
            None => self.connect().await?,
        };
        let request = Request::post("/call/echo/add").header("host", &*self.address);
        let request = request.header("content-type", "application/json");
        sender.ready().await?;
        let response = sender.send_request(request.body(serde_json::to_vec(&[a, b])?.into())?);
        let body = response.await?.into_body().collect().await?.to_bytes();
        self.idle.lock().unwrap().push(sender);
        Ok(serde_json::from_slice(&body)?)
    }

    async fn connect(&self) -> Result<http1::SendRequest<Full<Bytes>>> {
        let stream = TcpStream::connect(&*self.address).await?;
        stream.set_nodelay(true)?;
        let (sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        Ok(sender)
    }
}

impl Caller for Pool {
    async fn call(&mut self, _: Work) -> Result<Duration> {
        let (a, b, expected) = crate::load::terms();
        let (took, sum) = timed(|| self.add(a, b)).await;
        check(sum? == expected).map(|()| took)
    }
}
