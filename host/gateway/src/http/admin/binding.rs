//! The body of `PUT /admin/services/NAME`: the options of `farcall bind`, as JSON.

use std::collections::BTreeMap;

use farcall_bindgen::java::MAP_OPTION;
use farcall_wire::Result;
use serde::Deserialize;
use serde_json::{Map, Value as Json, json};

use super::arguments::{mistake, to_toml};

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub(in crate::http) struct Binding {
    codebase: Json,
    group: Option<String>,
    policy: Option<Json>,
    mode: Option<String>,
    instances: Option<u32>,
    idle: Option<String>,
    restart: Option<bool>,
    schedules: Option<Vec<String>>,
    set: Option<BTreeMap<String, String>>,
    wit: Option<String>,
    callers: Option<Vec<String>>,
    public: Option<bool>,
    domains: Option<Vec<String>>,
    udp: Option<bool>,
    java_map: Option<String>,
    force: Option<bool>,
    replace: Option<bool>,
}

impl Binding {
    /// The arguments of `bind-service`, but for the name.
    pub(super) fn into_arguments(self) -> Result<Map<String, Json>> {
        let is_public = self.public == Some(true);
        if is_public && self.callers.is_some() {
            return Err(mistake("a service is `public` or has `callers`, and not both"));
        }
        // Left to its default, `"public": false` would bind a public service.
        let callers = self.callers.or((self.public == Some(false)).then(Vec::new));
        let policy = self.policy.map(|policy| match policy {
            Json::String(text) => Ok(text),
            table => to_toml(&table),
        });
        let java_map = format!("door:{MAP_OPTION}");
        let given = [
            ("group", self.group),
            ("policy", policy.transpose()?),
            ("mode", self.mode),
            ("instances", self.instances.map(|count| count.to_string())),
            ("idle", self.idle.as_deref().map(idle).transpose()?),
            ("restart", self.restart.map(|restart| restart.to_string())),
            ("wit", self.wit),
            ("callers", callers.map(|callers| callers.join("\n"))),
            ("public", is_public.then(|| "true".to_owned())),
            ("domains", self.domains.map(|domains| domains.join("\n"))),
            ("door:udp", self.udp.map(|is_on| if is_on { "true" } else { "" }.to_owned())),
            (&java_map, self.java_map),
            ("force", self.force.map(|force| force.to_string())),
        ];
        let given = given.into_iter().filter_map(|(key, value)| Some((key.to_owned(), value?)));
        let settings =
            self.set.into_iter().flatten().map(|(key, value)| (format!("set:{key}"), value));
        // An empty one stands for none at all.
        let schedules =
            self.schedules.into_iter().flat_map(|it| it.into_iter().chain([String::new()]));
        let schedules = schedules.map(|text| ("schedule".to_owned(), text));
        let mirrors = if self.codebase.is_array() { self.codebase } else { json!([self.codebase]) };
        Ok(Map::from_iter([
            ("codebase".to_owned(), mirrors),
            ("options".to_owned(), json!(Vec::from_iter(given.chain(settings).chain(schedules)))),
            ("replace".to_owned(), self.replace.unwrap_or(true).into()),
        ]))
    }

    pub(in crate::http) fn schema() -> Json {
        let of = |kind: &str, text: &str| json!({ "type": kind, "description": text });
        let texts = |text: &str| json!({ "type": "array", "items": { "type": "string" }, "description": text });
        json!({
            "type": "object",
            "required": ["codebase"],
            "additionalProperties": false,
            "description": "When it replaces a service, what is left out keeps its old value.",
            "properties": {
                "codebase": { "anyOf": [
                    of("string", "The digest of uploaded code, or a URL."),
                    texts("Mirrors, tried in order."),
                ]},
                "group": of("string", "Its group. By default, that of the caller's token."),
                "policy": { "type": ["string", "object"], "description": "What it may reach and use: TOML, or the same tables as JSON." },
                "mode": { "enum": ["single", "pool", "per-call", "per-key"], "description": "How calls share instances." },
                "instances": { "type": "integer", "minimum": 1, "maximum": 1024, "description": "The most that run at once." },
                "idle": of("string", "When an unused instance stops, such as `5m`; or `never`."),
                "restart": of("boolean", "Starts it with the host, and again after a failure."),
                "schedules": texts("Calls that the host makes on time, such as `every 10m: sweep()`."),
                "set": { "type": "object", "additionalProperties": { "type": "string" }, "description": "Its settings." },
                "wit": of("string", "WIT that describes it, with doc comments."),
                "callers": texts("Who may call it besides its owner."),
                "public": of("boolean", "Whether anyone may call it."),
                "domains": texts("The DNS names that an app is served at."),
                "udp": of("boolean", "Whether it takes datagrams."),
                "java-map": of("string", "The text of its Java map."),
                "force": of("boolean", "Lets the new code drop or change functions."),
                "replace": of("boolean", "With `false`, the name must be free."),
            },
        })
    }
}

fn idle(text: &str) -> Result<String> {
    if text.trim().eq_ignore_ascii_case("never") {
        return Ok("never".to_owned());
    }
    let time = farcall_runtime::parse_duration(text);
    time.map(|time| time.as_millis().to_string()).map_err(|_| {
        mistake("`idle` is not a length of time").with_help("write one such as 5m, or `never`")
    })
}
