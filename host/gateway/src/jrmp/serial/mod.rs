//! Java's serialization format, as data. A class is only a name here: nothing is loaded, run or
//! fetched. No I/O and no runtime, so the fuzzer builds this folder alone.
//!
//! bytes → [`Parser`] → [`Graph`] → [`Decoder`] → wire values → [`Encoder`] → bytes

mod built_in;
mod collections;
mod copy;
mod decode;
mod encode;
mod graph;
pub(super) mod invoker;
mod jdk;
mod numbers;
mod parser;
mod stub;
#[cfg(test)]
mod tests;
mod text;
mod time;
mod writer;

pub(super) use copy::Allowed;
pub(super) use decode::Decoder;
pub(super) use encode::Encoder;
use farcall_wire::{Error, ErrorKind};
pub(super) use graph::{Graph, Item};
pub(super) use parser::{Extent, Parser};
pub(super) use stub::{Endpoint, ObjId, Security, Stub, Uid, VmId};
pub(super) use text::put_utf;
pub(super) use writer::Writer;

/// The constants of `java.io.ObjectStreamConstants`.
mod tag {
    pub(super) const MAGIC: [u8; 4] = [0xac, 0xed, 0, 5];
    pub(super) const FIRST_HANDLE: u32 = 0x7e_0000;

    pub(super) const NULL: u8 = 0x70;
    pub(super) const REFERENCE: u8 = 0x71;
    pub(super) const CLASS_DESC: u8 = 0x72;
    pub(super) const OBJECT: u8 = 0x73;
    pub(super) const STRING: u8 = 0x74;
    pub(super) const ARRAY: u8 = 0x75;
    pub(super) const CLASS: u8 = 0x76;
    pub(super) const BLOCK: u8 = 0x77;
    pub(super) const END: u8 = 0x78;
    pub(super) const LONG_BLOCK: u8 = 0x7a;
    pub(super) const LONG_STRING: u8 = 0x7c;
    pub(super) const PROXY_DESC: u8 = 0x7d;
    pub(super) const ENUM: u8 = 0x7e;

    pub(super) const WRITES_ITSELF: u8 = 0x01;
    pub(super) const SERIALIZABLE: u8 = 0x02;
    pub(super) const EXTERNALIZABLE: u8 = 0x04;
    pub(super) const IN_BLOCKS: u8 = 0x08;
    pub(super) const IS_ENUM: u8 = 0x10;
}

pub(super) fn malformed(why: impl std::fmt::Display) -> Error {
    ErrorKind::TypeMismatch.error(format!("the Java stream is malformed: {why}"))
}
