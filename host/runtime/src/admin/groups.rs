//! Groups as an object: `farcall:groups/groups`. Each change runs to its end even if its caller leaves.

use std::sync::Arc;

use farcall_client::{
    Context, Reference,
    hosting::{detached, groups as wit},
};
use farcall_wire::{Digest, Error, ErrorKind, Result};

use super::{
    Admin,
    object::{AdminApi, AdminObject},
};
use crate::{
    base::{GroupName, files::blocking},
    registry::{GroupKeeper, Review},
    tenant::groups::{Group, Known, State, read::Origin},
};

const PAGE: usize = 1000;

pub(super) fn export(admin: &Arc<Admin>) -> Reference {
    AdminObject::open(admin, wit::ID, wit::Groups::export)
}

impl wit::GroupsServer for AdminApi {
    async fn list_groups(&self, after: String, removed: bool) -> Result<wit::GroupPage> {
        let (admin, rights) = self.for_viewer()?;
        let after = (!after.is_empty()).then(|| parse_name(&after)).transpose()?;
        let names = match rights.group() {
            Some(own) => Vec::from_iter(Some(own.clone()).filter(|own| Some(own) > after.as_ref())),
            None => admin.registry.groups.names(after.as_ref(), PAGE).await?,
        };
        let groups = names.iter().map(|name| summary(name, &admin.tenants.groups.known(name)));
        Ok(wit::GroupPage {
            groups: groups.filter(|it| removed || it.state != wit::GroupState::Removed).collect(),
            next: names.get(PAGE - 1).map(GroupName::to_string),
        })
    }

    async fn get_group(&self, group: String) -> Result<wit::GroupDetails> {
        let (admin, group) = (self.for_operator()?, parse_name(&group)?);
        let (known, stopped) = admin.registry.groups.get(&group).await?;
        let wit::GroupSummary { name, source, state } = summary(&group, &known);
        let stopped = stopped.iter().map(ToString::to_string).collect();
        Ok(wit::GroupDetails { name, source, state, toml: known.settings().to_toml(), stopped })
    }

    async fn set_group(&self, group: String, toml: String, enforce: bool) -> Result<wit::Review> {
        self.change("set-group", &group, move |keeper, name| async move {
            let read = move || {
                let settings = Group::parse_from(&toml, Origin::Request)?;
                // What is stored must be read again, by every host at every start.
                let text = settings.to_toml();
                Group::parse_from(&text, Origin::Store)
                    .map(|_| (settings, Digest::of(text.as_bytes())))
            };
            let (settings, digest) =
                blocking(read).await.map_err(|it| it.into_error(ErrorKind::TypeMismatch))?;
            let review = sent(keeper.set(&name, settings, enforce).await?);
            Ok((format!("settings {digest}; {}", audit_detail(&review)), review))
        })
        .await
    }

    async fn enforce_group(&self, group: String) -> Result<wit::Review> {
        self.change("enforce-group", &group, |keeper, name| async move {
            let review = sent(keeper.recheck(&name, true).await?);
            Ok((audit_detail(&review), review))
        })
        .await
    }

    async fn suspend_group(&self, group: String) -> Result<()> {
        self.change("suspend-group", &group, |keeper, name| async move {
            Ok((String::new(), keeper.set_suspended(&name, true).await?))
        })
        .await
    }

    async fn resume_group(&self, group: String) -> Result<()> {
        self.change("resume-group", &group, |keeper, name| async move {
            Ok((String::new(), keeper.set_suspended(&name, false).await?))
        })
        .await
    }

    async fn remove_group(&self, group: String, purge: bool) -> Result<bool> {
        self.change("remove-group", &group, move |keeper, name| async move {
            let detail = if purge { "its data is purged" } else { "its data is kept" };
            Ok((detail.to_owned(), keeper.remove(&name, purge).await?))
        })
        .await
    }
}

impl AdminApi {
    /// Makes a change for the operator. `work` gives the detail of its audit line, and its result.
    async fn change<T: Send + 'static, F: Future<Output = Result<(String, T)>> + Send + 'static>(
        &self,
        action: &'static str,
        group: &str,
        work: impl FnOnce(Arc<GroupKeeper>, GroupName) -> F,
    ) -> Result<T> {
        let (admin, name) = (self.for_operator()?, parse_name(group)?);
        let (work, caller) = (
            work(admin.registry.groups.clone(), name.clone()),
            Context::current().caller().clone(),
        );
        detached(Box::pin(async move {
            let (detail, result) = work.await?;
            admin.tenants.access.changed(&caller, action, &name, &detail);
            Ok(result)
        }))
        .await
    }
}

/// A name that cannot be one is a mistake in an argument here, and no matter of rights.
fn parse_name(name: &str) -> Result<GroupName> {
    name.parse().map_err(|why: Error| {
        ErrorKind::TypeMismatch.error(why.message()).with_help(why.help().unwrap_or_default())
    })
}

fn summary(name: &GroupName, known: &Known) -> wit::GroupSummary {
    let source = match (&known.configured, &known.stored.settings) {
        (Some(_), _) => wit::GroupSource::File,
        (None, Some(_)) => wit::GroupSource::Store,
        (None, None) => wit::GroupSource::Implicit,
    };
    let state = match known.state() {
        State::Active => wit::GroupState::Active,
        State::Suspended => wit::GroupState::Suspended,
        State::Removing => wit::GroupState::Removing,
        State::Removed => wit::GroupState::Removed,
    };
    wit::GroupSummary { name: name.to_string(), source, state }
}

fn sent(Review { is_new, over, warnings }: Review) -> wit::Review {
    let over = over.into_iter().map(|it| wit::Violation {
        service: it.service.to_string(),
        reasons: it.reasons,
        stopped: it.is_stopped,
    });
    wit::Review { created: is_new, over: over.collect(), warnings }
}

fn audit_detail(review: &wit::Review) -> String {
    let stopped = review.over.iter().filter(|it| it.stopped).count();
    format!("{} services over, {stopped} stopped", review.over.len())
}
