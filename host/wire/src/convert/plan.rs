//! Works out the steps that make a sender's value a receiver's. `None` means that there are none.

use std::sync::Arc;

use super::Plan;
use crate::{
    Type,
    change::{Direction, pair},
};

#[derive(Debug)]
pub(super) enum Step {
    /// Values of these types, one after another, that are the same on both sides.
    Copy(Vec<Type>),
    List(Box<Step>),
    /// Each of the sender's cases, in its order.
    Cases(Vec<Case>),
    /// Each of the sender's flags with its bit at the receiver, and the receiver's number of flags.
    Flags(Vec<(String, Option<usize>)>, usize),
    /// Fields that stay in their order, each with its name for errors.
    Sequence(Vec<(String, Step)>),
    /// Fields with their places at the receiver, which has this many.
    Reorder(Vec<(String, Step, usize)>, usize),
    /// A field that only the receiver has.
    None,
    /// A field that only the sender has.
    Drop(Type),
    /// The same in an argument, where it must be `none`.
    DropNone,
    /// A stream or a future, with the plan for its batches.
    Stream(Arc<Plan>),
}

#[derive(Debug)]
pub(super) struct Case {
    pub name: String,
    /// Its number at the receiver, if that has it.
    pub number: Option<usize>,
    pub payload: Option<Step>,
}

impl Step {
    pub(super) fn is_copy(&self) -> bool {
        matches!(self, Self::Copy(_))
    }
}

fn value(from: &Type, to: &Type, direction: Direction) -> Option<Step> {
    let changed = match (from, to) {
        (Type::List(from), Type::List(to)) => list(from, to, direction)?,
        (Type::Stream(Some(from)), Type::Stream(Some(to)))
        | (Type::Future(Some(from)), Type::Future(Some(to))) => {
            let batch = list(from, to, direction)?;
            batch.map(|batch| Step::Stream(Arc::new(Plan::new(Some(batch), direction))))
        }
        (Type::Option(_), Type::Option(_))
        | (Type::Result(_), Type::Result(_))
        | (Type::Variant(_), Type::Variant(_))
        | (Type::Enum(_), Type::Enum(_)) => cases(from, to, direction)?,
        (Type::Tuple(from), Type::Tuple(to)) if from.len() == to.len() => {
            let members = from.iter().zip(&**to).enumerate();
            let members =
                members.map(|(at, (from, to))| Some((at.to_string(), value(from, to, direction)?)));
            Some(sequence(members.collect::<Option<_>>()?))
        }
        (Type::Record(from), Type::Record(to)) => Some(fields(&from.items, &to.items, direction)?),
        (Type::Flags(from), Type::Flags(to)) => (from.items != to.items).then(|| {
            let bits =
                pair(from.items.iter().map(String::as_str), to.items.iter().map(String::as_str));
            Step::Flags(from.items.iter().cloned().zip(bits).collect(), to.items.len())
        }),
        (Type::Own(from), Type::Own(to)) | (Type::Borrow(from), Type::Borrow(to)) => {
            (from.id() == to.id()).then_some(None)?
        }
        _ => (from == to).then_some(None)?,
    };
    Some(changed.unwrap_or_else(|| Step::Copy(vec![from.clone()])))
}

/// The step for a value that may be absent, as a case's payload or a function's result may.
pub(super) fn payload(
    from: Option<&Type>,
    to: Option<&Type>,
    direction: Direction,
) -> Option<Option<Step>> {
    match (from, to) {
        (Some(from), Some(to)) => value(from, to, direction).map(Some),
        (None, None) => Some(None),
        _ => None,
    }
}

/// The inner `None` is for lists that are the same.
fn list(from: &Type, to: &Type, direction: Direction) -> Option<Option<Step>> {
    let element = value(from, to, direction)?;
    Some((!element.is_copy()).then(|| Step::List(element.into())))
}

fn cases(from: &Type, to: &Type, direction: Direction) -> Option<Option<Step>> {
    let numbers = pair(from.cases().map(|it| it.0), to.cases().map(|it| it.0));
    let case = |((name, ty), number): ((&str, Option<&Type>), Option<usize>)| {
        let payload = match number {
            Some(number) => payload(ty, to.case(number)?.1, direction)?,
            None => None,
        };
        Some(Case { name: name.to_owned(), number, payload })
    };
    let cases: Vec<_> = from.cases().zip(numbers).map(case).collect::<Option<_>>()?;
    let is_same = |(at, case): (usize, &Case)| {
        case.number == Some(at) && case.payload.iter().all(Step::is_copy)
    };
    Some((!cases.iter().enumerate().all(is_same)).then_some(Step::Cases(cases)))
}

pub(super) fn fields(
    from: &[(String, Type)],
    to: &[(String, Type)],
    direction: Direction,
) -> Option<Step> {
    let places = pair(from.iter().map(|it| &*it.0), to.iter().map(|it| &*it.0));
    let mut is_sent = vec![false; to.len()];
    places.iter().flatten().for_each(|at| is_sent[*at] = true);
    if !to.iter().zip(is_sent).all(|((_, ty), is_sent)| is_sent || matches!(ty, Type::Option(_))) {
        return None;
    }
    let step = |((name, ty), place): (&(String, Type), &Option<usize>)| {
        let step = match (place, direction, ty) {
            (Some(at), ..) => value(ty, &to[*at].1, direction)?,
            (None, Direction::Result, _) => Step::Drop(ty.clone()),
            (None, Direction::Argument, Type::Option(_)) => Step::DropNone,
            (None, Direction::Argument, _) => return None,
        };
        Some((name.clone(), step, place.unwrap_or(to.len())))
    };
    let sent: Vec<_> = from.iter().zip(&places).map(step).collect::<Option<_>>()?;
    if !places.iter().flatten().is_sorted() {
        return Some(Step::Reorder(sent, to.len()));
    }
    let (mut steps, mut written) = (Vec::new(), 0);
    let absent = |count| (0..count).map(|_| (String::new(), Step::None));
    for (name, step, place) in sent {
        if place < to.len() {
            steps.extend(absent(place - written));
            written = place + 1;
        }
        steps.push((name, step));
    }
    steps.extend(absent(to.len() - written));
    Some(sequence(steps))
}

/// Joins the copies that follow each other, so that each run of them is moved at once.
fn sequence(steps: Vec<(String, Step)>) -> Step {
    let mut joined: Vec<(String, Step)> = Vec::new();
    for (name, step) in steps {
        match (joined.last_mut(), step) {
            (Some((_, Step::Copy(run))), Step::Copy(more)) => run.extend(more),
            (_, step) => joined.push((name, step)),
        }
    }
    match &mut joined[..] {
        [] => Step::Copy(Vec::new()),
        [(_, Step::Copy(run))] => Step::Copy(std::mem::take(run)),
        _ => Step::Sequence(joined),
    }
}
