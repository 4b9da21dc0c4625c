//! The names that Java servers bind through the Java door. Each is a service of the operator's, with no
//! functions, that holds the server's stub.

use std::sync::Arc;

use farcall_client::Caller;
use farcall_wire::{ErrorKind, Name, Result};

use crate::{
    base::GroupName,
    codebase::RmiUrl,
    host::Host,
    registry::{Descriptor, Requester},
    service::STUB_OPTION,
};

/// The stubs that Java servers have bound.
pub struct JavaNames {
    host: Host,
    /// Held from the look at who has a name until it has been changed.
    changing: tokio::sync::Mutex<()>,
}

impl JavaNames {
    pub(super) fn new(host: &Host) -> Self {
        Self { host: host.clone(), changing: Default::default() }
    }

    /// Binds `stub`, of the server at `url`. With `replace`, it takes the place of another such stub.
    pub async fn bind(
        &self,
        name: &str,
        (url, stub): (RmiUrl, &str),
        replace: bool,
        caller: &Caller,
    ) -> Result<()> {
        let (name, _changing): (Name, _) = (name.parse()?, self.changing.lock().await);
        let owner =
            name.as_str().split_once('/').and_then(|(first, _)| first.parse::<GroupName>().ok());
        let groups = &self.host.0.tenants.groups;
        if let Some(group) = owner
            .filter(|it| !it.is_default() && (groups.is_in_use(it) || !groups.known(it).is_empty()))
        {
            return Err(
                ErrorKind::Denied.error(format!("the names under `{group}/` are that group's"))
            );
        }
        let replace = replace && self.is_stub(&name).await?;
        // It is kept running, which keeps its lease.
        let descriptor =
            Descriptor::new(url.to_string()).door_option(STUB_OPTION, stub).restart(true);
        let registry = self.host.registry();
        registry
            .binder
            .clone()
            .bind_as(name, descriptor, replace, Requester::Embedder, caller.clone())
            .await?;
        registry.bindings.propagate().await;
        Ok(())
    }

    /// Frees a name that has a stub.
    pub async fn unbind(&self, name: &str, caller: &Caller) -> Result<()> {
        let (name, _changing): (Name, _) = (name.parse()?, self.changing.lock().await);
        self.is_stub(&name).await?;
        self.host.registry().unbinder.unbind(&name, false, None, caller).await?;
        self.host.registry().bindings.propagate().await;
        Ok(())
    }

    /// Whether a stub has the name. Fails if something else has.
    async fn is_stub(&self, name: &Name) -> Result<bool> {
        let Some(entry) = self.host.registry().bindings.entry(name).await? else {
            return Ok(false);
        };
        if entry
            .into_service()
            .is_some_and(|it: Arc<_>| it.version().spec.doors.contains_key(STUB_OPTION))
        {
            return Ok(true);
        }
        Err(ErrorKind::Denied
            .error(format!("`{name}` is a service of the host's, which Java cannot change"))
            .with_help(
                "if it has moved there, stop the Java server; or else `farcall unbind` it first",
            ))
    }
}
