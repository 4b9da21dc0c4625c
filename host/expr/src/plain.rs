//! One call whose arguments are all written out, with no variable, object or call among them.

use farcall_wire::{Contract, Error, ErrorKind, Function, Path, Result, Type, Value};

use super::{
    literal::{Scope, Written, arguments},
    parse,
    resolve::resolve,
    syntax::{Chain, SyntaxError, shorten},
};

/// The function that `text` calls, and its encoded arguments.
pub fn plain_call<'c>(text: &str, contract: &'c Contract) -> Result<(&'c Function, Vec<u8>)> {
    let not_one = || {
        ErrorKind::TypeMismatch.error("it is not one call").with_help("write one such as nightly()")
    };
    let statement = parse(text).map_err(unreadable)?.ok_or_else(not_one)?;
    let (function, nodes, rest) = resolve(contract, &statement.chain.steps)?;
    if statement.variable.is_some() || statement.chain.reference.is_some() || !rest.is_empty() {
        return Err(not_one());
    }
    let mut bytes = Vec::new();
    for (value, (_, ty)) in arguments(function, nodes, &mut Plain)?.iter().zip(function.params()) {
        value.write(&mut bytes, ty)?;
    }
    Ok((function, bytes))
}

fn unreadable(SyntaxError { message, help, .. }: SyntaxError) -> Error {
    help.into_iter().fold(ErrorKind::TypeMismatch.error(message), Error::with_help)
}

struct Plain;

impl<'a> Scope<'a> for Plain {
    fn knows(&self, _: &str) -> bool {
        false
    }

    fn value(&mut self, chain: &'a Chain<'a>, ty: &Type, path: &Path<'_>) -> Result<Value> {
        Err(path
            .expected(ty, format_args!("`{}`", shorten(chain.text)))
            .with_help("write the value out"))
    }

    fn stream(&mut self, _: &Type, _: &mut Written<'_, 'a>) -> Result<Value> {
        Err(ErrorKind::TypeMismatch.error("this call cannot pass a stream or a future"))
    }

    fn stdin(&mut self, path: &Path<'_>) -> Result<Value> {
        Err(path.error("this call has no standard input"))
    }
}
