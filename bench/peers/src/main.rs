//! The work of `bench/wit/echo.wit` on tonic and on tarpc.
//!
//! ```text
//! peers tonic|tarpc current-thread|multi-thread serve
//! peers tonic|tarpc current-thread|multi-thread call ADDRESS
//! peers tonic current-thread|multi-thread stream ADDRESS
//! ```
//!
//! `serve` prints where it listens. `call` reads lines of `WORK CALLERS SECONDS`, and answers each
//! with the figures of one round. `stream` reads counts of batches, and answers with orders a second.

#[path = "../../src/load.rs"]
mod load;
mod on_tarpc;
mod on_tonic;

use load::{Result, Work, call_rounds, runtime};
use serde::{Deserialize, Serialize};
use tokio::net::TcpListener;

#[derive(Clone, PartialEq, Serialize, Deserialize, prost::Message)]
struct Order {
    #[prost(uint64, tag = "1")]
    id: u64,
    #[prost(string, tag = "2")]
    customer: String,
    #[prost(uint32, tag = "3")]
    quantity: u32,
    #[prost(double, tag = "4")]
    price: f64,
    #[prost(string, repeated, tag = "5")]
    tags: Vec<String>,
}

/// What is sent, and must come back.
struct Inputs {
    orders: Vec<Order>,
    bytes: bytes::Bytes,
}

fn main() -> Result {
    let args: Vec<String> = std::env::args().skip(1).collect();
    let args: Vec<&str> = args.iter().map(String::as_str).collect();
    match args[..] {
        ["tonic", name, "serve"] => {
            runtime(name)?.block_on(async { on_tonic::serve(listen().await?).await })
        }
        ["tarpc", name, "serve"] => {
            runtime(name)?.block_on(async { on_tarpc::serve(listen().await?).await })
        }
        ["tonic", name, "call", at] => call_rounds(name, on_tonic::connect(at, inputs())),
        ["tonic", name, "stream", at] => runtime(name)?.block_on(on_tonic::stream(at, inputs())),
        ["tarpc", name, "call", at] => call_rounds(name, on_tarpc::connect(at, inputs())),
        _ => Err(USAGE.into()),
    }
}

const USAGE: &str =
    "usage: peers tonic|tarpc current-thread|multi-thread serve|call|stream ADDRESS";

async fn listen() -> Result<TcpListener> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    println!("listening on {}", listener.local_addr()?);
    Ok(listener)
}

fn inputs() -> &'static Inputs {
    let order = |at: u32| Order {
        id: at.into(),
        customer: format!("customer-{at}"),
        quantity: at % 7,
        price: f64::from(at) * 1.25,
        tags: vec!["new".to_owned(), "priority".to_owned()],
    };
    let orders = (0..Work::ORDERS).map(order).collect();
    Box::leak(Box::new(Inputs { orders, bytes: load::pattern(Work::BYTES).into() }))
}
