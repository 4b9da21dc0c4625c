//! Java objects to wire values. The walk follows the WIT type, which is finite, so a cycle ends as a
//! mismatch. Shared objects are copied, and the work that this may take is bounded.

use std::sync::Arc;

use farcall_bindgen::java::{
    Constants, Form, Forms, Layout, Mapped, Member, Primitive, Shape, WriteCall, Written,
};
use farcall_wire::{
    Error, ErrorKind, Path, Resource, Result, Type, Writer as _, buffers, text::Size,
};

use super::{
    Stub, collections,
    graph::{Graph, Item, Object, View},
    malformed,
    numbers::{self, Decimal, MAX_MAGNITUDE},
    text,
};

/// Work is counted in bytes copied. Any stream may take this much, and more for each of its bytes.
const FREE_WORK: usize = 16 << 20;
const WORK_PER_BYTE: usize = 32;
const WORK_PER_VALUE: usize = 16;
const MAX_STUBS: usize = 10_000;
const MAX_SUSPECTS: usize = 16;

/// Turns the values at a stream's top level into one payload.
pub(crate) struct Decoder<'a> {
    /// Its `objects` and `data` are those that are left.
    pub(super) graph: Graph<'a>,
    pub(super) forms: &'a Forms,
    work_left: usize,
    pub(super) limit: usize,
    pub(crate) bytes: Vec<u8>,
    /// What the handles in `bytes` stand for.
    pub(crate) stubs: Vec<(Stub, Arc<Resource>)>,
    /// What was lost or missing without failing the call, which may be a mistake in the map.
    pub(crate) warnings: Vec<String>,
    /// The layouts, by address, for which that has been looked into.
    suspects: Vec<usize>,
}

impl<'a> Decoder<'a> {
    /// Starts after `header` bytes of primitives, and makes at most `limit` bytes.
    pub(crate) fn new(mut graph: Graph<'a>, forms: &'a Forms, header: usize, limit: usize) -> Self {
        graph.data = graph.data.get(header..).unwrap_or_default();
        let work_left = graph.bytes.len().saturating_mul(WORK_PER_BYTE).saturating_add(FREE_WORK);
        let room = graph.bytes.len().min(limit);
        let bytes = buffers::take(room).unwrap_or_else(|| Vec::with_capacity(room.min(1 << 20)));
        let (stubs, warnings, suspects) = Default::default();
        Self { graph, forms, work_left, limit, bytes, stubs, warnings, suspects }
    }

    /// The next argument, or the result.
    pub(crate) fn next(&mut self, name: &str, shape: &Shape) -> Result<()> {
        let (path, missing) = (Path::Root(name), || malformed("a value is missing"));
        if let Shape::Primitive(ty, java) = shape {
            let bytes = self.graph.data.split_off(..java.width()).ok_or_else(missing)?;
            return self.number(ty, *java, bytes, &path);
        }
        let item = self.graph.objects.split_off_first().ok_or_else(missing)?;
        self.value(*item, shape, &path)?;
        self.spend(0)
    }

    /// Takes `objects` as the values that are left.
    pub(crate) fn go_to(&mut self, objects: &'a [Item]) {
        self.graph.objects = objects;
    }

    pub(super) fn value(&mut self, item: Item, shape: &Shape, path: &Path<'_>) -> Result<()> {
        self.spend(WORK_PER_VALUE)?;
        let graph = self.graph;
        let mismatch = || mismatch(&graph, item, shape, path);
        match (shape, graph.view(item)) {
            (Shape::Nullable(_), View::Null) => self.bytes.push(0),
            (Shape::Nullable(inner), _) => {
                self.bytes.push(1);
                self.value(item, inner, path)?;
            }
            (
                Shape::Primitive(ty, java) | Shape::Boxed(ty, java),
                View::Primitive(found, bytes),
            ) if found == *java => {
                self.number(ty, found, bytes, path)?;
            }
            (Shape::Text, View::Text(bytes)) => {
                self.spend(bytes.len())?;
                let half =
                    || path.error("the string holds half of a surrogate pair, or is no text");
                self.bytes.put_str(&text::read(bytes).ok_or_else(half)?);
            }
            (Shape::Array(_, element), View::Primitives(found, bytes)) => {
                let Shape::Primitive(ty, java) = &**element else { return Err(mismatch()) };
                return if found == *java {
                    self.numbers(ty, found, bytes, path)
                } else {
                    Err(mismatch())
                };
            }
            (Shape::Array(_, element), View::Array(items)) => self.list(items, element, path)?,
            (Shape::Object(layout), _) if let Some(plain) = layout.built_in() => {
                self.built_in(item, layout, plain, path)?
            }
            (Shape::Enum(constants), _) => {
                let case = self.constant(item, constants, path)?;
                self.bytes.put_unsigned(case as u64);
            }
            (_, View::Object(object)) => {
                self.spend(object.search_cost())?;
                return self.object(item, object, shape, path).unwrap_or_else(|| Err(mismatch()));
            }
            _ => return Err(mismatch()),
        }
        Ok(())
    }

    /// `None` if the object is not of the class that `shape` wants.
    fn object(
        &mut self,
        item: Item,
        object: Object<'a>,
        shape: &Shape,
        path: &Path<'_>,
    ) -> Option<Result<()>> {
        let graph = self.graph;
        Some(match shape {
            Shape::Boxed(ty, java) if object.is(java.names().1) => {
                let View::Primitive(found, bytes) = graph.view(object.field("value")?) else {
                    return None;
                };
                (found == *java).then(|| self.number(ty, found, bytes, path))?
            }
            Shape::BigInteger => self.decimal(object, 0, path)?,
            Shape::BigDecimal if object.is("java.math.BigDecimal") => {
                let scale = i32::from_be_bytes(graph.primitive(object, "scale")?);
                self.decimal(graph.object(object.field("intVal")?)?, scale, path)?
            }
            Shape::Date => {
                let millis =
                    i64::from_be_bytes(*object.custom(b"java.util.Date")?.1.first_chunk()?);
                // A Timestamp keeps the fraction of its second apart.
                let nanos =
                    graph.primitive(object, "nanos").filter(|_| object.is("java.sql.Timestamp"));
                let fraction = nanos.map_or(0, i32::from_be_bytes) / 1_000_000;
                self.bytes.put_signed(millis.checked_add(fraction.into())?);
                Ok(())
            }
            Shape::Collection(_, element) => {
                self.list(&collections::elements(&graph, item)?, element, path)
            }
            Shape::Map(_, pair) => {
                self.entries(item).map(|entries| self.pairs(&entries, pair, path))?
            }
            Shape::Flags(constants) => {
                self.flags(&collections::elements(&graph, item)?, constants, path)
            }
            Shape::Object(layout) if object.is(&layout.classes[0].name) => {
                self.fields(object, layout, path)
            }
            Shape::Choice(layouts) => {
                let case = case_of(object, layouts)?;
                self.bytes.put_unsigned(case as u64);
                (self.spend(layouts.len() / 4))
                    .and_then(|()| self.fields(object, &layouts[case], path))
            }
            Shape::Remote(resource) => {
                self.handle(Stub::read(&graph, object, self.forms.plain_sockets())?, resource)
            }
            _ => return None,
        })
    }

    fn fields(&mut self, object: Object<'a>, layout: &Layout, path: &Path<'_>) -> Result<()> {
        self.spend(object.search_cost() * layout.members.len() / 4)?;
        if object.classes().next() != Some(layout.classes[0].name.as_bytes()) {
            self.suspect(object, layout, None);
        }
        for member in &layout.members {
            let (path, Mapped { shape, .. }) = (Path::Field(path, &member.label), &member.mapped);
            let class = &layout.classes[member.level].name;
            if let Some(form) =
                self.forms.of_class(class).filter(|it| it.writes_field(&member.name))
            {
                let other = || {
                    Err(path
                        .error(format_args!("{class} has not written what the map's `writes` say")))
                };
                self.written(object, (class, form), member, &path).unwrap_or_else(other)?;
                continue;
            }
            let item = match (object.field(&member.name), shape) {
                (Some(item), _) => item,
                // As in Java, where an older class lacks a field.
                (None, Shape::Nullable(_)) => {
                    self.suspect(object, layout, Some(&member.name));
                    Item::Null
                }
                (None, _) => {
                    let (class, name) = (&layout.classes[0].name, &member.name);
                    let has = names(object.field_names(None));
                    return Err(
                        path.error(format_args!("{class} has no field `{name}`; it has {has}"))
                    );
                }
            };
            self.value(item, shape, &path)?;
        }
        Ok(())
    }

    /// A member that is among its class's custom data. `None` if that is not of the `form`.
    fn written(
        &mut self,
        object: Object<'a>,
        (class, form): (&str, &Form),
        member: &Member,
        path: &Path<'_>,
    ) -> Option<Result<()>> {
        let (mut items, mut data) = object.custom(class.as_bytes())?;
        self.spend(form.writes.len()).ok()?;
        for Written { call, value, .. } in &form.writes {
            let is_wanted = value.as_ref() == Ok(&member.name);
            let (item, bytes) = match call {
                WriteCall::Object => (Some(*items.split_off_first()?), &[][..]),
                WriteCall::Primitive(java) => (None, data.split_off(..java.width())?),
                WriteCall::Utf => (None, text::take_utf(&mut data)?),
            };
            match (item, &member.mapped.shape, value) {
                (.., Err(constant)) if !constant.to_be_bytes().ends_with(bytes) => return None,
                _ if !is_wanted => {}
                (Some(item), shape, _) => return Some(self.value(item, shape, path)),
                (_, Shape::Primitive(ty, java), _) => {
                    return Some(self.number(ty, *java, bytes, path));
                }
                _ => {
                    self.bytes.put_str(&text::read(bytes)?);
                    return Some(self.spend(bytes.len()));
                }
            }
        }
        None
    }

    /// Notes that `object` lacks a field, or else that it is of a subclass.
    #[cold]
    fn suspect(&mut self, object: Object<'a>, layout: &Layout, missing: Option<&String>) {
        let key = missing.map_or(std::ptr::from_ref(layout).addr(), |name| name.as_ptr().addr());
        if self.suspects.len() == MAX_SUSPECTS || self.suspects.contains(&key) {
            return;
        }
        self.suspects.push(key);
        let (class, own) = (&layout.classes[0].name, names(object.classes().take(1)));
        let is_unmapped =
            |name: &&[u8]| layout.members.iter().all(|it| it.name.as_bytes() != *name);
        let unmapped =
            names(object.field_names(missing.is_none().then_some(class)).filter(is_unmapped));
        self.warnings.extend(match missing {
            Some(name) => Some(format!("{own} has no field `{name}`, which is taken as null; of its fields, the map lacks {unmapped}")),
            None if unmapped == "none" => None,
            None => Some(format!("a {own} is taken as a {class}, and loses {unmapped}; give it a case of a variant")),
        });
    }

    fn list(&mut self, items: &[Item], element: &Shape, path: &Path<'_>) -> Result<()> {
        self.bytes.put_unsigned(items.len() as u64);
        let mut items = items.iter().enumerate();
        items.try_for_each(|(at, item)| self.value(*item, element, &Path::Element(path, at)))
    }

    fn pairs(&mut self, items: &[Item], pair: &[Shape; 2], path: &Path<'_>) -> Result<()> {
        self.bytes.put_unsigned(items.len() as u64 / 2);
        items.iter().enumerate().try_for_each(|(at, item)| {
            self.value(*item, &pair[at % 2], &Path::Member(&Path::Element(path, at / 2), at % 2))
        })
    }

    fn flags(&mut self, items: &[Item], constants: &Constants, path: &Path<'_>) -> Result<()> {
        let mut bits = 0;
        for item in items {
            self.spend(WORK_PER_VALUE)?;
            bits |= 1_u32.unbounded_shl(self.constant(*item, constants, path)? as u32);
        }
        self.bytes.put_flags(bits, constants.names.len());
        Ok(())
    }

    fn constant(&mut self, item: Item, constants: &Constants, path: &Path<'_>) -> Result<usize> {
        let Constants { class: wanted, names } = constants;
        self.spend(names.len() / 4)?;
        match self.graph.view(item) {
            View::Enum { class, name } if class == wanted.as_bytes() => {
                names.iter().position(|known| known.as_bytes() == name).ok_or_else(|| {
                    let name = String::from_utf8_lossy(name);
                    path.error(format_args!("WIT has no case for {wanted}.{name:.100}"))
                })
            }
            _ => {
                Err(path
                    .error(format_args!("expected {wanted}, found {}", self.graph.describe(item))))
            }
        }
    }

    fn number(&mut self, ty: &Type, java: Primitive, bytes: &[u8], path: &Path<'_>) -> Result<()> {
        numbers::to_wire(&mut self.bytes, ty, java, bytes).map_err(|why| path.error(why))
    }

    fn numbers(&mut self, ty: &Type, java: Primitive, bytes: &[u8], path: &Path<'_>) -> Result<()> {
        self.spend(bytes.len())?;
        if java == Primitive::Byte && matches!(ty, Type::U8 | Type::S8) {
            buffers::reserve(&mut self.bytes, bytes.len());
            self.bytes.put_counted(bytes);
            return Ok(());
        }
        let mut numbers = bytes.chunks_exact(java.width()).enumerate();
        self.bytes.put_unsigned(numbers.len() as u64);
        numbers.try_for_each(|(at, bytes)| self.number(ty, java, bytes, &Path::Element(path, at)))
    }

    fn decimal(&mut self, integer: Object<'a>, scale: i32, path: &Path<'_>) -> Option<Result<()>> {
        let signum =
            self.graph.primitive(integer, "signum").filter(|_| integer.is("java.math.BigInteger"));
        let View::Primitives(Primitive::Byte, magnitude) =
            self.graph.view(integer.field("magnitude")?)
        else {
            return None;
        };
        if magnitude.len() > MAX_MAGNITUDE {
            let message = format!("{path}: the number has over {} bits", 8 * MAX_MAGNITUDE);
            return Some(Err(ErrorKind::Limit.error(message)));
        }
        let text = Decimal::new(i32::from_be_bytes(signum?), magnitude, scale).to_string();
        self.bytes.put_str(&text);
        Some(self.spend(text.len() * 8 + integer.search_cost()))
    }

    fn handle(&mut self, stub: Stub, resource: &Arc<Resource>) -> Result<()> {
        if self.stubs.len() == MAX_STUBS {
            return Err(
                ErrorKind::Limit.error(format!("a call has over {MAX_STUBS} remote objects"))
            );
        }
        self.bytes.put_unsigned(self.stubs.len() as u64);
        self.stubs.push((stub, resource.clone()));
        Ok(())
    }

    #[inline]
    pub(super) fn spend(&mut self, work: usize) -> Result<()> {
        match self.work_left.checked_sub(work) {
            Some(left) if self.bytes.len() <= self.limit => self.work_left = left,
            _ => return Err(self.too_large()),
        }
        Ok(())
    }

    #[cold]
    fn too_large(&self) -> Error {
        if self.bytes.len() > self.limit {
            return ErrorKind::Limit
                .error(format!(
                    "the values are over the {} that the service takes",
                    Size(self.limit as u64)
                ))
                .with_help("send less at once, or raise `message` under [limits] in its policy");
        }
        ErrorKind::Limit
            .error("the Java stream repeats its objects too often: WIT values share nothing")
            .with_help("send less at once")
    }
}

/// A few of them, for a message.
fn names<'a>(all: impl Iterator<Item = &'a [u8]>) -> String {
    let text =
        Vec::from_iter(all.take(20).map(|name| format!("{:.100}", String::from_utf8_lossy(name))))
            .join(", ");
    if text.is_empty() { "none".to_owned() } else { text }
}

/// The case whose class is nearest to the object's own.
fn case_of(object: Object<'_>, layouts: &[Layout]) -> Option<usize> {
    let is = |class: &[u8], layout: &Layout| layout.classes[0].name.as_bytes() == class;
    object.classes().find_map(|class| layouts.iter().position(|layout| is(class, layout)))
}

#[cold]
fn mismatch(graph: &Graph<'_>, item: Item, shape: &Shape, path: &Path<'_>) -> Error {
    let expected = match shape {
        Shape::Primitive(_, java) => java.names().0,
        Shape::Boxed(_, java) => java.names().1,
        Shape::Text => "String",
        Shape::BigDecimal => "BigDecimal",
        Shape::BigInteger => "BigInteger",
        Shape::Date => "Date",
        Shape::Array(class, _) => class,
        Shape::Collection(..) | Shape::Flags(_) => {
            "a list or set such as ArrayList, List.of or HashSet"
        }
        Shape::Map(..) => "a map such as HashMap or Map.of",
        Shape::Object(layout) => &layout.classes[0].name,
        Shape::Remote(_) => "the stub of an exported object",
        Shape::Choice(_) | Shape::Enum(_) | Shape::Nullable(_) => "the class of one of its cases",
    };
    let error = path.error(format_args!("expected {expected}, found {}", graph.describe(item)));
    if let Item::Null = item { error.with_help("only a WIT option may be null") } else { error }
}
