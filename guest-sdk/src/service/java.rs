//! Reads an opaque Java value as a tree. Objects may be shared, or form cycles, so each is found by its [`Id`].
//!
//! ```
//! use farcall_guest::java::Tree;
//!
//! # let serialized = b"\xac\xed\0\x05t\0\x03tea";
//! let tree = Tree::parse(serialized)?;
//! assert_eq!(tree.text(&tree.root), Some("tea"));
//! assert_eq!(tree.field(&tree.root, "next"), None);
//! # Ok::<(), farcall_guest::Error>(())
//! ```

use super::{Error, Result};

const FIRST_HANDLE: u64 = 0x7e_0000;
const MAX_DEPTH: usize = 600;
/// The flags of a class with a `writeObject`, and of an `Externalizable`.
const WRITES_ITSELF: u8 = 0x01;
const EXTERNALIZABLE: u8 = 0x04;

/// One Java object, and all that it refers to.
#[derive(Debug)]
pub struct Tree {
    /// The value itself.
    pub root: Value,
    nodes: Vec<Node>,
}

/// Names a [`Node`] of a tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Id(usize);

/// What a field or an element holds.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Value {
    /// `null`.
    Null,
    /// A `boolean`.
    Bool(bool),
    /// A `byte`, `char`, `short`, `int` or `long`.
    Integer(i64),
    /// A `float` or a `double`.
    Float(f64),
    /// The primitives that a `writeObject` wrote between its objects.
    Data(Vec<u8>),
    /// An object.
    Node(Id),
}

/// An object.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Node {
    /// A `String`.
    Text(String),
    /// A `byte[]`.
    Bytes(Vec<u8>),
    /// Any other array.
    Array(Vec<Value>),
    /// An enum's constant.
    Enum {
        /// The enum's binary name.
        class: String,
        /// The constant's.
        name: String,
    },
    /// A `Class`, by its name.
    Class(String),
    /// Any other object. A box has the one field `value`.
    Object {
        /// Its class's binary name.
        class: String,
        /// Its superclasses' come first.
        fields: Vec<(String, Value)>,
        /// What its classes wrote themselves. A collection has its elements there.
        written: Vec<Value>,
    },
}

impl Tree {
    /// Reads the bytes of an opaque value, as the host gives them.
    pub fn parse(serialized: &[u8]) -> Result<Self> {
        let read = |rest| {
            let mut reader = Reader { rest, nodes: Vec::new(), classes: Vec::new() };
            Some(Self { root: reader.value(0)?, nodes: reader.nodes })
        };
        let tree = serialized.strip_prefix(b"\xac\xed\0\x05").and_then(read);
        tree.ok_or_else(|| Error("these bytes are no opaque Java value".to_owned()))
    }

    /// The object that `value` refers to, if it does.
    pub fn node(&self, value: &Value) -> Option<&Node> {
        if let Value::Node(Id(at)) = value { self.nodes.get(*at) } else { None }
    }

    /// The text of `value`, if it is a `String`.
    pub fn text(&self, value: &Value) -> Option<&str> {
        if let Node::Text(text) = self.node(value)? { Some(text) } else { None }
    }

    /// A field of `value`, if that is an object which has it.
    pub fn field(&self, value: &Value, name: &str) -> Option<&Value> {
        let Node::Object { fields, .. } = self.node(value)? else { return None };
        fields.iter().rfind(|(own, _)| own == name).map(|(_, value)| value)
    }
}

/// A class's name, its flags, and each field's letter and name.
type Class = (String, u8, Vec<(u8, String)>);

struct Reader<'a> {
    rest: &'a [u8],
    /// By handle.
    nodes: Vec<Node>,
    /// By handle: a class and its superclasses, of which the last is the class itself.
    classes: Vec<Vec<Class>>,
}

impl<'a> Reader<'a> {
    fn value(&mut self, depth: usize) -> Option<Value> {
        let tag = self.number(1).filter(|_| depth < MAX_DEPTH)? as u8;
        let classes = match tag {
            b'p' => return Some(Value::Null),
            b'q' => return self.handle().map(|at| Value::Node(Id(at))),
            b't' | b'|' => Vec::new(),
            _ => self.class(0)?,
        };
        let (at, class) =
            (self.reserve(), classes.last().map(|it| it.0.clone()).unwrap_or_default());
        self.nodes[at] = match tag {
            b't' => Node::Text(self.text(2)?),
            b'|' => Node::Text(self.text(8)?),
            b'v' => Node::Class(class),
            b'~' => {
                let Value::Node(Id(name)) = self.value(depth + 1)? else { return None };
                let Node::Text(name) = self.nodes[name].clone() else { return None };
                Node::Enum { class, name }
            }
            b'u' if class == "[B" => Node::Bytes(self.counted(4)?.to_vec()),
            b'u' => {
                let letter = *class.as_bytes().get(1)?;
                Node::Array(
                    (0..self.number(4)?)
                        .map(|_| self.field(letter, depth))
                        .collect::<Option<_>>()?,
                )
            }
            b's' => self.object(class, &classes, depth)?,
            _ => return None,
        };
        Some(Value::Node(Id(at)))
    }

    fn object(&mut self, class: String, classes: &[Class], depth: usize) -> Option<Node> {
        let (mut fields, mut written) = (Vec::new(), Vec::new());
        let is_external = classes.last()?.1 & EXTERNALIZABLE != 0;
        for (_, flags, own) in &classes[if is_external { classes.len() - 1 } else { 0 }..] {
            for (letter, name) in own {
                fields.push((name.clone(), self.field(*letter, depth)?));
            }
            while flags & (WRITES_ITSELF | EXTERNALIZABLE) != 0 && !self.eat(b'x') {
                written.push(match () {
                    () if self.eat(b'w') => Value::Data(self.counted(1)?.to_vec()),
                    () if self.eat(b'z') => Value::Data(self.counted(4)?.to_vec()),
                    () => self.value(depth + 1)?,
                });
            }
        }
        Some(Node::Object { class, fields, written })
    }

    fn field(&mut self, letter: u8, depth: usize) -> Option<Value> {
        Some(match letter {
            b'Z' => Value::Bool(self.number(1)? != 0),
            b'B' => Value::Integer((self.number(1)? as i8).into()),
            b'C' => Value::Integer(self.number(2)? as i64),
            b'S' => Value::Integer((self.number(2)? as i16).into()),
            b'I' => Value::Integer((self.number(4)? as i32).into()),
            b'J' => Value::Integer(self.number(8)? as i64),
            b'F' => Value::Float(f32::from_bits(self.number(4)? as u32).into()),
            b'D' => Value::Float(f64::from_bits(self.number(8)?)),
            _ => self.value(depth + 1)?,
        })
    }

    fn class(&mut self, depth: usize) -> Option<Vec<Class>> {
        match self.number(1).filter(|_| depth < MAX_DEPTH)? as u8 {
            b'p' => return Some(Vec::new()),
            b'q' => return self.handle().map(|at| self.classes[at].clone()),
            b'r' => {}
            _ => return None,
        }
        let (at, name, _uid, flags) =
            (self.reserve(), self.text(2)?, self.number(8)?, self.number(1)? as u8);
        let mut fields = Vec::new();
        for _ in 0..self.number(2)? {
            fields.push((self.number(1)? as u8, self.text(2)?));
            if matches!(fields.last(), Some((b'L' | b'[', _))) {
                self.value(MAX_DEPTH - 1)?;
            }
        }
        // The host writes no codebase.
        (self.eat(b'p') && self.eat(b'x')).then_some(())?;
        self.classes[at] = self.class(depth + 1)?;
        self.classes[at].push((name, flags, fields));
        Some(self.classes[at].clone())
    }

    fn reserve(&mut self) -> usize {
        self.nodes.push(Node::Array(Vec::new()));
        self.classes.push(Vec::new());
        self.nodes.len() - 1
    }

    fn handle(&mut self) -> Option<usize> {
        Some(self.number(4)?.checked_sub(FIRST_HANDLE)? as usize)
            .filter(|at| *at < self.nodes.len())
    }

    /// Java's modified UTF-8 has each UTF-16 unit by itself.
    fn text(&mut self, width: usize) -> Option<String> {
        let units = self.counted(width)?.chunk_by(|_, next| next & 0xc0 == 0x80).map(|bytes| {
            let first = u16::from(bytes[0] & if bytes.len() == 1 { 0x7f } else { 0x1f });
            bytes[1..].iter().fold(first, |unit, byte| unit << 6 | u16::from(byte & 0x3f))
        });
        Some(String::from_utf16_lossy(&Vec::from_iter(units)))
    }

    fn counted(&mut self, width: usize) -> Option<&'a [u8]> {
        let length = self.number(width)?.try_into().ok()?;
        self.rest.split_off(..length)
    }

    fn number(&mut self, width: usize) -> Option<u64> {
        Some(
            self.rest
                .split_off(..width)?
                .iter()
                .fold(0, |number, byte| number << 8 | u64::from(*byte)),
        )
    }

    fn eat(&mut self, tag: u8) -> bool {
        self.rest.strip_prefix(&[tag]).map(|rest| self.rest = rest).is_some()
    }
}
