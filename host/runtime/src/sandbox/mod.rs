//! The sandbox that a guest runs in. Nothing outside this module names wasmtime.
//!
//! Code goes from [`Compiled`] to a linked [`Program`] to an [`Instance`], which takes and gives
//! wire bytes and [`Handle`]s, and reaches other objects only through [`CallHost`].

mod cache;
mod capability;
mod compiler;
pub(crate) mod concurrent;
mod engine;
mod failure;
mod guest;
mod incoming;
mod incremental;
mod instance;
mod local;
mod machine_code;
mod marshal;
mod missing;
mod program;
mod slots;
mod translation;
pub mod web;
pub mod worker;

pub(crate) use self::{
    capability::{LogSink, Permissions, Relay, RelayServer, provides, suggest_policy},
    compiler::{Compiled, Compiler, check_world_size},
    failure::out_of_time,
    guest::{CallHost, HANDLE_COST},
    incremental::{Earlier, Reused},
    instance::{
        ExportCall, Handle, Instance, Invocation, Memories, OwnResource, Placement, Program,
        Returned,
    },
    missing::missing_imports_help,
    program::{is_command, take_target},
    translation::{MAX_WORLD, Source, Translation, translate},
};
