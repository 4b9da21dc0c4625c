//! The classes that have a [built-in](Layout::built_in) form, each way.

use farcall_bindgen::java::{Layout, OPAQUE, Shape};
use farcall_wire::{ErrorKind, Path, Result, Writer as _};

use super::{
    Allowed, Decoder, Encoder, Item, Writer, collections,
    graph::{Object, View},
    jdk, text, time,
};

const MILLION: i128 = 1_000_000;
const BILLION: i128 = 1000 * MILLION;

impl<'a> Decoder<'a> {
    pub(super) fn built_in(
        &mut self,
        item: Item,
        layout: &Layout,
        plain: &Shape,
        path: &Path<'_>,
    ) -> Result<()> {
        let (class, graph) = (&*layout.classes[0].name, self.graph);
        match (class, plain) {
            (OPAQUE, _) => {
                let mut copy = Writer::alone();
                let copied = copy.copy(graph, item, Allowed::Listed(self.forms), self.limit);
                copied.map_err(|error| error.at(&path.to_string()))?;
                self.bytes.put_counted(&copy.bytes);
                self.spend(4 * copy.bytes.len())
            }
            (_, Shape::Text) => {
                let text = match graph.view(item) {
                    View::Class(name) if class == "java.lang.Class" => {
                        text::read(name).map(Into::into)
                    }
                    View::Object(object) => self.text_of(object, class),
                    _ => None,
                };
                let found =
                    || path.error(format_args!("expected {class}, found {}", graph.describe(item)));
                let text = text.ok_or_else(found)?;
                self.bytes.put_str(&text);
                self.spend(8 * text.len() + graph.object(item).map_or(0, Object::search_cost))
            }
            _ => self.value(item, plain, path),
        }
    }

    fn text_of(&self, object: Object<'a>, class: &str) -> Option<String> {
        if let Some(wanted) = class.strip_prefix("java.time.") {
            let (found, text) =
                time::read(&mut object.custom(time::SERIAL_CLASS.as_bytes())?.1).ok()?;
            return (found == wanted || (found, wanted) == ("ZoneOffset", "ZoneId"))
                .then_some(text);
        }
        object.is(class).then_some(())?;
        if class == jdk::UUID[0].name {
            let half = |name| self.graph.primitive(object, name).map(u64::from_be_bytes);
            let hex = format!("{:016x}{:016x}", half("mostSigBits")?, half("leastSigBits")?);
            return Some(
                [&hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]].join("-"),
            );
        }
        let millis = i64::from_be_bytes(*object.custom(b"java.util.Date")?.1.first_chunk()?);
        let nanos = i32::from_be_bytes(self.graph.primitive(object, "nanos")?);
        Some(time::instant(millis.div_euclid(1000), nanos.into()))
    }

    /// The keys and values of a map, by turns. Those of `Properties` include its defaults.
    pub(super) fn entries(&mut self, mut item: Item) -> Option<std::borrow::Cow<'a, [Item]>> {
        let (graph, mut entries) = (self.graph, collections::entries(&self.graph, item)?);
        let mut keys = None::<std::collections::HashSet<_>>;
        for _ in 0..collections::MAX_WRAPPERS {
            let object = graph.object(item).filter(|it| it.is(jdk::PROPERTIES[0].name));
            let Some(defaults @ Item::Node(_)) = object.and_then(|it| it.field("defaults")) else {
                break;
            };
            let keys = keys.get_or_insert_with(|| {
                entries.iter().step_by(2).map(|key| graph.text(*key)).collect()
            });
            let inherited = collections::entries(&graph, defaults)?;
            self.spend(64 * inherited.len()).ok()?;
            entries.to_mut().extend(
                inherited.chunks(2).filter(|pair| keys.insert(graph.text(pair[0]))).flatten(),
            );
            item = defaults;
        }
        Some(entries)
    }
}

impl Encoder<'_> {
    pub(super) fn built_in(&mut self, layout: &Layout, plain: &Shape) -> Result<()> {
        let class = &*layout.classes[0].name;
        match plain {
            _ if class == OPAQUE => self.writer.embed(
                self.reader.bytes()?,
                self.forms,
                Allowed::Listed(self.forms),
                self.limit,
            ),
            Shape::Collection(_, element) => self.concurrent_collection(class, element),
            Shape::Map(_, pair) => {
                let count = self.reader.count()?;
                if class == jdk::PROPERTIES[0].name {
                    self.begin_table(&jdk::PROPERTIES, count);
                } else {
                    self.writer.jdk_object(&jdk::CONCURRENT_SKIP_LIST_MAP);
                }
                (0..count).try_for_each(|_| pair.iter().try_for_each(|shape| self.value(shape)))?;
                if class != jdk::PROPERTIES[0].name {
                    self.writer.null();
                }
                self.writer.end();
                Ok(())
            }
            Shape::Date => {
                let nanos = i128::from(self.reader.signed::<i64>()?) * MILLION;
                self.writer
                    .sql_date(class, nanos)
                    .ok_or_else(|| ErrorKind::TypeMismatch.error("the time is too far off"))
            }
            _ if class == "java.lang.Class" => {
                let name = self.reader.str()?;
                Allowed::Listed(self.forms).check(name)?;
                self.writer.class_object(name, self.forms);
                Ok(())
            }
            _ => {
                let text = self.reader.str()?;
                let invalid =
                    || ErrorKind::TypeMismatch.error(format!("\"{text:.60}\" is not a {class}"));
                self.writer.parsed(class, text).ok_or_else(invalid)
            }
        }
    }

    fn concurrent_collection(&mut self, class: &str, element: &Shape) -> Result<()> {
        let (count, simple) = (self.reader.count()?, class.rsplit('.').next().unwrap_or_default());
        let is_counted = simple.starts_with("CopyOnWrite");
        let classes: &[&'static [_]] = match simple {
            "CopyOnWriteArrayList" => &[&jdk::COPY_ON_WRITE_LIST],
            "CopyOnWriteArraySet" => &[&jdk::COPY_ON_WRITE_SET, &jdk::COPY_ON_WRITE_LIST],
            "ConcurrentSkipListSet" => {
                &[&jdk::CONCURRENT_SKIP_LIST_SET, &jdk::CONCURRENT_SKIP_LIST_MAP]
            }
            "ConcurrentLinkedQueue" => &[&jdk::CONCURRENT_QUEUE],
            "ConcurrentLinkedDeque" => &[&jdk::CONCURRENT_DEQUE],
            _ => &[&jdk::TRANSFER_QUEUE],
        };
        classes.iter().for_each(|class| self.writer.jdk_object(class));
        if is_counted {
            self.writer.data(&[&(count as u32).to_be_bytes()]);
        }
        for _ in 0..count {
            self.value(element)?;
            if simple == "ConcurrentSkipListSet" {
                self.writer.jdk_object(&jdk::BOOLEAN);
                self.writer.bytes.push(1);
            }
        }
        if !is_counted {
            self.writer.null();
        }
        self.writer.end();
        Ok(())
    }
}

impl Writer {
    fn parsed(&mut self, class: &str, text: &str) -> Option<()> {
        if let Some(simple) = class.strip_prefix("java.time.") {
            let form = time::write(simple, text)?;
            self.jdk_object(&jdk::TIME);
            self.data(&[&form]);
            self.end();
        } else if class == jdk::UUID[0].name {
            let is_plain =
                text.split('-').map(str::len).eq([8, 4, 4, 4, 12]) && !text.contains('+');
            let bits =
                u128::from_str_radix(&text.replace('-', ""), 16).ok().filter(|_| is_plain)?;
            self.jdk_object(&jdk::UUID);
            self.bytes.extend(bits.to_be_bytes());
        } else {
            self.sql_date(class, time::parse_instant(text)?)?;
        }
        Some(())
    }

    /// A `Timestamp` has its whole seconds as a `Date`, and the rest in a field.
    fn sql_date(&mut self, class: &str, nanos: i128) -> Option<()> {
        let fraction = (class == jdk::SQL_TIMESTAMP[0].name).then(|| nanos.rem_euclid(BILLION));
        let millis = i64::try_from((nanos - fraction.unwrap_or(0)) / MILLION).ok()?;
        self.jdk_object(
            [&jdk::SQL_DATE, &jdk::SQL_TIME, &jdk::SQL_TIMESTAMP]
                .into_iter()
                .find(|it| it[0].name == class)?,
        );
        self.data(&[&millis.to_be_bytes()]);
        self.end();
        self.bytes.extend(fraction.iter().flat_map(|nanos| (*nanos as u32).to_be_bytes()));
        Some(())
    }
}
