//! The parts that every generated stub shares, so that `bindgen!` need not write them each time.

use std::sync::{Arc, OnceLock};

use farcall_wire::{Contract, Error, ErrorKind, Reader, Result};

use super::codec::{Decode, Encoder};
use crate::{Pending, Reference, Stub};

/// A stub's contract, kept in the program as bytes and read on first use.
pub struct Embedded {
    bytes: &'static [u8],
    /// The WIT text is kept apart from `bytes`, since all the stubs of a world share it.
    wit: &'static str,
    contract: OnceLock<Arc<Contract>>,
}

impl Embedded {
    /// `bytes` are from [`Contract::write`].
    pub const fn new(bytes: &'static [u8], wit: &'static str) -> Self {
        Self { bytes, wit, contract: OnceLock::new() }
    }

    /// The contract.
    pub fn get(&self) -> &Arc<Contract> {
        self.contract.get_or_init(|| {
            let read = Contract::read(&mut Reader::new(self.bytes)).expect("`bindgen!` wrote it");
            let kind = (**read.kind()).clone();
            Arc::new(Contract::new(kind, read.functions().to_vec(), self.wit.into()))
        })
    }

    /// A call of the function at `index`.
    pub fn call<T: Decode>(
        &self,
        target: &Reference,
        index: usize,
        arguments: Encoder,
    ) -> Pending<T> {
        Pending::new(target, self.get().functions()[index].signature(), arguments)
    }
}

/// A stub from a reference's URL.
pub fn parse<S: Stub>(url: &str) -> Result<S> {
    let reference: Reference = url.parse()?;
    reference.check_kind(S::EXPECTS)?;
    Ok(S::from_reference_unchecked(reference))
}

/// The error for a function that is in an object's contract, but belongs to one of its resources.
pub fn no_such_function() -> Error {
    ErrorKind::NoSuchFunction.error("the object has no such function")
}
