//! The functions that the connection code itself calls or answers.

use std::sync::{Arc, LazyLock};

use farcall_wire::{Function, Resource, Signature, Type};

const OBJECTS: &str = "farcall:registry/objects@0.1.0";

/// Every object answers this with its encoded contract.
pub(crate) static DESCRIBE: LazyLock<Signature> =
    LazyLock::new(|| signature(OBJECTS, "[method]object.describe", Vec::new(), bytes()));

/// Every object answers this with a reference to itself, which turns an id into a lease.
pub(crate) static LEASE: LazyLock<Signature> =
    LazyLock::new(|| signature(OBJECTS, "[method]object.lease", Vec::new(), any_object()));

/// A service in a cluster answers this at its owner, without waiting for earlier calls.
pub static BARRIER: LazyLock<Signature> =
    LazyLock::new(|| Function::new(OBJECTS, "barrier", Vec::new(), None).signature().clone());

/// The registry's `lookup` function.
pub(crate) static LOOKUP: LazyLock<Signature> = LazyLock::new(|| {
    signature(
        "farcall:registry/registry@0.1.0",
        "lookup",
        vec![("name".to_owned(), Type::String)],
        any_object(),
    )
});

/// The one function of a parcel's source.
pub(crate) static CODE: LazyLock<Function> = LazyLock::new(|| {
    Function::new("farcall:registry/source@0.1.0", "code", Vec::new(), Some(bytes()))
});

fn signature(interface: &str, name: &str, params: Vec<(String, Type)>, result: Type) -> Signature {
    Function::new(interface, name, params, Some(result)).signature().clone()
}

fn bytes() -> Type {
    Type::List(Arc::new(Type::U8))
}

fn any_object() -> Type {
    Type::Own(Resource::new(OBJECTS, "object", false))
}
