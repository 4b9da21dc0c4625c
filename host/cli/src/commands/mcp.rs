//! `mcp`: functions as tools of the Model Context Protocol, on stdin and stdout.

use std::{io, path::Path, time::Duration};

use clap::Args;
use farcall_client::{Client, ClientOptions, Reference};
use farcall_gateway::tools::Tools;
use farcall_runtime::Descriptor;
use farcall_wire::Target;
use rmcp::{
    ErrorData, RoleServer, ServerHandler, ServiceExt as _,
    model::{
        CallToolRequestParams, CallToolResponse, CallToolResult, Implementation, ListToolsResult,
        PaginatedRequestParams, ServerCapabilities, ServerConfig,
    },
    service::{RequestContext, ServerInitializeError},
};
use serde::de::DeserializeOwned;
use serde_json::Value as Json;
use tokio::sync::Semaphore;

use super::bind::sandboxed;
use crate::{
    arguments::{Sandbox, duration},
    code::{documented_wit, embedded_host},
    terminal::{Failure, Outcome},
};

pub(crate) const HELP: &str = "\
A path, or a URL that is not farcall's own, is a component: it runs in a sandbox of this process, under
--policy. Anything else is a service at a host. With several, each tool's name starts with its service's.

Examples:
  farcall mcp https://example.com/weather.wasm --policy policy.toml
  farcall mcp calc //example.com/stock";

/// Past this many calls under way, more are refused.
const MAX_CALLS: usize = 256;

#[derive(Args)]
pub(crate) struct Mcp {
    /// Services, and components' paths or URLs
    #[arg(required = true, value_name = "TARGET|CODEBASE")]
    sources: Vec<String>,
    /// How long a tool may take
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = duration)]
    timeout: Duration,
    #[command(flatten)]
    sandbox: Sandbox,
}

pub(super) async fn mcp(mcp: &Mcp, options: ClientOptions) -> Outcome {
    let (host, client) = (embedded_host(&options.ca_files).await?, Client::new(options));
    let mut tools = Tools::default();
    for source in &mcp.sources {
        let service: Reference = if is_code(source) {
            let (descriptor, _) = sandboxed(Descriptor::new(source), &mcp.sandbox)?;
            let wit = documented_wit(source).await;
            host.load(descriptor.wit_among(wit)).await?.reference
        } else {
            client.lookup(source).await?
        };
        let name = source.split(['#', '?']).next().and_then(|it| Path::new(it).file_stem());
        let prefix =
            name.filter(|_| mcp.sources.len() > 1).map(|name| format!("{}_", name.display()));
        for function in
            tools.add(&prefix.unwrap_or_default(), &service, &service.contract().await?)?
        {
            tracing::warn!("`{function}` is left out: a tool cannot take or return an object");
        }
    }
    let server = Server { tools, timeout: mcp.timeout, calls: Semaphore::new(MAX_CALLS) };
    let ended = match server.serve(rmcp::transport::stdio()).await {
        Ok(running) => running.waiting().await.map(drop).map_err(io::Error::other),
        Err(ServerInitializeError::ConnectionClosed(_)) => Ok(()),
        Err(why) => Err(io::Error::other(why.to_string())),
    };
    ended.map_err(|why| Failure::Io("speak the Model Context Protocol", why))
}

fn is_code(source: &str) -> bool {
    let has_extension = [".wasm", ".wat"]
        .iter()
        .any(|it| source.split('#').next().is_some_and(|path| path.ends_with(it)));
    has_extension
        || source.contains("sha256:")
        || Path::new(source).is_file()
        || source.parse::<Target>().is_err()
}

struct Server {
    tools: Tools,
    timeout: Duration,
    calls: Semaphore,
}

impl ServerHandler for Server {
    fn get_info(&self) -> ServerConfig {
        ServerConfig::new(ServerCapabilities::builder().enable_tools().build())
            .with_server_info(Implementation::new("farcall", env!("CARGO_PKG_VERSION")))
    }

    async fn list_tools(
        &self,
        _: Option<PaginatedRequestParams>,
        _: RequestContext<RoleServer>,
    ) -> Result<ListToolsResult, ErrorData> {
        typed(self.tools.list()).map(ListToolsResult::with_all_items)
    }

    async fn call_tool(
        &self,
        CallToolRequestParams { name, arguments, .. }: CallToolRequestParams,
        context: RequestContext<RoleServer>,
    ) -> Result<CallToolResponse, ErrorData> {
        let busy = |_| ErrorData::internal_error(format!("{MAX_CALLS} calls are under way"), None);
        let (_permit, arguments) = (self.calls.try_acquire().map_err(busy)?, arguments.into());
        let call = context.ct.run_until_cancelled(self.tools.call(&name, &arguments, self.timeout));
        let result = call.await.ok_or_else(|| ErrorData::internal_error("cancelled", None))?;
        let unknown = || ErrorData::invalid_params(format!("there is no tool `{name:.100}`"), None);
        typed::<CallToolResult>(result.ok_or_else(unknown)?).map(Into::into)
    }
}

fn typed<T: DeserializeOwned>(json: Json) -> Result<T, ErrorData> {
    serde_json::from_value(json).map_err(|why| ErrorData::internal_error(why.to_string(), None))
}
