;; `add` as an Extism plug-in: two little-endian numbers in, and one out. Written by hand, it makes as
;; few calls to Extism's kernel as a plug-in can.
(module
  (import "extism:host/env" "input_load_u64" (func $input_load_u64 (param i64) (result i64)))
  (import "extism:host/env" "alloc" (func $alloc (param i64) (result i64)))
  (import "extism:host/env" "store_u64" (func $store_u64 (param i64 i64)))
  (import "extism:host/env" "output_set" (func $output_set (param i64 i64)))
  (func (export "add") (result i32)
    (local $terms i64)
    (local $output i64)
    (local.set $terms (call $input_load_u64 (i64.const 0)))
    (local.set $output (call $alloc (i64.const 8)))
    (call $store_u64
      (local.get $output)
      (i64.add (local.get $terms) (i64.shr_u (local.get $terms) (i64.const 32))))
    (call $output_set (local.get $output) (i64.const 4))
    (i32.const 0)))
