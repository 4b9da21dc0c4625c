//! A version's code, linked against its policy, with the tables that each call looks things up in.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use farcall_bindgen::World;
use farcall_client::{Reference, hosting::Identity};
use farcall_wire::{
    Contract, Conversion, ErrorKind, Function, Kind, Result, Signature, Type, stream, track,
};

use super::{
    FetchedCode, Service, Spec,
    alarms::{HANDLER, handler_of},
    imports::{Imports, Route, any_resource, names, uses_wasi_resource, wasi_interfaces},
    objects::Receiver,
    parcels::ParcelCode,
};
use crate::{
    base::Mode,
    policy::line,
    sandbox::{Permissions, Placement, Program, web},
};

pub(super) const LIFECYCLE: &str = "farcall:host/lifecycle@0.1";

/// A version that can be instantiated.
pub(crate) struct Loaded {
    pub(crate) contract: Arc<Contract>,
    pub(crate) warnings: Vec<String>,
    pub(crate) permissions: Arc<Permissions>,
    pub(super) program: Program,
    pub(super) identity: Arc<Identity>,
    pub(super) imports: Imports,
    pub(super) parcel_code: Arc<ParcelCode>,
    pub(super) resources: Vec<ResourceType>,
    /// The index of each type in `resources`, by [`Resource::id`](farcall_wire::Resource::id).
    pub(super) resource_kinds: HashMap<String, usize>,
    /// Whether each function of the contract can return one of the guest's own resources.
    pub(super) returns_resources: Vec<bool>,
    /// The program's exports for `lifecycle` and for alarms, by name.
    pub(super) lifecycle: Vec<(String, usize)>,
    pub(super) has_state: bool,
    /// Where its calls go, if it is a Java server.
    pub(super) java: Option<Arc<dyn super::JavaService>>,
}

/// One type of resource that the guest implements.
pub(super) struct ResourceType {
    pub(super) contract: Arc<Contract>,
    /// The program's export for each function of that contract.
    exports: Vec<usize>,
}

/// An export of the program, with the conversion for a caller that has another version of its function.
type Found = (usize, Option<Arc<Conversion>>);

impl ResourceType {
    fn find(&self, method: &Signature) -> Result<Found> {
        let (at, conversion) = self.contract.find_any_version(method)?;
        Ok((self.exports[at], conversion))
    }
}

impl Loaded {
    /// Unless the code [is quick to link](crate::sandbox::Compiled::is_quick_to_link), this blocks.
    pub(super) fn new(
        spec: &Spec,
        FetchedCode { compiled, contract, .. }: FetchedCode,
        links: &BTreeMap<String, Route>,
        permissions: Arc<Permissions>,
        placement: Placement,
    ) -> Result<Self> {
        let world = &compiled.world;
        let contract =
            contract.unwrap_or_else(|| Arc::new(contract_of(world, spec.wit.as_deref())));
        let (imports, stubbed) =
            Imports::resolve(world, links, spec.policy.allows_missing_imports())?;
        let stubbed = Vec::from_iter(stubbed.iter().map(|interface| &**interface));
        check_linked_code(&imports)?;
        let (mut lifecycle, handler) = (lifecycle_of(world)?, handler_of(world)?);
        lifecycle.extend(handler);
        let has_state = spec.policy.allows_state();
        let stateless = (handler.is_some() && !has_state)
            .then(|| format!("its alarms need durable state; {}", line::help(&line::state())));
        let exports = Vec::from_iter(contract.functions().iter().chain(lifecycle.iter().copied()));
        let for_one_call = spec.mode == Mode::PerCall;
        let program = placement.link(
            &compiled,
            (&exports, &stubbed),
            (&spec.policy, &permissions),
            for_one_call,
        )?;
        let numbered = lifecycle
            .iter()
            .zip(contract.functions().len()..)
            .map(|(function, export)| (function.name().to_owned(), export));
        let (resources, resource_kinds) = resource_types(&contract);
        // A group's links are for all its services, which need not use each.
        let own = links.iter().filter(|(_, route)| !matches!(route, Route::GroupLink(_)));
        let unused = own.map(|(key, _)| key).filter(|key| {
            let is_named = |name: &str| names(key, name);
            !world.imports.iter().any(|import| {
                is_named(&import.name)
                    || (import.name.is_empty()
                        && import.functions.iter().map(Function::name).any(is_named))
            })
        });
        let linked = links.values().filter_map(|route| {
            if let Route::Code(code) = route { Some(code.clone()) } else { None }
        });
        let unused =
            unused.map(|key| format!("{key} is linked, but the component does not import it"));
        let returns_own_resource =
            |function: &Function| any_resource(function.result(), |it| !it.is_imported());
        Ok(Self {
            warnings: imports.warnings().chain(unused).chain(stateless).collect(),
            has_state,
            java: None,
            permissions,
            program,
            identity: Arc::new(Identity {
                service: spec.name.clone(),
                group: spec.group.to_string(),
            }),
            parcel_code: ParcelCode::new(
                spec.name.clone(),
                spec.group.clone(),
                spec.policy.clone(),
                linked.collect(),
            ),
            returns_resources: contract.functions().iter().map(returns_own_resource).collect(),
            lifecycle: numbered.collect(),
            contract,
            imports,
            resources,
            resource_kinds,
        })
    }

    /// The program's export for a function of the service, or of `this` resource.
    pub(super) fn find(&self, this: Option<Receiver>, function: &Signature) -> Result<Found> {
        match this {
            Some(this) => self.resources[this.kind].find(function),
            None => self.contract.find_any_version(function),
        }
    }

    /// If it is a Java server, looks for that now, and warns if it is not found. It may start later.
    pub(crate) async fn try_java_server(&mut self) {
        let Some(java) = &self.java else { return };
        let why =
            match tokio::time::timeout(std::time::Duration::from_secs(3), java.connect()).await {
                Ok(Ok(())) => return,
                Ok(Err(error)) => error.message().to_owned(),
                Err(_) => "it does not answer".to_owned(),
            };
        self.warnings.push(format!("the Java server cannot be used yet: {why}"));
    }

    /// The imported functions that are called on `object`.
    pub(crate) fn imports_from(&self, object: &Reference) -> impl Iterator<Item = &Function> {
        let imports = self.imports.functions.iter();
        let routed = imports
            .filter(move |import| matches!(&import.route, Route::Object(it) if it == object));
        routed.map(|import| &import.function).filter(|function| function.receiver().is_none())
    }
}

impl Service {
    /// Its current version, which this loads if need be.
    pub(crate) async fn loaded(&self) -> Result<Arc<Loaded>> {
        self.version().load(&self.executor.loader).await.cloned()
    }
}

fn check_linked_code(imports: &Imports) -> Result<()> {
    for import in imports.functions.iter().filter(|import| import.function.receiver().is_none()) {
        let Route::Code(code) = &import.route else { continue };
        code.contract().find_any_version(import.function.signature()).map_err(|cause| {
            let interface = import.function.interface();
            ErrorKind::Codebase
                .error(format!("the code that {interface} is linked to does not fit it"))
                .with_cause(cause)
        })?;
    }
    Ok(())
}

fn lifecycle_of(world: &World) -> Result<Vec<&Function>> {
    let interfaces = world.exports.iter().filter(|it| track(&it.name) == LIFECYCLE);
    let exported = interfaces.flat_map(|interface| &interface.functions);
    let checked = exported.filter_map(|function| {
        let params: &[Type] = match function.name() {
            "connected" | "disconnected" => &[Type::U64],
            "activate" | "deactivate" | "unreferenced" => &[],
            _ => return None,
        };
        let result = (function.name() == "activate")
            .then(|| Type::Result(Arc::new([None, Some(Type::String)])));
        let fits = function.result() == result.as_ref()
            && function.params().iter().map(|(_, ty)| ty).eq(params);
        let mismatch = || {
            ErrorKind::Codebase
                .error(format!("`{function}` is not as farcall:host/lifecycle declares it"))
        };
        Some(fits.then_some(function).ok_or_else(mismatch))
    });
    checked.collect()
}

/// Every type of resource that the guest can return.
fn resource_types(contract: &Contract) -> (Vec<ResourceType>, HashMap<String, usize>) {
    let mut methods: HashMap<String, Vec<usize>> = HashMap::new();
    for (export, function) in contract.functions().iter().enumerate() {
        if let Some(resource) = function.receiver() {
            methods.entry(resource).or_default().push(export);
        }
    }
    let (mut types, mut kinds) = (Vec::new(), HashMap::new());
    for result in contract.functions().iter().filter_map(Function::result) {
        result.for_each_resource(&mut |resource| {
            if resource.is_imported() || kinds.contains_key(resource.id()) {
                return;
            }
            let exports = methods.remove(resource.id()).unwrap_or_default();
            let all = contract.kind().interfaces.iter();
            let interfaces =
                all.filter(|name| track(name) == resource.interface()).cloned().collect();
            let kind = Kind { resource: Some(resource.id().to_owned()), interfaces };
            let functions =
                exports.iter().map(|export| contract.functions()[*export].clone()).collect();
            kinds.insert(resource.id().to_owned(), types.len());
            types.push(ResourceType {
                contract: Arc::new(Contract::new(kind, functions, contract.wit().clone())),
                exports,
            });
        });
    }
    (types, kinds)
}

/// The functions that callers see: all that are exported, but for `lifecycle`, `ring` and those that
/// pass WASI's own resources. An HTTP handler is there in [another form](web).
pub(crate) fn contract_of(world: &World, wit: Option<&str>) -> Contract {
    let wasi = wasi_interfaces(world);
    let served = world
        .exports
        .iter()
        .filter(|it| ![LIFECYCLE, HANDLER, stream::INTERFACE].contains(&track(&it.name)));
    // An app may have a handler for each version of WASI, and callers see one function.
    let mut has_handler = false;
    let functions =
        served.clone().flat_map(|interface| &interface.functions).filter_map(|function| {
            match uses_wasi_resource(function, &wasi) {
                true => web::in_place_of(function)
                    .filter(|_| !std::mem::replace(&mut has_handler, true)),
                false => Some(function.clone()),
            }
        });
    let interfaces =
        served.map(|interface| interface.name.clone()).filter(|name| !name.is_empty()).collect();
    let kind = Kind { resource: None, interfaces };
    Contract::new(kind, functions.collect(), wit.unwrap_or(&world.wit).into())
}
