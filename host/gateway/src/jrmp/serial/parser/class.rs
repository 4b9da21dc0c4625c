//! Class descriptors, which say what an object's bytes are.

use farcall_bindgen::java::Primitive;
use farcall_wire::{ErrorKind, Result};

use super::{
    super::{
        graph::{Class, Item, Node, Slot, SlotKind, Span},
        malformed, tag, time,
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
    class: Class,
    slots: Vec<Slot>,
}

impl Parser {
    pub(super) fn begin_class(&mut self, input: &mut Input<'_>) -> Result<(), Stop> {
        let owner = input.utf()?;
        let [uid @ .., flags, high, low] = input.array::<11>()?;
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
        let name = str::from_utf8(input.slice(owner)).unwrap_or_default();
        let (form, is_external) = (self.form_of(name), flags & tag::EXTERNALIZABLE != 0);
        // Such a class lists its fields, and sends none. Were they there, its `readObject` would take them for tags.
        if is_external || name == "java.util.Date" || form.is_some_and(|form| !form.has_fields) {
            slots.clear();
        }
        let is_unmarked = is_external && flags & tag::IN_BLOCKS == 0;
        if is_unmarked && name != time::SERIAL_CLASS && !form.is_some_and(|form| form.is_external) {
            return Err(ErrorKind::TypeMismatch
                .error(format!("the Java stream holds the Externalizable {name:.200}, and only its own class knows where that ends"))
                .with_help("give it `external` and `writes` under [classes] in the --java-map")
                .into());
        }
        if is_external || flags & tag::WRITES_ITSELF != 0 {
            let kind = if is_unmarked { SlotKind::External } else { SlotKind::Custom };
            slots.push(Slot { owner, name: Span::default(), kind });
        }
        self.push_pending(
            Class { name: owner, uid: i64::from_be_bytes(uid), flags, ..Class::default() },
            slots,
        )?;
        self.tables.nodes.extend(strings.into_iter().map(Node::Text));
        Ok(())
    }

    pub(super) fn begin_proxy(&mut self, input: &mut Input<'_>) -> Result<(), Stop> {
        let (start, interfaces) = (input.at(), input.length()?);
        if interfaces > MAX_INTERFACES {
            return Err(too_many(MAX_INTERFACES, "interfaces in a proxy").into());
        }
        for _ in 0..interfaces {
            input.utf()?;
        }
        let interfaces = Some(Span::new(start..input.at()));
        Ok(self.push_pending(Class { interfaces, ..Class::default() }, Vec::new())?)
    }

    fn push_pending(&mut self, class: Class, slots: Vec<Slot>) -> Result<()> {
        if self.pending.len() == MAX_PENDING {
            return Err(too_many(MAX_SUPERCLASSES, "superclasses of a class"));
        }
        let handle = self.new_handle();
        self.pending.push(PendingClass { handle, class, slots });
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
            // An `Externalizable` writes its superclasses' state itself.
            if pending.class.flags & tag::EXTERNALIZABLE == 0 {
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
        tables.classes.push(Class { parent, depth, slots, ..pending.class });
        self.discard(from);
        self.define(pending.handle, class);
        Ok(())
    }
}
