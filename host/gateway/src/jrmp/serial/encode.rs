//! Wire values to Java objects. The bytes may come from another host, unchecked.

use std::sync::Arc;

use farcall_bindgen::java::{
    Collection, Dictionary, Form, Forms, Layout, Member, Primitive, Shape, WriteCall, Written,
};
use farcall_wire::{ErrorKind, Reader, Resource, Result, Type, buffers, text::Size};

use super::{
    Writer, jdk,
    numbers::{self, Decimal},
    tag, text,
    writer::Descriptor,
};

const LOAD_FACTOR: [u8; 4] = 0.75_f32.to_be_bytes();

/// Writes the stub for a handle.
type WriteStub<'a> = &'a mut dyn FnMut(&mut Writer, usize, &Resource) -> Result<()>;

/// Appends the values of one payload to a message.
pub(crate) struct Encoder<'a> {
    pub(crate) reader: Reader<'a>,
    pub(crate) writer: &'a mut Writer,
    pub(crate) stub: WriteStub<'a>,
    pub(crate) forms: &'a Arc<Forms>,
    /// The most bytes in the message.
    pub(crate) limit: usize,
}

impl<'a> Encoder<'a> {
    /// The next argument, or the result.
    pub(crate) fn next(&mut self, shape: &Shape) -> Result<()> {
        let Shape::Primitive(ty, java) = shape else { return self.value(shape) };
        let bytes = numbers::to_java(&mut self.reader, ty, *java)?;
        self.writer.data(&[&bytes[8 - java.width()..]]);
        Ok(())
    }

    pub(super) fn value(&mut self, shape: &Shape) -> Result<()> {
        if self.writer.bytes.len() > self.limit {
            let most = Size(self.limit as u64);
            return Err(
                ErrorKind::Limit.error(format!("as Java objects, the values are over {most}"))
            );
        }
        match shape {
            Shape::Primitive(ty, java) => self.number(ty, *java)?,
            Shape::Boxed(ty, java) => {
                self.writer.jdk_object(jdk::box_of(*java));
                self.number(ty, *java)?;
            }
            Shape::Text => self.writer.string(self.reader.str()?),
            Shape::BigDecimal => self.decimal(true)?,
            Shape::BigInteger => self.decimal(false)?,
            Shape::Date => {
                self.writer.jdk_object(&jdk::DATE);
                self.writer.data(&[&self.reader.signed::<i64>()?.to_be_bytes()]);
                self.writer.end();
            }
            Shape::Nullable(inner) if self.reader.bool()? => self.value(inner)?,
            Shape::Nullable(_) => self.writer.null(),
            Shape::Array(class, element) => self.array(class, element)?,
            Shape::Collection(class, element) => self.collection(*class, element)?,
            Shape::Map(class, pair) => self.map(*class, pair)?,
            Shape::Object(layout) if let Some(plain) = layout.built_in() => {
                self.built_in(layout, plain)?
            }
            Shape::Object(layout) => self.object(layout)?,
            Shape::Choice(layouts) => {
                let case = self.reader.case(layouts.len())?;
                self.object(&layouts[case])?;
            }
            Shape::Enum(constants) => {
                let case = self.reader.case(constants.names.len())?;
                self.writer.constant(&constants.class, &constants.names[case]);
            }
            Shape::Flags(constants) => {
                let bits = self.reader.flags(constants.names.len())?;
                self.begin_collection(Collection::LinkedHashSet, bits.count_ones() as usize);
                for (_, name) in (0..32).zip(&constants.names).filter(|(at, _)| bits >> at & 1 == 1)
                {
                    self.writer.constant(&constants.class, name);
                }
                self.writer.end();
            }
            Shape::Remote(resource) => (self.stub)(self.writer, self.reader.unsigned()?, resource)?,
        }
        Ok(())
    }

    fn number(&mut self, ty: &Type, java: Primitive) -> Result<()> {
        let bytes = numbers::to_java(&mut self.reader, ty, java)?;
        self.writer.bytes.extend_from_slice(&bytes[8 - java.width()..]);
        Ok(())
    }

    fn decimal(&mut self, has_scale: bool) -> Result<()> {
        let text = self.reader.str()?;
        let number =
            Decimal::parse(text).filter(|it| has_scale || it.scale == 0).ok_or_else(|| {
                let class = if has_scale { "BigDecimal" } else { "BigInteger" };
                ErrorKind::TypeMismatch.error(format!("\"{text:.40}\" is not a {class}"))
            })?;
        if has_scale {
            self.writer.jdk_object(&jdk::BIG_DECIMAL);
            self.writer.bytes.extend(number.scale.to_be_bytes());
        }
        let (signum, magnitude) = number.parts();
        self.writer.jdk_object(&jdk::BIG_INTEGER);
        self.writer.bytes.extend(signum.to_be_bytes());
        self.writer.byte_array(&magnitude);
        Ok(())
    }

    fn array(&mut self, class: &str, element: &Shape) -> Result<()> {
        let count = self.reader.count()?;
        self.writer.array(class, count);
        if let Shape::Primitive(Type::U8 | Type::S8, Primitive::Byte) = element {
            let bytes = self.reader.take(count)?;
            buffers::reserve(&mut self.writer.bytes, count);
            self.writer.bytes.extend_from_slice(bytes);
            return Ok(());
        }
        (0..count).try_for_each(|_| self.value(element))
    }

    fn collection(&mut self, class: Collection, element: &Shape) -> Result<()> {
        let count = self.reader.count()?;
        self.begin_collection(class, count);
        (0..count).try_for_each(|_| self.value(element))?;
        if !matches!(class, Collection::Vector) {
            self.writer.end();
        }
        Ok(())
    }

    fn begin_collection(&mut self, class: Collection, count: usize) {
        let (writer, size) = (&mut *self.writer, (count as u32).to_be_bytes());
        match class {
            Collection::ArrayList => {
                writer.jdk_object(&jdk::ARRAY_LIST);
                writer.bytes.extend(size);
            }
            Collection::LinkedList => writer.jdk_object(&jdk::LINKED_LIST),
            Collection::ArrayDeque => writer.jdk_object(&jdk::ARRAY_DEQUE),
            Collection::Vector => {
                writer.jdk_object(&jdk::VECTOR);
                writer.bytes.extend(size);
                return writer.array("[Ljava.lang.Object;", count);
            }
            Collection::LinkedHashSet => {
                writer.jdk_object(&jdk::LINKED_HASH_SET);
                writer.data(&[&size, &LOAD_FACTOR]);
            }
            Collection::TreeSet => {
                writer.jdk_object(&jdk::TREE_SET);
                writer.null();
            }
        }
        writer.data(&[&size]);
    }

    fn map(&mut self, class: Dictionary, pair: &[Shape; 2]) -> Result<()> {
        let count = self.reader.count()?;
        let (writer, size) = (&mut *self.writer, (count as u32).to_be_bytes());
        match class {
            Dictionary::LinkedHashMap => self.begin_table(&jdk::LINKED_HASH_MAP, count),
            Dictionary::Hashtable => self.begin_table(&jdk::HASHTABLE, count),
            Dictionary::TreeMap => {
                writer.jdk_object(&jdk::TREE_MAP);
                writer.data(&[&size]);
            }
            Dictionary::ConcurrentHashMap => writer.jdk_object(&jdk::CONCURRENT_HASH_MAP),
        }
        (0..count).try_for_each(|_| pair.iter().try_for_each(|shape| self.value(shape)))?;
        if let Dictionary::ConcurrentHashMap = class {
            self.writer.null();
            self.writer.null();
        }
        self.writer.end();
        Ok(())
    }

    pub(super) fn begin_table(&mut self, class: &'static [Descriptor<'static>], count: usize) {
        let size = (count as u32).to_be_bytes();
        self.writer.jdk_object(class);
        // The reader works out a threshold and a capacity of its own.
        self.writer.bytes.extend([LOAD_FACTOR, [0; 4]].as_flattened());
        self.writer.data(&[&size, &size]);
    }

    /// Java wants a superclass's fields first, and each class's primitives before its objects. So the
    /// values are read once for each class that has any, and primitives go in room left for them.
    fn object(&mut self, layout: &Layout) -> Result<()> {
        let (start, forms) = (self.reader, &**self.forms);
        self.writer.object(layout, |writer| describe(writer, layout, forms));
        for level in (0..layout.classes.len()).rev() {
            let form = forms.of_class(&layout.classes[level].name);
            let is_own = |member: &Member| member.level == level && is_field(member, form);
            let own = || layout.members.iter().filter(|member| is_own(member));
            if form.is_none() && own().next().is_none() {
                continue;
            }
            let mut room = self.writer.bytes.len();
            let primitives: usize = own().filter_map(primitive_of).map(Primitive::width).sum();
            self.writer.bytes.resize(room + primitives, 0);
            self.reader = start;
            for member in &layout.members {
                match &member.mapped.shape {
                    _ if !is_own(member) => skip(&mut self.reader, &member.ty)?,
                    Shape::Primitive(ty, java) => {
                        let (bytes, width) =
                            (numbers::to_java(&mut self.reader, ty, *java)?, java.width());
                        self.writer.bytes[room..][..width].copy_from_slice(&bytes[8 - width..]);
                        room += width;
                    }
                    shape => self.value(shape)?,
                }
            }
            form.map_or(Ok(()), |form| self.custom_data(form, layout, start))?;
        }
        Ok(())
    }

    /// `start` is where the layout's values begin.
    fn custom_data(&mut self, form: &Form, layout: &Layout, start: Reader<'a>) -> Result<()> {
        let (end, mut readers) = (std::mem::replace(&mut self.reader, start), Vec::new());
        for member in &layout.members {
            readers.push((member, self.reader));
            skip(&mut self.reader, &member.ty)?;
        }
        for Written { call, value, .. } in &form.writes {
            match (
                readers.iter().find(|(member, _)| value.as_ref() == Ok(&member.name)),
                call,
                value,
            ) {
                (Some((_, reader)), WriteCall::Utf, _) => {
                    let bytes = text::write({ *reader }.str()?);
                    let too_long =
                        |_| ErrorKind::TypeMismatch.error("writeUTF takes at most 65,535 bytes");
                    self.writer.data(&[
                        &u16::try_from(bytes.len()).map_err(too_long)?.to_be_bytes(),
                        &bytes,
                    ]);
                }
                (Some((member, reader)), ..) => {
                    self.reader = *reader;
                    self.next(&member.mapped.shape)?
                }
                (None, WriteCall::Primitive(java), Err(constant)) => {
                    self.writer.data(&[&constant.to_be_bytes()[8 - java.width()..]])
                }
                // The model has refused a write of what is no member.
                (None, ..) => {}
            }
        }
        self.writer.end();
        self.reader = end;
        Ok(())
    }
}

fn is_field(member: &Member, form: Option<&Form>) -> bool {
    form.is_none_or(|form| !form.writes_field(&member.name))
}

fn describe(writer: &mut Writer, layout: &Layout, forms: &Forms) {
    let form = |level: usize| forms.of_class(&layout.classes[level].name);
    let mut fields = vec![Vec::new(); layout.classes.len()];
    for member in layout.members.iter().filter(|it| is_field(it, form(it.level))) {
        let letter = primitive_of(member).map_or(b'L', |primitive| primitive as u8);
        fields[member.level].push((letter, member.name.as_str()));
    }
    fields.iter_mut().for_each(|fields| fields.sort_by_key(|(letter, _)| *letter == b'L'));
    let classes = layout.classes.iter().zip(&fields).map(|(class, fields)| Descriptor {
        name: &class.name,
        uid: class.uid,
        flags: match forms.of_class(&class.name) {
            Some(form) if form.is_external => tag::EXTERNALIZABLE | tag::IN_BLOCKS,
            Some(_) => tag::SERIALIZABLE | tag::WRITES_ITSELF,
            None => tag::SERIALIZABLE,
        },
        fields,
    });
    writer.classes(&Vec::from_iter(classes));
}

fn primitive_of(member: &Member) -> Option<Primitive> {
    if let Shape::Primitive(_, java) = member.mapped.shape { Some(java) } else { None }
}

fn skip(reader: &mut Reader<'_>, ty: &Type) -> Result<()> {
    match ty {
        Type::List(element) => (0..reader.count()?).try_for_each(|_| skip(reader, element)),
        Type::Tuple(_) | Type::Record(_) => {
            ty.children().iter().try_for_each(|ty| skip(reader, ty))
        }
        Type::Option(_) | Type::Result(_) | Type::Variant(_) => {
            let payload = ty.case(reader.unsigned()?).and_then(|(_, payload)| payload);
            payload.map_or(Ok(()), |ty| skip(reader, ty))
        }
        _ => Ok(farcall_wire::Value::read(reader, ty).map(drop)?),
    }
}
