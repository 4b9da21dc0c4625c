//! `list`: a table for a person, and bare names for a pipe.

use farcall_client::{Binding, Client};
use farcall_wire::Address;
use serde_json::json;

use crate::terminal::{Outcome, Output, table};

/// Enough of `sha256:HEX` to tell versions apart.
pub(super) const SHORT_DIGEST: usize = "sha256:".len() + 12;

pub(super) async fn list(client: &Client, host: Option<Address>, output: Output) -> Outcome {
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
