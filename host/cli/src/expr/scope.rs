//! What is not plain WAVE among a call's arguments: variables, nested calls and streams.

use std::{
    collections::{HashMap, VecDeque},
    io::{self, Read as _},
};

use farcall_client::{Payload, Reference, dynamic::export_stream, hosting::make_streams};
use farcall_wire::{Contract, ErrorKind, Path, Result, Type, Value, stream};
use futures_util::{StreamExt as _, stream::poll_fn};

use super::{
    evaluated::{Evaluated, Outgoing},
    literal::{Scope, Written},
    resolve::has_function,
    syntax::{Chain, shorten},
};

/// Sees a call's arguments twice: first to list what is nested in them, then to put its results in.
pub(super) struct Arguments<'s, 'a> {
    pub variables: &'s HashMap<String, Evaluated>,
    pub contract: &'s Contract,
    pub has_stdin: &'s mut bool,
    pub nested: Vec<&'a Chain<'a>>,
    /// `None` the first time.
    pub results: Option<VecDeque<Evaluated>>,
    pub outgoing: Outgoing,
}

impl Arguments<'_, '_> {
    fn handle(&mut self, reference: Reference) -> Value {
        self.outgoing.references.push(reference);
        Value::Handle(self.outgoing.references.len() - 1)
    }
}

impl<'a> Scope<'a> for Arguments<'_, 'a> {
    fn knows(&self, name: &str) -> bool {
        self.variables.contains_key(name) || has_function(self.contract, name)
    }

    fn value(&mut self, chain: &'a Chain<'a>, ty: &Type, path: &Path<'_>) -> Result<Value> {
        let Some(evaluated) = self.results.as_mut().and_then(VecDeque::pop_front) else {
            self.nested.push(chain);
            return Ok(Value::Items(Vec::new()));
        };
        if matches!(ty, Type::Stream(_) | Type::Future(_)) && !stream::is_in(&evaluated.ty) {
            self.results.iter_mut().for_each(|results| results.push_front(evaluated.clone()));
            return self.stream(ty, &mut |ty, scope| scope.value(chain, ty, path));
        }
        evaluated.pass(&shorten(chain.text), ty, path, &mut self.outgoing)
    }

    fn stream(&mut self, ty: &Type, written: &mut Written<'_, 'a>) -> Result<Value> {
        let (collected, outside) = (stream::collected(ty), self.outgoing.references.len());
        let value = written(&collected, self)?;
        if self.results.is_none() {
            return Ok(value);
        }
        let mut bytes = Vec::new();
        value.write(&mut bytes, &collected)?;
        let items = Payload { bytes: bytes.into(), references: self.outgoing.references.clone() };
        // The objects among the items travel with them, and not with the call.
        self.outgoing.references.truncate(outside);
        Ok(self.handle(make_streams([ty], &items)?.references.remove(0)))
    }

    fn stdin(&mut self, path: &Path<'_>) -> Result<Value> {
        if !*self.has_stdin {
            return Err(path.error("standard input is taken").with_help(
                "give the calls on the command line, and `stdin` to one argument of one of them",
            ));
        }
        if self.results.is_none() {
            return Ok(Value::Items(Vec::new()));
        }
        *self.has_stdin = false;
        Ok(self.handle(standard_input()))
    }
}

/// Reads on a thread of its own, since a runtime would wait for a blocked read before it ends.
fn standard_input() -> Reference {
    let (sender, mut batches) = tokio::sync::mpsc::channel(1);
    std::thread::spawn(move || {
        let mut buffer = vec![0; stream::FULL];
        loop {
            let batch = match io::stdin().read(&mut buffer) {
                Ok(0) => return,
                Ok(count) => {
                    let mut batch = stream::start_batch();
                    batch.extend_from_slice(&buffer[..count]);
                    Ok(Payload {
                        bytes: stream::finish_batch(batch, count),
                        references: Vec::new(),
                    })
                }
                Err(why) if why.kind() == io::ErrorKind::Interrupted => continue,
                Err(why) => Err(ErrorKind::Trap.error(format!("cannot read stdin: {why}"))),
            };
            if sender.blocking_send(batch).is_err() {
                return;
            }
        }
    });
    export_stream(poll_fn(move |cx| batches.poll_recv(cx)).boxed())
}
