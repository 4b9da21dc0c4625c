//! How one version of a service differs from the one before, as its callers would find.

use std::collections::{HashMap, HashSet};

use farcall_bindgen::World;
use farcall_wire::{Effect, Function, Sides, changes};

use super::compatibility::{key, name};
use crate::service::contract_of;

/// The most differences that are told.
const MAX_TOLD: usize = 10_000;

/// One difference between two versions of a service.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Change {
    /// The function, and what differs, in plain words.
    pub text: String,
    /// Whether a caller of the old version could fail for it.
    pub breaks: bool,
}

/// Every difference in what the two serve, and in the callbacks that both take.
pub fn compare(old: &World, new: &World) -> Vec<Change> {
    let [old_contract, new_contract] = [old, new].map(|world| contract_of(world, None));
    let [served, serves] = [&old_contract, &new_contract].map(|it| by_key(it.functions()));
    let mut found = Vec::new();
    for function in old_contract.functions() {
        match serves.get(&key(function)) {
            Some(now) => tell(&mut found, [function, now], Sides::OldCaller),
            None => {
                found.push(Change { text: format!("{} is missing", name(function)), breaks: true })
            }
        }
    }
    let added = new_contract.functions().iter().filter(|it| !served.contains_key(&key(it)));
    found.extend(
        added.map(|it| Change { text: format!("{} is new: {it}", name(it)), breaks: false }),
    );

    // An old caller implements the old version of each imported resource that it passes in.
    let mut passed = HashSet::new();
    for (_, ty) in old_contract.functions().iter().flat_map(Function::params) {
        ty.for_each_resource(&mut |it| passed.extend(it.is_imported().then(|| it.id())));
    }
    let imported = by_key(old.imports.iter().flat_map(|it| &it.functions));
    for function in new.imports.iter().flat_map(|it| &it.functions) {
        if function.receiver().is_some_and(|it| passed.contains(&*it))
            && let Some(before) = imported.get(&key(function))
        {
            tell(&mut found, [function, before], Sides::OldCallee);
        }
    }
    found
}

fn tell(found: &mut Vec<Change>, [caller, callee]: [&Function; 2], sides: Sides<'_>) {
    let role = if matches!(sides, Sides::OldCallee) { "the callback " } else { "" };
    // Past the bound, one difference of each function still decides the verdict.
    let (least, most) = match MAX_TOLD.checked_sub(found.len()) {
        Some(room @ 1..) => (Effect::Harmless, room),
        _ => (Effect::FailsSome, 1),
    };
    let mut listed = changes(caller, callee, least, most);
    if listed.len() == most && least == Effect::Harmless {
        listed.extend(changes(caller, callee, Effect::FailsSome, 1));
    }
    // A type that is used in several places is told of once, with the worst of its effects.
    let mut places = HashMap::new();
    for change in listed {
        let text = format!("{role}{}: {}", name(caller), change.describe(sides));
        let at = *places.entry(text.clone()).or_insert(found.len());
        found.extend((at == found.len()).then_some(Change { text, breaks: false }));
        found[at].breaks |= change.effect > Effect::Harmless || change.moves_parameters();
    }
}

fn by_key<'a>(
    functions: impl IntoIterator<Item = &'a Function>,
) -> HashMap<(String, String), &'a Function> {
    functions.into_iter().map(|function| (key(function), function)).collect()
}
