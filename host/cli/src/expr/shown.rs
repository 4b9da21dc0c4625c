//! What a result prints as: its value, or the items of the stream that it is, as they come.

use std::time::Duration;

use farcall_client::{
    Payload,
    hosting::{Items, Reading, collect_streams},
};
use farcall_wire::{ErrorKind, Reader, Result, Type, Value, protocol::Budget, stream};

use super::evaluated::Evaluated;

/// The most bytes of the streams inside one value, which is printed only when they have ended.
const MAX_COLLECTED: usize = 1 << 30;

pub(crate) enum Shown {
    Value(Option<Evaluated>),
    /// With how long to wait for each batch.
    Stream(Items, Option<Duration>),
}

/// Values to print, one a line.
pub(crate) struct Piece {
    /// A list of them, or their count if they have no type.
    pub values: Value,
    pub ty: Option<Type>,
    /// The URL of each handle.
    pub urls: Vec<String>,
}

impl Shown {
    pub(super) async fn of(result: Evaluated, timeout: Option<Duration>) -> Result<Self> {
        if !stream::is_in(&result.ty) {
            return Ok(Self::Value(Some(result)));
        }
        let (value, reading, room) =
            (result.to_payload()?, Reading::default(), Budget::new(MAX_COLLECTED));
        if let Some(items) = Items::of(&result.ty, &value, &reading, &room) {
            return Ok(Self::Stream(items, timeout));
        }
        let Payload { bytes, references } =
            within(timeout, collect_streams(&result.ty, value, &reading, &room)).await?;
        let ty = stream::collected(&result.ty);
        let value = Value::read(&mut Reader::new(&bytes), &ty)?;
        Ok(Self::Value(Some(Evaluated::new(value, ty, references))))
    }

    pub(crate) async fn next(&mut self) -> Result<Option<Piece>> {
        let (items, timeout) = match self {
            Self::Stream(items, timeout) => (items, *timeout),
            Self::Value(result) => {
                return Ok(result.take().map(|result| {
                    let urls = result.urls();
                    Piece { values: Value::Items(vec![result.value]), ty: Some(result.ty), urls }
                }));
            }
        };
        let Some((count, batch)) = within(timeout, items.next()).await? else { return Ok(None) };
        let (ty, mut reader) = (items.ty(), Reader::new(&batch.bytes));
        let values = match &ty {
            None => Value::Unsigned(count as u64),
            Some(Type::U8) => Value::Bytes(batch.bytes.to_vec()),
            Some(ty) => Value::Items(
                (0..count).map(|_| Value::read(&mut reader, ty)).collect::<Result<_, _>>()?,
            ),
        };
        let urls = batch.references.iter().map(super::evaluated::url).collect();
        Ok(Some(Piece { values, ty, urls }))
    }
}

async fn within<T>(timeout: Option<Duration>, step: impl Future<Output = Result<T>>) -> Result<T> {
    let Some(timeout) = timeout else { return step.await };
    tokio::time::timeout(timeout, step).await.unwrap_or_else(|_| {
        Err(ErrorKind::Deadline
            .error(format!("no more of the result came within {timeout:?}"))
            .with_help("allow more time with --timeout"))
    })
}
