//! A client's settings.

use std::{path::PathBuf, sync::Arc, time::Duration};

use farcall_wire::{Address, Error, Result};

use crate::{Call, Caller, Next, Reply, intercept::Interceptor, reference::Opener};

/// Takes the caller, what it tried, and why that was refused.
type OnRefusal = Arc<dyn Fn(&Caller, &str, &Error) + Send + Sync>;

/// The settings of a [`Client`](crate::Client). Start from `default()` and set fields.
#[derive(Clone)]
#[non_exhaustive]
pub struct ClientOptions {
    /// The host of a bare name. By default `$FARCALL_HOST`, else `127.0.0.1:7099`.
    pub host: Option<Address>,
    /// Tells a host who is calling. By default `$FARCALL_TOKEN`, else the token in
    /// [`data`](Self::data), which goes only to the host that wrote it. It is sent to the hosts
    /// that this program names, and never to one that it knows only from a reference.
    pub token: Option<String>,
    /// A host's data folder. By default `$FARCALL_DATA`, else the platform's.
    pub data: Option<PathBuf>,
    /// Lets the token cross a network without TLS. `FARCALL_INSECURE=1` does too.
    pub insecure: bool,
    /// PEM files of certificate authorities to trust besides the system's, for a `farcalls://`
    /// address with no fingerprint. By default `$FARCALL_TLS_CA`.
    pub ca_files: Vec<PathBuf>,
    /// A certificate to show a host that asks for one, as a PEM file. By default `$FARCALL_TLS_CERT`.
    pub certificate: Option<PathBuf>,
    /// Its private key. By default `$FARCALL_TLS_KEY`, else the certificate's own file.
    pub private_key: Option<PathBuf>,
    /// The timeout of a call that sets none. By default there is none.
    pub timeout: Option<Duration>,
    /// The most calls in flight; later ones wait their turn. By default only the protocol's bound applies.
    pub max_calls: Option<usize>,
    /// How long a stub goes on trying a host that has gone away, with a call that has not run. 10 seconds.
    pub retry_for: Duration,
    /// How long a silent or vanished peer keeps its leases on this end's objects. 30 seconds.
    pub lease: Duration,
    /// The most references that one connection may hold, in each direction. 250,000.
    pub max_references: usize,
    /// Whether to dial the host of a reference that a third party handed over. If not, calls to it
    /// go through the third party. On by default.
    pub dial_third_parties: bool,
    /// Whether to poll a busy connection for up to 200 µs before sleeping, which makes calls in quick
    /// succession about twice as fast. On by default, unless `FARCALL_BUSY_POLL=off`.
    pub busy_poll: bool,
    pub(crate) hosting: HostSettings,
    pub(crate) outgoing: Arc<[Interceptor]>,
    pub(crate) incoming: Arc<[Interceptor]>,
}

impl Default for ClientOptions {
    fn default() -> Self {
        Self {
            host: None,
            token: None,
            data: None,
            insecure: false,
            ca_files: Vec::new(),
            certificate: None,
            private_key: None,
            timeout: None,
            max_calls: None,
            retry_for: Duration::from_secs(10),
            lease: Duration::from_secs(30),
            max_references: 250_000,
            dial_third_parties: true,
            busy_poll: true,
            hosting: HostSettings { max_connections: 10_000, opener: None, on_refusal: None },
            outgoing: Arc::new([]),
            incoming: Arc::new([]),
        }
    }
}

impl ClientOptions {
    /// Wraps every call that goes out over a connection. The first interceptor added is the outermost.
    ///
    /// ```
    /// let mut options = farcall_client::ClientOptions::default();
    /// options.intercept_outgoing(|mut call, next| {
    ///     call.metadata.insert("tenant", "acme");
    ///     next.run(call)
    /// });
    /// ```
    pub fn intercept_outgoing<F>(
        &mut self,
        interceptor: impl Fn(Call, Next) -> F + Send + Sync + 'static,
    ) -> &mut Self
    where
        F: Future<Output = Result<Reply>> + Send + 'static,
    {
        self.outgoing = with(&self.outgoing, interceptor);
        self
    }

    /// Wraps every call that this end serves.
    pub fn intercept_incoming<F>(
        &mut self,
        interceptor: impl Fn(Call, Next) -> F + Send + Sync + 'static,
    ) -> &mut Self
    where
        F: Future<Output = Result<Reply>> + Send + 'static,
    {
        self.incoming = with(&self.incoming, interceptor);
        self
    }
}

/// The settings that only a host gives its client.
#[derive(Clone)]
pub struct HostSettings {
    /// The most sessions that may be served at once, those in their grace time included.
    pub max_connections: usize,
    /// Opens the parcels that arrive.
    pub opener: Option<Opener>,
    /// Is told of each connection, and each call, that is refused before it reaches an object.
    pub on_refusal: Option<OnRefusal>,
}

/// What a host does with [`ClientOptions`].
#[easy_ext::ext(OptionsExt)]
pub impl ClientOptions {
    /// The settings that programs do not see.
    fn hosting(&self) -> &HostSettings {
        &self.hosting
    }

    /// As [`hosting`](Self::hosting), to change them.
    fn hosting_mut(&mut self) -> &mut HostSettings {
        &mut self.hosting
    }

    /// Whether incoming calls pass through an interceptor.
    fn intercepts_incoming(&self) -> bool {
        !self.incoming.is_empty()
    }
}

fn with<F>(
    earlier: &[Interceptor],
    last: impl Fn(Call, Next) -> F + Send + Sync + 'static,
) -> Arc<[Interceptor]>
where
    F: Future<Output = Result<Reply>> + Send + 'static,
{
    let last: Interceptor = Arc::new(move |call, next| Box::pin(last(call, next)));
    earlier.iter().cloned().chain([last]).collect()
}
