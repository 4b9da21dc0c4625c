;; The shim's own functions. `$guest` and `$own` are replaced by the numbers of the two memories.
;; The first three words of `$own` are the start, the end and the top of the space for buffers.

;; Frees the buffers of the last call.
(func $reset
  (if (i32.eqz (i32.load $own (i32.const 0)))
    (then
      (i32.store $own (i32.const 0) (i32.const 16))
      (i32.store $own (i32.const 4) (i32.const 65536))))
  (i32.store $own (i32.const 8) (i32.load $own (i32.const 0))))

;; A buffer that does not fit gets a new space of twice its size.
(func $allocate (param $size i32) (result i32) (local $at i32) (local $pages i32)
  (local.set $at (i32.load $own (i32.const 8)))
  (if (i32.gt_u (local.get $size) (i32.sub (i32.load $own (i32.const 4)) (local.get $at)))
    (then
      (local.set $pages (i32.add (i32.shr_u (local.get $size) (i32.const 15)) (i32.const 1)))
      (local.set $at (memory.grow $own (local.get $pages)))
      (if (i32.lt_s (local.get $at) (i32.const 0)) (then unreachable))
      (local.set $at (i32.shl (local.get $at) (i32.const 16)))
      (i32.store $own (i32.const 0) (local.get $at))
      (i32.store $own (i32.const 4)
        (i32.add (local.get $at) (i32.shl (local.get $pages) (i32.const 16))))))
  (i32.store $own (i32.const 8)
    (i32.and (i32.add (i32.add (local.get $at) (local.get $size)) (i32.const 7)) (i32.const -8)))
  (local.get $at))

(func $copy_in (param $from i32) (param $size i32) (result i32) (local $at i32)
  (local.set $at (call $allocate (local.get $size)))
  (memory.copy $own $guest (local.get $at) (local.get $from) (local.get $size))
  (local.get $at))

(func $min (param $one i32) (param $other i32) (result i32)
  (select (local.get $one) (local.get $other) (i32.lt_u (local.get $one) (local.get $other))))

;; Makes one `iovec` with a new buffer, followed by `$origin`. A read or a write may be short, so
;; the buffer has 4 MiB at most.
(func $vector (param $size i32) (param $origin i32) (result i32) (local $at i32)
  (local.set $size (call $min (local.get $size) (i32.const 0x400000)))
  (local.set $at (call $allocate (i32.const 12)))
  (i32.store $own (local.get $at) (call $allocate (local.get $size)))
  (i32.store $own offset=4 (local.get $at) (local.get $size))
  (i32.store $own offset=8 (local.get $at) (local.get $origin))
  (local.get $at))

;; Makes a `$vector` for the first of the guest's buffers that has room.
(func $to_read (param $list i32) (param $count i32) (result i32)
  (block $none
    (loop $next
      (br_if $none (i32.eqz (local.get $count)))
      (if (i32.load $guest offset=4 (local.get $list))
        (then (return (call $vector
          (i32.load $guest offset=4 (local.get $list)) (i32.load $guest (local.get $list))))))
      (local.set $list (i32.add (local.get $list) (i32.const 8)))
      (local.set $count (i32.sub (local.get $count) (i32.const 1)))
      (br $next)))
  (call $vector (i32.const 0) (i32.const 0)))

;; Makes a `$vector` that holds all of the guest's buffers, since many programs never look at how
;; much was written.
(func $to_write (param $list i32) (param $count i32) (result i32)
  (local $end i32) (local $item i32) (local $size i32) (local $vector i32) (local $done i32)
  (local.set $end (i32.add (local.get $list) (i32.shl (local.get $count) (i32.const 3))))
  (local.set $item (local.get $list))
  (loop $next
    (if (i32.lt_u (local.get $item) (local.get $end))
      (then
        (local.set $size (i32.add (local.get $size) (i32.load $guest offset=4 (local.get $item))))
        (local.set $item (i32.add (local.get $item) (i32.const 8)))
        (br $next))))
  (local.set $vector (call $vector (local.get $size) (i32.const 0)))
  (loop $next
    (if (i32.lt_u (local.get $list) (local.get $end))
      (then
        (local.set $size (call $min
          (i32.load $guest offset=4 (local.get $list))
          (i32.sub (i32.load $own offset=4 (local.get $vector)) (local.get $done))))
        (if (local.get $size)
          (then (memory.copy $own $guest
            (i32.add (i32.load $own (local.get $vector)) (local.get $done))
            (i32.load $guest (local.get $list))
            (local.get $size))))
        (local.set $done (i32.add (local.get $done) (local.get $size)))
        (local.set $list (i32.add (local.get $list) (i32.const 8)))
        (br $next))))
  (local.get $vector))

;; Gives the guest `$count` pointers into the strings at `$strings`, which it has at `$to_strings`.
(func $copy_pointers
  (param $to i32) (param $to_strings i32) (param $from i32) (param $strings i32) (param $count i32)
  (loop $next
    (if (local.get $count)
      (then
        (i32.store $guest (local.get $to) (i32.add
          (local.get $to_strings) (i32.sub (i32.load $own (local.get $from)) (local.get $strings))))
        (local.set $to (i32.add (local.get $to) (i32.const 4)))
        (local.set $from (i32.add (local.get $from) (i32.const 4)))
        (local.set $count (i32.sub (local.get $count) (i32.const 1)))
        (br $next)))))

;; In `wasi_unstable`, a `filestat` counts its links in 32 bits.
(func $narrow_filestat (param $at i32)
  (i32.store $own offset=20 (local.get $at) (i32.load $own offset=24 (local.get $at)))
  (memory.copy $own $own
    (i32.add (local.get $at) (i32.const 24)) (i32.add (local.get $at) (i32.const 32)) (i32.const 32)))

;; In `wasi_unstable`, a subscription to a clock has 8 more bytes in front of the clock's id.
(func $narrow_subscriptions (param $from i32) (param $count i32) (local $to i32)
  (local.set $to (local.get $from))
  (loop $next
    (if (local.get $count)
      (then
        (if (i32.eqz (i32.load8_u $own offset=8 (local.get $from)))
          (then (memory.copy $own $own
            (i32.add (local.get $from) (i32.const 16))
            (i32.add (local.get $from) (i32.const 24))
            (i32.const 32))))
        (memory.copy $own $own (local.get $to) (local.get $from) (i32.const 48))
        (local.set $to (i32.add (local.get $to) (i32.const 48)))
        (local.set $from (i32.add (local.get $from) (i32.const 56)))
        (local.set $count (i32.sub (local.get $count) (i32.const 1)))
        (br $next)))))
