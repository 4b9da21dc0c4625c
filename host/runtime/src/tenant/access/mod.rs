//! Who is calling, and what they may do. Every change and refusal goes to the audit log.

mod admin_token;
mod audit;
mod callers;
mod expiry;
mod grant;
mod rates;
mod terms;
mod tokens;

use std::{
    path::Path,
    sync::Arc,
    time::{Duration, Instant},
};

use farcall_client::{Caller, hosting::prelude::*};
use farcall_wire::{Error, ErrorKind, Name, ObjectId, Result};
use parking_lot::Mutex;

use self::audit::{Audit, Event};
pub(crate) use self::{
    admin_token::AdminToken,
    callers::{AccessList, CallTarget, Callers},
    expiry::Expiry,
    grant::{Grant, GrantChain, Only, Side, Terms},
    rates::CallerRates,
    terms::OperatorList,
    tokens::{Holder, Power, Tokens},
};
use super::groups::Groups;
use crate::{
    base::{GroupName, rate::Rate},
    store::Store,
};

pub(crate) struct Access {
    pub(crate) admin_token: Option<AdminToken>,
    pub(crate) tokens: Tokens,
    groups: Arc<Groups>,
    audit: Audit,
    /// Limits the warnings of unknown tokens, which anyone can cause.
    token_warnings: Mutex<Rate>,
    store: Arc<dyn Store>,
}

/// What a caller may change and read.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Rights {
    Operator,
    /// A tenant has the names under `GROUP/`.
    Tenant(GroupName),
}

/// What a caller's token says of it.
enum Credential {
    Operator,
    Holder(Arc<Holder>),
    /// The token reads logs. For all else, its bearer is as one who showed none.
    LogReader(Arc<Holder>),
    /// The token is of a group that is not active.
    Suspended(GroupName),
    /// The token is wrong, or has been revoked.
    Unknown,
    Missing,
}

impl Access {
    pub(crate) async fn open(
        store: Arc<dyn Store>,
        groups: Arc<Groups>,
        admin_token: Option<AdminToken>,
        data: Option<&Path>,
    ) -> Result<Arc<Self>> {
        let (tokens, audit) = (Tokens::load(store.clone()).await?, Audit::open(data)?);
        let token_warnings = Mutex::new(Rate::one_each(Duration::from_secs(10), 3));
        Ok(Arc::new(Self { admin_token, tokens, groups, audit, token_warnings, store }))
    }

    /// Fails unless the caller is the operator or a tenant. The embedding program is the operator.
    pub(crate) fn rights(&self, caller: &Caller) -> Result<Rights> {
        const TOKEN_HELP: &str = "set FARCALL_TOKEN to a tenant's token, or to what admin.token in the host's data folder holds; on the host's machine, FARCALL_DATA may name that folder. Over HTTP, send it as `Authorization: Bearer TOKEN`";
        let (why, help) = match self.credential(caller) {
            Credential::Operator => return Ok(Rights::Operator),
            Credential::Unknown if let Err(stale) = self.store.check_current() => {
                return Err(stale);
            }
            Credential::Suspended(group) => return Err(self.inactive(&group)),
            Credential::Holder(holder) if !holder.call_only => {
                return Ok(Rights::Tenant(holder.group.clone()));
            }
            Credential::Holder(holder) if holder.monitor => {
                ("that token may only call services and read their figures", TOKEN_HELP)
            }
            Credential::LogReader(_) => ("that token may only read logs", TOKEN_HELP),
            Credential::Holder(_) => ("that token may only call services", TOKEN_HELP),
            _ if self.admin_token.is_none() && caller.token().is_none() => (
                "this host has no token, so only the program that embeds it may",
                "give it a data folder, or set HostOptions::token",
            ),
            Credential::Unknown => {
                ("that token is not this host's, or has been revoked", TOKEN_HELP)
            }
            Credential::Missing => ("it takes the operator's token, or a tenant's", TOKEN_HELP),
        };
        Err(ErrorKind::Denied.error(format!("cannot administer the host: {why}")).with_help(help))
    }

    /// Whose figures the caller may read: as far as its [rights](Self::rights) go, or its monitor's token.
    pub(crate) fn view(&self, caller: &Caller) -> Result<Rights> {
        match self.credential(caller) {
            Credential::Holder(holder) if holder.monitor => Ok(match holder.group.is_default() {
                true => Rights::Operator,
                false => Rights::Tenant(holder.group.clone()),
            }),
            _ => self.rights(caller),
        }
    }

    /// The holder of the caller's token, whatever that is for. The operator has none.
    pub(crate) fn holder(&self, caller: &Caller) -> Option<Arc<Holder>> {
        match self.credential(caller) {
            Credential::Holder(holder) | Credential::LogReader(holder) => Some(holder),
            _ => None,
        }
    }

    /// The caller as a binding's list would name it, if the host knows who it is.
    pub(crate) fn name_of(&self, caller: &Caller) -> Option<String> {
        match self.credential(caller) {
            Credential::Operator => Some("operator".to_owned()),
            Credential::Holder(holder) => Some(format!("token:{}/{}", holder.group, holder.name)),
            _ => None
                .or_else(|| Some(format!("service:{}", caller.service()?)))
                .or_else(|| Some(format!("cert:{}", caller.certificate_names().first()?)))
                .or_else(|| Some(format!("grant:{}", GrantChain::of(caller)?.grant.label()))),
        }
    }

    /// As [`name_of`](Self::name_of), but a host that cannot vouch for a token fails, and does not
    /// take its bearer for someone else.
    pub(crate) fn verified_name_of(&self, caller: &Caller) -> Result<Option<String>> {
        let check = || caller.token().map_or(Ok(()), |_| self.store.check_current());
        check()?;
        let name = self.name_of(caller);
        check().map(|()| name)
    }

    /// Whether `caller` has shown a token that is sure not to be this host's.
    pub(crate) fn is_unknown_token(&self, caller: &Caller) -> bool {
        matches!(self.credential(caller), Credential::Unknown) && self.store.check_current().is_ok()
    }

    /// If `caller` has shown a token that is not this host's, logs that it was served without, and
    /// returns true.
    pub(crate) fn warn_of_unknown_token(&self, caller: &Caller) -> bool {
        let is_unknown = self.is_unknown_token(caller);
        if is_unknown && let Some(unlogged) = self.token_warnings.lock().admit(Instant::now()) {
            let from = caller.address().map(|from| format!(" from {from}")).unwrap_or_default();
            let others = match unlogged {
                0 => String::new(),
                count => format!(" (as were {count} more since the last such line)"),
            };
            tracing::warn!(
                "a token{from} is not this host's, or has been revoked; its caller was served as if it had shown none{others}"
            );
        }
        is_unknown
    }

    /// Notes that `caller` has done `action` to `subject`.
    pub(crate) fn changed(&self, caller: &Caller, action: &str, subject: &str, detail: &str) {
        self.audit.change(self.event(caller, action, subject), detail);
    }

    /// Notes that `caller` was refused `action` on `subject`.
    pub(crate) fn refused(&self, caller: &Caller, action: &str, subject: &str, why: &Error) {
        let group = match self.credential(caller) {
            Credential::Operator => GroupName::DEFAULT.to_owned(),
            Credential::Holder(holder) | Credential::LogReader(holder) => holder.group.to_string(),
            Credential::Suspended(group) => group.to_string(),
            // Those who are known only by a grant or a certificate count as one more tenant.
            _ => caller.group().unwrap_or_default().to_owned(),
        };
        let tenant = Some(group).filter(|group| group != GroupName::DEFAULT);
        self.audit.refusal(self.event(caller, action, subject), tenant, why);
    }

    fn event<'a>(&self, caller: &'a Caller, action: &'a str, subject: &'a str) -> Event<'a> {
        let holder = self.holder(caller).map(|it| format!("token:{}/{}", it.group, it.name));
        Event {
            who: holder.or_else(|| self.name_of(caller)),
            from: caller.address(),
            action,
            subject,
        }
    }

    fn credential(&self, caller: &Caller) -> Credential {
        match caller.token() {
            _ if caller.is_this_program() => Credential::Operator,
            None => Credential::Missing,
            Some(token) if self.admin_token.as_ref().is_some_and(|own| own.is(token)) => {
                Credential::Operator
            }
            Some(_) if self.store.check_current().is_err() => Credential::Unknown,
            Some(token) => match self.tokens.holder(token) {
                Some(holder) if !self.groups.is_active(&holder.group) => {
                    Credential::Suspended(holder.group.clone())
                }
                Some(holder) if holder.logs => Credential::LogReader(holder),
                Some(holder) => Credential::Holder(holder),
                None => Credential::Unknown,
            },
        }
    }

    /// The refusal of a token of `group`, which was found not to be active.
    fn inactive(&self, group: &GroupName) -> Error {
        let refusal = self.groups.known(group).check_active(group).err();
        refusal.unwrap_or_else(|| ErrorKind::Denied.error(format!("group `{group}` was suspended")))
    }
}

/// The grant of `service` that a call came through, if there is one.
pub(crate) fn grant_of(caller: &Caller, service: ObjectId) -> Option<ObjectId> {
    GrantChain::of(caller)?.grants().find(|grant| grant.service == service).map(|grant| grant.id)
}

impl Rights {
    pub(crate) fn group(&self) -> Option<&GroupName> {
        match self {
            Self::Operator => None,
            Self::Tenant(group) => Some(group),
        }
    }

    /// The prefix of every name that the caller may touch.
    pub(crate) fn prefix(&self) -> String {
        self.group().map(|group| format!("{group}/")).unwrap_or_default()
    }

    pub(crate) fn check_operator(&self) -> Result<()> {
        let Some(group) = self.group() else { return Ok(()) };
        Err(ErrorKind::Denied
            .error(format!("it takes the operator's token, and this one is group `{group}`'s"))
            .with_help("ask the host's operator"))
    }

    pub(crate) fn check_group(&self, group: &str) -> Result<()> {
        let Some(own) = self.group().filter(|own| ***own != *group) else { return Ok(()) };
        Err(ErrorKind::Denied
            .error(format!("the token is group `{own}`'s, and that belongs to another"))
            .with_help(format!("leave out --group, and use a name of your own under `{own}/`")))
    }

    /// The group that is `named`, if the caller may act for it, or else the caller's own.
    pub(crate) fn choose_group(&self, named: Option<&str>) -> Result<GroupName> {
        match named {
            Some(group) => self.check_group(group).and_then(|()| group.parse()),
            None => Ok(self.group().cloned().unwrap_or_default()),
        }
    }

    /// Fails unless the caller may touch `name`. The error does not reveal whether it is bound.
    pub(crate) fn check_name(&self, name: &Name) -> Result<()> {
        let prefix = self.prefix();
        if name.as_str().starts_with(&prefix) {
            return Ok(());
        }
        let last = name.as_str().rsplit('/').next().unwrap_or_default();
        Err(ErrorKind::Denied
            .error(format!(
                "the token reaches only names under `{prefix}`, and `{name}` is not one"
            ))
            .with_help(format!("write `{prefix}{last}`")))
    }

    /// Whether the caller may change the service `name` of `group`.
    pub(crate) fn owns(&self, name: &Name, group: &GroupName) -> bool {
        self.group().is_none_or(|own| own == group && name.as_str().starts_with(&self.prefix()))
    }
}
