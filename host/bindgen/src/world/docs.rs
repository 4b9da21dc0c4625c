//! Copies doc comments from one world to the items of the same names in another.

use std::collections::HashMap;

use farcall_wire::track;
use wit_parser::{Docs, Function, Resolve, TypeDef, TypeDefKind, WorldItem};

use crate::source::Source;

/// An item's interface, its name, and that of its field or case. Those that it lacks are empty.
type Path = [String; 3];

pub(super) fn copy(from: &Source, to: &mut Source) {
    let mut known = HashMap::new();
    for_each(&mut from.resolve.clone(), from.world, &mut |path, docs| {
        known.extend(docs.contents.take().map(|text| (path, text)));
    });
    for_each(&mut to.resolve, to.world, &mut |path, docs| {
        docs.contents = known.get(&path).cloned().or(docs.contents.take());
    });
}

fn for_each(
    resolve: &mut Resolve,
    world: wit_parser::WorldId,
    visit: &mut dyn FnMut(Path, &mut Docs),
) {
    // A package's comment stands in for a world that has none.
    if let Some(package) = resolve.worlds[world].package {
        visit(Path::default(), &mut resolve.packages[package].docs);
    }
    visit(Path::default(), &mut resolve.worlds[world].docs);
    let names = |items: &wit_parser::IndexMap<_, _>| {
        Vec::from_iter(items.keys().map(|key| resolve.name_world_key(key)))
    };
    let names = [names(&resolve.worlds[world].imports), names(&resolve.worlds[world].exports)];
    let Resolve { worlds, interfaces, types, .. } = resolve;
    let world = &mut worlds[world];
    let items = world.imports.values_mut().chain(world.exports.values_mut());
    for (name, item) in names.concat().iter().zip(items) {
        match item {
            WorldItem::Function(function) => of_function("", function, visit),
            WorldItem::Type { id, .. } => of_type("", &mut types[*id], visit),
            WorldItem::Interface { id, .. } => {
                let (name, interface) = (track(name), &mut interfaces[*id]);
                visit([name, "", ""].map(str::to_owned), &mut interface.docs);
                interface.functions.values_mut().for_each(|it| of_function(name, it, visit));
                interface.types.values().for_each(|id| of_type(name, &mut types[*id], visit));
            }
        }
    }
}

fn of_function(interface: &str, function: &mut Function, visit: &mut dyn FnMut(Path, &mut Docs)) {
    visit([interface, &function.name, ""].map(str::to_owned), &mut function.docs);
}

fn of_type(interface: &str, ty: &mut TypeDef, visit: &mut dyn FnMut(Path, &mut Docs)) {
    let name = ty.name.clone().unwrap_or_default();
    let mut item =
        |item: &str, docs: &mut Docs| visit([interface, &name, item].map(str::to_owned), docs);
    item("", &mut ty.docs);
    match &mut ty.kind {
        TypeDefKind::Record(of) => of.fields.iter_mut().for_each(|it| item(&it.name, &mut it.docs)),
        TypeDefKind::Variant(of) => of.cases.iter_mut().for_each(|it| item(&it.name, &mut it.docs)),
        TypeDefKind::Enum(of) => of.cases.iter_mut().for_each(|it| item(&it.name, &mut it.docs)),
        TypeDefKind::Flags(of) => of.flags.iter_mut().for_each(|it| item(&it.name, &mut it.docs)),
        _ => {}
    }
}

#[cfg(test)]
mod tests {
    use crate::World;

    #[test]
    fn comments_go_to_the_same_items_and_the_others_keep_theirs() {
        let own = "package root:component;
            world root { export a:b/prices@1.1.0;\n/// Extra.\nexport extra: func(); }
            package a:b@1.1.0 { interface prices {
                record item { id: u32 }\n/// Stale.\nprice: func(item: item) -> u32;
            } }";
        let documented = "package a:b@1.0.0;\n/// Prices.\ninterface prices {
                /// An item.\nrecord item {\n/// Its number.\nid: u32 }
                /// In cents.\nprice: func(item: item) -> u32;
            }\n/// A plugin.\nworld plugin { export prices; }";
        let merged = World::with_docs(own, documented).unwrap();
        for comment in ["Extra.", "Prices.", "An item.", "Its number.", "In cents.", "A plugin."] {
            assert!(merged.contains(comment), "{comment} in {merged}");
        }
        assert!(!merged.contains("Stale."));
        let exports = |text| World::from_text(text, None).unwrap().exports;
        assert_eq!(exports(&merged), exports(own));
    }
}
