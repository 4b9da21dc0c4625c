//! Takes a plan's steps over one message. The work is bounded by the sizes of the input and the output.

use std::{collections::BTreeMap, sync::Arc};

use super::{Plan, plan::Step};
use crate::{
    Error, ErrorKind, Malformed, Reader, Result, Type, Writer, change::Direction, text::Size,
};

/// A message in its receiver's types. Its handles are as they were.
#[derive(Debug)]
pub struct Converted {
    /// The values.
    pub bytes: Vec<u8>,
    /// The streams and futures whose batches need converting too, by their handles.
    pub streams: BTreeMap<usize, Arc<Plan>>,
}

struct Run<'a> {
    reader: Reader<'a>,
    out: Converted,
    limit: usize,
}

enum Fault {
    Malformed(Malformed),
    TooLarge,
    /// Where a value is that the receiver has no place for, and what it is.
    Unknown(Box<[String; 2]>),
}

pub(super) fn run(
    step: &Step,
    direction: Direction,
    bytes: &[u8],
    limit: usize,
) -> Result<Converted> {
    let out =
        Converted { bytes: Vec::with_capacity(bytes.len() / 8 * 9), streams: BTreeMap::new() };
    let mut run = Run { reader: Reader::new(bytes), out, limit };
    match run.step(step).and_then(|()| Ok(run.reader.finish()?)) {
        Ok(()) => Ok(run.out),
        Err(fault) => Err(fault.into_error(direction, limit)),
    }
}

impl Run<'_> {
    fn step(&mut self, step: &Step) -> Result<(), Fault> {
        match step {
            Step::Copy(types) => {
                let before = self.reader.rest();
                types.iter().try_for_each(|ty| skip(&mut self.reader, ty))?;
                self.out
                    .bytes
                    .extend_from_slice(&before[..before.len() - self.reader.rest().len()]);
            }
            Step::List(element) => {
                let count = self.reader.count()?;
                self.out.bytes.put_unsigned(count as u64);
                for at in 0..count {
                    self.step(element).map_err(|fault| fault.under(format_args!("[{at}]")))?;
                }
            }
            Step::Cases(cases) => {
                let case = &cases[self.reader.case(cases.len())?];
                let number = case.number.ok_or_else(|| Fault::unknown("the case", &case.name))?;
                self.out.bytes.put_unsigned(number as u64);
                match &case.payload {
                    Some(step) if case.name == "some" => self.step(step)?,
                    Some(step) => self.member(&case.name, step)?,
                    None => {}
                }
            }
            Step::Flags(flags, count) => {
                let (sent, mut bits) = (self.reader.flags(flags.len())?, 0);
                for (_, (name, bit)) in
                    flags.iter().enumerate().filter(|(at, _)| sent >> at & 1 == 1)
                {
                    bits |= 1 << bit.ok_or_else(|| Fault::unknown("the flag", name))?;
                }
                self.out.bytes.put_flags(bits, *count);
            }
            Step::Sequence(steps) => {
                steps.iter().try_for_each(|(name, step)| self.member(name, step))?
            }
            Step::Reorder(fields, count) => self.reorder(fields, *count)?,
            Step::None => self.out.bytes.push(0),
            Step::Drop(ty) => skip(&mut self.reader, ty)?,
            Step::DropNone if self.reader.bool()? => {
                return Err(Fault::Unknown(Box::new([String::new(), "a value".to_owned()])));
            }
            Step::DropNone => {}
            Step::Stream(batches) => {
                let handle = self.reader.unsigned()?;
                if self.out.streams.insert(handle, batches.clone()).is_some() {
                    return Err(Malformed("a stream is passed twice").into());
                }
                self.out.bytes.put_unsigned(handle as u64);
            }
        }
        if self.out.bytes.len() > self.limit { Err(Fault::TooLarge) } else { Ok(()) }
    }

    #[inline]
    fn member(&mut self, name: &str, step: &Step) -> Result<(), Fault> {
        self.step(step).map_err(|fault| fault.under(format_args!(".{name}")))
    }

    /// Converts the fields in the sender's order, and then moves them into the receiver's.
    fn reorder(&mut self, fields: &[(String, Step, usize)], count: usize) -> Result<(), Fault> {
        // The last span is for the fields that are dropped.
        let (start, mut spans) = (self.out.bytes.len(), vec![0..0; count + 1]);
        for (name, step, place) in fields {
            let from = self.out.bytes.len();
            self.member(name, step)?;
            spans[*place] = from..self.out.bytes.len();
        }
        let (end, bytes) = (self.out.bytes.len(), &mut self.out.bytes);
        for span in spans.into_iter().take(count) {
            if span.is_empty() { bytes.push(0) } else { bytes.extend_from_within(span) }
        }
        bytes.drain(start..end);
        Ok(())
    }
}

/// Reads past a value, and looks only at what says how long it is.
fn skip(reader: &mut Reader<'_>, ty: &Type) -> Result<(), Malformed> {
    match ty {
        Type::Bool | Type::S8 | Type::U8 => _ = reader.byte()?,
        Type::F32 => _ = reader.take(4)?,
        Type::F64 => _ = reader.take(8)?,
        Type::S16 | Type::S32 | Type::S64 => _ = reader.signed::<i64>()?,
        Type::U16 | Type::U32 | Type::U64 => _ = reader.unsigned::<u64>()?,
        Type::Own(_) | Type::Borrow(_) | Type::Stream(_) | Type::Future(_) => {
            _ = reader.unsigned::<u64>()?
        }
        Type::Char => _ = reader.char()?,
        Type::String => _ = reader.bytes()?,
        Type::List(element) if matches!(**element, Type::U8 | Type::S8) => _ = reader.bytes()?,
        Type::List(element) => (0..reader.count()?).try_for_each(|_| skip(reader, element))?,
        Type::Tuple(types) => types.iter().try_for_each(|ty| skip(reader, ty))?,
        Type::Record(record) => record.items.iter().try_for_each(|(_, ty)| skip(reader, ty))?,
        Type::Flags(flags) => _ = reader.flags(flags.items.len())?,
        Type::Option(_) | Type::Result(_) | Type::Variant(_) | Type::Enum(_) => {
            let (_, payload) =
                ty.case(reader.unsigned()?).ok_or(Malformed("there is no such case"))?;
            payload.into_iter().try_for_each(|ty| skip(reader, ty))?;
        }
    }
    Ok(())
}

impl Fault {
    #[cold]
    fn unknown(noun: &str, name: &str) -> Self {
        Self::Unknown(Box::new([String::new(), format!("{noun} `{name:.100}`")]))
    }

    #[cold]
    fn under(mut self, step: std::fmt::Arguments<'_>) -> Self {
        if let Self::Unknown(unknown) = &mut self {
            unknown[0].insert_str(0, &step.to_string());
        }
        self
    }

    /// A call whose result cannot be converted has run, and its error must say so.
    fn into_error(self, direction: Direction, limit: usize) -> Error {
        let limit = Size(limit as u64);
        match (self, direction) {
            (Self::Malformed(why), Direction::Argument) => why.into(),
            (Self::TooLarge, Direction::Argument) => ErrorKind::Limit
                .error(format!(
                    "in the object's types, the arguments are over its limit of {limit}"
                ))
                .with_help("send less at once"),
            (Self::Unknown(unknown), Direction::Argument) => {
                let [place, what] = *unknown;
                let place = place.trim_start_matches('.');
                ErrorKind::TypeMismatch
                    .error(format!("{place}: the object's version has no place for {what} here"))
                    .with_help("leave it out, or upgrade the object")
            }
            (fault, Direction::Result) => {
                let why = match fault {
                    Self::Malformed(why) => format!("its result is malformed: {why}"),
                    Self::TooLarge => format!("in the caller's types, its result is over {limit}"),
                    Self::Unknown(unknown) => {
                        format!(
                            "`result{}` is {}, which the caller's version lacks",
                            unknown[0], unknown[1]
                        )
                    }
                };
                ErrorKind::UnknownOutcome
                    .error(format!("the call ran, but {why}"))
                    .with_help("build the caller against the WIT that `farcall describe` prints")
            }
        }
    }
}

impl From<Malformed> for Fault {
    fn from(why: Malformed) -> Self {
        Self::Malformed(why)
    }
}
