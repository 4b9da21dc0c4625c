//! A policy under a group's ceiling. Nothing is trimmed: a policy passes only if everything that
//! it allows, the ceiling allows too.

use std::{
    fmt,
    path::{Component, Path, PathBuf},
};

use farcall_wire::{Place, Target};

use super::{
    Dir, LIMITS, Limits, Policy, Reach, SecretSource, ServiceLink, line,
    rule::{Endpoint, PeerRule, UrlRule},
    write,
};

/// One rule or limit that is too wide.
#[derive(Debug)]
pub(crate) struct Excess {
    /// The line of a policy that asks for it, as a dotted key. The same line in the
    /// ceiling would allow it.
    pub line: String,
    /// What the ceiling has instead, where that helps.
    pub why: Option<String>,
}

impl fmt::Display for Excess {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.line)?;
        self.why.iter().try_for_each(|why| write!(f, "  # {why}"))
    }
}

impl Policy {
    /// What a service that runs under this policy has beyond `ceiling`, its default limits included.
    pub(crate) fn beyond(&self, group: &str, ceiling: &Self) -> Vec<Excess> {
        let whole = Self { explicit: LIMITS.into(), ..self.clone() };
        whole.under(group, ceiling).err().unwrap_or_default()
    }

    /// This policy as it applies under the `ceiling` of `group`. It reads the file system, to follow
    /// links.
    pub(crate) fn under(&self, group: &str, ceiling: &Self) -> Result<Self, Vec<Excess>> {
        let (mut policy, mut excesses) = (self.clone(), Vec::new());
        for dir in &mut policy.dirs {
            match confine(dir, &ceiling.dirs) {
                Ok(confined) => *dir = confined,
                Err(excess) => excesses.push(excess),
            }
        }
        let lines = self.network_beyond(ceiling).chain(self.rest_beyond(group, ceiling));
        excesses.extend(lines.map(|line| Excess { line, why: None }));
        excesses.extend(self.limits_beyond(&ceiling.limits));
        policy.lower_limits(&ceiling.limits);
        if excesses.is_empty() { Ok(policy) } else { Err(excesses) }
    }

    fn network_beyond(&self, ceiling: &Self) -> impl Iterator<Item = String> {
        let has_url = |rules: &[UrlRule], own: &UrlRule| {
            ceiling.opens(
                rules.iter().filter(|it| it.covers(own)).map(UrlRule::endpoint),
                own.endpoint(),
            )
        };
        let has_tcp = |own| ceiling.opens(ceiling.tcp.iter().filter(|it| it.covers(own)), own);
        let has_peer = |own: &PeerRule| {
            let mut covering = ceiling.peers.iter().filter(|it| it.covers(own));
            match own.endpoint() {
                Some(own) => ceiling.opens(covering.filter_map(PeerRule::endpoint), own),
                None => covering.next().is_some(),
            }
        };
        let open = Reach(ceiling.networks.clone());
        let http = self.http.iter().filter(move |own| !has_url(&ceiling.http, own));
        let tcp = self.tcp.iter().filter(move |own| !has_tcp(own));
        let code = self.code.iter().filter(move |own| !has_url(&ceiling.code, own));
        let peers = self.peers.iter().filter(move |own| !has_peer(own));
        let networks = self.networks.iter().filter(move |own| !open.covers(own));
        http.map(|rule| line::list("http", rule))
            .chain(tcp.map(|rule| line::list("tcp", rule)))
            .chain(code.map(|rule| line::list("code", rule)))
            .chain(peers.map(|rule| line::list("peers", rule)))
            .chain(networks.map(|rule| line::list("networks", rule)))
    }

    fn rest_beyond(&self, group: &str, ceiling: &Self) -> impl Iterator<Item = String> {
        let caller = self.code_from_caller && !ceiling.code_from_caller;
        let secrets = self.secrets.iter().filter(|(_, own)| !ceiling.has_secret(own));
        let services = (self.services.iter())
            .filter(move |(_, link)| !is_in_group(link, group) && !ceiling.has_link(link));
        ((self.state && !ceiling.state).then(line::state).into_iter())
            .chain(caller.then(line::code_from_caller))
            .chain(secrets.map(|entry| format!("allow.secrets.{}", write::secret(entry))))
            .chain(services.map(|entry| format!("allow.services.{}", write::service(entry))))
    }

    /// Whether there are `covering` rules, and they open every address that `rule` does. So `*`
    /// does not stand for `localhost`.
    fn opens<'a>(&self, covering: impl Iterator<Item = &'a Endpoint>, rule: &Endpoint) -> bool {
        let mut covering = covering.peekable();
        let (is_covered, reach) = (covering.peek().is_some(), self.reach(covering));
        is_covered && rule.opens().0.iter().all(|network| reach.covers(network))
    }

    fn has_secret(&self, source: &SecretSource) -> bool {
        matches!(source, SecretSource::Stored(_)) || self.secrets.values().any(|own| own == source)
    }

    fn has_link(&self, link: &ServiceLink) -> bool {
        let has_mirror = |url| {
            let mut links = self.services.values();
            links.any(|own| matches!(own, ServiceLink::Codebase(urls) if urls.contains(url)))
        };
        match link {
            ServiceLink::Codebase(urls) => urls.iter().all(has_mirror),
            ServiceLink::Target { to: target, .. } => self
                .services
                .values()
                .any(|own| matches!(own, ServiceLink::Target { to: own, .. } if is_same_target(own, target))),
        }
    }

    fn limits_beyond(&self, ceiling: &Limits) -> impl Iterator<Item = Excess> {
        let pairs = write::limits(&self.limits).into_iter().zip(write::limits(ceiling));
        let over =
            pairs.filter(|(own, top)| self.explicit.contains(own.key) && own.size > top.size);
        over.map(|(own, top)| Excess {
            line: format!("limits.{own}"),
            why: Some(format!("the ceiling has {top}")),
        })
    }

    /// Lowers each limit to the ceiling's. A lowered limit becomes explicit, so that it is stored.
    fn lower_limits(&mut self, ceiling: &Limits) {
        let own = self.limits;
        self.limits = Limits {
            memory: own.memory.min(ceiling.memory),
            call_time: own.call_time.min(ceiling.call_time),
            message: own.message.min(ceiling.message),
            queue: own.queue.min(ceiling.queue),
            concurrency: own.concurrency.min(ceiling.concurrency),
            streams: own.streams.min(ceiling.streams),
            state: own.state.min(ceiling.state),
            disk: own.disk.min(ceiling.disk),
            rate: ceiling.rate.into_iter().chain(own.rate).max_by_key(|rate| rate.interval()),
        };
        let pairs = write::limits(&own).into_iter().zip(write::limits(&self.limits));
        self.explicit
            .extend(pairs.filter(|(old, new)| new.size < old.size).map(|(old, _)| old.key));
    }
}

/// Returns `dir` by its real path, tied to the ceiling's folder that holds it. A guest that can
/// write there could later put a link in its place, so the path alone would not keep it inside.
fn confine(dir: &Dir, ceiling: &[Dir]) -> Result<Dir, Excess> {
    // A ceiling ignores `guest`, but like any policy it cannot have two folders at one path.
    let is_taken = ceiling.iter().any(|root| root.guest == dir.guest && root.host != dir.host);
    let guest = if is_taken { dir.host.display().to_string() } else { dir.guest.clone() };
    let excess = |why: Option<&str>| Excess {
        line: line::dir(&Dir { within: None, guest: guest.clone(), ..dir.clone() }),
        why: why.map(str::to_owned),
    };
    let roots = ceiling.iter().filter_map(|root| Some((resolve(&root.host)?, root.write)));
    let mut roots: Vec<_> = roots.collect();
    let host = match ceiling.iter().any(|root| root.host == dir.host) {
        true => resolve(&dir.host).ok_or_else(|| excess(None))?,
        false => locate(&dir.host, |path| roots.iter().any(|(root, _)| path.starts_with(root)))
            .ok_or_else(|| excess(Some("a link inside the ceiling's folder is not followed")))?,
    };
    // A policy is stored as text.
    roots.retain(|(root, _)| host.starts_with(root) && host.to_str().is_some());
    let enough = roots.iter().filter(|(_, write)| *write || !dir.write);
    match enough.map(|(root, _)| root).min() {
        Some(root) => {
            let within = (*root != host).then(|| root.clone());
            Ok(Dir { host, within, ..dir.clone() })
        }
        None if roots.is_empty() => Err(excess(None)),
        None => Err(excess(Some("the ceiling has this folder read-only"))),
    }
}

/// Resolves a tenant's `path` without revealing what exists outside its ceiling. `..` is removed as
/// text, and a link that the tenant may have made gives `None`, wherever it points.
fn locate(path: &Path, is_in_ceiling: impl Fn(&Path) -> bool) -> Option<PathBuf> {
    let mut plain = PathBuf::new();
    for part in path.components() {
        if part == Component::ParentDir {
            plain.pop();
        } else {
            plain.push(part);
        }
    }
    plain.components().try_fold(PathBuf::new(), |above, part| {
        let path = above.join(part);
        match is_in_ceiling(&above) {
            true => (!path.is_symlink()).then_some(path),
            false => Some(path.canonicalize().unwrap_or(path)),
        }
    })
}

/// Resolves an operator's `path`, whose last parts need not exist.
fn resolve(path: &Path) -> Option<PathBuf> {
    path.canonicalize().ok().or_else(|| locate(path, |_| false))
}

/// Whether `link` is to a name of this host under `GROUP/`.
fn is_in_group(link: &ServiceLink, group: &str) -> bool {
    let ServiceLink::Target { to: target, .. } = link else { return false };
    let Ok(Target { address: None, place: Place::Name(name), .. }) = target.parse() else {
        return false;
    };
    name.as_str().split_once('/').is_some_and(|(prefix, _)| prefix == group)
}

fn is_same_target(one: &str, other: &str) -> bool {
    match (one.parse::<Target>(), other.parse::<Target>()) {
        (Ok(one), Ok(other)) => one == other,
        _ => one == other,
    }
}

#[cfg(test)]
mod tests;
