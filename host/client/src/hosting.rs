//! What farcall's runtime, gateway, telemetry and command line need beyond the documented API.
//!
//! - Everything here may change in any release, so programs must not use it.
//! - This module is the only way to name these items. The methods that they add to documented types
//!   are in extension traits, which are defined beside the private fields that they touch.
//! - Its users are trusted. They say who is calling, and access checks believe them.

/// Brings the extension traits into scope: `use farcall_client::hosting::prelude::*`.
pub mod prelude {
    pub use farcall_wire::internal::{AddressExt, ErrorExt};

    pub use crate::{
        call::{CallExt, ReplyExt},
        caller::CallerExt,
        client::ClientExt,
        link::ServeExt,
        options::OptionsExt,
        reference::{HandoffExt, HostedObject, LocalExt, ParcelExt, ReferenceExt},
        registry::RegistryExt,
    };
}

/// A call's arguments and result as JSON text, with no tree in between.
pub mod json {
    pub use crate::json::calls::{MAX_EXACT, read_arguments, write_result};
}

/// The stubs and traits of `wit/admin.wit`.
pub mod admin {
    crate::bindgen!("wit/admin.wit");

    /// Where every host has [`Admin`].
    pub const ID: farcall_wire::ObjectId = farcall_wire::ObjectId::well_known(1);
}

/// The stubs and traits of `wit/secrets.wit`.
pub mod secrets {
    crate::bindgen!("wit/secrets.wit");

    /// Where every host has [`Secrets`].
    pub const ID: farcall_wire::ObjectId = farcall_wire::ObjectId::well_known(6);
}

/// The stubs and traits of `wit/state.wit`.
pub mod state {
    crate::bindgen!("wit/state.wit");

    /// Where every host has [`States`].
    pub const ID: farcall_wire::ObjectId = farcall_wire::ObjectId::well_known(3);
}

pub use crate::{
    access::wit as access,
    backoff::Backoff,
    builtin::BARRIER,
    busy_poll::{BusyPoll, Socket},
    call::{CALLER_GROUP, Routing},
    caller::{Connection, Identity, Secured},
    client::Directory,
    convert::Converting,
    groups::wit as groups,
    link::Stream,
    options::HostSettings,
    reference::{Hosted, Opener, SHARDS, key_shard, random_id},
    registry::{Registry, wit},
    stream::{Items, Reading, collect_streams, make_streams},
    task::{InLine, boxed, detached, joined, poll_now, start},
    tls::{fingerprint, provider, read_certificates, read_key},
    token::{TOKEN_FILE, UNKNOWN_TOKEN, proof},
    trust::Trust,
    usage::wit as usage,
    waiter::Waiter,
};
