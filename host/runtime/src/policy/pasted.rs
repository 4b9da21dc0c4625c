//! Lines that were pasted from a refusal, such as `allow.http = ["https://api.example.com"]`.
//!
//! TOML puts a dotted key under the table above it, and lets no table or list be given twice, so no
//! line could be pasted into every file. Such lines are therefore read alone, and merged with the rest.

use std::ops::Range;

use toml::{
    Spanned,
    de::{DeArray, DeTable, DeValue},
};

use super::{Mistake, document::Layout};

/// A file, split into its pasted lines and the rest.
pub(super) struct Pasted<'a> {
    text: &'a str,
    /// The text with spaces in place of the lines, so that every offset holds.
    pub rest: String,
    lines: Vec<(Range<usize>, DeTable<'a>)>,
}

impl<'a> Pasted<'a> {
    /// Returns `None` if the text has no such line.
    pub fn find(text: &'a str, layout: &Layout) -> Option<Self> {
        let is_policy = layout.tables.iter().any(|(name, _)| *name == "allow");
        let mut pasted = Self { text, rest: String::new(), lines: Vec::new() };
        // In a config, this is `service.NAME` or `group.NAME` of the last header.
        let mut owner = None;
        for line in text.split_inclusive('\n') {
            let start = pasted.rest.len();
            if !is_policy && line.trim_start().starts_with('[') {
                owner = parse_at(line, start).map_or(owner, |header| owner_of(&header));
            }
            let table = match line.split(['.', '=']).next().unwrap_or_default().trim() {
                "allow" | "limits" if is_policy => parse_at(line, start),
                "allow" | "limits" => owner.clone().zip(parse_at(line, start)).map(nested),
                "group" if !is_policy && line.trim_start().starts_with("group.") => {
                    parse_at(line, start)
                }
                _ => None,
            };
            match table {
                Some(table) => {
                    pasted.rest += &format!("{}\n", " ".repeat(line.len() - 1));
                    pasted.lines.push((start..start + line.len(), table));
                }
                None => pasted.rest += line,
            }
        }
        (!pasted.lines.is_empty()).then_some(pasted)
    }

    /// Merges the lines into the parsed rest. Returns `None` if one of them is only a part of a
    /// value of several lines.
    pub fn add_to<'b>(
        &'b self,
        mut rest: Spanned<DeTable<'b>>,
    ) -> Option<Result<Spanned<DeTable<'b>>, Mistake>> {
        if rest.get_ref().values().any(|value| self.is_inside(value)) {
            return None;
        }
        let mut lines = self.lines.iter();
        let merged = lines.try_for_each(|(_, line)| self.merge(rest.get_mut(), line.clone()));
        Some(merged.map(|()| rest))
    }

    fn is_inside(&self, value: &Spanned<DeValue<'_>>) -> bool {
        let span = value.span();
        let next = self.lines.partition_point(|(line, _)| line.start <= span.start);
        let holds_line = || self.lines.get(next).is_some_and(|(line, _)| line.start < span.end);
        // Only a value that is written in one piece has a span that covers what it holds.
        let is_whole = || !self.text[span.clone()].starts_with("[[");
        match value.get_ref() {
            DeValue::Table(table) if !self.text[span.clone()].starts_with('{') => {
                table.values().any(|value| self.is_inside(value))
            }
            DeValue::Array(items) if !is_whole() => items.iter().any(|it| self.is_inside(it)),
            _ => holds_line(),
        }
    }

    fn merge<'b>(&self, table: &mut DeTable<'b>, added: DeTable<'b>) -> Result<(), Mistake> {
        for (key, value) in added {
            let Some(old) = table.get_mut(&key) else {
                table.insert(key, value);
                continue;
            };
            let (old_span, span) = (old.span(), value.span());
            match (old.get_mut(), value.into_inner()) {
                (DeValue::Table(old), DeValue::Table(added)) => self.merge(old, added)?,
                (DeValue::Array(old), DeValue::Array(added)) => {
                    added.into_iter().for_each(|item| old.push(item));
                }
                // Any other value is a list of one.
                (old, DeValue::Array(mut added)) => {
                    added.push(Spanned::new(old_span, old.clone()));
                    *old = DeValue::Array(added);
                }
                _ if self.text[old_span.clone()] == self.text[span] => {}
                _ => {
                    let twice = Mistake::new(format!("`{}` is given twice", key.get_ref()));
                    return Err(twice.help("remove this value, or the other").at(old_span));
                }
            }
        }
        Ok(())
    }
}

type Key<'a> = Spanned<toml::de::DeString<'a>>;

fn owner_of<'a>(header: &DeTable<'a>) -> Option<[Key<'a>; 2]> {
    let (kind, names) = header.iter().next()?;
    let name = names.get_ref().as_table()?.keys().next()?;
    ["service", "group"].contains(&kind.get_ref().as_ref()).then(|| [kind.clone(), name.clone()])
}

fn nested<'a>((path, table): ([Key<'a>; 2], DeTable<'a>)) -> DeTable<'a> {
    path.into_iter().rev().fold(table, |inner, key| {
        let value = Spanned::new(key.span(), DeValue::Table(inner));
        DeTable::from_iter([(key, value)])
    })
}

/// Parses one line, which is at `offset` in its file.
fn parse_at(line: &str, offset: usize) -> Option<DeTable<'_>> {
    Some(shifted(DeTable::parse(line).ok()?.into_inner(), offset))
}

fn shifted(table: DeTable<'_>, by: usize) -> DeTable<'_> {
    let entries = table.into_iter().map(|(key, value)| {
        (Spanned::new(shift(key.span(), by), key.into_inner()), shifted_value(value, by))
    });
    entries.collect()
}

fn shifted_value(value: Spanned<DeValue<'_>>, by: usize) -> Spanned<DeValue<'_>> {
    let span = shift(value.span(), by);
    let value = match value.into_inner() {
        DeValue::Table(table) => DeValue::Table(shifted(table, by)),
        DeValue::Array(items) => {
            DeValue::Array(items.into_iter().map(|it| shifted_value(it, by)).collect::<DeArray>())
        }
        other => other,
    };
    Spanned::new(span, value)
}

fn shift(span: Range<usize>, by: usize) -> Range<usize> {
    span.start + by..span.end + by
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, sample::select};

    use crate::policy::{Policy, tests::seeded};

    const POLICY: &str = "[allow]\nhttp = 'https://a.test'\n[[allow.dirs]]\nhost = '/a'\n\
        guest = '/a'\n[allow.env]\nA = 'é'\n[limits]\nqueue = 5\n";

    #[test]
    fn a_line_means_the_same_wherever_it_is_pasted() {
        let hints = "allow.http = ['https://b.test']\nallow.http = ['https://c.test']  # why\n\
            allow = { tcp = ['d.test:1'], networks = ['10.0.0.1'] }\nlimits.memory = '1MiB'\n\
            allow.dirs = [{ host = '/a', guest = '/a', write = true }]\n";
        let expected = "[allow]\nhttp = ['https://b.test', 'https://a.test', 'https://c.test']\n\
            tcp = 'd.test:1'\nnetworks = '10.0.0.1'\nenv.A = 'é'\n\
            dirs = { host = '/a', guest = '/a', write = true }\n[limits]\nqueue = 5\nmemory = '1MiB'";
        for at in POLICY.match_indices('\n').map(|(at, _)| at + 1).chain([0]) {
            let text = [&POLICY[..at], hints, &POLICY[at..]].concat();
            assert_eq!(Policy::parse(&text), Policy::parse(expected), "{text}");
        }
    }

    #[test]
    fn a_second_value_is_refused_and_a_mistake_is_shown_on_its_line() {
        let error = |line| Policy::parse(&format!("{POLICY}{line}")).unwrap_err().to_string();
        assert!(error("limits.queue = 6").contains("`queue` is given twice"));
        assert!(error("allow.htp = []").contains("<policy>:10:7"));
    }

    #[test]
    fn a_line_inside_a_string_allows_nothing() {
        let text = "[allow.env]\nA = '''\nallow.state = true\n'''\n";
        assert!(!Policy::parse(text).unwrap().allows_state());
        assert!(Policy::parse(&format!("{text}allow.tcp = ['a.test:1']")).is_err());
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn what_is_read_from_any_mix_of_lines_can_be_stored(lines in prop::collection::vec(select(&[
            "[allow]", "[limits]", "[[allow.dirs]]", "allow.http = ['https://a.test']", "http = [",
            "]", "allow.env.A = 'é'", "allow = 1", "limits.queue = 1", "allow", "env = {", "}",
        ][..]), 0..6)) {
            if let Ok(policy) = Policy::parse(&lines.join("\n")) {
                prop_assert_eq!(Policy::parse(&policy.to_toml()), Ok(policy));
            }
        }
    }
}
