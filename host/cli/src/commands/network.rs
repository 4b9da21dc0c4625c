//! The flags that say how to reach a host, and what each command's client makes of them.

use std::{path::PathBuf, time::Duration};

use clap::Args;
use farcall_client::{Client, ClientOptions};
use tokio::runtime::Builder;

use super::block_on;
use crate::terminal::{Outcome, log};

/// How long a finished command waits for its connections to close.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Args, Clone)]
#[command(next_help_heading = "Network")]
pub(crate) struct Network {
    /// Send a token, or listen, beyond loopback without TLS
    #[arg(long, global = true)]
    pub insecure: bool,
    /// A certificate authority to trust besides the system's. May repeat
    #[arg(long, global = true, value_name = "FILE")]
    pub tls_ca: Vec<PathBuf>,
    /// This end's certificate, as a PEM file
    #[arg(long, global = true, value_name = "FILE")]
    pub tls_cert: Option<PathBuf>,
    /// Its private key, if that is in another file
    #[arg(long, global = true, value_name = "FILE")]
    pub tls_key: Option<PathBuf>,
}

impl Network {
    pub(crate) fn client_options(&self) -> ClientOptions {
        let mut options = ClientOptions::default();
        (options.insecure, options.ca_files) = (self.insecure, self.tls_ca.clone());
        (options.certificate, options.private_key) = (self.tls_cert.clone(), self.tls_key.clone());
        crate::traces::intercept(&mut options);
        options
    }

    /// Runs a command that needs a client and no more.
    pub(crate) fn client(&self, command: impl AsyncFnOnce(&Client) -> Outcome) -> Outcome {
        log::start()?;
        block_on(Builder::new_current_thread(), async {
            let client = Client::new(self.client_options());
            let outcome = command(&client).await;
            close(&client).await;
            outcome
        })
    }
}

/// Ends the client's leases now, and not after the host's grace time.
pub(super) async fn close(client: &Client) {
    let _ = tokio::time::timeout(CLOSE_TIMEOUT, client.close()).await;
}
