//! The wrapper that audits calls to each admin object, and the access checks of their methods.

use std::sync::{Arc, Weak};

use farcall_client::{
    BoxFuture, Call, Caller, Client, Context, Object, Reference, Reply,
    hosting::{Hosted, UNKNOWN_TOKEN, prelude::*},
};
use farcall_wire::{
    Contract, ErrorKind, Function, Name, ObjectId, Reader, Result, Signature, Type,
};

use super::Admin;
use crate::{
    base::GroupName,
    cluster::Cluster,
    registry::{Entry, Propagation as _},
    service::Service,
    tenant::{Tenants, access::Rights},
};

/// The largest component, and room for what is sent with it.
const MESSAGE_LIMIT: usize = 257 << 20;
/// The largest message from a caller with no rights. No public function needs more.
const PUBLIC_LIMIT: usize = 64 << 10;
/// No function here has a longer signature, so a longer one is not worth decoding.
const MAX_SIGNATURE: usize = 4096;

/// Gives a generated object a well-known id.
pub(super) struct AdminObject {
    methods: Reference,
    client: Client,
    tenants: Arc<Tenants>,
    cluster: Option<Arc<Cluster>>,
}

impl AdminObject {
    /// Exports at `id` the object that `export` makes.
    pub(super) fn open<S: Into<Reference>>(
        admin: &Arc<Admin>,
        id: ObjectId,
        export: impl FnOnce(AdminApi) -> S,
    ) -> Reference {
        let methods = export(AdminApi(Arc::downgrade(admin))).into();
        let Admin { client, tenants, cluster, .. } = &**admin;
        let (client, tenants, cluster) = (client.clone(), tenants.clone(), cluster.clone());
        Reference::with_id(id, Self { methods, client, tenants, cluster })
    }

    async fn call_and_propagate(&self, call: Call) -> Result<Reply> {
        // Uploads wait for the disk, and a tenant's must not crowd out everyone's calls.
        let rights = self.tenants.access.rights(call.caller()).ok();
        let account = rights.and_then(|it| it.group().map(|it| self.tenants.groups.account(it)));
        let _charge =
            account.as_ref().map(|it| it.charge_message(call.arguments.bytes.len())).transpose()?;
        let _turn = match account.as_ref().filter(|_| takes_turns(call.signature.label())) {
            Some(account) => account.admin_calls.acquire().await.ok(),
            None => None,
        };
        let Some(cluster) = &self.cluster else { return self.inner().call(call).await };
        let (before, is_lookup) = (cluster.written(), call.signature.label() == "lookup");
        let outcome = self.inner().call(call).await;
        // Here no lock is held, and the change is not yet acknowledged.
        if cluster.written() > before && !is_lookup {
            cluster.propagate().await;
        }
        outcome
    }

    fn inner(&self) -> &dyn Object {
        self.methods.local_object().expect("it was exported in this process")
    }
}

impl Object for AdminObject {
    fn contract(&self) -> Arc<Contract> {
        self.inner().contract()
    }

    fn call(&self, call: Call) -> BoxFuture<'_, Result<Reply>> {
        let (caller, function) = (call.caller().clone(), call.signature.clone());
        let arguments = call.arguments.bytes.clone();
        Box::pin(async move {
            let mut outcome = self.call_and_propagate(call).await;
            if let Ok(reply) = &mut outcome
                && self.tenants.access.warn_of_unknown_token(&caller)
            {
                reply.metadata.insert(UNKNOWN_TOKEN, "true");
            }
            // A name that is not bound is an answer, so the audit log does not count it as a refusal.
            if let Err(why) = &outcome
                && why.kind() != ErrorKind::NotBound
            {
                let (action, subject) =
                    (action_of(function.label()), subject_of(&function, &arguments));
                self.tenants.access.refused(&caller, action, subject, why);
            }
            outcome
        })
    }

    fn as_hosted(&self) -> Option<&dyn HostedObject> {
        Some(self)
    }
}

impl HostedObject for AdminObject {
    fn admits(&self, caller: &Caller, size: usize) -> Result<()> {
        if size > PUBLIC_LIMIT { self.tenants.access.rights(caller).map(drop) } else { Ok(()) }
    }

    fn hosted(&self) -> Option<Hosted<'_>> {
        Some(Hosted {
            client: &self.client,
            lane: std::ptr::from_ref(self).addr(),
            message_limit: MESSAGE_LIMIT,
            takes_keys: false,
        })
    }
}

/// Whether a function on tokens, secrets or state takes a host-wide lock, or much of the store's
/// time. A tenant has a few such calls at once, so that the operator's wait behind no more.
fn takes_turns(function: &str) -> bool {
    matches!(
        function,
        "create-token"
            | "create-log-token"
            | "revoke-token"
            | "usage"
            | "alarms"
            | "retry-alarms"
            | "set"
            | "remove"
            | "sizes"
            | "get"
            | "read"
            | "write"
    )
}

/// What the audit log calls a function, whether it is done or refused.
fn action_of(function: &str) -> &str {
    match function {
        "bind-service" | "bind-object" | "group-of" => "bind",
        "make-grant" => "grant",
        "host" | "details" | "schedules" | "own-token" | "counters" => "status",
        "create-log-token" => "create-token",
        "entries" => "list",
        "tokens" | "log-tokens" => "list-tokens",
        "grants" => "list-grants",
        "names" => "list-secrets",
        "set" => "set-secret",
        "remove" => "remove-secret",
        "sizes" | "get" | "read" => "read-state",
        "write" => "import-state",
        same => same,
    }
}

/// What a call is about, if that is its first argument.
fn subject_of<'a>(function: &Signature, arguments: &'a [u8]) -> &'a str {
    let named = |function: Function| matches!(function.params().first(), Some((name, Type::String)) if ["name", "group", "target", "grant"].contains(&name.as_str()));
    let first = Reader::new(arguments).str().ok();
    first
        .filter(|_| function.as_bytes().len() <= MAX_SIGNATURE)
        .filter(|text| text.len() <= 512 && function.to_function().is_ok_and(named))
        .unwrap_or_default()
}

/// A method's only access to the host, so that each method has to say who may call it.
#[derive(Clone)]
pub(super) struct AdminApi(Weak<Admin>);

impl AdminApi {
    pub(super) fn public(&self) -> Result<Arc<Admin>> {
        self.0.upgrade().ok_or_else(|| ErrorKind::Unreachable.error("the host has shut down"))
    }

    pub(super) fn for_operator(&self) -> Result<Arc<Admin>> {
        let (admin, rights) = self.for_tenant()?;
        rights.check_operator().map(|()| admin)
    }

    /// Admits the operator or any tenant. The method must keep a tenant to its own group.
    pub(super) fn for_tenant(&self) -> Result<(Arc<Admin>, Rights)> {
        let admin = self.public()?;
        let rights = admin.tenants.access.rights(Context::current().caller())?;
        Ok((admin, rights))
    }

    /// As [`for_tenant`](Self::for_tenant), for a method that only gives figures, and so for monitors too.
    pub(super) fn for_viewer(&self) -> Result<(Arc<Admin>, Rights)> {
        let admin = self.public()?;
        let rights = admin.tenants.access.view(Context::current().caller())?;
        Ok((admin, rights))
    }

    /// Admits the group's owner, and returns the group, which is the caller's own if none is named.
    pub(super) fn for_group(&self, group: Option<String>) -> Result<(Arc<Admin>, GroupName)> {
        let (admin, rights) = self.for_tenant()?;
        let group = rights.choose_group(group.as_deref())?;
        admin.tenants.groups.known(&group).check_not_removed(&group)?;
        Ok((admin, group))
    }

    /// Admits the operator, or the tenant whose name it is, unless a service of another group has the
    /// name.
    pub(super) async fn for_owner(&self, name: &Name) -> Result<Arc<Admin>> {
        let (admin, rights) = self.for_tenant()?;
        rights.check_name(name)?;
        if rights != Rights::Operator
            && let Some(Entry::Service(service)) = admin.registry.bindings.entry(name).await?
        {
            rights.check_group(&service.version().spec.group).map_err(|why| {
                why.with_help("the operator has bound that name; choose another, or ask for it")
            })?;
        }
        Ok(admin)
    }

    /// As [`for_owner`](Self::for_owner), for a caller who gave an id, and is not to learn the name.
    pub(super) fn for_owner_of(&self, service: &Service) -> Result<()> {
        let ((_, rights), spec) = (self.for_tenant()?, &service.version().spec);
        if rights.owns(&spec.name, &spec.group) {
            return Ok(());
        }
        Err(ErrorKind::Denied
            .error("the service is another group's")
            .with_help("ask its owner, or the host's operator"))
    }

    /// Notes in the audit log what the caller has done.
    pub(super) fn changed(&self, action: &str, subject: &str, detail: &str) {
        if let Some(admin) = self.0.upgrade() {
            admin.tenants.access.changed(Context::current().caller(), action, subject, detail);
        }
    }
}
