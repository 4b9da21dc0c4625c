//! One key and its value in a [`Document`]. Each reader takes the forms that people write, and
//! each mistake points at its place.

use std::{
    ops::{Range, RangeInclusive},
    path::{Path, PathBuf},
    time::Duration,
};

use farcall_wire::text::{Size, nearest};
use toml::{Spanned, de::DeValue};

use super::{Mistake, document::Document, units};
use crate::base::Frequency;

#[derive(Clone)]
pub(crate) struct Node<'a> {
    document: &'a Document,
    key: &'a str,
    key_span: Range<usize>,
    value: &'a Spanned<DeValue<'a>>,
}

impl<'a> Node<'a> {
    pub(super) fn root(document: &'a Document, value: &'a Spanned<DeValue<'a>>) -> Self {
        Self { document, key: "", key_span: 0..0, value }
    }

    pub(crate) fn key(&self) -> &'a str {
        self.key
    }

    pub(super) fn value(&self) -> &'a DeValue<'a> {
        self.value.get_ref()
    }

    pub(crate) fn is_table(&self) -> bool {
        self.value().is_table()
    }

    /// The members of a table whose keys are the writer's to choose, in the file's order.
    pub(crate) fn entries(&self, example: &str) -> Result<Vec<Self>, Mistake> {
        let table = self.value().as_table().ok_or_else(|| self.expected("a table", example))?;
        let member = |(key, value): (&'a Spanned<toml::de::DeString<'a>>, _)| Self {
            document: self.document,
            key: key.get_ref(),
            key_span: key.span(),
            value,
        };
        let mut entries: Vec<_> = table.iter().map(member).collect();
        entries.sort_by_key(|entry| entry.key_span.start);
        Ok(entries)
    }

    /// The values of a table's `known` keys, in that order. Any other key is a mistake.
    pub(crate) fn fields<const N: usize>(
        &self,
        known: [&str; N],
        example: &str,
    ) -> Result<[Option<Self>; N], Mistake> {
        let mut fields = [const { None }; N];
        for entry in self.entries(example)? {
            let key = entry.key.replace('_', "-");
            let Some(place) = known.iter().position(|known| *known == key) else {
                return Err(entry.unknown(&known));
            };
            if fields[place].replace(entry.clone()).is_some() {
                let twice = Mistake::new(format!("`{key}` is given twice")).help("remove one");
                return Err(entry.locate_key(twice));
            }
        }
        Ok(fields)
    }

    /// The items of a list. Any other value is a list of one.
    pub(crate) fn list(&self) -> Vec<Self> {
        match self.value() {
            DeValue::Array(items) => {
                items.iter().map(|value| Self { value, ..self.clone() }).collect()
            }
            _ => vec![self.clone()],
        }
    }

    pub(crate) fn string(&self, example: &str) -> Result<&'a str, Mistake> {
        let text = self.value().as_str().ok_or_else(|| self.expected("a string", example))?;
        if self.document.damaged && text.contains(char::REPLACEMENT_CHARACTER) {
            let mistake = Mistake::new("this text is neither UTF-8 nor UTF-16");
            return Err(self.locate(mistake.help("save the file as UTF-8")));
        }
        Ok(text)
    }

    /// A string, or the text of a number, a boolean or a date.
    pub(crate) fn text(&self, example: &str) -> Result<String, Mistake> {
        Ok(match self.value() {
            DeValue::Integer(number) => i128::from_str_radix(number.as_str(), number.radix())
                .map_or_else(|_| number.to_string(), |number| number.to_string()),
            DeValue::Float(number) => number.as_str().to_owned(),
            DeValue::Boolean(truth) => truth.to_string(),
            DeValue::Datetime(_) => self.document.text[self.value.span()].to_owned(),
            _ => self.string(example)?.to_owned(),
        })
    }

    pub(crate) fn boolean(&self) -> Result<bool, Mistake> {
        let example = format!("{} = true", self.key);
        let word = self.text(&example)?.trim().to_ascii_lowercase();
        word.parse().map_err(|_| self.expected("true or false", &example))
    }

    pub(crate) fn count(&self, range: RangeInclusive<usize>) -> Result<usize, Mistake> {
        let example = format!("{} = 1000", self.key);
        let count = self.text(&example)?.trim().parse().ok().filter(|n| range.contains(n));
        count.ok_or_else(|| {
            let form = format!("a whole number from {} to {}", range.start(), range.end());
            self.expected(&form, &example)
        })
    }

    pub(crate) fn size(&self, range: RangeInclusive<u64>) -> Result<u64, Mistake> {
        let text = self.text(&format!("{} = \"64MiB\"", self.key))?;
        let size = units::size(&text).map_err(|mistake| self.locate(mistake))?;
        if range.contains(&size) {
            return Ok(size);
        }
        let (key, least, most) = (self.key, Size(*range.start()), Size(*range.end()));
        let mistake = Mistake::new(format!("`{key}` cannot be {}", Size(size)));
        Err(self.locate(mistake.help(format!("give a size from {least} to {most}, with its unit"))))
    }

    /// A duration above zero.
    pub(crate) fn duration(&self) -> Result<Duration, Mistake> {
        let example = format!("{} = \"10s\"", self.key);
        match units::duration(&self.text(&example)?) {
            Ok(Duration::ZERO) => Err(self.expected("longer than zero", &example)),
            other => other.map_err(|mistake| self.locate(mistake)),
        }
    }

    pub(crate) fn frequency(&self) -> Result<Frequency, Mistake> {
        let text = self.text(&format!("{} = \"100/s\"", self.key))?;
        units::frequency(&text).map_err(|mistake| self.locate(mistake))
    }

    pub(crate) fn path(&self) -> Result<PathBuf, Mistake> {
        self.absolute(Path::new(self.string(&format!("{} = \"./path\"", self.key))?))
    }

    /// Makes a path that this value holds absolute. The result is valid Unicode.
    pub(crate) fn absolute(&self, path: &Path) -> Result<PathBuf, Mistake> {
        let wrong = |why: &str| self.locate(Mistake::new(format!("cannot use this path: {why}")));
        let absolute = if path.as_os_str().is_empty() {
            return Err(wrong("it is empty"));
        } else if let Ok(rest) = path.strip_prefix("~") {
            let home = std::env::home_dir().ok_or_else(|| wrong("there is no home folder"))?;
            std::path::absolute(home.join(rest))
        } else if path.has_root() {
            // A rooted path is left alone, since it may be meant for a host on another kind of system.
            Ok(path.to_owned())
        } else {
            std::path::absolute(self.document.folder.join(path))
        };
        let absolute = absolute.map_err(|error| wrong(&error.to_string()))?;
        match absolute.to_str() {
            Some(_) => Ok(absolute),
            None => Err(wrong("its folder's name is not valid Unicode")),
        }
    }

    pub(crate) fn locate(&self, mistake: Mistake) -> Mistake {
        mistake.at(self.value.span())
    }

    pub(crate) fn locate_key(&self, mistake: Mistake) -> Mistake {
        mistake.at(self.key_span.clone())
    }

    pub(crate) fn expected(&self, form: &str, example: &str) -> Mistake {
        let mistake = Mistake::new(format!("`{}` must be {form}", self.key));
        self.locate(mistake.help(format!("for example: {example}")))
    }

    /// The mistake of having put this key under the wrong table, if it is some table's key.
    /// A key in quotes is taken for a name of the writer's own.
    pub(crate) fn misplaced(&self) -> Option<Mistake> {
        let key = self.document.text[self.key_span.clone()].replace('_', "-");
        let tables = self.document.layout.tables;
        let before = &self.document.text[..self.key_span.start];
        let header = before.lines().rev().find_map(|line| line.trim_start().strip_prefix('['));
        let is_in_section = |home: &str| {
            header.zip(home.split('.').next()).is_some_and(|(it, top)| it.starts_with(top))
        };
        // If several tables have the key, the one in the same top-level section is meant.
        let candidates = tables.iter().filter(|(_, keys)| keys.contains(&key.as_str()));
        let (home, _) = candidates.min_by_key(|(home, _)| !is_in_section(home))?;
        if home.is_empty() {
            let mistake = Mistake::new(format!("`{key}` belongs at the top level"));
            return Some(self.locate_key(mistake.help("move it above the first [table]")));
        }
        let help = match before.trim_end().ends_with('[') {
            true => format!("write [{home}.{key}]"),
            false => format!("move it to just below the line [{home}]"),
        };
        Some(self.locate_key(Mistake::new(format!("`{key}` belongs under [{home}]")).help(help)))
    }

    fn unknown(&self, known: &[&str]) -> Mistake {
        // `[services.a]` is a slip for `[service.a]`, though another table has that very key.
        let is_plural = self.key.strip_suffix('s').is_some_and(|key| known.contains(&key));
        self.misplaced().filter(|_| !is_plural).unwrap_or_else(|| {
            let help = match nearest(self.key, known.iter().copied()) {
                Some(nearest) => format!("did you mean `{nearest}`?"),
                None => format!("the keys here are `{}`", known.join("`, `")),
            };
            self.locate_key(Mistake::new(format!("unknown key `{}`", self.key)).help(help))
        })
    }
}
