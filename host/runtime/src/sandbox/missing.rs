//! `missing-imports`: each imported function that nothing provides becomes one that traps by name.

use std::future::ready;

use farcall_wire::{Error, ErrorKind};
use wasmtime::component::{
    Component, Linker, LinkerInstance,
    types::{ComponentFunc, ComponentItem},
};

use super::{capability, guest::Guest};
use crate::policy::line;

/// A call of a function that nothing provides. It holds the function's full name.
#[derive(Debug)]
pub(super) struct MissingImport(String);

impl MissingImport {
    pub(super) fn explain(&self) -> Error {
        ErrorKind::Trap
            .error(self.to_string())
            .with_note("`missing-imports` in the policy let it link without that import")
    }
}

impl std::fmt::Display for MissingImport {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "the guest called `{}`, which nothing provides", self.0)
    }
}

impl std::error::Error for MissingImport {}

/// The help for a component that cannot link because of an import that it may never call.
pub(crate) fn missing_imports_help() -> String {
    format!("if it never calls that, add to the policy:  {}", line::missing_imports())
}

/// A linker with a trap for every function that `component` imports, and WASI over those. So a
/// function that WASI lacks traps too, even in an interface that it has.
pub(super) fn linker(component: &Component) -> wasmtime::Result<Linker<Guest>> {
    let (engine, ty) = (component.engine(), component.component_type());
    let mut linker = Linker::new(engine);
    linker.allow_shadowing(true);
    for (name, import) in ty.imports(engine) {
        match import.ty {
            ComponentItem::ComponentFunc(ty) => {
                trap(&mut linker.root(), name, &ty, name.to_owned())?
            }
            ComponentItem::ComponentInstance(interface) => {
                let mut place = linker.instance(&capability::linked_name(name))?;
                for (function, item) in interface.exports(engine) {
                    if let ComponentItem::ComponentFunc(ty) = item.ty {
                        trap(&mut place, function, &ty, format!("{name}#{function}"))?;
                    }
                }
            }
            _ => {}
        }
    }
    capability::link(&mut linker)?;
    Ok(linker)
}

fn trap(
    place: &mut LinkerInstance<'_, Guest>,
    name: &str,
    ty: &ComponentFunc,
    shown: String,
) -> wasmtime::Result<()> {
    let missing = move || Err(MissingImport(shown.clone()).into());
    match ty.async_() {
        true => place.func_new_concurrent(name, move |_, _, _, _| Box::pin(ready(missing()))),
        false => place.func_new(name, move |_, _, _, _| missing()),
    }
}
