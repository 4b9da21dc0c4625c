//! The downloads under way. Callers who want the same thing share one, which goes on for as long
//! as any of them waits.

use std::sync::{Arc, Weak};

use bytes::Bytes;
use farcall_wire::{Digest, ErrorKind, Result};
use futures_util::{
    FutureExt as _,
    future::{BoxFuture, Shared},
};
use parking_lot::Mutex;
use tokio::{sync::Semaphore, time::timeout};

use super::{
    CodebaseUrl, Progress, Verified, fence::AddressFilter, fetcher::Allow, http::Limits,
    transport_error::failed,
};
use crate::base::files::blocking;

type Report = dyn Fn(Progress) + Send + Sync;
pub(super) type Listener = Arc<Report>;

pub(super) struct Downloads {
    limits: Limits,
    permits: Arc<Semaphore>,
    groups: Mutex<Vec<Weak<Group>>>,
}

/// A group has fewer permits than the host, so its slow servers cannot hold up the other groups.
struct Group {
    name: String,
    permits: Semaphore,
    downloads: Mutex<Vec<Weak<Download>>>,
}

struct Download {
    job: Arc<Job>,
    outcome: Shared<BoxFuture<'static, Result<Verified>>>,
}

/// One mirror to be tried.
pub(super) struct Job {
    pub group: String,
    pub url: CodebaseUrl,
    /// The URL as it is shown.
    pub source: String,
    pub pin: Option<Digest>,
    pub allow: Option<Allow>,
    listeners: Mutex<Vec<Weak<Report>>>,
}

impl Downloads {
    pub fn new(limits: Limits) -> Self {
        let permits = Arc::new(Semaphore::new(limits.max_running));
        Self { limits, permits, groups: Mutex::default() }
    }

    /// Waits for the download that does `job`, and starts it with `run` if there is none.
    pub async fn share<F: Future<Output = Result<Verified>> + Send + 'static>(
        &self,
        job: Job,
        listener: Option<&Listener>,
        run: impl FnOnce(Arc<Job>) -> F,
    ) -> Result<Verified> {
        let download = self.find_or_start(job, run)?;
        if let Some(listener) = listener {
            let mut listeners = download.job.listeners.lock();
            listeners.retain(|listener| listener.strong_count() > 0);
            listeners.push(Arc::downgrade(listener));
        }
        download.outcome.clone().await
    }

    fn find_or_start<F: Future<Output = Result<Verified>> + Send + 'static>(
        &self,
        job: Job,
        run: impl FnOnce(Arc<Job>) -> F,
    ) -> Result<Arc<Download>> {
        let group = self.group(&job.group);
        let mut downloads = group.downloads.lock();
        downloads.retain(|it| it.upgrade().is_some_and(|it| it.outcome.peek().is_none()));
        if let Some(same) = downloads.iter().filter_map(Weak::upgrade).find(|it| it.job.is(&job)) {
            return Ok(same);
        }
        if downloads.len() >= self.limits.max_queued_per_group {
            let (action, count) = (job.action(), downloads.len());
            return Err(ErrorKind::Overloaded
                .error(format!("could not {action}: {count} other downloads are waiting"))
                .with_help("try again later"));
        }
        let job = Arc::new(job);
        let (work, action, limit) = (run(job.clone()), job.action(), self.limits.whole);
        let (own_group, permits) = (group.clone(), self.permits.clone());
        let outcome = async move {
            let _permits = (own_group.permits.acquire().await, permits.acquire().await);
            let late = |_| failed(&action, format!("it was not done after {limit:?}"));
            timeout(limit, work).await.map_err(late)?
        };
        let download = Arc::new(Download { job, outcome: outcome.boxed().shared() });
        downloads.push(Arc::downgrade(&download));
        Ok(download)
    }

    fn group(&self, name: &str) -> Arc<Group> {
        let mut groups = self.groups.lock();
        groups.retain(|group| group.strong_count() > 0);
        let found = groups.iter().filter_map(Weak::upgrade).find(|group| group.name == name);
        found.unwrap_or_else(|| {
            let permits = Semaphore::new(self.limits.max_running_per_group);
            let group = Arc::new(Group { name: name.into(), permits, downloads: Mutex::default() });
            groups.push(Arc::downgrade(&group));
            group
        })
    }
}

impl Job {
    pub fn new(group: &str, url: &CodebaseUrl, pin: Option<Digest>, allow: Option<Allow>) -> Self {
        let (group, source) = (group.to_owned(), url.to_string());
        Self { group, url: url.clone(), source, pin, allow, listeners: Mutex::default() }
    }

    /// What follows "could not" in an error.
    pub fn action(&self) -> String {
        format!("fetch {}", self.source)
    }

    /// The fence for a request to `url`, if a tenant or a caller named the code.
    pub fn fence(&self, url: &str) -> Result<Option<AddressFilter>> {
        let Some(allow) = &self.allow else { return Ok(None) };
        Ok(Some(AddressFilter { reach: allow(url)?, url: url.to_owned() }))
    }

    pub fn report(&self, received: u64, total: Option<u64>) {
        let listeners: Vec<_> = self.listeners.lock().iter().filter_map(Weak::upgrade).collect();
        for listener in listeners {
            listener(Progress::Fetching { url: self.source.clone(), received, total });
        }
    }

    pub async fn verify(&self, bytes: Bytes) -> Result<Verified> {
        let (source, pin) = (self.source.clone(), self.pin);
        blocking(move || Verified::check(bytes, &source, pin)).await
    }

    /// The pin and the rule decide which redirects are followed, so they must be the same too.
    fn is(&self, other: &Self) -> bool {
        let rule = |job: &Self| job.allow.as_ref().map(|allow| Arc::as_ptr(allow).cast::<()>());
        self.url == other.url && self.pin == other.pin && rule(self) == rule(other)
    }
}
