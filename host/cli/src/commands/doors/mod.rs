//! The flags of the front doors besides the native one. Each is off until its flag is given.

pub(crate) mod http;
pub(crate) mod jrmp;

use farcall_client::BoxFuture;

/// A door that is listening.
pub(crate) struct Listening {
    /// What `serve` prints after "listening on".
    pub url: String,
    /// Takes connections until it is dropped.
    pub serving: BoxFuture<'static, ()>,
}
