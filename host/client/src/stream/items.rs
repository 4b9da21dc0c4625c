//! The stream that a result is, for those who show it as text: as it comes, and in collected form.

use std::sync::Arc;

use farcall_wire::{Reader, Result, Type, protocol::Budget, stream};
use futures_util::StreamExt as _;

use super::{Batches, Reading, collect_streams};
use crate::Payload;

/// The items of a result's [streamed](stream::streamed) part.
pub struct Items {
    batches: Batches,
    item: Option<Arc<Type>>,
    reading: Reading,
    room: Budget,
}

impl Items {
    /// `None` if `value` has no such part, as an `err` has not. The streams inside the items of one
    /// batch are collected within `room`.
    pub fn of(ty: &Type, value: &Payload, reading: &Reading, room: &Budget) -> Option<Self> {
        let (mut ty, mut reader) = (ty, Reader::new(&value.bytes));
        let item = stream::streamed(ty)?.cloned();
        while !matches!(ty, Type::Stream(_)) {
            let (case, inner) = ty.case(reader.unsigned().ok()?)?;
            ty = inner.filter(|_| case != "err")?;
        }
        let reference = value.reference(reader.unsigned().ok()?).ok()?.clone();
        let batches = reading.clone().start(reference);
        Some(Self { batches, item, reading: reading.clone(), room: room.clone() })
    }

    /// The collected type of an item, if items have a type.
    pub fn ty(&self) -> Option<Type> {
        self.item.as_deref().map(stream::collected)
    }

    /// How many items have come, and those items one after another. They are unchecked.
    pub async fn next(&mut self) -> Result<Option<(usize, Payload)>> {
        let Some(batch) = self.batches.next().await.transpose()? else { return Ok(None) };
        let ty = stream::batch_type(self.item.as_ref());
        let batch = collect_streams(&ty, batch, &self.reading, &self.room).await?;
        let (count, bytes) = stream::open_batch(&batch.bytes)?;
        Ok(Some((count, Payload { bytes, references: batch.references })))
    }
}
