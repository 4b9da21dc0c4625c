//! The shape of an EXPR, before any type is known. `name(…)` may yet be a call or a variant's case.

#![expect(missing_docs, reason = "most parts of the tree are named for the text that they hold")]

use std::ops::Range;

use farcall_wire::text::Escaped;

/// One parsed EXPR.
#[derive(Debug, PartialEq)]
pub struct Statement<'a> {
    /// The variable after `let`.
    pub variable: Option<&'a str>,
    pub chain: Chain<'a>,
}

/// A value, or something that gives one.
#[derive(Debug, PartialEq)]
pub enum Node<'a> {
    Number(&'a str),
    Char(char),
    String(String),
    /// A list of nothing but numbers from 0 to 255, at one byte each.
    Bytes(Vec<u8>),
    List(Vec<Node<'a>>),
    Tuple(Vec<Node<'a>>),
    Record(Vec<(&'a str, Node<'a>)>),
    Flags(Vec<&'a str>),
    Chain(Box<Chain<'a>>),
}

/// `head.step(…).step[3]`: a keyword, a case, a variable, or calls.
#[derive(Debug, PartialEq)]
pub struct Chain<'a> {
    pub text: &'a str,
    /// The URL in a leading `<counter URL>`.
    pub reference: Option<&'a str>,
    pub steps: Vec<Step<'a>>,
    /// For each step, how much of the text comes before it.
    pub starts: Vec<usize>,
}

#[derive(Debug, PartialEq)]
pub enum Step<'a> {
    Word(Word<'a>),
    Index(usize),
}

/// `ns:pkg/label@version(arguments)`, of which only the label is needed.
#[derive(Debug, PartialEq)]
pub struct Word<'a> {
    pub package: Option<&'a str>,
    pub label: &'a str,
    /// Whether a `%` keeps it from being a keyword.
    pub escaped: bool,
    pub version: Option<&'a str>,
    pub arguments: Option<Vec<Node<'a>>>,
}

impl<'a> Chain<'a> {
    /// The first word, if the chain starts with one that has no package or version.
    pub fn head(&self) -> Option<&Word<'a>> {
        let word = self.steps.first()?.word()?;
        (self.reference.is_none() && word.package.is_none() && word.version.is_none())
            .then_some(word)
    }

    /// The text before `rest`, which are its last steps.
    pub fn before(&self, rest: &[Step<'_>]) -> &'a str {
        &self.text[..self.starts[self.steps.len() - rest.len()]]
    }

    /// The head, if nothing follows it.
    pub fn lone_word(&self) -> Option<&Word<'a>> {
        self.head().filter(|_| self.steps.len() == 1)
    }
}

impl<'a> Step<'a> {
    pub fn word(&self) -> Option<&Word<'a>> {
        match self {
            Step::Word(word) => Some(word),
            Step::Index(_) => None,
        }
    }
}

impl Word<'_> {
    pub fn is_keyword(&self) -> bool {
        !self.escaped && wasm_wave::lex::Keyword::decode(self.label).is_some()
    }
}

impl<'a> Node<'a> {
    pub fn lone_word(&self) -> Option<&Word<'a>> {
        match self {
            Node::Chain(chain) => chain.lone_word(),
            _ => None,
        }
    }

    /// Describes the node for "found …" in an error.
    pub fn describe(&self) -> String {
        match self {
            Node::Number(text) => format!("the number {}", shorten(text)),
            Node::Char(c) => format!("the char {c:?}"),
            Node::String(text) => format!("the string {:?}", shorten(text)),
            Node::Bytes(_) | Node::List(_) => "a list".to_owned(),
            Node::Tuple(items) => format!("a tuple of {}", items.len()),
            Node::Record(_) => "a record".to_owned(),
            Node::Flags(_) => "flags".to_owned(),
            Node::Chain(chain) => format!("`{}`", shorten(chain.text)),
        }
    }
}

/// Text that is not an EXPR.
#[derive(Debug)]
pub struct SyntaxError {
    pub message: String,
    pub help: Option<&'static str>,
    pub span: Range<usize>,
}

impl SyntaxError {
    pub fn new(span: Range<usize>, message: impl Into<String>) -> Self {
        Self { message: message.into(), help: None, span }
    }

    pub fn help(self, help: &'static str) -> Self {
        Self { help: Some(help), ..self }
    }

    /// The column, from 1, in the line of `source` that holds the mistake.
    pub fn column(&self, source: &str) -> usize {
        self.line(source).0.chars().count() + 1
    }

    /// The text around the mistake, and a line of carets to go under it.
    pub fn snippet(&self, source: &str) -> [String; 2] {
        const AROUND: usize = 40;
        let (before, after) = self.line(source);
        let start = before.char_indices().rev().nth(AROUND - 1).map_or(0, |(at, _)| at);
        let end = after.char_indices().nth(AROUND).map_or(after.len(), |(at, _)| at);
        let shown = |text: &str| Escaped(&text.replace('\t', " ")).to_string();
        let cut = |is_cut: bool| if is_cut { "…" } else { "" };
        let before = format!("{}{}", cut(start > 0), shown(&before[start..]));
        let marked = shown(&after[..self.span.len().min(end)]);
        let width = <str as unicode_width::UnicodeWidthStr>::width;
        [
            format!("{before}{}{}", shown(&after[..end]), cut(end < after.len())),
            " ".repeat(width(&before)) + &"^".repeat(width(&marked).max(1)),
        ]
    }

    fn line<'s>(&self, source: &'s str) -> (&'s str, &'s str) {
        let (before, after) = source.split_at(self.span.start);
        let before = before.rsplit('\n').next().unwrap_or_default();
        (before, after.lines().next().unwrap_or_default())
    }
}

/// The start of `text`, for an error.
pub fn shorten(text: &str) -> String {
    match text.char_indices().nth(40) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.to_owned(),
    }
}
