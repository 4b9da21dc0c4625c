//! Builds a [`Model`]: the remote interfaces, and their methods.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, HashSet},
    sync::Arc,
};

use farcall_wire::{Contract, Function, Resource, Result, Role, Type, stream};

use super::{
    Forms, JavaMap, Mapped, Method, Model, Remote, Shape,
    map::{RemoteEntry, check_keys},
    mismatch,
    names::{self, ClassNames},
    source::{Body, Definition},
    syntax::{Declared, MethodDeclaration},
};
use crate::World;

impl Model {
    /// For a service that exports what `world` does.
    pub fn of_world(world: &World, map: &JavaMap) -> Result<Self> {
        let exports = world.exports.iter().flat_map(|interface| &interface.functions);
        Builder::build(exports.collect(), world, map)
    }

    /// For a live object. Only its WIT has the methods of the callbacks that it takes.
    pub fn of_contract(contract: &Contract, map: &JavaMap) -> Result<Self> {
        let world = World::from_text(contract.wit(), None).unwrap_or_default();
        // The WIT's own functions name a type as it was defined, and not by an alias.
        let written: HashMap<_, _> = (world.exports.iter().flat_map(|it| &it.functions))
            .map(|function| (function.signature().fingerprint(), function))
            .collect();
        let exports = (contract.functions().iter())
            .map(|own| written.get(own.signature().fingerprint()).copied().unwrap_or(own));
        // A map describes the whole service, so a resource is named as it is there.
        let enclosing = written.values().copied().filter(|_| contract.kind().resource.is_some());
        Builder::build(enclosing.chain(exports).collect(), &world, map)
    }
}

pub(super) struct Builder<'a> {
    pub(super) map: &'a JavaMap,
    pub(super) forms: Forms,
    /// The current interface's package, where new classes go.
    pub(super) package: String,
    pub(super) class_names: ClassNames,
    pub(super) definitions: Vec<Definition>,
    /// Each table of the map, with each name that it may have.
    pub(super) seen: BTreeSet<(&'static str, String)>,
    /// Records, variants, enums and flags, by name.
    pub(super) named: HashMap<String, Vec<(Type, Mapped)>>,
    /// The generated exception for each named type, by that type's class.
    pub(super) exceptions: HashMap<String, Shape>,
    /// `Tuple2` and its like, by package and name.
    pub(super) generics: HashMap<(String, String), String>,
    /// Each resource's Java interface, by id.
    resources: HashMap<String, String>,
    /// Resources whose methods are yet to be mapped.
    pending: BTreeMap<String, Arc<Resource>>,
}

impl<'a> Builder<'a> {
    fn build(mut exports: Vec<&Function>, world: &World, map: &'a JavaMap) -> Result<Model> {
        let mut builder = Self {
            map,
            forms: Forms::of(map)?,
            package: String::new(),
            class_names: ClassNames::default(),
            definitions: Vec::new(),
            seen: BTreeSet::new(),
            named: HashMap::new(),
            exceptions: HashMap::new(),
            generics: HashMap::new(),
            resources: HashMap::new(),
            pending: BTreeMap::new(),
        };
        // Clashes are settled in this order, which is the same for a component as for its WIT.
        exports.retain(|function| !function.interface().starts_with("farcall:host/"));
        exports.sort_by_key(|it| (it.interface().is_empty(), it.interface(), it.name()));
        let (own_methods, plain): (Vec<_>, Vec<_>) =
            exports.into_iter().partition(|function| function.receiver().is_some());
        let service = builder.service(&plain)?;
        for function in &own_methods {
            if let Role::Method(name) = function.role() {
                builder.resource_class(&Resource::new(function.interface(), name, false))?;
            }
        }

        let mut methods: HashMap<String, BTreeMap<&str, &Function>> = HashMap::new();
        let all = world.imports.iter().chain(&world.exports).flat_map(|it| &it.functions);
        for function in all.chain(own_methods) {
            if let Some(receiver) = function.receiver() {
                methods.entry(receiver).or_default().insert(function.name(), function);
            }
        }
        let mut resources = BTreeMap::new();
        while let Some((id, resource)) = builder.pending.pop_first() {
            let functions = Vec::from_iter(methods.remove(&id).unwrap_or_default().into_values());
            resources.insert(id, builder.resource(&resource, &functions)?);
        }
        let Self { mut forms, mut seen, definitions, .. } = builder;
        seen.extend(
            map.classes.keys().filter(|it| forms.lists(it)).map(|it| ("classes", it.clone())),
        );
        map.check_all_used(&seen)?;
        forms
            .listed
            .extend(seen.into_iter().filter(|(table, _)| *table == "classes").map(|it| it.1));
        Ok(Model { service, resources, forms: forms.into(), uses_spring: map.spring, definitions })
    }

    fn service(&mut self, functions: &[&Function]) -> Result<Remote> {
        // Interfaces have the first choice of names.
        let mut interfaces = Vec::new();
        for functions in functions.chunk_by(|a, b| a.interface() == b.interface()) {
            let interface = functions[0].interface();
            let keys = names::interface_keys(interface);
            self.seen.extend(keys.map(|key| ("interfaces", key.to_owned())));
            let entry = keys.iter().find_map(|key| self.map.interfaces.get(*key));
            // A client must have every interface of a stub, and an old one has only those mapped.
            if entry.is_none() && !self.map.interfaces.is_empty() {
                continue;
            }
            self.enter(interface);
            let map_path = format!("interfaces.{}", keys[1]);
            let class = match entry.and_then(|entry| entry.class.as_ref()) {
                Some(class) => self.map.class(class).map_err(|error| error.at(&map_path))?,
                None if interface.is_empty() => {
                    self.class_names.class(&self.package, "service", "Root")
                }
                None => self.class_names.class(&self.package, keys[1], "Interface"),
            };
            interfaces.push((
                RemoteInterface { class, map_path, entry, wit: keys[0].to_owned() },
                functions,
            ));
        }
        let (mut service, mut overloads) = (Remote::default(), HashSet::new());
        for (interface, functions) in interfaces {
            self.enter(functions[0].interface());
            self.add(&mut service, &mut overloads, interface, functions)?;
        }
        Ok(service)
    }

    fn resource(&mut self, resource: &Resource, functions: &[&Function]) -> Result<Remote> {
        self.enter(resource.interface());
        let interface = RemoteInterface {
            class: self.resources[resource.id()].clone(),
            map_path: format!("resources.{}", resource.name()),
            entry: self.map.resources.get(resource.name()),
            wit: resource.name().to_owned(),
        };
        let mut remote = Remote::default();
        self.add(&mut remote, &mut HashSet::new(), interface, functions).map(|()| remote)
    }

    /// The Java interface of `resource`, whose methods are mapped later.
    pub(super) fn resource_class(&mut self, resource: &Arc<Resource>) -> Result<String> {
        if let Some(class) = self.resources.get(resource.id()) {
            return Ok(class.clone());
        }
        let name = resource.name();
        self.seen.insert(("resources", name.to_owned()));
        let class = match self.map.resources.get(name).and_then(|entry| entry.class.as_ref()) {
            Some(class) => {
                self.map.class(class).map_err(|it| it.at(&format!("resources.{name}")))?
            }
            None => {
                self.class_names.class(&self.package_of(resource.interface()), name, "Resource")
            }
        };
        self.resources.insert(resource.id().to_owned(), class.clone());
        self.pending.insert(resource.id().to_owned(), resource.clone());
        Ok(class)
    }

    fn add(
        &mut self,
        remote: &mut Remote,
        overloads: &mut HashSet<String>,
        RemoteInterface { class, map_path, entry, wit }: RemoteInterface<'a>,
        functions: &[&Function],
    ) -> Result<()> {
        let keys: Vec<_> = functions.iter().map(|function| key_of(function)).collect();
        let unmapped = RemoteEntry::default();
        let entry = entry.unwrap_or(&unmapped);
        check_keys(
            &format!("{map_path}.methods"),
            &entry.methods,
            keys.iter().map(String::as_str),
        )?;
        let first = remote.methods.len();
        for (function, key) in functions.iter().zip(&keys) {
            let text = entry.methods.get(key);
            if stream::is_used_by(function) {
                if text.is_some() {
                    return Err(mismatch("RMI cannot carry this function's streams or futures")
                        .with_help("take it out of the map; the other functions are served")
                        .at(&format!("{map_path}.methods.{key}")));
                }
                remote.left_out.push((*function).clone());
                continue;
            }
            let method = self.distinct_method(function, text, overloads);
            remote.methods.push(method.map_err(|it| it.at(&format!("{map_path}.methods.{key}")))?);
        }
        if entry.class.is_none() {
            let body = Body::Interface(remote.methods[first..].to_vec());
            self.definitions.push(Definition { class: class.clone(), wit, body });
        }
        let others = entry.also.iter().map(|text| self.map.class(text));
        for class in [Ok(class)].into_iter().chain(others) {
            let class = class.map_err(|error| error.at(&format!("{map_path}.also")))?;
            if !remote.interfaces.contains(&class) {
                remote.interfaces.push(class);
            }
        }
        Ok(())
    }

    /// Maps a function to a method whose signature is not yet in `overloads`.
    fn distinct_method(
        &mut self,
        function: &Function,
        text: Option<&String>,
        overloads: &mut HashSet<String>,
    ) -> Result<Method> {
        let header = text.map(|text| self.map.declaration(text).method()).transpose()?;
        let mut method = self.method(function, header.as_ref())?;
        let [_, interface] = names::interface_keys(function.interface());
        let longer = names::member(&format!("{interface}-{}", method.name));
        let mut numbers = [String::new()].into_iter().chain((2..).map(|n: u32| n.to_string()));
        while !overloads.insert(method.overload()) {
            if header.is_some() {
                let name = &method.name;
                return Err(mismatch(format!(
                    "another function is `{name}` with these parameters"
                )));
            }
            method.name = longer.clone() + &numbers.next().unwrap_or_default();
        }
        Ok(method)
    }

    fn method(
        &mut self,
        function: &Function,
        header: Option<&MethodDeclaration>,
    ) -> Result<Method> {
        let (ok, err) = match function.result() {
            Some(Type::Result(cases)) => (cases[0].as_ref(), Some(cases[1].as_ref())),
            plain => (plain, None),
        };
        if header.is_some_and(|header| {
            header.params.len() != function.params().len()
                || header.returns.is_some() != ok.is_some()
        }) {
            return Err(mismatch("the method's parameters or result are not the function's")
                .with_note(format!("the function is  {function}"))
                .with_help("give each Java overload a WIT function of its own"));
        }
        let mut params = Vec::new();
        for (at, (name, ty)) in function.params().iter().enumerate() {
            let declared = header.map(|header| &header.params[at]);
            params.push(self.declared(ty, declared).map_err(|error| error.at(name))?);
        }
        let declared = header.and_then(|header| header.returns.as_ref());
        let returns =
            ok.map(|ty| self.declared(ty, declared).map_err(|error| error.at("the result")));
        let label = match function.role() {
            Role::Constructor(resource) => format!("new-{resource}"),
            Role::Static(resource) => format!("{resource}-{}", function.label()),
            _ => function.label().to_owned(),
        };
        Ok(Method {
            function: function.clone(),
            name: header.map_or_else(|| names::member(&label), |header| header.name.clone()),
            params,
            returns: returns.transpose()?,
            throws: err.map(|err| self.exception(err, &label, header)).transpose()?,
        })
    }

    fn declared(&mut self, ty: &Type, declared: Option<&Declared>) -> Result<Mapped> {
        match declared {
            Some(Declared { java, actual: Some(actual) }) => {
                Ok(Mapped { java: java.clone(), ..self.object(ty, Some(actual))? })
            }
            _ => self.value(ty, declared.map(|it| &it.java)),
        }
    }

    fn enter(&mut self, interface: &str) {
        self.package = self.package_of(interface);
    }

    fn package_of(&self, interface: &str) -> String {
        self.map.package.clone().unwrap_or_else(|| names::package(interface))
    }
}

/// One Java interface of a [`Remote`].
struct RemoteInterface<'a> {
    class: String,
    /// The key path of its entry in a map, for errors.
    map_path: String,
    entry: Option<&'a RemoteEntry>,
    wit: String,
}

/// What a map calls a function: `get`, `counter` for a constructor, `counter.zero` for a static one.
fn key_of(function: &Function) -> String {
    match function.role() {
        Role::Method(_) => function.label().to_owned(),
        _ => function.signature().to_string(),
    }
}
