"""Load sandboxed WebAssembly from a URL, and call services on any farcall host.

with farcall.Host() as host:
    rules = host.load("https://example.com/rules.wasm")
    print(rules.price("ada"))

`farcall.aio` has the same for asyncio.
"""

import atexit
import os

from . import _native
from ._errors import Error
from ._host import Connection, Host, connect
from ._serving import Context, context
from ._streams import Future, Stream
from ._stub import describe, options, release, url
from ._types import Err, Ok, Some, stands_for

__all__ = [
    "Connection",
    "Context",
    "Err",
    "Error",
    "Future",
    "Host",
    "Ok",
    "Some",
    "Stream",
    "connect",
    "context",
    "describe",
    "options",
    "release",
    "stands_for",
    "url",
]

os.register_at_fork(after_in_child=_native.note_fork)
atexit.register(_native.note_exit)
