//! wRPC's generated stubs, on its TCP transport, which opens a connection for each call.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use bytes::Bytes;
use wrpc_transport::tcp::Client;

use self::generated::bench::echo::echo::{self, Order};
use crate::load::{Caller, Result, Work, check, pattern, terms, timed};

mod generated {
    wit_bindgen_wrpc::generate!({
        path: "../wit",
        inline: "package bench:caller; world caller { import bench:echo/echo@0.1.0; }",
        world: "bench:caller/caller",
        generate_all,
        additional_derives: [PartialEq],
    });
}

pub fn new(address: &str) -> Result<impl Caller + use<>> {
    let order = |at: u32| Order {
        id: at.into(),
        customer: format!("customer-{at}"),
        quantity: at % 7,
        price: f64::from(at) * 1.25,
        tags: vec!["new".to_owned(), "priority".to_owned()],
    };
    Ok(Stub {
        client: Client::from(address.parse::<SocketAddr>()?),
        orders: (0..Work::ORDERS).map(order).collect(),
        bytes: pattern(Work::BYTES).into(),
    })
}

#[derive(Clone)]
struct Stub {
    client: Client<SocketAddr>,
    orders: Arc<[Order]>,
    bytes: Bytes,
}

impl Caller for Stub {
    async fn call(&mut self, work: Work) -> Result<Duration> {
        let Self { client, orders, bytes } = &*self;
        match work {
            Work::Add => {
                let (a, b, expected) = terms();
                let (took, sum) = timed(|| echo::add(client, (), a, b)).await;
                check(sum? == expected).map(|()| took)
            }
            Work::Orders => {
                let (took, batch) = timed(|| echo::orders(client, (), orders)).await;
                check(batch? == **orders).map(|()| took)
            }
            Work::Bytes => {
                let (took, data) = timed(|| echo::bytes(client, (), bytes)).await;
                check(data? == *bytes).map(|()| took)
            }
        }
    }
}
