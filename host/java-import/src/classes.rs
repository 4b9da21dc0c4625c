//! The classes in some files, folders and jars, and how they are related.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt::Display,
    fs,
    io::Read as _,
    path::Path,
};

use farcall_bindgen::java::{BuiltIn, Primitive};
use farcall_wire::{
    Error, ErrorKind, Result,
    text::{Escaped, nearest},
};
use flate2::bufread::DeflateDecoder;
use rawzip::{CompressionMethod, ZipArchive};

use crate::class::{Class, flag};

pub(crate) const OBJECT: &str = "java.lang.Object";
pub(crate) const SERIALIZABLE: &str = "java.io.Serializable";
pub(crate) const EXTERNALIZABLE: &str = "java.io.Externalizable";
pub(crate) const REMOTE: &str = "java.rmi.Remote";
/// Of all that jars hold, when unpacked.
const MAX_UNPACKED: u64 = 2 << 30;
/// Of folders in folders, and jars in jars.
const MAX_DEPTH: usize = 32;
const ARCHIVES: [&str; 4] = ["jar", "war", "ear", "zip"];

/// Classes by their binary names. Of two with one name the first counts, as on a class path.
#[derive(Default)]
pub struct Classes {
    all: BTreeMap<String, Class>,
    /// The classes that name each class as their superclass, or as an interface.
    children: BTreeMap<String, Vec<String>>,
    unpacked: u64,
    /// The files that could not be read as classes, each with why.
    pub skipped: Vec<String>,
}

impl Classes {
    /// Adds a class file, a jar, or all of those in a folder.
    pub fn add(&mut self, path: &Path) -> Result<()> {
        let is_source = path.extension().is_some_and(|it| it == "java");
        if is_source {
            return Err(unreadable(path.display(), "it is source")
                .with_help("compile it with javac, and name the classes"));
        }
        self.add_path(path, 0)
    }

    fn add_path(&mut self, path: &Path, depth: usize) -> Result<()> {
        let failed = |why| unreadable(path.display(), why);
        if path.is_dir() {
            let entries = fs::read_dir(path).map_err(failed)?.flatten().map(|entry| entry.path());
            let wanted = entries.filter(|it| {
                depth < MAX_DEPTH && (it.is_dir() || is_wanted(&it.to_string_lossy()))
            });
            return BTreeSet::from_iter(wanted)
                .iter()
                .try_for_each(|it| self.add_path(it, depth + 1));
        }
        self.add_bytes(&path.display().to_string(), &fs::read(path).map_err(failed)?, depth)
    }

    fn add_bytes(&mut self, name: &str, bytes: &[u8], depth: usize) -> Result<()> {
        if !bytes.starts_with(&[0xca, 0xfe, 0xba, 0xbe]) && !name.ends_with(".class") {
            return self.add_archive(name, bytes, depth);
        }
        match Class::parse(bytes) {
            Ok(class) if self.all.contains_key(&class.name) => {}
            Ok(class) => {
                for parent in class.parent.iter().chain(&class.interfaces) {
                    self.children.entry(parent.clone()).or_default().push(class.name.clone());
                }
                self.all.insert(class.name.clone(), class);
            }
            Err(why) if depth == 0 => return Err(unreadable(name, why)),
            Err(why) => self.skipped.push(format!("{name}: {why}")),
        }
        Ok(())
    }

    fn add_archive(&mut self, name: &str, bytes: &[u8], depth: usize) -> Result<()> {
        let failed = |why: rawzip::Error| {
            unreadable(name, format!("it is no class file, and as a jar: {why}"))
        };
        let archive = ZipArchive::from_slice(bytes).map_err(failed)?;
        let mut entries = archive.entries();
        while let Some(entry) = entries.next_entry().map_err(failed)? {
            let inner = format!("{name}!{}", String::from_utf8_lossy(entry.file_path().as_ref()));
            if !is_wanted(&inner) || depth >= MAX_DEPTH || inner.contains("!META-INF/versions/") {
                continue;
            }
            let (packed, mut unpacked) =
                (archive.get_entry(entry.wayfinder()).map_err(failed)?.data(), Vec::new());
            let room = MAX_UNPACKED - self.unpacked;
            let read = match entry.compression_method() {
                CompressionMethod::STORE => packed.take(room).read_to_end(&mut unpacked),
                _ => DeflateDecoder::new(packed).take(room).read_to_end(&mut unpacked),
            };
            self.unpacked += read.map_err(|why| unreadable(&inner, why))? as u64;
            if self.unpacked == MAX_UNPACKED {
                return Err(unreadable(name, "the jars hold over 2 GiB")
                    .with_help("name only those that the interface needs"));
            }
            self.add_bytes(&inner, &unpacked, depth + 1)?;
        }
        Ok(())
    }

    pub(crate) fn get(&self, name: &str) -> Option<&Class> {
        self.all.get(name)
    }

    /// The interface that is written as `text`: in full, or by its simple name if no other has that.
    pub(crate) fn interface(&self, text: &str) -> Result<&Class> {
        let plain = |name: &str| name.replace(['$', '/'], ".");
        let (wanted, interfaces) = (
            plain(text.trim()),
            Vec::from_iter(self.all.values().filter(|it| it.has(flag::INTERFACE))),
        );
        let mut found =
            Vec::from_iter(interfaces.iter().copied().filter(|it| plain(&it.name) == wanted));
        if found.is_empty() {
            found.extend(
                interfaces.iter().filter(|it| plain(&it.name).ends_with(&format!(".{wanted}"))),
            );
        }
        let names = |all: &[&Class]| {
            Vec::from_iter(all.iter().take(10).map(|it| it.name.clone())).join(", ")
        };
        let remote =
            Vec::from_iter(interfaces.iter().copied().filter(|it| self.extends(&it.name, REMOTE)));
        let help = match (&found[..], nearest(text, interfaces.iter().map(|it| &*it.name))) {
            ([only], _) => return Ok(only),
            ([_, ..], _) => format!("write one of {}", names(&found)),
            (_, Some(near)) => format!("did you mean `{near}`?"),
            _ if remote.is_empty() => "name the jar or the folder that has it".to_owned(),
            _ => format!("the remote ones are {}", names(&remote)),
        };
        let how_many = if found.is_empty() { "no" } else { "more than one" };
        Err(ErrorKind::NotBound
            .error(format!("the classes have {how_many} interface `{}`", Escaped(text)))
            .with_help(help))
    }

    /// `name`, and all that it extends or implements, as far as that is known.
    pub(crate) fn supertypes<'a>(&'a self, name: &'a str) -> Vec<&'a str> {
        closure(name, |name| {
            self.get(name)
                .iter()
                .flat_map(|it| it.parent.iter().chain(&it.interfaces))
                .map(String::as_str)
                .collect()
        })
    }

    /// `name`, and all that extend or implement it.
    pub(crate) fn subtypes<'a>(&'a self, name: &'a str) -> Vec<&'a str> {
        closure(name, |name| {
            self.children.get(name).into_iter().flatten().map(String::as_str).collect()
        })
    }

    pub(crate) fn extends(&self, name: &str, supertype: &str) -> bool {
        self.supertypes(name).contains(&supertype)
    }

    /// The class, and then its superclasses, as far as they are here.
    pub(crate) fn lineage<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a Class> + use<'a> {
        std::iter::successors(self.get(name), |class| self.get(class.parent.as_ref()?)).take(64)
    }

    /// The first of the class and its superclasses that is not here.
    pub(crate) fn root<'a>(&'a self, name: &'a str) -> &'a str {
        self.lineage(name).last().map_or(name, |last| last.parent.as_deref().unwrap_or(OBJECT))
    }

    pub(crate) fn is_throwable(&self, name: &str) -> bool {
        let root = self.root(name);
        is_jdks(root) && ["Exception", "Error", "Throwable"].iter().any(|end| root.ends_with(end))
    }

    pub(crate) fn is_serializable(&self, name: &str) -> bool {
        let (all, root) = (self.supertypes(name), self.root(name));
        let is_jdk_value = BuiltIn::of(root).is_some() || Primitive::in_box(root).is_some();
        [
            SERIALIZABLE,
            EXTERNALIZABLE,
            "java.lang.Enum",
            "java.lang.Number",
            "java.util.EventObject",
        ]
        .iter()
        .any(|it| all.contains(it))
            || self.is_throwable(name)
            || is_jdk_value
    }
}

pub(crate) fn is_jdks(class: &str) -> bool {
    class.starts_with("java.") || class.starts_with("javax.")
}

fn closure<'a>(first: &'a str, next: impl Fn(&'a str) -> Vec<&'a str>) -> Vec<&'a str> {
    let (mut found, mut seen, mut at) = (vec![first], BTreeSet::from([first]), 0);
    while let Some(name) = found.get(at) {
        found.extend(Vec::from_iter(next(name).into_iter().filter(|it| seen.insert(it))));
        at += 1;
    }
    found
}

fn is_wanted(name: &str) -> bool {
    name.rsplit_once('.').is_some_and(|(_, end)| end == "class" || ARCHIVES.contains(&end))
}

fn unreadable(name: impl Display, why: impl Display) -> Error {
    ErrorKind::Codebase.error(format!("cannot read {name}: {why}"))
}
