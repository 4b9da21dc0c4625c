//! The DNS names that apps are served at. A service's descriptor lists its own, and `domain/DOMAIN`
//! holds the name of the service that took each.
//!
//! The descriptor decides: a row whose service no longer lists the domain counts for nothing. So a
//! member of a cluster that knows nothing of these rows may still unbind a service.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::{Arc, Weak},
};

use farcall_wire::{ErrorKind, Name, Result};
use parking_lot::Mutex;

use super::{Registry, binder::Staged, record, record::Stored};
use crate::{
    policy::parse_domain,
    sandbox::web,
    service::Spec,
    store::{Check, Revision, Store, Write},
    tenant::groups::Groups,
};

/// The door option that lists a service's domains, one on each line.
pub(super) const OPTION: &str = "domains";
const ROWS: &str = "domain/";
const MAX_DOMAINS: usize = 16;
const MAX_CACHED: usize = 4096;

/// Finds the app that is served at a DNS name.
pub struct Domains {
    registry: Weak<Registry>,
    /// Each row that has been read, with the generation that the table of names had before.
    rows: Mutex<HashMap<String, (u64, Option<Name>)>>,
}

impl Domains {
    pub(crate) fn new(registry: &Arc<Registry>) -> Self {
        Self { registry: Arc::downgrade(registry), rows: Mutex::default() }
    }

    /// The name of the app at `host`, which has no port.
    pub async fn find(&self, host: &str) -> Result<Option<Name>> {
        let (Ok(domain), Some(registry)) = (parse_domain(host), self.registry.upgrade()) else {
            return Ok(None);
        };
        let Some(name) = self.row(&registry, &domain).await? else { return Ok(None) };
        let Some(service) = registry.bindings.find_service(&name).await? else { return Ok(None) };
        let version = service.version();
        let is_served = of(&version.spec).any(|own| own == domain)
            && registry.tenants.groups.check_domain(&version.spec.group, &domain).is_ok();
        Ok(is_served.then_some(name))
    }

    async fn row(&self, registry: &Registry, domain: &str) -> Result<Option<Name>> {
        let generation = registry.bindings.table.read().generation();
        let cached = self.rows.lock().get(domain).cloned();
        if let Some((_, name)) = cached.as_ref().filter(|(read_at, _)| *read_at == generation) {
            return Ok(name.clone());
        }
        let name = match holder(&*registry.bindings.store, domain).await {
            Ok(row) => row.map(|(name, _)| name),
            // An app that is in memory goes on while the store is out of reach.
            Err(error) => return cached.map(|(_, name)| name).ok_or(error),
        };
        let mut rows = self.rows.lock();
        if rows.len() >= MAX_CACHED {
            rows.clear();
        }
        rows.insert(domain.to_owned(), (generation, name.clone()));
        Ok(name)
    }
}

/// The domains that a service is served at. One that stays only for its grants has none.
pub(super) fn of(spec: &Spec) -> std::str::Lines<'_> {
    let listed = spec.doors.get(OPTION).filter(|_| spec.unbound_from.is_none());
    listed.map_or("", |listed| &**listed).lines()
}

/// Returns the option's value in its stored form.
pub(super) fn normalize(listed: &str) -> Result<String> {
    let parse =
        |text| parse_domain(text).map_err(|mistake| mistake.into_error(ErrorKind::TypeMismatch));
    let domains = listed.lines().map(parse).collect::<Result<BTreeSet<_>>>()?;
    if domains.len() > MAX_DOMAINS {
        return Err(ErrorKind::Limit.error(format!("a service has at most {MAX_DOMAINS} domains")));
    }
    Ok(Vec::from_iter(domains).join("\n"))
}

/// Checks that the service is an app, and that its group may use its domains.
pub(super) fn check(groups: &Groups, spec: &Spec) -> Result<()> {
    if spec.policy.lists_domains() {
        return Err(ErrorKind::TypeMismatch
            .error("`domains` belongs in a group's ceiling, and not in a service's policy")
            .with_help("take it out, and bind with --domain NAME"));
    }
    if of(spec).next().is_some() && !web::is_exported_by(&spec.interfaces) {
        return Err(ErrorKind::TypeMismatch
            .error("a domain is for an app, and this does not export wasi:http/incoming-handler")
            .with_help("give it no domain; in a rebind, --no-domain drops the ones that it has"));
    }
    of(spec).try_for_each(|domain| groups.check_domain(&spec.group, domain))
}

/// The checks and writes that give the `staged` services their domains, in one commit. The services
/// that are `leaving` are about to be unbound, so theirs may be taken.
pub(super) async fn claim(
    store: &dyn Store,
    staged: &[&Staged],
    leaving: &[&Name],
) -> Result<(Vec<Check>, Vec<Write>)> {
    let (mut checks, mut writes) = (Vec::new(), BTreeMap::new());
    for old in Vec::from_iter(staged.iter().filter_map(|staged| staged.replaced())) {
        let released = release(store, &old.spec).await?;
        writes.extend(released.into_iter().map(|write| (write.key().to_vec(), write)));
    }
    let specs = Vec::from_iter(staged.iter().map(|staged| &staged.version.spec));
    for spec in &specs {
        for domain in of(spec) {
            let (key, row) = (format!("{ROWS}{domain}"), holder(store, domain).await?);
            if let Some((name, _)) = &row
                && !leaving.contains(&name)
                && specs.iter().all(|spec| spec.name != *name)
                && let Some(Stored::Service(_, other)) = record::read(store, name).await?
                && of(&other).any(|own| own == domain)
            {
                return Err(taken(domain, spec, &other));
            }
            checks.push(Check::unchanged(key.clone(), row.map(|(_, revision)| revision)));
            writes.insert(key.clone().into_bytes(), record::put(key, &spec.name.as_str()));
        }
    }
    Ok((checks, writes.into_values().collect()))
}

/// The writes that free a service's domains, but for those that another has taken over.
pub(super) async fn release(store: &dyn Store, spec: &Spec) -> Result<Vec<Write>> {
    let mut writes = Vec::new();
    for domain in of(spec) {
        if holder(store, domain).await?.is_some_and(|(name, _)| name == spec.name) {
            writes.push(Write::delete(format!("{ROWS}{domain}")));
        }
    }
    Ok(writes)
}

async fn holder(store: &dyn Store, domain: &str) -> Result<Option<(Name, Revision)>> {
    let Some(row) = store.get(format!("{ROWS}{domain}").as_bytes()).await? else { return Ok(None) };
    Ok(Some((record::parse(&row, |name: String| Ok(name.parse::<Name>()?))?, row.revision)))
}

/// A tenant does not learn the names of another group's services.
fn taken(domain: &str, asking: &Spec, holder: &Spec) -> farcall_wire::Error {
    let holder = match asking.group == holder.group || asking.group.is_default() {
        true => format!("`{}`", holder.name),
        false => "a service of another group".to_owned(),
    };
    ErrorKind::AlreadyBound
        .error(format!("the domain {domain} is taken by {holder}"))
        .with_help("rebind that with --no-domain or unbind it, or choose another domain")
}
