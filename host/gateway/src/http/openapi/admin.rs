//! `GET /admin/openapi.json`: the administration's routes, described by their functions' WIT.

use std::{collections::BTreeSet, sync::Arc};

use farcall_wire::{Contract, Function, Type};
use serde_json::{Map, Value as Json, json};

use super::{
    docs::Docs,
    failure, failures, problem_schema, responses,
    schema::{Schemas, described},
};
use crate::http::{
    JSON,
    admin::{
        binding::Binding,
        function_of,
        routes::{Input, Output, Route},
    },
};

const ABOUT: &str = "Groups, tokens, secrets, code, services, logs and usage. The operator's token \
    reaches every route, and a tenant's those of its own group. A service's name may hold `/`, as it is or as `%2F`.";
const SETTINGS: &str = "The keys of a config file's `[group.NAME]` table. They name no file to read, \
    so a world is `{ text = WIT }`, and a trusted key `{ hex = BYTES }`.";
const TIME: &str =
    "As in RFC 3339; or in UTC, `2026-03-01` or `today`; or how long ago, such as `24h`.";

pub(in crate::http) fn document(routes: &[(&Route, Arc<Contract>)]) -> Json {
    let wits = BTreeSet::from_iter(routes.iter().map(|(_, contract)| contract.wit()));
    let docs = wits.into_iter().fold(Docs::default(), |docs, wit| docs.with(wit));
    let (mut schemas, mut paths) = (Schemas::new(&docs), json!({}));
    for (route, contract) in routes {
        let function = function_of(route, contract);
        let description = match route.input {
            // The function takes its options in another form.
            Input::Binding => Some(
                "Fetches, compiles and links a service, and gives it a name, in place of what has it.",
            ),
            Input::Code => {
                Some("Adds a component to a group's code, and gives the digest to bind it by.")
            }
            _ => docs.function(function),
        };
        paths[format!("/admin/{}", route.path.replace('*', ""))]
            [route.method.as_str().to_lowercase()] =
            described(operation(route, function, &mut schemas), description);
    }
    schemas.components.insert("farcall.problem".to_owned(), problem_schema());
    json!({
        "openapi": "3.1.0",
        "info": { "title": "farcall administration", "version": env!("CARGO_PKG_VERSION"), "description": ABOUT },
        "security": [{ "token": [] }],
        "paths": paths,
        "components": {
            "schemas": schemas.components,
            "responses": failures().into_iter().map(failure).collect::<Map<_, _>>(),
            "securitySchemes": { "token": { "type": "http", "scheme": "bearer" } },
        },
    })
}

fn operation(route: &Route, function: &Function, schemas: &mut Schemas<'_>) -> Json {
    let parameters = function.params().iter().filter_map(|(name, ty)| match route.has_in_path(name) {
        true => Some(json!({
            "in": "path", "name": name, "required": true, "schema": { "type": "string", "minLength": 1 },
        })),
        false if route.takes_as_time(name) => Some(json!({
            "in": "query", "name": name, "description": TIME, "schema": { "type": "string" },
        })),
        false => route.has_in_query(name).then(|| json!({ "in": "query", "name": name, "schema": in_query(ty, schemas) })),
    });
    let mut operation =
        json!({ "operationId": route.name, "parameters": Vec::from_iter(parameters) });
    if let Some(content) = request(route, function, schemas) {
        operation["requestBody"] =
            json!({ "required": route.input != Input::Fields, "content": content });
    }
    let (status, success) = match response(route, function.result(), schemas) {
        Some(schema) => (
            "200",
            json!({ "description": "The result.", "content": { JSON: { "schema": schema } } }),
        ),
        None => ("204", json!({ "description": "It is done." })),
    };
    let mut responses = responses();
    responses.shift_insert(0, status.to_owned(), success);
    operation["responses"] = responses.into();
    operation
}

/// A query has no `null`, and writes every integer in one way.
fn in_query(ty: &Type, schemas: &mut Schemas<'_>) -> Json {
    match ty {
        Type::Option(inner) => in_query(inner, schemas),
        Type::U64 => json!({ "type": "integer", "minimum": 0, "maximum": u64::MAX }),
        _ => schemas.of(ty),
    }
}

fn request(route: &Route, function: &Function, schemas: &mut Schemas<'_>) -> Option<Json> {
    Some(match route.input {
        Input::Nothing => return None,
        Input::Fields => {
            let fields = function.params().iter().filter(|(name, _)| !route.has_in_path(name));
            let mut schema = schemas.object(&Vec::from_iter(fields.cloned()), &[]);
            schema["required"] = json!([]);
            json!({ JSON: { "schema": schema } })
        }
        Input::Text => json!({ "text/plain": { "schema": { "type": "string", "minLength": 1 } } }),
        Input::Settings => json!({
            JSON: { "schema": settings() },
            "application/toml": { "schema": { "type": "string", "description": SETTINGS } },
        }),
        Input::Code => {
            json!({ "application/octet-stream": { "schema": { "type": "string", "format": "binary" } } })
        }
        Input::Binding => json!({ JSON: { "schema": Binding::schema() } }),
    })
}

fn response(route: &Route, result: Option<&Type>, schemas: &mut Schemas<'_>) -> Option<Json> {
    let field = |name: &str, ty| (name.to_owned(), ty);
    Some(match (route.output, result) {
        (Output::Existed, _) => schemas.object(&[field("existed", Type::Bool)], &[]),
        (Output::Digest, _) => schemas.object(&[field("digest", Type::String)], &[]),
        (Output::Group, Some(group)) => extended(group, ("settings", settings()), schemas),
        (Output::Token, Some(Type::Tuple(pair))) => {
            let text = json!({ "type": "string", "description": "The token itself, which the host does not keep." });
            extended(&pair[0], ("token", text), schemas)
        }
        (Output::Bound, Some(bound)) => {
            let url =
                json!({ "type": "string", "description": "The URL of the service's reference." });
            let mut schema = extended(bound, ("reference", url), schemas);
            schema["properties"].as_object_mut()?.shift_remove("service");
            schema["required"].as_array_mut()?.retain(|name| name != "service");
            schema
        }
        (_, result) => schemas.of(result?),
    })
}

/// The schema of `record`, with one more field.
fn extended(record: &Type, (name, field): (&str, Json), schemas: &mut Schemas<'_>) -> Json {
    let reference = schemas.of(record);
    let key = reference["$ref"].as_str().and_then(|it| it.rsplit('/').next()).unwrap_or_default();
    let mut schema = schemas.components.get(key).cloned().unwrap_or_default();
    schema["properties"][name] = field;
    schema["required"].as_array_mut().into_iter().for_each(|required| required.push(name.into()));
    schema
}

fn settings() -> Json {
    let of = |kind: &str, text: &str| json!({ "type": kind, "description": text });
    let texts = json!({ "type": "string" });
    let one_field =
        |name: &str| json!({ "type": "object", "required": [name], "properties": { name: texts } });
    json!({
        "type": "object",
        "description": SETTINGS,
        "properties": {
            "allow": of("object", "The most that its services' policies may allow, as in a policy."),
            "limits": of("object", "The highest limits that they may have, as in a policy."),
            "budget": of("object", "What all its services together may use."),
            "world": described(one_field("text"), Some("The WIT world whose exports each service must have.")),
            "public": of("boolean", "With `false`, only its own tokens and its `callers` may call."),
            "callers": { "type": "array", "items": texts, "description": "Who may call each of its services." },
            "links": { "type": "object", "additionalProperties": texts, "description": "The name or URL that serves each import." },
            "process": of("boolean", "Whether its guests run in a process of their own."),
            "trusted-keys": { "type": "array", "items": one_field("hex"), "description": "One of these must have signed its code." },
            "compile-time": of("string", "Processor time for compiling one component."),
            "compile-memory": of("string", "Memory for compiling one component."),
        },
    })
}
