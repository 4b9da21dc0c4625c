//! tonic, on one connection.

use std::time::{Duration, Instant};

use futures_util::{StreamExt as _, stream::BoxStream};
use tokio::net::TcpListener;
use tonic::{
    Request, Response, Status,
    transport::{Channel, Endpoint, Server, server::TcpIncoming},
};

use self::generated::{
    echo_client::EchoClient,
    echo_server::{Echo, EchoServer},
};
use crate::{
    Inputs, Order,
    load::{Caller, Result, Work, check, timed},
};

mod generated {
    include!(concat!(env!("OUT_DIR"), "/bench.Echo.rs"));
}

/// So that no message waits for flow control, or is cut into frames.
const WINDOW: u32 = 16 << 20;
const FRAME: u32 = 2 << 20;

#[derive(Clone, prost::Message)]
pub struct Terms {
    #[prost(sint32, tag = "1")]
    a: i32,
    #[prost(sint32, tag = "2")]
    b: i32,
}

#[derive(Clone, prost::Message)]
pub struct Sum {
    #[prost(sint32, tag = "1")]
    sum: i32,
}

#[derive(Clone, prost::Message)]
pub struct Batch {
    #[prost(message, repeated, tag = "1")]
    orders: Vec<Order>,
}

#[derive(Clone, prost::Message)]
pub struct Data {
    #[prost(bytes = "bytes", tag = "1")]
    bytes: bytes::Bytes,
}

#[derive(Clone, prost::Message)]
pub struct Repeated {
    #[prost(message, repeated, tag = "1")]
    orders: Vec<Order>,
    #[prost(uint32, tag = "2")]
    times: u32,
}

type Answer<T> = std::result::Result<Response<T>, Status>;

struct Service;

#[tonic::async_trait]
impl Echo for Service {
    type RepeatStream = BoxStream<'static, std::result::Result<Batch, Status>>;

    async fn repeat(&self, request: Request<Repeated>) -> Answer<Self::RepeatStream> {
        let Repeated { orders, times } = request.into_inner();
        let batches = futures_util::stream::repeat(Batch { orders }).take(times as usize);
        Ok(Response::new(batches.map(Ok).boxed()))
    }

    async fn add(&self, request: Request<Terms>) -> Answer<Sum> {
        let Terms { a, b } = request.into_inner();
        Ok(Response::new(Sum { sum: a.wrapping_add(b) }))
    }

    async fn orders(&self, request: Request<Batch>) -> Answer<Batch> {
        Ok(Response::new(request.into_inner()))
    }

    async fn bytes(&self, request: Request<Data>) -> Answer<Data> {
        Ok(Response::new(request.into_inner()))
    }
}

pub async fn serve(listener: TcpListener) -> Result {
    let server = Server::builder()
        .initial_stream_window_size(WINDOW)
        .initial_connection_window_size(WINDOW)
        .max_frame_size(FRAME);
    let incoming = TcpIncoming::from(listener).with_nodelay(Some(true));
    Ok(server.serve_with_incoming(EchoServer::new(Service), incoming).await?)
}

pub async fn connect(address: &str, inputs: &'static Inputs) -> Result<impl Caller> {
    Ok(Stub(client(address).await?, inputs))
}

/// Each message has a whole batch, which is quicker than a message for each order.
pub async fn stream(address: &str, inputs: &Inputs) -> Result {
    let mut echo = client(address).await?;
    for line in std::io::stdin().lines() {
        let (times, started, mut count) = (line?.parse()?, Instant::now(), 0);
        let mut batches = echo.repeat(Repeated { orders: inputs.orders.clone(), times }).await?;
        while let Some(batch) = batches.get_mut().message().await? {
            count += batch.orders.len();
        }
        check(count == inputs.orders.len() * times as usize)?;
        println!("{}", count as f64 / started.elapsed().as_secs_f64());
    }
    Ok(())
}

async fn client(address: &str) -> Result<EchoClient<Channel>> {
    let endpoint = Endpoint::from_shared(format!("http://{address}"))?
        .tcp_nodelay(true)
        .initial_stream_window_size(WINDOW)
        .initial_connection_window_size(WINDOW)
        .max_frame_size(FRAME);
    Ok(EchoClient::new(endpoint.connect().await?))
}

#[derive(Clone)]
struct Stub(EchoClient<Channel>, &'static Inputs);

impl Caller for Stub {
    async fn call(&mut self, work: Work) -> Result<Duration> {
        let Self(echo, inputs) = self;
        match work {
            Work::Add => {
                let (a, b, sum) = crate::load::terms();
                let (took, answer) = timed(|| echo.add(Terms { a, b })).await;
                check(answer?.get_ref().sum == sum).map(|()| took)
            }
            Work::Orders => {
                let batch = Batch { orders: inputs.orders.clone() };
                let (took, answer) = timed(|| echo.orders(batch)).await;
                check(answer?.get_ref().orders == inputs.orders).map(|()| took)
            }
            Work::Bytes => {
                let data = Data { bytes: inputs.bytes.clone() };
                let (took, answer) = timed(|| echo.bytes(data)).await;
                check(answer?.get_ref().bytes == inputs.bytes).map(|()| took)
            }
        }
    }
}
