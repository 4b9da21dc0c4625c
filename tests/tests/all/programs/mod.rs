//! Programs that others built: `farcall exec`, preview 1, and imports that nothing provides.

mod exec;
mod language;
mod missing;
mod refusals;

/// A preview 1 command with these imports. `$say` prints bytes, and `start` is the body of `_start`.
fn command(imports: &[(&str, &str)], data: &str, start: &str) -> String {
    let imports = [&[("fd_write", "i32 i32 i32 i32")], imports].concat();
    let imports = imports.iter().map(|(name, params)| {
        format!(
            r#"(import "wasi_snapshot_preview1" "{name}" (func ${name} (param {params}) (result i32)))"#
        )
    });
    format!(
        r#"(module {}
        (import "wasi_snapshot_preview1" "proc_exit" (func $exit (param i32)))
        (memory (export "memory") 1)
        (data (i32.const 1024) "{data}")
        (func $say (param $fd i32) (param $at i32) (param $size i32)
            (i32.store (i32.const 0) (local.get $at))
            (i32.store (i32.const 4) (local.get $size))
            (drop (call $fd_write (local.get $fd) (i32.const 0) (i32.const 1) (i32.const 8))))
        (func (export "_start") {start}))"#,
        imports.collect::<String>()
    )
}

/// Prints `hello`, and exits with `code`.
fn hello(code: u32) -> String {
    let say = "(call $say (i32.const 1) (i32.const 1024) (i32.const 6))";
    command(&[], "hello\\n", &format!("{say} (call $exit (i32.const {code}))"))
}
