//! EXPR: calls written in WAVE, with variables and objects.
//!
//! Text is parsed with no knowledge of the service, so a syntax error stops a command before any
//! call. Types come later, from the contract of the object that is called.

mod cases;
mod coerce;
mod evaluated;
mod literal;
mod parse;
mod print;
mod resolve;
mod scan;
mod scope;
mod session;
mod shown;
mod syntax;
#[cfg(test)]
mod tests;

pub(crate) use self::{
    parse::parse,
    print::Wave,
    session::{CallOptions, Session, with_timeout},
    shown::Piece,
    syntax::{Statement, SyntaxError},
};
