//! Class descriptors, which say what an object's bytes are.

use farcall_bindgen::java::Primitive;
use farcall_wire::{ErrorKind, Result};

use super::{
    super::{
        graph::{Class, Item, Node, Slot, SlotKind, Span},
        malformed, tag,
    },
    FrameKind, Parser,
    input::{Input, Stop},
    too_many,
};

/// The most fields in one class, including inherited ones.
const MAX_FIELDS: usize = 1024;
/// The most fields in all classes, counted in the same way.
const MAX_SLOTS: usize = 1 << 16;
const MAX_SUPERCLASSES: usize = 64;
const MAX_INTERFACES: usize = 256;
/// Classes that are open at once: a chain of superclasses, and a few in annotations.
const MAX_PENDING: usize = 2 * MAX_SUPERCLASSES;

/// A class whose superclass is yet to be read.
pub(super) struct PendingClass {
    handle: u32,
    name: Span,
    slots: Vec<Slot>,
    /// An `Externalizable` writes its superclasses' state itself.
    inherits: bool,
}

impl Parser {
    pub(super) fn begin_class(&mut self, input: &mut Input<'_>) -> Result<(), Stop> {
        let owner = input.utf()?;
        let [_uid @ .., flags, high, low] = input.array::<11>()?;
        let count = usize::from(u16::from_be_bytes([high, low]));
        if count > MAX_FIELDS {
            return Err(too_many(MAX_FIELDS, "fields in a class").into());
        }
        let (mut slots, mut strings) = (Vec::new(), Vec::new());
        for _ in 0..count {
            let (code, name) = (input.byte()?, input.utf()?);
            let kind = match (Primitive::from_code(code), code) {
                (Some(ty), _) => SlotKind::Primitive(ty),
                (None, b'L' | b'[') => SlotKind::Object,
                _ => return Err(malformed("a field is of no type").into()),
            };
            if kind == SlotKind::Object {
                match input.byte()? {
                    tag::REFERENCE => _ = input.array::<4>()?,
                    tag @ (tag::STRING | tag::LONG_STRING) => strings.push(input.string(tag)?),
                    _ => return Err(malformed("a field's class has no name").into()),
                }
            }
            slots.push(Slot { owner, name, kind });
        }
        let is_external = flags & tag::EXTERNALIZABLE != 0;
        if is_external && (flags & tag::IN_BLOCKS == 0 || count > 0) {
            return Err(ErrorKind::TypeMismatch
                .error("the Java stream holds an Externalizable, whose data only its own class could read")
                .with_help("java.time's classes are such; make the field transient, or send a Date or a String")
                .into());
        }
        if is_external || flags & tag::WRITES_ITSELF != 0 {
            slots.push(Slot { owner, name: Span::default(), kind: SlotKind::Custom });
        }
        self.push_pending(owner, slots, !is_external)?;
        self.tables.nodes.extend(strings.into_iter().map(Node::Text));
        Ok(())
    }

    pub(super) fn begin_proxy(&mut self, input: &mut Input<'_>) -> Result<(), Stop> {
        let interfaces = input.length()?;
        if interfaces > MAX_INTERFACES {
            return Err(too_many(MAX_INTERFACES, "interfaces in a proxy").into());
        }
        for _ in 0..interfaces {
            input.utf()?;
        }
        Ok(self.push_pending(Span::default(), Vec::new(), true)?)
    }

    fn push_pending(&mut self, name: Span, slots: Vec<Slot>, inherits: bool) -> Result<()> {
        if self.pending.len() == MAX_PENDING {
            return Err(too_many(MAX_SUPERCLASSES, "superclasses of a class"));
        }
        let handle = self.new_handle();
        self.pending.push(PendingClass { handle, name, slots, inherits });
        self.begin(FrameKind::Class);
        Ok(())
    }

    /// Its children, at `from`, are its annotation and its superclass.
    pub(super) fn finish_class(&mut self, from: usize) -> Result<()> {
        let parent = match self.children[from + 1] {
            Item::Null => None,
            item => Some(self.class_of(item)?),
        };
        let pending = self.pending.pop().ok_or_else(|| malformed("a class ends twice"))?;
        let tables = &mut self.tables;
        let (start, mut depth) = (tables.slots.len(), 0);
        if let Some(parent) = parent.map(|parent| &tables.classes[parent as usize]) {
            depth = parent.depth + 1;
            if pending.inherits {
                tables.slots.extend_from_within(parent.slots.range());
            }
        }
        tables.slots.extend(pending.slots);
        let slots = Span::new(start..tables.slots.len());
        for (count, most, what) in [
            (depth, MAX_SUPERCLASSES, "superclasses of a class"),
            (slots.range().len(), MAX_FIELDS, "fields in a class"),
            (tables.slots.len() + tables.classes.len(), MAX_SLOTS, "classes and fields"),
        ] {
            if count > most {
                return Err(too_many(most, what));
            }
        }
        let class = Node::Class(tables.classes.len() as u32);
        tables.classes.push(Class { name: pending.name, parent, depth, slots });
        self.discard(from);
        self.define(pending.handle, class);
        Ok(())
    }
}
