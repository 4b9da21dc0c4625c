//! Writes components that export `in` and import `out`, both of one generated type.

use farcall_wire::Type;

use crate::sandbox::marshal::MAX_FLAT;

/// Never frees, and resizes only its last block, which is all that a transcoder asks for.
pub(super) const BUMP: &str = "
    (if (i32.eqz (local.get $old)) (then
      (local.set $old (i32.and
        (i32.add (global.get $top) (i32.sub (local.get $align) (i32.const 1)))
        (i32.sub (i32.const 0) (local.get $align))))))
    (global.set $top (i32.add (local.get $old) (local.get $size)))
    (if (i32.eqz (global.get $first)) (then (global.set $first (global.get $top))))
    (local.get $old)";

/// Below it is room for a result.
const HEAP: usize = 1 << 16;

#[derive(Clone, Debug)]
pub(super) struct Shape {
    pub params: Vec<Type>,
    pub result: Option<Type>,
    pub encoding: &'static str,
}

impl Shape {
    /// `in` passes its core arguments to `out`, and returns what that does. `taken` then tells how
    /// much memory their strings and lists took.
    pub(super) fn forwarder(&self, realloc: &str) -> String {
        let flat = self.params.iter().flat_map(flatten).count();
        let (count, start) = match flat > MAX_FLAT {
            true => (1, "(global.get $first)".to_owned()),
            false => (flat, format!("(i32.const {HEAP})")),
        };
        let arguments: String = (0..count).map(|at| format!("(local.get {at})")).collect();
        let call = match self.result.iter().flat_map(flatten).count() {
            0 | 1 => format!("(call $out {arguments})"),
            _ => format!("(call $out {arguments} (i32.const 8)) (i32.const 8)"),
        };
        let body = format!("(global.set $taken (i32.sub (global.get $top) {start})) {call}");
        self.component(realloc, "", &body)
    }

    /// `realloc` and `body` are the code of the allocator and of `in`. `data` is at address 0.
    pub(super) fn component(&self, realloc: &str, data: &str, body: &str) -> String {
        let mut types = Types::default();
        let params = self.params.iter().enumerate();
        let mut signature: String =
            params.map(|(at, ty)| format!("(param \"p{at}\" {})", types.name(ty))).collect();
        signature.extend(self.result.iter().map(|ty| format!("(result {})", types.name(ty))));
        let (export, import) = self.core_signatures();
        let (definitions, encoding) = (types.definitions, self.encoding);
        let options = format!(
            r#"(memory (core memory $heap "memory")) (realloc (core func $heap "realloc")) string-encoding={encoding}"#
        );
        format!(
            r#"(component {definitions}
              (import "out" (func $out {signature}))
              (core module $heap
                (memory (export "memory") 4)
                (data (i32.const 0) "{data}")
                (global $top (export "top") (mut i32) (i32.const {HEAP}))
                (global $first (export "first") (mut i32) (i32.const 0))
                (func (export "realloc")
                  (param $old i32) (param $old_size i32) (param $align i32) (param $size i32) (result i32)
                  {realloc}))
              (core instance $heap (instantiate $heap))
              (core func $out (canon lower (func $out) {options}))
              (core module $main
                (import "host" "out" (func $out {import}))
                (import "heap" "top" (global $top (mut i32)))
                (import "heap" "first" (global $first (mut i32)))
                (global $taken (mut i32) (i32.const 0))
                (func (export "in") {export} {body})
                (func (export "taken") (result i32) (global.get $taken)))
              (core instance $main (instantiate $main
                (with "heap" (instance $heap))
                (with "host" (instance (export "out" (func $out))))))
              (func (export "in") {signature} (canon lift (core func $main "in") {options}))
              (func (export "taken") (result u32) (canon lift (core func $main "taken"))))"#
        )
    }

    /// The export's, and the import's.
    fn core_signatures(&self) -> (String, String) {
        let flat: Vec<_> = self.params.iter().flat_map(flatten).collect();
        let params = if flat.len() > MAX_FLAT { "i32".to_owned() } else { flat.join(" ") };
        match self.result.iter().flat_map(flatten).collect::<Vec<_>>().as_slice() {
            results @ ([] | [_]) => {
                let both = format!("(param {params}) (result {})", results.concat());
                (both.clone(), both)
            }
            _ => (format!("(param {params}) (result i32)"), format!("(param {params} i32)")),
        }
    }
}

#[derive(Default)]
struct Types {
    definitions: String,
    count: usize,
}

impl Types {
    /// Defines `ty`. A function may only use types that are imported or exported, so it is imported.
    fn name(&mut self, ty: &Type) -> String {
        let labels =
            |names: &[String]| names.iter().map(|name| format!(" \"{name}\"")).collect::<String>();
        let definition = match ty {
            Type::List(element) => format!("list {}", self.name(element)),
            Type::Option(inner) => format!("option {}", self.name(inner)),
            Type::Result(cases) => {
                let [ok, err] = cases.each_ref().map(|case| case.as_ref().map(|ty| self.name(ty)));
                let err = err.map(|err| format!("(error {err})"));
                format!("result {} {}", ok.unwrap_or_default(), err.unwrap_or_default())
            }
            Type::Tuple(types) => {
                types.iter().fold("tuple".to_owned(), |text, ty| text + " " + &self.name(ty))
            }
            Type::Record(record) => {
                record.items.iter().fold("record".to_owned(), |text, (name, ty)| {
                    format!("{text} (field \"{name}\" {})", self.name(ty))
                })
            }
            Type::Variant(_) => ty.cases().fold("variant".to_owned(), |text, (name, ty)| {
                format!(
                    "{text} (case \"{name}\" {})",
                    ty.map(|ty| self.name(ty)).unwrap_or_default()
                )
            }),
            Type::Enum(cases) => format!("enum{}", labels(&cases.items)),
            Type::Flags(flags) => format!("flags{}", labels(&flags.items)),
            primitive => return primitive.to_string(),
        };
        self.count += 1;
        let n = self.count;
        self.definitions +=
            &format!("(type $d{n} ({definition})) (import \"t{n}\" (type $t{n} (eq $d{n})))\n");
        format!("$t{n}")
    }
}

/// The canonical ABI's core types for `ty`.
fn flatten(ty: &Type) -> Vec<&'static str> {
    let children = ty.children().into_iter().map(flatten);
    match ty {
        Type::S64 | Type::U64 => vec!["i64"],
        Type::F32 => vec!["f32"],
        Type::F64 => vec!["f64"],
        Type::String | Type::List(_) => vec!["i32"; 2],
        Type::Tuple(_) | Type::Record(_) => children.flatten().collect(),
        Type::Option(_) | Type::Result(_) | Type::Variant(_) => {
            let mut joined = vec!["i32"];
            for (at, core) in children.flat_map(|payload| (1..).zip(payload)) {
                match joined.get_mut(at) {
                    None => joined.push(core),
                    Some(shared) if *shared == core => {}
                    Some(shared) if shared.ends_with("32") && core.ends_with("32") => {
                        *shared = "i32"
                    }
                    Some(shared) => *shared = "i64",
                }
            }
            joined
        }
        _ => vec!["i32"],
    }
}
