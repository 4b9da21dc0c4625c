//! The registry as an object: `farcall:registry/registry`, at the well-known id.

use std::sync::Arc;

use farcall_client::{
    Caller, Context, Reference,
    hosting::{prelude::*, start, wit},
};
use farcall_wire::{Digest, ErrorKind, Name, ObjectId, Result};

use super::{
    Admin,
    object::{AdminApi, AdminObject},
};
use crate::{
    base::{GroupName, files::blocking},
    codebase::{Progress, Verified},
    policy::Policy,
    registry::{Bound, Descriptor, Listed, PUBLISHED, Requester},
    service::{Parcels, Service},
    tenant::access::Rights,
};

const PAGE: usize = 1000;

pub(super) fn export(admin: &Arc<Admin>) -> Reference {
    AdminObject::open(admin, ObjectId::REGISTRY, wit::Registry::export)
}

impl Admin {
    async fn keep(&self, namespace: &str, code: Vec<u8>) -> Result<Digest> {
        let code = blocking(|| Verified::from_component(code)).await?;
        self.code.put(namespace, &code).await.map(|()| code.digest())
    }

    /// What `caller` may know of a binding, if anything.
    fn entry_for(
        &self,
        caller: &Caller,
        rights: Option<&Rights>,
        name: Name,
        listed: Listed,
    ) -> Option<wit::Entry> {
        let (interfaces, details) = match listed {
            Listed::Reference(_)
                if rights.is_none()
                    && self.registry.bindings.check_terms(&name, caller).is_err() =>
            {
                return None;
            }
            Listed::Reference(interfaces) => (interfaces, Vec::new()),
            Listed::Service(spec) if !self.tenants.access.allows(caller, spec.access_list()) => {
                return None;
            }
            Listed::Service(spec) => {
                // A digest tells others which code a tenant has.
                let is_open =
                    spec.group.is_default() || rights.is_some_and(|it| it.owns(&name, &spec.group));
                let digest = is_open.then(|| ("digest", spec.digest.to_string()));
                let details = digest
                    .into_iter()
                    .chain([("group", spec.group.to_string()), ("mode", spec.mode.to_string())]);
                (spec.interfaces, details.map(|(key, value)| (key.to_owned(), value)).collect())
            }
        };
        Some(wit::Entry { name: name.to_string(), interfaces, details })
    }
}

impl wit::RegistryServer for AdminApi {
    async fn lookup(&self, name: String) -> Result<Reference> {
        let (admin, context) = (self.public()?, Context::current());
        let found = admin.registry.bindings.lookup(&name.parse()?, context.caller()).await?;
        // A stored reference is claimed again at its first lookup, and why that fails is the caller's to know.
        found
            .resolve()
            .await
            .map_err(|error| error.met_in_call(false).at(&format!("`{name}` is bound elsewhere")))
    }

    async fn entries(&self, after: String) -> Result<Vec<wit::Entry>> {
        let (admin, context) = (self.public()?, Context::current());
        let rights = admin.tenants.access.rights(context.caller()).ok();
        let (start, mut after) =
            (rights.as_ref().map(Rights::prefix).unwrap_or_default(), after.parse().ok());
        // An empty page means the end, so one with nothing that may be shown is passed over.
        loop {
            let page = admin.registry.bindings.page(&start, after.as_ref(), PAGE).await?;
            after = page.last().map(|(name, _)| name.clone());
            let shown =
                |(name, listed)| admin.entry_for(context.caller(), rights.as_ref(), name, listed);
            let entries: Vec<_> = page.into_iter().filter_map(shown).collect();
            if !entries.is_empty() || after.is_none() {
                return Ok(entries);
            }
        }
    }

    async fn bind_object(&self, name: String, target: Reference, replace: bool) -> Result<()> {
        let (name, (_, rights)) = (name.parse::<Name>()?, self.for_tenant()?);
        let admin = self.for_owner(&name).await?;
        admin.registry.binder.bind_reference(name.clone(), target, replace, rights.group()).await?;
        self.changed("bind", name.as_str(), "a reference");
        Ok(())
    }

    async fn bind_service(
        &self,
        name: String,
        codebase: Vec<String>,
        options: Vec<(String, String)>,
        replace: bool,
        progress: Option<wit::Watcher>,
    ) -> Result<wit::Bound> {
        let (name, (_, rights)) = (name.parse()?, self.for_tenant()?);
        let admin = self.for_owner(&name).await?;
        let mut descriptor = Descriptor::from_options(codebase, options)?;
        descriptor.group = descriptor.group.or(rights.group().map(GroupName::to_string));
        descriptor.group.iter().try_for_each(|group| rights.check_group(group))?;
        if let Some(watcher) = progress {
            descriptor = descriptor.on_progress(move |progress| {
                let told = match progress {
                    Progress::Fetching { url, received, total } => {
                        watcher.fetching(&url, received, total)
                    }
                    Progress::Compiling => watcher.compiling(),
                };
                start(Box::pin(async { _ = told.one_way().await }));
            });
        }
        let binder = admin.registry.binder.clone();
        binder.bind(name, descriptor, replace, Requester::Remote).await.map(sent)
    }

    async fn supply(
        &self,
        name: Option<String>,
        codebase: Vec<String>,
        options: Vec<(String, String)>,
        replace: bool,
        imports: Vec<(String, Reference)>,
    ) -> Result<wit::Bound> {
        let admin = self.for_operator().map_err(|why| {
            why.with_help("only the operator loads plugins and serves imports; bind a name, and link its imports")
        })?;
        let mut descriptor = Descriptor::from_options(codebase, options)?;
        descriptor.supplied.extend(imports);
        let binder = admin.registry.binder.clone();
        match name {
            Some(name) => binder.bind(name.parse()?, descriptor, replace, Requester::Remote).await,
            None => binder.load(descriptor, Requester::Remote).await.map(|bound| {
                let reference = Service::of(&bound.reference).map(Service::export);
                Bound { reference: reference.unwrap_or(bound.reference), ..bound }
            }),
        }
        .map(sent)
    }

    async fn open_parcel(&self, parcel: Reference, policy: String) -> Result<Reference> {
        let (admin, mismatch) =
            (self.for_operator()?, |why: String| ErrorKind::TypeMismatch.error(why));
        let policy = Policy::parse(&policy).map_err(|why| mismatch(why.to_string()))?;
        let parcel =
            parcel.as_parcel().ok_or_else(|| mismatch("the object is no parcel".into()))?;
        let open = Parcels::opener_for_client(admin.executor.clone(), policy)?;
        open(parcel.clone(), Vec::new()).await.map_err(|error| error.met_in_call(false))
    }

    async fn rollback(&self, name: String) -> Result<wit::Bound> {
        let name = name.parse()?;
        self.for_owner(&name).await?.registry.binder.clone().rollback(name).await.map(sent)
    }

    async fn deactivate(&self, name: String, key: Option<String>, force: bool) -> Result<()> {
        let name = name.parse()?;
        let admin = self.for_owner(&name).await?;
        admin.registry.bindings.service(&name).await?.deactivate(key.as_deref(), force).await?;
        if let Some(cluster) = &admin.cluster {
            cluster.deactivate(name.as_str(), key.as_deref(), force).await?;
        }
        self.changed("deactivate", name.as_str(), "");
        Ok(())
    }

    async fn unbind(&self, name: String, purge: bool) -> Result<()> {
        let (name, (_, rights)) = (name.parse()?, self.for_tenant()?);
        let (admin, context) = (self.for_owner(&name).await?, Context::current());
        admin.registry.unbinder.unbind(&name, purge, rights.group(), context.caller()).await
    }

    async fn upload(&self, group: String, code: Vec<u8>) -> Result<()> {
        let (admin, group) = self.for_group(Some(group))?;
        // Out of touch, this host would fail the bind that follows, which would then go to a host
        // without the code.
        admin.cluster.iter().try_for_each(|cluster| cluster.check_in_touch())?;
        self.changed("upload", &group, &admin.keep(&group, code).await?.to_string());
        Ok(())
    }

    async fn publish(&self, code: Vec<u8>) -> Result<()> {
        self.changed("publish", "", &self.for_operator()?.keep(PUBLISHED, code).await?.to_string());
        Ok(())
    }

    async fn download(&self, digest: String) -> Result<Vec<u8>> {
        let code = self.public()?.code.get(PUBLISHED, digest.parse()?).await?;
        code.map(|code| code.bytes().to_vec()).ok_or_else(|| {
            ErrorKind::Codebase
                .error("no such code has been published to that host")
                .with_help("`farcall publish FILE farcall://HOST` publishes it")
        })
    }

    async fn group_of(&self, name: String) -> Result<Option<String>> {
        let (name, (_, rights)) = (name.parse()?, self.for_tenant()?);
        let service = self.for_owner(&name).await?.registry.bindings.find_service(&name).await?;
        let group = service.map(|service| service.version().spec.group.to_string());
        Ok(group.or(rights.group().map(GroupName::to_string)))
    }

    async fn prove(&self, challenge: Vec<u8>) -> Result<Vec<u8>> {
        let (admin, context) = (self.public()?, Context::current());
        let token = admin.tenants.access.admin_token.as_ref();
        Ok(token.and_then(|token| token.prove(&challenge, context.caller())).unwrap_or_default())
    }
}

fn sent(Bound { reference, digest, warnings, changes }: Bound) -> wit::Bound {
    wit::Bound { service: reference, digest: digest.to_string(), warnings, changes }
}
