//! Reads Java's class files as data, and writes the WIT and the Java map for some remote interfaces, or
//! holds a map against them. No class is loaded, and no JDK is needed.
//!
//! files → [`Classes`] → each class's serial form → WIT types → text

mod check;
mod class;
mod classes;
mod methods;
mod output;
mod serial_form;
mod signature;
mod types;
mod uid;

pub use check::{Finding, check};
pub use classes::Classes;
pub use methods::import;
pub use output::{Carried, Imported, Verdict};
