//! Groups: services that share an owner, a ceiling on their policies, budgets and terms.

mod account;
pub(crate) mod budgets;
pub(crate) mod capacity;
mod commit_share;
mod known;
pub(crate) mod members;
pub(crate) mod read;
mod resources;
mod restrictions;
mod settings;
mod state_budget;
mod stored;
mod write;

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    ops::Bound::{Excluded, Unbounded},
    sync::{
        Arc, LazyLock, OnceLock,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
};

use farcall_wire::{Error, ErrorKind, Result};
use parking_lot::{Mutex, RwLock};

pub(crate) use self::{
    account::{Account, MAX_RINGS},
    commit_share::CommitShare,
    known::Known,
    resources::{IdleInstances, Resource},
    state_budget::{Growth, StateBudget},
    stored::{STORED_GROUPS, State, Stored},
};
pub use self::{budgets::Budgets, settings::Group};
use super::access::OperatorList;
use crate::{
    base::GroupName,
    policy::{Excess, Policy, domain_line},
    store::Revision,
};

const MAX_EXCESSES_SHOWN: usize = 12;

#[derive(Default)]
pub(crate) struct Groups {
    known: RwLock<BTreeMap<GroupName, Arc<Known>>>,
    /// How many groups are not active. While none is, checking a token needs no look at its group.
    inactive: AtomicUsize,
    /// The text of each world, once for all the groups that have it.
    worlds: Mutex<HashSet<Arc<str>>>,
    /// A group has an account from its first use.
    accounts: RwLock<HashMap<GroupName, Arc<Account>>>,
    /// The most instances that the host runs.
    pub(crate) max_instances: OnceLock<usize>,
}

impl Groups {
    /// Notes what a config file or the embedding program says of a group. Returns what was known before.
    pub(crate) fn configure(&self, name: &GroupName, group: Option<Group>) -> Arc<Known> {
        let configured = group.map(|group| self.sharing_world(Arc::new(group)));
        self.update(name, |known| known.configured = configured)
    }

    /// Notes what the store says of a group. Returns what was known before.
    pub(crate) fn note_stored(
        &self,
        name: &GroupName,
        row: Option<(Stored, Revision)>,
    ) -> Arc<Known> {
        let (stored, revision) = row.unzip();
        if revision.is_none() && self.known(name).state() == State::Removing {
            // The account stays suspended for whatever still holds it, and a successor gets a new one.
            self.accounts.write().remove(name);
        }
        let mut stored = stored.unwrap_or_default();
        stored.settings = stored.settings.map(|group| self.sharing_world(group));
        self.update(name, |known| (known.stored, known.revision) = (stored, revision))
    }

    fn update(&self, name: &GroupName, change: impl FnOnce(&mut Known)) -> Arc<Known> {
        let mut all = self.known.write();
        let before = all.remove(name).unwrap_or_default();
        let mut known = Known::clone(&before);
        change(&mut known);
        known.operator_list = OperatorList::of(known.settings());
        self.inactive.fetch_add(usize::from(!known.is_active()), SeqCst);
        self.inactive.fetch_sub(usize::from(!before.is_active()), SeqCst);
        if !known.is_empty() {
            all.insert(name.clone(), Arc::new(known));
        }
        drop(all);
        if let Some(account) = self.accounts.write().get(name) {
            account.set(&self.budgets(name));
            account.restrictions.follow(&self.known(name));
        }
        before
    }

    fn sharing_world(&self, mut group: Arc<Group>) -> Arc<Group> {
        let Some(text) = group.world.clone() else { return group };
        let mut worlds = self.worlds.lock();
        if let Some(shared) = worlds.get(&text) {
            Arc::make_mut(&mut group).world = Some(shared.clone());
            return group;
        }
        if worlds.len() == worlds.capacity() {
            worlds.retain(|world| Arc::strong_count(world) > 1);
            let room = worlds.len();
            worlds.reserve(room);
        }
        worlds.insert(text);
        group
    }

    pub(crate) fn known(&self, name: &GroupName) -> Arc<Known> {
        static NOTHING: LazyLock<Arc<Known>> = LazyLock::new(Arc::default);
        self.known.read().get(name).unwrap_or(&NOTHING).clone()
    }

    /// Up to `limit` of the groups of which something is known, in order, from the first after `after`.
    pub(crate) fn page(
        &self,
        after: Option<&GroupName>,
        limit: usize,
    ) -> Vec<(GroupName, Arc<Known>)> {
        let all = self.known.read();
        let later = all.range((after.map_or(Unbounded, Excluded), Unbounded));
        later.take(limit).map(|(name, known)| (name.clone(), known.clone())).collect()
    }

    pub(crate) fn is_active(&self, name: &GroupName) -> bool {
        self.inactive.load(SeqCst) == 0 || self.known(name).is_active()
    }

    /// Whether the group has been used since the host started. If not, none of its services is in memory.
    pub(crate) fn is_in_use(&self, name: &GroupName) -> bool {
        self.accounts.read().contains_key(name)
    }

    pub(crate) fn settings(&self, name: &GroupName) -> Arc<Group> {
        self.known(name).settings().clone()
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
        let open = || {
            let account = Account::open(group, &self.budgets(group));
            account.restrictions.follow(&self.known(group));
            account
        };
        accounts.entry(group.clone()).or_insert_with(open).clone()
    }

    pub(crate) fn ceiling(&self, group: &GroupName) -> Option<Policy> {
        self.settings(group).ceiling_in(group)
    }

    /// Fails unless an app of `group` may be served at `domain`.
    pub(crate) fn check_domain(&self, group: &GroupName, domain: &str) -> Result<()> {
        let ceiling = &self.settings(group).ceiling;
        match ceiling.as_ref().map_or(group.is_default(), |it| it.allows_domain(domain)) {
            true => Ok(()),
            false => Err(self.refusal(group, &[Excess { line: domain_line(domain), why: None }])),
        }
    }

    /// The policy that a service of `group` gets if it asks for `asked`.
    pub(crate) fn admit(&self, group: &GroupName, asked: Option<&Policy>) -> Result<Policy> {
        let asked = asked.cloned().unwrap_or_default();
        let Some(ceiling) = self.ceiling(group) else { return Ok(asked) };
        asked.under(group, &ceiling).map_err(|excesses| self.refusal(group, &excesses))
    }

    /// Its lines can be pasted into the file that the group's settings come from.
    fn refusal(&self, group: &GroupName, excesses: &[Excess]) -> Error {
        let known = self.known(group);
        let (table, file) = match known.configured.is_none() && known.stored.settings.is_some() {
            true => (
                String::new(),
                format!("the group's file, and runs `farcall group set {group} FILE`"),
            ),
            false => (format!("group.{}.", group.toml_key()), "the host's config file".to_owned()),
        };
        let more = excesses.len().saturating_sub(MAX_EXCESSES_SHOWN);
        let notes =
            excesses.iter().take(MAX_EXCESSES_SHOWN).map(|excess| format!("{table}{excess}"));
        let notes = notes.chain((more > 0).then(|| format!("and {more} more")));
        let message =
            format!("the policy asks for more than the ceiling of group `{group}` allows");
        notes.fold(ErrorKind::Denied.error(message), Error::with_note).with_help(format!(
            "ask for less; or, to allow it, the operator adds the lines above to {file}"
        ))
    }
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
        groups.configure(&acme(), Some(Policy::parse(ceiling).unwrap().into()));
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
    fn groups_with_one_world_share_its_text() {
        let groups = Groups::default();
        let [first, second] = ["a", "b"].map(|name| {
            let group = Group { world: Some("package a:b;".into()), ..Group::default() };
            groups.configure(&name.parse().unwrap(), Some(group));
            groups.settings(&name.parse().unwrap()).world.clone().unwrap()
        });
        assert!(Arc::ptr_eq(&first, &second));
    }

    #[test]
    fn no_policy_allows_nothing_whatever_the_ceiling_does() {
        let admitted = groups().admit(&acme(), None).unwrap();
        assert_eq!(admitted, "limits.memory = '1MiB'".parse().unwrap());
    }
}
