//! What is wrong with a policy or config file, shown at the place where it is wrong.

use std::{fmt, ops::Range};

use annotate_snippets::{AnnotationKind, Level, Renderer, Snippet};
use farcall_wire::text::Escaped;

/// A mistake in a policy, a host's config file, a size or a duration.
///
/// It prints as several lines: what is wrong, the file and line, and what to write instead.
#[derive(Clone, PartialEq, Eq)]
pub struct PolicyError(String);

impl fmt::Display for PolicyError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

// This is what `unwrap` and a failing `main` print, so it is written for people.
impl fmt::Debug for PolicyError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for PolicyError {}

impl PolicyError {
    /// The mistake as the failure of a call. The lines that show its place become notes.
    pub(crate) fn into_error(self, kind: farcall_wire::ErrorKind) -> farcall_wire::Error {
        let mut lines = self.0.lines();
        let error = kind.error(lines.next().unwrap_or_default());
        lines.fold(error, |error, line| {
            match line.trim_start_matches([' ', '=']).strip_prefix("help: ") {
                Some(help) => error.with_help(help),
                None => error.with_note(line),
            }
        })
    }
}

/// A [`PolicyError`] before it is rendered with the text of its file.
#[derive(Debug)]
pub(crate) struct Mistake {
    message: String,
    help: Option<String>,
    span: Option<Range<usize>>,
    redact: bool,
}

impl Mistake {
    pub(crate) fn new(message: impl Into<String>) -> Self {
        Self { message: message.into(), help: None, span: None, redact: false }
    }

    pub(crate) fn help(self, help: impl Into<String>) -> Self {
        Self { help: Some(help.into()), ..self }
    }

    /// The mistake as the failure of a call, where there is no file to point into.
    pub(crate) fn into_error(self, kind: farcall_wire::ErrorKind) -> farcall_wire::Error {
        self.help.into_iter().fold(kind.error(self.message), farcall_wire::Error::with_help)
    }

    pub(super) fn at(self, span: Range<usize>) -> Self {
        Self { span: Some(span), ..self }
    }

    /// Shows nothing past the marked place, because a secret may be there.
    pub(super) fn redacted(self) -> Self {
        Self { redact: true, ..self }
    }

    pub(super) fn within(self, file: &str, text: &str) -> PolicyError {
        let Some(span) = self.span.clone() else { return self.into() };
        let span = text.floor_char_boundary(span.start)..text.ceil_char_boundary(span.end);
        let shown = if self.redact { &text[..span.end] } else { text };
        let snippet =
            Snippet::source(shown).path(file).annotation(AnnotationKind::Primary.span(span));
        let help = self.help.iter().map(|help| Level::HELP.message(Escaped(help).to_string()));
        let title = Level::ERROR.no_name().primary_title(Escaped(&self.message).to_string());
        PolicyError(Renderer::plain().render(&[title.element(snippet).elements(help)]))
    }
}

impl From<Mistake> for PolicyError {
    fn from(mistake: Mistake) -> Self {
        let message = Escaped(&mistake.message);
        Self(match &mistake.help {
            Some(help) => format!("{message}\n  help: {}", Escaped(help)),
            None => message.to_string(),
        })
    }
}

impl From<&farcall_wire::Error> for Mistake {
    fn from(error: &farcall_wire::Error) -> Self {
        error.help().into_iter().fold(Self::new(error.message()), Self::help)
    }
}
