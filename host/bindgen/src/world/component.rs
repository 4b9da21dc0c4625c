//! A [`World`] from a component's own types.
//!
//! They come from wasmparser's validator. `wit-component`'s decoder merges an import with the
//! export of the same name, which hides where a handle or a function is from, so it only makes the
//! text for `describe`.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use farcall_wire::{Error, ErrorKind, MAX_TYPE_DEPTH, Named, Resource, Result, Type};
use wasmparser::{
    BinaryReaderError, CanonicalFunction, CanonicalOption, Parser, Payload, PrimitiveValType,
    ValidPayload, Validator, WasmFeatures,
    component_types::{
        AliasableResourceId, ComponentAnyTypeId as Any, ComponentDefinedType as Defined,
        ComponentDefinedTypeId, ComponentEntityType as Entity, ComponentFuncType, ComponentValType,
        ResourceId,
    },
    types::Types,
};
use wit_component::DecodedWasm;

use super::{
    Interface, World,
    collect::{Collector, FunctionType, TOO_DEEP, TypeError},
    is_python_startup, print,
};
use crate::source::without_panics;

const FREE_LISTS_MARK: &str = "farcall-free-lists-1";

pub(super) fn read(bytes: &[u8]) -> Result<World> {
    if !Parser::is_component(bytes) {
        return Err(ErrorKind::Codebase.error("this is not a WebAssembly component"));
    }
    let (types, [imports, exports]) = validate(bytes, WasmFeatures::all()).map_err(|error| {
        ErrorKind::Codebase.error(format!("the component is not valid: {error}"))
    })?;
    let is_package = |name: &&str| {
        let export = types.component_item_for_export(name).map(|item| item.ty);
        matches!(export, Some(Entity::Type { created: Any::Component(_), .. }))
    };
    if imports.is_empty() && !exports.is_empty() && exports.iter().all(is_package) {
        return Err(ErrorKind::Codebase
            .error("this is a WIT package, which has types and no code")
            .with_help("use a component that implements one of its worlds"));
    }

    let (imports, exports) = (group(&types, &imports, true), group(&types, &exports, false));
    let mut converter = Converter::new(&types);
    for group in imports.iter().chain(&exports) {
        converter.collector.admit(group.name, group.items.iter().map(|(name, _)| *name))?;
        converter.learn_names(group);
    }
    let mut convert = |groups: &[Group<'_>]| -> Result<Vec<Interface>> {
        let mut interfaces =
            groups.iter().map(|group| converter.interface(group)).collect::<Result<Vec<_>>>()?;
        interfaces.pop_if(|root| *root == Interface::default());
        Ok(interfaces)
    };
    let (imports, exports) = (convert(&imports)?, convert(&exports)?);
    Ok(World {
        imports,
        exports,
        wit: as_wit(bytes),
        wide_strings: has_wide_strings(bytes),
        has_free_lists: has_free_lists(bytes),
        is_concurrent: validate(bytes, WasmFeatures::all() - WasmFeatures::CM_ASYNC).is_err(),
    })
}

fn has_wide_strings(bytes: &[u8]) -> bool {
    let is_wide = |option: &CanonicalOption| {
        matches!(option, CanonicalOption::UTF16 | CanonicalOption::CompactUTF16)
    };
    let sections = Parser::new(0).parse_all(bytes).filter_map(|payload| match payload {
        Ok(Payload::ComponentCanonicalSection(section)) => Some(section),
        _ => None,
    });
    sections.flatten().any(|function| {
        matches!(function, Ok(CanonicalFunction::Lift { options, .. }) if options.iter().any(is_wide))
    })
}

/// A module opts in by the name of an export. Every module that defines a memory must, since a
/// composed component's functions may each have another allocator.
fn has_free_lists(bytes: &[u8]) -> bool {
    let (mut has_memory, mut is_marked, mut opts_in) = (false, false, false);
    for payload in Parser::new(0).parse_all(bytes).flatten() {
        match payload {
            Payload::MemorySection(memories) => has_memory = memories.count() > 0,
            Payload::ExportSection(exports) => {
                is_marked = exports.into_iter().flatten().any(|it| it.name == FREE_LISTS_MARK);
            }
            Payload::End(_) if has_memory && !is_marked => return false,
            Payload::End(_) => {
                (opts_in, has_memory, is_marked) = (opts_in || has_memory, false, false)
            }
            _ => {}
        }
    }
    opts_in
}

/// The types, and the names of the imports and the exports. Function bodies are left to the compiler.
fn validate(bytes: &[u8], features: WasmFeatures) -> Result<(Types, [Vec<&str>; 2]), String> {
    let text = |error: BinaryReaderError| error.to_string();
    let mut validator = Validator::new_with_features(features);
    let (mut imports, mut exports, mut depth) = (Vec::new(), Vec::new(), 0);
    for payload in Parser::new(0).parse_all(bytes) {
        let payload = payload.map_err(text)?;
        match (validator.payload(&payload).map_err(text)?, payload) {
            (ValidPayload::Parser(_), _) => depth += 1,
            (ValidPayload::End(types), _) if depth == 0 => return Ok((types, [imports, exports])),
            (ValidPayload::End(_), _) => depth -= 1,
            (_, Payload::ComponentImportSection(section)) if depth == 0 => {
                imports.extend(section.into_iter().flatten().map(|import| import.name.name));
            }
            (_, Payload::ComponentExportSection(section)) if depth == 0 => {
                exports.extend(section.into_iter().flatten().map(|export| export.name.name));
            }
            _ => {}
        }
    }
    Err("it ends too early".to_owned())
}

fn as_wit(bytes: &[u8]) -> String {
    let printed = without_panics("it cannot be decoded", || match wit_component::decode(bytes) {
        Ok(DecodedWasm::Component(resolve, world)) => print::print(resolve, world),
        Ok(DecodedWasm::WitPackage(..)) => Err(ErrorKind::Codebase.error("it has no world")),
        Err(error) => Err(ErrorKind::Codebase.error(format!("{error:#}"))),
    });
    printed.unwrap_or_else(|error: Error| {
        let reason = error.message().lines().next().unwrap_or_default();
        format!("// WIT cannot express this component: {reason:.500}\n")
    })
}

/// The items of one imported or exported instance, or of the root.
struct Group<'a> {
    name: &'a str,
    imported: bool,
    items: Vec<(&'a str, Entity)>,
}

/// Groups items by interface, with the root last.
fn group<'a>(types: &'a Types, names: &[&'a str], imported: bool) -> Vec<Group<'a>> {
    let (mut root, mut groups) = (Group { name: "", imported, items: Vec::new() }, Vec::new());
    for &name in names {
        let item = match imported {
            true => types.component_item_for_import(name),
            false => types.component_item_for_export(name),
        };
        match item.map(|item| item.ty) {
            Some(Entity::Instance(id)) => {
                let items = &types[id].exports;
                let functions = items.iter().filter(|(_, item)| matches!(item.ty, Entity::Func(_)));
                if imported || !is_python_startup(name, functions.map(|(name, _)| name)) {
                    let items = items.iter().map(|(name, item)| (name.as_str(), item.ty)).collect();
                    groups.push(Group { name, imported, items });
                }
            }
            other => root.items.extend(other.map(|entity| (name, entity))),
        }
    }
    groups.push(root);
    groups
}

struct Converter<'a> {
    types: &'a Types,
    names: HashMap<ComponentDefinedTypeId, &'a str>,
    /// Each resource, with the full name of the interface that defines it.
    resources: HashMap<ResourceId, (&'a str, Arc<Resource>)>,
    done: HashMap<ComponentDefinedTypeId, Result<Type, TypeError>>,
    collector: Collector,
}

impl<'a> Converter<'a> {
    fn new(types: &'a Types) -> Self {
        let (names, resources, done) = Default::default();
        Self { types, names, resources, done, collector: Collector::new() }
    }

    /// A type belongs to the first interface that names it, and later ones only use it. But a
    /// composer may export a user before the owner, so the interface that has a resource's functions
    /// takes it over.
    fn learn_names(&mut self, group: &Group<'a>) {
        let with_functions: HashSet<&str> = (group.items.iter())
            .filter_map(|(name, _)| name.split_once(']')?.1.split('.').next())
            .collect();
        for &(name, entity) in &group.items {
            match entity {
                Entity::Type { created: Any::Defined(id), .. } => {
                    self.names.entry(self.unalias(id)).or_insert(name);
                }
                Entity::Type { created: Any::Resource(id), .. } => {
                    let takes_over = |(_, known): &(_, Arc<Resource>)| {
                        known.is_imported() == group.imported && with_functions.contains(name)
                    };
                    if self.resources.get(&id.resource()).is_none_or(takes_over) {
                        let resource = Resource::new(group.name, name, group.imported);
                        self.resources.insert(id.resource(), (group.name, resource));
                    }
                }
                _ => {}
            }
        }
    }

    fn interface(&mut self, group: &Group<'_>) -> Result<Interface> {
        let mut interface = Interface { name: group.name.to_owned(), ..Interface::default() };
        for &(name, entity) in &group.items {
            match entity {
                Entity::Func(id) => {
                    let function = &self.types[id];
                    let function_type = self.function_type(function, name.starts_with("[method]"));
                    self.collector.add(
                        &mut interface,
                        group.imported,
                        name,
                        function.async_,
                        function_type,
                    )?;
                }
                Entity::Type { created: Any::Resource(id), .. } => {
                    let (owner, resource) = &self.resources[&id.resource()];
                    let here = (group.name, name, group.imported);
                    if (*owner, resource.name(), resource.is_imported()) == here {
                        interface.resources.push(resource.clone());
                    }
                }
                Entity::Type { created: Any::Defined(id), .. }
                    if group.imported && Collector::is_remote_error(group.name, name) =>
                {
                    let ty = self.ty(&ComponentValType::Type(id), 0);
                    self.collector.found_remote_error(ty);
                }
                Entity::Type { .. } => {}
                _ if group.imported => {
                    interface.unsupported.push(format!("`{name}` is no function or type"));
                }
                _ => {}
            }
        }
        Ok(interface)
    }

    fn function_type(
        &mut self,
        function: &ComponentFuncType,
        is_method: bool,
    ) -> Result<FunctionType, TypeError> {
        let params = function.params.iter().skip(is_method.into());
        let params = params.map(|(name, ty)| Ok((name.to_string(), self.ty(ty, 0)?)));
        Ok((params.collect::<Result<_, _>>()?, self.optional(&function.result, 0)?))
    }

    fn ty(&mut self, ty: &ComponentValType, depth: usize) -> Result<Type, TypeError> {
        let id = match *ty {
            ComponentValType::Primitive(ty) => return primitive(ty),
            ComponentValType::Type(_) if depth > MAX_TYPE_DEPTH => return Err(TOO_DEEP),
            ComponentValType::Type(id) => self.unalias(id),
        };
        if !self.done.contains_key(&id) {
            let converted = self.define(id, depth + 1);
            self.done.insert(id, converted);
        }
        self.done[&id].clone()
    }

    fn optional(
        &mut self,
        ty: &Option<ComponentValType>,
        depth: usize,
    ) -> Result<Option<Type>, TypeError> {
        ty.as_ref().map(|ty| self.ty(ty, depth)).transpose()
    }

    fn define(&mut self, id: ComponentDefinedTypeId, depth: usize) -> Result<Type, TypeError> {
        let name = self.names.get(&id).copied().unwrap_or_default();
        Ok(match &self.types[id] {
            Defined::Primitive(ty) => primitive(*ty)?,
            Defined::List { element, .. } => Type::List(self.ty(element, depth)?.into()),
            Defined::Option { ty, .. } => Type::Option(self.ty(ty, depth)?.into()),
            Defined::Result { ok, err, .. } => {
                Type::Result([self.optional(ok, depth)?, self.optional(err, depth)?].into())
            }
            Defined::Tuple(tuple) => Type::Tuple(
                tuple.types.iter().map(|ty| self.ty(ty, depth)).collect::<Result<_, _>>()?,
            ),
            Defined::Record(record) => {
                let fields = record.fields.iter();
                let fields = fields.map(|(name, ty)| Ok((name.to_string(), self.ty(ty, depth)?)));
                Type::Record(Named::new(name, fields.collect::<Result<_, _>>()?))
            }
            Defined::Variant(variant) => {
                let cases = (variant.cases.iter())
                    .map(|(name, case)| Ok((name.to_string(), self.optional(&case.ty, depth)?)));
                Type::Variant(Named::new(name, cases.collect::<Result<_, _>>()?))
            }
            Defined::Enum(cases) => {
                Type::Enum(Named::new(name, cases.iter().map(ToString::to_string).collect()))
            }
            Defined::Flags(flags) => {
                Type::Flags(Named::new(name, flags.iter().map(ToString::to_string).collect()))
            }
            Defined::Own(id) => Type::Own(self.resource(id)?),
            Defined::Borrow(id) => Type::Borrow(self.resource(id)?),
            Defined::Stream { ty, .. } => Type::Stream(self.optional(ty, depth)?.map(Arc::new)),
            Defined::Future { ty, .. } => Type::Future(self.optional(ty, depth)?.map(Arc::new)),
            Defined::Map { .. } => return Err(TypeError::Unsupported("a map".into())),
            Defined::FixedLengthList { .. } => {
                return Err(TypeError::Unsupported("a fixed-length list".into()));
            }
        })
    }

    fn resource(&self, id: &AliasableResourceId) -> Result<Arc<Resource>, TypeError> {
        let known = self.resources.get(&id.resource()).map(|(_, resource)| resource.clone());
        known.ok_or_else(|| TypeError::Unsupported("a resource of a nested instance".into()))
    }

    fn unalias(&self, mut id: ComponentDefinedTypeId) -> ComponentDefinedTypeId {
        while let Some(target) = self.types.peel_alias(id) {
            id = target;
        }
        id
    }
}

fn primitive(ty: PrimitiveValType) -> Result<Type, TypeError> {
    Ok(match ty {
        PrimitiveValType::Bool => Type::Bool,
        PrimitiveValType::S8 => Type::S8,
        PrimitiveValType::U8 => Type::U8,
        PrimitiveValType::S16 => Type::S16,
        PrimitiveValType::U16 => Type::U16,
        PrimitiveValType::S32 => Type::S32,
        PrimitiveValType::U32 => Type::U32,
        PrimitiveValType::S64 => Type::S64,
        PrimitiveValType::U64 => Type::U64,
        PrimitiveValType::F32 => Type::F32,
        PrimitiveValType::F64 => Type::F64,
        PrimitiveValType::Char => Type::Char,
        PrimitiveValType::String => Type::String,
        PrimitiveValType::ErrorContext => {
            return Err(TypeError::Unsupported("error-context".into()));
        }
    })
}
