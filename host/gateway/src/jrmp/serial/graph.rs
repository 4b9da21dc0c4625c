//! The objects of one stream, as flat tables that point into its bytes. A back-reference is an
//! index, so sharing and cycles cost nothing until somebody walks them.

use std::ops::Range;

use farcall_bindgen::java::Primitive;

/// Part of a table, or of the stream.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Span(u32, u32);

impl Span {
    /// The parser's bounds keep every offset far below 2³².
    pub(super) fn new(range: Range<usize>) -> Self {
        Self(range.start as u32, range.end as u32)
    }

    pub(super) fn range(self) -> Range<usize> {
        self.0 as usize..self.1 as usize
    }
}

/// The value of a field, an element or an argument.
#[derive(Clone, Copy)]
pub(crate) enum Item {
    Null,
    /// A node's handle.
    Node(u32),
    /// A primitive's type and offset in the stream.
    Primitive(Primitive, u32),
    /// What a class's `writeObject` added to its fields.
    Custom(u32),
}

/// What a handle stands for.
#[derive(Clone, Copy)]
pub(super) enum Node {
    /// Something that is still being read.
    Unfinished,
    Text(Span),
    /// A class's description.
    Class(u32),
    /// A `java.lang.Class`.
    ClassObject(u32),
    Primitives {
        class: u32,
        ty: Primitive,
        values: Span,
    },
    Array {
        class: u32,
        items: Span,
    },
    Enum {
        class: u32,
        name: Span,
    },
    Object {
        class: u32,
        items: Span,
    },
}

#[derive(Default)]
pub(super) struct Class {
    /// A proxy's name is empty.
    pub(super) name: Span,
    pub(super) uid: i64,
    pub(super) flags: u8,
    /// A proxy's: their count, and each one's name.
    pub(super) interfaces: Option<Span>,
    pub(super) parent: Option<u32>,
    /// How many superclasses it has.
    pub(super) depth: usize,
    /// The slots of its superclasses, and then its own.
    pub(super) slots: Span,
}

/// One part of an object in the stream.
#[derive(Clone, Copy)]
pub(super) struct Slot {
    pub(super) owner: Span,
    pub(super) name: Span,
    pub(super) kind: SlotKind,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum SlotKind {
    Primitive(Primitive),
    Object,
    Custom,
    /// What an `Externalizable` wrote, with nothing to mark its end. It is read as custom data.
    External,
}

#[derive(Default)]
pub(super) struct Tables {
    pub(super) nodes: Vec<Node>,
    pub(super) items: Vec<Item>,
    pub(super) classes: Vec<Class>,
    pub(super) slots: Vec<Slot>,
    /// The `items`, the `data` and the `offsets` of each [`Item::Custom`].
    pub(super) customs: Vec<(Span, Span, Span)>,
    pub(super) data: Vec<u8>,
    /// For each item of custom data, how many bytes of that data come before it.
    pub(super) offsets: Vec<u32>,
}

/// A stream that has been parsed.
#[derive(Clone, Copy)]
pub(crate) struct Graph<'a> {
    pub(super) bytes: &'a [u8],
    pub(super) tables: &'a Tables,
    /// The objects at its top level.
    pub(crate) objects: &'a [Item],
    /// The primitives at its top level, end to end.
    pub(crate) data: &'a [u8],
}

/// An [`Item`], looked up. Text is in Java's modified UTF-8.
#[derive(Clone, Copy)]
pub(super) enum View<'a> {
    Null,
    Primitive(Primitive, &'a [u8]),
    Text(&'a [u8]),
    Primitives(Primitive, &'a [u8]),
    Array(&'a [Item]),
    Enum {
        class: &'a [u8],
        name: &'a [u8],
    },
    Object(Object<'a>),
    /// A `java.lang.Class`, by its name.
    Class(&'a [u8]),
    Other,
}

impl<'a> Graph<'a> {
    pub(super) fn view(&self, item: Item) -> View<'a> {
        let (bytes, tables) = (self.bytes, self.tables);
        let node = match item {
            Item::Null => return View::Null,
            Item::Custom(_) => return View::Other,
            Item::Primitive(ty, at) => {
                return View::Primitive(ty, &bytes[at as usize..][..ty.width()]);
            }
            Item::Node(handle) => tables.nodes[handle as usize],
        };
        match node {
            Node::Unfinished | Node::Class(_) => View::Other,
            Node::ClassObject(class) => {
                View::Class(&bytes[tables.classes[class as usize].name.range()])
            }
            Node::Text(text) => View::Text(&bytes[text.range()]),
            Node::Primitives { ty, values, .. } => View::Primitives(ty, &bytes[values.range()]),
            Node::Array { items, .. } => View::Array(&tables.items[items.range()]),
            Node::Enum { class, name } => View::Enum {
                class: &bytes[tables.classes[class as usize].name.range()],
                name: &bytes[name.range()],
            },
            Node::Object { class, items } => View::Object(Object {
                bytes,
                tables,
                class: &tables.classes[class as usize],
                items: &tables.items[items.range()],
            }),
        }
    }

    pub(crate) fn object(&self, item: Item) -> Option<Object<'a>> {
        if let View::Object(object) = self.view(item) { Some(object) } else { None }
    }

    pub(crate) fn array(&self, item: Item) -> Option<&'a [Item]> {
        if let View::Array(items) = self.view(item) { Some(items) } else { None }
    }

    pub(crate) fn text(&self, item: Item) -> Option<std::borrow::Cow<'a, str>> {
        if let View::Text(text) = self.view(item) { super::text::read(text) } else { None }
    }

    /// The bytes of a primitive field of `N` bytes.
    pub(crate) fn primitive<const N: usize>(&self, of: Object<'a>, name: &str) -> Option<[u8; N]> {
        let View::Primitive(_, bytes) = self.view(of.field(name)?) else { return None };
        bytes.try_into().ok()
    }

    /// For an error: "null", "java.util.Date".
    pub(crate) fn describe(&self, item: Item) -> String {
        let name = |bytes: &[u8]| String::from_utf8_lossy(&bytes[..bytes.len().min(200)]).into();
        match self.view(item) {
            View::Null => "null".to_owned(),
            View::Primitive(ty, _) => ty.names().0.to_owned(),
            View::Text(_) => "String".to_owned(),
            View::Primitives(ty, _) => format!("{}[]", ty.names().0),
            View::Array(_) => "an array of objects".to_owned(),
            View::Enum { class, .. } => name(class),
            View::Object(object) => {
                object.classes().find(|class| !class.is_empty()).map_or("a proxy".into(), name)
            }
            View::Class(_) | View::Other => "a class".to_owned(),
        }
    }
}

/// An instance of a class.
#[derive(Clone, Copy)]
pub(crate) struct Object<'a> {
    bytes: &'a [u8],
    tables: &'a Tables,
    class: &'a Class,
    /// One for each of the class's slots.
    items: &'a [Item],
}

impl<'a> Object<'a> {
    /// The name of its class, and then of each superclass.
    pub(super) fn classes(self) -> impl Iterator<Item = &'a [u8]> {
        let parent = move |class: &&Class| Some(&self.tables.classes[class.parent? as usize]);
        std::iter::successors(Some(self.class), parent).map(|class| &self.bytes[class.name.range()])
    }

    pub(crate) fn is(self, class: &str) -> bool {
        self.classes().any(|name| name == class.as_bytes())
    }

    /// How much there is to search for one field or class.
    pub(super) fn search_cost(self) -> usize {
        self.items.len() + self.class.depth + 1
    }

    /// A subclass's field hides its superclass's.
    pub(crate) fn field(self, name: &str) -> Option<Item> {
        self.find(|slot| self.bytes[slot.name.range()] == *name.as_bytes())
    }

    /// The objects and the primitives that the `writeObject` of `class` added.
    pub(super) fn custom(self, class: &[u8]) -> Option<(&'a [Item], &'a [u8])> {
        let found = self.find(|slot| {
            matches!(slot.kind, SlotKind::Custom | SlotKind::External)
                && self.bytes[slot.owner.range()] == *class
        });
        let Item::Custom(at) = found? else { return None };
        let (items, data, _) = self.tables.customs[at as usize];
        Some((&self.tables.items[items.range()], &self.tables.data[data.range()]))
    }

    /// The names of its fields: all, or only those of the classes below `superclass`.
    pub(super) fn field_names(self, superclass: Option<&str>) -> impl Iterator<Item = &'a [u8]> {
        let slots = self.tables.slots[self.class.slots.range()].iter().rev();
        let below = Vec::from_iter(
            self.classes().take_while(|it| Some(*it) != superclass.map(str::as_bytes)),
        );
        let own = slots.take_while(move |slot| below.contains(&&self.bytes[slot.owner.range()]));
        own.map(|slot| &self.bytes[slot.name.range()]).filter(|name| !name.is_empty())
    }

    /// Whether it is a proxy that implements `interface`.
    pub(crate) fn implements(self, interface: &str) -> bool {
        let names = self.class.interfaces.map_or(&[][..], |span| &self.bytes[span.range()]);
        names.windows(interface.len()).any(|name| name == interface.as_bytes())
    }

    fn find(self, wanted: impl Fn(&Slot) -> bool) -> Option<Item> {
        let at = self.tables.slots[self.class.slots.range()].iter().rposition(wanted)?;
        self.items.get(at).copied()
    }
}
