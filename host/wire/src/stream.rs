//! Streams and futures. Each travels as a reference to an object with one method, `read`, which
//! returns the next *batch*: a list of items. So they go wherever references go, and the reads that a
//! reader has under way are the stream's credit. A future is a stream of one item.

use std::sync::{Arc, LazyLock};

use bytes::Bytes;

use crate::{Error, Function, Malformed, Named, Reader, Resource, Type, Writer, buffers};

/// The track of the interface that stream objects have.
pub const INTERFACE: &str = "farcall:registry/streams@0.1";
/// The most reads of one stream that may be under way.
pub const MAX_READS: u64 = 4;
/// The most items in a batch.
pub const MAX_ITEMS: usize = 1 << 20;
/// A writer adds no item to a batch of this many bytes. With its count, that is one chunk.
pub const FULL: usize = (255 << 10) - COUNT_ROOM;
/// The most bytes in a batch of bytes. Every reader takes a batch of about this size, whatever its limit.
pub const LARGEST: usize = 512 << 10;
/// The batch that ends a stream.
pub const END: Bytes = Bytes::from_static(&[0]);

/// The most bytes that a count takes.
const COUNT_ROOM: usize = 3;

/// The type of every stream object.
pub static RESOURCE: LazyLock<Arc<Resource>> =
    LazyLock::new(|| Resource::new(INTERFACE, "stream", true));

/// A stream object's method. A stream's reads are numbered from 0.
pub static READ: LazyLock<Function> = LazyLock::new(|| {
    let params = vec![("number".to_owned(), Type::U64)];
    Function::new(INTERFACE, "[method]stream.read", params, None)
});

/// What a peer that knows no streams is shown in place of one.
static STAND_IN: LazyLock<Arc<Resource>> =
    LazyLock::new(|| Resource::new(INTERFACE, "stream-that-needs-a-later-farcall", true));

/// The start of a batch. Append the items, and then [`finish_batch`] it.
pub fn start_batch() -> Vec<u8> {
    vec![0; COUNT_ROOM]
}

/// Completes a batch of `count` items, at most [`MAX_ITEMS`], without moving them.
pub fn finish_batch(mut batch: Vec<u8>, count: usize) -> Bytes {
    let mut prefix = Vec::new();
    prefix.put_unsigned(count as u64);
    let start = COUNT_ROOM - prefix.len();
    batch[start..COUNT_ROOM].copy_from_slice(&prefix);
    buffers::share(batch, None).slice(start..)
}

/// The number of items in `batch`, and their bytes.
pub fn open_batch(batch: &Bytes) -> Result<(usize, Bytes), Malformed> {
    let mut reader = Reader::new(batch);
    match reader.unsigned()? {
        count @ ..=MAX_ITEMS => Ok((count, batch.slice(batch.len() - reader.rest().len()..))),
        _ => Err(Malformed("a batch has over 1,048,576 items")),
    }
}

/// The type of a batch of `item`s. Items that have no type take no bytes, so theirs is only a count.
pub fn batch_type(item: Option<&Arc<Type>>) -> Type {
    item.map_or(Type::U32, |item| Type::List(item.clone()))
}

/// Whether a value of `ty` can hold a stream or a future.
pub fn is_in(ty: &Type) -> bool {
    matches!(ty, Type::Stream(_) | Type::Future(_)) || ty.children().into_iter().any(is_in)
}

/// Whether `function` takes or returns a stream or a future.
pub fn is_used_by(function: &Function) -> bool {
    function.types().any(is_in)
}

/// The item type of the stream that a result of `ty` is, or has as its `ok` or `some`. Text shows those
/// items as they come, and any other stream [`collected`].
pub fn streamed(ty: &Type) -> Option<Option<&Arc<Type>>> {
    match ty {
        Type::Stream(item) => Some(item.as_ref()),
        Type::Option(value) => streamed(value),
        Type::Result(cases) => streamed(cases[0].as_ref()?),
        _ => None,
    }
}

/// `ty` with each stream as the list of its items, and each future as its value. Without a type, a
/// stream is its count and a future is `true`.
pub fn collected(ty: &Type) -> Type {
    replace(ty, &|ty| match ty {
        Type::Stream(item) => batch_type(item.as_deref().map(collected).map(Arc::new).as_ref()),
        Type::Future(Some(value)) => collected(value),
        _ => Type::Bool,
    })
}

/// `params` with their types [`collected`].
pub fn collected_params(params: &[(String, Type)]) -> Vec<(String, Type)> {
    params.iter().map(|(name, ty)| (name.clone(), collected(ty))).collect()
}

/// `function` as a peer that knows no streams can read it.
pub(crate) fn stand_in_for(function: &Function) -> Function {
    function.map_types(|ty| replace(ty, &|_| Type::Own(STAND_IN.clone())))
}

/// The refusal of a call of a [`stand_in_for`] a function.
pub(crate) fn needs_later_version(function: &Function) -> Error {
    let name = function.signature();
    crate::ErrorKind::TypeMismatch
        .error(format!(
            "`{name}` has a stream or a future, which the caller's farcall cannot carry"
        ))
        .with_help("upgrade the caller's farcall")
}

/// `ty` with its outermost streams and futures replaced.
fn replace(ty: &Type, with: &dyn Fn(&Type) -> Type) -> Type {
    let inner = |ty: &Type| replace(ty, with);
    match ty {
        Type::Stream(_) | Type::Future(_) => with(ty),
        Type::List(element) => Type::List(inner(element).into()),
        Type::Option(value) => Type::Option(inner(value).into()),
        Type::Result(cases) => {
            Type::Result(cases.each_ref().map(|it| it.as_ref().map(inner)).into())
        }
        Type::Tuple(types) => Type::Tuple(types.iter().map(inner).collect()),
        Type::Record(record) => {
            let fields = record.items.iter().map(|(name, ty)| (name.clone(), inner(ty)));
            Type::Record(Named::new(&record.name, fields.collect()))
        }
        Type::Variant(variant) => {
            let cases =
                variant.items.iter().map(|(name, ty)| (name.clone(), ty.as_ref().map(inner)));
            Type::Variant(Named::new(&variant.name, cases.collect()))
        }
        _ => ty.clone(),
    }
}
