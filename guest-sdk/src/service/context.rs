//! The call that the guest is serving, from `farcall:host/context`. The guest's world need not import it.

use super::host::context as host;

/// Who is calling, if the host knows: `operator`, `token:GROUP/NAME`, `service:NAME`, `cert:NAME`, or
/// else `grant:LABEL`. The host has verified it, so a caller cannot forge it.
pub fn caller() -> Option<String> {
    host::caller()
}

/// The `host:port` or `unix:PATH` that the call came from, if it came over a connection.
pub fn caller_address() -> Option<String> {
    host::caller_address()
}

/// The name of the calling service, if it runs on this host.
pub fn caller_service() -> Option<String> {
    host::caller_service()
}

/// The group of the calling service, or of the caller's token. The host has verified it.
pub fn caller_group() -> Option<String> {
    host::caller_group()
}

/// The connection that the call came in on, as `farcall:host/lifecycle` names it.
pub fn connection() -> Option<u64> {
    host::connection()
}

/// This instance's key, if the service is in `per-key` mode.
pub fn key() -> Option<String> {
    host::key()
}

/// Asks the host to stop this instance once the call has returned and none of its resources is held.
pub fn request_stop() {
    host::request_stop();
}

/// Why this call has failed for its caller, though it still runs: the caller has left, or a stream that
/// it was reading broke. Ask this when a stream ends, before taking what was read for the whole.
pub fn failure() -> Option<String> {
    host::failure()
}

/// What the caller sent beside the arguments.
pub fn metadata() -> Vec<(String, String)> {
    host::metadata()
}

/// Sends a key and value back beside the result. Over 128 of them, or 64 KiB in all, fail the call.
pub fn set_reply_metadata(key: &str, value: &str) {
    host::set_reply_metadata(key, value);
}
