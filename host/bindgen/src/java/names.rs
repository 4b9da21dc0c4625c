//! Java names for WIT's, and the JDK's classes that a map may name without their package.

use std::collections::{HashMap, HashSet};

use heck::{ToLowerCamelCase, ToShoutySnakeCase, ToSnakeCase, ToUpperCamelCase};

/// The Java package for items outside any WIT package.
const ROOT_PACKAGE: &str = "wit";

const KEYWORDS: &str = "abstract assert boolean break byte case catch char class const continue \
    default do double else enum extends false final finally float for goto if implements import \
    instanceof int interface long native new null package private protected public return short \
    static strictfp super switch synchronized this throw throws transient true try void volatile \
    while yield";

/// The methods of `java.lang.Object`.
const INHERITED: &str = "clone equals finalize getClass hashCode notify notifyAll toString wait";

const JDK: [(&str, &str); 6] = [
    (
        "java.lang",
        "Object String Boolean Byte Character Short Integer Long Float Double Number Void Iterable \
         Exception RuntimeException IllegalArgumentException IllegalStateException \
         UnsupportedOperationException ArithmeticException Override SuppressWarnings",
    ),
    (
        "java.util",
        "Collection List ArrayList LinkedList Vector Queue Deque ArrayDeque Set HashSet \
         LinkedHashSet SortedSet NavigableSet TreeSet Map HashMap LinkedHashMap SortedMap \
         NavigableMap TreeMap Hashtable Date NoSuchElementException",
    ),
    ("java.util.concurrent", "ConcurrentMap ConcurrentHashMap"),
    ("java.math", "BigDecimal BigInteger"),
    ("java.io", "Serializable IOException FileNotFoundException"),
    ("java.rmi", "Remote RemoteException"),
];

/// The class names in use. No two differ only in case, since their files would clash.
#[derive(Default)]
pub(super) struct ClassNames {
    names: HashSet<String>,
    clashes: HashMap<String, usize>,
}

impl ClassNames {
    /// A free class in `package` for the WIT name `label`. After a clash `kind` is added, and then
    /// a number.
    pub(super) fn class(&mut self, package: &str, label: &str, kind: &str) -> String {
        let simple = identifier(label.to_upper_camel_case());
        let plain = join(package, &simple);
        if jdk_package(&simple).is_none() && self.reserve(&plain) {
            return plain;
        }
        self.numbered(plain + kind)
    }

    /// `name` if it is free, or else with a number.
    pub(super) fn numbered(&mut self, name: String) -> String {
        let mut candidate = name.clone();
        while !self.reserve(&candidate) {
            let clashes = self.clashes.entry(name.clone()).or_insert(1);
            *clashes += 1;
            candidate = format!("{name}{clashes}");
        }
        candidate
    }

    pub(super) fn reserve(&mut self, name: &str) -> bool {
        self.names.insert(name.to_lowercase())
    }
}

/// `acme.bank` for `acme:bank/accounts@1.0.0`.
pub(super) fn package(interface: &str) -> String {
    let Some((package, _)) = interface.split_once('/') else { return ROOT_PACKAGE.to_owned() };
    let part = |part: &str| match identifier(part.to_snake_case()) {
        // Only the JDK may define classes there.
        part if part == "java" => part + "_",
        part => part,
    };
    package.split(':').map(part).collect::<Vec<_>>().join(".")
}

/// `acme:bank/accounts` and `accounts`, for `acme:bank/accounts@1.0.0`.
pub(super) fn interface_keys(interface: &str) -> [&str; 2] {
    let full = interface.split('@').next().filter(|name| !name.is_empty()).unwrap_or("world");
    [full, full.rsplit('/').next().unwrap_or(full)]
}

/// A method, a field or a parameter.
pub(super) fn member(label: &str) -> String {
    match identifier(label.to_lower_camel_case()) {
        name if INHERITED.split(' ').any(|word| word == name) => name + "_",
        name => name,
    }
}

pub(super) fn constant(label: &str) -> String {
    identifier(label.to_shouty_snake_case())
}

pub(super) fn nested_class(label: &str) -> String {
    identifier(label.to_upper_camel_case())
}

/// The package, which may be empty, and the rest.
pub(super) fn split(class: &str) -> (&str, &str) {
    class.rsplit_once('.').unwrap_or(("", class))
}

/// The binary name of a class that is written as `parts`, with dots between.
pub(super) fn qualify(parts: &[&str], package: Option<&str>) -> String {
    let outermost = parts.iter().position(|part| part.starts_with(char::is_uppercase));
    let (written, classes) = parts.split_at(outermost.unwrap_or(parts.len().saturating_sub(1)));
    let class = classes.join("$");
    match jdk_package(&class).or(package) {
        _ if !written.is_empty() => format!("{}.{class}", written.join(".")),
        package => join(package.unwrap_or_default(), &class),
    }
}

fn join(package: &str, class: &str) -> String {
    if package.is_empty() { class.to_owned() } else { format!("{package}.{class}") }
}

/// The shortest way to write the class with this binary name, in a map of `package`.
pub fn spell(class: &str, package: &str) -> String {
    let (own, simple) = split(class);
    let means_it =
        |text: &String| qualify(&Vec::from_iter(text.split('.')), Some(package)) == class;
    let forms =
        [simple.replace('$', "."), simple.to_owned(), class.replace('$', "."), class.to_owned()];
    let plain =
        forms.into_iter().find(|text| !text.split('.').any(str::is_empty) && means_it(text));
    plain.unwrap_or_else(|| format!("{}/{simple}", own.replace('.', "/")))
}

pub(super) fn is_package(text: &str) -> bool {
    let is_part = |part: &str| {
        part.chars().all(|c| c.is_alphanumeric() || c == '_') && identifier(part.into()) == part
    };
    text.split('.').all(is_part)
}

fn jdk_package(simple: &str) -> Option<&'static str> {
    let found = JDK.iter().find(|(_, classes)| classes.split(' ').any(|class| class == simple));
    found.map(|(package, _)| *package)
}

fn identifier(name: String) -> String {
    if !name.starts_with(|c: char| c.is_alphabetic() || c == '_') {
        format!("x{name}")
    } else if KEYWORDS.split(' ').any(|keyword| keyword == name) {
        name + "_"
    } else {
        name
    }
}
