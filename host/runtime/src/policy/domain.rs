//! The DNS names that apps are served at, and a ceiling's rules for them.

use super::{Mistake, Policy, line};

const MAX_NAME: usize = 253;
const MAX_LABEL: usize = 63;

/// A name as a browser sends it: in lower case and in ASCII, with no final dot.
pub(crate) fn parse_domain(text: &str) -> Result<String, Mistake> {
    let is_label = |label: &str| {
        (1..=MAX_LABEL).contains(&label.len())
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    let text = text.trim();
    match url::Host::parse(text.strip_suffix('.').unwrap_or(text)) {
        Ok(url::Host::Domain(name)) if name.len() <= MAX_NAME && name.split('.').all(is_label) => {
            Ok(name)
        }
        _ => Err(Mistake::new(format!("`{text:.260}` is not a DNS name"))
            .help("write one such as shop.example.com, with no scheme, port or path")),
    }
}

/// A name, or `*.NAME` for every name below it.
pub(super) fn parse_rule(text: &str) -> Result<String, Mistake> {
    match text.trim().strip_prefix("*.") {
        Some(parent) => parse_domain(parent).map(|parent| format!("*.{parent}")),
        None => parse_domain(text),
    }
}

impl Policy {
    /// Whether this ceiling lets its group serve an app at `domain`.
    pub(crate) fn allows_domain(&self, domain: &str) -> bool {
        self.domains.iter().any(|rule| match rule.strip_prefix('*') {
            Some(suffix) => domain.ends_with(suffix),
            None => rule == domain,
        })
    }

    pub(crate) fn lists_domains(&self) -> bool {
        !self.domains.is_empty()
    }
}

/// The line of a ceiling that allows `domain`.
pub(crate) fn domain_line(domain: &str) -> String {
    line::list("domains", domain)
}

#[cfg(test)]
mod tests {
    use farcall_wire::arbitrary::seeded;
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_rule_matches_whole_labels() {
        let ceiling: Policy = "allow.domains = ['Shop.Example.', '*.acme.test']".parse().unwrap();
        assert_eq!(Policy::parse(&ceiling.to_toml()).unwrap(), ceiling);
        for (domain, expected) in [
            ("shop.example", true),
            ("a.shop.example", false),
            ("a.b.acme.test", true),
            ("acme.test", false),
            ("not-acme.test", false),
        ] {
            assert_eq!(ceiling.allows_domain(domain), expected, "{domain}");
        }
    }

    proptest! {
        #![proptest_config(seeded(512))]

        #[test]
        fn a_name_that_parses_is_plain_and_stays_as_it_is(text in "[a-cA-C1ü.:/*% -]{0,12}") {
            if let Ok(name) = parse_domain(&text) {
                prop_assert!(!name.contains(['/', ':', '*', ' ', 'A']));
                prop_assert_eq!(parse_domain(&name).ok(), Some(name));
            }
        }
    }
}
