//! Groups: services that share an owner, a ceiling on their policies, and budgets.

mod account;
pub(crate) mod budgets;
pub(crate) mod capacity;
mod commit_share;
pub(crate) mod members;
mod resources;
mod settings;
mod state_budget;

use std::{
    collections::HashMap,
    sync::{Arc, OnceLock},
};

use farcall_wire::{Error, ErrorKind, Result};
use parking_lot::RwLock;

pub(crate) use self::{
    account::Account,
    commit_share::CommitShare,
    resources::{IdleInstances, Resource},
    settings::{KEYS, read},
    state_budget::{Growth, StateBudget},
};
pub use self::{budgets::Budgets, settings::Group};
use crate::{
    base::GroupName,
    policy::{Excess, Policy, domain_line},
};

const MAX_EXCESSES_SHOWN: usize = 12;

#[derive(Default)]
pub(crate) struct Groups {
    settings: RwLock<HashMap<GroupName, Arc<Group>>>,
    accounts: RwLock<HashMap<GroupName, Arc<Account>>>,
    /// The most instances that the host runs.
    pub(crate) max_instances: OnceLock<usize>,
}

impl Groups {
    pub(crate) fn set(&self, name: &GroupName, group: Group) {
        self.settings.write().insert(name.clone(), Arc::new(group));
        self.accounts.write().get(name).inspect(|account| account.set(&self.budgets(name)));
    }

    pub(crate) fn names(&self) -> Vec<GroupName> {
        self.settings.read().keys().cloned().collect()
    }

    pub(crate) fn settings(&self, name: &GroupName) -> Arc<Group> {
        self.settings.read().get(name).cloned().unwrap_or_default()
    }

    pub(crate) fn budgets(&self, group: &GroupName) -> Budgets {
        let budgets = &self.settings(group).budgets;
        let max_instances = self.max_instances.get().copied().unwrap_or(usize::MAX);
        if group.is_default() { budgets.clone() } else { budgets.for_tenant(max_instances) }
    }

    pub(crate) fn account(&self, group: &GroupName) -> Arc<Account> {
        if let Some(account) = self.accounts.read().get(group) {
            return account.clone();
        }
        let mut accounts = self.accounts.write();
        accounts
            .entry(group.clone())
            .or_insert_with(|| Account::open(group, &self.budgets(group)))
            .clone()
    }

    /// The ceiling of `group`. Only the operator's own can have none.
    pub(crate) fn ceiling(&self, group: &GroupName) -> Option<Policy> {
        self.settings(group).ceiling.clone().or((!group.is_default()).then(Policy::default))
    }

    /// Fails unless an app of `group` may be served at `domain`.
    pub(crate) fn check_domain(&self, group: &GroupName, domain: &str) -> Result<()> {
        let ceiling = &self.settings(group).ceiling;
        match ceiling.as_ref().map_or(group.is_default(), |it| it.allows_domain(domain)) {
            true => Ok(()),
            false => Err(refusal(group, &[Excess { line: domain_line(domain), why: None }])),
        }
    }

    /// The policy that a service of `group` gets if it asks for `asked`.
    pub(crate) fn admit(&self, group: &GroupName, asked: Option<&Policy>) -> Result<Policy> {
        let asked = asked.cloned().unwrap_or_default();
        let Some(ceiling) = self.ceiling(group) else { return Ok(asked) };
        asked.under(group, &ceiling).map_err(|excesses| refusal(group, &excesses))
    }
}

fn refusal(group: &GroupName, excesses: &[Excess]) -> Error {
    let note = |Excess { line, why }: &Excess| {
        let line = format!("group.{}.{line}", group.toml_key());
        why.as_ref().map_or_else(|| line.clone(), |why| format!("{line}  # {why}"))
    };
    let more = excesses.len().saturating_sub(MAX_EXCESSES_SHOWN);
    let notes = excesses.iter().take(MAX_EXCESSES_SHOWN).map(note);
    let notes = notes.chain((more > 0).then(|| format!("and {more} more")));
    let message = format!("the policy asks for more than the ceiling of group `{group}` allows");
    notes.fold(ErrorKind::Denied.error(message), Error::with_note).with_help(
        "ask for less; or, to allow it, the operator adds the lines above to the host's config file",
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    fn acme() -> GroupName {
        "acme".parse().unwrap()
    }

    fn groups() -> Groups {
        let groups = Groups::default();
        let ceiling = "allow.http = 'https://a.test'\nlimits.memory = '1MiB'";
        groups.set(&acme(), Policy::parse(ceiling).unwrap().into());
        groups
    }

    #[test]
    fn a_refusal_gives_each_line_that_the_ceiling_lacks() {
        let asked = "allow.http = ['https://a.test/x', 'https://b.test']\nlimits.memory = '2MiB'";
        let asked: Policy = asked.parse().unwrap();
        let error = groups().admit(&acme(), Some(&asked)).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Denied);
        let expected = [
            r#"group.acme.allow.http = ["https://b.test"]"#,
            r#"group.acme.limits.memory = "2MiB"  # the ceiling has memory = "1MiB""#,
        ];
        assert_eq!(error.notes(), expected);
        assert_eq!(groups().admit(&GroupName::default(), Some(&asked)).unwrap(), asked);
    }

    #[test]
    fn no_policy_allows_nothing_whatever_the_ceiling_does() {
        let admitted = groups().admit(&acme(), None).unwrap();
        assert_eq!(admitted, "limits.memory = '1MiB'".parse().unwrap());
    }
}
