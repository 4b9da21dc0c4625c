//! The routes under `/admin/`. Each is one function of the host's own objects, so its types, its
//! description and who may call it are that function's.

use farcall_client::hosting::{access, admin, groups, secrets, usage};
use farcall_wire::ObjectId;
use http::Method;

pub(in crate::http) struct Route {
    pub(in crate::http) method: Method,
    /// `{x}` is the function's parameter `x`, and `{x*}` one that may hold `/`. The other parameters
    /// are in the query, unless the body gives them.
    pub(in crate::http) path: &'static str,
    pub(in crate::http) object: ObjectId,
    pub(in crate::http) function: &'static str,
    /// Its `operationId`.
    pub(in crate::http) name: &'static str,
    pub(in crate::http) input: Input,
    pub(in crate::http) output: Output,
}

/// What a request's body is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::http) enum Input {
    Nothing,
    /// A JSON object of the parameters that the path lacks.
    Fields,
    /// The text of the parameter `value`.
    Text,
    /// The parameter `toml`, as it is or as a JSON object.
    Settings,
    /// A component's bytes.
    Code,
    /// A [`Binding`](super::binding::Binding).
    Binding,
}

/// How a response differs from the function's result.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::http) enum Output {
    Same,
    /// It is the one field `existed`.
    Existed,
    /// It has the group's settings as JSON too.
    Group,
    /// It is the token's record, with its text as `token`.
    Token,
    /// It is the `digest` of the request's body.
    Digest,
    /// Its `service` is called `reference`, as on the command line.
    Bound,
}

const REGISTRY: ObjectId = ObjectId::REGISTRY;

#[rustfmt::skip]
pub(in crate::http) static ROUTES: &[Route] = &[
    route("get-status", Method::GET, "status", admin::ID, "host"),

    route("list-groups", Method::GET, "groups", groups::ID, "list-groups"),
    route("get-group", Method::GET, "groups/{group}", groups::ID, "get-group").gives(Output::Group),
    route("set-group", Method::PUT, "groups/{group}", groups::ID, "set-group").takes(Input::Settings),
    route("remove-group", Method::DELETE, "groups/{group}", groups::ID, "remove-group").gives(Output::Existed),
    route("suspend-group", Method::POST, "groups/{group}/suspend", groups::ID, "suspend-group"),
    route("resume-group", Method::POST, "groups/{group}/resume", groups::ID, "resume-group"),
    route("enforce-group", Method::POST, "groups/{group}/enforce", groups::ID, "enforce-group"),

    route("list-tokens", Method::GET, "groups/{group}/tokens", access::ID, "tokens"),
    route("create-token", Method::POST, "groups/{group}/tokens", access::ID, "create-token").takes(Input::Fields).gives(Output::Token),
    route("revoke-token", Method::DELETE, "groups/{group}/tokens/{name}", access::ID, "revoke-token"),
    route("list-log-tokens", Method::GET, "groups/{group}/log-tokens", access::ID, "log-tokens"),
    route("create-log-token", Method::POST, "groups/{group}/log-tokens", access::ID, "create-log-token").takes(Input::Fields).gives(Output::Token),

    route("list-secrets", Method::GET, "groups/{group}/secrets", secrets::ID, "names"),
    route("set-secret", Method::PUT, "groups/{group}/secrets/{name}", secrets::ID, "set").takes(Input::Text),
    route("remove-secret", Method::DELETE, "groups/{group}/secrets/{name}", secrets::ID, "remove"),

    route("upload", Method::POST, "groups/{group}/code", REGISTRY, "upload").takes(Input::Code).gives(Output::Digest),
    route("list-services", Method::GET, "services", admin::ID, "status"),
    route("get-service", Method::GET, "services/{name*}", admin::ID, "details"),
    route("bind", Method::PUT, "services/{name*}", REGISTRY, "bind-service").takes(Input::Binding).gives(Output::Bound),
    route("unbind", Method::DELETE, "services/{name*}", REGISTRY, "unbind"),
    route("rollback", Method::POST, "services/{name*}/rollback", REGISTRY, "rollback").gives(Output::Bound),
    route("deactivate", Method::POST, "services/{name*}/deactivate", REGISTRY, "deactivate"),

    route("list-alarms", Method::GET, "alarms/{name*}", admin::ID, "alarms"),
    route("retry-alarms", Method::POST, "alarms/{name*}", admin::ID, "retry-alarms"),
    route("list-schedules", Method::GET, "schedules/{name*}", admin::ID, "schedules"),
    route("get-logs", Method::GET, "logs/{name*}", admin::ID, "logs"),
    route("get-usage", Method::GET, "usage", usage::ID, "usage"),
];

const fn route(
    name: &'static str,
    method: Method,
    path: &'static str,
    object: ObjectId,
    function: &'static str,
) -> Route {
    Route { method, path, object, function, name, input: Input::Nothing, output: Output::Same }
}

impl Route {
    const fn takes(mut self, input: Input) -> Self {
        self.input = input;
        self
    }

    const fn gives(mut self, output: Output) -> Self {
        self.output = output;
        self
    }

    /// The parameters that `path` gives, still percent-encoded, if it is this route's.
    pub(super) fn parameters_in<'a>(
        &self,
        mut path: &'a str,
    ) -> Option<Vec<(&'static str, &'a str)>> {
        let (mut pattern, mut found) = (self.path, Vec::new());
        while let Some((before, rest)) = pattern.split_once('{') {
            let (name, after) = rest.split_once('}')?;
            path = path.strip_prefix(before)?;
            let end = match name.ends_with('*') {
                true => path.strip_suffix(after)?.len(),
                false => path.find('/').unwrap_or(path.len()),
            };
            found.push((
                name.trim_end_matches('*'),
                Some(&path[..end]).filter(|it| !it.is_empty())?,
            ));
            (pattern, path) = (after, &path[end..]);
        }
        (pattern == path).then_some(found)
    }

    pub(in crate::http) fn has_in_path(&self, parameter: &str) -> bool {
        ["}", "*}"].iter().any(|end| self.path.contains(&format!("{{{parameter}{end}")))
    }

    /// Whether the query gives `parameter` as the command line takes a TIME, and not in milliseconds.
    pub(in crate::http) fn takes_as_time(&self, parameter: &str) -> bool {
        self.object == usage::ID && matches!(parameter, "since" | "until")
    }

    pub(in crate::http) fn has_in_query(&self, parameter: &str) -> bool {
        let is_in_body = match self.input {
            Input::Nothing => false,
            Input::Text => parameter == "value",
            Input::Settings => parameter == "toml",
            Input::Fields | Input::Code | Input::Binding => true,
        };
        !is_in_body && !self.has_in_path(parameter)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_gives_its_parameters_and_only_a_services_name_holds_slashes() {
        let check = |name: &str, path: &str, expected: Option<&[(&str, &str)]>| {
            let route = ROUTES.iter().find(|route| route.name == name).unwrap();
            assert_eq!(route.parameters_in(path).as_deref(), expected, "{name} {path}");
        };
        check("list-groups", "groups", Some(&[]));
        check("get-group", "groups/é", Some(&[("group", "é")]));
        check("get-group", "groups/a/b", None);
        check("get-group", "groups/", None);
        check("set-secret", "groups/a/secrets/b", Some(&[("group", "a"), ("name", "b")]));
        check("get-service", "services/a/rollback", Some(&[("name", "a/rollback")]));
        check("rollback", "services/a/b/rollback", Some(&[("name", "a/b")]));
        check("rollback", "services/rollback", None);
    }
}
