//! Finds the function that a name in an EXPR means, among those that an object can be called with.

use farcall_wire::{Contract, Error, ErrorKind, Function, Result, Role, text::nearest, track};

use super::{
    literal::suggest,
    syntax::{Node, Step, Word},
};

/// The function that `steps` start with, its arguments, and the steps that are left.
pub fn resolve<'c, 'a>(
    contract: &'c Contract,
    steps: &'a [Step<'a>],
) -> Result<(&'c Function, &'a [Node<'a>], &'a [Step<'a>])> {
    // At most `interface.resource.name`, and arguments end the name.
    let mut words: Vec<_> = steps.iter().take(3).map_while(Step::word).collect();
    words.truncate(words.iter().take_while(|word| word.arguments.is_none()).count() + 1);
    // The longest name wins; what a shorter one leaves may be a field of its result.
    for length in (1..=words.len()).rev() {
        let name = Name(&words[..length]);
        let is_bare = words[length - 1].arguments.is_none() && length < words.len();
        // `counter.zeor()` is a misspelt static, not a method of a `counter()`.
        let usable = |function: &Function| {
            !is_bare
                || matches!(function.role(), Role::Plain | Role::Method(_))
                    && function.params().is_empty()
        };
        let found: Vec<_> = callable(contract)
            .filter(|function| name.matches(function) && usable(function))
            .collect();
        let function = match found[..] {
            [] => continue,
            [function] => function,
            _ => *found
                .iter()
                .find(|function| name.is_in_full(function))
                .ok_or_else(|| ambiguous(&name, &found))?,
        };
        let arguments = words[length - 1].arguments.as_deref().unwrap_or_default();
        return Ok((function, arguments, &steps[length..]));
    }
    Err(unknown(contract, &Name(&words)))
}

/// Whether `label` alone names a function.
pub fn has_function(contract: &Contract, label: &str) -> bool {
    callable(contract).any(|function| own_name(function) == [label])
}

fn callable(contract: &Contract) -> impl Iterator<Item = &Function> {
    contract.functions().iter().filter(|function| function.receiver() == contract.kind().resource)
}

/// A function's name as it was written.
struct Name<'a>(&'a [&'a Word<'a>]);

impl Name<'_> {
    fn matches(&self, function: &Function) -> bool {
        let (own, home) = (own_name(function), Interface::of(function));
        let Some(qualifiers) = self.0.len().checked_sub(own.len()) else { return false };
        let (qualifiers, rest) = self.0.split_at(qualifiers);
        let same_track = |typed: &str| {
            home.version.is_some_and(|has| track(&format!("@{typed}")) == track(&format!("@{has}")))
        };
        let qualified = match qualifiers {
            [] => true,
            [word] => {
                word.label == home.name && word.package.is_none_or(|it| Some(it) == home.package)
            }
            _ => false,
        };
        qualified
            && rest.iter().zip(own).all(|(word, own)| word.label == own && word.package.is_none())
            && self.version().is_none_or(same_track)
    }

    /// Whether a name that matches leaves nothing out. A function at the root has no longer name.
    fn is_in_full(&self, function: &Function) -> bool {
        let home = Interface::of(function);
        self.0.len() == own_name(function).len() + usize::from(!home.name.is_empty())
            && self.0[0].package == home.package
            && self.version() == home.version
    }

    fn version(&self) -> Option<&str> {
        self.0.iter().find_map(|word| word.version)
    }

    fn text(&self) -> String {
        let word = |word: &&Word<'_>| {
            let package = word.package.map(|package| format!("{package}/")).unwrap_or_default();
            let version = word.version.map(|version| format!("@{version}")).unwrap_or_default();
            format!("{package}{}{version}", word.label)
        };
        self.0.iter().map(word).collect::<Vec<_>>().join(".")
    }
}

/// The parts of `package/name@version`.
struct Interface<'a> {
    package: Option<&'a str>,
    name: &'a str,
    version: Option<&'a str>,
}

impl<'a> Interface<'a> {
    fn of(function: &'a Function) -> Self {
        let full = function.interface();
        let (path, version) = full.split_once('@').map_or((full, None), |(a, b)| (a, Some(b)));
        let (package, name) = path.rsplit_once('/').map_or((None, path), |(a, b)| (Some(a), b));
        Self { package, name, version }
    }
}

/// The words after the interface.
fn own_name(function: &Function) -> Vec<&str> {
    match function.role() {
        Role::Static(resource) => vec![resource, function.label()],
        _ => vec![function.label()],
    }
}

fn qualified(function: &Function, interface: &str) -> String {
    let own = own_name(function).join(".");
    if interface.is_empty() { own } else { format!("{interface}.{own}") }
}

fn ambiguous(name: &Name<'_>, found: &[&Function]) -> Error {
    let short = |function: &Function| qualified(function, Interface::of(function).name);
    let spelling = |function: &&Function| {
        let shared = found.iter().filter(|other| short(other) == short(function)).count() > 1;
        if shared || short(function) == name.text() {
            qualified(function, function.interface())
        } else {
            short(function)
        }
    };
    let spellings: Vec<_> = found.iter().take(20).map(spelling).collect();
    ErrorKind::NoSuchFunction
        .error(format!("`{}` is ambiguous: it names {} functions", name.text(), found.len()))
        .with_help(format!("write one of: {}", spellings.join(", ")))
}

fn unknown(contract: &Contract, name: &Name<'_>) -> Error {
    let typed = name.text();
    let resource = contract.kind().resource.as_deref().and_then(|id| id.rsplit('#').next());
    let (message, what) = match resource {
        Some(resource) => (format!("`{resource}` has no method `{typed}`"), "methods"),
        None => (format!("there is no function `{typed}`"), "functions"),
    };
    let error = ErrorKind::NoSuchFunction.error(message);
    let label = name.0.last().map_or("", |word| word.label);
    let named = |function: &&Function| function.label() == label;
    if let Some(function) = callable(contract).find(named) {
        let interface = if name.0.len() > 1 { function.interface() } else { "" };
        return error.with_help(format!("did you mean `{}`?", qualified(function, interface)));
    }
    if let Some(Role::Method(resource)) =
        contract.functions().iter().find(named).map(Function::role)
    {
        return error.with_help(format!(
            "`{label}` is a method: set a variable to a `{resource}` with `let x = …`, then call `x.{label}(…)`"
        ));
    }
    let near = nearest(label, callable(contract).map(Function::label));
    if let Some(function) = callable(contract).find(|function| Some(function.label()) == near) {
        let is_qualified = name.0.len() > own_name(function).len();
        let interface = if is_qualified { Interface::of(function).name } else { "" };
        return error.with_help(format!("did you mean `{}`?", qualified(function, interface)));
    }
    let names: Vec<_> = callable(contract).map(|function| qualified(function, "")).collect();
    error.with_help(suggest("", what, names.iter().map(String::as_str)))
}
