//! The runtime's `codebase` module, as far as it parses.

#[path = "../../../host/runtime/src/codebase/location.rs"]
mod location;
#[path = "../../../host/runtime/src/codebase/mirrors.rs"]
mod mirrors;
#[path = "../../../host/runtime/src/codebase/oci/reference.rs"]
mod oci;
#[path = "../../../host/runtime/src/codebase/rmi.rs"]
mod rmi;

use mirrors::Codebase;
use rmi::RmiUrl;

/// A codebase must parse back from its text, since a descriptor stores that.
pub fn check(text: &str) {
    if let Ok(codebase) = text.parse::<Codebase>() {
        assert_eq!(Codebase::parse(codebase.to_strings()), Ok(codebase));
    }
}
