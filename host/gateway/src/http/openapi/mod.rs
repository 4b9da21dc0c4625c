//! `GET /openapi/NAME`: a service's functions, and its resources' methods, as OpenAPI 3.1.

pub(super) mod admin;
mod docs;
mod schema;
pub(super) mod tools;

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    io::Write as _,
};

use farcall_wire::{Contract, ErrorKind, Function, Name, Result, Type, check_types_size, stream};
use serde_json::{Map, Value as Json, json};

use self::{
    docs::Docs,
    schema::{Schemas, case, described},
};
use super::{
    JSON,
    body::Buffer,
    problem,
    streams::{self, BYTES, EVENTS, LINES},
};
use crate::{
    function_name::{is_method, shortest},
    path::encode,
    requester::has_handles,
};

pub(super) const MAX_DOCUMENT: usize = 16 << 20;

/// Appends the document to `text`. This blocks.
pub(super) fn write(name: &Name, contract: &Contract, mut text: Buffer) -> Result<Buffer> {
    let refusal = || ErrorKind::Limit.error(format!("`{name}` cannot be described in OpenAPI"));
    check_types_size(contract.functions()).map_err(|why| refusal().with_cause(why))?;
    let written = serde_json::to_writer_pretty(&mut text, &document(name, contract));
    let written = written.map_err(Into::into).and_then(|()| text.write_all(b"\n"));
    written.map(|()| text).map_err(|why| {
        refusal().with_note(why.to_string()).with_help("`farcall describe` prints its WIT")
    })
}

fn document(name: &Name, contract: &Contract) -> Json {
    let docs = Docs::of(contract.wit());
    let mut schemas = Schemas::new(&docs);
    let mut same_name: HashMap<&str, Vec<&Function>> = HashMap::new();
    contract.functions().iter().for_each(|it| same_name.entry(it.label()).or_default().push(it));

    let mut paths = Map::new();
    for function in contract.functions() {
        let short_name = shortest(same_name[function.label()].iter().copied(), function);
        let takes_id = is_method(function) && contract.kind().resource.is_none();
        let start = match takes_id {
            true => "/object/{id}".to_owned(),
            false => format!("/call/{}", encode(name.as_str())),
        };
        let mut post = operation(function, takes_id, &mut schemas);
        post["operationId"] = short_name.as_str().into();
        let post = described(post, docs.function(function));
        paths.insert(format!("{start}/{}", encode(&short_name)), json!({ "post": post }));
    }
    if has_handles(contract.functions().iter().filter_map(Function::result)) {
        paths.insert("/object/{id}".to_owned(), hold());
    }
    let interfaces: BTreeSet<_> = contract.functions().iter().map(Function::interface).collect();
    let version = interfaces.iter().find_map(|name| Some(name.split_once('@')?.1));
    let tags = interfaces.iter().filter(|name| !name.is_empty());
    let tags = tags.map(|name| described(json!({ "name": name }), docs.interface(name)));
    let info = json!({ "title": name.as_str(), "version": version.unwrap_or("unversioned") });
    schemas.components.insert("farcall.problem".to_owned(), problem_schema());
    json!({
        "openapi": "3.1.0",
        "info": described(info, docs.world.as_deref()),
        "security": [{}, { "token": [] }],
        "tags": tags.collect::<Vec<_>>(),
        "paths": paths,
        "x-wit": **contract.wit(),
        "components": {
            "schemas": schemas.components,
            "parameters": parameters(),
            "responses": failures().into_iter().map(failure).collect::<Map<_, _>>(),
            "securitySchemes": { "token": { "type": "http", "scheme": "bearer" } },
        },
    })
}

fn operation(function: &Function, takes_id: bool, schemas: &mut Schemas<'_>) -> Json {
    let mut responses = responses();
    responses.shift_insert(0, "200".to_owned(), returned(function.result(), schemas));

    let mut parameters = vec![if takes_id { "id" } else { "key" }, "timeout", "meta"];
    if !is_method(function) && !has_handles(function.types()) && !stream::is_used_by(function) {
        parameters.push("idempotency-key");
    }
    let arguments = schemas.object(&stream::collected_params(function.params()), &[]);
    let body = match streams::takes_body(function) {
        true => json!({ "required": false, "content": { BYTES: {} } }),
        false => json!({
            "required": arguments["required"] != json!([]),
            "content": { JSON: { "schema": arguments } },
        }),
    };
    json!({
        "summary": function.to_string(),
        "tags": Vec::from_iter(Some(function.interface()).filter(|name| !name.is_empty())),
        "parameters": parameters.into_iter().map(parameter).collect::<Vec<_>>(),
        "requestBody": body,
        "responses": responses,
    })
}

fn returned(result: Option<&Type>, schemas: &mut Schemas<'_>) -> Json {
    let mut schema_of = |ty: Option<&Type>| {
        ty.map_or(json!({ "type": "null" }), |ty| schemas.of(&stream::collected(ty)))
    };
    let whole = json!({ "schema": schema_of(result) });
    let Some(item) = result.and_then(stream::streamed) else {
        return json!({ "description": "The result.", "content": { JSON: whole } });
    };
    let line = json!({ "oneOf": [
        case("item", schema_of(item.map(|item| &**item))),
        case("end", json!({ "type": "null" })),
        case("error", json!({ "$ref": "#/components/schemas/farcall.problem" })),
    ]});
    let mut content = Map::new();
    if item.is_some_and(|item| **item == Type::U8) {
        content.insert(BYTES.to_owned(), json!({}));
    }
    content.insert(LINES.to_owned(), json!({ "schema": line }));
    content.insert(EVENTS.to_owned(), json!({ "schema": { "type": "string" } }));
    if !matches!(result, Some(Type::Stream(_))) {
        content.insert(JSON.to_owned(), whole);
    }
    let description = "A stream: a line or an event for each `item`, and then `end` or `error`.";
    json!({ "description": description, "content": content })
}

fn hold() -> Json {
    let mut responses = responses();
    responses.shift_insert(0, "204".to_owned(), json!({ "description": "It is released." }));
    let lease = json!({ "type": "object", "properties": { "lease-ms": { "type": "integer" } } });
    let mut renewed = self::responses();
    let held = json!({ "description": "How long it is now held.", "content": { JSON: { "schema": lease } } });
    renewed.shift_insert(0, "200".to_owned(), held);
    json!({ "put": {
        "operationId": "farcall_renew",
        "summary": "Renews an object's lease, with no call",
        "parameters": [parameter("id")],
        "responses": renewed,
    }, "delete": {
        "operationId": "farcall_release",
        "summary": "Releases an object now, and not when its lease runs out",
        "parameters": [parameter("id")],
        "responses": responses,
    }})
}

fn parameter(name: &str) -> Json {
    json!({ "$ref": format!("#/components/parameters/{name}") })
}

fn parameters() -> Json {
    let text = |place: &str, name: &str, pattern: &str, description: &str| {
        json!({
            "in": place, "name": name, "required": place == "path", "description": description,
            "schema": { "type": "string", "pattern": pattern },
        })
    };
    let plain = "(?:[!-$&-+.-~-]|%[0-7][0-9A-F])";
    let entries = format!("^{plain}+={plain}*(?:, ?{plain}+={plain}*){{0,99}}$");
    json!({
        "id": text("path", "id", "^[0-9a-f]{32}$", "What follows the `#` in a reference's URL."),
        "key": text("query", "key", "^.{0,256}$", "Which object, of a `per-key` service only."),
        "timeout": text("header", "Farcall-Timeout", "^[1-9][0-9]{0,5}(?:ms|s|m)$",
            "How long to wait, such as `5s`."),
        "meta": text("header", "Farcall-Meta", &entries,
            "Metadata: percent-encoded `KEY=VALUE`, with commas between."),
        "idempotency-key": text("header", "Idempotency-Key", "^[!#-~]{1,256}$",
            "A repeat of the call gets the first one's reply, and does not run."),
    })
}

/// The kinds of failure that each status stands for.
fn failures() -> BTreeMap<u16, Vec<&'static str>> {
    let exact = [(401, "denied"), (408, "unreachable"), (413, "limit"), (429, "overloaded")];
    let mut kinds = BTreeMap::from(exact.map(|(status, kind)| (status, vec![kind])));
    for kind in ErrorKind::ALL {
        kinds.entry(problem::status_of(*kind).as_u16()).or_default().push(kind.name());
    }
    kinds
}

fn failure((status, kinds): (u16, Vec<&str>)) -> (String, Json) {
    let schema = json!({ "$ref": "#/components/schemas/farcall.problem" });
    let content = json!({ problem::MEDIA_TYPE: { "schema": schema } });
    (status.to_string(), json!({ "description": kinds.join(", "), "content": content }))
}

fn responses() -> Map<String, Json> {
    let shared = |status| json!({ "$ref": format!("#/components/responses/{status}") });
    failures().into_keys().map(|status| (status.to_string(), shared(status))).collect()
}

fn problem_schema() -> Json {
    let kinds: Vec<_> = ErrorKind::ALL.iter().map(|kind| kind.name()).collect();
    json!({
        "type": "object",
        "required": ["kind", "detail", "ran"],
        "properties": {
            "title": { "type": "string" },
            "status": { "type": "integer" },
            "kind": { "type": "string", "enum": kinds },
            "detail": { "type": "string", "description": "What happened." },
            "ran": { "type": "string", "enum": ["no", "in-part", "perhaps"] },
            "notes": { "type": "array", "items": { "type": "string" } },
            "help": { "type": "string", "description": "What to do about it." },
            "cause": { "$ref": "#/components/schemas/farcall.problem" },
        },
    })
}
