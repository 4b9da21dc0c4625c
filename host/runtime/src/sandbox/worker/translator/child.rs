//! The child's side of a translation: the input and earlier functions in, and the world, the code
//! and its functions out.

use std::{io, thread, time::Duration};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::sandbox::{
    Earlier, Source, Translation, translate,
    worker::{
        confine,
        confine::Privileges,
        frame::{Encoded, Failure, Frame},
    },
};

/// Its body is the input. The next frame is an [`Earlier`], with its room as the head.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Job {
    pub(super) source: Source,
    pub(super) time: Duration,
    pub(super) memory: u64,
}

/// The head of each frame of the answer. After a failure there is no other.
pub(super) type Outcome = Result<(), Failure>;

pub(in crate::sandbox::worker) fn serve() -> io::Result<()> {
    let Frame { head: Job { source, time, memory }, body, .. } =
        Frame::from_host(&mut io::stdin())?;
    let Frame { head: room, body: pack, .. } = Frame::from_host(&mut io::stdin())?;
    confine::lower_priority();
    confine::limit_compiler(time, memory);
    confine::confine(&Privileges::default())?;
    thread::Builder::new().spawn(|| {
        _ = io::copy(&mut io::stdin(), &mut io::sink());
        std::process::exit(0);
    })?;
    let send = |number, outcome: Outcome, body| Encoded::new(number, &outcome, body).send_to_host();
    match translate(source, &body, Earlier { pack: pack.into(), room }) {
        Ok(Translation { world, code, reused }) => {
            send(0, Ok(()), world.into())?;
            send(0, Ok(()), code)?;
            send(reused.count, Ok(()), reused.pack)
        }
        Err(error) => send(0, Err(error.into()), Bytes::new()),
    }
}
