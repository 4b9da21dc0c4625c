//! What the mapping decides: each Java method, and the Java form of each WIT value.

use std::{collections::BTreeMap, sync::Arc};

use farcall_wire::{Function, Resource, Type};

use super::{Forms, JavaType, Primitive, source::Definition};

/// A service, and every type of object that it takes or returns, as Java interfaces.
#[derive(Debug, Default)]
pub struct Model {
    /// The service itself.
    pub service: Remote,
    /// The resources, by [`Resource::id`].
    pub resources: BTreeMap<String, Remote>,
    /// What the map says of classes apart from WIT.
    #[doc(hidden)]
    pub forms: Arc<Forms>,
    /// Whether clients call through Spring's RMI invoker.
    #[doc(hidden)]
    pub uses_spring: bool,
    /// The classes that no map names, which are the generator's to write.
    pub(super) definitions: Vec<Definition>,
}

/// One type of remote object.
#[derive(Clone, Debug, Default)]
pub struct Remote {
    /// The binary names of the interfaces that its stub implements.
    pub interfaces: Vec<String>,
    /// The methods, of which no two have the same name and parameters.
    pub methods: Vec<Method>,
    /// The functions that have no method, since RMI has no streams or futures.
    pub left_out: Vec<Function>,
}

/// A function as a Java method.
#[derive(Clone, Debug)]
pub struct Method {
    /// The WIT function that it calls.
    pub function: Function,
    /// Its name in Java.
    pub name: String,
    /// One for each of the function's parameters.
    pub params: Vec<Mapped>,
    /// The result, or its `ok` type if the method throws.
    pub returns: Option<Mapped>,
    /// The `err` side of a `result`: an [`Object`](Shape::Object) or a [`Choice`](Shape::Choice).
    pub throws: Option<Shape>,
}

impl Method {
    /// Its name and JVM descriptor, such as `add(II)I`, from which RMI makes its hash.
    pub fn descriptor(&self) -> String {
        let returns = self.returns.as_ref().map(|returns| returns.java.descriptor());
        self.overload() + returns.as_deref().unwrap_or("V")
    }

    /// What must differ between the methods of one object.
    #[doc(hidden)]
    pub fn overload(&self) -> String {
        let params: String = self.params.iter().map(|param| param.java.descriptor()).collect();
        format!("{}({params})", self.name)
    }
}

/// A WIT type in one place of a Java declaration.
#[derive(Clone, Debug)]
pub struct Mapped {
    /// The type that is declared there.
    pub java: JavaType,
    /// The form of its values.
    pub shape: Shape,
}

/// The Java form of a WIT value.
#[derive(Clone, Debug)]
pub enum Shape {
    /// A `bool`, a number or a `char`.
    Primitive(Type, Primitive),
    /// A primitive in its box.
    Boxed(Type, Primitive),
    /// A `string` as a `String`.
    Text,
    /// A `string` as a `BigDecimal`.
    BigDecimal,
    /// A `string` as a `BigInteger`.
    BigInteger,
    /// An `s64` of milliseconds as a `Date`.
    Date,
    /// An `option`, where `none` is null.
    Nullable(Arc<Shape>),
    /// A `list` as an array of the class with this name.
    Array(Arc<str>, Arc<Shape>),
    /// A `list`.
    Collection(Collection, Arc<Shape>),
    /// A `list` of keys and values.
    Map(Dictionary, Arc<[Shape; 2]>),
    /// A record, a tuple, or one value in a wrapper.
    Object(Arc<Layout>),
    /// One class for each case.
    Choice(Arc<[Layout]>),
    /// An `enum`.
    Enum(Arc<Constants>),
    /// `flags`, as a `Set` of an enum.
    Flags(Arc<Constants>),
    /// A handle, as a stub.
    Remote(Arc<Resource>),
}

/// The class that a list is sent as.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs, reason = "each is the class of that name in java.util")]
pub enum Collection {
    ArrayList,
    LinkedList,
    ArrayDeque,
    Vector,
    LinkedHashSet,
    TreeSet,
}

/// The class that a list of pairs is sent as.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs, reason = "each is the JDK's class of that name")]
pub enum Dictionary {
    LinkedHashMap,
    TreeMap,
    Hashtable,
    ConcurrentHashMap,
}

/// WIT values that follow one another, as the fields of an object.
#[derive(Clone, Debug)]
pub struct Layout {
    /// The object's class, and then its superclasses.
    pub classes: Vec<Class>,
    /// The fields, in WIT's order.
    pub members: Vec<Member>,
}

/// A serializable class.
#[derive(Clone, Debug)]
pub struct Class {
    /// Its binary name.
    pub name: String,
    /// Its `serialVersionUID`.
    pub uid: i64,
}

/// One field of a [`Layout`].
#[derive(Clone, Debug)]
pub struct Member {
    /// Its name in WIT.
    pub label: String,
    /// Its type in WIT.
    pub ty: Type,
    /// Its name in Java.
    pub name: String,
    /// The index in [`Layout::classes`] of the class that declares it.
    pub level: usize,
    /// Its type in Java.
    pub mapped: Mapped,
}

/// A Java enum.
#[derive(Debug)]
pub struct Constants {
    /// Its binary name.
    pub class: String,
    /// One for each case or flag, in WIT's order.
    pub names: Vec<String>,
}
