//! The contents of the JDK's collections and maps, from the form in which each is serialized.

use std::borrow::Cow;

use super::graph::{Graph, Item, Object};

/// Unmodifiable, synchronized and checked views, one around another. A cycle of them ends here.
pub(super) const MAX_WRAPPERS: usize = 8;

/// The tag of `Map.of`'s serial form.
const IMMUTABLE_MAP: u8 = 3;

/// The elements of a list, a set or a queue, or of a class that extends one.
pub(super) fn elements<'a>(graph: &Graph<'a>, item: Item) -> Option<Cow<'a, [Item]>> {
    let object = unwrapped(graph, item, b"Collection", "c")?;
    jdk_classes(object).find_map(|(class, short)| {
        let written = || Some(object.custom(class)?.0);
        let items = match short {
            b"ArrayList" | b"LinkedList" | b"ArrayDeque" | b"HashSet" | b"PriorityQueue" => {
                written()?
            }
            b"concurrent.CopyOnWriteArrayList" => written()?,
            b"concurrent.CopyOnWriteArraySet" => {
                graph
                    .object(object.field("al")?)?
                    .custom(b"java.util.concurrent.CopyOnWriteArrayList")?
                    .0
            }
            // A null ends them.
            b"concurrent.ConcurrentLinkedQueue"
            | b"concurrent.ConcurrentLinkedDeque"
            | b"concurrent.LinkedTransferQueue"
            | b"concurrent.LinkedBlockingQueue"
            | b"concurrent.LinkedBlockingDeque" => written()?.split_last()?.1,
            b"concurrent.ArrayBlockingQueue" => {
                let number =
                    |name| graph.primitive(object, name).map(|it| u32::from_be_bytes(it) as usize);
                let ring = graph.array(object.field("items")?)?;
                let (later, first) = ring.split_at_checked(number("takeIndex")?)?;
                return Some(first.iter().chain(later).take(number("count")?).copied().collect());
            }
            b"concurrent.ConcurrentSkipListSet"
            | b"concurrent.ConcurrentHashMap$CollectionView" => {
                let map = object.field("m").or(object.field("map"))?;
                return Some(entries(graph, map)?.iter().step_by(2).copied().collect());
            }
            // Its comparator comes first.
            b"TreeSet" => written()?.get(1..)?,
            b"CollSer" if !is_immutable_map(graph, object)? => written()?,
            b"Vector" => {
                let count = u32::from_be_bytes(graph.primitive(object, "elementCount")?);
                graph.array(object.field("elementData")?)?.get(..count as usize)?
            }
            b"Arrays$ArrayList" => graph.array(object.field("a")?)?,
            b"EnumSet$SerializationProxy" => graph.array(object.field("elements")?)?,
            b"Collections$EmptyList" | b"Collections$EmptySet" => &[],
            b"Collections$SingletonList" | b"Collections$SingletonSet" => {
                return Some(vec![object.field("element")?].into());
            }
            _ => return None,
        };
        Some(items.into())
    })
}

/// The keys and values of a map, by turns.
pub(super) fn entries<'a>(graph: &Graph<'a>, item: Item) -> Option<Cow<'a, [Item]>> {
    let object = unwrapped(graph, item, b"Map", "m")?;
    let found: Option<Cow<'a, [Item]>> = jdk_classes(object).find_map(|(class, short)| {
        let written = || Some(object.custom(class)?.0);
        let items = match short {
            b"HashMap" | b"TreeMap" | b"Hashtable" | b"EnumMap" | b"IdentityHashMap" => written()?,
            b"CollSer" if is_immutable_map(graph, object)? => written()?,
            b"concurrent.ConcurrentSkipListMap" => written()?.split_last()?.1,
            // Two nulls end it.
            b"concurrent.ConcurrentHashMap" => written()?.split_last_chunk::<2>()?.0,
            b"Collections$EmptyMap" => &[],
            b"Collections$SingletonMap" => {
                return Some(vec![object.field("k")?, object.field("v")?].into());
            }
            _ => return None,
        };
        Some(items.into())
    });
    found.filter(|items| items.len().is_multiple_of(2))
}

fn unwrapped<'a>(
    graph: &Graph<'a>,
    mut item: Item,
    kind: &[u8],
    field: &str,
) -> Option<Object<'a>> {
    let is_wrapper = |(_, short): (_, &[u8])| {
        let view = short.strip_prefix(b"Collections$").and_then(|rest| rest.strip_suffix(kind));
        matches!(view, Some(b"Unmodifiable" | b"Synchronized" | b"Checked"))
    };
    for _ in 0..MAX_WRAPPERS {
        let object = graph.object(item)?;
        if !jdk_classes(object).any(is_wrapper) {
            return Some(object);
        }
        item = object.field(field)?;
    }
    None
}

/// Each class of the object that is below `java.util`, with and without that prefix.
fn jdk_classes(object: Object<'_>) -> impl Iterator<Item = (&[u8], &[u8])> {
    object.classes().filter_map(|class| Some((class, class.strip_prefix(b"java.util.")?)))
}

fn is_immutable_map<'a>(graph: &Graph<'a>, object: Object<'a>) -> Option<bool> {
    graph.primitive::<4>(object, "tag").map(|[.., low]| low == IMMUTABLE_MAP)
}
