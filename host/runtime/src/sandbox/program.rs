//! Linking: compiled code, WASI, and a stub for each import that [`CallHost`](super::CallHost) serves.

use std::{
    collections::HashSet,
    sync::{Arc, LazyLock},
};

use farcall_bindgen::Interface;
use farcall_client::{Payload, Reference};
use farcall_wire::{ErrorKind, Function, Result, Role, Type, track};
use wasmtime::{
    Engine, StoreContextMut,
    component::{Component, ComponentExportIndex, InstancePre, Linker},
};

use super::{
    Compiled, capability,
    compiler::unloadable,
    concurrent, engine,
    guest::Guest,
    local::no_streams,
    marshal,
    marshal::{Lifted, Lowered, Slot},
    missing, slots,
    web::{self, Handler},
};
use crate::{policy::Policy, tenant::groups::Account};

static WASI: LazyLock<Linker<Guest>> = LazyLock::new(|| wasi(engine::get(false)));
static CONCURRENT_WASI: LazyLock<Linker<Guest>> = LazyLock::new(|| wasi(engine::get(true)));
static WASI_FOR_SLOTS: LazyLock<Option<Linker<Guest>>> =
    LazyLock::new(|| slots::engine().map(wasi));

/// A component that can be instantiated.
pub(crate) struct LocalProgram {
    pub(super) linked: Arc<Linked>,
    /// The same again, for an instance that gets one of the [`slots`].
    pub(super) in_slot: Option<Arc<Linked>>,
    pub(super) is_relayed: bool,
    /// How many linear memories each instance has.
    pub(super) memories: usize,
}

/// How a program will be used.
#[derive(Clone, Copy)]
pub(crate) struct Purpose<'a> {
    pub(crate) policy: &'a Policy,
    pub(crate) account: &'a Account,
    /// Each instance serves one call, so it must start quickly.
    pub(crate) for_one_call: bool,
    /// It runs in a worker, and [`CallHost::relay`](super::CallHost::relay) leads to the host.
    pub(crate) is_relayed: bool,
}

pub(super) struct Linked {
    pub(super) pre: InstancePre<Guest>,
    pub(super) exports: Vec<Export>,
    pub(super) has_free_lists: bool,
    /// Keeps the compiler's memory of it alive.
    _compiled: Arc<Compiled>,
}

pub(super) struct Export {
    pub(super) index: ComponentExportIndex,
    pub(super) result_width: usize,
    pub(super) web: Option<Handler>,
    pub(super) is_command: bool,
}

impl LocalProgram {
    /// A call names one of `exports` by its place. The functions of `imports` are numbered through,
    /// in order, for [`CallHost::call`](super::CallHost::call). Unless the code
    /// [is quick to link](Compiled::is_quick_to_link), this blocks.
    pub(crate) fn link(
        compiled: &Arc<Compiled>,
        exports: &[&Function],
        imports: &[&Interface],
        Purpose { policy, account, for_one_call, is_relayed }: Purpose<'_>,
    ) -> Result<Self> {
        let has_free_lists = compiled.world.has_free_lists;
        let link = |wasi: &Linker<Guest>, component: &Component| -> Result<_> {
            let with = |wasi: &_| instantiate_pre(wasi, component, imports, has_free_lists);
            let with_traps = || with(&missing::linker(component)?);
            let pre = match policy.allows_missing_imports() {
                true => with_traps(),
                false => with(wasi),
            };
            let pre = pre.map_err(|cause| {
                let error = ErrorKind::Codebase
                    .error("the component could not be linked")
                    .with_note(format!("{cause:#}"));
                let help = with_traps().ok().map(|_| missing::missing_imports_help());
                help.into_iter().fold(error, |error, help| error.with_help(help))
            })?;
            let exports = exports.iter().map(|function| Export::find(component, function));
            let exports = exports.collect::<Result<_>>()?;
            Ok(Arc::new(Linked { pre, exports, has_free_lists, _compiled: compiled.clone() }))
        };
        let in_slot = || {
            let component = compiled.for_slots(account)?;
            link(WASI_FOR_SLOTS.as_ref()?, component).ok()
        };
        let is_concurrent = compiled.world.is_concurrent;
        let wasi = if is_concurrent { &CONCURRENT_WASI } else { &WASI };
        let fits_slot = for_one_call && !is_concurrent && slots::holds(policy.limits());
        Ok(Self {
            linked: link(wasi, &compiled.code.mapped().map_err(unloadable)?)?,
            in_slot: fits_slot.then(in_slot).flatten(),
            is_relayed,
            memories: compiled.code.memories(),
        })
    }
}

impl Export {
    fn find(component: &Component, function: &Function) -> Result<Self> {
        let find = |interface| match interface {
            "" => component.get_export_index(None, function.name()),
            interface => component.get_export_index(None, interface).and_then(|interface| {
                component.get_export_index(Some(&interface), function.name())
            }),
        };
        let serves_web = function.signature() == web::handle();
        let (index, web) = match find(web::ASYNC_HANDLER).filter(|_| serves_web) {
            Some(index) => (Some(index), Some(Handler::Async)),
            None => (find(function.interface()), serves_web.then_some(Handler::Incoming)),
        };
        let missing = || {
            let name = function.signature();
            ErrorKind::Codebase
                .error(format!("the component lists `{name}`, and does not export it"))
        };
        Ok(Self {
            index: index.ok_or_else(missing)?,
            result_width: marshal::width(function.result()),
            web,
            is_command: is_command(function),
        })
    }
}

/// Whether `function` is the `run` of `wasi:cli/run`. A program runs once, so its instance ends with
/// that call.
pub(crate) fn is_command(function: &Function) -> bool {
    function.name() == "run"
        && matches!(track(function.interface()), "wasi:cli/run@0.2" | "wasi:cli/run@0.3")
        && function.params().is_empty()
        && matches!(function.result(), Some(Type::Result(cases)) if cases.iter().all(Option::is_none))
}

fn wasi(engine: &Engine) -> Linker<Guest> {
    let mut linker = Linker::new(engine);
    capability::link(&mut linker).expect("WASI's own definitions agree with each other");
    linker
}

fn instantiate_pre(
    wasi: &Linker<Guest>,
    component: &Component,
    imports: &[&Interface],
    has_free_lists: bool,
) -> wasmtime::Result<InstancePre<Guest>> {
    let paired = capability::wants_paired_get_many(component);
    if imports.is_empty() && !paired {
        return wasi.instantiate_pre(component);
    }
    let mut linker = wasi.clone();
    link_stubs(&mut linker, imports, has_free_lists)?;
    if paired {
        capability::link_paired_get_many(&mut linker)?;
    }

    linker.instantiate_pre(component)
}

fn link_stubs(
    linker: &mut Linker<Guest>,
    imports: &[&Interface],
    has_free_lists: bool,
) -> wasmtime::Result<()> {
    let (mut numbers, is_concurrent) = (0.., linker.engine().get_concurrency_support());
    for interface in imports {
        let mut place = if interface.name.is_empty() {
            linker.root()
        } else {
            linker.instance(&interface.name)?
        };
        for resource in &interface.resources {
            place.resource(resource.name(), marshal::stub_type(), |mut store, slot| {
                store.data_mut().stubs.take(slot, true).map(drop)
            })?;
        }
        let fallible: HashSet<_> = interface.fallible.iter().map(String::as_str).collect();
        let asynchronous: HashSet<_> = interface.asynchronous.iter().map(String::as_str).collect();
        for (function, import) in interface.functions.iter().zip(&mut numbers) {
            let is_method = matches!(function.role(), Role::Method(_));
            let width =
                usize::from(is_method) + marshal::width(function.params().iter().map(|(_, ty)| ty));
            let has_result = function.result().is_some() || fallible.contains(function.name());
            if asynchronous.contains(function.name()) {
                let serve: marshal::ServeConcurrently<Guest> = Arc::new(move |accessor, lifted| {
                    Box::pin(concurrent::call_out_concurrently(accessor, import, lifted))
                });
                marshal::define_concurrent(&mut place, function.name(), width, has_result, serve)?;
                continue;
            }
            let serve: marshal::Serve<Guest> = Arc::new(move |store, lifted| match is_concurrent {
                true => Box::pin(concurrent::call_out(store, import, lifted)),
                false => Box::pin(call_out(store, import, is_method, has_free_lists, lifted)),
            });
            marshal::define(&mut place, function.name(), width, has_result, serve)?;
        }
    }
    Ok(())
}

async fn call_out(
    mut store: StoreContextMut<'_, Guest>,
    import: usize,
    is_method: bool,
    has_free_lists: bool,
    lifted: Lifted,
) -> wasmtime::Result<Lowered> {
    let guest = store.data_mut();
    let Some(host) = guest.call.host.clone() else {
        wasmtime::bail!("an import was called outside any call")
    };
    let take = |slot| match slot {
        Slot::Stub { slot, owned } => guest.stubs.take(slot, owned),
        Slot::Stream(_) => Err(no_streams()),
        Slot::Own(_) => {
            Err(wasmtime::format_err!("a guest's own resource cannot be passed to an import"))
        }
    };
    let references = lifted.handles.into_iter().map(take).collect::<Result<_, _>>()?;
    let mut arguments = Payload { bytes: lifted.bytes.into(), references };
    let target = is_method.then(|| take_target(&mut arguments)).flatten();
    let result = host.call(import, target, arguments).await?;
    let stubs = &mut store.data_mut().stubs;
    let slots = result.references.into_iter().map(|reference| stubs.insert(reference));
    let handles = slots.map(|slot| Slot::Stub { slot, owned: true });
    Ok(Lowered { bytes: result.bytes, handles: handles.collect(), this: None, has_free_lists })
}

/// Takes `self` off the front of a method's arguments.
pub(crate) fn take_target(arguments: &mut Payload) -> Option<Reference> {
    let target = arguments.references.first().cloned()?;
    // It was handle 0. Its reference keeps that place only if others come after it.
    arguments.bytes = arguments.bytes.slice(1..);
    if arguments.references.len() == 1 {
        arguments.references.clear();
    }
    Some(target)
}
