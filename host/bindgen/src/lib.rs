//! Turns WIT into farcall's types, and into stubs.
//!
//! ```
//! let wit = "package acme:calc; world calc { export add: func(a: u32, b: u32) -> u32; }";
//! let world = farcall_bindgen::World::from_text(wit, None)?;
//! assert_eq!(world.exports[0].functions[0].to_string(), "add: func(a: u32, b: u32) -> u32");
//! # Ok::<(), farcall_wire::Error>(())
//! ```

pub mod java;
pub mod rust;
pub mod scripts;
mod skeleton;
mod source;
mod world;

pub use skeleton::Skeleton;
pub use world::{Interface, World};
