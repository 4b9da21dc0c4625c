//! `secrets` and settings, through wasi:config. A secret is read each time the guest asks, so a
//! rotated one needs no restart, and the log learns to hide it before the guest gets it.

use std::{collections::BTreeMap, fs::File, io::Read as _, path::Path, sync::Arc};

use farcall_wire::{
    ErrorKind, Result,
    text::{Detect, Size, decode},
};
use wasmtime::{
    StoreContextMut,
    component::{ComponentType, Linker, Lower},
};

use super::{HasCapabilities, InstanceLog};
use crate::{
    base::files::blocking,
    policy::{Policy, SecretSource},
};

/// One interface under the names that it has had.
pub(super) const INTERFACES: [&str; 3] = [
    "wasi:config/store@0.2.0-rc.1",
    "wasi:config/store@0.2.0-draft",
    "wasi:config/runtime@0.2.0-draft",
];

const MAX_SIZE: u64 = 256 << 10;

type Entries = Result<Vec<(String, String)>, ConfigError>;

#[derive(ComponentType, Lower, Debug, PartialEq)]
#[component(variant)]
pub(super) enum ConfigError {
    #[component(name = "upstream")]
    #[expect(dead_code, reason = "the type must match the interface's")]
    Upstream(String),
    #[component(name = "io")]
    Io(String),
}

pub(super) fn link<T: HasCapabilities>(linker: &mut Linker<T>) -> wasmtime::Result<()> {
    for name in INTERFACES {
        let mut config = linker.instance(name)?;
        config.func_wrap_async("get", |store, (key,): (String,)| {
            Box::new(async move {
                let found = serve(store, Some(key)).await;
                Ok((found.map(|mut entries| entries.pop().map(|(_, value)| value)),))
            })
        })?;
        config.func_wrap_async("get-all", |store, ()| {
            Box::new(async move { Ok((serve(store, None).await,)) })
        })?;
    }
    Ok(())
}

/// Answers a guest. A worker asks its host, and then hides the secrets in its own log too.
async fn serve<T: HasCapabilities>(
    mut store: StoreContextMut<'_, T>,
    key: Option<String>,
) -> Entries {
    let log = store.data_mut().capabilities().log.clone();
    let Some(relay) = store.data().relay().cloned() else { return read(&log, key).await };
    let entries = relay.config(key).await.map_err(ConfigError::Io)?;
    let secrets = entries.iter().filter(|(name, _)| log.policy().secrets().contains_key(name));
    secrets.for_each(|(_, value)| log.hide(value));
    Ok(entries)
}

/// Reads the setting or secret `key`, or all of them.
pub(super) async fn read(log: &Arc<InstanceLog>, key: Option<String>) -> Entries {
    let Some(key) = key else { return get_all(log).await };
    Ok(Vec::from_iter(get(log, &key).await?.map(|value| (key, value))))
}

/// Stored secrets are checked where they are kept.
pub(super) fn check(policy: &Policy) -> Result<()> {
    policy.secrets().iter().try_for_each(|(name, source)| match source {
        SecretSource::File(path) => from_file(name, path).map(drop),
        SecretSource::Env(variable) => from_variable(name, variable).map(drop),
        SecretSource::Stored(_) => Ok(()),
    })
}

pub(super) fn check_names(policy: &Policy, settings: &BTreeMap<String, String>) -> Result<()> {
    match policy.secrets().keys().find(|name| settings.contains_key(*name)) {
        None => Ok(()),
        Some(name) => Err(ErrorKind::Codebase
            .error(format!("`{name}` is both a setting and a secret"))
            .with_help("the guest reads both through wasi:config: remove or rename one")),
    }
}

pub(super) async fn get(log: &Arc<InstanceLog>, key: &str) -> Result<Option<String>, ConfigError> {
    let Some(source) = log.policy().secrets().get(key) else {
        return Ok(log.settings().get(key).cloned());
    };
    let name = key.to_owned();
    let value = match source.clone() {
        SecretSource::File(path) => blocking(move || from_file(&name, &path)).await,
        SecretSource::Env(variable) => from_variable(&name, &variable),
        SecretSource::Stored(name) => log.stored_secret(name).await,
    };
    value.inspect(|value| log.hide(value)).map(Some).map_err(|error| {
        log.report(error.message(), error.help());
        // Where the host keeps it is none of the guest's business.
        ConfigError::Io(format!("the host cannot read the secret {key}; its log says why"))
    })
}

pub(super) async fn get_all(log: &Arc<InstanceLog>) -> Entries {
    let mut all = log.settings().clone();
    for name in log.policy().secrets().keys() {
        all.extend(get(log, name).await?.map(|value| (name.clone(), value)));
    }
    Ok(all.into_iter().collect())
}

fn from_file(name: &str, path: &Path) -> Result<String> {
    read_file(path).map_err(|why| {
        ErrorKind::Codebase
            .error(format!("cannot read the secret {name} from {}: {why}", path.display()))
            .with_help("put the secret in that file on the host's machine")
    })
}

fn from_variable(name: &str, variable: &str) -> Result<String> {
    std::env::var(variable).map_err(|why| {
        // The error's own text would show the value.
        let unset = why == std::env::VarError::NotPresent;
        let why = if unset { "it is not set" } else { "it is not text" };
        ErrorKind::Codebase
            .error(format!("cannot read the secret {name} from ${variable}: {why}"))
            .with_help("set the variable in the environment of the host's process")
    })
}

fn read_file(path: &Path) -> std::io::Result<String> {
    // Opening a named pipe would wait for ever.
    if !path.metadata()?.is_file() {
        return Err(std::io::Error::other("it is not a plain file"));
    }
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_SIZE + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_SIZE {
        return Err(std::io::Error::other(format!("it is over {}", Size(MAX_SIZE))));
    }
    let Ok(text) = decode(&bytes, Detect::ByContent) else {
        return Err(std::io::Error::other("it is not text"));
    };
    Ok(text.strip_suffix("\r\n").or(text.strip_suffix('\n')).unwrap_or(&text).to_owned())
}
