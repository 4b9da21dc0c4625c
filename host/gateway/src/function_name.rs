//! A function's name as text: `add`, `counter.zero`, `calc.add` or `acme:calc/calc@1.0.0.add`.

use farcall_wire::{Contract, ErrorKind, Function, Result, Role, text::nearest, track};

const MAX_SUGGESTIONS: usize = 20;

/// The index of the function that `typed` names, among the object's callable functions.
pub(crate) fn find(contract: &Contract, typed: &str) -> Result<usize> {
    let functions = contract.functions();
    let is_resource = contract.kind().resource.is_some();
    let callable = functions.iter().enumerate().filter(|(_, it)| is_method(it) == is_resource);
    let mut matching = callable.clone().filter(|(_, function)| matches_name(function, typed));
    match (matching.next(), matching.next()) {
        (Some((only, _)), None) => return Ok(only),
        (None, _) => return Err(unknown(functions, is_resource, typed)),
        _ => {}
    }
    // A function at the root has no longer name.
    let mut matching = callable.filter(|(_, function)| matches_name(function, typed));
    let exact = matching.clone().find(|(_, function)| full_name(function) == typed);
    exact.map(|(at, _)| at).ok_or_else(|| {
        let names: Vec<_> = matching
            .by_ref()
            .take(MAX_SUGGESTIONS)
            .map(|(_, it)| shortest(functions, it))
            .collect();
        ErrorKind::NoSuchFunction
            .error(format!("`{typed}` is ambiguous"))
            .with_help(format!("write one of: {}", names.join(", ")))
    })
}

/// The shortest name that tells `function` from the rest of `functions`.
pub(crate) fn shortest<'a>(
    functions: impl IntoIterator<Item = &'a Function> + Clone,
    function: &Function,
) -> String {
    let is_unique = |name: &String| {
        let peers = functions.clone().into_iter().filter(|it| is_method(it) == is_method(function));
        peers.filter(|other| matches_name(other, name)).nth(1).is_none()
    };
    let unversioned = unversioned(function.interface());
    let shorter = ["", short(unversioned), unversioned].map(|it| qualified(it, function));
    shorter.into_iter().find(is_unique).unwrap_or_else(|| full_name(function))
}

pub(crate) fn is_method(function: &Function) -> bool {
    matches!(function.role(), Role::Method(_))
}

fn matches_name(function: &Function, typed: &str) -> bool {
    let rest = strip_word(typed, function.label());
    let interface = match function.role() {
        Role::Static(resource) => rest.and_then(|rest| strip_word(rest, resource)),
        Role::Method(resource) => rest.map(|rest| strip_word(rest, resource).unwrap_or(rest)),
        _ => rest,
    };
    let unversioned = unversioned(function.interface());
    interface.is_some_and(|typed| {
        ["", short(unversioned), unversioned].contains(&typed)
            || track(typed) == function.signature().interface()
    })
}

/// What comes before the last `word` of a name with dots.
fn strip_word<'a>(name: &'a str, word: &str) -> Option<&'a str> {
    match name.strip_suffix(word)? {
        "" => Some(""),
        rest => rest.strip_suffix('.').filter(|rest| !rest.is_empty()),
    }
}

fn full_name(function: &Function) -> String {
    qualified(function.interface(), function)
}

fn qualified(interface: &str, function: &Function) -> String {
    let dot = if interface.is_empty() { "" } else { "." };
    format!("{interface}{dot}{}", function.signature())
}

fn unversioned(interface: &str) -> &str {
    interface.split_once('@').map_or(interface, |(name, _)| name)
}

fn short(unversioned: &str) -> &str {
    unversioned.rsplit('/').next().unwrap_or_default()
}

fn unknown(functions: &[Function], is_resource: bool, typed: &str) -> farcall_wire::Error {
    let error = ErrorKind::NoSuchFunction.error(format!("there is no function `{typed:.200}`"));
    let label = typed.rsplit('.').next().unwrap_or_default();
    let near = nearest(label, functions.iter().map(Function::label)).unwrap_or(label);
    error.with_help(match functions.iter().find(|function| function.label() == near) {
        Some(method) if is_method(method) && !is_resource => {
            format!("`{}` is a method: post to /object/ID/{near}", method.signature())
        }
        Some(function) => format!("did you mean `{}`?", shortest(functions, function)),
        None => "GET /openapi/NAME lists the functions".to_owned(),
    })
}

#[cfg(test)]
mod tests {
    use farcall_wire::Kind;

    use super::*;

    fn contract() -> Contract {
        let functions = [
            ("", "add"),
            ("a:b/ints@1.2.3", "add"),
            ("a:c/ints", "add"),
            ("a:b/floats", "add"),
            ("a:b/floats", "[constructor]cell"),
            ("a:b/floats", "[static]cell.zero"),
            ("a:b/floats", "[method]cell.get"),
        ];
        let functions = functions.map(|(of, name)| Function::new(of, name, Vec::new(), None));
        Contract::new(Kind::default(), functions.into(), "".into())
    }

    #[test]
    fn each_function_has_a_shortest_name_that_finds_it() {
        let contract = contract();
        let names = ["add", "a:b/ints.add", "a:c/ints.add", "floats.add", "cell", "cell.zero"];
        for (at, name) in names.into_iter().enumerate() {
            assert_eq!(shortest(contract.functions(), &contract.functions()[at]), name);
            assert_eq!(find(&contract, name), Ok(at));
        }
        assert_eq!(find(&contract, "a:b/ints@1.0.0.add"), Ok(1));
        assert_eq!(find(&contract, "floats.cell.zero"), Ok(5));
    }

    #[test]
    fn a_wrong_name_gets_the_right_one() {
        for (typed, help) in [
            ("ints.add", "write one of: a:b/ints.add, a:c/ints.add"),
            ("zero", "did you mean `cell.zero`?"),
            ("get", "`cell.get` is a method: post to /object/ID/get"),
            (".add", "did you mean `add`?"),
        ] {
            assert_eq!(find(&contract(), typed).unwrap_err().help(), Some(help), "{typed}");
        }
    }
}
