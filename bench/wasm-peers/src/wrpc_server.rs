//! Serves the echo component with wRPC's runtime for wasmtime.
//!
//! All calls share one instance, as on farcall. wRPC's own command would start one for each call.

use std::{collections::HashMap, net::SocketAddr, pin::pin, sync::Arc};

use futures_util::StreamExt as _;
use tokio::{net::TcpListener, sync::Mutex};
use wasmtime::{
    Config, Engine, Store,
    component::{Component, Linker, ResourceTable},
};
use wasmtime_wasi::{WasiCtx, WasiCtxView, WasiView};
use wrpc_runtime_wasmtime::{ServeExt as _, SharedResourceTable, WrpcCtx, WrpcCtxView, WrpcView};
use wrpc_transport::{Server, tcp::Client};

use crate::load::{Result, Work};

const INTERFACE: &str = "bench:echo/echo@0.1.0";

pub async fn serve(file: &str) -> Result {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;

    // The guest has no async functions, and support for them slows each call.
    let engine = Engine::new(Config::new().concurrency_support(false))?;
    let component = Component::from_file(&engine, file)?;
    let mut linker = Linker::new(&engine);
    linker.define_unknown_imports_as_traps(&component)?;
    let wrpc = Wrpc { client: address.into(), resources: SharedResourceTable::default() };
    let state = State { table: ResourceTable::new(), wasi: WasiCtx::default(), wrpc };
    let mut store = Store::new(&engine, state);
    let instance = linker.instantiate_async(&mut store, &component).await?;
    let interface = component.get_export_index(None, INTERFACE);

    let (server, store) = (Server::default(), Arc::new(Mutex::new(store)));
    let mut functions = Vec::new();
    for name in Work::ALL.map(Work::name) {
        let signature = {
            let store = &mut *store.lock().await;
            let index = component.get_export_index(interface.as_ref(), name);
            let function = index.and_then(|index| instance.get_func(&mut *store, index));
            function.ok_or_else(|| format!("{file} has no `{name}` of {INTERFACE}"))?.ty(store)
        };
        let calls = server.serve_function_shared(
            store.clone(),
            instance,
            [],
            HashMap::new(),
            [],
            signature,
            INTERFACE,
            name,
        );
        functions.push(Box::pin(calls.await?));
    }
    tokio::spawn(async move {
        let mut calls = pin!(futures_util::stream::select_all(functions));
        while let Some(Ok((_, call))) = calls.next().await {
            if let Err(error) = call.await {
                eprintln!("error: {error:#}");
            }
        }
    });
    println!("listening on {address}");
    loop {
        server.accept(&listener).await.map_err(|error| error.to_string())?;
    }
}

/// What wRPC demands of a store. The guest imports nothing, so none of it is used.
struct State {
    table: ResourceTable,
    wasi: WasiCtx,
    wrpc: Wrpc,
}

struct Wrpc {
    client: Client<SocketAddr>,
    resources: SharedResourceTable,
}

impl WasiView for State {
    fn ctx(&mut self) -> WasiCtxView<'_> {
        WasiCtxView { ctx: &mut self.wasi, table: &mut self.table }
    }
}

impl WrpcView for State {
    type Invoke = Client<SocketAddr>;

    fn wrpc(&mut self) -> WrpcCtxView<'_, Self::Invoke> {
        WrpcCtxView { ctx: &mut self.wrpc, table: &mut self.table }
    }
}

impl WrpcCtx<Client<SocketAddr>> for Wrpc {
    fn context(&self) {}

    fn client(&self) -> &Client<SocketAddr> {
        &self.client
    }

    fn shared_resources(&mut self) -> &mut SharedResourceTable {
        &mut self.resources
    }
}
