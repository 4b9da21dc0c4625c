//! Whether a component fits what is expected of it: by its old version, by a world, or by its imports.

use std::collections::{HashMap, HashSet};

use farcall_bindgen::World;
use farcall_wire::{Contract, Effect, Error, ErrorKind, Function, Result, Sides, changes, track};

use super::upgrade::{Change, compare};
use crate::{
    sandbox::provides,
    service::{Loader, Spec, contract_of},
};

/// A connection carries 24 notes of an error.
const MAX_LISTED: usize = 20;

/// Lists how new code's functions differ from the old. Without `force`, it refuses code that would break a caller.
pub(super) async fn check_upgrade(
    loader: &Loader,
    old: &Spec,
    new_spec: &Spec,
    force: bool,
) -> Result<Vec<String>> {
    // Code that can no longer be loaded has no callers to break, and a rebind is how it is mended.
    let Ok(compiled) = loader.compiled(old).await else {
        return Ok(Vec::new());
    };
    let rekeyed = (old.is_keyed() != new_spec.is_keyed()).then(|| {
        let calls = if old.is_keyed() { "with" } else { "without" };
        format!(
            "the mode was {} and is now {}, so calls {calls} a key fail",
            old.mode, new_spec.mode
        )
    });
    let new = loader.compiled(new_spec).await?;
    let mut changes = Vec::from_iter(rekeyed.map(|text| Change { text, breaks: true }));
    changes.extend(compare(&compiled.world, &new.world));
    if !force {
        let message = "the new code drops or changes functions that callers may use";
        let breaking = changes.iter().filter(|it| it.breaks).map(|it| it.text.clone());
        refuse(ErrorKind::TypeMismatch, message, breaking.collect())
            .map_err(|error| error.with_help("to replace it all the same, add --force"))?;
    }
    Ok(changes.into_iter().map(|change| change.text).collect())
}

pub(super) fn check_documented(world: &World, contract: &Contract) -> Result<()> {
    let described = contract_of(world, None);
    let differences = mismatches(
        contract.functions(),
        described.functions(),
        ("the component", "the WIT"),
        Effect::Harmless,
    );
    refuse(ErrorKind::TypeMismatch, "the WIT does not describe this component", differences)
        .map_err(|error| error.with_help("give the WIT that the component was built from, or none"))
}

/// How far `described` is from the component, to compare worlds by: the component's functions that
/// it lacks, those that it has besides, and the imports that only one of them has.
pub(super) fn distance(described: &World, component: &World, contract: &Contract) -> [usize; 3] {
    let exports = contract_of(described, None);
    let unlike = |one: &Contract, other: &Contract| {
        let known: HashSet<_> =
            other.functions().iter().map(|it| it.signature().fingerprint()).collect();
        one.functions().iter().filter(|it| !known.contains(it.signature().fingerprint())).count()
    };
    let [ours, theirs] = [component, described].map(|world| {
        let linked = world.imports.iter().filter(|interface| !provides(&interface.name));
        linked.flat_map(|interface| &interface.functions).map(key).collect::<HashSet<_>>()
    });
    [
        unlike(contract, &exports),
        unlike(&exports, contract),
        ours.symmetric_difference(&theirs).count(),
    ]
}

pub(super) fn check_required(
    required: &World,
    component: &World,
    contract: &Contract,
) -> Result<()> {
    let offered = required.imports.iter().flat_map(|interface| &interface.functions);
    let needed = component.imports.iter().filter(|interface| !provides(&interface.name));
    let needed = needed.flat_map(|interface| &interface.functions);
    let mut differences = lacks(&contract_of(required, None), contract);
    let imports = mismatches(needed, offered, ("the component", "the world"), Effect::FailsAll);
    differences.extend(imports.into_iter().map(|difference| format!("its import {difference}")));
    let message = "the component does not fit the world that is required of it";
    refuse(ErrorKind::Codebase, message, differences)
}

/// A line for each export of a world that a component lacks, or has in a version that cannot be converted.
pub(super) fn lacks(world: &Contract, component: &Contract) -> Vec<String> {
    mismatches(
        world.functions(),
        component.functions(),
        ("the world", "the component"),
        Effect::FailsAll,
    )
}

pub(super) fn check_supplied<'a>(
    import: &str,
    object: &Contract,
    needed: impl Iterator<Item = &'a Function>,
) -> Result<()> {
    let differences =
        mismatches(needed, object.functions(), ("the component", "the object"), Effect::FailsAll);
    let message = format!("the object supplied for {import} does not fit that import");
    refuse(ErrorKind::Codebase, &message, differences)
}

/// A line for each of `wanted` that `present` lacks, and for each difference with at least the effect `least`.
fn mismatches<'a, 'b>(
    wanted: impl IntoIterator<Item = &'a Function>,
    present: impl IntoIterator<Item = &'b Function>,
    (left, right): (&str, &str),
    least: Effect,
) -> Vec<String> {
    let present: HashMap<_, _> =
        present.into_iter().map(|function| (key(function), function)).collect();
    let describe = |wanted: &Function| {
        let name = name(wanted);
        match present.get(&key(wanted)) {
            None => vec![format!("{name} is missing")],
            Some(found) => changes(wanted, found, least, MAX_LISTED)
                .iter()
                .map(|change| format!("{name}: {}", change.describe(Sides::Named(left, right))))
                .collect(),
        }
    };
    wanted.into_iter().flat_map(describe).collect()
}

pub(super) fn key(function: &Function) -> (String, String) {
    (track(function.interface()).to_owned(), function.name().to_owned())
}

pub(super) fn name(function: &Function) -> String {
    match function.interface() {
        "" => format!("`{}`", function.signature()),
        interface => format!("`{}` of {interface}", function.signature()),
    }
}

pub(super) fn refuse(
    kind: ErrorKind,
    message: &str,
    differences: Vec<String>,
) -> Result<(), Error> {
    if differences.is_empty() {
        return Ok(());
    }
    let more = (differences.len() > MAX_LISTED).then(|| {
        format!("and {} more; `farcall diff` lists them all", differences.len() - MAX_LISTED)
    });
    let notes = differences.into_iter().take(MAX_LISTED).chain(more);
    Err(notes.fold(kind.error(message), Error::with_note))
}
