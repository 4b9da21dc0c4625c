//! Serves a call that was made for another version of its function, with its streams.

use std::sync::Arc;

use farcall_wire::{Conversion, Function, Plan, Result};
use futures_util::StreamExt as _;

use crate::{
    Call, Payload, Reply,
    stream::{Reading, export_stream},
};

/// What is left to do for a call whose arguments have been converted.
pub struct Converting {
    conversion: Arc<Conversion>,
    reading: Reading,
    is_one_way: bool,
}

impl Converting {
    /// Makes `call` a call of `function`. No message or batch may grow past the limit of `reading`.
    pub fn start(
        call: &mut Call,
        function: &Function,
        conversion: Arc<Conversion>,
        reading: Reading,
    ) -> Result<Self> {
        let reading = Reading { caller: call.caller.clone(), ..reading };
        convert(&conversion.arguments, &mut call.arguments, &reading)?;
        call.signature = function.signature().clone();
        Ok(Self { conversion, reading, is_one_way: call.one_way })
    }

    /// Gives `reply` the caller's types.
    pub fn finish(self, mut reply: Reply) -> Result<Reply> {
        if !self.is_one_way {
            convert(&self.conversion.result, &mut reply.result, &self.reading)?;
        }
        Ok(reply)
    }
}

fn convert(plan: &Plan, payload: &mut Payload, reading: &Reading) -> Result<()> {
    let Some(converted) = plan.apply(&payload.bytes, reading.limit)? else { return Ok(()) };
    payload.bytes = converted.bytes.into();
    for (handle, plan) in converted.streams {
        let (batches, reading) =
            (reading.clone().start(payload.reference(handle)?.clone()), reading.clone());
        let batches = batches.map(move |batch| {
            let mut batch = batch?;
            convert(&plan, &mut batch, &reading).map(|()| batch)
        });
        payload.references[handle] = export_stream(batches.boxed());
    }
    Ok(())
}
