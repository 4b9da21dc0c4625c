//! The child's side of a translation: one frame in, and the world and the code out.

use std::{io, thread, time::Duration};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::sandbox::{
    Source, Translation, translate,
    worker::{
        confine,
        confine::Privileges,
        frame::{Encoded, Failure, Frame},
    },
};

/// Its body is the input.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Job {
    pub(super) source: Source,
    pub(super) time: Duration,
    pub(super) memory: u64,
}

/// The head of both frames of the answer. After a failure there is no second.
pub(super) type Outcome = Result<(), Failure>;

pub(in crate::sandbox::worker) fn serve() -> io::Result<()> {
    let Frame { head: Job { source, time, memory }, body, .. } =
        Frame::from_host(&mut io::stdin())?;
    confine::lower_priority();
    confine::limit_compiler(time, memory);
    confine::confine(&Privileges::default())?;
    thread::Builder::new().spawn(|| {
        _ = io::copy(&mut io::stdin(), &mut io::sink());
        std::process::exit(0);
    })?;
    let send = |outcome: Outcome, body| Encoded::new(0, &outcome, body).send_to_host();
    match translate(source, &body) {
        Ok(Translation { world, code }) => {
            send(Ok(()), world.into()).and_then(|()| send(Ok(()), code))
        }
        Err(error) => send(Err(error.into()), Bytes::new()),
    }
}
