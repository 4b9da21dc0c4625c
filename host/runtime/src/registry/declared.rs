//! Brings the registry into line with a config file: every declared service is staged before any changes.
//!
//! `declared/NAME` holds an [`Applied`] for each service that came from the file. It is written with
//! the service's binding, so a binding of a later revision has been changed by hand.

use std::{collections::BTreeMap, sync::Arc};

use farcall_client::Caller;
use farcall_wire::{Digest, Error, Name, Result};
use serde::{Deserialize, Serialize};

use super::{
    Bindings, Declarations, Descriptor, Requester,
    binder::{Binder, Staged},
    declarations,
    declarations::Declared,
    domains, record,
    unbinder::Unbinder,
};
use crate::{
    base::GroupName,
    codebase::Codebase,
    policy::ServiceLink,
    store::{Revision, Write},
    tenant::Tenants,
};

const DECLARED: &str = "declared/";

/// What a table stood for when it was last applied.
#[derive(Serialize, Deserialize)]
struct Applied {
    service: String,
    /// The digest of the service's code.
    digest: String,
    /// A hash of its mirrors.
    codebase: String,
    /// A hash of its other keys, and of the policy that its group's ceiling left it.
    options: String,
    /// The digest of each component that it reads from this machine, its own first.
    files: Vec<String>,
}

pub(crate) struct Reconciler {
    pub(super) bindings: Arc<Bindings>,
    pub(super) binder: Arc<Binder>,
    pub(super) unbinder: Arc<Unbinder>,
    pub(super) tenants: Arc<Tenants>,
}

impl Reconciler {
    /// Binds, rebinds and unbinds services to match `declarations`. If this fails, it has changed
    /// nothing, unless the store took some of its commits and failed the next.
    pub(crate) async fn declare(&self, declarations: &Declarations) -> Result<()> {
        let mut all_applied = self.all_applied().await?;
        let mut changes = Vec::new();
        for declared in &declarations.0 {
            let staging = self.stage_declared(declared, all_applied.remove(&declared.name));
            if let Some((staged, applied)) =
                staging.await.map_err(|error| service_error(declared, error))?
            {
                changes
                    .push((staged, record::put(format!("{DECLARED}{}", declared.name), &applied)));
            }
        }
        let leaving = Vec::from_iter(all_applied.keys());
        if self.fitting(&changes) < changes.len() {
            let all = Vec::from_iter(changes.iter().map(|(staged, _)| staged));
            domains::claim(&*self.bindings.store, &all, &leaving).await?;
        }
        while !changes.is_empty() {
            let (staged, writes): (Vec<_>, _) = changes.drain(..self.fitting(&changes)).unzip();
            // A service of a later commit may be giving up a domain.
            let later = changes.iter().map(|(staged, _)| &staged.version.spec.name);
            let leaving = Vec::from_iter(leaving.iter().copied().chain(later));
            self.binder.commit(&Vec::from_iter(&staged), &leaving, writes).await?;
            for staged in staged {
                let log =
                    self.tenants.logbook.of(&staged.version.spec.name, &staged.version.spec.group);
                let bound = self.binder.install(staged, &Caller::default());
                bound.changes.iter().for_each(|change| log.info(change));
                bound.warnings.iter().for_each(|warning| log.warn(warning));
            }
        }
        for (name, (applied, _)) in all_applied {
            if let Err(error) = self.undeclare(&name, &applied).await {
                tracing::warn!(service = %name, "stays bound until the next reload: {error}");
            }
        }
        Ok(())
    }

    /// How many of the first changes one commit holds.
    fn fitting(&self, changes: &[(Staged, Write)]) -> usize {
        let Some(limits) = self.bindings.store.limits() else { return changes.len() };
        let (mut checks, mut count, mut bytes) = (0, 0, 0);
        let fits = |(staged, applied): &&(Staged, Write)| {
            // Its name and its group are checked, and each domain. Those are written too, as is a notice.
            let (domains, writes) = (domains::of(&staged.version.spec).count(), staged.writes());
            checks += 2 + domains;
            count += writes.len() + 1 + 2 * domains;
            bytes +=
                writes.iter().chain([applied]).map(|it| it.size() + it.key().len()).sum::<usize>();
            checks <= limits.checks && limits.fits(count, bytes + 1024 * checks)
        };
        changes.iter().take_while(fits).count().max(1).min(changes.len())
    }

    /// Goes through all of a bind but its last step, and gives each service's code.
    pub(crate) async fn dry_run(&self, declarations: &Declarations) -> Result<Vec<(Name, Digest)>> {
        let mut found = Vec::new();
        for declared in &declarations.0 {
            let (name, descriptor) = (&declared.name, declared.descriptor(&declared.codebase)?);
            let staged = self.binder.stage(name, &descriptor, true, Requester::Embedder).await;
            let staged = staged.map_err(|error| service_error(declared, error))?;
            let log = self.tenants.logbook.of(name, &staged.version.spec.group);
            staged.warnings.iter().for_each(|warning| log.warn(warning));
            found.push((name.clone(), staged.version.spec.digest));
        }
        Ok(found)
    }

    /// Stages the service's bind, or returns `None` if it is already as its table says.
    async fn stage_declared(
        &self,
        declared: &Declared,
        last: Option<(Applied, Revision)>,
    ) -> Result<Option<(Staged, Applied)>> {
        let name = &declared.name;
        let mut descriptor = declared.descriptor(&declared.codebase)?;
        let group = &descriptor.group.as_deref().unwrap_or(GroupName::DEFAULT).parse()?;
        let admitted = self.tenants.groups.admit(group, descriptor.policy.as_ref())?;
        let codebase = hash(&declared.codebase.to_strings());
        let options = hash(&(&declared.options, admitted.to_toml()));

        let old = last
            .as_ref()
            .map(|(applied, _)| applied)
            .filter(|applied| applied.codebase == codebase);
        let files = match (self.local_digests(group, declared, &descriptor).await, old) {
            (Ok(files), _) => files,
            (Err(error), Some(old)) => {
                let log = self.tenants.logbook.of(name, group);
                log.warn(&format!("keeps the code that it has: {}", error.message()));
                old.files.clone()
            }
            (Err(error), None) => return Err(error),
        };
        let is_local = is_local(&declared.codebase);
        if let Some(old) = old.filter(|old| !is_local || old.files.first() == files.first()) {
            let is_same = old.options == options && old.files == files;
            let applied_at = last.as_ref().map(|(_, revision)| *revision);
            if is_same && record::bound_at(&*self.bindings.store, name).await? == applied_at {
                return Ok(None);
            }
            // A URL that is the same stands for the same bytes, and needs no origin.
            descriptor = declared.descriptor(&declared.codebase.pinned(old.digest.parse()?))?;
            // Undoing a change by hand returns to what the file had already.
            descriptor.force |= is_same;
        }
        let mut staged = self.binder.stage(name, &descriptor, true, Requester::Embedder).await?;
        let spec = &staged.version.spec;
        let missing = self.tenants.secrets.check(&spec.group, &spec.policy).await.err();
        staged.warnings.extend(missing.map(|error| error.message().to_owned()));
        let (service, digest) = (staged.id.to_string(), staged.version.spec.digest.to_string());
        Ok(Some((staged, Applied { service, digest, codebase, options, files })))
    }

    async fn local_digests(
        &self,
        group: &GroupName,
        declared: &Declared,
        descriptor: &Descriptor,
    ) -> Result<Vec<String>> {
        let mut codebases = vec![declared.codebase.clone()];
        for link in descriptor.policy.iter().flat_map(|policy| policy.services().values()) {
            if let ServiceLink::Codebase(urls) = link {
                codebases.push(Codebase::parse(urls)?);
            }
        }
        codebases.retain(is_local);
        let mut digests = Vec::new();
        for codebase in codebases {
            let (_, code) =
                self.binder.preparer.fetch(group, &codebase.into(), Requester::Embedder).await?;
            digests.push(code.digest().to_string());
        }
        Ok(digests)
    }

    /// Unbinds a service that the file no longer declares, unless its name has gone to another service
    /// since.
    async fn undeclare(&self, name: &Name, applied: &Applied) -> Result<()> {
        let service = self.bindings.find_service(name).await?;
        if service.is_some_and(|service| service.id.to_string() == applied.service) {
            self.unbinder.unbind(name, false, None, &Caller::default()).await?;
        }
        self.bindings.commit(vec![forget(name)]).await
    }

    async fn all_applied(&self) -> Result<BTreeMap<Name, (Applied, Revision)>> {
        let rows = self.bindings.store.range(DECLARED.as_bytes(), None, usize::MAX).await?;
        rows.iter()
            .map(|row| {
                Ok((record::rest(row, DECLARED).parse()?, (record::parse(row, Ok)?, row.revision)))
            })
            .collect()
    }
}

/// The write after which `name` is no service of the config file's.
pub(super) fn forget(name: &Name) -> Write {
    Write::delete(format!("{DECLARED}{name}"))
}

fn is_local(codebase: &Codebase) -> bool {
    codebase.urls().first().is_some_and(|url| url.is_local_file())
}

fn hash(value: &impl Serialize) -> String {
    Digest::of(&record::to_json(value)).to_string()
}

fn service_error(declared: &Declared, error: Error) -> Error {
    declarations::in_table_terms(error).at(&format!("the service `{}`", declared.name))
}
