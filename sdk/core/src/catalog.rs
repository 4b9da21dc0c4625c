//! The functions of a service, and of every type of object that it gives or takes.

use std::{
    collections::HashMap,
    path::Path,
    sync::{Arc, OnceLock},
};

use farcall_bindgen::{Interface, World};
use farcall_client::{Payload, Reference};
use farcall_wire::{Contract, ErrorKind, Function, Kind, Resource, Result, stream, track};
use parking_lot::Mutex;

use crate::Remote;

pub struct Catalog {
    contract: Arc<Contract>,
    /// Only the WIT has the methods of callbacks, and few programs need those.
    world: OnceLock<World>,
    resources: Mutex<HashMap<String, Arc<Contract>>>,
}

/// Values that have come, with an object for each of their references.
pub struct Message {
    pub payload: Payload,
    pub objects: Vec<Remote>,
}

impl Catalog {
    pub(crate) fn new(contract: Arc<Contract>) -> Arc<Self> {
        Arc::new(Self { contract, world: OnceLock::new(), resources: Mutex::default() })
    }

    /// From WIT text, or else from the file or folder at `path`.
    pub fn of_wit(text: Option<&str>, path: Option<&Path>) -> Result<Arc<Self>> {
        let world = match path {
            Some(path) => World::of_service(path, None)?,
            None => World::from_text(text.unwrap_or_default(), None)?,
        };
        let catalog = Self::new(contract_of(&world.exports, &world.wit));
        _ = catalog.world.set(world);
        Ok(catalog)
    }

    /// What an object needs to serve the interface or function `name`, or else all the world's exports.
    pub fn interface(&self, name: Option<&str>) -> Result<Arc<Contract>> {
        let Some(name) = name else { return Ok(self.contract.clone()) };
        let world = self.world();
        let all = || world.imports.iter().chain(&world.exports);
        let is_named = |it: &&Interface| {
            track(&it.name) == track(name) || it.name.split('@').next() == Some(name)
        };
        if let Some(interface) = all().find(is_named) {
            return Ok(contract_of(std::slice::from_ref(interface), &world.wit));
        }
        let at_root = all().filter(|it| it.name.is_empty()).flat_map(|it| &it.functions);
        if let Some(function) = at_root.into_iter().find(|it| it.name() == name) {
            return Ok(Arc::new(Contract::new(Kind::default(), vec![function.clone()], "".into())));
        }
        let others = world.imports.iter().filter(|it| !it.name.starts_with("wasi:"));
        let error = ErrorKind::TypeMismatch.error(format!("there is no interface `{name}`"));
        Err(others.fold(error, |error, it| error.with_note(format!("it imports `{}`", it.name))))
    }

    /// The methods of the resource `id`, unless neither the contract nor the WIT has it.
    pub fn resource(&self, id: &str) -> Option<Arc<Contract>> {
        if let Some(known) = self.resources.lock().get(id) {
            return Some(known.clone());
        }
        let is_method = |function: &&Function| function.receiver().as_deref() == Some(id);
        let mut methods =
            Vec::from_iter(self.contract.functions().iter().filter(is_method).cloned());
        if methods.is_empty() {
            let interfaces = self.world().imports.iter().chain(&self.world().exports);
            let has_it = |it: &&Interface| it.resources.iter().any(|resource| resource.id() == id);
            let functions = interfaces.into_iter().find(has_it).filter(|_| id != Resource::ANY)?;
            methods.extend(functions.functions.iter().filter(is_method).cloned());
        }
        let interfaces = Vec::from_iter(methods.first().map(|it| it.interface().to_owned()));
        let kind = Kind { resource: Some(id.to_owned()), interfaces };
        let contract = Arc::new(Contract::new(kind, methods, "".into()));
        self.resources.lock().insert(id.to_owned(), contract.clone());
        Some(contract)
    }

    pub(crate) async fn receive(self: &Arc<Self>, payload: Payload) -> Message {
        let mut objects = Vec::with_capacity(payload.references.len());
        for reference in &payload.references {
            objects.push(self.object(reference.clone()).await);
        }
        Message { payload, objects }
    }

    /// An object that cannot describe itself has no functions, and can still be passed on.
    pub(crate) async fn object(self: &Arc<Self>, reference: Reference) -> Remote {
        let nothing = || Arc::new(Contract::new(Kind::default(), Vec::new(), "".into()));
        let contract = match reference.kind().as_ref().and_then(|kind| kind.resource.as_deref()) {
            Some(id) if id == stream::RESOURCE.id() => nothing(),
            Some(id) if let Some(known) = self.resource(id) => known,
            _ => match Box::pin(Remote::of(reference.clone())).await {
                Ok(remote) => return remote,
                Err(_) => nothing(),
            },
        };
        Remote { reference, contract, catalog: self.clone() }
    }

    fn world(&self) -> &World {
        self.world.get_or_init(|| World::from_text(self.contract.wit(), None).unwrap_or_default())
    }
}

fn contract_of(interfaces: &[Interface], wit: &str) -> Arc<Contract> {
    let names = interfaces.iter().map(|it| it.name.clone()).filter(|name| !name.is_empty());
    let functions = interfaces.iter().flat_map(|it| it.functions.clone()).collect();
    Arc::new(Contract::new(
        Kind { resource: None, interfaces: names.collect() },
        functions,
        wit.into(),
    ))
}
