//! A function's types as JSON, from which the JavaScript side makes its codecs.

use farcall_wire::{Function, Result, Type, check_types_size, stream};
use serde_json::{Value as Json, json};

pub fn of_function(function: &Function) -> Result<String> {
    check_types_size(std::slice::from_ref(function))?;
    let params = Vec::from_iter(function.params().iter().map(|(name, ty)| json!([name, of(ty)])));
    let result = function.result().map(of);
    Ok(json!({ "text": function.to_string(), "params": params, "result": result }).to_string())
}

fn of(ty: &Type) -> Json {
    let unnamed = |ty: &Type| json!(["", of(ty)]);
    let cases = || ty.cases().map(|(name, ty)| json!([name, ty.map(of)])).collect();
    let (kind, parts): (&str, Vec<Json>) = match ty {
        Type::List(_) => ("list", ty.children().into_iter().map(unnamed).collect()),
        Type::Tuple(_) => ("tuple", ty.children().into_iter().map(unnamed).collect()),
        Type::Option(_) => ("option", cases()),
        Type::Result(_) => ("result", cases()),
        Type::Variant(_) => ("variant", cases()),
        Type::Enum(_) => ("enum", cases()),
        Type::Record(it) => {
            ("record", it.items.iter().map(|(name, ty)| json!([name, of(ty)])).collect())
        }
        Type::Flags(it) => ("flags", it.items.iter().map(|name| json!([name, null])).collect()),
        Type::Own(it) | Type::Borrow(it) => ("object", vec![json!([it.id(), null])]),
        Type::Stream(item) => ("stream", vec![unnamed(&stream::batch_type(item.as_ref()))]),
        Type::Future(value) => ("future", vec![unnamed(&stream::batch_type(value.as_ref()))]),
        _ => ("scalar", Vec::new()),
    };
    json!({ "kind": kind, "name": format!("{:.200}", ty.to_string()), "parts": parts })
}
