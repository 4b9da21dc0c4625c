//! Listening and dialling. A name is resolved here and then its address is dialled, so
//! the address that is reached is always one that this module has checked.

mod dial;
pub(crate) mod host_key;
pub(crate) mod listen;
pub(crate) mod port;
pub(crate) mod tls;

use std::{path::PathBuf, sync::Arc};

use farcall_wire::Result;
use rustls::ClientConfig;
use tokio::sync::{OnceCell, Semaphore};

pub(crate) use self::dial::{DialError, Dialer, MAX_ATTEMPTS};
use crate::base::files::blocking;

/// A lookup takes one of the runtime's blocking threads, which files need too.
pub(crate) const MAX_LOOKUPS: usize = 128;

/// What all of a host's outgoing connections share.
pub(crate) struct Network {
    ca_files: Vec<PathBuf>,
    tls: OnceCell<Arc<ClientConfig>>,
    lookups: Arc<Semaphore>,
}

impl Network {
    /// Reads nothing yet: most hosts never dial with TLS, and the system's roots are slow to load.
    pub(crate) fn new(ca_files: Vec<PathBuf>) -> Self {
        Self { ca_files, tls: OnceCell::new(), lookups: Arc::new(Semaphore::new(MAX_LOOKUPS)) }
    }

    /// The TLS settings, built on first use. After a failure, the next use tries again.
    pub(crate) async fn tls(&self) -> Result<Arc<ClientConfig>> {
        let build = || {
            let ca_files = self.ca_files.clone();
            blocking(move || tls::client_config(&ca_files))
        };
        self.tls.get_or_try_init(build).await.cloned()
    }
}
