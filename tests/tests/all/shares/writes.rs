//! Writes that are larger than `check-write` offered.

use farcall_tests::TestHost;

use super::bind;

/// `print(size)` writes that many bytes to stdout at once, the last of which are a line.
const PRINTER: &str = r#"(component
    (import "wasi:io/error@0.2.0" (instance $errors (export "error" (type (sub resource)))))
    (alias export $errors "error" (type $error))
    (import "wasi:io/streams@0.2.0" (instance $io
        (export "error" (type $e (eq $error))) (export "output-stream" (type $s (sub resource)))
        (type $v (variant (case "last-operation-failed" (own $e)) (case "closed")))
        (export "stream-error" (type $why (eq $v)))
        (export "[method]output-stream.write"
            (func (param "self" (borrow $s)) (param "contents" (list u8)) (result (result (error $why)))))))
    (alias export $io "output-stream" (type $output))
    (import "wasi:cli/stdout@0.2.0" (instance $cli
        (export "output-stream" (type $s (eq $output))) (export "get-stdout" (func (result (own $s))))))
    (core module $heap (memory (export "memory") 64) (data (i32.const 4000000) "\0athe end\0a"))
    (core instance $heap (instantiate $heap))
    (alias core export $heap "memory" (core memory $memory))
    (core func $stdout (canon lower (func $cli "get-stdout")))
    (core func $write (canon lower (func $io "[method]output-stream.write") (memory $memory)))
    (core module $m
        (import "" "stdout" (func $stdout (result i32)))
        (import "" "write" (func $write (param i32 i32 i32 i32)))
        (func (export "print") (param $size i32)
            (call $write (call $stdout)
                (i32.sub (i32.const 4000009) (local.get $size)) (local.get $size) (i32.const 0))))
    (core instance $i (instantiate $m
        (with "" (instance (export "stdout" (func $stdout)) (export "write" (func $write))))))
    (func (export "print") (param "size" u32) (canon lift (core func $i "print"))))"#;

#[tokio::test]
async fn a_write_is_served_up_to_the_message_limit() {
    let host = TestHost::start().await;
    let policy = host.write("policy.toml", "limits.message = '1MiB'");
    for method in ["write", "blocking-write-and-flush"] {
        let printer = PRINTER.replace("output-stream.write", &format!("output-stream.{method}"));
        let (name, end) = (format!("a/{method}"), format!("end {}", &method[..3]));
        let printer = printer.replace("the end", &end);
        bind(&host, &name, &printer, &["--policy", &policy]).await.succeeds();
        host.call(&name, &["print(5000)", "print(1000000)"]).await.succeeds();
        host.until_logged(&end).await;
        host.call(&name, &["print(2000000)"]).await.fails("limit").says("raise `message`");
    }
}
