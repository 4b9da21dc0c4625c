//! Who may call a service, besides its owner.

use std::{fmt, str::FromStr};

use farcall_client::{Call, Caller, hosting::prelude::*};
use farcall_wire::{Error, ErrorKind, Name, ObjectId, Result, Signature};

use super::{Access, Credential, GrantChain};
use crate::base::GroupName;

const MAX_RULES: usize = 1024;
const MAX_NAME: usize = 512;
const TOKEN_HELP: &str = "set FARCALL_TOKEN, or over HTTP send `Authorization: Bearer TOKEN`";

/// The callers that a binding allows. A binding with no such list is public.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Callers(pub(crate) Vec<Rule>);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Rule {
    /// `NAME` in the service's own group, or `GROUP/NAME`. The name `*` stands for all of the group's.
    Token(String),
    Certificate(String),
    /// A service's name. A last segment `*` stands for every name under the segments before it.
    Service(Name),
}

/// The part of a service's descriptor that decides who may call it.
#[derive(Clone, Copy)]
pub(crate) struct AccessList<'a> {
    pub(crate) name: &'a Name,
    pub(crate) group: &'a GroupName,
    /// The callers that are allowed besides the owner, or `None` for a public service.
    pub(crate) callers: Option<&'a Callers>,
    /// Whether the service has been unbound, and stays only for its grants.
    pub(crate) is_unbound: bool,
}

/// What a call asks of a service.
#[derive(Clone, Copy)]
pub(crate) struct CallTarget<'a> {
    function: &'a Signature,
    /// The key that the call names, unless it is a method of a resource.
    key: Option<Option<&'a str>>,
}

impl<'a> CallTarget<'a> {
    pub(crate) fn of(call: &'a Call, is_method: bool) -> Self {
        Self {
            function: &call.signature,
            key: (!is_method).then_some(call.routing().key.as_deref()),
        }
    }
}

impl Access {
    /// Whether `caller` may call `target` on the service `id`, or with none, know of it. A grant
    /// takes the place of the list, and then its own terms hold, for the owner too.
    pub(crate) fn check_call(
        &self,
        caller: &Caller,
        id: ObjectId,
        list: AccessList<'_>,
        target: Option<CallTarget<'_>>,
    ) -> Result<()> {
        self.store.check_current()?;
        let (pass, mut is_granted) = (GrantChain::of(caller), false);
        for grant in pass.iter().flat_map(|pass| pass.grants()) {
            grant.check_live()?;
            if let Some(CallTarget { function, key }) = target.filter(|_| grant.service == id) {
                grant.terms.check_function(function)?;
                key.map_or(Ok(()), |key| grant.terms.check_key(key))?;
            }
            is_granted |= grant.service == id;
        }
        match list.is_unbound {
            _ if is_granted => Ok(()),
            true if !caller.is_this_program() => Err(ErrorKind::NoSuchObject
                .error("the service has been unbound, and answers only its grants")),
            _ if self.is_listed(caller, list) => Ok(()),
            _ => Err(self.refusal(caller, list.name)),
        }
    }

    /// Whether `caller` may know of the service, by its list and by its group's terms.
    pub(crate) fn allows(&self, caller: &Caller, list: AccessList<'_>) -> bool {
        matches!(self.credential(caller), Credential::Operator)
            || (self.check_terms(caller, None, (list.name, list.group)).is_ok()
                && self.is_listed(caller, list))
    }

    /// Whether the service is public, or `caller` is its owner, on its list or on the operator's.
    fn is_listed(&self, caller: &Caller, list: AccessList<'_>) -> bool {
        list.callers.is_none_or(|callers| self.matches(caller, callers, list.group))
            || self.is_listed_by_operator(caller, list.name, list.group)
    }

    /// Whether `caller` is an owner of the services of `group`, or is one of `callers`.
    pub(super) fn matches(&self, caller: &Caller, callers: &Callers, group: &GroupName) -> bool {
        let holder = match self.credential(caller) {
            Credential::Operator => return true,
            Credential::Holder(holder) if !holder.call_only && holder.group == *group => {
                return true;
            }
            Credential::Holder(holder) => Some(holder),
            _ => None,
        };
        callers.0.iter().any(|rule| match rule {
            Rule::Token(name) => holder.as_ref().is_some_and(|holder| {
                let (group, name) = name.split_once('/').unwrap_or((group, name));
                *group == *holder.group && (name == "*" || name == holder.name)
            }),
            Rule::Certificate(name) => caller.certificate_names().contains(name),
            Rule::Service(name) => {
                caller.service().is_some_and(|own| match wildcard(name.as_str()) {
                    Some(prefix) => own.as_str().starts_with(prefix),
                    None => own == name,
                })
            }
        })
    }

    /// The tokens of its own group that a service lists, and that do not exist. Other groups'
    /// tokens are left out, since the service may not learn of them.
    pub(crate) fn unknown_tokens<'a>(&self, list: AccessList<'a>) -> Vec<&'a str> {
        let made = self.tokens.list(Some(list.group));
        let listed =
            list.callers.iter().flat_map(|callers| &callers.0).filter_map(|rule| match rule {
                Rule::Token(name) if !name.contains(['/', '*']) => Some(name.as_str()),
                _ => None,
            });
        listed.filter(|name| made.iter().all(|holder| holder.name != *name)).collect()
    }

    fn refusal(&self, caller: &Caller, service: &Name) -> Error {
        if let Credential::Suspended(group) = self.credential(caller) {
            return self.inactive(&group);
        }
        let error =
            |who: &str| ErrorKind::Denied.error(format!("`{service}` is not public, and {who}"));
        match (self.name_of(caller), caller.token()) {
            (Some(name), _) => error(&format!("does not list {name}"))
                .with_help(format!("to allow it, its owner adds `{name}` to its --callers")),
            (None, Some(_)) if self.holder(caller).is_some() => {
                error("that token may only read logs").with_help("show a token that may call it")
            }
            (None, Some(_)) => error("that token is not this host's, or has been revoked")
                .with_help(format!("show a token that the service's owner has listed: {TOKEN_HELP}")),
            (None, None) => error("the caller showed no token or certificate")
                .with_help(format!("ask the service's owner for a grant, or show a certificate or token that it has listed: {TOKEN_HELP}")),
        }
    }
}

impl Callers {
    pub(crate) fn parse(rules: &[String]) -> Result<Self> {
        if rules.len() > MAX_RULES {
            return Err(ErrorKind::Limit
                .error(format!("a binding names at most {MAX_RULES} callers"))
                .with_help("hand out grants in place of tokens"));
        }
        rules
            .iter()
            .filter(|rule| !rule.trim().is_empty())
            .map(|rule| rule.parse())
            .collect::<Result<_>>()
            .map(Self)
    }

    /// As [`parse`](Self::parse), for a list that is being bound. It refuses a `*` that would match
    /// nothing, which a stored list may have.
    pub(crate) fn parse_new(rules: &[String]) -> Result<Self> {
        let callers = Self::parse(rules)?;
        for rule in &callers.0 {
            let name = match rule {
                Rule::Token(name) => name.as_str(),
                Rule::Service(name) => name.as_str(),
                // A certificate's own name may start with `*.`.
                Rule::Certificate(name) if name.trim_start_matches("*.").contains('*') => {
                    return Err(ErrorKind::TypeMismatch
                        .error(format!("in `{rule}`, `*` is no wildcard: a certificate's name must match exactly"))
                        .with_help("list each name; or have --client-ca let in only those that may call"));
                }
                Rule::Certificate(_) => continue,
            };
            if wildcard(name).unwrap_or(name).contains('*') {
                return Err(ErrorKind::TypeMismatch
                    .error(format!("in `{rule}`, `*` is not the whole last part of the name"))
                    .with_help("write it as in service:acme/* or token:acme/*"));
            }
        }
        Ok(callers)
    }

    pub(crate) fn to_strings(&self) -> Vec<String> {
        self.0.iter().map(Rule::to_string).collect()
    }
}

/// What every name that `pattern` matches starts with, if its last segment is `*`.
fn wildcard(pattern: &str) -> Option<&str> {
    pattern.strip_suffix('*').filter(|prefix| prefix.is_empty() || prefix.ends_with('/'))
}

impl FromStr for Rule {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (kind, name) = text.split_once(':').unwrap_or(("token", text));
        let name = name.trim();
        let is_name = (1..=MAX_NAME).contains(&name.len()) && !name.contains(char::is_control);
        match &*kind.trim().to_ascii_lowercase() {
            "token" if is_name => Ok(Self::Token(name.to_owned())),
            "cert" if is_name => Ok(Self::Certificate(name.to_owned())),
            "service" if is_name => name.parse().map(Self::Service),
            _ => Err(ErrorKind::TypeMismatch
                .error(format!("{text:?} does not name a caller"))
                .with_help("write a token's name, cert:NAME or service:NAME")),
        }
    }
}

impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Token(name) => write!(f, "token:{name}"),
            Self::Certificate(name) => write!(f, "cert:{name}"),
            Self::Service(name) => write!(f, "service:{name}"),
        }
    }
}
