//! A script stands in for a group's process, and answers a call as no sound worker would.

use std::{fs, os::unix::fs::PermissionsExt as _};

use farcall_client::{ErrorKind, Result};
use farcall_runtime::{Descriptor, Group, Host};
use farcall_tests::{Shell, host_options, in_time};

use crate::fixtures::calc;

farcall_client::bindgen!({ inline: "package test:rogues; world calc { export add: func(a: s32, b: s32) -> s32; }" });

/// The host numbers the program first.
const INSTANCE: u64 = 2;
/// An outcome with no handles, no released stubs, and no time or requests used.
const DONE: &[u8] = &[0, 0, 0, 0, 0, 0];

fn frame(number: u64, head: &[u8], body: &[u8]) -> Vec<u8> {
    let prefix = [number, head.len() as u64, body.len() as u64].map(u64::to_le_bytes);
    [prefix.as_flattened(), head, body].concat()
}

/// The outcome of a call whose worker sends `answer`.
async fn call_answered_with(answer: &[u8]) -> Result<i32> {
    let shell = Shell::new();
    let frames = [
        ("linked", frame(1, DONE, &[])),
        ("started", frame(INSTANCE, DONE, &[])),
        ("answer", answer.to_vec()),
    ];
    let [linked, started, answer] = frames.map(|(name, bytes)| shell.write(name, bytes));
    // Its stdout stays open to the end, or every answer would look like a crash.
    let script = format!(
        "#!/bin/sh
        [ $2 = compile ] && exec '{}' \"$@\"
        skip() {{ set -- $(head -c 24 | od -An -tu8); head -c $(($2 + $3)) >/dev/null; }}
        skip; skip; cat '{linked}'; skip; cat '{started}'; skip; cat '{answer}'; exec cat 3>&1 >/dev/null",
        Shell::farcall()
    );
    let script = shell.write("worker", script);
    fs::set_permissions(&script, fs::Permissions::from_mode(0o700)).unwrap();

    let (mut options, mut apart) = (host_options(), Group::default());
    apart.process = true;
    (options.worker, options.groups) = (Some(script.into()), vec![("default".into(), apart)]);
    let host = Host::start(options).await.unwrap();
    let patient = "limits.call-time = '1h'".parse().unwrap();
    host.bind("calc", Descriptor::from_bytes(calc()).policy(patient)).await.unwrap();
    let calc: Calc = host.lookup("calc").await.unwrap();
    in_time("the call", calc.add(1, 2)).await
}

#[tokio::test]
async fn what_no_guest_could_cause_ends_the_process_and_fails_the_call() {
    assert_eq!(call_answered_with(&frame(INSTANCE, DONE, &[3])).await, Ok(3));
    let after_a_stray = [frame(99, b"anything", b"at all"), frame(INSTANCE, DONE, &[3])].concat();
    assert_eq!(call_answered_with(&after_a_stray).await, Ok(3));

    let fouls = [
        ("a promise of a terabyte", [INSTANCE, 4, 1 << 40].map(u64::to_le_bytes).concat()),
        ("a head that is none", frame(INSTANCE, &[0xff; 8], &[])),
        ("a result of another type", frame(INSTANCE, DONE, &[3, 3])),
        ("a resource where none is due", frame(INSTANCE, &[0, 0, 1, 0, 7, 0, 0, 0], &[3])),
        ("a stub that it was never given", frame(INSTANCE, &[0, 0, 1, 1, 7, 1, 0, 0, 0], &[3])),
        ("an import that it does not have", frame(INSTANCE, &[1, 0, 5, 0, 0, 0, 0, 0], &[])),
        ("state that it is not allowed", frame(INSTANCE, &[1, 5, 1, b'b', 1, b'k', 0, 0, 0], &[])),
    ];
    for (foul, answer) in fouls {
        let error = call_answered_with(&answer).await.expect_err(foul);
        let expected = (ErrorKind::Trap, "the process of group `default` ended");
        assert_eq!((error.kind(), error.message()), expected, "{foul}");
    }
}
