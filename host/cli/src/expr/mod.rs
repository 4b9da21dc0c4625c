//! Runs EXPRs, with variables and objects.
//!
//! Text is parsed with no knowledge of the service, so a syntax error stops a command before any
//! call. Types come later, from the contract of the object that is called.

mod coerce;
mod evaluated;
mod print;
mod scope;
mod session;
mod shown;
#[cfg(test)]
mod tests;

use farcall_expr::{cases, literal, resolve, syntax};
pub(crate) use farcall_expr::{
    parse,
    syntax::{Statement, SyntaxError},
};

pub(crate) use self::{
    print::Wave,
    session::{CallOptions, Session, with_timeout},
    shown::Piece,
};
