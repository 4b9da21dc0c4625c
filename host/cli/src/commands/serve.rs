//! `serve`: a host, from its first listener to its last call.

use std::{io, path::PathBuf};

use farcall_client::hosting::prelude::*;
use farcall_runtime::{Config, Host, HostOptions, TlsOptions, doors::CLUSTER_PASSWORD};
use farcall_wire::Address;
use futures_util::future::OptionFuture;
use serde_json::json;
use tokio::task::JoinSet;

use super::{
    doors::jrmp,
    network::Network,
    sdk::Child,
    system::{Hangups, Inherited, Notice, Signals, raise_open_file_limit},
};
use crate::{
    arguments::Serve,
    terminal::{Failure, Outcome, Output, json_log},
};

pub(super) async fn serve(flags: Serve, network: &Network, output: Output) -> Outcome {
    let signal_error = |error| Failure::Io("watch for signals", error);
    let inherited =
        Inherited::all().map_err(|error| Failure::Io("take the sockets in LISTEN_FDS", error))?;
    let hangups = Hangups::new().map_err(signal_error)?;
    raise_open_file_limit();
    let mut config = settings(&flags, network)?;
    let output = Output { json: output.json || config.serve.json };
    json_log::turn_on(output.json);
    let mut options = options(&flags, config.clone());
    let (started_with, child) = (config.clone(), flags.child.then(Child::new).transpose()?);
    if let Some(child) = &child {
        child.apply(&mut options);
        config.listen.get_or_insert_default().insert(0, child.socket()?);
    }
    check_cluster(&options)?;
    let host = Host::start(options).await?;
    // Signals are watched before the host reports ready, and so may be asked to stop.
    let (mut signals, stop_requested) =
        (Signals::new().map_err(signal_error)?, host.stop_requested());
    let mut doors = JoinSet::new();
    let listening = listen(&host, &config, inherited, &flags, &mut doors).await;
    if let Ok(addresses) = &listening {
        child.iter().try_for_each(|child| child.announce(addresses, output))?;
        for address in addresses.iter().filter(|_| child.is_none()) {
            let json = || json!({ "listening": address });
            // A host keeps serving even if its stdout is closed.
            let _ = output.either(format!("listening on {address}"), json);
        }
        Notice::Ready("serving").send();
        tokio::select! {
            () = signals.next() => {}
            () = stop_requested => {}
            Some(()) = OptionFuture::from(child.as_ref().map(Child::orphaned)) => {}
            () = reload_on(hangups, &host, &started_with, &flags, network) => {}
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
    config.drop_unreadable_secrets |= flags.drop_unreadable_secrets;
    config.serve.tls |= flags.tls;
    flags.http.apply(&mut config.serve);
    flags.jrmp.apply(&mut config.serve);
    flags.cluster.apply(&mut config.cluster);
    check_dependencies(&config)?;
    config.advertise = flags.advertise.clone().or(config.advertise);
    config.data = match flags.data.clone().or(config.data) {
        None if flags.child => None,
        named => Some(data_folder(named)?),
    };
    config.secrets_key_file = flags.secrets_key_file.clone().or(config.secrets_key_file);
    config.insecure |= network.insecure;
    config.ca_files.extend(network.tls_ca.iter().cloned());
    config.tls.client_authorities.extend(flags.client_ca.iter().cloned());
    config.tls.certificate = network.tls_cert.clone().or(config.tls.certificate);
    config.tls.private_key = network.tls_key.clone().or(config.tls.private_key);
    let mut addresses =
        addresses.unwrap_or_else(|| Vec::from_iter((!flags.child).then(Address::default)));
    let has_tls_port = addresses.iter().any(|address| matches!(address, Address::Tls { .. }));
    // A certificate that no port would use is surely meant for all of them.
    if config.serve.tls || (config.tls != TlsOptions::default() && !has_tls_port) {
        addresses = addresses.into_iter().map(|address| address.with_tls(None)).collect();
        config.advertise = config.advertise.map(|address| address.with_tls(None));
    }
    config.listen = Some(addresses);
    Ok(config)
}

/// Puts a flag in place of its key, if it was given.
pub(super) fn one<T: Clone>(key: &mut Option<T>, flag: &Option<T>) {
    *key = flag.clone().or(key.take());
}

/// As [`one`], for a flag that may repeat.
pub(super) fn many<T: Clone>(key: &mut Vec<T>, flag: &[T]) {
    if !flag.is_empty() {
        *key = flag.to_vec();
    }
}

/// Refuses a setting that means nothing without another. Either may be a flag, or in the file.
fn check_dependencies(Config { serve, cluster, .. }: &Config) -> Outcome {
    let in_cluster = ("cluster", cluster.urls.is_some());
    let has_java = ("jrmp", serve.jrmp.is_some() || !serve.jrmp_more.is_empty());
    let has_state = ("state", cluster.state.is_some());
    let all = [
        ("http-proxy", !serve.http_proxies.is_empty(), ("http-apps", serve.http_apps.is_some())),
        ("udp-interface", serve.udp_interface.is_some(), ("udp", !serve.udp.is_empty())),
        ("jrmp-advertise", serve.jrmp_advertise.is_some(), has_java),
        ("jrmp-bind", !serve.jrmp_bind.is_empty(), has_java),
        ("cluster-name", cluster.name.is_some(), in_cluster),
        ("cluster-lease", cluster.lease.is_some(), in_cluster),
        ("cluster-ca", !cluster.ca_files.is_empty(), in_cluster),
        ("cluster-cert", cluster.certificate.is_some(), in_cluster),
        (
            "cluster-key",
            cluster.private_key.is_some(),
            ("cluster-cert", cluster.certificate.is_some()),
        ),
        ("cluster-user", cluster.user.is_some(), in_cluster),
        ("state", cluster.state.is_some(), in_cluster),
        ("state-ca", !cluster.state_ca_files.is_empty(), has_state),
        ("state-password-file", cluster.state_password_file.is_some(), has_state),
    ];
    match all.into_iter().find(|(_, is_given, (_, is_met))| *is_given && !is_met) {
        Some((name, _, (needed, _))) => Err(Failure::usage(
            format!("`{name}` is given, and means nothing without `{needed}`"),
            format!("add --{needed}, or `{needed}` under [host] in the config file"),
        )),
        None => Ok(()),
    }
}

fn check_cluster(options: &HostOptions) -> Outcome {
    let Some(cluster) = &options.cluster else { return Ok(()) };
    if cluster.etcd.credentials.is_some() && std::env::var(CLUSTER_PASSWORD).is_err() {
        return Err(Failure::usage(
            "etcd's user has no password",
            format!("put it in {CLUSTER_PASSWORD}"),
        ));
    }
    cluster.check().map_err(|error| {
        Failure::usage(error.message(), error.help().unwrap_or("see docs/cluster.md"))
    })
}

fn options(flags: &Serve, config: Config) -> HostOptions {
    let mut options = HostOptions::from(config);
    // A host that is started without its file keeps what that declared.
    options.services.take_if(|_| flags.config.is_none());
    // A variable that is set but empty is refused, since it is more likely a mistake than a choice.
    options.secrets_key =
        std::env::var_os("FARCALL_SECRETS_KEY").map(|key| key.to_string_lossy().into_owned());
    crate::traces::intercept(&mut options.connections);
    farcall_gateway::jrmp::call_java_servers(&mut options);
    options.worker = std::env::current_exe().ok();
    options
}

/// Returns a URL for each listener. Inherited sockets take the place of all but those of `--listen`.
async fn listen(
    host: &Host,
    config: &Config,
    inherited: Vec<Inherited>,
    flags: &Serve,
    doors: &mut JoinSet<()>,
) -> Outcome<Vec<String>> {
    let is_tls = |address: &Address| matches!(address, Address::Tls { .. });
    let addresses = config.listen.as_deref().unwrap_or_default();
    let tls = config.serve.tls || addresses.iter().any(is_tls);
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
    let opened = [
        flags.http.open(host, &config.serve, tls).await?,
        jrmp::open(host, &config.serve, tls).await?,
    ];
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

#[cfg(test)]
mod tests {
    use clap::CommandFactory as _;

    use super::*;
    use crate::arguments::Arguments;

    #[test]
    fn every_flag_of_serve_is_a_key_under_host() {
        let mut farcall = Arguments::command();
        farcall.build();
        let (serve, folder) =
            (farcall.find_subcommand("serve").unwrap(), tempfile::tempdir().unwrap());
        let flags = serve.get_arguments().filter_map(clap::Arg::get_long);
        let flags =
            Vec::from_iter(flags.filter(|flag| !["child", "config", "help"].contains(flag)));
        assert!(flags.contains(&"jrmp") && flags.contains(&"tls-cert"));
        for flag in flags {
            let sets_it = |value: &&str| {
                let file = folder.path().join("host.toml");
                std::fs::write(&file, format!("[host]\n{flag} = {value}")).unwrap();
                Config::from_file(file).is_ok_and(|config| config != Config::default())
            };
            assert!(["true", "7000", "'10.0.0.1'"].iter().any(sets_it), "{flag}");
        }
    }
}
