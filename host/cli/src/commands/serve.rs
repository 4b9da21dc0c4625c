//! `serve`: a host, from its first listener to its last call.

use std::{io, path::PathBuf};

use farcall_client::hosting::prelude::*;
use farcall_runtime::{Config, Host, HostOptions, TlsOptions};
use farcall_wire::Address;
use serde_json::json;
use tokio::task::JoinSet;

use super::{
    network::Network,
    system::{Hangups, Inherited, Notice, Signals, raise_open_file_limit},
};
use crate::{
    arguments::Serve,
    terminal::{Failure, Outcome, Output},
};

pub(super) async fn serve(flags: Serve, network: &Network, output: Output) -> Outcome {
    let signal_error = |error| Failure::Io("watch for signals", error);
    let inherited =
        Inherited::all().map_err(|error| Failure::Io("take the sockets in LISTEN_FDS", error))?;
    let hangups = Hangups::new().map_err(signal_error)?;
    raise_open_file_limit();
    let config = settings(&flags, network)?;
    let mut options = options(&flags, config.clone());
    options.cluster = flags.cluster.options()?;
    let host = Host::start(options).await?;
    // Signals are watched before the host reports ready, and so may be asked to stop.
    let (mut signals, stop_requested) =
        (Signals::new().map_err(signal_error)?, host.stop_requested());
    let mut doors = JoinSet::new();
    let addresses = config.listen.as_deref().unwrap_or_default();
    let listening = listen(&host, addresses, inherited, &flags, &mut doors).await;
    if let Ok(addresses) = &listening {
        for address in addresses {
            let json = || json!({ "listening": address });
            // A host keeps serving even if its stdout is closed.
            let _ = output.either(format!("listening on {address}"), json);
        }
        Notice::Ready("serving").send();
        tokio::select! {
            () = signals.next() => {}
            () = stop_requested => {}
            () = reload_on(hangups, &host, &config, &flags, network) => {}
        }
        Notice::Stopping.send();
        tracing::info!(
            "stopping once the running calls have finished; signal again to stop at once"
        );
    }
    doors.shutdown().await;
    tokio::select! {
        () = async { host.shutdown().await; flags.http.closed().await } => listening.map(drop),
        () = signals.next() => {
            Err(Failure::Io("finish the running calls", io::Error::other("a second signal came")))
        }
    }
}

/// Reloads the config on each SIGHUP, and never returns.
async fn reload_on(
    mut hangups: Hangups,
    host: &Host,
    started_with: &Config,
    flags: &Serve,
    network: &Network,
) {
    let fixed_part = |mut config: Config| {
        (config.groups, config.services) = Default::default();
        config
    };
    loop {
        hangups.next().await;
        Notice::Reloading.send();
        let reload = async {
            let config = settings(flags, network)?;
            host.reload(options(flags, config.clone())).await?;
            Outcome::Ok(config)
        };
        match reload.await {
            Ok(config) => {
                if fixed_part(config) != fixed_part(started_with.clone()) {
                    tracing::warn!("what has changed under [host] and [tls] takes a restart");
                }
                tracing::info!("reloaded");
                Notice::Ready("serving").send();
            }
            Err(failure) => {
                failure.lines().iter().for_each(|line| tracing::error!("{line}"));
                tracing::error!("the reload failed, and changed nothing");
                Notice::Ready("serving; the last reload failed").send();
            }
        }
    }
}

/// The folder that is `named`, or else the default one.
pub(super) fn data_folder(named: Option<PathBuf>) -> Outcome<PathBuf> {
    named.or_else(farcall_client::default_data_folder).ok_or_else(|| {
        Failure::usage(
            "this user has no home folder to keep the host's data in",
            "name a folder with --data or FARCALL_DATA",
        )
    })
}

/// A flag wins over the config file, and that over the default.
fn settings(flags: &Serve, network: &Network) -> Outcome<Config> {
    let mut config = flags.config.as_ref().map(Config::from_file).transpose()?.unwrap_or_default();
    let addresses =
        Some(flags.listen.clone()).filter(|given| !given.is_empty()).or(config.listen.take());
    config.log_calls |= flags.log_calls;
    config.advertise = flags.advertise.clone().or(config.advertise);
    config.data = Some(data_folder(flags.data.clone().or(config.data))?);
    config.secrets_key_file = flags.secrets_key_file.clone().or(config.secrets_key_file);
    config.insecure |= network.insecure;
    config.ca_files.extend(network.tls_ca.iter().cloned());
    config.tls.client_authorities.extend(flags.client_ca.iter().cloned());
    config.tls.certificate = network.tls_cert.clone().or(config.tls.certificate);
    config.tls.private_key = network.tls_key.clone().or(config.tls.private_key);
    let mut addresses = addresses.unwrap_or_else(|| vec![Address::default()]);
    let has_tls_port = addresses.iter().any(|address| matches!(address, Address::Tls { .. }));
    // A certificate that no port would use is surely meant for all of them.
    if flags.tls || (config.tls != TlsOptions::default() && !has_tls_port) {
        addresses = addresses.into_iter().map(|address| address.with_tls(None)).collect();
        config.advertise = config.advertise.map(|address| address.with_tls(None));
    }
    config.listen = Some(addresses);
    Ok(config)
}

fn options(flags: &Serve, config: Config) -> HostOptions {
    let mut options = HostOptions::from(config);
    // A host that is started without its file keeps what that declared.
    options.services.take_if(|_| flags.config.is_none());
    // A variable that is set but empty is refused, since it is more likely a mistake than a choice.
    options.secrets_key =
        std::env::var_os("FARCALL_SECRETS_KEY").map(|key| key.to_string_lossy().into_owned());
    options.drop_unreadable_secrets = flags.drop_unreadable_secrets;
    crate::traces::intercept(&mut options.connections);
    options.worker = std::env::current_exe().ok();
    options
}

/// Returns a URL for each listener. Inherited sockets take the place of all but those of `--listen`.
async fn listen(
    host: &Host,
    addresses: &[Address],
    inherited: Vec<Inherited>,
    flags: &Serve,
    doors: &mut JoinSet<()>,
) -> Outcome<Vec<String>> {
    let is_tls = |address: &Address| matches!(address, Address::Tls { .. });
    let tls = flags.tls || addresses.iter().any(is_tls);
    let addresses = if inherited.is_empty() || !flags.listen.is_empty() { addresses } else { &[] };
    let mut bound = Vec::new();
    for socket in inherited {
        bound.push(match socket {
            Inherited::Tcp(socket) => host.listen_on(socket, tls).await?,
            #[cfg(unix)]
            Inherited::Unix(socket) => host.listen_on_unix(socket)?,
        });
    }
    for address in addresses {
        bound.push(host.listen(&address.to_string()).await?);
    }
    warn_of_default_port(&host.client().addresses(), &bound);
    let mut urls: Vec<_> = bound.iter().map(Address::to_string).collect();
    let opened = [flags.http.open(host, tls).await?, flags.jrmp.open(host, tls).await?];
    for door in opened.into_iter().flatten() {
        urls.push(door.url);
        doors.spawn(door.serving);
    }
    Ok(urls)
}

/// Warns if the default port is advertised but not bound. Any other was typed, so is surely forwarded.
fn warn_of_default_port(advertised: &[Address], bound: &[Address]) {
    let port = |address: &Address| Some(address.host_and_port()?.1);
    let (usual, ports) = (port(&Address::default()), Vec::from_iter(bound.iter().map(port)));
    if let Some((name, advertised)) = advertised.first().and_then(Address::host_and_port)
        && Some(advertised) == usual
        && !ports.contains(&usual)
        && let Some(real) = ports.into_iter().flatten().next()
    {
        tracing::warn!(
            "references will name port {advertised}, and this host listens on {real}; unless that is forwarded, write --advertise {name}:{real}"
        );
    }
}
