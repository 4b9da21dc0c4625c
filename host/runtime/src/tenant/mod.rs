//! Who is asking, what they may use, and what they have used.

pub(crate) mod access;
pub(crate) mod groups;
pub(crate) mod logbook;
pub(crate) mod secrets;
pub(crate) mod secrets_key;
mod signing_keys;
pub(crate) mod usage;

use std::{path::Path, sync::Arc};

use farcall_wire::{Name, Result};

pub use self::signing_keys::{PublicKey, SigningKey};
use self::{
    access::{Access, AdminToken},
    groups::Groups,
    logbook::{Log, LogFiles, Logbook},
    secrets::Secrets,
    secrets_key::Keyring,
    usage::Ledger,
};
use crate::{base::GroupName, store::Store};

/// What a host knows of its tenants.
pub(crate) struct Tenants {
    pub(crate) access: Arc<Access>,
    pub(crate) groups: Arc<Groups>,
    pub(crate) secrets: Arc<Secrets>,
    pub(crate) logbook: Arc<Logbook>,
    pub(crate) usage: Arc<Ledger>,
}

impl Tenants {
    /// Reads the tokens from `store`, and opens the audit log if there is a `data` folder.
    pub(crate) async fn open(
        store: &Arc<dyn Store>,
        usage_store: &Arc<dyn Store>,
        admin_token: Option<AdminToken>,
        data: Option<&Path>,
        keys: Keyring,
    ) -> Result<Arc<Self>> {
        let groups = Arc::<Groups>::default();
        Ok(Arc::new(Self {
            access: Access::open(store.clone(), groups.clone(), admin_token, data).await?,
            secrets: Secrets::new(store.clone(), keys),
            logbook: Logbook::new(data.map(|data| LogFiles::new(data, groups.clone()))),
            usage: Ledger::new(usage_store.clone(), groups.clone()),
            groups,
        }))
    }

    /// The log for lines that `service` or its callers can cause. They count against the budget of `group`.
    pub(crate) fn log_of(&self, service: &Name, group: &GroupName) -> Log {
        self.logbook.of(service, group).charged_to(self.groups.account(group), self.access.clone())
    }
}
