;; zeros(n) takes n bytes of memory, and returns them. hold(n) only takes them.
(component
  (core module $code
    (memory (export "memory") 1)
    (func $hold (export "hold") (param $size i32) (local $more i32)
      (local.set $more
        (i32.sub (i32.add (i32.shr_u (local.get $size) (i32.const 16)) (i32.const 2)) (memory.size)))
      (if (i32.gt_s (local.get $more) (i32.const 0))
        (then (drop (memory.grow (local.get $more)))))
      (memory.fill (i32.const 8) (i32.const 0) (local.get $size)))
    (func (export "zeros") (param $size i32) (result i32)
      (call $hold (local.get $size))
      (i32.store (i32.const 0) (i32.const 8))
      (i32.store (i32.const 4) (local.get $size))
      (i32.const 0)))
  (core instance $code (instantiate $code))
  (func (export "hold") (param "size" u32) (canon lift (core func $code "hold")))
  (func (export "zeros") (param "size" u32) (result (list u8))
    (canon lift (core func $code "zeros") (memory (core memory $code "memory")))))
