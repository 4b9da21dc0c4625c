//! `state`: a service's durable state, from outside.

mod file;
mod import;

use std::path::PathBuf;

use clap::{Args, Subcommand, ValueHint};
use farcall_client::{
    Client,
    hosting::{
        Registry,
        prelude::*,
        state::{ID, Place, Scope, States},
    },
};
use farcall_wire::{
    ErrorKind, Target,
    text::{Escaped, Size},
};
use serde_json::json;

use crate::{
    arguments::parsed,
    terminal::{Outcome, Output, table},
};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// List the values, with their sizes
    List(Selection),
    /// Print one value
    Get {
        #[command(flatten)]
        selection: Selection,
        /// The name that the guest gave it
        name: String,
    },
    /// Print every value, as a line of JSON each
    Export(Selection),
    /// Load what `export` printed
    Import {
        #[command(flatten)]
        selection: Selection,
        /// The file [default: stdin]
        #[arg(value_hint = ValueHint::FilePath)]
        file: Option<PathBuf>,
        /// Discard the state that is there
        #[arg(long)]
        replace: bool,
    },
}

#[derive(Args)]
pub(crate) struct Selection {
    /// NAME, //HOST/NAME or farcall://HOST:PORT/NAME. With ?key=K after it, only that key
    #[arg(value_parser = parsed::<Target>)]
    target: Target,
    /// Only this bucket [default: every one; for `get`, the one called default]
    #[arg(long, value_name = "NAME")]
    bucket: Option<String>,
    /// Which state, if an unbound name has kept one in several groups
    #[arg(long, value_name = "NAME")]
    group: Option<String>,
}

/// The selected state, and the stubs that reach it.
struct Remote {
    registry: Registry,
    states: States,
    scope: Scope,
}

pub(super) async fn state(client: &Client, command: Command, output: Output) -> Outcome {
    match command {
        Command::List(selection) => list(&selection.at(client)?, output).await,
        Command::Get { selection, name } => get(&selection.at(client)?, &name, output).await,
        Command::Export(selection) => export(&selection.at(client)?, output).await,
        Command::Import { selection, file, replace } => {
            import::import(&selection.at(client)?, file, replace, output).await
        }
    }
}

async fn list(remote: &Remote, output: Output) -> Outcome {
    let (mut is_empty, for_a_person) = (true, output.is_terminal() && !output.json);
    let print = |page: Vec<(Place, u64)>| {
        is_empty &= page.is_empty();
        if output.json {
            return output.json_lines(page.into_iter().map(|(place, size)| {
                json!({ "key": place.key, "bucket": place.bucket, "name": place.name, "size": size })
            }));
        }
        let cells = |(Place { key, bucket, name }, size)| {
            let size = if for_a_person { Size(size).to_string() } else { size.to_string() };
            [key.unwrap_or_else(|| "-".into()), bucket, name, size]
        };
        let line = |cells: [String; 4]| {
            cells.map(|cell| Escaped(&cell).to_string().replace('\t', "\\t")).join("\t") + "\n"
        };
        let rows = page.into_iter().map(cells);
        match for_a_person {
            true => output.bytes(table(["KEY", "BUCKET", "NAME", "SIZE"], rows).as_bytes()),
            false => output.bytes(rows.map(line).collect::<String>().as_bytes()),
        }
    };
    remote.each_page(print).await?;
    if is_empty && for_a_person { output.line("there is no state") } else { Ok(()) }
}

async fn get(remote: &Remote, name: &str, output: Output) -> Outcome {
    let Remote { registry, states, scope } = remote;
    let bucket = scope.bucket.clone().unwrap_or_else(|| file::DEFAULT_BUCKET.into());
    let value = registry.with_token(states.get(scope, name)).await?.ok_or_else(|| {
        ErrorKind::NotBound
            .error(format!("the bucket {bucket:?} has no value named {name:?}"))
            .with_help("`farcall state list` shows what there is")
    })?;
    if output.json {
        let place = Place { key: scope.key.clone(), bucket, name: name.into() };
        output.json_line(&file::line(place, value))
    } else if output.is_terminal() {
        output.either(String::from_utf8_lossy(&value), || json!(null))
    } else {
        output.bytes(&value)
    }
}

async fn export(remote: &Remote, output: Output) -> Outcome {
    let dump = remote.registry.with_token(remote.states.read(&remote.scope)).await?;
    loop {
        let values = dump.next().result_limit(1 << 30).await?;
        if values.is_empty() {
            return Ok(());
        }
        // A pager may stop reading for longer than the dump's lease, which this thread renews.
        let lines = values.into_iter().map(|(place, value)| file::line(place, value));
        blocking(move || output.json_lines(lines)).await?;
    }
}

impl Selection {
    fn at(mut self, client: &Client) -> Outcome<Remote> {
        let key = self.target.key.take();
        let (registry, name) = client.registry_of(&self.target)?;
        let bucket = self.bucket.map(file::bucket);
        let scope = Scope { service: name.to_string(), group: self.group, key, bucket };
        Ok(Remote { states: registry.well_known(ID)?, registry, scope })
    }
}

impl Remote {
    /// Hands over what is in the scope, in pages that are not empty.
    async fn each_page(&self, mut take: impl FnMut(Vec<(Place, u64)>) -> Outcome) -> Outcome {
        let mut after = None;
        loop {
            let page = self.states.sizes(&self.scope, after.as_deref());
            let page = self.registry.with_token(page).await?;
            if !page.sizes.is_empty() {
                take(page.sizes)?;
            }
            after = page.next;
            if after.is_none() {
                return Ok(());
            }
        }
    }
}

async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    let done = tokio::task::spawn_blocking(work).await;
    done.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()))
}
