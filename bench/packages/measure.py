"""Answers each line, `WORK SECONDS`, with that work's median time in microseconds."""

import json
import statistics
import sys
import time
from collections.abc import Callable
from typing import Any

import extism  # type: ignore[import-not-found]
import farcall

# Its output is its input, with no copy and no parsing, which favours Extism.
ECHO = b"""(module
  (import "extism:host/env" "input_length" (func $length (result i64)))
  (import "extism:host/env" "input_offset" (func $offset (result i64)))
  (import "extism:host/env" "output_set" (func $set (param i64 i64)))
  (func (export "echo") (result i32) (call $set (call $offset) (call $length)) (i32.const 0)))"""

code = sys.argv[1]
echo = farcall.Host().load(code)
plugin = extism.Plugin(ECHO)
fields = [(at, f"customer-{at}", at % 7, at * 1.25, ["new", "priority"]) for at in range(100)]
orders = [echo.Order(*each) for each in fields]
plain = [vars(order) for order in orders]
started: list[farcall.Host] = []


def start() -> int:
    started.append(farcall.Host())
    return int(started[-1].load(code).add(1, 2))


WORKS: dict[str, tuple[Callable[[], Any], Any]] = {
    "add": (lambda: echo.add(20, 22), 42),
    "extism-echo": (lambda: plugin.call("echo", b"12345678"), b"12345678"),
    "orders": (lambda: echo.orders(orders), orders),
    "extism-orders": (lambda: json.loads(plugin.call("echo", json.dumps(plain))), plain),
    "start": (start, 3),
}

for line in sys.stdin:
    name, seconds = line.split()
    (work, expected), times, end = WORKS[name], [], time.monotonic() + float(seconds)
    while time.monotonic() < end:
        before = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - before)
        assert result == expected
        while started:
            started.pop().close()
    print(1e6 * statistics.median(times), flush=True)
