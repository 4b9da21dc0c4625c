//! `mcp`: functions as tools of the Model Context Protocol, in JSON-RPC on stdin and stdout.

use std::{collections::HashMap, path::Path, time::Duration};

use clap::Args;
use farcall_client::{Client, ClientOptions, Reference};
use farcall_gateway::tools::Tools;
use farcall_runtime::Descriptor;
use farcall_wire::Target;
use futures_util::{
    StreamExt as _,
    future::{AbortHandle, abortable},
    stream::FuturesUnordered,
};
use serde_json::{Value as Json, json};

use super::{bind::sandboxed, lines};
use crate::{
    arguments::{Sandbox, duration},
    code::{documented_wit, embedded_host},
    terminal::{Failure, Outcome, Output},
};

pub(crate) const HELP: &str = "\
A path, or a URL that is not farcall's own, is a component: it runs in a sandbox of this process, under
--policy. Anything else is a service at a host. With several, each tool's name starts with its service's.

Examples:
  farcall mcp https://example.com/weather.wasm --policy policy.toml
  farcall mcp calc //example.com/stock";

/// The versions of the protocol that it speaks, the latest first.
const VERSIONS: [&str; 4] = ["2025-11-25", "2025-06-18", "2025-03-26", "2024-11-05"];
/// Past this many calls under way, no more requests are read.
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

pub(super) async fn mcp(mcp: &Mcp, options: ClientOptions, output: Output) -> Outcome {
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
    serve(&tools, mcp.timeout, output).await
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

async fn serve(tools: &Tools, timeout: Duration, output: Output) -> Outcome {
    let (mut lines, mut calls) = (lines::stdin(), FuturesUnordered::new());
    let mut running: HashMap<String, AbortHandle> = HashMap::new();
    loop {
        let line = tokio::select! {
            Some(ended) = calls.next() => {
                if let Ok((id, outcome)) = ended {
                    running.remove(&Json::to_string(&id));
                    output.json_line(&response(&id, outcome))?;
                }
                continue;
            }
            Some(line) = lines.recv(), if calls.len() < MAX_CALLS => line,
            else => return Ok(()),
        };
        let line = line.map_err(|error| Failure::Io("read stdin", error))?;
        match serde_json::from_str::<Json>(&line) {
            _ if line.trim().is_empty() => {}
            Err(why) => output.json_line(&response(&Json::Null, Err((-32700, why.to_string()))))?,
            Ok(message) if !message.is_object() => {
                output.json_line(&response(
                    &Json::Null,
                    Err((-32600, "send one request a line".into())),
                ))?;
            }
            Ok(message) if message["method"] == "notifications/cancelled" => {
                running
                    .remove(&message["params"]["requestId"].to_string())
                    .inspect(AbortHandle::abort);
            }
            Ok(message) if message["id"].is_null() || message["method"].is_null() => {}
            Ok(request) => {
                let key = request["id"].to_string();
                let (call, abort) = abortable(async move {
                    (request["id"].clone(), answer(tools, &request, timeout).await)
                });
                running.insert(key, abort);
                calls.push(call);
            }
        }
    }
}

/// A result, or JSON-RPC's code and message.
type Answer = Result<Json, (i32, String)>;

async fn answer(tools: &Tools, request: &Json, timeout: Duration) -> Answer {
    let params = &request["params"];
    match request["method"].as_str().unwrap_or_default() {
        "initialize" => Ok(json!({
            "protocolVersion": VERSIONS.iter().find(|it| params["protocolVersion"] == **it).unwrap_or(&VERSIONS[0]),
            "capabilities": { "tools": {} },
            "serverInfo": { "name": "farcall", "version": env!("CARGO_PKG_VERSION") },
        })),
        "ping" => Ok(json!({})),
        "tools/list" => Ok(json!({ "tools": tools.list() })),
        "tools/call" => {
            let name = params["name"].as_str().unwrap_or_default();
            let unknown = || (-32602, format!("there is no tool `{name:.100}`"));
            tools.call(name, &params["arguments"], timeout).await.ok_or_else(unknown)
        }
        method => Err((-32601, format!("there is no method `{method:.100}`"))),
    }
}

fn response(id: &Json, answer: Answer) -> Json {
    match answer {
        Ok(result) => json!({ "jsonrpc": "2.0", "id": id, "result": result }),
        Err((code, message)) => {
            json!({ "jsonrpc": "2.0", "id": id, "error": { "code": code, "message": message } })
        }
    }
}
