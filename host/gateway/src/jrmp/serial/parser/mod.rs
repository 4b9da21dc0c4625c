//! Reads a stream as its bytes arrive. JRMP has no frames, so only parsing finds a message's end.
//!
//! It does not recurse, and sets no memory aside for a length that the stream merely claims. A step
//! that runs out of bytes changes nothing, and is taken again when there are more.

mod class;
mod input;

use std::sync::Arc;

use farcall_bindgen::java::{Form, Forms, Primitive, WriteCall};
use farcall_wire::{Error, ErrorKind, Result};

use self::{
    class::PendingClass,
    input::{Input, Stop},
};
use super::{
    graph::{Graph, Item, Node, Slot, SlotKind, Span, Tables},
    malformed, tag,
    time::{self, Unread},
};

/// The most open objects, arrays and custom data. WIT's deepest type takes about half.
const MAX_DEPTH: usize = 512;
/// Objects, fields and elements, back-references among them.
const MAX_VALUES: usize = 16 << 20;
/// Bytes of tables that are kept for the next stream.
const MAX_RETAINED: usize = 256 << 10;

/// How much a message has at its top level.
#[derive(Clone, Copy)]
pub(crate) struct Extent {
    /// Bytes of primitives.
    pub(crate) data: usize,
    pub(crate) objects: usize,
}

/// Parses one stream at a time.
#[derive(Default)]
pub(crate) struct Parser {
    at: usize,
    least_length: usize,
    tables: Tables,
    open: Vec<Frame>,
    pending: Vec<PendingClass>,
    /// The children of everything that is open, after the top level's objects.
    children: Vec<Item>,
    /// The primitives in blocks, in the same order as `children`.
    data: Vec<u8>,
    /// For each child of custom data that is open, the length of `data` when it began.
    offsets: Vec<usize>,
    forms: Option<Arc<Forms>>,
}

/// A value whose children are being read. They start at `from`.
#[derive(Clone, Copy)]
struct Frame {
    from: usize,
    kind: FrameKind,
}

#[derive(Clone, Copy)]
enum FrameKind {
    /// An object, array, enum or `Class` with this tag, before its class is known.
    Instance(u8),
    Object {
        handle: u32,
        class: u32,
    },
    Array {
        handle: u32,
        class: u32,
        length: usize,
    },
    Enum {
        handle: u32,
        class: u32,
    },
    /// The last pending class, before its annotation and its superclass.
    Class,
    Custom {
        data_from: usize,
    },
    /// The writes of the `Externalizable` with this name, of which `next` have been read.
    External {
        data_from: usize,
        class: Span,
        next: usize,
    },
}

impl Parser {
    /// Has the rest of this stream read by what a map says of its classes.
    pub(crate) fn expect(&mut self, forms: &Arc<Forms>) {
        if !self.forms.as_ref().is_some_and(|known| Arc::ptr_eq(known, forms)) {
            self.forms = Some(forms.clone());
        }
    }

    fn form_of(&self, class: &str) -> Option<&Form> {
        self.forms.as_ref()?.of_class(class)
    }

    /// Reads on in `bytes`, which start as they did before, and says whether it has `extent` now.
    pub(crate) fn advance(&mut self, bytes: &[u8], extent: Extent, limit: usize) -> Result<bool> {
        while !self.open.is_empty()
            || self.children.len() < extent.objects
            || self.data.len() < extent.data
        {
            let mut input = Input::new(bytes, self.at, limit);
            match self.step(&mut input) {
                Ok(()) => self.at = input.at(),
                Err(Stop::More(length)) => {
                    self.least_length = length;
                    return Ok(false);
                }
                Err(Stop::Refused(error)) => return Err(error),
            }
            if self.open.len() > MAX_DEPTH {
                return Err(too_many(MAX_DEPTH, "levels of nesting"));
            }
            if self.tables.nodes.len() + self.tables.items.len() + self.children.len() > MAX_VALUES
            {
                return Err(too_many(MAX_VALUES, "values"));
            }
        }
        Ok(true)
    }

    /// `error`, or else that a class which writes itself has made the stream unreadable. Such a
    /// stream is valid, and does not show whether the class's fields are in it.
    #[cold]
    pub(crate) fn explain(&self, bytes: &[u8], error: Error) -> Error {
        let classes = self.open.iter().rev().filter_map(|frame| match frame.kind {
            FrameKind::Object { class, .. } => Some(&self.tables.classes[class as usize]),
            _ => None,
        });
        let slots = classes.flat_map(|class| &self.tables.slots[class.slots.range()]);
        let mut names = slots
            .filter(|slot| slot.kind == SlotKind::Custom)
            .filter_map(|slot| str::from_utf8(bytes.get(slot.owner.range())?).ok());
        match names.find(|name| !name.starts_with("java.") && self.form_of(name).is_none()) {
            Some(name) if error.help().is_none() && error.kind() != ErrorKind::Limit => ErrorKind::TypeMismatch
                .error(format!("{name:.200} has a `writeObject` that does not start with its fields"))
                .with_help("give it `writes`, or `default-fields = false`, under [classes] in the --java-map"),
            _ => error,
        }
    }

    /// How many of the stream's own objects are whole.
    pub(crate) fn whole_objects(&self) -> usize {
        self.open.first().map_or(self.children.len(), |frame| frame.from)
    }

    /// How long an unfinished stream claims to be, at least.
    pub(crate) fn least_length(&self) -> usize {
        self.least_length
    }

    /// What [`advance`](Self::advance) has read of `bytes`.
    pub(crate) fn graph<'a>(&'a self, bytes: &'a [u8]) -> Graph<'a> {
        let bytes = &bytes[..self.at];
        Graph { bytes, tables: &self.tables, objects: &self.children, data: &self.data }
    }

    /// About how many bytes its tables take.
    pub(crate) fn footprint(&self) -> usize {
        let Tables { nodes, items, classes, slots, customs, data, offsets } = &self.tables;
        (size_of_val(&nodes[..]) + size_of_val(&items[..]) + size_of_val(&self.children[..]))
            + (size_of_val(&classes[..]) + size_of_val(&slots[..]) + size_of_val(&customs[..]))
            + (data.len()
                + self.data.len()
                + size_of_val(&offsets[..])
                + size_of_val(&self.offsets[..]))
    }

    /// Gets ready for the next stream, and returns the length of this one.
    pub(crate) fn reset(&mut self) -> usize {
        let length = std::mem::take(&mut self.at);
        if self.footprint() > MAX_RETAINED || !self.open.is_empty() {
            *self = Self::default();
        }
        let Tables { nodes, items, classes, slots, customs, data, offsets } = &mut self.tables;
        nodes.clear();
        items.clear();
        classes.clear();
        slots.clear();
        customs.clear();
        data.clear();
        offsets.clear();
        self.offsets.clear();
        self.children.clear();
        self.data.clear();
        length
    }

    fn step(&mut self, input: &mut Input<'_>) -> Result<(), Stop> {
        if input.at() == 0 {
            let is_java = input.array()? == tag::MAGIC;
            return if is_java { Ok(()) } else { Err(malformed("it has no header").into()) };
        }
        let Some(&Frame { from, kind }) = self.open.last() else { return self.content(input) };
        let done = self.children.len() - from;
        match kind {
            FrameKind::Instance(_) if done == 0 => return self.value(input),
            FrameKind::Instance(tag) => return self.instance(tag, from, input),
            FrameKind::Object { handle, class } => {
                let slots = &self.tables.slots[self.tables.classes[class as usize].slots.range()];
                if let Some(slot) = slots.get(done) {
                    return self.slot(*slot, input);
                }
                let items = self.close(from);
                self.define(handle, Node::Object { class, items });
            }
            FrameKind::Array { length, .. } if done < length => return self.value(input),
            FrameKind::Array { handle, class, .. } => {
                let items = self.close(from);
                self.define(handle, Node::Array { class, items });
            }
            FrameKind::Enum { .. } if done == 0 => return self.value(input),
            FrameKind::Enum { handle, class } => {
                let Node::Text(name) = self.node(self.children[from]) else {
                    return Err(malformed("an enum constant has no name").into());
                };
                self.discard(from);
                self.define(handle, Node::Enum { class, name });
            }
            // The annotation, which would hold a codebase, is parsed and never looked at.
            FrameKind::Class if done == 0 => self.open_custom(),
            FrameKind::Class if done == 1 => return self.value(input),
            FrameKind::Class => self.finish_class(from)?,
            FrameKind::Custom { .. } if input.peek()? != tag::END => return self.content(input),
            FrameKind::Custom { data_from } => {
                input.byte()?;
                self.close_custom(from, data_from);
            }
            FrameKind::External { data_from, class, next } => {
                let form = str::from_utf8(input.slice(class)).ok().and_then(|it| self.form_of(it));
                let Some(call) = form.and_then(|form| Some(form.writes.get(next)?.call)) else {
                    self.close_custom(from, data_from);
                    return Ok(());
                };
                let (own, rest) = (self.open.len() - 1, input.rest());
                match call {
                    WriteCall::Object => self.custom_value(input)?,
                    WriteCall::Primitive(ty) => {
                        self.data.extend_from_slice(input.take(ty.width())?)
                    }
                    WriteCall::Utf => {
                        self.data.extend_from_slice(&rest[..2 + input.utf()?.range().len()])
                    }
                }
                self.open[own].kind = FrameKind::External { data_from, class, next: next + 1 };
            }
        }
        Ok(())
    }

    fn close_custom(&mut self, from: usize, data_from: usize) {
        let (items, tables) = (self.close(from), &mut self.tables);
        let (data, offsets) = (tables.data.len(), tables.offsets.len());
        tables.data.extend(self.data.drain(data_from..));
        let own = self.offsets.drain(self.offsets.len() - items.range().len()..);
        tables.offsets.extend(own.map(|offset| (offset - data_from) as u32));
        self.children.push(Item::Custom(tables.customs.len() as u32));
        tables.customs.push((
            items,
            Span::new(data..tables.data.len()),
            Span::new(offsets..tables.offsets.len()),
        ));
    }

    fn custom_value(&mut self, input: &mut Input<'_>) -> Result<(), Stop> {
        let offset = self.data.len();
        self.value(input).map(|()| self.offsets.push(offset))
    }

    /// A block of primitives, or a value.
    fn content(&mut self, input: &mut Input<'_>) -> Result<(), Stop> {
        let length = match input.peek()? {
            tag::BLOCK => input.array::<2>()?[1].into(),
            tag::LONG_BLOCK => input.byte().and_then(|_| input.length())?,
            _ if self.open.is_empty() => return self.value(input),
            _ => return self.custom_value(input),
        };
        self.data.extend_from_slice(input.take(length)?);
        Ok(())
    }

    fn value(&mut self, input: &mut Input<'_>) -> Result<(), Stop> {
        match input.byte()? {
            tag::NULL => self.children.push(Item::Null),
            tag::REFERENCE => {
                let handle = u32::from_be_bytes(input.array()?).wrapping_sub(tag::FIRST_HANDLE);
                if handle as usize >= self.tables.nodes.len() {
                    return Err(malformed("a back-reference points at nothing").into());
                }
                self.children.push(Item::Node(handle));
            }
            tag @ (tag::STRING | tag::LONG_STRING) => {
                let text = input.string(tag)?;
                let handle = self.new_handle();
                self.define(handle, Node::Text(text));
            }
            tag @ (tag::OBJECT | tag::ARRAY | tag::ENUM | tag::CLASS) => {
                self.begin(FrameKind::Instance(tag));
            }
            tag::CLASS_DESC => self.begin_class(input)?,
            tag::PROXY_DESC => self.begin_proxy(input)?,
            other => return Err(malformed(format_args!("{other:#04x} starts no value")).into()),
        }
        Ok(())
    }

    fn instance(&mut self, tag: u8, from: usize, input: &mut Input<'_>) -> Result<(), Stop> {
        let class = self.class_of(self.children[from])?;
        let (mut length, mut primitives) = (0, None);
        if tag == tag::ARRAY {
            length = input.length()?;
            if let &[b'[', code] = input.slice(self.tables.classes[class as usize].name)
                && let Some(ty) = Primitive::from_code(code)
            {
                primitives = Some(Node::Primitives {
                    class,
                    ty,
                    values: input.span(length.saturating_mul(ty.width()))?,
                });
            }
        }
        self.discard(from);
        let handle = self.new_handle();
        match (tag, primitives) {
            (_, Some(node)) => self.define(handle, node),
            (tag::ARRAY, _) => self.begin(FrameKind::Array { handle, class, length }),
            (tag::OBJECT, _) => self.begin(FrameKind::Object { handle, class }),
            (tag::ENUM, _) => self.begin(FrameKind::Enum { handle, class }),
            _ => self.define(handle, Node::ClassObject(class)),
        }
        Ok(())
    }

    fn slot(&mut self, slot: Slot, input: &mut Input<'_>) -> Result<(), Stop> {
        match slot.kind {
            SlotKind::Object => self.value(input)?,
            SlotKind::Custom => self.open_custom(),
            SlotKind::External => {
                let data_from = self.data.len();
                // No map gives this class a form, so its frame ends at once.
                if input.slice(slot.owner) == time::SERIAL_CLASS.as_bytes() {
                    let mut rest = input.rest();
                    let length = match time::read(&mut rest) {
                        Ok(_) => input.rest().len() - rest.len(),
                        Err(Unread::Short) => input.rest().len() + 1,
                        Err(Unread::Invalid) => {
                            return Err(malformed("a value of java.time is of no class").into());
                        }
                    };
                    self.data.extend_from_slice(input.take(length)?);
                }
                self.begin(FrameKind::External { data_from, class: slot.owner, next: 0 });
            }
            SlotKind::Primitive(ty) => {
                let at = input.span(ty.width())?.range().start;
                self.children.push(Item::Primitive(ty, at as u32));
            }
        }
        Ok(())
    }

    /// A class counts only once it is whole, so none is its own superclass.
    fn class_of(&self, item: Item) -> Result<u32> {
        let Node::Class(class) = self.node(item) else {
            return Err(malformed("a class is missing"));
        };
        Ok(class)
    }

    fn node(&self, item: Item) -> Node {
        if let Item::Node(at) = item { self.tables.nodes[at as usize] } else { Node::Unfinished }
    }

    fn new_handle(&mut self) -> u32 {
        self.tables.nodes.push(Node::Unfinished);
        self.tables.nodes.len() as u32 - 1
    }

    fn define(&mut self, handle: u32, node: Node) {
        self.tables.nodes[handle as usize] = node;
        self.children.push(Item::Node(handle));
    }

    fn begin(&mut self, kind: FrameKind) {
        self.open.push(Frame { from: self.children.len(), kind });
    }

    fn open_custom(&mut self) {
        self.begin(FrameKind::Custom { data_from: self.data.len() });
    }

    /// Ends what was opened last, and keeps its children.
    fn close(&mut self, from: usize) -> Span {
        let start = self.tables.items.len();
        self.tables.items.extend_from_slice(&self.children[from..]);
        self.discard(from);
        Span::new(start..self.tables.items.len())
    }

    fn discard(&mut self, from: usize) {
        self.open.pop();
        self.children.truncate(from);
    }
}

fn too_many(most: usize, what: &str) -> Error {
    ErrorKind::Limit
        .error(format!("the Java stream has over {most} {what}"))
        .with_help("send less at once")
}
