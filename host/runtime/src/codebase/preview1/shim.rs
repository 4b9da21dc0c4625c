//! The functions that stand between a command and the adapter, as WebAssembly text. Each copies its
//! arguments into the adapter's memory, and its results back.

use std::collections::BTreeSet;

use wasmparser::{FuncType, ValType};

use self::Param::*;
use super::{EXIT, EXIT_WITH_CODE, PREVIEW1, UNSTABLE};

/// One parameter of a preview 1 function, or a pointer and a length that belong together.
#[derive(Clone, Copy)]
enum Param {
    I32,
    I64,
    /// A path.
    Text,
    /// Bytes to fill.
    Buffer,
    /// A pointer to a result of this size.
    Out(u32),
    Filestat,
    Whence,
    /// The buffers to read into. The last parameter gets the number of bytes.
    Read,
    Write,
    /// The subscriptions, the events and their number.
    Poll,
}

const FUNCTIONS: [(&str, &[Param]); 46] = [
    ("args_get", &[I32, I32]),
    ("args_sizes_get", &[Out(4), Out(4)]),
    ("clock_res_get", &[I32, Out(8)]),
    ("clock_time_get", &[I32, I64, Out(8)]),
    ("environ_get", &[I32, I32]),
    ("environ_sizes_get", &[Out(4), Out(4)]),
    ("fd_advise", &[I32, I64, I64, I32]),
    ("fd_allocate", &[I32, I64, I64]),
    ("fd_close", &[I32]),
    ("fd_datasync", &[I32]),
    ("fd_fdstat_get", &[I32, Out(24)]),
    ("fd_fdstat_set_flags", &[I32, I32]),
    ("fd_fdstat_set_rights", &[I32, I64, I64]),
    ("fd_filestat_get", &[I32, Filestat]),
    ("fd_filestat_set_size", &[I32, I64]),
    ("fd_filestat_set_times", &[I32, I64, I64, I32]),
    ("fd_pread", &[I32, Read, I64, Out(4)]),
    ("fd_prestat_dir_name", &[I32, Buffer]),
    ("fd_prestat_get", &[I32, Out(8)]),
    ("fd_pwrite", &[I32, Write, I64, Out(4)]),
    ("fd_read", &[I32, Read, Out(4)]),
    ("fd_readdir", &[I32, Buffer, I64, Out(4)]),
    ("fd_renumber", &[I32, I32]),
    ("fd_seek", &[I32, I64, Whence, Out(8)]),
    ("fd_sync", &[I32]),
    ("fd_tell", &[I32, Out(8)]),
    ("fd_write", &[I32, Write, Out(4)]),
    ("path_create_directory", &[I32, Text]),
    ("path_filestat_get", &[I32, I32, Text, Filestat]),
    ("path_filestat_set_times", &[I32, I32, Text, I64, I64, I32]),
    ("path_link", &[I32, I32, Text, I32, Text]),
    ("path_open", &[I32, I32, Text, I32, I64, I64, I32, Out(4)]),
    ("path_readlink", &[I32, Text, Buffer, Out(4)]),
    ("path_remove_directory", &[I32, Text]),
    ("path_rename", &[I32, Text, I32, Text]),
    ("path_symlink", &[Text, I32, Text]),
    ("path_unlink_file", &[I32, Text]),
    ("poll_oneoff", &[Poll, Out(4)]),
    ("proc_exit", &[I32]),
    ("proc_raise", &[I32]),
    ("random_get", &[Buffer]),
    ("sched_yield", &[]),
    ("sock_accept", &[I32; 3]),
    ("sock_recv", &[I32; 6]),
    ("sock_send", &[I32; 5]),
    ("sock_shutdown", &[I32; 2]),
];

const ERRNO_NOSYS: u32 = 52;
const ERRNO_NOTSOCK: u32 = 57;
const MAX_NAME: usize = 200;

/// A function that a command imports.
pub(super) struct Import<'a> {
    pub module: &'a str,
    pub name: &'a str,
    pub ty: &'a FuncType,
}

/// A module whose last functions stand for a command's imports, in their order.
pub(super) struct Shim {
    pub text: String,
    /// The names under which the component imports the functions that WASI does not have.
    pub foreign: BTreeSet<String>,
}

impl Shim {
    /// `guest` and `own` are the numbers of the command's memory and of the adapter's.
    pub(super) fn new(imports: &[Import<'_>], guest: u32, own: u32) -> Self {
        let mut foreign = BTreeSet::new();
        let functions = imports.iter().map(|import| {
            wasi_function(import).unwrap_or_else(|| {
                let name = wit_name(import);
                let function = format!("(func (call $foreign.{name}) unreachable)\n");
                foreign.insert(name);
                function
            })
        });
        let functions = include_str!("buffers.wat").to_owned() + &functions.collect::<String>();
        let functions = functions.replace("$guest", &guest.to_string());
        let functions = functions.replace("$own", &own.to_string());

        let mut text =
            format!("(module (import \"{EXIT}\" \"{EXIT_WITH_CODE}\" (func $exit (param i32)))\n");
        for (name, params) in FUNCTIONS {
            if functions.contains(&format!("$wasi.{name} ")) {
                let ty = signature(params) + " (result i32)";
                text += &format!("(import \"{PREVIEW1}\" \"{name}\" (func $wasi.{name} {ty}))\n");
            }
        }
        for name in &foreign {
            text += &format!("(import \"$root\" \"{name}\" (func $foreign.{name}))\n");
        }
        Self { text: text + &functions + ")", foreign }
    }
}

/// The function that serves `import`, if WASI has one of that name and type.
fn wasi_function(&Import { module, name, ty }: &Import<'_>) -> Option<String> {
    let (_, params) = FUNCTIONS.iter().find(|(known, _)| *known == name)?;
    let results: &[ValType] = if name == "proc_exit" { &[] } else { &[ValType::I32] };
    if ![PREVIEW1, UNSTABLE].contains(&module)
        || ty.params() != core_types(params)
        || ty.results() != results
    {
        return None;
    }
    // The adapter reduces an exit code to 0 or 1, and traps on signals and sockets.
    let body = match name {
        "proc_exit" => return Some("(func (param i32) (call $exit (local.get 0)))\n".to_owned()),
        "proc_raise" => format!("(i32.const {ERRNO_NOSYS})"),
        "args_get" => strings("args"),
        "environ_get" => strings("environ"),
        _ if name.starts_with("sock_") => format!(
            "(local $errno i32) (call $reset)
            (local.tee $errno (call $wasi.fd_fdstat_get (local.get 0) (call $allocate (i32.const 24))))
            (i32.const {ERRNO_NOTSOCK}) (local.get $errno) select"
        ),
        _ => copying(name, params, module == UNSTABLE),
    };
    Some(format!("(func {} (result i32) {body})\n", signature(params)))
}

/// The body of `args_get` or `environ_get`, whose results hold pointers.
fn strings(kind: &str) -> String {
    format!(
        "(local $sizes i32) (local $count i32) (local $size i32) (local $list i32) (local $text i32)
        (call $reset)
        (local.set $sizes (call $allocate (i32.const 8)))
        (drop (call $wasi.{kind}_sizes_get
            (local.get $sizes) (i32.add (local.get $sizes) (i32.const 4))))
        (local.set $count (i32.load $own (local.get $sizes)))
        (local.set $size (i32.load $own offset=4 (local.get $sizes)))
        (local.set $list (call $allocate (i32.shl (local.get $count) (i32.const 2))))
        (local.set $text (call $allocate (local.get $size)))
        (call $wasi.{kind}_get (local.get $list) (local.get $text))
        (memory.copy $guest $own (local.get 1) (local.get $text) (local.get $size))
        (call $copy_pointers
            (local.get 0) (local.get 1) (local.get $list) (local.get $text) (local.get $count))"
    )
}

/// The body of a function that calls the adapter's `name` with copies of its buffers.
fn copying(name: &str, params: &[Param], is_unstable: bool) -> String {
    let count = core_types(params).len();
    // The local `$copyN` is the adapter's pointer for parameter N.
    let locals: String = (0..count).map(|at| format!("(local $copy{at} i32)")).collect();
    let (mut arguments, mut after, mut at) = (String::new(), String::new(), 0);
    for param in params {
        let [this, next, third] = [at, at + 1, at + 2].map(|at| format!("(local.get {at})"));
        let copy = format!("(local.get $copy{at})");
        let copy_in = |at: usize, size: &str| {
            format!("(local.tee $copy{at} (call $copy_in (local.get {at}) {size}))")
        };
        let allocate =
            |at: usize, size: &str| format!("(local.tee $copy{at} (call $allocate {size}))");
        let copy_out = |at: usize, size: &str| {
            format!("(memory.copy $guest $own (local.get {at}) (local.get $copy{at}) {size})")
        };
        let constant = |size: u32| format!("(i32.const {size})");
        let last_result = format!("(i32.load $own (local.get $copy{}))", count - 1);
        let (argument, result) = match *param {
            Whence if is_unstable => {
                (format!("(i32.rem_u (i32.add {this} (i32.const 1)) (i32.const 3))"), String::new())
            }
            I32 | I64 | Whence => (this, String::new()),
            Text => (copy_in(at, &next) + &next, String::new()),
            Buffer => (copy_in(at, &next) + &next, copy_out(at, &next)),
            Out(size) => (allocate(at, &constant(size)), copy_out(at, &constant(size))),
            Filestat if is_unstable => (
                allocate(at, &constant(64)),
                format!("(call $narrow_filestat {copy})") + &copy_out(at, &constant(56)),
            ),
            Filestat => (allocate(at, &constant(64)), copy_out(at, &constant(64))),
            Read => (
                format!("(local.tee $copy{at} (call $to_read {this} {next})) (i32.const 1)"),
                format!(
                    "(memory.copy $guest $own
                        (i32.load $own offset=8 {copy}) (i32.load $own {copy}) {last_result})"
                ),
            ),
            Write => (format!("(call $to_write {this} {next}) (i32.const 1)"), String::new()),
            Poll => {
                let times =
                    |count: &str, size: u32| format!("(i32.mul {count} (i32.const {size}))");
                let subscriptions = match is_unstable {
                    true => {
                        copy_in(at, &times(&third, 56))
                            + &format!("(call $narrow_subscriptions {copy} {third})")
                    }
                    false => copy_in(at, &times(&third, 48)),
                };
                let events = allocate(at + 1, &times(&third, 32));
                (subscriptions + &events + &third, copy_out(at + 1, &times(&last_result, 32)))
            }
        };
        arguments += &argument;
        after += &result;
        at += core_types(&[*param]).len();
    }
    format!(
        "{locals} (local $errno i32) (call $reset)
        (local.set $errno (call $wasi.{name} {arguments}))
        (if (i32.eqz (local.get $errno)) (then {after}))
        (local.get $errno)"
    )
}

fn core_types(params: &[Param]) -> Vec<ValType> {
    let types = params.iter().flat_map(|param| match param {
        I64 => &[ValType::I64][..],
        I32 | Out(_) | Filestat | Whence => &[ValType::I32][..],
        Text | Buffer | Read | Write => &[ValType::I32; 2][..],
        Poll => &[ValType::I32; 3][..],
    });
    types.copied().collect()
}

fn signature(params: &[Param]) -> String {
    core_types(params).iter().map(|ty| format!("(param {ty})")).collect()
}

/// The import's name as WIT allows it: `env` and `get_Time` give `env-get-time`.
fn wit_name(Import { module, name, .. }: &Import<'_>) -> String {
    let text = module.chars().take(MAX_NAME).chain([' ']).chain(name.chars().take(MAX_NAME));
    let text = text.collect::<String>().to_ascii_lowercase();
    let words = text.split(|c: char| !c.is_ascii_alphanumeric());
    let words = words.map(|word| word.trim_start_matches(|c: char| c.is_ascii_digit()));
    let words: Vec<_> = words.filter(|word| !word.is_empty()).collect();
    if words.is_empty() { "unnamed".to_owned() } else { words.join("-") }
}
