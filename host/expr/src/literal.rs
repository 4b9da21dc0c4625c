//! Gives written values their types. What is not WAVE (a variable, a call) is left to a [`Scope`].

use std::collections::HashSet;

use farcall_wire::{Error, ErrorKind, Function, Path, Result, Type, Value, text::nearest};

use super::{
    cases::{flat, has_keyword_cases},
    syntax::{Chain, Node, Word},
};

/// Supplies the values of the variables and calls among a call's arguments.
pub trait Scope<'a> {
    /// Whether `name` is a variable or a function.
    fn knows(&self, name: &str) -> bool;

    /// The value of `chain`, as a `ty`.
    fn value(&mut self, chain: &'a Chain<'a>, ty: &Type, path: &Path<'_>) -> Result<Value>;

    /// A stream or future of type `ty`, from the value of its collected type that `written` gives.
    fn stream(&mut self, ty: &Type, written: &mut Written<'_, 'a>) -> Result<Value>;

    /// Standard input, as a `stream<u8>`.
    fn stdin(&mut self, path: &Path<'_>) -> Result<Value>;
}

/// Types what was written for a stream or a future.
pub type Written<'w, 'a> = dyn FnMut(&Type, &mut dyn Scope<'a>) -> Result<Value> + 'w;

/// One value for each parameter of `function`.
pub fn arguments<'a>(
    function: &Function,
    nodes: &'a [Node<'a>],
    scope: &mut dyn Scope<'a>,
) -> Result<Vec<Value>> {
    let params = function.params();
    let mut typed = || {
        if !nodes.iter().skip(params.len()).all(is_none) {
            let (takes, given) = (params.len(), nodes.len());
            let s = if takes == 1 { "" } else { "s" };
            let name = function.signature();
            return Err(ErrorKind::TypeMismatch
                .error(format!("`{name}` takes {takes} argument{s}, and was given {given}")));
        }
        let params = params.iter().enumerate();
        params.map(|(at, (name, ty))| given(nodes.get(at), ty, &Path::Root(name), scope)).collect()
    };
    typed().map_err(|error: Error| error.with_note(format!("the function is  {function}")))
}

/// A `none` needs no parameter or field, so that a caller can be newer than its service.
fn is_none(node: &Node<'_>) -> bool {
    node.lone_word()
        .is_some_and(|it| it.label == "none" && it.is_keyword() && it.arguments.is_none())
}

/// Types an argument or field. One that is an option may be left out.
fn given<'a>(
    node: Option<&'a Node<'a>>,
    ty: &Type,
    path: &Path<'_>,
    scope: &mut dyn Scope<'a>,
) -> Result<Value> {
    match (node, ty) {
        (Some(node), _) => value(node, ty, path, scope),
        (None, Type::Option(_)) => Ok(Value::Case(0, None)),
        (None, _) => Err(path.expected(ty, "nothing")),
    }
}

fn value<'a>(
    node: &'a Node<'a>,
    ty: &Type,
    path: &Path<'_>,
    scope: &mut dyn Scope<'a>,
) -> Result<Value> {
    if let Node::Chain(chain) = node
        && !is_literal(chain, ty, scope)
    {
        return scope.value(chain, ty, path);
    }
    let word = node.lone_word();
    match ty {
        Type::Stream(item) if word.is_some_and(|word| word.label == "stdin") => {
            if item.as_deref() != Some(&Type::U8) {
                return Err(path.expected(ty, "`stdin`, which is a stream<u8>"));
            }
            return scope.stdin(path);
        }
        Type::Stream(_) | Type::Future(_) => {
            return scope.stream(ty, &mut |ty, scope| value(node, ty, path, scope));
        }
        _ => {}
    }
    if let Some((word, (at, payload))) = word.and_then(|word| Some(word).zip(case_of(word, ty))) {
        return case(word, at, payload, path, scope);
    }
    if let Some((at, inner)) = flat(ty) {
        return Ok(Value::Case(at, Some(Box::new(value(node, inner, path, scope)?))));
    }
    let keyword = word.filter(|word| word.is_keyword() && word.arguments.is_none());
    match (node, keyword.map(|word| word.label), ty) {
        (_, Some(word @ ("true" | "false")), Type::Bool) => Ok(Value::Bool(word == "true")),
        (_, Some(word @ ("nan" | "inf")), Type::F32 | Type::F64) => number(word, ty, path),
        (Node::Number(text), ..) => number(text, ty, path),
        (Node::Char(c), _, Type::Char) => Ok(Value::Char(*c)),
        (Node::String(text), _, Type::String) => Ok(Value::String(text.clone())),
        (Node::Bytes(bytes), _, Type::List(element)) => bytes_as_list(bytes, element, path),
        (Node::List(items), _, Type::List(element)) => {
            let items = items.iter().enumerate();
            list(
                element,
                items.map(|(at, item)| value(item, element, &Path::Element(path, at), scope)),
            )
        }
        (Node::Tuple(items), _, Type::Tuple(types)) if items.len() == types.len() => {
            let items = items.iter().zip(&**types).enumerate();
            let items =
                items.map(|(at, (item, ty))| value(item, ty, &Path::Member(path, at), scope));
            items.collect::<Result<_>>().map(Value::Items)
        }
        (Node::Record(fields), _, Type::Record(of)) => record(fields, &of.items, path, scope),
        (Node::Flags(none), _, Type::Record(of)) if none.is_empty() => {
            record(&[], &of.items, path, scope)
        }
        (Node::Flags(names), _, Type::Flags(of)) => flags(names, &of.items, path),
        _ => Err(mismatch(node, ty, path)),
    }
}

/// WAVE's reading comes first, so no variable or function changes what plain WAVE means.
fn is_literal(chain: &Chain<'_>, ty: &Type, scope: &dyn Scope<'_>) -> bool {
    let Some(word) = chain.lone_word() else { return false };
    let ty = flat(ty).map_or(ty, |(_, inner)| inner);
    if let Type::Future(Some(value)) = ty {
        return is_literal(chain, value, scope);
    }
    let could_be_case = matches!(ty, Type::Variant(_) | Type::Enum(_));
    word.is_keyword()
        || case_of(word, ty).is_some()
        || (!scope.knows(word.label) && (word.arguments.is_none() || could_be_case))
}

fn case_of<'t>(word: &Word<'_>, ty: &'t Type) -> Option<(usize, Option<&'t Type>)> {
    if has_keyword_cases(ty) && word.escaped {
        return None;
    }
    let mut cases = ty.cases().enumerate();
    cases.find_map(|(at, (name, payload))| (name == word.label).then_some((at, payload)))
}

fn case<'a>(
    word: &'a Word<'a>,
    at: usize,
    payload: Option<&Type>,
    path: &Path<'_>,
    scope: &mut dyn Scope<'a>,
) -> Result<Value> {
    let name = word.label;
    match (word.arguments.as_deref(), payload) {
        (None, None) => Ok(Value::Case(at, None)),
        (Some([node]), Some(ty)) => {
            let inside = if word.is_keyword() { *path } else { Path::Field(path, name) };
            Ok(Value::Case(at, Some(Box::new(value(node, ty, &inside, scope)?))))
        }
        (_, Some(ty)) => Err(path.error(format_args!("`{name}` holds one value: {name}({ty})"))),
        (_, None) => Err(path.error(format_args!("`{name}` holds no value, so it has no `(…)`"))),
    }
}

/// A number of any numeric type, from its text.
pub fn number(text: &str, ty: &Type, path: &Path<'_>) -> Result<Value> {
    let mismatch = || mismatch(&Node::Number(text), ty, path);
    if let Some((least, most)) = ty.range() {
        let help = || format!("{ty} is a whole number from {least} to {most}");
        let value = text.parse().ok().and_then(|n| Value::integer(n, ty));
        return value.ok_or_else(|| mismatch().with_help(help()));
    }
    let (value, infinite) = match (ty, text.parse::<f32>(), text.parse::<f64>()) {
        (Type::F32, Ok(n), _) => (Value::F32(n), n.is_infinite()),
        (Type::F64, _, Ok(n)) => (Value::F64(n), n.is_infinite()),
        _ => return Err(mismatch()),
    };
    if infinite && !text.ends_with("inf") {
        return Err(mismatch().with_help("it is too large; infinity is `inf`"));
    }
    Ok(value)
}

/// `bytes` as a list of `element`.
pub fn bytes_as_list(bytes: &[u8], element: &Type, path: &Path<'_>) -> Result<Value> {
    if *element == Type::U8 {
        return Ok(Value::Bytes(bytes.to_vec()));
    }
    let item = |(at, byte): (usize, &u8)| {
        let (text, path) = (byte.to_string(), Path::Element(path, at));
        match flat(element) {
            Some((case, ty)) => Ok(Value::Case(case, Some(Box::new(number(&text, ty, &path)?)))),
            None => number(&text, element, &path),
        }
    };
    list(element, bytes.iter().enumerate().map(item))
}

/// Gathers a list, which is [`Value::Bytes`] if `element` is `u8`.
pub fn list(element: &Type, items: impl Iterator<Item = Result<Value>>) -> Result<Value> {
    if *element != Type::U8 {
        return items.collect::<Result<_>>().map(Value::Items);
    }
    // Anything else stands in for a call that has yet to run.
    let byte = |item| if let Value::Unsigned(byte) = item { byte as u8 } else { 0 };
    items.map(|item| item.map(byte)).collect::<Result<_>>().map(Value::Bytes)
}

fn record<'a>(
    written: &'a [(&'a str, Node<'a>)],
    fields: &[(String, Type)],
    path: &Path<'_>,
    scope: &mut dyn Scope<'a>,
) -> Result<Value> {
    let names = || fields.iter().map(|(name, _)| name.as_str());
    let mut nodes = vec![None; fields.len()];
    for (name, node) in written {
        let Some(at) = names().position(|field| field == *name) else {
            if is_none(node) {
                continue;
            }
            let error = path.error(format_args!("there is no field `{name}`"));
            return Err(error.with_help(suggest(name, "fields", names())));
        };
        if nodes[at].replace(node).is_some() {
            return Err(path.error(format_args!("the field `{name}` is given twice")));
        }
    }
    let fields = nodes.into_iter().zip(fields);
    let values = fields.map(|(node, (name, ty))| given(node, ty, &Path::Field(path, name), scope));
    values.collect::<Result<_>>().map(Value::Items)
}

fn flags(written: &[&str], flags: &[String], path: &Path<'_>) -> Result<Value> {
    let bit = |name: &&str| match flags.iter().take(32).position(|flag| flag == name) {
        Some(at) => Ok(1 << at),
        None => Err(path.error(format_args!("there is no flag `{name}`")).with_help(suggest(
            name,
            "flags",
            flags.iter().map(String::as_str),
        ))),
    };
    written.iter().try_fold(0, |bits, name| Ok(bits | bit(name)?)).map(Value::Flags)
}

fn mismatch(node: &Node<'_>, ty: &Type, path: &Path<'_>) -> Error {
    let error = path.expected(ty, node.describe());
    let word = match node {
        Node::String(text) => Some(text.as_str()),
        _ => node.lone_word().map(|word| word.label),
    };
    error.with_help(match ty {
        Type::Variant(_) | Type::Enum(_) => {
            suggest(word.unwrap_or_default(), "cases", ty.cases().map(|(name, _)| name))
        }
        Type::Record(record) => {
            let fields: Vec<_> =
                record.items.iter().map(|(name, ty)| format!("{name}: {ty}")).collect();
            format!("write {{{}}}", fields.join(", "))
        }
        Type::Flags(flags) => format!("write any of {{{}}}", flags.items.join(", ")),
        Type::Bool => "write `true` or `false`".to_owned(),
        Type::Char => "a char has single quotes: 'x'".to_owned(),
        Type::String => {
            "a string has double quotes, kept from the shell by single ones: 'f(\"text\")'"
                .to_owned()
        }
        Type::List(_) => "a list has brackets: [a, b]".to_owned(),
        Type::Tuple(_) => "a tuple has parentheses: (a, b)".to_owned(),
        Type::Option(_) => "write `some(…)` or `none`".to_owned(),
        Type::Result(_) => "write `ok(…)` or `err(…)`".to_owned(),
        Type::Own(_) | Type::Borrow(_) => {
            "pass a call that returns one, or a variable that `let` has set".to_owned()
        }
        _ => "write a number, without quotes".to_owned(),
    })
}

/// The nearest of `names` to `typed`, or else a list of them.
pub fn suggest<'n>(typed: &str, what: &str, names: impl Iterator<Item = &'n str>) -> String {
    const MAX_NAMES: usize = 20;
    let mut seen = HashSet::new();
    let names: Vec<_> = names.filter(|name| seen.insert(*name)).collect();
    match nearest(typed, names.iter().copied()).filter(|_| !typed.is_empty()) {
        Some(name) => format!("did you mean `{name}`?"),
        None if names.is_empty() => format!("it has no {what}"),
        None if names.len() > MAX_NAMES => {
            format!("its {what} are {}, …", names[..MAX_NAMES].join(", "))
        }
        None => format!("its {what} are {}", names.join(", ")),
    }
}
