//! WIT's names and comments as Rust's. No two names in a [`Scope`] are equal, and none is a keyword.

use std::collections::HashSet;

use heck::{ToSnakeCase, ToUpperCamelCase};
use proc_macro2::{Ident, Span, TokenStream};
use quote::quote;
use wit_parser::Docs;

const KEYWORDS: &str = "Self abstract as async await become box break const continue crate do dyn \
    else enum extern false final fn for gen if impl in let loop macro match mod move mut override \
    priv pub ref return self static struct super trait true try type typeof unsafe unsized use \
    virtual where while yield";

/// The names that are taken in one Rust namespace.
#[derive(Default)]
pub(super) struct Scope(HashSet<String>);

impl Scope {
    /// Takes `name`, with as many `_` after it as it needs to be free.
    pub(super) fn take(&mut self, name: &str) -> Ident {
        let mut name = name.to_owned();
        while KEYWORDS.split(' ').any(|keyword| keyword == name) || !self.0.insert(name.clone()) {
            name.push('_');
        }
        Ident::new(&name, Span::call_site())
    }

    pub(super) fn snake(&mut self, name: &str) -> Ident {
        self.take(&name.to_snake_case())
    }

    pub(super) fn camel(&mut self, name: &str) -> Ident {
        self.take(&name.to_upper_camel_case())
    }

    pub(super) fn has(&self, name: &str) -> bool {
        self.0.contains(name)
    }
}

/// WIT's comment, or else `fallback`, as a doc comment that holds no doctest.
pub(super) fn docs(docs: &Docs, fallback: &str) -> TokenStream {
    let text = docs.contents.as_deref().filter(|text| !text.trim().is_empty()).unwrap_or(fallback);
    let mut fenced = false;
    let lines = text.lines().map(|line| {
        let bare = line.trim_start();
        if bare.starts_with("```") || bare.starts_with("~~~") {
            fenced = !fenced;
            format!("{}{}", &bare[..3], if fenced { "text" } else { "" })
        } else if fenced || bare.len() == line.len() {
            line.to_owned()
        } else {
            // A deeper indent could start a block of code.
            format!("  {bare}")
        }
    });
    let text = lines.collect::<Vec<_>>().join("\n");
    quote!(#[doc = #text])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn code_in_a_comment_is_no_doctest() {
        let contents = Some("Use:\n```\n    f(1)\n```\n\n    f(2)".to_owned());
        let expected = quote!(#[doc = "Use:\n```text\n    f(1)\n```\n\n  f(2)"]);
        assert_eq!(docs(&Docs { contents }, "").to_string(), expected.to_string());
    }
}
