//! Tokens and grants as an object: `farcall:access/access`.

use std::{
    ops::Deref,
    sync::Arc,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use farcall_client::{
    Context, Reference,
    hosting::{access as wit, detached, prelude::*},
};
use farcall_wire::{Error, ErrorKind, MAX_KEY, Place, Result, Target};

use super::{
    Admin,
    object::{AdminApi, AdminObject},
};
use crate::{
    base::unix_millis,
    registry::grants::Record,
    service::Service,
    tenant::access::{Grant, Holder, Only, Power, Rights, Terms},
};

/// A grant's lifetime is capped, since a clock may not be able to represent a later time.
const MAX_LIFETIME: Duration = Duration::from_secs(100 * 365 * 24 * 3600);

pub(super) fn export(admin: &Arc<Admin>) -> Reference {
    AdminObject::open(admin, wit::ID, wit::Access::export)
}

impl wit::AccessServer for AdminApi {
    async fn create_token(
        &self,
        group: Option<String>,
        name: Option<String>,
        call_only: bool,
        monitor: bool,
    ) -> Result<(wit::Token, String)> {
        let power = match (monitor, call_only) {
            (true, _) => Power::Monitor,
            (_, true) => Power::Call,
            _ => Power::Change,
        };
        self.make_token(group, name, power).await
    }

    async fn create_log_token(
        &self,
        group: Option<String>,
        name: Option<String>,
    ) -> Result<(wit::Token, String)> {
        self.make_token(group, name, Power::ReadLogs).await
    }

    async fn tokens(&self, group: Option<String>) -> Result<Vec<wit::Token>> {
        Ok(self.holders(group)?.iter().map(|holder| described(holder)).collect())
    }

    async fn log_tokens(&self, group: Option<String>) -> Result<Vec<wit::Token>> {
        Ok(self.holders(group)?.iter().filter(|it| it.logs).map(|it| described(it)).collect())
    }

    async fn own_token(&self) -> Result<Option<wit::Token>> {
        let holder = self.for_viewer()?.0.tenants.access.holder(Context::current().caller());
        Ok(holder.map(|holder| described(&holder)))
    }

    async fn revoke_token(&self, group: Option<String>, name: String) -> Result<wit::Token> {
        let (admin, rights) = self.for_tenant()?;
        group.iter().try_for_each(|group| rights.check_group(group))?;
        let check =
            |holder: &Holder| if holder.call_only { Ok(()) } else { rights.check_operator() };
        let group = group.as_deref().or(rights.group().map(Deref::deref));
        let holder = admin.tenants.access.tokens.revoke(group, &name, check).await?;
        self.changed("revoke-token", &format!("{}/{}", holder.group, holder.name), "");
        Ok(described(&holder))
    }

    async fn make_grant(
        &self,
        target: String,
        only: Option<Vec<String>>,
        lifetime: Option<u64>,
    ) -> Result<wit::Grant> {
        let (admin, target) = (self.public()?, target.parse::<Target>()?);
        let (service, parent) = self.to_grant(&admin, &target).await?;
        let version = service.version();
        admin.tenants.access.check_grantable(&version.spec.group)?;
        match &target.key {
            Some(_) if !version.spec.is_keyed() => {
                return Err(cannot_grant("the service has no keys"));
            }
            Some(key) if key.len() > MAX_KEY => {
                return Err(cannot_grant("the key is over 1024 bytes"));
            }
            _ => {}
        }
        if lifetime == Some(0) {
            return Err(cannot_grant("it would have expired already")
                .with_help("give it a time, such as 1h"));
        }
        let contract = &service.load_contract().await?;
        let expires = lifetime
            .map(|millis| SystemTime::now() + Duration::from_millis(millis).min(MAX_LIFETIME));
        let wider = parent.as_ref().map_or_else(Terms::default, |parent| parent.terms.clone());
        let only = only.as_deref().map(|names| (names, &**contract));
        let terms = wider.narrowed(target.key, only, expires)?;
        let record = admin.registry.grants.add(&service, parent.as_ref(), terms).await?;
        let grant = admin.described(&record);
        self.changed("grant", version.spec.name.as_str(), &audit_detail(&grant));
        Ok(grant)
    }

    async fn grants(&self, name: String) -> Result<Vec<wit::Grant>> {
        let name = name.parse()?;
        let admin = self.for_owner(&name).await?;
        let service = admin.registry.bindings.service(&name).await?;
        let mut records = admin.registry.grants.list(service.id).await?;
        records.retain(|record| !admin.registry.grants.expiry.has_passed(&record.terms));
        Ok(records.iter().map(|record| admin.described(record)).collect())
    }

    async fn revoke(&self, grant: String) -> Result<()> {
        let admin = self.public()?;
        let record = match grant.parse::<Target>()?.place {
            Place::Object(id) => admin.registry.grants.read(id).await?,
            _ => None,
        };
        let record = record.ok_or_else(|| {
            ErrorKind::NoSuchObject
                .error("that is not a grant of this host, or it has ended already")
                .with_help(
                    "give the URL that `farcall grant` printed; `farcall grants NAME` lists them",
                )
        })?;
        let service = admin.registry.bindings.service_by_id(record.service.0).await?;
        let service = service.ok_or_else(Grant::gone)?;
        let name = service.version().spec.name.clone();
        // An owner's grant may have many holders, and none is to end it for the rest.
        if record.ancestors.is_empty() {
            self.for_owner_of(&service)?;
        }
        let label = format!("grant:{}", Grant::label_of(record.id.0));
        detached(Box::pin(async move { admin.registry.unbinder.revoke(&record).await })).await?;
        self.changed("revoke", name.as_str(), &label);
        Ok(())
    }
}

impl AdminApi {
    async fn make_token(
        &self,
        group: Option<String>,
        name: Option<String>,
        asked: Power,
    ) -> Result<(wit::Token, String)> {
        let (admin, rights) = self.for_tenant()?;
        let group = &self.for_group(group)?.1;
        // The operator's group has no ceiling; and revoking a tenant's token must end all its power.
        let may_change = !group.is_default() && rights == Rights::Operator;
        let power = if asked == Power::Change && !may_change { Power::Call } else { asked };
        let (holder, text) = admin.tenants.access.tokens.create(group, name, power).await?;
        let power = match power {
            Power::Change => "may change its group",
            Power::Call => "may only call",
            Power::Monitor => "may call and monitor",
            Power::ReadLogs => "may only read logs",
        };
        self.changed("create-token", &format!("{group}/{}", holder.name), power);
        Ok((described(&holder), text))
    }

    fn holders(&self, group: Option<String>) -> Result<Vec<Arc<Holder>>> {
        let (admin, rights) = self.for_tenant()?;
        group.iter().try_for_each(|group| rights.check_group(group))?;
        Ok(admin.tenants.access.tokens.list(group.as_deref().or(rights.group().map(Deref::deref))))
    }

    /// The service that `target` leads to, and the grant that it is. Only the service's owner may
    /// start from anything but a grant.
    async fn to_grant(
        &self,
        admin: &Admin,
        target: &Target,
    ) -> Result<(Arc<Service>, Option<Record>)> {
        let id = match &target.place {
            Place::Name(name) => {
                self.for_owner(name).await?;
                return Ok((admin.registry.bindings.service(name).await?, None));
            }
            Place::Object(id) => *id,
            _ => return Err(cannot_grant("it is not an object of this host")),
        };
        if let Some(parent) = admin.registry.grants.read(id).await? {
            let service = admin.registry.bindings.service_by_id(parent.service.0).await?;
            let live = service.filter(|_| !admin.registry.grants.expiry.has_passed(&parent.terms));
            return Ok((live.ok_or_else(Grant::gone)?, Some(parent)));
        }
        let service = admin.registry.bindings.service_by_id(id).await?;
        let service = service.ok_or_else(|| {
            cannot_grant("it is no service or grant of this host, or it has ended")
        })?;
        self.for_owner_of(&service)?;
        Ok((service, None))
    }
}

impl Admin {
    fn described(&self, record: &Record) -> wit::Grant {
        let address = self.client.addresses().first().cloned();
        wit::Grant {
            url: Target::new(address, Place::Object(record.id.0)).to_string(),
            label: Grant::label_of(record.id.0),
            weakened_from: record.ancestors.last().map(|parent| Grant::label_of(parent.0)),
            key: record.terms.key.clone(),
            only: record.terms.only.as_ref().map(Only::names),
            expires: record.terms.expires.map(unix_millis),
        }
    }
}

fn described(Holder { group, name, call_only, monitor, created, .. }: &Holder) -> wit::Token {
    wit::Token {
        group: group.to_string(),
        name: name.clone(),
        call_only: *call_only,
        monitor: *monitor,
        created: *created,
    }
}

fn audit_detail(grant: &wit::Grant) -> String {
    let only = grant.only.as_ref().map_or("every function".to_owned(), |only| only.join(", "));
    let time =
        |millis| humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_millis(millis));
    let terms = [
        grant.weakened_from.as_ref().map(|parent| format!(", weakened from grant:{parent},")),
        Some(format!(" permits {only}")),
        grant.key.as_ref().map(|key| format!(" of the key {key:?}")),
        grant.expires.map(|millis| format!(" until {}", time(millis))),
    ];
    format!("grant:{}{}", grant.label, String::from_iter(terms.into_iter().flatten()))
}

fn cannot_grant(why: &str) -> Error {
    ErrorKind::NoSuchObject
        .error(format!("cannot make a grant of that: {why}"))
        .with_help("give a service's name, NAME?key=K for one key of it, or a grant's URL")
}
