//! Copies an object, and all that it refers to, from one stream into another. That is an opaque value.
//!
//! The copy is written anew from what the parser understood, with no codebase. So a JVM reads in it just
//! the classes that were checked here.

use std::collections::HashMap;

use farcall_bindgen::java::{BuiltIn, Forms, Primitive};
use farcall_wire::{Error, ErrorKind, Result, text::Escaped};

use super::{
    Extent, Graph, Item, Parser, Writer,
    graph::{Class, Node, SlotKind, Span},
    malformed, tag,
    writer::Descriptor,
};

const MAX_DEPTH: usize = 512;
/// With each back-reference followed, a value may have this many parts, and more for each of its own. A JVM
/// that hashes a set visits them all.
const FREE_PARTS: u64 = 1 << 20;
const PARTS_PER_PART: u64 = 32;

/// The JDK's classes that only hold data, besides those that WIT has a form for.
const DATA_CLASSES: [(&str, &str); 4] = [
    (
        "java.lang.",
        "Object Number Enum Throwable Exception RuntimeException StackTraceElement Comparable",
    ),
    ("java.io.", "Serializable"),
    ("java.time.", "Ser DayOfWeek Month"),
    (
        "java.util.",
        "Arrays$ArrayList CollSer EnumMap EnumSet$SerializationProxy IdentityHashMap Locale concurrent.TimeUnit \
        concurrent.ConcurrentHashMap$Segment concurrent.locks.ReentrantLock concurrent.locks.ReentrantLock$Sync concurrent.locks.ReentrantLock$NonfairSync \
        concurrent.locks.AbstractQueuedSynchronizer concurrent.locks.AbstractOwnableSynchronizer \
        concurrent.atomic.AtomicBoolean concurrent.atomic.AtomicInteger concurrent.atomic.AtomicLong",
    ),
];
const DATA_VIEWS: [&str; 4] = ["Empty", "Singleton", "Unmodifiable", "Synchronized"];

/// Which classes a copy may have.
#[derive(Clone, Copy)]
pub(crate) enum Allowed<'a> {
    /// Those that the map lists, and the JDK's that only hold data. A stub is none of them.
    Listed(&'a Forms),
    /// For a stub that a trusted server has bound.
    Any,
}

struct Copier<'a> {
    graph: Graph<'a>,
    allowed: Allowed<'a>,
    writer: &'a mut Writer,
    limit: usize,
    /// By a node's handle in the source: its handle in the copy, and how many parts it stands for.
    nodes: HashMap<u32, (u32, u64)>,
    classes: HashMap<u32, u32>,
    own_parts: u64,
}

impl Writer {
    /// Appends `item`, while the message stays within `limit` bytes.
    pub(crate) fn copy(
        &mut self,
        graph: Graph<'_>,
        item: Item,
        allowed: Allowed<'_>,
        limit: usize,
    ) -> Result<()> {
        let (nodes, classes) = Default::default();
        let mut copier =
            Copier { graph, allowed, writer: self, limit, nodes, classes, own_parts: 0 };
        if copier.item(item, 0)? > FREE_PARTS + PARTS_PER_PART * copier.own_parts {
            return Err(ErrorKind::Limit.error("the opaque value repeats its objects too often"));
        }
        Ok(())
    }

    /// Appends the one object of the stream `bytes`. `forms` say how to read it.
    pub(crate) fn embed(
        &mut self,
        bytes: &[u8],
        forms: &std::sync::Arc<Forms>,
        allowed: Allowed<'_>,
        limit: usize,
    ) -> Result<()> {
        let mut parser = Parser::default();
        parser.expect(forms);
        let is_whole = parser.advance(bytes, Extent { data: 0, objects: 1 }, limit)?;
        let graph = parser.graph(bytes);
        if !is_whole || graph.bytes.len() < bytes.len() || !graph.data.is_empty() {
            return Err(malformed("an opaque value is not exactly one object"));
        }
        self.copy(graph, graph.objects[0], allowed, limit)
    }
}

impl<'a> Copier<'a> {
    /// Returns how many parts it stands for. A cycle counts once.
    fn item(&mut self, item: Item, depth: usize) -> Result<u64> {
        if depth > MAX_DEPTH || self.writer.bytes.len() > self.limit {
            return Err(ErrorKind::Limit
                .error(format!("the opaque value is too large, or over {MAX_DEPTH} deep")));
        }
        self.own_parts += 1;
        let Graph { bytes, tables, .. } = self.graph;
        let handle = match item {
            Item::Node(handle) => handle,
            Item::Custom(at) => return self.custom(at, depth),
            Item::Null => return Ok(1).inspect(|_| self.writer.null()),
            Item::Primitive(ty, at) => {
                self.writer.bytes.extend_from_slice(&bytes[at as usize..][..ty.width()]);
                return Ok(1);
            }
        };
        if let Some(&(known, parts)) = self.nodes.get(&handle) {
            self.writer.reference(known);
            return Ok(parts);
        }
        let mut children: &[Item] = &[];
        match tables.nodes[handle as usize] {
            Node::Text(text) => {
                self.nodes.insert(handle, (self.writer.next_handle(), 1));
                self.writer.utf_string(&bytes[text.range()]);
            }
            Node::Primitives { class, ty, values } => {
                self.begin(tag::ARRAY, class, handle)?;
                self.writer
                    .bytes
                    .extend(((values.range().len() / ty.width()) as u32).to_be_bytes());
                self.writer.bytes.extend_from_slice(&bytes[values.range()]);
            }
            Node::Array { class, items } => {
                self.begin(tag::ARRAY, class, handle)?;
                children = &tables.items[items.range()];
                self.writer.bytes.extend((children.len() as u32).to_be_bytes());
            }
            Node::Enum { class, name } => {
                self.begin(tag::ENUM, class, handle)?;
                self.writer.utf_string(&bytes[name.range()]);
            }
            Node::Object { class, items } => {
                self.begin(tag::OBJECT, class, handle)?;
                children = &tables.items[items.range()];
                if !self.may_write_itself(class)? {
                    return self.fields_alone(children, (class, handle), depth);
                }
            }
            Node::ClassObject(class) => self.begin(tag::CLASS, class, handle)?,
            Node::Unfinished | Node::Class(_) => {
                return Err(malformed("a class's description is used as a value"));
            }
        }
        let parts = self.items(children, depth)?;
        self.nodes.entry(handle).and_modify(|(_, known)| *known = parts);
        Ok(parts)
    }

    /// Only the map can say that a program's class has custom data. Were it a record, a JVM would read
    /// that data as what comes next, and find classes there that were never checked.
    fn may_write_itself(&self, class: u32) -> Result<bool> {
        let Allowed::Listed(forms) = self.allowed else { return Ok(true) };
        let name = self.text(self.graph.tables.classes[class as usize].name)?;
        Ok(name.starts_with("java.") || forms.of_class(name).is_some())
    }

    fn fields_alone(
        &mut self,
        items: &[Item],
        (class, handle): (u32, u32),
        depth: usize,
    ) -> Result<u64> {
        let (tables, mut parts) = (self.graph.tables, 1_u64);
        for item in items {
            let Item::Custom(at) = item else {
                parts = parts.saturating_add(self.item(*item, depth + 1)?);
                continue;
            };
            let ((items, data, _), class) =
                (tables.customs[*at as usize], &tables.classes[class as usize]);
            if !items.range().is_empty()
                || !data.range().is_empty()
                || class.flags & tag::EXTERNALIZABLE != 0
            {
                return Err(ErrorKind::Denied
                    .error(format!(
                        "{:.200} writes more than its fields, and the map does not say so",
                        self.text(class.name)?
                    ))
                    .with_help("give it `default-fields` under [classes] in the --java-map"));
            }
        }
        self.nodes.entry(handle).and_modify(|(_, known)| *known = parts);
        Ok(parts)
    }

    fn items(&mut self, items: &[Item], depth: usize) -> Result<u64> {
        items
            .iter()
            .try_fold(1, |parts: u64, item| Ok(parts.saturating_add(self.item(*item, depth + 1)?)))
    }

    fn custom(&mut self, at: u32, depth: usize) -> Result<u64> {
        let tables = self.graph.tables;
        let (items, data, offsets) = tables.customs[at as usize];
        let (data, mut written, mut parts) = (&tables.data[data.range()], 0, 1_u64);
        let items = tables.items[items.range()].iter().map(Some);
        let ends = tables.offsets[offsets.range()].iter().map(|it| *it as usize);
        for (item, end) in items.zip(ends).chain([(None, data.len())]) {
            if end > written {
                self.writer.data(&[&data[std::mem::replace(&mut written, end)..end]]);
            }
            parts = parts.saturating_add(item.map_or(Ok(0), |item| self.item(*item, depth + 1))?);
        }
        self.writer.end();
        Ok(parts)
    }

    fn begin(&mut self, tag: u8, class: u32, handle: u32) -> Result<()> {
        self.writer.bytes.push(tag);
        self.class(class, tag)?;
        self.nodes.insert(handle, (self.writer.new_handle(), 1));
        Ok(())
    }

    fn class(&mut self, at: u32, used_as: u8) -> Result<()> {
        let tables = self.graph.tables;
        let class = &tables.classes[at as usize];
        // A JVM reads an array by its class, whatever the tag says.
        if used_as != tag::CLASS
            && self.text(class.name)?.starts_with('[') != (used_as == tag::ARRAY)
        {
            return Err(malformed("an array's class is not an array's"));
        }
        if let Some(known) = self.classes.get(&at) {
            self.writer.reference(*known);
            return Ok(());
        }
        self.classes.insert(at, self.writer.next_handle());
        let parent = |class: &&Class| Some(&tables.classes[class.parent? as usize]);
        let mut chain = Vec::from_iter(std::iter::successors(Some(class), parent));
        if let (Some(interfaces), Allowed::Any) = (class.interfaces, self.allowed) {
            self.writer.begin_proxy_class(&self.graph.bytes[interfaces.range()]);
            chain.remove(0);
        }
        let fields = Result::<Vec<_>>::from_iter(chain.iter().map(|class| self.fields(class)))?;
        let is_external = |class: &&Class| class.flags & tag::EXTERNALIZABLE != 0;
        if !is_external(&class) && chain.iter().any(is_external) {
            return Err(malformed("only a superclass is Externalizable"));
        }
        let dropped = if self.may_write_itself(at)? { 0 } else { tag::WRITES_ITSELF };
        let describe = |(class, fields): (&&Class, _)| {
            let name = self.text(class.name)?;
            self.allowed.check(name)?;
            let flags = if is_external(class) {
                class.flags | tag::IN_BLOCKS
            } else {
                class.flags & !dropped
            };
            Ok(Descriptor { name, uid: class.uid, flags, fields })
        };
        let described = Result::<Vec<_>>::from_iter(
            chain.iter().zip(fields.iter().map(Vec::as_slice)).map(describe),
        )?;
        self.writer.classes(&described);
        Ok(())
    }

    /// The letter and the name of each field that the class itself declares.
    fn fields(&self, class: &Class) -> Result<Vec<(u8, &'a str)>> {
        let own = self.graph.tables.slots[class.slots.range()]
            .iter()
            .filter(|slot| slot.owner == class.name);
        let field = |slot: &super::graph::Slot| match slot.kind {
            SlotKind::Primitive(ty) => Some(self.text(slot.name).map(|name| (ty as u8, name))),
            SlotKind::Object => Some(self.text(slot.name).map(|name| (b'L', name))),
            SlotKind::Custom | SlotKind::External => None,
        };
        own.filter_map(field).collect()
    }

    /// Modified UTF-8 has other spellings of the same text, which a check by bytes would miss.
    fn text(&self, span: Span) -> Result<&'a str> {
        str::from_utf8(&self.graph.bytes[span.range()])
            .ok()
            .filter(|text| text.bytes().all(|byte| (1..0xf0).contains(&byte)))
            .ok_or_else(|| malformed("a name is no plain text"))
    }
}

impl Allowed<'_> {
    /// `class` is a name as `Class.getName` gives it.
    pub(super) fn check(self, class: &str) -> Result<()> {
        let Self::Listed(forms) = self else { return Ok(()) };
        let element = class.trim_start_matches('[');
        let name = match element.strip_prefix('L').and_then(|it| it.strip_suffix(';')) {
            _ if element.len() == class.len() => class,
            Some(name) => name,
            None if matches!(element.as_bytes(), [code] if Primitive::from_code(*code).is_some()) =>
            {
                return Ok(());
            }
            None => class,
        };
        if forms.lists(name) || holds_only_data(name) { Ok(()) } else { Err(unlisted(name)) }
    }
}

fn holds_only_data(class: &str) -> bool {
    let is_in = |(package, names): &(&str, &str)| {
        class
            .strip_prefix(package)
            .is_some_and(|simple| names.split_whitespace().any(|it| it == simple))
    };
    let view = class.strip_prefix("java.util.Collections$");
    BuiltIn::of(class).is_some()
        || Primitive::in_box(class).or(Primitive::of_keyword(class)).is_some()
        || DATA_CLASSES.iter().any(is_in)
        || view.is_some_and(|view| DATA_VIEWS.iter().any(|kind| view.starts_with(kind)))
}

fn unlisted(class: &str) -> Error {
    if class.is_empty() {
        return ErrorKind::Denied.error("an opaque value may hold no stub, and no other proxy");
    }
    // This spelling means the same in any map's package.
    let spelt = if class.contains('.') { class.replace('.', "/") } else { format!("/{class}") };
    ErrorKind::Denied
        .error(format!("the map does not list the class {:.200}", Escaped(class).to_string()))
        .with_help(format!(
            "if Java may be handed it, add \"{:.200}\" to `opaque-classes` in the --java-map",
            Escaped(&spelt).to_string()
        ))
}
