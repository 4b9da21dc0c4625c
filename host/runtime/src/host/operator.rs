//! Binding and publishing from outside a host. Local files are read here and uploaded, because a host
//! opens no file that a remote caller names.

use std::{path::Path, sync::Arc};

use farcall_client::{
    Client,
    hosting::{Registry, admin, prelude::*, wit},
};
use farcall_wire::{Address, ErrorKind, Result, Target};

use crate::{
    admin::backup,
    base::{GroupName, files::blocking},
    codebase::{CodeStore, Codebase, Fetcher, Progress, Verified, from_hosts, publish_to_folder},
    policy::ServiceLink,
    registry::{Bound, Code, Descriptor},
    tenant::SigningKey,
};

/// Does for a program what the operator's commands do. It starts no sandbox. Given
/// [`Host::client`](crate::Host::client), it acts on that host.
pub struct Operator {
    client: Client,
    fetcher: Fetcher,
}

impl Operator {
    /// Reaches hosts through `client`, and with its token.
    pub fn new(client: &Client) -> Self {
        let (store, ca_files) = (Arc::new(CodeStore::nowhere()), client.options().ca_files.clone());
        Self { client: client.clone(), fetcher: Fetcher::new(store, ca_files, from_hosts(client)) }
    }

    /// Binds a service under the name in `target`, which must be free.
    pub async fn bind(&self, target: &str, descriptor: Descriptor) -> Result<Bound> {
        self.send(target, descriptor, false).await
    }

    /// As [`bind`](Self::bind), in place of what has the name.
    pub async fn rebind(&self, target: &str, descriptor: Descriptor) -> Result<Bound> {
        self.send(target, descriptor, true).await
    }

    /// Returns a service to the descriptor that it had before its last rebind or rollback. Its
    /// durable state stays as it is.
    pub async fn rollback(&self, target: &str) -> Result<Bound> {
        let (registry, name) = self.client.registry_of(&target.parse()?)?;
        received(registry.with_token(registry.stub.rollback(name.as_str())).await?)
    }

    /// Stops a service's instances, or one key's, and waits for that. A running call finishes first,
    /// and the next starts a new one. Without `force`, it refuses while a resource is held.
    pub async fn deactivate(&self, target: &str, force: bool) -> Result<()> {
        let mut target: Target = target.parse()?;
        let key = target.key.take();
        let (registry, name) = self.client.registry_of(&target)?;
        registry.with_token(registry.stub.deactivate(name.as_str(), key.as_deref(), force)).await
    }

    /// Puts a descriptor's code at `farcall://host`, at `oci://registry/repository:tag` or in a
    /// folder, and returns its pinned URL there.
    pub async fn publish(&self, descriptor: &Descriptor, destination: &str) -> Result<Codebase> {
        let (source, code) = descriptor.fetch(&self.fetcher).await?;
        self.put(&source, code, destination).await
    }

    /// As [`publish`](Self::publish), with `key`'s signature added to the code. That changes its digest.
    pub async fn publish_signed(
        &self,
        descriptor: &Descriptor,
        destination: &str,
        key: &SigningKey,
    ) -> Result<Codebase> {
        let ((source, code), key) = (descriptor.fetch(&self.fetcher).await?, key.clone());
        let signed = blocking(move || Verified::from_component(key.sign(code.bytes())?)).await?;
        self.put(&source, signed, destination).await
    }

    async fn put(&self, source: &Codebase, code: Verified, destination: &str) -> Result<Codebase> {
        let destination = destination.trim();
        let scheme = destination.split_once("://").map(|(scheme, _)| scheme.to_ascii_lowercase());
        let folder = match scheme.as_deref() {
            Some("oci") => return self.fetcher.publish_oci(&code, destination).await,
            Some("farcall" | "farcalls" | "farcall+unix") => return self.publish_to_host(&code, destination.parse()?).await,
            None if names_a_host(destination) => return self.publish_to_host(&code, destination.parse()?).await,
            None => destination.into(),
            Some(_) => url::Url::parse(destination).ok().filter(|url| url.scheme() == "file").and_then(|url| url.to_file_path().ok()).ok_or_else(|| {
                ErrorKind::Codebase
                    .error(format!("cannot publish to {destination}"))
                    .with_help("publish to farcall://HOST, to oci://REGISTRY/REPOSITORY:TAG, or to a folder that your web server serves")
            })?,
        };
        let stem = source.urls().iter().find_map(|url| url.path()?.file_stem()?.to_str());
        publish_to_folder(&code, &folder, stem.unwrap_or("component")).await
    }

    /// Saves the database, code and keys of `host`, or of the default host, as the new folder `folder`,
    /// and returns their bytes. The host goes on serving. If some services' code is damaged, all else
    /// is saved, and a `codebase` error names them.
    pub async fn backup(&self, host: Option<&Address>, folder: impl AsRef<Path>) -> Result<u64> {
        let registry = self.client.registry(host)?;
        let admin: admin::Admin = registry.well_known(admin::ID)?;
        backup::save(registry.with_token(admin.backup()), folder.as_ref()).await
    }

    /// The moment whose data a [`backup`](Self::backup) holds, unless an older farcall made it. It reads a file.
    pub fn moment_of(backup: impl AsRef<Path>) -> Option<std::time::SystemTime> {
        backup::moment(backup.as_ref())
    }

    /// Checks a [`backup`](Self::backup), and copies it into `data`, a data folder with no database.
    pub async fn restore(backup: impl AsRef<Path>, data: impl AsRef<Path>) -> Result<()> {
        let (backup, data) = (backup.as_ref().to_owned(), data.as_ref().to_owned());
        blocking(move || backup::restore(&backup, &data)).await
    }

    async fn publish_to_host(&self, code: &Verified, host: Address) -> Result<Codebase> {
        let registry = self.client.registry(Some(&host))?;
        registry.with_token(registry.stub.publish(code.bytes())).await?;
        format!("{host}/{}", code.digest()).parse()
    }

    /// Uploads a descriptor's local code to the default host, and returns the codebase and the options
    /// that its registry takes for it. The packages for other languages make that call themselves.
    #[doc(hidden)]
    pub async fn prepare(
        &self,
        name: &str,
        descriptor: Descriptor,
    ) -> Result<(Vec<String>, Vec<(String, String)>)> {
        self.upload(&self.client.registry(None)?, name, descriptor).await
    }

    async fn send(&self, target: &str, descriptor: Descriptor, replace: bool) -> Result<Bound> {
        if !descriptor.supplied.is_empty() {
            return Err(ErrorKind::Codebase
                .error("objects for imports can be supplied only by the program that embeds the host")
                .with_help("bind the object under a name, and link the import to that name under [allow.services]"));
        }
        let (registry, name) = self.client.registry_of(&target.parse()?)?;
        let watcher =
            descriptor.progress.clone().map(|listener| wit::Watcher::export(Watcher(listener)));
        let (urls, options) = self.upload(&registry, name.as_str(), descriptor).await?;
        let bind =
            registry.stub.bind_service(name.as_str(), &urls, &options, replace, watcher.as_ref());
        received(registry.with_token(bind).await?)
    }

    async fn upload(
        &self,
        registry: &Registry,
        name: &str,
        mut descriptor: Descriptor,
    ) -> Result<(Vec<String>, Vec<(String, String)>)> {
        let group = descriptor.group.clone();
        let codebase = self.upload_if_local(registry, name, group.as_deref(), &descriptor).await?;
        for (import, link) in descriptor.policy.clone().unwrap_or_default().services() {
            if let ServiceLink::Codebase(urls) = link {
                let link = Descriptor::mirrored(urls);
                let linked = self.upload_if_local(registry, name, group.as_deref(), &link).await;
                let linked = linked.map_err(|error| error.at(import))?;
                descriptor.linked.extend(linked.digest().map(|digest| (import.clone(), digest)));
            }
        }
        Ok((codebase.to_strings(), descriptor.to_options()))
    }

    /// The codebase to give the host: pinned to uploaded bytes if any mirror is on this machine.
    async fn upload_if_local(
        &self,
        registry: &Registry,
        name: &str,
        group: Option<&str>,
        descriptor: &Descriptor,
    ) -> Result<Codebase> {
        if let Code::Mirrors(mirrors) = &descriptor.code {
            let codebase = Codebase::parse(mirrors)?;
            if !codebase.urls().iter().any(|url| url.is_local_file()) {
                return Ok(codebase);
            }
        }
        let (codebase, code) = descriptor.fetch(&self.fetcher).await?;
        // Asked in any case, so that a wrong token is refused before the bytes are sent.
        let kept = registry.with_token(registry.stub.group_of(name)).await?;
        let group = group.or(kept.as_deref()).unwrap_or(GroupName::DEFAULT);
        registry.with_token(registry.stub.upload(group, code.bytes())).await?;
        Ok(codebase)
    }
}

fn received(wit::Bound { service, digest, warnings, changes }: wit::Bound) -> Result<Bound> {
    Ok(Bound { reference: service, digest: digest.parse()?, warnings, changes })
}

struct Watcher(Arc<dyn Fn(Progress) + Send + Sync>);

impl wit::WatcherServer for Watcher {
    async fn fetching(&self, url: String, received: u64, total: Option<u64>) -> Result<()> {
        self.0(Progress::Fetching { url, received, total });
        Ok(())
    }

    async fn compiling(&self) -> Result<()> {
        self.0(Progress::Compiling);
        Ok(())
    }
}

/// `//host`, `unix:PATH` or `host:port`, unless a folder has that very name.
fn names_a_host(destination: &str) -> bool {
    let port = destination.trim_end_matches('/').rsplit_once(':');
    let has_port = port.is_some_and(|(_, port)| port.parse::<u16>().is_ok());
    let like_one = destination.starts_with("//") || destination.starts_with("unix:") || has_port;
    like_one && destination.parse::<Address>().is_ok() && !Path::new(destination).is_dir()
}
