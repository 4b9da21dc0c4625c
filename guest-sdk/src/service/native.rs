//! A fake host for native tests. Each thread has its own, so tests cannot disturb each other.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use super::http::{Request, Response, Url};

/// What the test has set up. As under an empty policy, no folder or origin is granted at first.
#[derive(Default)]
pub(super) struct FakeHost {
    pub(super) settings: BTreeMap<String, String>,
    pub(super) folders: Vec<(Folder, String)>,
    pub(super) server: Option<Rc<Server>>,
    pub(super) key: Option<String>,
    state: BTreeMap<Bucket, BTreeMap<String, Vec<u8>>>,
    /// When each alarm is due and its payload, by the instance's key and its name.
    pub(super) alarms: BTreeMap<(Option<String>, String), (u64, Vec<u8>)>,
    /// The milliseconds by which a test has put the clock of alarms ahead.
    pub(super) ahead: u64,
    pub(super) captured: Option<Vec<(log::Level, String)>>,
    pub(super) metadata: Vec<(String, String)>,
    pub(super) reply_metadata: BTreeMap<String, String>,
}

pub(super) type Folder = PathBuf;
type Server = dyn Fn(&Request) -> Response;

thread_local! {
    pub(super) static HOST: RefCell<FakeHost> = RefCell::default();
}

pub(super) fn setting(key: &str) -> Option<String> {
    HOST.with_borrow(|host| host.settings.get(key).cloned())
}

pub(super) fn settings() -> Vec<(String, String)> {
    HOST.with_borrow(|host| host.settings.clone().into_iter().collect())
}

/// The instance's key, and the bucket's name.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Bucket(Option<String>, String);

impl Bucket {
    pub fn open(name: &str) -> Result<Self, String> {
        Ok(Self(context::key(), name.into()))
    }

    pub fn get(&self, name: &str) -> Result<Option<Vec<u8>>, String> {
        self.with(|values| values.get(name).cloned())
    }

    pub fn put(&self, name: &str, value: Option<&[u8]>) -> Result<(), String> {
        self.with(|values| match value {
            Some(value) => drop(values.insert(name.into(), value.into())),
            None => drop(values.remove(name)),
        })
    }

    pub fn names(&self) -> Result<Vec<String>, String> {
        self.with(|values| values.keys().cloned().collect())
    }

    fn with<T>(&self, work: impl FnOnce(&mut BTreeMap<String, Vec<u8>>) -> T) -> Result<T, String> {
        Ok(HOST.with_borrow_mut(|host| work(host.state.entry(self.clone()).or_default())))
    }
}

pub(super) fn log(level: log::Level, context: &str, message: &str) {
    HOST.with_borrow_mut(|host| match &mut host.captured {
        Some(lines) => lines.push((level, message.to_owned())),
        None => eprintln!("{level} {context}: {message}"),
    });
}

pub(super) fn send(request: &Request, _: &Url) -> Result<Response, String> {
    let server = HOST.with_borrow(|host| host.server.clone());
    Ok(server.ok_or("denied: this test has not called testing::answer_http")?(request))
}

#[cfg(feature = "async")]
pub(super) async fn send_async(request: &Request, url: &Url<'_>) -> Result<Response, String> {
    send(request, url)
}

#[cfg(feature = "async")]
pub(super) async fn sleep(_: std::time::Duration) {}

pub(super) fn folders() -> Vec<(Folder, String)> {
    HOST.with_borrow(|host| host.folders.clone())
}

pub(super) fn read(folder: &Folder, path: &str) -> Result<Vec<u8>, String> {
    std::fs::read(inside(folder, path)?).map_err(|error| error.to_string())
}

pub(super) fn write(folder: &Folder, path: &str, contents: &[u8]) -> Result<(), String> {
    std::fs::write(inside(folder, path)?, contents).map_err(|error| error.to_string())
}

pub(super) fn list(folder: &Folder, path: &str) -> Result<Vec<String>, String> {
    let names = std::fs::read_dir(inside(folder, path)?).and_then(|entries| {
        entries.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect()
    });
    names.map_err(|error| error.to_string())
}

pub(super) mod alarms {
    use std::time::UNIX_EPOCH;

    use super::{HOST, context::key};
    use crate::service::alarms::millis;

    pub(crate) enum When {
        After(u64),
        At(u64),
    }

    pub(crate) fn set(name: &str, when: When, payload: &[u8]) {
        let due = match when {
            When::After(time) => now().saturating_add(time),
            When::At(time) => time,
        };
        let id = (key(), name.to_owned());
        HOST.with_borrow_mut(|host| host.alarms.insert(id, (due, payload.into())));
    }

    pub(crate) fn cancel(name: &str) -> bool {
        let id = (key(), name.to_owned());
        HOST.with_borrow_mut(|host| host.alarms.remove(&id)).is_some()
    }

    pub(crate) fn due(name: &str) -> Option<u64> {
        let id = (key(), name.to_owned());
        HOST.with_borrow(|host| Some(host.alarms.get(&id)?.0))
    }

    pub(crate) fn now() -> u64 {
        millis(UNIX_EPOCH.elapsed().unwrap_or_default())
            .saturating_add(HOST.with_borrow(|host| host.ahead))
    }
}

/// The context of an embedder's call, which has no connection and no calling service.
pub(super) mod context {
    use super::HOST;

    pub(crate) fn caller() -> Option<String> {
        None
    }

    pub(crate) fn caller_address() -> Option<String> {
        None
    }

    pub(crate) fn caller_service() -> Option<String> {
        None
    }

    pub(crate) fn caller_group() -> Option<String> {
        None
    }

    pub(crate) fn connection() -> Option<u64> {
        None
    }

    pub(crate) fn key() -> Option<String> {
        HOST.with_borrow(|host| host.key.clone())
    }

    pub(crate) fn request_stop() {}

    pub(crate) fn failure() -> Option<String> {
        None
    }

    pub(crate) fn metadata() -> Vec<(String, String)> {
        HOST.with_borrow(|host| host.metadata.clone())
    }

    pub(crate) fn set_reply_metadata(key: &str, value: &str) {
        HOST.with_borrow_mut(|host| host.reply_metadata.insert(key.into(), value.into()));
    }
}

/// Refuses a path that climbs out of its folder, as a host does.
fn inside(folder: &Path, path: &str) -> Result<PathBuf, String> {
    let depth = path.split('/').try_fold(0_usize, |depth, part| match part {
        ".." => depth.checked_sub(1),
        _ => Some(depth + 1),
    });
    depth.map(|_| folder.join(path)).ok_or_else(|| "denied: it leaves the granted folder".into())
}
