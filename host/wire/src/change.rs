//! How a caller's version of a function differs from its callee's, and whether a call can fail for that.
//!
//! Fields, parameters, cases and flags match by name. `convert.rs` carries out the same rules.

use std::{
    collections::{HashMap, VecDeque},
    fmt::Write as _,
};

use crate::{Function, Type};

/// One way in which two versions of a function differ.
#[derive(Debug, PartialEq, Eq)]
pub struct Change {
    /// What it does to calls.
    pub effect: Effect,
    /// Such as `batch[].price` or `result.ok`. It is empty for the parameters themselves.
    place: String,
    /// The name of the type at that place, if either side knows it.
    owner: String,
    what: What,
}

/// What a [`Change`] does to calls.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Effect {
    /// Every call is converted.
    Harmless,
    /// A call fails if it has a value that its receiver has no place for.
    FailsSome,
    /// No call can be made.
    FailsAll,
}

/// Whose versions a [`Change`] is told as.
#[derive(Clone, Copy)]
pub enum Sides<'a> {
    /// The caller has the old version, and the callee the new.
    OldCaller,
    /// The callee has the old version, as a callback's does.
    OldCallee,
    /// The names of the caller's side and of the callee's, such as "the caller" and "the object".
    Named(&'a str, &'a str),
}

/// Each pair has the caller's first.
#[derive(Debug, PartialEq, Eq)]
enum What {
    Member { noun: &'static str, name: String, is_callers: bool, needs_value: bool },
    Order { noun: &'static str, first_to_differ: [String; 2] },
    Type([String; 2]),
}

/// Which way a value goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Direction {
    Argument,
    Result,
}

/// Where two functions differ, and what each side has there.
#[derive(Debug, PartialEq, Eq)]
pub struct Difference {
    /// Such as `batch[].price`, or `result.ok`.
    pub place: String,
    /// What the first function has.
    pub left: String,
    /// What the second has.
    pub right: String,
}

/// The first `most` differences between the two that have at least the effect `least`.
pub fn changes(caller: &Function, callee: &Function, least: Effect, most: usize) -> Vec<Change> {
    let (found, place) = Default::default();
    let mut walk = Walk { found, least, most, place, direction: Direction::Argument };
    walk.fields(PARAMETER, "", caller.params(), callee.params());
    walk.direction = Direction::Result;
    walk.payloads(".result", caller.result(), callee.result());
    walk.found
}

/// For each of `left`, the place in `right` of the same name. No place is given twice.
pub(crate) fn pair<'a>(
    left: impl Iterator<Item = &'a str>,
    right: impl Iterator<Item = &'a str>,
) -> Vec<Option<usize>> {
    // A peer's contract may repeat a name, and must still match itself.
    let mut places = HashMap::<_, VecDeque<_>>::new();
    right.enumerate().for_each(|(at, name)| places.entry(name).or_default().push_back(at));
    left.map(|name| places.get_mut(name)?.pop_front()).collect()
}

impl Function {
    /// The first difference between the two functions' parameters and results, if there is one.
    pub fn difference(&self, other: &Function) -> Option<Difference> {
        let Change { place, what, .. } = changes(self, other, Effect::Harmless, 1).pop()?;
        let [left, right] = match what {
            What::Member { noun, name, is_callers, .. } => [is_callers, !is_callers].map(|has| {
                if has { format!("the {noun} `{name}`") } else { format!("no such {noun}") }
            }),
            What::Order { noun, first_to_differ } => {
                first_to_differ.map(|name| format!("the {noun} `{name}`"))
            }
            What::Type(types) => types,
        };
        let place = if place.is_empty() { "its parameters".to_owned() } else { place };
        Some(Difference { place, left, right })
    }
}

impl Change {
    /// Whether a caller that gives arguments by position would give them to other parameters.
    pub fn moves_parameters(&self) -> bool {
        matches!(self.what, What::Order { noun: PARAMETER, .. })
    }

    /// The change in plain words, such as "`order` has a new field `coupon`".
    pub fn describe(&self, sides: Sides<'_>) -> String {
        let subject =
            |name: &str| if name.is_empty() { "it".to_owned() } else { format!("`{name}`") };
        let owner = subject(if self.owner.is_empty() { &self.place } else { &self.owner });
        match (&self.what, sides) {
            (What::Member { noun, name, is_callers, needs_value }, sides) => {
                let why = if *needs_value { ", which is not an option" } else { "" };
                match (sides, is_callers) {
                    (Sides::Named(has, lacks), true) | (Sides::Named(lacks, has), false) => {
                        format!(
                            "{owner} has a {noun} `{name}` for {has}{why}, and none for {lacks}"
                        )
                    }
                    (Sides::OldCaller, true) | (Sides::OldCallee, false) => {
                        format!("{owner} no longer has the {noun} `{name}`")
                    }
                    _ => format!("{owner} has a new {noun} `{name}`{why}"),
                }
            }
            _ if self.moves_parameters() => {
                "its parameters have moved, and some callers give them by position".to_owned()
            }
            (What::Order { noun, .. }, _) => format!("{owner} has its {noun}s in another order"),
            (What::Type([ours, theirs]), Sides::Named(caller, callee)) => {
                format!("`{}` is {ours} for {caller}, and {theirs} for {callee}", self.place)
            }
            (What::Type([old, new]), Sides::OldCaller) | (What::Type([new, old]), _) => {
                format!("`{}` was {old}, and is now {new}", self.place)
            }
        }
    }
}

const PARAMETER: &str = "parameter";

struct Walk {
    found: Vec<Change>,
    least: Effect,
    most: usize,
    place: String,
    direction: Direction,
}

/// A name, and the type that goes with it.
type Member<'a> = (&'a str, Option<&'a Type>);

impl Walk {
    fn types(&mut self, caller: &Type, callee: &Type) {
        let name =
            |ours: &str, theirs: &str| if theirs.is_empty() { ours } else { theirs }.to_owned();
        let cases = |ty| Vec::from_iter(Type::cases(ty));
        match (caller, callee) {
            (Type::List(ours), Type::List(theirs)) => self.payloads("[]", Some(ours), Some(theirs)),
            (Type::Stream(ours), Type::Stream(theirs)) => {
                self.payloads("[]", ours.as_deref(), theirs.as_deref())
            }
            (Type::Future(ours), Type::Future(theirs)) => {
                self.payloads("", ours.as_deref(), theirs.as_deref())
            }
            (Type::Option(ours), Type::Option(theirs)) => self.types(ours, theirs),
            (Type::Result(_), Type::Result(_)) => {
                self.members("case", "", &cases(caller), &cases(callee))
            }
            (Type::Tuple(ours), Type::Tuple(theirs)) if ours.len() == theirs.len() => {
                for (at, (ours, theirs)) in ours.iter().zip(&**theirs).enumerate() {
                    self.payloads(&format!(".{at}"), Some(ours), Some(theirs));
                }
            }
            (Type::Record(ours), Type::Record(theirs)) => {
                self.fields("field", &name(&ours.name, &theirs.name), &ours.items, &theirs.items)
            }
            (Type::Variant(ours), Type::Variant(theirs)) => self.members(
                "case",
                &name(&ours.name, &theirs.name),
                &cases(caller),
                &cases(callee),
            ),
            (Type::Enum(ours), Type::Enum(theirs)) | (Type::Flags(ours), Type::Flags(theirs)) => {
                let noun = if matches!(caller, Type::Enum(_)) { "case" } else { "flag" };
                let [callers, callees] = [ours, theirs]
                    .map(|it| Vec::from_iter(it.items.iter().map(|name| (name.as_str(), None))));
                self.members(noun, &name(&ours.name, &theirs.name), &callers, &callees)
            }
            (Type::Own(ours), Type::Own(theirs)) | (Type::Borrow(ours), Type::Borrow(theirs)) => {
                if ours.id() != theirs.id() {
                    self.add(Effect::FailsAll, "", || {
                        What::Type([ours, theirs].map(|it| it.id().into()))
                    });
                }
            }
            _ if caller == callee => {}
            _ => {
                self.add(Effect::FailsAll, "", || What::Type([caller, callee].map(Type::to_string)))
            }
        }
    }

    fn payloads(&mut self, step: &str, caller: Option<&Type>, callee: Option<&Type>) {
        let outside = self.place.len();
        _ = write!(self.place, "{step:.100}");
        match (caller, callee) {
            (Some(caller), Some(callee)) => self.types(caller, callee),
            (None, None) => {}
            _ => {
                let show = |ty: Option<&Type>| ty.map_or("nothing".to_owned(), Type::to_string);
                self.add(Effect::FailsAll, "", || What::Type([caller, callee].map(show)));
            }
        }
        self.place.truncate(outside);
    }

    fn fields(
        &mut self,
        noun: &'static str,
        owner: &str,
        caller: &[(String, Type)],
        callee: &[(String, Type)],
    ) {
        let [callers, callees] = [caller, callee]
            .map(|fields| Vec::from_iter(fields.iter().map(|(name, ty)| (&**name, Some(ty)))));
        self.members(noun, owner, &callers, &callees);
    }

    fn members(&mut self, noun: &'static str, owner: &str, caller: &[Member], callee: &[Member]) {
        let places = pair(caller.iter().map(|it| it.0), callee.iter().map(|it| it.0));
        let mut is_paired = vec![false; callee.len()];
        for (member, place) in caller.iter().zip(&places) {
            match *place {
                Some(at) => {
                    is_paired[at] = true;
                    self.payloads(&format!(".{}", member.0), member.1, callee[at].1);
                }
                None => self.unpaired(noun, owner, member, true),
            }
        }
        for (member, _) in callee.iter().zip(&is_paired).filter(|(_, is_paired)| !**is_paired) {
            self.unpaired(noun, owner, member, false);
        }
        let in_order = (0..callee.len()).filter(|at| is_paired[*at]);
        // Some callers give arguments by position, so a parameter moves when another is put before it.
        let moved = places.iter().enumerate().filter(|_| noun == PARAMETER);
        let mut moved = moved.filter_map(|(at, place)| Some((place.filter(|it| *it > at)?, at)));
        let swapped = places.iter().copied().flatten().zip(in_order).find(|(a, b)| a != b);
        if let Some((ours, theirs)) = swapped.or_else(|| moved.next()) {
            let first_to_differ = [ours, theirs].map(|at| callee[at].0.to_owned());
            self.add(Effect::Harmless, owner, || What::Order { noun, first_to_differ });
        }
    }

    fn unpaired(&mut self, noun: &'static str, owner: &str, (name, ty): &Member, is_callers: bool) {
        let is_senders = is_callers == (self.direction == Direction::Argument);
        let effect = match (noun, is_senders, matches!(ty, Some(Type::Option(_)))) {
            ("case" | "flag", true, _) => Effect::FailsSome,
            ("case" | "flag", false, _) | (_, false, true) => Effect::Harmless,
            (_, true, _) if self.direction == Direction::Result => Effect::Harmless,
            (_, true, true) => Effect::FailsSome,
            (_, _, false) => Effect::FailsAll,
        };
        let needs_value = effect == Effect::FailsAll;
        self.add(effect, owner, || What::Member {
            noun,
            name: (*name).into(),
            is_callers,
            needs_value,
        });
    }

    fn add(&mut self, effect: Effect, owner: &str, what: impl FnOnce() -> What) {
        if effect >= self.least && self.found.len() < self.most {
            let place = self.place.trim_start_matches('.').to_owned();
            self.found.push(Change { effect, place, owner: owner.to_owned(), what: what() });
        }
    }
}
