//! A [`Model`] made ready for calls: each object's methods, by the hash that RMI names them by.

use std::{
    borrow::Cow,
    collections::{HashMap, HashSet},
    sync::{Arc, LazyLock},
};

use farcall_bindgen::java::{Forms, JavaMap, MAP_OPTION, Method, Model, Remote, Shape};
use farcall_client::Reference;
use farcall_runtime::{
    Host,
    doors::{DoorHost as _, Peers},
};
use farcall_wire::{
    Contract, Digest, ErrorKind, Function, Kind, Resource, Result, Type, check_types_size,
};
use parking_lot::Mutex;
use sha1::{Digest as _, Sha1};

use super::serial::{Extent, ObjId, invoker, put_utf};
use crate::{requester::group_budget, threads::Turn};

/// The cache is emptied when it reaches either bound.
const MAX_MAPPINGS: usize = 256;
const MAX_SOURCE_BYTES: usize = 16 << 20;
/// How many of a function's last optional parameters an older client may lack.
const MAX_NEW_PARAMS: usize = 5;
const MAX_WARNINGS: usize = 1024;

/// A service and its resources, as Java sees them.
pub(super) struct Mapping {
    pub(super) service: Arc<ObjectType>,
    resources: HashMap<String, Arc<ObjectType>>,
    pub(super) forms: Arc<Forms>,
    /// The warnings that have been logged, each with its service's [`Peers::id`].
    warned: Mutex<HashSet<(usize, Digest)>>,
}

/// One type of object.
pub(super) struct ObjectType {
    /// Those of its stubs.
    pub(super) interfaces: Vec<String>,
    /// If it is called through Spring's invoker, the interface that it stands for.
    pub(super) invoked_as: Option<String>,
    /// Its functions are those of `operations`, in order.
    pub(super) contract: Arc<Contract>,
    pub(super) operations: Vec<Operation>,
    by_hash: HashMap<i64, usize>,
    by_overload: HashMap<String, usize>,
    /// The methods of older clients, which lack some optional parameters, by their hashes.
    older: HashMap<i64, (usize, u64)>,
    left_out: Vec<Function>,
    /// Tells apart the stubs of one object under different maps.
    id_suffix: [u8; 6],
}

pub(super) struct Operation {
    pub(super) method: Method,
    pub(super) hash: i64,
}

/// Mappings by the digest of their contract and map, and the total size of those sources.
#[derive(Default)]
pub(super) struct MappingCache(Mutex<(HashMap<Digest, Arc<Mapping>>, usize)>);

impl MappingCache {
    /// Returns the mapping of `object`'s contract, and the object's type in it.
    pub(super) async fn of(
        &self,
        host: &Host,
        object: &Reference,
    ) -> Result<(Arc<Mapping>, Arc<ObjectType>)> {
        let contract = object.contract().await?;
        check_types_size(contract.functions())?;
        let map = host.door_option(object, MAP_OPTION).unwrap_or_default();
        let mut source = Vec::new();
        contract.write(&mut source);
        source.extend(map.as_bytes());
        let (key, resource) = (Digest::of(&source), contract.kind().resource.clone());
        let (known, size) = (|| self.0.lock().0.get(&key).cloned(), source.len());
        drop(source);
        let make = async {
            let turn = Turn::of(group_budget(object).as_ref()).await;
            // An earlier turn may have made it.
            if let Some(mapping) = known() {
                return Ok(mapping);
            }
            let made = turn.run(move || Mapping::new(&contract, &map)).await;
            made.inspect(|mapping| self.insert(key, mapping.clone(), size))
        };
        let mapping = if let Some(mapping) = known() { mapping } else { make.await? };
        let object_type =
            resource.and_then(|id| mapping.resources.get(&id)).unwrap_or(&mapping.service).clone();
        Ok((mapping, object_type))
    }

    fn insert(&self, key: Digest, mapping: Arc<Mapping>, size: usize) {
        let (mappings, total) = &mut *self.0.lock();
        if mappings.len() == MAX_MAPPINGS || *total + size > MAX_SOURCE_BYTES {
            (*mappings, *total) = Default::default();
        }
        mappings.insert(key, mapping);
        *total += size;
    }
}

impl Mapping {
    pub(super) fn new(contract: &Contract, map: &str) -> Result<Arc<Self>> {
        let Model { service, resources, forms, uses_spring, .. } =
            Model::of_contract(contract, &map.parse::<JavaMap>()?)?;
        let resources = resources
            .into_iter()
            .map(|(id, it)| (id.clone(), ObjectType::new(it, Some(id), false)));
        let service = ObjectType::new(service, None, uses_spring);
        Ok(Arc::new(Self {
            service,
            resources: resources.collect(),
            forms,
            warned: Mutex::default(),
        }))
    }

    /// Logs each of a decoder's `warnings` the first time that the service has it.
    pub(super) fn warn_once(&self, warnings: &[String], peers: &Peers) {
        let mut warned = self.warned.lock();
        for warning in warnings {
            let (key, help) = (
                (peers.id(), Digest::of(warning.as_bytes())),
                "`farcall import java --check` holds a map against the classes",
            );
            if warned.len() < MAX_WARNINGS
                && !warned.contains(&key)
                && peers.warn(warning, Some(help))
            {
                warned.insert(key);
            }
        }
    }

    pub(super) fn object_type(&self, resource: &Resource) -> Result<&Arc<ObjectType>> {
        self.resources.get(resource.id()).ok_or_else(|| {
            ErrorKind::TypeMismatch.error(format!("`{}` has no Java interface", resource.name()))
        })
    }
}

impl ObjectType {
    fn new(
        Remote { mut interfaces, methods, left_out }: Remote,
        resource: Option<String>,
        uses_spring: bool,
    ) -> Arc<Self> {
        if interfaces.is_empty() {
            interfaces.push("java.rmi.Remote".to_owned());
        }
        let invoked_as = uses_spring.then(|| {
            std::mem::replace(&mut interfaces, vec![invoker::INTERFACE.to_owned()]).swap_remove(0)
        });
        let functions: Vec<_> = methods.iter().map(|method| method.function.clone()).collect();
        let names = functions.first().map(|function| function.interface().to_owned());
        let kind = Kind { resource, interfaces: names.into_iter().collect() };
        let operations: Vec<_> = (methods.into_iter())
            .map(|method| Operation { hash: method_hash(&method.descriptor()), method })
            .collect();
        let id_suffix = Digest::of(interfaces.join(" ").as_bytes());
        Arc::new(Self {
            contract: Arc::new(Contract::new(kind, functions, "".into())),
            by_hash: operations.iter().enumerate().map(|(at, it)| (it.hash, at)).collect(),
            by_overload: operations
                .iter()
                .enumerate()
                .map(|(at, it)| (it.method.overload(), at))
                .collect(),
            invoked_as,
            older: older_versions(&operations),
            id_suffix: std::array::from_fn(|at| id_suffix.as_bytes()[at]),
            interfaces,
            operations,
            left_out,
        })
    }

    /// The id in a stub for `object`. It starts with the object's own.
    pub(super) fn id_of(&self, object: &Reference) -> ObjId {
        let mut id = [0; 22];
        id[..16].copy_from_slice(object.id().as_bytes());
        id[16..].copy_from_slice(&self.id_suffix);
        ObjId(id)
    }

    pub(super) fn method(&self, hash: i64) -> Result<Cow<'_, Method>> {
        if let Some(at) = self.by_hash.get(&hash) {
            return Ok(Cow::Borrowed(&self.operations[*at].method));
        }
        if let Some((at, absent)) = self.older.get(&hash) {
            return Ok(Cow::Owned(without(&self.operations[*at].method, *absent)));
        }
        Err(self.no_such_method(&format!("with the hash {hash}")))
    }

    /// The method that an invocation of Spring's names.
    pub(super) fn invoked(&self, overload: &str) -> Result<Method> {
        let at = self.by_overload.get(overload).ok_or_else(|| self.no_such_method(overload))?;
        Ok(invoker::boxed(&self.operations[*at].method))
    }

    fn no_such_method(&self, which: &str) -> farcall_wire::Error {
        let own = self.invoked_as.clone().unwrap_or_else(|| self.interfaces.join(", "));
        let error = ErrorKind::NoSuchFunction
            .error(format!("{own} has no method {which}"))
            .with_help("run `farcall bindgen java` again, or add the method to the --java-map");
        let error = self.left_out.iter().take(50).fold(error, |error, it| {
            error.with_note(format!(
                "`{}` has a stream or a future, which RMI cannot carry",
                it.signature()
            ))
        });
        let known = self.operations.iter().take(50);
        known.fold(error, |error, it| error.with_note(format!("it has {}", it.method.descriptor())))
    }
}

/// A hash names a method's exact parameters, so each set of optional ones that an older client may lack
/// has its own. Each is given with its operation's place, and a bit for each parameter that is absent.
fn older_versions(operations: &[Operation]) -> HashMap<i64, (usize, u64)> {
    let mut older = HashMap::new();
    for (at, Operation { method, .. }) in operations.iter().enumerate() {
        let params = method.function.params().iter().take(u64::BITS as usize).enumerate();
        let optional = params.filter(|(_, (_, ty))| matches!(ty, Type::Option(_)));
        let mut sets = vec![0];
        // The last come first. Where two sets leave the same types, those are the likelier to be new.
        for (place, _) in optional.rev().take(MAX_NEW_PARAMS) {
            sets.extend(sets.clone().into_iter().map(|set: u64| set | 1 << place));
        }
        for absent in sets.into_iter().skip(1) {
            let hash = method_hash(
                &Method { params: kept(&method.params, absent), ..method.clone() }.descriptor(),
            );
            older.entry(hash).or_insert((at, absent));
        }
    }
    older
}

/// Its calls are converted like any older caller's.
fn without(method: &Method, absent: u64) -> Method {
    let function = &method.function;
    let params = kept(function.params(), absent);
    let function =
        Function::new(function.interface(), function.name(), params, function.result().cloned());
    Method { function, params: kept(&method.params, absent), ..method.clone() }
}

fn kept<T: Clone>(items: &[T], absent: u64) -> Vec<T> {
    let is_kept = |at: usize| absent.checked_shr(at as u32).unwrap_or(0) & 1 == 0;
    items.iter().enumerate().filter(|(at, _)| is_kept(*at)).map(|(_, item)| item.clone()).collect()
}

pub(super) static INVOKE_HASH: LazyLock<i64> = LazyLock::new(|| method_hash(invoker::INVOKE));
pub(super) static TARGET_INTERFACE_HASH: LazyLock<i64> =
    LazyLock::new(|| method_hash(invoker::TARGET_INTERFACE));

/// The first eight bytes of the descriptor's SHA-1, the lowest first.
pub(super) fn method_hash(descriptor: &str) -> i64 {
    let mut bytes = Vec::new();
    put_utf(&mut bytes, descriptor);
    let digest = Sha1::digest(bytes);
    i64::from_le_bytes(std::array::from_fn(|at| digest[at]))
}

/// The extent of a stream in which `shapes` follow `header` bytes.
pub(super) fn extent<'a>(header: usize, shapes: impl IntoIterator<Item = &'a Shape>) -> Extent {
    let mut extent = Extent { data: header, objects: 0 };
    for shape in shapes {
        match shape {
            Shape::Primitive(_, java) => extent.data += java.width(),
            _ => extent.objects += 1,
        }
    }
    extent
}
