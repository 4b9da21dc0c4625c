//! A host's other front doors. Each ends in the same call as a native connection does, so it has the
//! same access checks, limits and errors.

mod function_name;
pub mod http;
pub mod jrmp;
mod path;
mod requester;
mod stages;
mod threads;
#[doc(hidden)]
pub mod tools;
pub mod udp;
