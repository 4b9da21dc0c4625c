//! What languages' runtimes count on: a garbage collector, and a time zone.

use farcall_tests::Shell;

#[tokio::test]
async fn cyclic_garbage_is_collected() {
    // A thousand arrays of 80 KB, each of which holds itself.
    let guest = r#"(component
      (core module $m
        (type $ring (array (mut anyref)))
        (func (export "churn") (result i32) (local $ring (ref null $ring)) (local $count i32)
          (loop $more
            (local.set $ring (array.new_default $ring (i32.const 20000)))
            (array.set $ring (local.get $ring) (i32.const 0) (local.get $ring))
            (local.set $count (i32.add (local.get $count) (i32.const 1)))
            (br_if $more (i32.lt_u (local.get $count) (i32.const 1000))))
          (local.get $count)))
      (core instance $i (instantiate $m))
      (func (export "churn") (result u32) (canon lift (core func $i "churn"))))"#;
    let shell = Shell::new();
    let policy = shell.write("policy.toml", "[limits]\nmemory = '8MiB'\ncall-time = '5m'");
    let guest = shell.write("churn.wat", guest);
    shell.run(&["run", &guest, "churn()", "--policy", &policy]).await.prints(&["1000"]);
}

#[tokio::test]
async fn the_time_zone_is_utc_unless_the_policy_sets_tz() {
    let guest = r#"(component
      (import "wasi:clocks/timezone@0.2.0" (instance $zone
        (type $record (record (field "seconds" u64) (field "nanoseconds" u32)))
        (export "datetime" (type $when (eq $record)))
        (export "utc-offset" (func (param "when" $when) (result s32)))))
      (core func $offset (canon lower (func $zone "utc-offset")))
      (core module $m
        (import "" "offset" (func $offset (param i64 i32) (result i32)))
        (func (export "offset") (param i64) (result i32) (call $offset (local.get 0) (i32.const 0))))
      (core instance $i (instantiate $m (with "" (instance (export "offset" (func $offset))))))
      (func (export "offset") (param "at" u64) (result s32) (canon lift (core func $i "offset"))))"#;
    let shell = Shell::new().with("TZ", "Asia/Tokyo");
    let guest = shell.write("zone.wat", guest);
    let [winter, summer, never] =
        ["offset(1700000000)", "offset(1720000000)", "offset(18446744073709551615)"];
    shell.run(&["run", &guest, winter, never]).await.prints(&["0", "0"]);
    for (zone, offsets) in [
        ("Europe/Paris", ["3600", "7200"]),
        (":America/New_York", ["-18000", "-14400"]),
        ("CET-1CEST,M3.5.0,M10.5.0/3", ["3600", "7200"]),
        ("Nowhere/Land", ["0", "0"]),
    ] {
        let policy = shell.write("policy.toml", format!("allow.env.TZ = '{zone}'"));
        shell.run(&["run", &guest, winter, summer, "--policy", &policy]).await.prints(&offsets);
    }
}
