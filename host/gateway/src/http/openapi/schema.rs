//! WIT types as JSON Schema. A schema gives the form that the host writes, and it accepts every match.

use std::collections::HashMap;

use farcall_client::hosting::json::MAX_EXACT;
use farcall_wire::Type;
use serde_json::{Map, Value as Json, json};

use super::docs::Docs;

const BASE64: &str = "^(?:[A-Za-z0-9+/]{4})*(?:[A-Za-z0-9+/]{2}==|[A-Za-z0-9+/]{3}=)?$";
/// A longer schema of a type with no name is written once, and referred to.
const MAX_INLINE: usize = 2048;

pub(super) struct Schemas<'a> {
    docs: &'a Docs,
    pub(super) components: Map<String, Json>,
    /// The different types that share each name.
    named: HashMap<String, Vec<Type>>,
    /// The number of each long schema, by its text.
    unnamed: HashMap<String, usize>,
}

impl<'a> Schemas<'a> {
    pub(super) fn new(docs: &'a Docs) -> Self {
        Self { docs, components: Map::new(), named: HashMap::new(), unnamed: HashMap::new() }
    }

    pub(super) fn of(&mut self, ty: &Type) -> Json {
        let name = match ty {
            Type::Record(named) => named.name.clone(),
            Type::Variant(named) => named.name.clone(),
            Type::Enum(named) | Type::Flags(named) => named.name.clone(),
            Type::U64 | Type::S64 | Type::F32 | Type::F64 => ty.to_string(),
            _ => String::new(),
        };
        // A remote object's type names may hold any character.
        if name.is_empty() || !name.bytes().all(|it| it.is_ascii_alphanumeric() || it == b'-') {
            let schema = self.inline("", ty);
            return self.share_if_long(schema);
        }
        let same_name = self.named.entry(name.clone()).or_default();
        let known = same_name.iter().position(|other| other == ty);
        let key = match known.unwrap_or(same_name.len()) {
            0 => name.clone(),
            earlier => format!("{name}_{}", earlier + 1),
        };
        if known.is_none() {
            same_name.push(ty.clone());
            let schema = self.inline(&name, ty);
            self.components.insert(key.clone(), schema);
        }
        json!({ "$ref": format!("#/components/schemas/{key}") })
    }

    fn share_if_long(&mut self, schema: Json) -> Json {
        let text = schema.to_string();
        if text.len() <= MAX_INLINE {
            return schema;
        }
        let next = self.unnamed.len() + 1;
        let key = format!("farcall.type-{}", self.unnamed.entry(text).or_insert(next));
        let reference = json!({ "$ref": format!("#/components/schemas/{key}") });
        self.components.entry(key).or_insert(schema);
        reference
    }

    /// A record, or a function's parameters.
    pub(super) fn object(&mut self, fields: &[(String, Type)], docs: &[Option<String>]) -> Json {
        let properties = fields.iter().enumerate().map(|(at, (name, ty))| {
            (name.clone(), described(self.of(ty), docs.get(at).and_then(Option::as_deref)))
        });
        let properties: Map<_, _> = properties.collect();
        let required = fields.iter().filter(|(_, ty)| !matches!(ty, Type::Option(_)));
        closed(properties, required.map(|(name, _)| name.as_str()).collect())
    }

    fn inline(&mut self, name: &str, ty: &Type) -> Json {
        let docs = self.docs.of_type(name, ty);
        let items = docs.map_or(&[][..], |docs| &docs.items);
        let schema = match ty {
            Type::Bool => json!({ "type": "boolean" }),
            Type::F32 => float(f32::MAX.into()),
            Type::F64 => float(f64::MAX),
            Type::Char => json!({ "type": "string", "minLength": 1, "maxLength": 1 }),
            Type::String => json!({ "type": "string" }),
            Type::List(element) if **element == Type::U8 => {
                json!({ "type": "string", "contentEncoding": "base64", "pattern": BASE64 })
            }
            Type::List(element) => json!({ "type": "array", "items": self.of(element) }),
            Type::Tuple(types) => {
                let members: Vec<_> = types.iter().map(|ty| self.of(ty)).collect();
                let count = members.len();
                json!({ "type": "array", "prefixItems": members, "minItems": count, "maxItems": count })
            }
            Type::Record(record) => self.object(&record.items, items),
            Type::Option(inner) => {
                let mut some = self.of(inner);
                if matches!(**inner, Type::Option(_)) {
                    some = case("some", some);
                }
                json!({ "anyOf": [some, { "type": "null" }] })
            }
            Type::Result(_) | Type::Variant(_) => self.cases(ty, items),
            Type::Enum(cases) => names(&cases.items, items),
            Type::Flags(flags) => {
                json!({ "type": "array", "uniqueItems": true, "items": names(&flags.items, items) })
            }
            Type::Own(resource) | Type::Borrow(resource) => json!({
                "type": "string",
                "description": format!("The URL of one `{}`, as a call returned it.", resource.name()),
            }),
            _ => ty.range().map_or(json!({}), integer),
        };
        described(schema, docs.and_then(|docs| docs.own.as_deref()))
    }

    fn cases(&mut self, ty: &Type, docs: &[Option<String>]) -> Json {
        let cases = ty.cases().enumerate().map(|(at, (name, payload))| {
            let mut schema = match payload {
                Some(payload) => case(name, self.of(payload)),
                None if matches!(ty, Type::Result(_)) => case(name, json!({ "type": "null" })),
                None => json!({ "type": "string", "const": name }),
            };
            schema["title"] = name.into();
            described(schema, docs.get(at).and_then(Option::as_deref))
        });
        json!({ "oneOf": cases.collect::<Vec<_>>() })
    }
}

pub(super) fn described(mut schema: Json, description: Option<&str>) -> Json {
    if let Some(text) = description {
        schema["description"] = text.trim().into();
    }
    schema
}

fn closed(properties: Map<String, Json>, required: Vec<&str>) -> Json {
    json!({
        "type": "object", "properties": properties, "required": required,
        "additionalProperties": false,
    })
}

pub(super) fn case(name: &str, payload: Json) -> Json {
    closed(Map::from_iter([(name.to_owned(), payload)]), vec![name])
}

fn names(names: &[String], docs: &[Option<String>]) -> Json {
    let mut schema = json!({ "type": "string", "enum": names });
    if docs.iter().any(Option::is_some) {
        schema["x-enum-descriptions"] = docs.iter().map(|it| it.as_deref().unwrap_or("")).collect();
    }
    schema
}

fn float(most: f64) -> Json {
    json!({ "anyOf": [
        { "type": "number", "minimum": -most, "maximum": most },
        { "type": "string", "enum": ["NaN", "Infinity", "-Infinity"] },
    ]})
}

fn integer((least, most): (i128, i128)) -> Json {
    let exact = |n: i128| n.clamp(-i128::from(MAX_EXACT), MAX_EXACT.into()) as i64;
    let number = json!({ "type": "integer", "minimum": exact(least), "maximum": exact(most) });
    if most <= MAX_EXACT.into() {
        return number;
    }
    let sign = if least < 0 { format!("{least}|-?") } else { String::new() };
    let digits = format!("^(?:{sign}(?:{}))$", digits_up_to(most));
    json!({
        "anyOf": [number, { "type": "string", "pattern": digits }],
        "description": "Beyond ±(2^53 − 1), a string of digits.",
    })
}

/// A pattern for the numbers from 0 to `most`: those that are shorter, that fall below it at some digit, and itself.
fn digits_up_to(most: i128) -> String {
    let most = most.to_string();
    let below = most.bytes().enumerate().filter(|(_, digit)| *digit > b'0').map(|(at, digit)| {
        format!("{}[0-{}][0-9]{{{}}}", &most[..at], digit - b'1', most.len() - at - 1)
    });
    let shorter = format!("[0-9]{{1,{}}}", most.len() - 1);
    [shorter].into_iter().chain(below).chain([most.clone()]).collect::<Vec<_>>().join("|")
}
