//! Stored secrets as an object: `farcall:secrets/secrets`. No function gives a value back.

use std::sync::Arc;

use farcall_client::{
    Reference,
    hosting::{detached, secrets as wit},
};
use farcall_wire::Result;

use super::{
    Admin,
    object::{AdminApi, AdminObject},
};

pub(super) fn export(admin: &Arc<Admin>) -> Reference {
    AdminObject::open(admin, wit::ID, wit::Secrets::export)
}

impl wit::SecretsServer for AdminApi {
    async fn set(&self, group: Option<String>, name: String, value: String) -> Result<()> {
        let (admin, group) = self.for_group(group)?;
        let subject = format!("{group}/{name}");
        // A caller that stops waiting must not let another be counted before this one is stored.
        detached(Box::pin(admin.tenants.secrets.clone().set(group, name, value))).await?;
        self.changed("set-secret", &subject, "");
        Ok(())
    }

    async fn names(&self, group: Option<String>) -> Result<Vec<String>> {
        let (admin, group) = self.for_group(group)?;
        admin.tenants.secrets.names(&group).await
    }

    async fn remove(&self, group: Option<String>, name: String) -> Result<()> {
        let (admin, group) = self.for_group(group)?;
        admin.tenants.secrets.remove(&group, &name).await?;
        self.changed("remove-secret", &format!("{group}/{name}"), "");
        Ok(())
    }
}
