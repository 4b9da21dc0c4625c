//! A [`World`] from parsed WIT.

use std::{collections::HashMap, sync::Arc};

use farcall_wire::{MAX_TYPE_DEPTH, Named, Resource, Result, Type};
use wit_parser::{
    self as wit, FunctionKind, Handle, IndexMap, InterfaceId, Resolve, TypeDefKind, TypeId,
    TypeOwner, WorldId, WorldItem, WorldKey,
};

use super::{
    Interface, World,
    collect::{Collector, FunctionType, TOO_DEEP, TypeError},
    is_python_startup, print,
};
use crate::source::{defined, unalias};

pub(super) fn read(original: &Resolve, id: WorldId) -> Result<World> {
    // After this, an interface that is both imported and exported has two sets of types.
    let mut resolve = original.clone();
    resolve.generate_nominal_type_ids(id);
    let world = &resolve.worlds[id];

    let mut owners = HashMap::new();
    for (items, imported) in [(&world.imports, true), (&world.exports, false)] {
        for (key, item) in items {
            if let WorldItem::Interface { id, .. } = item {
                owners.insert(*id, (resolve.name_world_key(key), imported));
            }
        }
    }
    let mut converter =
        Converter { resolve: &resolve, owners, done: HashMap::new(), collector: Collector::new() };
    Ok(World {
        wide_strings: false,
        has_free_lists: false,
        is_concurrent: false,
        imports: converter.interfaces(&world.imports, true)?,
        exports: converter.interfaces(&world.exports, false)?,
        wit: print::print(original.clone(), id)?,
    })
}

struct Converter<'a> {
    resolve: &'a Resolve,
    /// The world's name for each interface, and whether it is an import.
    owners: HashMap<InterfaceId, (String, bool)>,
    done: HashMap<TypeId, Result<Type, TypeError>>,
    collector: Collector,
}

impl Converter<'_> {
    fn interfaces(
        &mut self,
        items: &IndexMap<WorldKey, WorldItem>,
        imported: bool,
    ) -> Result<Vec<Interface>> {
        let (mut root, mut interfaces) = (Interface::default(), Vec::new());
        for (key, item) in items {
            match item {
                WorldItem::Function(function) => self.function(&mut root, imported, function)?,
                WorldItem::Type { id, .. } => self.declare(&mut root, imported, *id),
                WorldItem::Interface { id, .. } => {
                    let name = self.resolve.name_world_key(key);
                    let source = &self.resolve.interfaces[*id];
                    if !imported && is_python_startup(&name, source.functions.keys()) {
                        continue;
                    }
                    let mut interface = Interface { name, ..Interface::default() };
                    for id in source.types.values() {
                        self.declare(&mut interface, imported, *id);
                    }
                    for function in source.functions.values() {
                        self.function(&mut interface, imported, function)?;
                    }
                    interfaces.push(interface);
                }
            }
        }
        interfaces.extend((root != Interface::default()).then_some(root));
        Ok(interfaces)
    }

    fn declare(&mut self, interface: &mut Interface, imported: bool, id: TypeId) {
        let definition = &self.resolve.types[id];
        let name = definition.name.as_deref().unwrap_or_default();
        if definition.kind == TypeDefKind::Resource {
            interface.resources.push(self.resource(id));
        } else if imported && Collector::is_remote_error(&interface.name, name) {
            let ty = self.ty(&wit::Type::Id(id), 0);
            self.collector.found_remote_error(ty);
        }
    }

    fn function(
        &mut self,
        interface: &mut Interface,
        imported: bool,
        function: &wit::Function,
    ) -> Result<()> {
        let function_type = self.function_type(function);
        self.collector.add(
            interface,
            imported,
            &function.name,
            function.kind.is_async(),
            function_type,
        )
    }

    fn function_type(&mut self, function: &wit::Function) -> Result<FunctionType, TypeError> {
        let is_method =
            matches!(function.kind, FunctionKind::Method(_) | FunctionKind::AsyncMethod(_));
        let params = function.params.iter().skip(is_method.into());
        let params = params.map(|param| Ok((param.name.clone(), self.ty(&param.ty, 0)?)));
        Ok((params.collect::<Result<_, _>>()?, self.optional(&function.result, 0)?))
    }

    fn ty(&mut self, ty: &wit::Type, depth: usize) -> Result<Type, TypeError> {
        Ok(match unalias(self.resolve, *ty) {
            wit::Type::Bool => Type::Bool,
            wit::Type::U8 => Type::U8,
            wit::Type::U16 => Type::U16,
            wit::Type::U32 => Type::U32,
            wit::Type::U64 => Type::U64,
            wit::Type::S8 => Type::S8,
            wit::Type::S16 => Type::S16,
            wit::Type::S32 => Type::S32,
            wit::Type::S64 => Type::S64,
            wit::Type::F32 => Type::F32,
            wit::Type::F64 => Type::F64,
            wit::Type::Char => Type::Char,
            wit::Type::String => Type::String,
            wit::Type::ErrorContext => return Err(TypeError::Unsupported("error-context".into())),
            wit::Type::Id(_) if depth > MAX_TYPE_DEPTH => return Err(TOO_DEEP),
            wit::Type::Id(id) => {
                if !self.done.contains_key(&id) {
                    let converted = self.define(id, depth + 1);
                    self.done.insert(id, converted);
                }
                return self.done[&id].clone();
            }
        })
    }

    fn optional(
        &mut self,
        ty: &Option<wit::Type>,
        depth: usize,
    ) -> Result<Option<Type>, TypeError> {
        ty.as_ref().map(|ty| self.ty(ty, depth)).transpose()
    }

    fn define(&mut self, id: TypeId, depth: usize) -> Result<Type, TypeError> {
        let definition = &self.resolve.types[id];
        let name = definition.name.as_deref().unwrap_or_default();
        Ok(match &definition.kind {
            TypeDefKind::List(element) => Type::List(self.ty(element, depth)?.into()),
            TypeDefKind::Option(inner) => Type::Option(self.ty(inner, depth)?.into()),
            TypeDefKind::Result(cases) => Type::Result(
                [self.optional(&cases.ok, depth)?, self.optional(&cases.err, depth)?].into(),
            ),
            TypeDefKind::Tuple(tuple) => Type::Tuple(
                tuple.types.iter().map(|ty| self.ty(ty, depth)).collect::<Result<_, _>>()?,
            ),
            TypeDefKind::Record(record) => {
                let field =
                    |field: &wit::Field| Ok((field.name.clone(), self.ty(&field.ty, depth)?));
                let fields = record.fields.iter().map(field).collect::<Result<_, _>>()?;
                Type::Record(Named::new(name, fields))
            }
            TypeDefKind::Variant(variant) => {
                let case =
                    |case: &wit::Case| Ok((case.name.clone(), self.optional(&case.ty, depth)?));
                let cases = variant.cases.iter().map(case).collect::<Result<_, _>>()?;
                Type::Variant(Named::new(name, cases))
            }
            TypeDefKind::Enum(ty) => Type::Enum(Named::new(
                name,
                ty.cases.iter().map(|case| case.name.clone()).collect(),
            )),
            TypeDefKind::Flags(ty) => Type::Flags(Named::new(
                name,
                ty.flags.iter().map(|flag| flag.name.clone()).collect(),
            )),
            TypeDefKind::Resource => Type::Own(self.resource(id)),
            TypeDefKind::Handle(Handle::Own(id)) => Type::Own(self.resource(*id)),
            TypeDefKind::Handle(Handle::Borrow(id)) => Type::Borrow(self.resource(*id)),
            TypeDefKind::Stream(item) => Type::Stream(self.optional(item, depth)?.map(Arc::new)),
            TypeDefKind::Future(value) => Type::Future(self.optional(value, depth)?.map(Arc::new)),
            other => return Err(TypeError::Unsupported(format!("a {}", other.as_str()))),
        })
    }

    fn resource(&self, id: TypeId) -> Arc<Resource> {
        let definition = &self.resolve.types[defined(self.resolve, id)];
        let owner = match definition.owner {
            TypeOwner::Interface(interface) => self.owners.get(&interface),
            _ => None,
        };
        // A world's own types are imports.
        let (interface, imported) = owner.map_or(("", true), |(name, imported)| (name, *imported));
        Resource::new(interface, definition.name.as_deref().unwrap_or_default(), imported)
    }
}
