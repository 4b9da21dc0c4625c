//! A function as a tool of the Model Context Protocol.

use farcall_wire::{Function, stream};
use serde_json::{Map, Value as Json, json};

use super::{docs::Docs, schema::Schemas};

/// Describes the functions of one WIT.
pub(crate) struct Describer(Docs);

impl Describer {
    pub(crate) fn new(wit: &str) -> Self {
        Self(Docs::of(wit))
    }

    pub(crate) fn tool(&self, name: &str, function: &Function) -> Json {
        let mut schemas = Schemas::new(&self.0);
        let mut schema = schemas.object(&stream::collected_params(function.params()), &[]);
        inline(&mut schema, &schemas.components);
        let description =
            self.0.function(function).map_or(function.to_string(), |it| it.trim().into());
        json!({ "name": name, "description": description, "inputSchema": schema })
    }
}

/// Many clients follow no `$ref`. WIT has no recursive types, so this ends.
fn inline(schema: &mut Json, components: &Map<String, Json>) {
    let name = schema.get("$ref").and_then(|path| path.as_str()?.rsplit('/').next());
    if let Some(mut named) = name.and_then(|name| components.get(name)).cloned() {
        schema.get("description").inspect(|own| named["description"] = (*own).clone());
        *schema = named;
    }
    match schema {
        Json::Array(items) => items.iter_mut().for_each(|item| inline(item, components)),
        Json::Object(fields) => fields.values_mut().for_each(|field| inline(field, components)),
        _ => {}
    }
}
