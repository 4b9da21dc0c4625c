//! Who may call a group's services by the operator's word, whatever their bindings say.

use farcall_client::Caller;
use farcall_wire::{Error, ErrorKind, Name, ObjectId, Place, Result, Target};

use super::{Access, AccessList, Callers, Credential, callers::Rule, grant_of};
use crate::{base::GroupName, tenant::groups::Group};

/// A group's `callers` and `links`, parsed.
#[derive(Clone, Default)]
pub(crate) struct OperatorList {
    /// Each token is named with its group.
    callers: Callers,
    /// The services of this host that the group's own may call.
    linked: Vec<Name>,
}

impl OperatorList {
    pub(crate) fn of(group: &Group) -> Self {
        let callers =
            group.callers.iter().filter_map(|rule| rule.parse().ok()).map(|rule| match rule {
                Rule::Token(name) if !name.contains('/') => {
                    Rule::Token(format!("{}/{name}", GroupName::DEFAULT))
                }
                rule => rule,
            });
        let linked = group.links.values().filter_map(|target| match target.parse() {
            Ok(Target { address: None, place: Place::Name(name), .. }) => Some(name),
            _ => None,
        });
        Self { callers: Callers(callers.collect()), linked: linked.collect() }
    }
}

impl Access {
    /// Fails if this host may have missed a change to a group.
    pub(crate) fn check_current(&self) -> Result<()> {
        self.store.check_current()
    }

    /// Fails if the group of the service `id` is not active, or is private and closed to `caller`.
    pub(crate) fn check_terms(
        &self,
        caller: &Caller,
        id: Option<ObjectId>,
        (name, group): (&Name, &GroupName),
    ) -> Result<()> {
        let known = self.groups.known(group);
        known.check_active(group)?;
        if !known.settings().private {
            return Ok(());
        }
        self.store.check_current()?;
        if id.is_some_and(|id| grant_of(caller, id).is_some()) {
            return Err(no_grants(group));
        }
        let is_own = match self.credential(caller) {
            Credential::Operator => true,
            Credential::Holder(holder) => holder.group == *group,
            _ => caller.group() == Some(group),
        };
        if is_own || self.is_listed_by_operator(caller, name, group) {
            return Ok(());
        }
        let error = ErrorKind::Denied
            .error(format!("`{name}` is not public, as no service of its group is"));
        Err(error.with_help(match self.name_of(caller) {
            Some(who) => format!("to allow it, the operator adds `{who}` to the group's `callers`"),
            None => "show one of the group's tokens: set FARCALL_TOKEN, or over HTTP send `Authorization: Bearer TOKEN`".to_owned(),
        }))
    }

    /// Whether the operator has listed `caller` for `group`, or has linked the caller's group to `service`.
    pub(super) fn is_listed_by_operator(
        &self,
        caller: &Caller,
        service: &Name,
        group: &GroupName,
    ) -> bool {
        let is_linked = || {
            let own = caller.group().and_then(|own| own.parse().ok());
            own.is_some_and(|own| self.groups.known(&own).operator_list.linked.contains(service))
        };
        self.matches(caller, &self.groups.known(group).operator_list.callers, group) || is_linked()
    }

    /// The group of the calling service, or else of the caller's token.
    pub(crate) fn group_of(&self, caller: &Caller) -> Option<String> {
        match self.credential(caller) {
            Credential::Holder(holder) => Some(holder.group.to_string()),
            _ => caller.group().map(str::to_owned),
        }
    }

    /// Fails unless a grant may be made of a service of `group`.
    pub(crate) fn check_grantable(&self, group: &GroupName) -> Result<()> {
        let known = self.groups.known(group);
        known.check_active(group)?;
        if known.settings().private { Err(no_grants(group)) } else { Ok(()) }
    }

    /// Fails if a binding of `group` may not have these `callers`. `None` stands for anyone.
    pub(crate) fn check_callers(&self, group: &GroupName, callers: Option<&Callers>) -> Result<()> {
        let known = self.groups.known(group);
        if !known.settings().private {
            return Ok(());
        }
        let refusal = |who: &dyn std::fmt::Display| {
            let message = format!(
                "group `{group}` has `public = false`, so a service cannot be opened to {who}"
            );
            ErrorKind::Denied.error(message)
        };
        let Some(Callers(rules)) = callers else {
            return Err(refusal(&"anyone").with_help("leave out --public"));
        };
        let is_listed = |rule| known.operator_list.callers.0.contains(rule);
        match rules.iter().find(|rule| !rule.is_within(group) && !is_listed(*rule)) {
            Some(rule) => Err(refusal(rule).with_help(format!(
                "leave it out; or the operator adds `{rule}` to the group's `callers`"
            ))),
            None => Ok(()),
        }
    }

    /// Who may call a service besides its owner, under its group's terms. `None` stands for anyone.
    pub(crate) fn callers_of(&self, list: AccessList<'_>) -> Option<Callers> {
        let known = self.groups.known(list.group);
        let is_private = known.settings().private;
        let own = list.callers.cloned().or_else(|| is_private.then(|| Callers::within(list.group)));
        let Callers(mut rules) = own?;
        rules.retain(|rule| !is_private || rule.is_within(list.group));
        rules.retain(|rule| !known.operator_list.callers.0.contains(rule));
        rules.extend(known.operator_list.callers.0.iter().cloned());
        Some(Callers(rules))
    }
}

impl Callers {
    /// Every token and service of `group`.
    pub(crate) fn within(group: &GroupName) -> Self {
        let rules = [format!("token:{group}/*"), format!("service:{group}/*")];
        Self(rules.iter().filter_map(|rule| rule.parse().ok()).collect())
    }
}

impl Rule {
    /// Whether it names only tokens or services of `group`, in a list of that group's.
    fn is_within(&self, group: &str) -> bool {
        match self {
            Self::Token(name) => name.split_once('/').is_none_or(|(own, _)| own == group),
            Self::Service(name) => {
                name.as_str().split_once('/').is_some_and(|(own, _)| own == group)
            }
            Self::Certificate(_) => false,
        }
    }
}

fn no_grants(group: &GroupName) -> Error {
    ErrorKind::Denied
        .error(format!("group `{group}` has `public = false`, so its services take no grants"))
        .with_help(
            "call with one of the group's tokens; `farcall token create --call-only` makes one",
        )
}
