//! From a codebase to verified, stored bytes. Nothing is stored unless every check has passed.

use std::{
    fmt,
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use farcall_wire::{Address, Digest, Error, ErrorKind, Result};
use futures_util::future::BoxFuture;
use parking_lot::Mutex;

use super::{
    CodeStore, Codebase, CodebaseUrl, Verified,
    downloads::{Downloads, Job, Listener},
    fence::refusal,
    http::{Http, Limits},
    local,
    location::Location,
    oci,
    proxies::Proxies,
    transport_error::{failed, too_large},
    web,
    web::Validators,
};
use crate::{
    base::files::blocking,
    policy::{Reach, line},
};

const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);

/// Gets the bytes of a `farcall://host/sha256:…` URL, within the reach if there is one. They are
/// checked afterwards.
pub type HostFetch =
    Arc<dyn Fn(Address, Digest, Option<Reach>) -> BoxFuture<'static, Result<Bytes>> + Send + Sync>;

pub(super) type Allow = Arc<dyn Fn(&str) -> Result<Reach> + Send + Sync>;

/// Fetches codebases into a [`CodeStore`]. It costs nothing until it first uses the network.
pub struct Fetcher {
    sources: Arc<Sources>,
    downloads: Downloads,
}

/// What a download needs, shared so that it can outlive the caller that started it.
pub(super) struct Sources {
    pub store: Arc<CodeStore>,
    pub http: Http,
    pub validators: Validators,
    pub auth_files: Vec<PathBuf>,
    from_host: HostFetch,
}

/// How one fetch is made. By default it reads no local file, and may ask any server.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct FetchOptions {
    /// Whether paths and `file:` URLs are read. If not, they are `denied`.
    pub local_files: bool,
    /// Told how a download is going, at most ten times a second.
    pub progress: Option<Arc<dyn Fn(Progress) + Send + Sync>>,
    /// Set for a fetch that a tenant or a caller asked for, which uses no proxy and none of
    /// docker's credentials. It is asked about each mirror, and each URL that a web server
    /// redirects to, and says which addresses that URL may lead to. An OCI registry is asked about
    /// by its `oci://` URL; its token and storage servers need no rule at public addresses.
    pub allow: Option<Allow>,
}

/// How far a component has come.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Progress {
    /// The component is being downloaded.
    Fetching {
        /// The mirror.
        url: String,
        /// Bytes so far.
        received: u64,
        /// Bytes in all, if the server has said.
        total: Option<u64>,
    },
    /// The component is being compiled.
    Compiling,
}

/// What a fetcher takes from its process, and tests replace.
pub(super) struct Settings {
    pub limits: Limits,
    pub ca_files: Vec<PathBuf>,
    pub proxies: Proxies,
    pub auth_files: Vec<PathBuf>,
}

impl Fetcher {
    /// A fetcher that trusts the certificates in `ca_files` as well as the system's.
    pub fn new(store: Arc<CodeStore>, ca_files: Vec<PathBuf>, from_host: HostFetch) -> Self {
        let settings = Settings {
            limits: Limits::default(),
            ca_files,
            proxies: Proxies::from_variables(|name| std::env::var(name).ok()),
            auth_files: oci::auth_files(),
        };
        Self::with_settings(store, settings, from_host)
    }

    pub(super) fn with_settings(
        store: Arc<CodeStore>,
        settings: Settings,
        from_host: HostFetch,
    ) -> Self {
        let Settings { limits, ca_files, proxies, auth_files } = settings;
        let (http, validators) = (Http::new(limits, ca_files, proxies), Validators::default());
        let sources = Arc::new(Sources { store, http, validators, auth_files, from_host });
        Self { sources, downloads: Downloads::new(limits) }
    }

    /// Gets the component from the first mirror that has it, and adds it to the group's code.
    pub async fn fetch(
        &self,
        group: &str,
        codebase: &Codebase,
        options: &FetchOptions,
    ) -> Result<Verified> {
        let listener = options.progress.clone().map(throttled);
        let mut failures = Vec::new();
        for url in codebase.urls() {
            let job = Job::new(group, url, codebase.digest(), options.allow.clone());
            match self.fetch_mirror(job, options.local_files, listener.as_ref()).await {
                Ok(code) => return Ok(code),
                Err(error) => failures.push(error),
            }
        }
        Err(all_failed(failures))
    }

    /// Pushes `code` to `oci://registry/repository:tag`, and returns that URL, pinned.
    pub async fn publish_oci(&self, code: &Verified, destination: &str) -> Result<Codebase> {
        let codebase: Codebase = destination.parse()?;
        match codebase.urls() {
            [CodebaseUrl(Location::Oci(reference))] if reference.manifest.is_none() => {
                code.clone().matching("the component", codebase.digest())?;
                oci::push(&self.sources, reference, code).await?;
                Ok(codebase.pinned(code.digest()))
            }
            _ => Err(ErrorKind::Codebase
                .error(format!("could not publish to {codebase}: it is not a registry's tag"))
                .with_help("write oci://registry/repository:tag")),
        }
    }

    async fn fetch_mirror(
        &self,
        job: Job,
        local_files: bool,
        listener: Option<&Listener>,
    ) -> Result<Verified> {
        job.fence(&job.source)?;
        if let Some(code) = self.sources.stored(&job).await? {
            return Ok(code);
        }
        if job.url.is_local_file() && !local_files {
            return Err(ErrorKind::Denied
                .error(format!("{} is a local file, which a host does not open", job.source))
                .with_help("upload it with `farcall bind` or `farcall publish`, or give a URL"));
        }
        let sources = self.sources.clone();
        self.downloads.share(job, listener, async move |job| sources.download(&job).await).await
    }
}

impl Sources {
    async fn stored(&self, job: &Job) -> Result<Option<Verified>> {
        match job.pin {
            Some(pin) => self.store.get(&job.group, pin).await,
            None => Ok(None),
        }
    }

    async fn download(&self, job: &Job) -> Result<Verified> {
        // The code may have come from another mirror while this download waited for its turn.
        if let Some(code) = self.stored(job).await? {
            return Ok(code);
        }
        match &job.url.0 {
            Location::Web(url) => web::download(self, job, url).await,
            Location::Oci(reference) => oci::pull(self, job, reference).await,
            Location::Host(address, digest) => {
                let reach = job.fence(&job.source)?.map(|fence| fence.reach);
                if reach.is_some() && matches!(address, Address::Unix(_)) {
                    return Err(refusal(&job.action(), "no rule allows a socket file", None));
                }
                let bytes = (self.from_host)(address.clone(), *digest, reach).await;
                let bytes = bytes.map_err(|error| host_failed(job, error))?;
                if bytes.len() as u64 > self.http.limits.size {
                    return Err(too_large(&job.action(), self.http.limits.size));
                }
                self.keep(job, job.verify(bytes).await?).await
            }
            Location::File { path, .. } => {
                let (path, source, pin) = (path.clone(), job.source.clone(), job.pin);
                let limit = self.http.limits.size;
                let read = move || {
                    Verified::check_local(local::read(&path, &source, limit)?, &source, pin)
                };
                self.keep(job, blocking(read).await?).await
            }
            Location::Rmi(_) => {
                Err(failed(&job.action(), "that is a Java server, and has no code to fetch")
                    .with_help("`farcall bind` or `rebind` it, with --wit and --java-map"))
            }
            Location::Stored(_) => Err(failed(&job.action(), "this host does not have that code")
                .with_help("give its file or its URL")),
        }
    }

    pub async fn keep(&self, job: &Job, code: Verified) -> Result<Verified> {
        self.store.put(&job.group, &code).await.map(|()| code)
    }
}

impl fmt::Debug for FetchOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FetchOptions")
            .field("local_files", &self.local_files)
            .finish_non_exhaustive()
    }
}

fn throttled(listener: Listener) -> Listener {
    let last = Mutex::new(None::<Instant>);
    Arc::new(move |progress| {
        let mut last = last.lock();
        if last.is_none_or(|last| last.elapsed() >= PROGRESS_INTERVAL) {
            *last = Some(Instant::now());
            listener(progress);
        }
    })
}

fn host_failed(job: &Job, error: Error) -> Error {
    match error.kind() {
        ErrorKind::Denied if job.allow.is_none() => error,
        ErrorKind::Denied => refusal(&job.action(), error.message(), line::code_url(&job.source)),
        _ => with_details(failed(&job.action(), error.message()), &error),
    }
}

fn with_details(error: Error, from: &Error) -> Error {
    let error = from.notes().iter().fold(error, Error::with_note);
    from.help().into_iter().fold(error, Error::with_help)
}

fn all_failed(mut failures: Vec<Error>) -> Error {
    if failures.len() == 1 {
        return failures.remove(0);
    }
    let all = |kind: &ErrorKind| failures.iter().all(|failure| failure.kind() == *kind);
    let kind = [ErrorKind::Denied, ErrorKind::Overloaded].into_iter().find(all);
    let message = format!("could not fetch the component from any of {} mirrors", failures.len());
    let mut error = kind.unwrap_or(ErrorKind::Codebase).error(message);
    for failure in &failures {
        let help = failure.help().map(|help| format!("help: {help}"));
        let details = failure.notes().iter().chain(&help).map(|line| format!("  {line}"));
        error = details.fold(error.with_note(failure.message()), Error::with_note);
    }
    error
}
