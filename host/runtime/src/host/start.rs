//! Puts a host together, layer by layer. Each part is given only the parts below it that it uses.

use std::{
    path::Path,
    sync::{Arc, Weak},
    time::{Duration, SystemTime},
};

use farcall_client::{Client, ClientOptions, hosting::prelude::*};
use farcall_wire::{Address, ErrorKind, Result};
use parking_lot::Mutex;
use tokio::runtime::Handle;

use super::{Host, HostOptions, Running};
use crate::{
    admin::Admin,
    base::{LoneHost, files::blocking, lifecycle::Lifecycle, machine},
    cluster::{Cluster, LocalHost, note_membership},
    codebase::{CodeStore, Replicas, Resolver},
    net::{Network, host_key::HostKey, listen::Listeners},
    registry::{Bindings, Propagation, Pruner, Registry},
    sandbox::{
        Compiler,
        worker::{Launcher, Translator, Workers},
    },
    service::{Executor, InstanceLimiter, Loader, Router},
    state::{Ownership, StateMeter, States},
    store::{DATABASE, DataFolder, Sqlite, Store},
    tenant::{
        Tenants,
        access::{Access, AdminToken},
        secrets_key::Keyring,
    },
};

/// An instance takes about six of the 65,530 mappings that Linux allows a process by default.
const MAX_INSTANCES: usize = 8192;
const KEEP_REPLIES: Duration = Duration::from_secs(24 * 3600);
const EXPIRY_PERIOD: Duration = Duration::from_secs(60);

/// All that the lower layers ask of other hosts: a cluster, or [`LoneHost`].
trait OtherHosts: Ownership + Propagation + Replicas + Router {}

impl<T: Ownership + Propagation + Replicas + Router> OtherHosts for T {}

impl Host {
    /// Opens the data folder, if there is one, and restores its bindings. It listens nowhere yet.
    pub async fn start(options: HostOptions) -> Result<Self> {
        let data = options.data.clone();
        let data = blocking(move || data.map(DataFolder::open).transpose()).await?;
        // Made before anything runs, so that dropping it stops what has been started if the rest fails.
        let host = Self(Arc::new(Box::pin(assemble(&options, data)).await?));
        if let Some(cluster) = &host.0.cluster {
            Box::pin(cluster.start(&host.0.parts)).await?;
        }
        Box::pin(host.0.tenants.secrets.adopt_key(options.drop_unreadable_secrets)).await?;
        host.configure(&options, false).await?;
        host.registry().restart_services().await?;
        host.0.tasks.lock().push(tokio::spawn(host.registry().timers.clone().follow()));
        Ok(host)
    }
}

async fn assemble(options: &HostOptions, data: Option<DataFolder>) -> Result<Running> {
    let folder = data.as_ref().map(DataFolder::path);
    let keys = secrets_keys(options).await?;
    let (store, token, cluster) = open_store(options, folder).await?;
    let others: Arc<dyn OtherHosts> = match &cluster {
        Some(cluster) => Arc::new(cluster.clone()),
        None => Arc::new(LoneHost),
    };
    let state_store =
        cluster.as_ref().and_then(|it| it.state_store()).unwrap_or_else(|| store.clone());
    let tenants = Tenants::open(&store, &state_store, token, folder, keys).await?;
    let client = Client::new(host_client_options(options, tenants.access.clone()));
    let listeners =
        Listeners::new(client.clone(), HostKey::new(options.tls.clone(), folder), options.insecure);
    if let Some(mut address) = options.advertise.clone() {
        if matches!(address, Address::Tls { .. }) {
            address = address.with_tls(listeners.host_key.get().await?.fingerprint);
        }
        client.add_address(address, true);
    }
    let network = Arc::new(Network::new(options.ca_files.clone()));
    if !options.ca_files.is_empty() {
        network.tls().await?;
    }

    let code = folder.map_or_else(CodeStore::in_memory, |it| CodeStore::in_folder(it.join("code")));
    let resolver = Resolver::new(
        code.replicated(others.clone()),
        tenants.groups.clone(),
        &options.ca_files,
        &client,
    );
    let (groups, code) = (tenants.groups.clone(), resolver.store.clone());
    let own_cache = folder.filter(|_| options.cache.is_none()).map(|it| it.join("compiled"));
    let launcher = options.worker.as_deref().map(Launcher::new);
    let compiler = Compiler::new(
        options.cache.clone().or(own_cache.clone()),
        Translator::new(launcher.clone(), groups.clone()),
    );
    let private = options
        .data
        .iter()
        .chain(&options.cache)
        .chain(&options.secrets_key_file)
        .cloned()
        .collect();
    let workers = Workers::new(launcher, &options.ca_files, private, groups.clone());
    let loader = Loader::new(
        resolver.clone(),
        compiler,
        workers,
        options.java.clone(),
        (network.clone(), listeners.host_key.clone()),
        tenants.clone(),
        client.clone(),
    );

    let states = States::new(
        state_store,
        store.clone(),
        options.keep_replies.unwrap_or(KEEP_REPLIES),
        others.clone(),
    );
    let memory = options.memory.or_else(|| Some(machine::available_memory()? / 4 * 3));
    let max_instances = options.max_instances.unwrap_or(MAX_INSTANCES);
    _ = groups.max_instances.set(max_instances);
    let limiter = InstanceLimiter::start(max_instances, memory);
    let executor = Executor::new(
        client.clone(),
        tenants.clone(),
        loader.clone(),
        states.clone(),
        limiter,
        others.clone(),
        options.log_calls,
    );

    let bindings = Bindings::new(store.clone(), executor.clone(), client.clone(), others);
    let pruner = Arc::new(Pruner {
        bindings: bindings.clone(),
        groups: groups.clone(),
        code: code.clone(),
        own_cache,
    });
    let registry =
        Registry::new(bindings, tenants.clone(), loader.clone(), states.clone(), folder.is_some());
    Box::pin(registry.groups.refresh_all()).await?;
    loader.workers.prepare(&options.groups).await;
    let state_meter = StateMeter::new(states.clone(), tenants.usage.clone());
    let tasks = vec![
        tokio::spawn(tenants.usage.clone().keep_sampled()),
        tokio::spawn(tenants.usage.clone().keep_saved()),
        tokio::spawn(state_meter.clone().keep_measured()),
        tokio::spawn(state_meter.clone().keep_surveyed()),
        tokio::spawn(tenants.logbook.clone().keep_saved()),
        tokio::spawn(tenants.logbook.clone().keep_only_members(store.clone())),
        tokio::spawn(expire(Arc::downgrade(&states))),
        tokio::spawn(Registry::keep_grants_swept(Arc::downgrade(&registry))),
        tokio::spawn(Pruner::keep_pruned(Arc::downgrade(&pruner))),
    ];
    let lifecycle = Lifecycle::new();
    let admin = Admin {
        registry: registry.clone(),
        executor: executor.clone(),
        pruner,
        tenants: tenants.clone(),
        store: store.clone(),
        states: states.clone(),
        state_meter: state_meter.clone(),
        code: code.clone(),
        cluster: cluster.clone(),
        lifecycle: lifecycle.clone(),
        client: client.clone(),
        data: folder.map(Path::to_owned),
        backups: Default::default(),
    };
    Ok(Running {
        _directory: admin.serve(),
        parts: Arc::new(LocalHost {
            registry,
            groups,
            code,
            states,
            state_meter,
            logbook: tenants.logbook.clone(),
            client,
        }),
        cluster,
        store,
        tenants,
        resolver,
        executor,
        listeners,
        lifecycle,
        runtime: Handle::current(),
        advertises: options.advertise.is_some(),
        configured_groups: Default::default(),
        tasks: Mutex::new(tasks),
        data: Mutex::new(data),
    })
}

async fn secrets_keys(options: &HostOptions) -> Result<Keyring> {
    let data = options.data.clone();
    match (options.secrets_key_file.clone(), &options.secrets_key) {
        (Some(file), _) => blocking(move || Keyring::from_file(&file, data.as_deref())).await,
        (None, Some(text)) => Keyring::parse(text, "the secrets key"),
        (None, None) => Ok(Keyring::default()),
    }
}

/// Opens the host's own database, or joins its cluster. Either gives the operator's token too.
async fn open_store(
    options: &HostOptions,
    data: Option<&Path>,
) -> Result<(Arc<dyn Store>, Option<AdminToken>, Option<Arc<Cluster>>)> {
    let token = options.token.as_deref();
    let opened = match &options.cluster {
        Some(settings) => {
            let (cluster, token) =
                Cluster::join(settings, token, member_options(options), data).await?;
            (cluster.store(), AdminToken::new(&token), Some(cluster))
        }
        None => open_local(data, token).await.map(|(store, token)| (store, token, None))?,
    };
    if let Some(folder) = data.map(Path::to_owned) {
        let name = options.cluster.as_ref().map(|it| it.name.clone());
        blocking(move || note_membership(&folder, name.as_deref())).await;
    }
    Ok(opened)
}

async fn open_local(
    data: Option<&Path>,
    token: Option<&str>,
) -> Result<(Arc<dyn Store>, Option<AdminToken>)> {
    let (data, token) = (data.map(Path::to_owned), token.and_then(AdminToken::new));
    let (store, token) = blocking(move || -> Result<_> {
        let Some(data) = data else { return Ok((Sqlite::in_memory()?, token)) };
        check_not_emptied(&data)?;
        let store = Sqlite::open_for_host(&data.join(DATABASE))?;
        Ok((store, Some(token.map_or_else(|| AdminToken::of_folder(&data), Ok)?)))
    })
    .await?;
    Ok((Arc::new(store), token))
}

/// SQLite takes a file of no bytes for a new database. Beside stored code, it is one that was cut off.
fn check_not_emptied(data: &Path) -> Result<()> {
    let database = data.join(DATABASE);
    if !database.metadata().is_ok_and(|file| file.len() == 0) || !data.join("code").exists() {
        return Ok(());
    }
    Err(ErrorKind::Storage
        .error(format!("the database {} is damaged: it has no bytes", database.display()))
        .with_help("restore it from a backup, or move it away to start empty"))
}

/// The options of the client that serves callers and makes guests' calls.
fn host_client_options(options: &HostOptions, access: Arc<Access>) -> ClientOptions {
    let mut connections = options.connections.clone();
    connections.dial_third_parties = false;
    connections.ca_files.extend(options.ca_files.iter().cloned());
    connections.hosting_mut().max_connections =
        options.max_connections.unwrap_or(connections.hosting().max_connections);
    connections.hosting_mut().on_refusal =
        Some(Arc::new(move |caller, what, why| access.refused(caller, what, "", why)));
    connections
}

/// The options of the client that calls other members.
fn member_options(host: &HostOptions) -> ClientOptions {
    let mut options = ClientOptions::default();
    (options.lease, options.max_references) =
        (host.connections.lease, host.connections.max_references);
    options.busy_poll = host.connections.busy_poll;
    (options.dial_third_parties, options.ca_files) = (false, host.ca_files.clone());
    // For members that ask every client for a certificate.
    options.certificate =
        host.tls.certificate.clone().filter(|_| !host.tls.client_authorities.is_empty());
    options.private_key = host.tls.private_key.clone().filter(|_| options.certificate.is_some());
    options
}

async fn expire(states: Weak<States>) {
    loop {
        tokio::time::sleep(EXPIRY_PERIOD).await;
        let Some(states) = states.upgrade() else { return };
        if let Err(error) = states.expire_replies(SystemTime::now()).await {
            tracing::warn!("old replies could not be deleted: {error}");
        }
    }
}
