//! Listing and changing a host's registry. Its WIT is in this crate's `wit` folder, because `cargo
//! package` takes only what is inside a crate.

use farcall_wire::{Address, ErrorKind, Name, ObjectId, Place, Result, Target};

use crate::{Client, GrantOptions, Pending, Stub, access, reference::try_other_hosts, token};

/// The stubs and traits of `wit/registry.wit`.
pub mod wit {
    crate::bindgen!("wit/registry.wit");
}

/// A name in a registry, and what it stands for.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Binding {
    /// The name.
    pub name: String,
    /// The full names of the object's interfaces.
    pub interfaces: Vec<String>,
    /// A service's code, as `sha256:HEX`. A bound reference has no digest, group or mode.
    pub digest: Option<String>,
    /// A service's group.
    pub group: Option<String>,
    /// A service's mode.
    pub mode: Option<String>,
}

impl Client {
    /// The bindings at `host`, or at the default host, in the order of their names: those that this
    /// client may call, or with a tenant's token, its group's.
    pub async fn list(&self, host: Option<&Address>) -> Result<Vec<Binding>> {
        let registry = self.registry(host)?;
        match registry.offer_token().await {
            Err(withheld) if withheld.kind() == ErrorKind::Denied => {
                tracing::warn!("{}", withheld.message());
            }
            Ok(true) => {
                // Any reply says whether the host knows the token, and this call costs it nothing.
                let proved = registry.stub.prove(&[0; 16]).with_metadata().await;
                proved.iter().for_each(|(_, reply)| token::warn_if_unknown(reply));
            }
            offered => drop(offered?),
        }
        let mut bindings: Vec<Binding> = Vec::new();
        loop {
            let after = bindings.last().map_or("", |last| &last.name);
            let page = registry.at_any_host(registry.stub.entries(after)).await;
            let page = page.map_err(crate::lookup::as_unreachable)?;
            if page.last().is_none_or(|last| last.name.as_str() <= after) {
                return Ok(bindings);
            }
            bindings.extend(page.into_iter().map(|entry| {
                let detail = |key| {
                    entry.details.iter().find(|(own, _)| own == key).map(|(_, value)| value.clone())
                };
                let (digest, group, mode) = (detail("digest"), detail("group"), detail("mode"));
                Binding { name: entry.name, interfaces: entry.interfaces, digest, group, mode }
            }));
        }
    }

    /// Gives `object` the name in `target`, which must be free. It takes the host's token.
    ///
    /// A service of another host stays bound across restarts. This program's own object is called
    /// through this client's connection, and stays bound as long as its lease.
    pub async fn bind(&self, target: &str, object: &impl Stub) -> Result<()> {
        let (registry, name) = self.registry_of(&target.parse()?)?;
        registry
            .with_token(registry.stub.bind_object(name.as_str(), object.reference(), false))
            .await
    }

    /// As [`bind`](Self::bind), in place of any reference that has the name.
    pub async fn rebind(&self, target: &str, object: &impl Stub) -> Result<()> {
        let (registry, name) = self.registry_of(&target.parse()?)?;
        registry
            .with_token(registry.stub.bind_object(name.as_str(), object.reference(), true))
            .await
    }

    /// Frees the name in `target`, and stops its service. It takes the host's token.
    ///
    /// The service's durable state is kept, for the next service that is bound to that name.
    pub async fn unbind(&self, target: &str) -> Result<()> {
        let (registry, name) = self.registry_of(&target.parse()?)?;
        registry.with_token(registry.stub.unbind(name.as_str(), false)).await
    }

    /// As [`unbind`](Self::unbind), and deletes the durable state too, or what an earlier unbind kept.
    pub async fn purge(&self, target: &str) -> Result<()> {
        let (registry, name) = self.registry_of(&target.parse()?)?;
        registry.with_token(registry.stub.unbind(name.as_str(), true)).await
    }
}

/// How farcall's own tools reach the objects that every host serves.
#[easy_ext::ext(RegistryExt)]
#[allow(async_fn_in_trait)]
pub impl Client {
    /// The registry of `host`, or of the default host.
    fn registry(&self, host: Option<&Address>) -> Result<Registry> {
        let stub =
            wit::Registry::from_reference_unchecked(self.object_at(host, ObjectId::REGISTRY)?);
        Ok(Registry { client: self.clone(), host: host.cloned(), stub })
    }

    /// The registry that `target` names, and the name in it.
    fn registry_of(&self, target: &Target) -> Result<(Registry, Name)> {
        match &target.place {
            Place::Name(_) if target.key.is_some() => Err(ErrorKind::NotBound
                .error("a key is not a name in a registry")
                .with_help("leave out `?key=`: this applies to the whole service")),
            Place::Name(name) => Ok((self.registry(target.address.as_ref())?, name.clone())),
            _ => Err(ErrorKind::NotBound
                .error("a reference's URL is not a name in a registry")
                .with_help("write a name such as `calc`, or farcall://host:port/calc")),
        }
    }

    /// As [`Client::grant`], with all that the host says of the grant.
    async fn make_grant(
        &self,
        target: &Target,
        options: GrantOptions,
    ) -> Result<access::wit::Grant> {
        let lifetime =
            options.expires.map(|time| u64::try_from(time.as_millis()).unwrap_or(u64::MAX));
        let make = |access: &access::wit::Access| {
            access.make_grant(&target.to_string(), options.only.as_deref(), lifetime)
        };
        let grant = self.as_holder_or_owner(target, make).await?;
        Ok(access::wit::Grant {
            url: self.reachable(&grant.url, target.address.as_ref())?,
            ..grant
        })
    }

    /// The registry and the access object of `host`, or of the default host.
    fn access(&self, host: Option<&Address>) -> Result<(Registry, access::wit::Access)> {
        let registry = self.registry(host)?;
        registry.well_known(access::wit::ID).map(|access| (registry, access))
    }

    /// Corrects the address in a `url` from the host at `dialled`. A host that listens on every
    /// interface does not know which leads to it, and a cluster's member does not know its client's
    /// list.
    fn reachable(&self, url: &str, dialled: Option<&Address>) -> Result<String> {
        let mut url: Target = url.parse()?;
        let dialled = dialled.cloned().map_or_else(|| self.default_host(), Ok)?;
        if let Address::Several(_) = dialled {
            url.address = Some(dialled);
        } else if let (Some(address), Some((seen, _))) = (&mut url.address, dialled.host_and_port())
        {
            crate::link::name_the_wildcard(address, seen);
        }
        Ok(url.to_string())
    }
}

/// One host's registry.
pub struct Registry {
    client: Client,
    host: Option<Address>,
    /// The stub for the registry's functions.
    pub stub: wit::Registry,
}

impl Registry {
    /// A stub for another of the objects that every host has.
    pub fn well_known<S: Stub>(&self, id: ObjectId) -> Result<S> {
        self.client.object_at(self.host.as_ref(), id).map(S::from_reference_unchecked)
    }

    /// Makes `call` with the token that this host may be given, if there is one.
    pub async fn with_token<T>(&self, call: Pending<T>) -> Result<T> {
        self.offer_token().await?;
        self.at_any_host(call).await
    }

    /// Makes `call`, and tries the other hosts of a cluster after a `storage` error, which changed
    /// nothing.
    pub(crate) async fn at_any_host<T>(&self, call: Pending<T>) -> Result<T> {
        let others =
            (1..).map_while(|nth| self.stub.reference().elsewhere(nth).zip(call.elsewhere(nth)));
        let others = Vec::from_iter(others.map(|(registry, call)| async move {
            let registry = wit::Registry::from_reference_unchecked(registry);
            token::offer_any(&self.client, &registry).await.ok()?;
            Some(call.await)
                .filter(|it| !matches!(it, Err(error) if error.kind() == ErrorKind::Unreachable))
        }));
        try_other_hosts(call.await, &[ErrorKind::Storage], others).await
    }

    /// Makes later calls show the token that this host may be given. Returns whether there is one.
    pub async fn offer_token(&self) -> Result<bool> {
        token::offer_any(&self.client, &self.stub).await
    }
}
