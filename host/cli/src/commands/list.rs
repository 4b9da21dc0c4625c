//! `list`: a table for a person, and bare names for a pipe.

use farcall_client::{Binding, Client};
use farcall_runtime::doors::RmiUrl;
use farcall_wire::{Address, text::Escaped};
use serde_json::json;

use crate::{
    arguments::parsed,
    terminal::{Outcome, Output, table},
};

/// Enough of `sha256:HEX` to tell versions apart.
pub(super) const SHORT_DIGEST: usize = "sha256:".len() + 12;

/// A host's, or Java's.
#[derive(Clone)]
pub(crate) enum Registry {
    Host(Address),
    Java(RmiUrl),
}

pub(crate) fn registry(text: &str) -> Result<Registry, String> {
    RmiUrl::parse(text)
        .map_or_else(|| parsed(text).map(Registry::Host), |url| url.map(Registry::Java))
}

pub(super) async fn list(client: &Client, registry: Option<Registry>, output: Output) -> Outcome {
    let host = match registry {
        Some(Registry::Java(url)) => {
            let names = farcall_gateway::jrmp::list(&url).await?;
            let text: String = names
                .iter()
                .map(|name| format!("{}\n", Escaped(name).to_string().replace('\n', "\\n")))
                .collect();
            return output
                .either(text, || names.iter().map(|name| json!({ "name": name })).collect());
        }
        Some(Registry::Host(address)) => Some(address),
        None => None,
    };
    let bindings = client.list(host.as_ref()).await?;
    let text = match output.is_terminal() {
        true if bindings.is_empty() => {
            "nothing is bound; `farcall bind NAME CODEBASE` adds a service".to_owned()
        }
        true => table(["NAME", "MODE", "GROUP", "CODE", "INTERFACES"], bindings.iter().map(row)),
        false => bindings.iter().map(|binding| binding.name.replace('\n', "\\n") + "\n").collect(),
    };
    let entry = |it: &Binding| json!({ "name": it.name, "mode": it.mode, "group": it.group, "digest": it.digest, "interfaces": it.interfaces });
    output.either(text, || bindings.iter().map(entry).collect())
}

fn row(binding: &Binding) -> [String; 5] {
    let or_dash = |cell: &Option<String>| cell.clone().unwrap_or_else(|| "-".to_owned());
    [
        binding.name.clone(),
        binding.mode.clone().unwrap_or_else(|| "reference".to_owned()),
        or_dash(&binding.group),
        or_dash(&binding.digest).chars().take(SHORT_DIGEST).collect(),
        binding.interfaces.join(", "),
    ]
}
