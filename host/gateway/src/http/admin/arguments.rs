//! From a request's path, query and body to the arguments of its route's function.

use std::time::UNIX_EPOCH;

use farcall_client::hosting::json::read_arguments;
use farcall_wire::{
    Error, ErrorKind, Function, Result, Type, Writer as _,
    text::{Detect, decode},
};
use serde::de::DeserializeOwned;
use serde_json::{Map, Value as Json};

use super::{
    binding::Binding,
    routes::{Input, Route},
};

/// Encodes the arguments. `given` has those of the path. This may block.
pub(super) fn encode(
    route: &Route,
    function: &Function,
    mut given: Map<String, Json>,
    query: &str,
    body: &[u8],
) -> Result<Vec<u8>> {
    let params = function.params();
    given.extend(of_query(route, params, query)?);
    let of_body = match route.input {
        Input::Nothing => Map::new(),
        Input::Fields if body.trim_ascii().is_empty() => Map::new(),
        Input::Fields => parse(body)?,
        Input::Text => Map::from_iter([("value".to_owned(), secret(body)?.into())]),
        Input::Settings => Map::from_iter([("toml".to_owned(), settings(body)?.into())]),
        Input::Binding => parse::<Binding>(body)?.into_arguments()?,
        // JSON would have the bytes in base64.
        Input::Code => {
            let mut bytes = Vec::new();
            bytes.put_str(given["group"].as_str().unwrap_or_default());
            bytes.put_counted(body);
            return Ok(bytes);
        }
    };
    for (name, value) in of_body {
        if given.insert(name.clone(), value).is_some() {
            return Err(mistake(format!("`{name}` is given by the path, and not in the body")));
        }
    }
    for (name, ty) in params {
        given.entry(name).or_insert_with(|| default(ty));
    }
    let no_references = &mut |_: &str| Err(mistake("no reference can be given here"));
    read_arguments(Json::Object(given).to_string().as_bytes(), params, usize::MAX, no_references)
}

fn of_query(route: &Route, params: &[(String, Type)], query: &str) -> Result<Map<String, Json>> {
    let (known, mut given) =
        (params.iter().filter(|(name, _)| route.has_in_query(name)), Map::new());
    for (key, text) in url::form_urlencoded::parse(query.as_bytes()) {
        let Some((name, ty)) = known.clone().find(|(name, _)| *name == key) else {
            let names = Vec::from_iter(known.map(|(name, _)| format!("`{name}`")));
            let help = if names.is_empty() {
                "send no query".to_owned()
            } else {
                format!("it takes {}", names.join(", "))
            };
            return Err(mistake(format!("the query has no parameter `{key:.100}`")).with_help(help));
        };
        let value = match (ty, &*text) {
            (Type::Bool, "" | "true" | "1") => true.into(),
            (Type::Bool, "false" | "0") => false.into(),
            (_, text) if route.takes_as_time(name) => millis(name, text)?.into(),
            // An integer may be given as a string.
            (_, text) => text.into(),
        };
        if given.insert(name.clone(), value).is_some() {
            return Err(mistake(format!("the query has `{name}` twice")));
        }
    }
    Ok(given)
}

fn millis(name: &str, time: &str) -> Result<u64> {
    let time = farcall_runtime::parse_time(time).map_err(|_| {
        mistake(format!("`{name}` is not a time since 1970")).with_help(
            "write one such as 2026-03-01, 2026-03-01T09:00Z or 24h; the + of an offset is %2B",
        )
    })?;
    Ok(time.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64)
}

/// What a parameter is when it is left out.
fn default(ty: &Type) -> Json {
    match ty {
        Type::Bool => false.into(),
        Type::String => "".into(),
        _ if ty.range().is_some() => 0.into(),
        _ => Json::Null,
    }
}

/// As on the command line, one final newline is no part of a secret.
fn secret(body: &[u8]) -> Result<String> {
    let text = decode(body, Detect::ByMark).map_err(|_| {
        mistake("a secret must be text").with_help("encode it first, as with base64")
    })?;
    match text.strip_suffix("\r\n").or(text.strip_suffix('\n')).unwrap_or(&text) {
        "" => Err(mistake("the body is empty").with_help("send the secret's text as the body")),
        value => Ok(value.to_owned()),
    }
}

/// No TOML starts with a brace, so the text says which it is, whatever `Content-Type` does.
fn settings(body: &[u8]) -> Result<String> {
    let text = text(body)?;
    if text.trim_start().starts_with('{') { to_toml(&parse(body)?) } else { Ok(text) }
}

fn text(body: &[u8]) -> Result<String> {
    let text = decode(body, Detect::ByContent)
        .map_err(|_| mistake("the body is neither UTF-8 nor UTF-16"))?;
    Ok(text.trim_start_matches('\u{feff}').to_owned())
}

fn parse<T: DeserializeOwned>(body: &[u8]) -> Result<T> {
    serde_json::from_str(&text(body)?).map_err(|why| {
        mistake(format!("the body is not the JSON that this route takes: {:.500}", why.to_string()))
            .with_help("GET /admin/openapi.json describes it")
    })
}

pub(super) fn to_toml(table: &Json) -> Result<String> {
    toml::to_string(table).map_err(|why| {
        mistake(format!("the JSON is not a table of settings: {why}"))
            .with_help("give an object, and leave out a key in place of setting it to null")
    })
}

pub(super) fn mistake(message: impl Into<String>) -> Error {
    ErrorKind::TypeMismatch.error(message)
}
