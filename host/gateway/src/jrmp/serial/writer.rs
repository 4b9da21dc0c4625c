//! Writes a stream, as RMI's `MarshalOutputStream` would.

use std::collections::BTreeMap;

use farcall_bindgen::java::Forms;

use super::{jdk, tag, text};

/// A class as a stream describes it.
#[derive(Clone, Copy)]
pub(super) struct Descriptor<'a> {
    pub(super) name: &'a str,
    pub(super) uid: i64,
    pub(super) flags: u8,
    /// Each one's letter and name, primitives first.
    pub(super) fields: &'a [(u8, &'a str)],
}

/// One message.
///
/// Classes and constants are written once, and known after that by the address of whatever describes
/// them, which must outlive the writer.
pub(crate) struct Writer {
    pub(crate) bytes: Vec<u8>,
    handles: u32,
    known: BTreeMap<usize, u32>,
}

impl Writer {
    /// A message of this JRMP type, whose stream opens with the primitives in `header`.
    pub(crate) fn new(message: u8, header: &[&[u8]]) -> Self {
        let mut writer =
            Self { bytes: Vec::with_capacity(128), handles: 0, known: BTreeMap::new() };
        writer.bytes.push(message);
        writer.bytes.extend(tag::MAGIC);
        writer.data(header);
        writer
    }

    /// A stream that is no message.
    pub(crate) fn alone() -> Self {
        Self { bytes: tag::MAGIC.into(), handles: 0, known: BTreeMap::new() }
    }

    /// The handle that the next thing to be written gets.
    pub(super) fn next_handle(&self) -> u32 {
        self.handles
    }

    pub(super) fn new_handle(&mut self) -> u32 {
        self.handles += 1;
        self.handles - 1
    }

    pub(super) fn reference(&mut self, handle: u32) {
        self.bytes.push(tag::REFERENCE);
        self.bytes.extend((tag::FIRST_HANDLE + handle).to_be_bytes());
    }

    /// A `java.lang.Class`. Described as not serializable, it needs no `serialVersionUID`.
    pub(super) fn class_object(&mut self, name: &str, forms: &Forms) {
        self.bytes.push(tag::CLASS);
        let flags = if forms.is_enum(name) { jdk::ENUM.flags } else { 0 };
        self.classes(&[Descriptor { name, uid: 0, flags, fields: &[] }]);
        self.handles += 1;
    }

    /// Primitives, outside an object's fields.
    pub(crate) fn data(&mut self, parts: &[&[u8]]) {
        let length: usize = parts.iter().map(|part| part.len()).sum();
        match u8::try_from(length) {
            Ok(length) => self.bytes.extend([tag::BLOCK, length]),
            Err(_) => {
                self.bytes.push(tag::LONG_BLOCK);
                self.bytes.extend((length as u32).to_be_bytes());
            }
        }
        parts.iter().for_each(|part| self.bytes.extend_from_slice(part));
    }

    pub(crate) fn null(&mut self) {
        self.bytes.push(tag::NULL);
    }

    /// Ends the data of a class that writes itself.
    pub(super) fn end(&mut self) {
        self.bytes.push(tag::END);
    }

    pub(crate) fn string(&mut self, text: &str) {
        self.utf_string(&text::write(text));
    }

    /// A string that is in modified UTF-8 already.
    pub(super) fn utf_string(&mut self, bytes: &[u8]) {
        if let Ok(length) = u16::try_from(bytes.len()) {
            self.bytes.push(tag::STRING);
            self.bytes.extend(length.to_be_bytes());
        } else {
            self.bytes.push(tag::LONG_STRING);
            self.bytes.extend((bytes.len() as u64).to_be_bytes());
        }
        self.bytes.extend_from_slice(bytes);
        self.handles += 1;
    }

    /// Starts an object of one of the JDK's classes. Its superclasses' fields follow first.
    pub(super) fn jdk_object(&mut self, classes: &'static [Descriptor<'static>]) {
        self.object(classes, |writer| writer.classes(classes));
    }

    /// Starts an object. The first time, `describe` writes its class.
    pub(super) fn object<K: ?Sized>(&mut self, key: &K, describe: impl FnOnce(&mut Self)) {
        self.bytes.push(tag::OBJECT);
        self.once(key, describe);
        self.handles += 1;
    }

    /// Starts an array of the class `name`, such as `[I`. Its elements follow.
    pub(crate) fn array(&mut self, name: &str, length: usize) {
        self.bytes.push(tag::ARRAY);
        // Java compares no array's serialVersionUID.
        let class = Descriptor { name, uid: 0, flags: tag::SERIALIZABLE, fields: &[] };
        self.once(name, |writer| writer.classes(&[class]));
        self.handles += 1;
        self.bytes.extend((length as u32).to_be_bytes());
    }

    pub(super) fn byte_array(&mut self, bytes: &[u8]) {
        self.array("[B", bytes.len());
        self.bytes.extend_from_slice(bytes);
    }

    pub(super) fn constant(&mut self, class: &str, name: &str) {
        if self.refer(name) {
            return;
        }
        self.bytes.push(tag::ENUM);
        let own = Descriptor { name: class, ..jdk::ENUM };
        self.once(class, |writer| writer.classes(&[own, jdk::ENUM]));
        self.known.insert(address(name), self.handles);
        self.handles += 1;
        self.string(name);
    }

    /// Describes a class and then its superclasses. Those without fields may be left out.
    pub(super) fn classes(&mut self, classes: &[Descriptor<'_>]) {
        static ANY_OBJECT: &str = "Ljava/lang/Object;";
        for class in classes {
            self.bytes.push(tag::CLASS_DESC);
            self.handles += 1;
            text::put_utf(&mut self.bytes, class.name);
            self.bytes.extend(class.uid.to_be_bytes());
            self.bytes.push(class.flags);
            self.bytes.extend((class.fields.len() as u16).to_be_bytes());
            for (letter, name) in class.fields {
                self.bytes.push(*letter);
                text::put_utf(&mut self.bytes, name);
                // Java checks each value against the field's own type, and not against this.
                if *letter == b'L' {
                    self.once(ANY_OBJECT, |writer| writer.string(ANY_OBJECT));
                }
            }
            self.no_codebase();
        }
        self.null();
    }

    /// Describes the class of a dynamic proxy.
    pub(super) fn proxy_class(&mut self, interfaces: &[String]) {
        let mut names = Vec::from((interfaces.len() as u32).to_be_bytes());
        interfaces.iter().for_each(|interface| text::put_utf(&mut names, interface));
        self.begin_proxy_class(&names);
        self.classes(&jdk::PROXY);
    }

    /// `interfaces` are their count and their names. The superclass follows.
    pub(super) fn begin_proxy_class(&mut self, interfaces: &[u8]) {
        self.bytes.push(tag::PROXY_DESC);
        self.handles += 1;
        self.bytes.extend_from_slice(interfaces);
        self.no_codebase();
    }

    fn no_codebase(&mut self) {
        self.bytes.extend([tag::NULL, tag::END]);
    }

    fn once<K: ?Sized>(&mut self, key: &K, write: impl FnOnce(&mut Self)) {
        if !self.refer(key) {
            self.known.insert(address(key), self.handles);
            write(self);
        }
    }

    fn refer<K: ?Sized>(&mut self, key: &K) -> bool {
        self.known.get(&address(key)).copied().map(|handle| self.reference(handle)).is_some()
    }
}

fn address<K: ?Sized>(key: &K) -> usize {
    std::ptr::from_ref(key).addr()
}
