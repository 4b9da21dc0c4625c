//! What is asked of a bind.

use std::{collections::BTreeMap, fmt, sync::Arc, time::Duration};

use bytes::Bytes;
use farcall_client::{Reference, Stub};
use farcall_wire::{Digest, ErrorKind, Result};

use crate::{
    base::{GroupName, Mode, files::blocking},
    codebase::{Codebase, FetchOptions, Fetcher, Progress, Verified},
    policy::Policy,
};

/// All that is needed to start a service. In a rebind, whatever is not set keeps its old value.
///
/// ```
/// use farcall_runtime::{Descriptor, Mode};
///
/// let descriptor = Descriptor::new("https://example.com/calc.wasm").mode(Mode::Pool).set("precision", "4");
/// ```
#[derive(Clone)]
#[must_use]
pub struct Descriptor {
    pub(crate) code: Code,
    pub(crate) policy: Option<Policy>,
    pub(crate) settings: BTreeMap<String, String>,
    pub(crate) group: Option<String>,
    pub(crate) mode: Option<Mode>,
    pub(crate) instances: Option<usize>,
    pub(crate) idle: Option<Option<Duration>>,
    pub(crate) restart: Option<bool>,
    pub(crate) schedules: Option<Vec<String>>,
    /// Texts of one world each. The one that fits the component best describes it.
    pub(crate) wit: Vec<String>,
    pub(crate) required: Option<String>,
    pub(crate) supplied: BTreeMap<String, Reference>,
    /// The callers that are allowed. `Some(None)` makes the service public.
    pub(crate) callers: Option<Option<Vec<String>>>,
    pub(crate) doors: BTreeMap<String, Arc<str>>,
    /// The DNS names that it is served at, one on each line.
    pub(crate) domains: Option<String>,
    pub(crate) force: bool,
    /// In a rebind, what is not set has its default, and not its old value.
    pub(crate) is_whole: bool,
    pub(crate) progress: Option<Arc<dyn Fn(Progress) + Send + Sync>>,
    /// Uploaded code for the policy's links to local files.
    pub(crate) linked: BTreeMap<String, Digest>,
}

#[derive(Clone)]
pub(crate) enum Code {
    Mirrors(Vec<String>),
    Bytes(Bytes),
}

impl Descriptor {
    /// The component at a URL or path, which may end in `#sha256=HEX`.
    pub fn new(codebase: impl AsRef<str>) -> Self {
        Self::mirrored([codebase])
    }

    /// The component at the first of `mirrors` that has it.
    pub fn mirrored(mirrors: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        Self::of(Code::Mirrors(mirrors.into_iter().map(|url| url.as_ref().to_owned()).collect()))
    }

    /// A component, or a core module with wit-bindgen's metadata, that is already in hand.
    pub fn from_bytes(component: impl Into<Bytes>) -> Self {
        Self::of(Code::Bytes(component.into()))
    }

    /// Its codebase, if that is a Java server.
    pub(super) fn java_server(&self) -> Result<Option<Codebase>> {
        let Code::Mirrors(mirrors) = &self.code else { return Ok(None) };
        Ok(Some(Codebase::parse(mirrors)?).filter(|it| it.java_server().is_some()))
    }

    /// The last part of its first URL.
    pub(crate) fn file_name(&self) -> Option<&str> {
        let Code::Mirrors(mirrors) = &self.code else { return None };
        mirrors.first()?.split(['#', '?']).next()?.rsplit(['/', '\\']).next()
    }

    fn of(code: Code) -> Self {
        Self {
            code,
            policy: None,
            settings: BTreeMap::new(),
            group: None,
            mode: None,
            instances: None,
            idle: None,
            restart: None,
            schedules: None,
            wit: Vec::new(),
            required: None,
            supplied: BTreeMap::new(),
            callers: None,
            doors: BTreeMap::new(),
            domains: None,
            force: false,
            is_whole: false,
            progress: None,
            linked: BTreeMap::new(),
        }
    }

    /// What it may reach and use. By default it reaches nothing.
    pub fn policy(self, policy: Policy) -> Self {
        Self { policy: Some(policy), ..self }
    }

    /// A setting, which the guest reads through `wasi:config`.
    pub fn set(mut self, key: impl Into<String>, value: impl Into<String>) -> Self {
        self.settings.insert(key.into(), value.into());
        self
    }

    /// Its group, in place of `default`.
    pub fn group(self, group: impl Into<String>) -> Self {
        Self { group: Some(group.into()), ..self }
    }

    /// How calls map to instances, in place of [`Mode::Single`].
    pub fn mode(self, mode: Mode) -> Self {
        Self { mode: Some(mode), ..self }
    }

    /// The most calls that run at once in `pool` or `per-call` mode: from 1 to 1024.
    pub fn instances(self, instances: usize) -> Self {
        Self { instances: Some(instances), ..self }
    }

    /// Stops an instance that has had no call for this long, or sooner if the host needs the room.
    /// With `None`, instances stay; but a key's stays five minutes.
    pub fn idle(self, idle: impl Into<Option<Duration>>) -> Self {
        Self { idle: Some(idle.into()), ..self }
    }

    /// Starts it with the host, and again after a failure.
    pub fn restart(self, restart: bool) -> Self {
        Self { restart: Some(restart), ..self }
    }

    /// Calls that the host makes on time, in place of any that it had. Each is `WHEN: EXPR`, such as
    /// `every 10m: sweep()` or `0 3 * * * Europe/Oslo: nightly()`.
    pub fn schedules(self, schedules: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { schedules: Some(schedules.into_iter().map(Into::into).collect()), ..self }
    }

    /// The WIT that describes it, with doc comments. It must agree with the component.
    pub fn wit(self, wit: impl Into<String>) -> Self {
        self.wit_among([wit])
    }

    /// As [`wit`](Self::wit), with the one of `worlds` that fits the component best.
    pub fn wit_among(self, worlds: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { wit: worlds.into_iter().map(Into::into).collect(), ..self }
    }

    /// Refuses a component that does not export all that the world in `wit` does, or that imports
    /// anything but WASI and what that world does.
    pub fn require(self, wit: impl Into<String>) -> Self {
        Self { required: Some(wit.into()), ..self }
    }

    /// Serves the import `interface`, with or without its version, by `object`. Objects are not
    /// stored: after a restart, [`rebind`](crate::Host::rebind) supplies them again.
    pub fn import(mut self, interface: impl Into<String>, object: &impl Stub) -> Self {
        self.supplied.insert(interface.into(), object.reference().clone());
        self
    }

    /// Lets only its owner and these call it: a token's name, `cert:NAME` or `service:NAME`.
    pub fn callers(self, callers: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { callers: Some(Some(callers.into_iter().map(Into::into).collect())), ..self }
    }

    /// Lets whoever reaches the host call it. That is the default, but a rebind keeps [`callers`](Self::callers).
    pub fn public(self) -> Self {
        Self { callers: Some(None), ..self }
    }

    /// Serves an app at the root of each of these DNS names, in place of any that it had. No two services
    /// share a name, and a tenant has only those that its ceiling lists.
    pub fn domains(self, domains: impl IntoIterator<Item = impl Into<String>>) -> Self {
        let lines = domains.into_iter().map(|domain| domain.into() + "\n");
        Self { domains: Some(lines.collect()), ..self }
    }

    /// Something that a front door needs to know of it. An empty value removes the key.
    #[doc(hidden)]
    pub fn door_option(mut self, key: &str, value: &str) -> Self {
        self.doors.insert(key.to_owned(), value.into());
        self
    }

    /// Lets a rebind drop or change functions.
    pub fn force(self, force: bool) -> Self {
        Self { force, ..self }
    }

    /// Tells `listener` how fetching and compiling are going.
    pub fn on_progress(self, listener: impl Fn(Progress) + Send + Sync + 'static) -> Self {
        Self { progress: Some(Arc::new(listener)), ..self }
    }

    /// Fetches the code, local files included, and returns it with the codebase pinned to its digest.
    pub(crate) async fn fetch(&self, fetcher: &Fetcher) -> Result<(Codebase, Verified)> {
        let fetch = |codebase: Codebase, options| async move {
            fetcher.fetch(GroupName::DEFAULT, &codebase, &options).await
        };
        self.fetch_with(true, fetch).await
    }

    /// As [`fetch`](Self::fetch), where `fetch` gets code that is not in hand.
    pub(super) async fn fetch_with<F: Future<Output = Result<Verified>>>(
        &self,
        local_files: bool,
        fetch: impl FnOnce(Codebase, FetchOptions) -> F,
    ) -> Result<(Codebase, Verified)> {
        match self.code.clone() {
            Code::Bytes(bytes) => blocking(|| Verified::from_local(bytes))
                .await
                .map(|code| (code.digest().into(), code)),
            Code::Mirrors(mirrors) => {
                let codebase = Codebase::parse(mirrors)?;
                let options =
                    FetchOptions { local_files, progress: self.progress.clone(), allow: None };
                let code = fetch(codebase.clone(), options).await?;
                Ok((codebase.pinned(code.digest()), code))
            }
        }
    }

    /// The `options` of the registry's `bind-service`.
    pub(crate) fn to_options(&self) -> Vec<(String, String)> {
        let millis = |idle: Duration| idle.as_millis().min(u64::MAX.into()).to_string();
        let given = [
            ("policy", self.policy.as_ref().map(Policy::to_toml)),
            ("group", self.group.clone()),
            ("mode", self.mode.map(|mode| mode.to_string())),
            ("instances", self.instances.map(|count| count.to_string())),
            ("idle", self.idle.map(|idle| idle.map_or("never".to_owned(), millis))),
            ("restart", self.restart.map(|restart| restart.to_string())),
        ];
        // A host that takes only one keeps the last.
        let wit = self.wit.iter().map(|text| ("wit", Some(text.clone())));
        let rest = [
            ("require", self.required.clone()),
            ("callers", self.callers.clone().flatten().map(|callers| callers.join("\n"))),
            ("public", (self.callers == Some(None)).then(|| "true".to_owned())),
            ("domains", self.domains.clone()),
            ("force", self.force.then(|| "true".to_owned())),
        ];
        // An empty one stands for none at all.
        let none = self.schedules.as_ref().filter(|it| it.is_empty()).map(|_| String::new());
        let schedules = self.schedules.iter().flatten().cloned().chain(none);
        let schedules = schedules.map(|text| ("schedule", Some(text)));
        let given = given.into_iter().chain(wit).chain(rest).chain(schedules);
        let given = given.filter_map(|(key, value)| Some((key.to_owned(), value?)));
        let settings = prefixed("set", &self.settings);
        given
            .chain(settings)
            .chain(prefixed("link", &self.linked))
            .chain(prefixed("door", &self.doors))
            .collect()
    }

    pub(crate) fn from_options(
        codebase: Vec<String>,
        options: Vec<(String, String)>,
    ) -> Result<Self> {
        let mut descriptor = Self::mirrored(codebase);
        for (key, value) in options {
            let invalid = |why: &dyn fmt::Display| {
                ErrorKind::TypeMismatch.error(format!("the option `{key}`: {why}"))
            };
            match key.split_once(':').unwrap_or((&key, "")) {
                ("policy", "") => {
                    descriptor.policy = Some(Policy::parse(&value).map_err(|why| invalid(&why))?)
                }
                ("group", "") => descriptor.group = Some(value),
                ("mode", "") => descriptor.mode = Some(value.parse()?),
                ("instances", "") => {
                    descriptor.instances = Some(value.parse().map_err(|why| invalid(&why))?)
                }
                ("idle", "") if value == "never" => descriptor.idle = Some(None),
                ("idle", "") => {
                    let millis = value.parse().map_err(|why| invalid(&why))?;
                    descriptor.idle = Some(Some(Duration::from_millis(millis)))
                }
                ("restart", "") => descriptor.restart = Some(value == "true"),
                ("schedule", "") => descriptor
                    .schedules
                    .get_or_insert_default()
                    .extend(Some(value).filter(|it| !it.is_empty())),
                ("wit", "") => descriptor.wit.push(value),
                ("require", "") => descriptor.required = Some(value),
                ("domains", "") => descriptor.domains = Some(value),
                ("force", "") => descriptor.force = value == "true",
                ("callers", "") => descriptor = descriptor.callers(value.lines()),
                ("public", "") if value == "true" => descriptor = descriptor.public(),
                ("door", name) => descriptor = descriptor.door_option(name, &value),
                ("set", name) => _ = descriptor.settings.insert(name.to_owned(), value),
                ("link", import) => _ = descriptor.linked.insert(import.to_owned(), value.parse()?),
                _ => {
                    return Err(
                        invalid(&"this host does not know it").with_help("upgrade the host")
                    );
                }
            }
        }
        Ok(descriptor)
    }
}

fn prefixed(prefix: &str, map: &BTreeMap<String, impl ToString>) -> Vec<(String, String)> {
    map.iter().map(|(key, value)| (format!("{prefix}:{key}"), value.to_string())).collect()
}

impl From<Codebase> for Descriptor {
    fn from(codebase: Codebase) -> Self {
        Self::mirrored(codebase.to_strings())
    }
}

/// A service that has been bound or loaded.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Bound {
    /// The service. [`cast`](Reference::cast) it to a stub.
    pub reference: Reference,
    /// Its code.
    pub digest: Digest,
    /// What works, but may not be meant.
    pub warnings: Vec<String>,
    /// How its functions differ from those of the code that it replaced.
    pub changes: Vec<String>,
}
