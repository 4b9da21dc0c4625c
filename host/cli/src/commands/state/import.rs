//! `state import`. The whole file is read and checked before the host is asked to change anything.

use std::{
    fs::File,
    io::{self, IsTerminal as _, Read as _},
    path::PathBuf,
};

use farcall_client::hosting::state::{Contents, Scope};
use farcall_wire::{ErrorKind, text::Size};
use serde_json::json;

use super::{
    Remote, blocking,
    file::{self, Keys},
};
use crate::terminal::{Failure, Outcome, Output};

const MAX_FILE: u64 = 16 << 30;
/// A write is sent once it has this many keys or bytes. One key's state is never split.
const BATCH_KEYS: usize = 512;
const BATCH_BYTES: usize = 8 << 20;

pub(super) async fn import(
    remote: &Remote,
    path: Option<PathBuf>,
    replace: bool,
    output: Output,
) -> Outcome {
    let mut keys = select(blocking(move || read(path)).await?, &remote.scope);
    let (key_count, values) = (keys.len(), keys.values().map(|it| it.len()).sum::<usize>());
    if values == 0 && replace {
        let help = "to delete a service's state, use `farcall unbind NAME --purge`";
        return Err(Failure::usage("the file has no value for this target and bucket", help));
    }
    remote
        .each_page(|page| {
            if !replace {
                let error = ErrorKind::AlreadyBound.error("the state is not empty");
                return Err(error.with_help("to discard what is there, add --replace").into());
            }
            page.into_iter().for_each(|(place, _)| _ = keys.entry(place.key).or_default());
            Ok(())
        })
        .await?;
    send(remote, keys, replace).await?;
    let text = match remote.scope.service.as_str() {
        name if values == 1 => format!("imported 1 value into `{name}`"),
        name => format!("imported {values} values into `{name}`"),
    };
    output.either(text, || json!({ "keys": key_count, "values": values }))
}

async fn send(remote: &Remote, keys: Keys, replace: bool) -> Outcome {
    // Keys are emptied last, so that a file that the host refuses takes nothing away.
    let (filled, emptied): (Vec<_>, Vec<_>) = keys.into_iter().partition(|(_, it)| !it.is_empty());
    let is_one_key = filled.len() + emptied.len() == 1;
    for keys in [filled, emptied] {
        let (mut keys, mut batch, mut bytes) = (keys.into_iter(), Vec::new(), 0);
        while let Some((key, values)) = keys.next() {
            let values = values.into_iter().map(|((bucket, name), value)| (bucket, name, value));
            let values: Vec<_> = values.collect();
            bytes += values.iter().map(|it| it.0.len() + it.1.len() + it.2.len()).sum::<usize>();
            batch.push(Contents { key, values });
            if batch.len() == BATCH_KEYS || bytes >= BATCH_BYTES || keys.len() == 0 {
                let write = remote.states.write(&remote.scope, &batch, replace);
                remote.registry.with_token(write).await.map_err(|error| match is_one_key {
                    true => error,
                    false => error.with_note("each key has all of its old state or all of its new"),
                })?;
                (batch, bytes) = (Vec::new(), 0);
            }
        }
    }
    Ok(())
}

/// The part of a file that goes into `scope`. A file of one key goes into whichever key is named.
fn select(mut keys: Keys, Scope { key, bucket, .. }: &Scope) -> Keys {
    if key.is_some() {
        let values = match keys.len() {
            1 => keys.pop_first().map(|(_, values)| values),
            _ => keys.remove(key),
        };
        keys = values.map(|values| (key.clone(), values)).into_iter().collect();
    }
    keys.retain(|_, values| {
        values.retain(|(own, _), _| bucket.as_ref().is_none_or(|only| only == own));
        !values.is_empty()
    });
    keys
}

fn read(path: Option<PathBuf>) -> Outcome<Keys> {
    const HELP: &str = "name a file that `farcall state export` wrote";
    let path = path.filter(|path| path.as_os_str() != "-");
    let name = path.as_ref().map_or("stdin".into(), |path| path.display().to_string());
    let mut bytes = Vec::new();
    let read = match &path {
        Some(path) => File::open(path).and_then(|it| it.take(MAX_FILE).read_to_end(&mut bytes)),
        None if io::stdin().is_terminal() => return Err(Failure::usage("no file is given", HELP)),
        None => io::stdin().take(MAX_FILE).read_to_end(&mut bytes),
    };
    match read {
        Err(why) => Err(Failure::usage(format!("cannot read {name}: {why}"), HELP)),
        Ok(size) if size as u64 == MAX_FILE => {
            let message = format!("{name} is not under {}", Size(MAX_FILE));
            Err(Failure::usage(message, "export and import it by key or by bucket"))
        }
        Ok(_) => file::parse(bytes).map_err(|why| {
            let help = r#"a line looks like {"bucket": "default", "name": "count", "value": "7"}"#;
            Failure::usage(format!("{name} is not an export of state: {why}"), help)
        }),
    }
}
