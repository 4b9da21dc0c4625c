//! EXPR: calls written in WAVE. Only farcall's own crates use this one, and it may change in any release.
//!
//! Text is parsed with no knowledge of the service. Types come later, from a contract.
//!
//! ```
//! use farcall_wire::{Contract, Function, Kind, Type};
//!
//! let double = Function::new("", "double", vec![("n".into(), Type::U8)], None);
//! let contract = Contract::new(Kind::default(), vec![double], "".into());
//! let (function, arguments) = farcall_expr::plain_call("double(21)", &contract)?;
//! assert_eq!((function.name(), &arguments[..]), ("double", &[21][..]));
//! # Ok::<(), farcall_wire::Error>(())
//! ```

pub mod cases;
pub mod literal;
mod parse;
mod plain;
pub mod resolve;
mod scan;
pub mod syntax;

pub use self::{parse::parse, plain::plain_call};
