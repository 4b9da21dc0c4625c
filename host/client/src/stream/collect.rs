//! Values with streams, to and from their [collected](stream::collected) form, in which a stream is a
//! list and a future is its value. That is how text gives and shows those that it cannot stream.

use std::sync::Arc;

use farcall_wire::{
    ErrorKind, Reader, Result, Type, Writer, next_value,
    protocol::{Budget, Charge},
    stream,
    text::Size,
};
use futures_util::{StreamExt as _, future::try_join_all, stream::iter};
use parking_lot::Mutex;

use super::{Reading, export_stream};
use crate::{
    BoxFuture, Payload,
    typed::codec::{Encode as _, Encoder},
};

/// What each stream, future and reference counts for while values are collected.
const HANDLE_SIZE: usize = 1024;
/// The most streams and futures that one value is made with, at all depths.
const MAX_MADE: usize = 10_000;

/// Turns the collected form of a value of each of `types` into those values.
pub fn make_streams<'a>(
    types: impl IntoIterator<Item = &'a Type>,
    collected: &Payload,
) -> Result<Payload> {
    let (mut reader, mut out) = (Reader::new(&collected.bytes), Encoder::default());
    let made = &mut 0;
    types.into_iter().try_for_each(|ty| make(ty, &mut reader, collected, &mut out, made))?;
    Ok(out.finish())
}

fn make(
    ty: &Type,
    reader: &mut Reader<'_>,
    from: &Payload,
    out: &mut Encoder,
    made: &mut usize,
) -> Result<()> {
    copy(ty, reader, from, out, &mut |ty, reader, out| {
        *made += 1;
        if *made > MAX_MADE {
            let error = format!("the arguments have over {MAX_MADE} streams and futures");
            return Err(ErrorKind::Limit.error(error));
        }
        let (mut left, item) = match ty {
            Type::Stream(Some(item)) => (reader.count()?, Some(item)),
            Type::Future(Some(value)) => (1, Some(value)),
            Type::Stream(None) => (reader.unsigned::<u32>()? as usize, None),
            _ => (reader.bool().map(|_| 1)?, None),
        };
        let mut batches = Vec::new();
        while left > 0 {
            let mut batch = Encoder { bytes: stream::start_batch(), ..Encoder::default() };
            let mut count = if item.is_none() { left.min(stream::MAX_ITEMS) } else { 0 };
            while let Some(item) = item.filter(|_| count < left && batch.bytes.len() < stream::FULL)
            {
                make(item, reader, from, &mut batch, made)?;
                count += 1;
            }
            left -= count;
            *made += usize::from(item.is_none() && left > 0);
            let bytes = stream::finish_batch(batch.bytes, count);
            batches.push(Ok(Payload { bytes, references: batch.references }));
        }
        export_stream(iter(batches).boxed()).encode(out);
        Ok(())
    })
}

/// Reads every stream and future in `value` to its end, all at once, and returns the collected form.
/// What it holds meanwhile is charged to `room`.
pub async fn collect_streams(
    ty: &Type,
    value: Payload,
    reading: &Reading,
    room: &Budget,
) -> Result<Payload> {
    Collector { reading, charge: Mutex::new(room.open()) }.value(ty, value).await
}

struct Collector<'a> {
    reading: &'a Reading,
    charge: Mutex<Charge>,
}

impl Collector<'_> {
    fn value<'a>(&'a self, ty: &'a Type, value: Payload) -> BoxFuture<'a, Result<Payload>> {
        Box::pin(async move {
            if !stream::is_in(ty) {
                return Ok(value);
            }
            let mut found = Vec::new();
            let (reader, unused) = (&mut Reader::new(&value.bytes), &mut Encoder::default());
            copy(ty, reader, &value, unused, &mut |ty, reader, _| {
                self.take(HANDLE_SIZE)?;
                found.push(self.one(ty, value.reference(reader.unsigned()?)?.clone()));
                Ok(())
            })?;
            let mut collected = try_join_all(found).await?.into_iter();
            let mut out = Encoder::default();
            copy(ty, &mut Reader::new(&value.bytes), &value, &mut out, &mut |ty, reader, out| {
                reader.unsigned::<usize>()?;
                let part = collected.next().unwrap_or_default();
                append(&stream::collected(ty), &mut Reader::new(&part.bytes), &part, out)
            })?;
            Ok(out.finish())
        })
    }

    /// The collected form of one stream or future.
    async fn one(&self, ty: &Type, reference: crate::Reference) -> Result<Payload> {
        let (Type::Stream(item) | Type::Future(item)) = ty else { unreachable!("`copy` says so") };
        let (mut batches, is_future) =
            (self.reading.clone().start(reference), matches!(ty, Type::Future(_)));
        let (mut total, mut items) = (0, Encoder::default());
        while !(is_future && total > 0)
            && let Some(batch) = batches.next().await.transpose()?
        {
            self.take(batch.bytes.len() + batch.references.len() * HANDLE_SIZE)?;
            let (count, bytes) = stream::open_batch(&batch.bytes)?;
            total += count;
            let Some(item) = item else { continue };
            let mut reader = Reader::new(&bytes);
            (0..count).try_for_each(|_| append(item, &mut reader, &batch, &mut items))?;
        }
        if is_future && total != 1 {
            return Err(ErrorKind::Trap.error("the future did not give one value"));
        }
        let mut bytes = Vec::new();
        if !is_future || item.is_none() {
            bytes.put_unsigned(total as u64);
        }
        bytes.extend(items.bytes);
        let whole = Payload { bytes: bytes.into(), references: items.references };
        match item {
            Some(value) if is_future => self.value(value, whole).await,
            Some(item) => self.value(&Type::List(Arc::clone(item)), whole).await,
            None => Ok(whole),
        }
    }

    fn take(&self, bytes: usize) -> Result<()> {
        let mut charge = self.charge.lock();
        if charge.grow(bytes) {
            return Ok(());
        }
        let most = Size(charge.budget().limit() as u64);
        Err(ErrorKind::Limit
            .error(format!("there is no room to collect the value's streams, which may take {most}"))
            .with_help(
                "only a stream that is the whole result, or its `ok`, is passed on as it comes; over HTTP, the service's `message` bounds the others",
            ))
    }
}

/// Copies a value from one message to another, with any streams in it.
fn append(ty: &Type, reader: &mut Reader<'_>, from: &Payload, out: &mut Encoder) -> Result<()> {
    copy(ty, reader, from, out, &mut |_, reader, out| {
        from.reference(reader.unsigned()?).map(|reference| reference.encode(out))
    })
}

type OnStream<'a, 't> =
    dyn FnMut(&'t Type, &mut Reader<'_>, &mut Encoder) -> Result<()> + Send + 'a;

/// Copies a value from one message to another, but leaves each stream and future to `on_stream`.
fn copy<'t>(
    ty: &'t Type,
    reader: &mut Reader<'_>,
    from: &Payload,
    out: &mut Encoder,
    on_stream: &mut OnStream<'_, 't>,
) -> Result<()> {
    let parts = match ty {
        Type::Stream(_) | Type::Future(_) => return on_stream(ty, reader, out),
        Type::Own(_) | Type::Borrow(_) => {
            return from.reference(reader.unsigned()?).map(|reference| reference.encode(out));
        }
        Type::List(element) if **element != Type::U8 => {
            let count = reader.count()?;
            out.bytes.put_unsigned(count as u64);
            return (0..count).try_for_each(|_| copy(element, reader, from, out, on_stream));
        }
        Type::Option(_) | Type::Result(_) | Type::Variant(_) => {
            let case = reader.unsigned()?;
            out.bytes.put_unsigned(case as u64);
            let unknown = farcall_wire::Malformed("there is no such case");
            Vec::from_iter(ty.case(case).ok_or(unknown)?.1)
        }
        Type::Record(_) | Type::Tuple(_) => ty.children(),
        _ => return next_value(reader, ty).map(|bytes| out.bytes.extend_from_slice(bytes)),
    };
    parts.into_iter().try_for_each(|part| copy(part, reader, from, out, on_stream))
}
