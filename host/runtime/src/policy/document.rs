//! A TOML file as people save it: any common encoding and line ending in, a tree or a pointed
//! error out. Policies and the host's config file are both read through here.

use std::{
    ops::Range,
    path::{Path, PathBuf},
};

use farcall_wire::text::{Detect, Size, decode};
use toml::{
    Spanned,
    de::{DeTable, DeValue},
};

use super::{Mistake, PolicyError, node::Node, pasted::Pasted};
use crate::base::files::read_at_most;

const MAX_FILE_SIZE: usize = 1 << 20;

/// The text of one file, and what is needed to make sense of it.
pub(crate) struct Document {
    name: String,
    pub(super) text: String,
    /// Where relative paths start. If it is empty, that is the current folder.
    pub(super) folder: PathBuf,
    /// Whether invalid bytes were replaced in decoding, which does no harm in a comment.
    pub(super) damaged: bool,
    pub(super) layout: &'static Layout,
}

/// One kind of file.
pub(crate) struct Layout {
    /// What messages call this kind of file.
    pub kind: &'static str,
    /// The file's top-level tables, and the keys of each.
    pub tables: &'static [(&'static str, &'static [&'static str])],
}

impl Document {
    pub(crate) fn open(path: &Path, layout: &'static Layout) -> Result<Self, PolicyError> {
        let name = path.display().to_string();
        let bytes = read_at_most(path, MAX_FILE_SIZE as u64 + 1).map_err(|why| {
            Mistake::new(format!("cannot read the {} {name}: {why}", layout.kind))
        })?;
        check_size(bytes.len(), &name, layout)?;
        let decoded = decode(&bytes, Detect::ByContent);
        let (damaged, Ok(text) | Err(text)) = (decoded.is_err(), decoded);
        if text.contains('\0') {
            let mistake = Mistake::new(format!("{name} is not a text file"));
            return Err(mistake.help(format!("a {} is TOML", layout.kind)).into());
        }
        let folder = path.parent().unwrap_or(path).to_owned();
        Ok(Self { name, text: normalize(&text), folder, damaged, layout })
    }

    pub(crate) fn new(text: &str, layout: &'static Layout) -> Result<Self, PolicyError> {
        check_size(text.len(), "the text", layout)?;
        let name = format!("<{}>", layout.kind);
        Ok(Self { name, text: normalize(text), folder: PathBuf::new(), damaged: false, layout })
    }

    pub(crate) fn into_text(self) -> String {
        self.text
    }

    /// Parses the text, and hands its top level to `read`. If that fails, lines that were
    /// [pasted](super::pasted) are moved to their tables, and it is read again.
    pub(crate) fn read<T>(
        &self,
        read: impl Fn(Node<'_>) -> Result<T, Mistake>,
    ) -> Result<T, PolicyError> {
        let read_table = |table: Spanned<DeTable<'_>>| {
            let root = Spanned::new(table.span(), DeValue::Table(table.into_inner()));
            read(Node::root(self, &root))
        };
        let parsed = DeTable::parse(&self.text).map_err(|error| self.explain(&error));
        let outcome = parsed.and_then(read_table).or_else(|mistake| {
            let Some(pasted) = Pasted::find(&self.text, self.layout) else { return Err(mistake) };
            let rest = DeTable::parse(&pasted.rest).map_err(|error| self.explain(&error))?;
            pasted.add_to(rest).unwrap_or(Err(mistake)).and_then(read_table)
        });
        outcome.map_err(|mistake| mistake.within(&self.name, &self.text))
    }

    /// Names the usual causes of a syntax error, which the parser describes only by their effect.
    fn explain(&self, error: &toml::de::Error) -> Mistake {
        let mistake = Mistake::new(format!("this is not valid TOML: {}", error.message()));
        let Some(span) = error.span() else { return mistake };
        let whole = self.line_at(span.start);
        let line = &self.text[whole.clone()];
        let code = line.split('#').next().unwrap_or(line);
        let find = |suspect: fn(char) -> bool| {
            let (at, c) = code.char_indices().find(|(_, c)| suspect(*c))?;
            Some(whole.start + at..whole.start + at + c.len_utf8())
        };
        if let Some(span) = find(|c| "“”„‘’«»".contains(c)) {
            let help = "an editor changed the quotes: use straight ones (\")";
            return Mistake::new("this is a curly quote").help(help).at(span);
        }
        if let Some(span) = find(|c| !c.is_ascii() && (c.is_whitespace() || c == '\u{200b}')) {
            let help = "it may have been pasted from a web page: replace it with a plain space";
            return Mistake::new("this is a special kind of space").help(help).at(span);
        }
        match syntax_help(code.trim(), error.message()) {
            Some(help) => mistake.help(help).at(span),
            None => mistake.at(span),
        }
    }

    fn line_at(&self, offset: usize) -> Range<usize> {
        let (before, after) = self.text.split_at(self.text.floor_char_boundary(offset));
        let start = before.rfind('\n').map_or(0, |at| at + 1);
        start..before.len() + after.find('\n').unwrap_or(after.len())
    }
}

fn syntax_help(line: &str, message: &str) -> Option<String> {
    if line.contains('\\') && (message.contains("escape") || message.contains("unicode")) {
        return Some(r"put a path with backslashes in single quotes: 'C:\data'".into());
    }
    if line.starts_with("```") {
        return Some("this line is Markdown, copied along with the TOML: remove it".into());
    }
    if line.starts_with(';') || line.starts_with("//") {
        return Some("a comment starts with `#`".into());
    }
    if line.starts_with('{') || (line.contains(':') && !line.contains('=')) {
        return Some("the file is TOML: tables such as `[name]`, and `key = \"value\"`".into());
    }
    let (key, value) = line.split_once('=').map(|(key, value)| (key.trim(), value.trim()))?;
    if key.contains([':', '/']) && !key.contains(['"', '\'']) {
        return Some(format!("put the name in quotes: \"{key}\""));
    }
    let bare = value.starts_with(|c| !"\"'[{".contains(c)) && !message.contains("duplicate");
    bare.then(|| format!("put text in quotes: {key} = \"{value}\""))
}

fn check_size(size: usize, name: &str, layout: &Layout) -> Result<(), Mistake> {
    if size <= MAX_FILE_SIZE {
        return Ok(());
    }
    let largest = Size(MAX_FILE_SIZE as u64);
    Err(Mistake::new(format!("{name} is over {largest}, which is too large for a {}", layout.kind)))
}

/// Drops the marks that editors leave at either end, and ends every line the same way.
fn normalize(text: &str) -> String {
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
    text.replace("\r\n", "\n").replace('\r', "\n")
}
