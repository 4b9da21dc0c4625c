//! A backup is a folder with a data folder's database, code and keys, and the checksum of each file.
//! The checksums are written only when it is complete. Plain files need no format of their own, and
//! `rsync` and `sha256sum` work on them.

mod code;
mod folder;
mod snapshot;

pub(crate) use self::{
    folder::{moment, restore, save},
    snapshot::{Backups, Snapshot},
};
use crate::net::host_key::{CERTIFICATE_FILE, KEY_FILE};

/// What makes a restored host the same host, to its operator and to saved references.
const CREDENTIALS: [&str; 3] = [farcall_client::hosting::TOKEN_FILE, KEY_FILE, CERTIFICATE_FILE];
