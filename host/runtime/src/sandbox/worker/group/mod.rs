//! A group's own process. It holds the group's instances, with their folders and sockets. Queues,
//! state, secrets, references and budgets stay in the host, which the worker must ask for each.
//!
//! An instance and its host take turns: a command is followed by requests, one at a time, and then
//! by its outcome. So the host keeps at most one frame for each running call, and two more for a web
//! request, even from a compromised process. That, and needing no leases or reconnects, is why this is not an ordinary
//! connection. An instance that runs many calls at once adds notes to that, in `concurrent.rs`.

mod bridge;
mod concurrent;
mod exchange;
mod instance;
mod message;
mod process;
mod program;
mod requests;
mod supervisor;
mod worker;

pub(crate) use self::supervisor::Workers;
pub(in crate::sandbox) use self::{
    concurrent::run,
    instance::Instance,
    program::{Program, Signatures},
    supervisor::Supervisor,
    worker::serve,
};

pub(super) const ROLE: &str = "group";
