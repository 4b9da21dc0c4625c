//! The JDK's classes that are written, each before its superclasses, with the identifiers and fields
//! of its specified serial form.

use farcall_bindgen::java::{Primitive, THROWABLE};
use farcall_wire::ErrorKind;

use super::{
    tag,
    time::SERIAL_CLASS,
    writer::{Descriptor, Writer},
};

type Class = Descriptor<'static>;
type Fields = &'static [(u8, &'static str)];

const fn plain(name: &'static str, uid: i64, fields: Fields) -> Class {
    Descriptor { name, uid, flags: tag::SERIALIZABLE, fields }
}

/// A class whose `writeObject` adds to its fields.
const fn custom(name: &'static str, uid: i64, fields: Fields) -> Class {
    Descriptor { name, uid, flags: tag::SERIALIZABLE | tag::WRITES_ITSELF, fields }
}

macro_rules! classes {
    ($($name:ident = $($class:expr),+;)*) => {
        $(pub(super) static $name: [Class; [$(stringify!($class)),+].len()] = [$($class),+];)*
    };
}

const HASHED: Fields = &[(b'F', "loadFactor"), (b'I', "threshold")];
const UTIL_DATE: Class = custom("java.util.Date", 7523967970034938905, &[]);
const TABLE: Class = custom("java.util.Hashtable", 1421746759512286392, HASHED);
const MESSAGE: Class = plain(THROWABLE.0, THROWABLE.1, &[(b'L', "detailMessage")]);

pub(super) const ENUM: Class =
    Descriptor { flags: tag::SERIALIZABLE | tag::IS_ENUM, ..plain("java.lang.Enum", 0, &[]) };

classes! {
    BOOLEAN = plain("java.lang.Boolean", -3665804199014368530, &[(b'Z', "value")]);
    BYTE = plain("java.lang.Byte", -7183698231559129828, &[(b'B', "value")]);
    CHARACTER = plain("java.lang.Character", 3786198910865385080, &[(b'C', "value")]);
    SHORT = plain("java.lang.Short", 7515723908773894738, &[(b'S', "value")]);
    INTEGER = plain("java.lang.Integer", 1360826667806852920, &[(b'I', "value")]);
    LONG = plain("java.lang.Long", 4290774380558885855, &[(b'J', "value")]);
    FLOAT = plain("java.lang.Float", -2671257302660747028, &[(b'F', "value")]);
    DOUBLE = plain("java.lang.Double", -9172774392245257468, &[(b'D', "value")]);
    BIG_INTEGER =
        plain("java.math.BigInteger", -8287574255936472291, &[(b'I', "signum"), (b'L', "magnitude")]);
    BIG_DECIMAL =
        plain("java.math.BigDecimal", 6108874887143696463, &[(b'I', "scale"), (b'L', "intVal")]);
    DATE = UTIL_DATE;
    SQL_DATE = plain("java.sql.Date", 1511598038487230103, &[]), UTIL_DATE;
    SQL_TIME = plain("java.sql.Time", 8397324403548013681, &[]), UTIL_DATE;
    SQL_TIMESTAMP = plain("java.sql.Timestamp", 2745179027874758501, &[(b'I', "nanos")]), UTIL_DATE;
    TIME = Descriptor { flags: tag::EXTERNALIZABLE | tag::IN_BLOCKS, ..plain(SERIAL_CLASS, -7683839454370182990, &[]) };
    UUID = plain("java.util.UUID", -4856846361193249489, &[(b'J', "mostSigBits"), (b'J', "leastSigBits")]);

    ARRAY_LIST = custom("java.util.ArrayList", 8683452581122892189, &[(b'I', "size")]);
    LINKED_LIST = custom("java.util.LinkedList", 876323262645176354, &[]);
    ARRAY_DEQUE = custom("java.util.ArrayDeque", 2340985798034038923, &[]);
    VECTOR =
        plain("java.util.Vector", -2767605614048989439, &[(b'I', "elementCount"), (b'L', "elementData")]);
    LINKED_HASH_SET =
        plain("java.util.LinkedHashSet", -2851667679971038690, &[]),
        custom("java.util.HashSet", -5024744406713321676, &[]);
    TREE_SET = custom("java.util.TreeSet", -2479143000061671589, &[]);
    LINKED_HASH_MAP =
        plain("java.util.LinkedHashMap", 3801124242820219131, &[]),
        custom("java.util.HashMap", 362498820763181265, HASHED);
    TREE_MAP = custom("java.util.TreeMap", 919286545866124006, &[]);
    HASHTABLE = TABLE;
    PROPERTIES = plain("java.util.Properties", 4112578634029874840, &[]), TABLE;
    COPY_ON_WRITE_LIST = custom("java.util.concurrent.CopyOnWriteArrayList", 8673264195747942595, &[]);
    COPY_ON_WRITE_SET = plain("java.util.concurrent.CopyOnWriteArraySet", 5457747651344034263, &[(b'L', "al")]);
    CONCURRENT_QUEUE = custom("java.util.concurrent.ConcurrentLinkedQueue", 196745693267521676, &[]);
    CONCURRENT_DEQUE = custom("java.util.concurrent.ConcurrentLinkedDeque", 876323262645176354, &[]);
    TRANSFER_QUEUE = custom("java.util.concurrent.LinkedTransferQueue", -3223113410248163686, &[]);
    CONCURRENT_SKIP_LIST_MAP = custom("java.util.concurrent.ConcurrentSkipListMap", -8627078645895051609, &[]);
    CONCURRENT_SKIP_LIST_SET = plain("java.util.concurrent.ConcurrentSkipListSet", -2479143111061671589, &[(b'L', "m")]);
    CONCURRENT_HASH_MAP = custom("java.util.concurrent.ConcurrentHashMap", 7249069246763182397, &[]);

    PROXY = plain("java.lang.reflect.Proxy", -2222568056686623797, &[(b'L', "h")]);
    HANDLER =
        plain("java.rmi.server.RemoteObjectInvocationHandler", 2, &[]),
        custom("java.rmi.server.RemoteObject", -3215090123894869218, &[]);
    TLS_SOCKETS = plain("javax.rmi.ssl.SslRMIClientSocketFactory", -8310631444933958385, &[]);
    OBJ_ID = plain("java.rmi.server.ObjID", -6386392263968365220, &[(b'J', "objNum"), (b'L', "space")]);
    UID = plain(
        "java.rmi.server.UID", 1086053664494604050, &[(b'S', "count"), (b'J', "time"), (b'I', "unique")]
    );
    VM_ID = plain("java.rmi.dgc.VMID", -538642295484486218, &[(b'L', "addr"), (b'L', "uid")]);
    LEASE = plain("java.rmi.dgc.Lease", -5713411624328831948, &[(b'J', "value"), (b'L', "vmid")]);

    INVOCATION = plain(
        "org.springframework.remoting.support.RemoteInvocation", 6876024250231820554,
        &[(b'L', "methodName"), (b'L', "parameterTypes"), (b'L', "arguments")]
    );
    INVOCATION_TARGET = plain("java.lang.reflect.InvocationTargetException", 4085088731926701167, &[(b'L', "target")]);

    ALREADY_BOUND = plain("java.rmi.AlreadyBoundException", 9218657361741657110, &[]), MESSAGE;
    NOT_BOUND = plain("java.rmi.NotBoundException", -1857741824849069317, &[]), MESSAGE;
    NO_SUCH_OBJECT = plain("java.rmi.NoSuchObjectException", 6619395951570472985, &[]), MESSAGE;
    ACCESS = plain("java.rmi.AccessException", 6314925228044966088, &[]), MESSAGE;
    UNMARSHAL = plain("java.rmi.UnmarshalException", 594380845140740218, &[]), MESSAGE;
    CONNECT = plain("java.rmi.ConnectException", 4863550261346652506, &[]), MESSAGE;
    CONNECT_IO = plain("java.rmi.ConnectIOException", -8087809532704668744, &[]), MESSAGE;
    SERVER = plain("java.rmi.ServerException", -4775845313121906682, &[]), MESSAGE;
    REMOTE = plain("java.rmi.RemoteException", -5148567311918794206, &[]), MESSAGE;
}

pub(super) fn box_of(primitive: Primitive) -> &'static [Class] {
    match primitive {
        Primitive::Boolean => &BOOLEAN,
        Primitive::Byte => &BYTE,
        Primitive::Char => &CHARACTER,
        Primitive::Short => &SHORT,
        Primitive::Int => &INTEGER,
        Primitive::Long => &LONG,
        Primitive::Float => &FLOAT,
        Primitive::Double => &DOUBLE,
    }
}

impl Writer {
    /// The exception that fits a failure of `kind`. Only the registry has checked ones.
    pub(crate) fn failure(&mut self, kind: ErrorKind, is_registry: bool, message: &str) {
        use ErrorKind::*;
        self.jdk_object(match kind {
            NotBound if is_registry => &NOT_BOUND,
            AlreadyBound if is_registry => &ALREADY_BOUND,
            NotBound | NoSuchObject => &NO_SUCH_OBJECT,
            Denied => &ACCESS,
            NoSuchFunction | TypeMismatch => &UNMARSHAL,
            Unreachable => &CONNECT,
            Overloaded => &CONNECT_IO,
            Deadline | UnknownOutcome => &REMOTE,
            _ => &SERVER,
        });
        self.string(message);
    }
}
