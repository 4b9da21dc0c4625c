//! WIT as Java sees it. One [`Model`] serves both the generator and the JRMP door, so the classes
//! that are written and the bytes that are served cannot disagree.
//!
//! ```
//! use farcall_bindgen::{World, java::{JavaMap, Model}};
//!
//! let wit = "package acme:calc; interface calc { add: func(a: s32, b: s32) -> s32; }";
//! let model = Model::of_world(&World::from_text(wit, None)?, &JavaMap::default())?;
//! assert_eq!(model.service.interfaces, ["acme.calc.Calc"]);
//! assert_eq!(model.service.methods[0].descriptor(), "add(II)I");
//! # Ok::<(), farcall_wire::Error>(())
//! ```

mod built_in;
mod classes;
mod exceptions;
mod forms;
mod map;
mod model;
mod names;
mod remotes;
mod shapes;
mod source;
mod syntax;
#[cfg(test)]
mod tests;

#[doc(hidden)]
pub use built_in::{BuiltIn, OPAQUE};
#[doc(hidden)]
pub use exceptions::jdk_uid;
#[doc(hidden)]
pub use forms::{Form, Forms, WriteCall, Written};
pub use map::JavaMap;
pub use model::{
    Class, Collection, Constants, Dictionary, Layout, Mapped, Member, Method, Model, Remote, Shape,
};
#[doc(hidden)]
pub use names::spell;
pub use syntax::{JavaType, Primitive};

/// The name under which a binding keeps the text of its [`JavaMap`].
pub const MAP_OPTION: &str = "java-map";

/// The class that holds an exception's message.
pub const THROWABLE: (&str, i64) = ("java.lang.Throwable", -3042686055658047285);

fn mismatch(message: impl Into<String>) -> farcall_wire::Error {
    farcall_wire::ErrorKind::TypeMismatch.error(message)
}
