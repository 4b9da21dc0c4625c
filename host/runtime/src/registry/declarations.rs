//! A config file's `[service.NAME]` tables. Each describes its service fully: a missing key has its
//! default.

use std::{collections::HashSet, path::PathBuf};

use farcall_bindgen::{World, java::MAP_OPTION};
use farcall_wire::{Error, ErrorKind, Name, Result, text::nearest};

use super::{Descriptor, read_java_map};
use crate::{
    base::{GroupName, mode::MAX_INSTANCES},
    codebase::Codebase,
    policy,
    policy::{ALLOW, LIMITS, Mistake, Policy, PolicyError, Schedule, node::Node, parse_domain},
    tenant::{access::Callers, groups::Group},
};

pub(crate) const KEYS: [&str; 18] = [
    "codebase",
    "group",
    "mode",
    "instances",
    "idle",
    "restart",
    "schedule",
    "set",
    "wit",
    "world",
    "callers",
    "domain",
    "udp",
    "java-map",
    "force",
    "policy",
    "allow",
    "limits",
];

/// The services that a [`Config`](crate::Config) declares.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Declarations(pub(crate) Vec<Declared>);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Declared {
    pub(crate) name: Name,
    pub(crate) codebase: Codebase,
    /// As [`Descriptor::to_options`] gives them, without `force`.
    pub(crate) options: Vec<(String, String)>,
    pub(crate) force: bool,
}

/// A table whose policy file and Java map are yet to be read, since their errors point into those
/// files.
pub(crate) struct Draft {
    declared: Declared,
    descriptor: Descriptor,
    policy_file: Option<PathBuf>,
    java_map: Option<PathBuf>,
}

impl Declarations {
    pub(crate) fn read(all: Node<'_>, groups: &[(String, Group)]) -> Result<Vec<Draft>, Mistake> {
        let (mut names, mut domains) = (HashSet::new(), HashSet::new());
        let tables = all.entries("[service.NAME]")?;
        let drafts = tables.iter().map(|table| {
            let draft = Draft::read(table, groups, &mut domains)?;
            if names.insert(draft.declared.name.clone()) {
                return Ok(draft);
            }
            let twice = Mistake::new(format!("`{}` is declared twice", draft.declared.name));
            Err(table.locate_key(twice.help("remove one")))
        });
        drafts.collect()
    }

    pub(crate) fn of(drafts: Vec<Draft>) -> Result<Self, PolicyError> {
        let finish = |Draft { declared, mut descriptor, policy_file, java_map }| {
            if let Some(path) = policy_file {
                descriptor = descriptor.policy(Policy::from_file(path)?);
            }
            if let Some(path) = java_map {
                descriptor = descriptor.door_option(MAP_OPTION, &read_java_map(&path)?);
            }
            let options = descriptor.to_options();
            Ok(Declared { options, ..declared })
        };
        drafts.into_iter().map(finish).collect::<Result<_, _>>().map(Self)
    }
}

impl Declared {
    pub(crate) fn descriptor(&self, codebase: &Codebase) -> Result<Descriptor> {
        let descriptor = Descriptor::from_options(codebase.to_strings(), self.options.clone())?;
        Ok(Descriptor { is_whole: true, force: self.force, ..descriptor })
    }
}

impl Draft {
    /// `domains` has those of the tables before this one.
    fn read(
        table: &Node<'_>,
        groups: &[(String, Group)],
        domains: &mut HashSet<String>,
    ) -> Result<Self, Mistake> {
        check_misplaced_keys(table)?;
        let name = table.key().parse().map_err(|error| table.locate_key(Mistake::from(&error)))?;
        let [
            codebase,
            group,
            mode,
            instances,
            idle,
            restart,
            schedule,
            set,
            wit,
            world,
            callers,
            domain,
            udp,
            java_map,
            force,
            policy_file,
            allow,
            limits,
        ] = table.fields(KEYS, "[service.NAME]")?;
        let codebase = mirrors(&codebase.ok_or_else(|| {
            let missing = Mistake::new(format!("the service `{name}` has no codebase"));
            table.locate_key(missing.help("add a line such as: codebase = \"./calc.wasm\""))
        })?)?;
        if let Some(file) = policy_file.as_ref().filter(|_| allow.is_some() || limits.is_some()) {
            let both =
                Mistake::new("the service has a policy file, and `allow` or `limits` as well");
            return Err(
                file.locate_key(both.help("keep its whole policy in one of the two places"))
            );
        }
        let settings = set.map(|set| set.entries("set = { region = \"eu\" }")).transpose()?;
        let setting = |node: &Node<'_>| Ok((node.key().to_owned(), node.text("region = \"eu\"")?));
        let read_mode = |node: Node<'_>| at_node(&node, node.text("mode = \"pool\"")?.parse());
        let idle = idle.filter(|node| !is_never(node));
        let descriptor = Descriptor {
            policy: Some(policy::read(allow, limits)?),
            settings: settings.iter().flatten().map(setting).collect::<Result<_, Mistake>>()?,
            group: group.as_ref().map(|node| self::group(node, groups)).transpose()?,
            mode: mode.map(read_mode).transpose()?,
            instances: instances.as_ref().map(|node| node.count(1..=MAX_INSTANCES)).transpose()?,
            idle: idle.map(|node| node.duration().map(Some)).transpose()?,
            restart: restart.as_ref().map(Node::boolean).transpose()?,
            schedules: schedule.as_ref().map(schedules).transpose()?,
            wit: self::wit(wit, world)?,
            callers: callers.as_ref().map(self::callers).transpose()?.map(Some),
            ..codebase.clone().into()
        };
        let mode = descriptor.mode.unwrap_or_default();
        if let (Some(node), Some(count)) = (&instances, descriptor.instances) {
            at_node(node, mode.check_instances(count).map_err(in_table_terms))?;
        }
        if let (Some(node), Some(true)) = (&restart, descriptor.restart) {
            at_node(node, mode.check_restart().map_err(in_table_terms))?;
        }
        let descriptor = match domain {
            Some(listed) => descriptor.domains(self::domains(&listed, domains)?),
            None => descriptor,
        };
        let udp = udp.map_or(Ok(false), |flag| flag.boolean())?;
        let descriptor = if udp { descriptor.door_option("udp", "true") } else { descriptor };
        let force = force.map_or(Ok(false), |flag| flag.boolean())?;
        let declared = Declared { name, codebase, options: Vec::new(), force };
        Ok(Self {
            declared,
            descriptor,
            policy_file: policy_file.as_ref().map(Node::path).transpose()?,
            java_map: java_map.as_ref().map(Node::path).transpose()?,
        })
    }
}

/// Gives advice about flags in the file's own terms.
pub(crate) fn in_table_terms(error: Error) -> Error {
    let help =
        error.help().filter(|_| matches!(error.kind(), ErrorKind::TypeMismatch | ErrorKind::Limit));
    let help = help.map(|help| {
        help.replace("--force", "`force = true` to its table")
            .replace("--mode pool", "`mode = \"pool\"`")
            .replace("--restart", "`restart`")
    });
    help.into_iter().fold(error, Error::with_help)
}

/// Refuses a policy's key outside its table. Several tables have such keys, so the usual advice could
/// be wrong.
fn check_misplaced_keys(table: &Node<'_>) -> Result<(), Mistake> {
    for entry in
        table.entries("[service.NAME] on one line, and codebase = \"./calc.wasm\" on the next")?
    {
        let key = entry.key().replace('_', "-");
        if key == "domains" {
            let plural = Mistake::new("a service's key is `domain`, which may be a list");
            return Err(entry.locate_key(plural.help("write domain = [\"shop.example.com\"]")));
        }
        let tables = [("allow", &ALLOW[..]), ("limits", &LIMITS[..])];
        if let Some((owner, _)) = tables.iter().find(|(_, keys)| keys.contains(&&*key)) {
            let misplaced = Mistake::new(format!("`{key}` belongs under [service.NAME.{owner}]"));
            return Err(entry.locate_key(misplaced.help(format!("write {owner}.{key} here"))));
        }
    }
    Ok(())
}

fn mirrors(node: &Node<'_>) -> Result<Codebase, Mistake> {
    let mirror = |node: &Node<'_>| {
        let text = node.string("codebase = \"./calc.wasm\"")?;
        let alone: Codebase = at_node(node, text.parse())?;
        let Some(path) = alone.urls().first().and_then(|url| url.path()) else {
            return Ok(text.to_owned());
        };
        let pin = alone.digest().map(|pin| format!("#sha256={}", pin.hex())).unwrap_or_default();
        Ok(format!("{}{pin}", node.absolute(path)?.display()))
    };
    let mirrors = node.list().iter().map(mirror).collect::<Result<Vec<_>, Mistake>>()?;
    at_node(node, Codebase::parse(mirrors))
}

/// A misspelt group would be another one, with none of the limits that were meant, and other state.
fn group(node: &Node<'_>, groups: &[(String, Group)]) -> Result<String, Mistake> {
    let group = node.text("group = \"acme\"")?.trim().to_owned();
    let known = groups.iter().map(|(name, _)| name.as_str()).chain([GroupName::DEFAULT]);
    if known.clone().any(|name| name == group) {
        return Ok(group);
    }
    let help = match nearest(&group, known) {
        Some(nearest) => format!("did you mean `{nearest}`?"),
        None => "give the group a [group.NAME] table, which may be empty".to_owned(),
    };
    Err(node.locate(Mistake::new(format!("this file has no group `{group}`")).help(help)))
}

fn is_never(node: &Node<'_>) -> bool {
    node.string("").is_ok_and(|text| text.trim().eq_ignore_ascii_case("never"))
}

fn wit(path: Option<Node<'_>>, world: Option<Node<'_>>) -> Result<Vec<String>, Mistake> {
    let name = world.as_ref().map(|world| world.string("world = \"service\"")).transpose()?;
    let Some(path) = path else {
        let alone = Mistake::new("`world` names a world of `wit`, which is not given");
        let alone = alone.help("add a line such as: wit = \"./wit\"");
        return world.map_or(Ok(Vec::new()), |world| Err(world.locate_key(alone)));
    };
    let worlds = at_node(&path, World::candidates(path.path()?, name))?;
    Ok(worlds.into_iter().map(|world| world.wit).collect())
}

fn schedules(listed: &Node<'_>) -> Result<Vec<String>, Mistake> {
    let read = |node: &Node<'_>| {
        let text = node.string("schedule = [\"every 10m: sweep()\"]")?;
        at_node(node, text.parse::<Schedule>()).map(|schedule| schedule.text)
    };
    listed.list().iter().map(read).collect()
}

fn callers(node: &Node<'_>) -> Result<Vec<String>, Mistake> {
    let rules = node.list().into_iter().map(|rule| rule.text("callers = [\"billing\"]"));
    at_node(node, Callers::parse(&rules.collect::<Result<Vec<_>, _>>()?)).map(|it| it.to_strings())
}

fn domains(listed: &Node<'_>, taken: &mut HashSet<String>) -> Result<Vec<String>, Mistake> {
    let read = |node: &Node<'_>| {
        let domain = parse_domain(node.string("domain = \"shop.example.com\"")?);
        let domain = domain.map_err(|mistake| node.locate(mistake))?;
        if taken.insert(domain.clone()) {
            return Ok(domain);
        }
        let twice = Mistake::new(format!("the domain {domain} is listed twice"));
        Err(node.locate(twice.help("give it to one service")))
    };
    listed.list().iter().map(read).collect()
}

fn at_node<T>(node: &Node<'_>, outcome: Result<T>) -> Result<T, Mistake> {
    outcome.map_err(|error| node.locate(Mistake::from(&error)))
}
