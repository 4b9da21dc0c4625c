//! From a [`Group`] back to TOML. The store keeps this text, so a new key is read and written, and no more.

use farcall_wire::text::Hex;

use super::Group;
use crate::policy::{exact_duration, exact_size, quote};

pub(super) fn group(group: &Group) -> String {
    let Group {
        ceiling,
        budgets,
        process,
        allows_async,
        trusted_keys,
        compile_time,
        compile_memory,
        world,
        private,
        callers,
        links,
    } = group;
    let keys = trusted_keys.iter().map(|key| format!("{{ hex = \"{}\" }}", Hex(&key.to_bytes())));
    let top = [
        ("public", private.then(|| "false".to_owned())),
        ("callers", list(callers.iter().map(|caller| quote(caller)))),
        ("process", process.then(|| "true".to_owned())),
        ("async", allows_async.then(|| "true".to_owned())),
        ("trusted-keys", list(keys)),
        ("compile-time", compile_time.map(|time| quote(&exact_duration(time)))),
        ("compile-memory", compile_memory.map(|size| quote(&exact_size(size)))),
    ];
    // An empty ceiling differs from none in the group `default`.
    let ceiling = ceiling.as_ref().map(|ceiling| match ceiling.to_toml() {
        text if text.is_empty() => "[allow]\n".to_owned(),
        text => text,
    });
    let links = links.iter().map(|(import, target)| (quote(import), Some(quote(target))));
    let parts = [
        table("", top),
        ceiling.unwrap_or_default(),
        table("[budget]\n", budgets.to_toml()),
        table("[links]\n", links),
        table("[world]\n", [("text", world.as_deref().map(long_text))]),
    ];
    Vec::from_iter(parts.into_iter().filter(|part| !part.is_empty())).join("\n")
}

/// The keys that have a value, under `header`, or nothing if none has.
fn table(
    header: &str,
    keys: impl IntoIterator<Item = (impl AsRef<str>, Option<String>)>,
) -> String {
    let line = |(key, value): (_, Option<String>)| {
        Some(format!("{} = {}\n", AsRef::<str>::as_ref(&key), value?))
    };
    let lines: String = keys.into_iter().filter_map(line).collect();
    if lines.is_empty() { lines } else { format!("{header}{lines}") }
}

fn list(items: impl Iterator<Item = String>) -> Option<String> {
    let items = Vec::from_iter(items);
    (!items.is_empty()).then(|| format!("[{}]", items.join(", ")))
}

/// A string that keeps its lines, if it holds nothing that would need an escape.
fn long_text(text: &str) -> String {
    let has_control = text.contains(|c: char| c.is_control() && c != '\n');
    match text.ends_with('\n') && !has_control && !text.contains("'''") {
        true => format!("'''\n{text}'''"),
        false => quote(text),
    }
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, sample::subsequence};

    use super::{super::read::Origin, *};
    use crate::{policy::tests::seeded, tenant::SigningKey};

    const LINES: [&str; 15] = [
        "public = false",
        "callers = ['gateway', 'cert:é \"x\"', 'service:shop/*']",
        "process = true",
        "async = true",
        "compile-time = '1.5s'",
        "compile-memory = '100MB'",
        "allow.state = false",
        "allow.http = 'https://a.test'",
        "limits.queue = 0",
        "budget.memory = 12345",
        "budget.cpu = 3",
        "budget.compiled = '1GiB'",
        "links.'a:b/c@1.0.0' = 'farcall://a.test/x'",
        "links.'f' = 'api?key=1'",
        "world.text = \"package a:b; world w {\\n/// It's '''\\nexport f: func(); }\"",
    ];

    #[test]
    fn every_budget_is_written() {
        let value = |key: &str| match key {
            "rate" | "requests-out" => "'7/s'",
            _ => "7",
        };
        for key in super::super::budgets::KEYS {
            let group = Group::parse(&format!("budget.{key} = {}", value(key))).unwrap();
            assert_ne!(group, Group::default());
            assert_eq!(Group::parse(&group.to_toml()), Ok(group), "{key}");
        }
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn what_is_read_is_written_and_read_back_from_anywhere(
            lines in subsequence(&LINES[..], 0..=LINES.len()),
            is_signed: bool,
        ) {
            let mut group = Group::parse(&lines.join("\n")).unwrap();
            group.trusted_keys.extend(is_signed.then(|| SigningKey::generate().public_key()));
            for origin in [Origin::Local, Origin::Request, Origin::Store] {
                prop_assert_eq!(Group::parse_from(&group.to_toml(), origin), Ok(group.clone()));
            }
        }

        #[test]
        fn any_text_of_a_world_is_stored_as_it_is(text in "([a'\"\\\\\r\n\té\u{0}]|'''){0,8}") {
            let group = Group { world: Some(text.into()), ..Group::default() };
            prop_assert_eq!(Group::parse_from(&group.to_toml(), Origin::Store), Ok(group));
        }
    }
}
