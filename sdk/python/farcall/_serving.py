"""Plain objects that serve calls, and iterables that feed streams.

Plain methods run on farcall's threads. Coroutines run on the loop that their object was given in.
"""

import asyncio
import contextvars
import inspect
import itertools
import json
import logging
from collections.abc import AsyncIterable, Awaitable, Callable, Iterable
from typing import Any

from . import _native
from ._errors import Error, to_json
from ._streams import Future
from ._stub import entries_of
from ._types import Err

# The most items that are sent at once, of those that are all there.
BATCH = 256
CHUNK = 255 << 10

log = logging.getLogger("farcall")
served: contextvars.ContextVar["Context | None"] = contextvars.ContextVar("farcall", default=None)

Loop = asyncio.AbstractEventLoop | None


class Context:
    """The call that a method is serving."""

    def __init__(self, told: dict[str, Any], native: _native.CallContext) -> None:
        self._native = native
        self.service: str | None = told["service"]
        """The service whose import this object serves."""
        self.group: str | None = told["group"]
        """That service's group, or the group whose link leads here. The host has verified it."""
        self.address: str | None = told["address"]
        self.metadata: dict[str, str] = dict(told["metadata"])
        self.timeout: float | None = told["seconds"]
        """The seconds that the caller had left when the call came."""

    def set_reply_metadata(self, key: str, value: str) -> None:
        self._native.set_reply_metadata(key, value)


def context() -> Context:
    """The call that this thread or task is serving."""
    current = served.get()
    if current is None:
        raise LookupError("no call is being served here")
    return current


def dispatcher(value: object, functions: str, place: str, loop: Loop) -> Callable[..., None]:
    """Checks that `value` has a method for each function, and returns what calls them."""
    methods = {}
    for at, _, path in entries_of(functions):
        name = "_".join(path)
        method = value if callable(value) and not hasattr(value, name) else getattr(value, name, 0)
        if not callable(method) or (method is value and len(entries_of(functions)) > 1):
            raise Error("type-mismatch", f"{place}: {type(value).__name__} has no method `{name}`")
        if inspect.iscoroutinefunction(method) and loop is None:
            help = "use farcall.aio, or make it a plain method"
            raise Error("type-mismatch", f"{place}: `{name}` is a coroutine", help=help)
        methods[at] = name, method

    def dispatch(
        at: int, values: list[Any], told: str, native: Any, responder: _native.Responder
    ) -> None:
        name, method = methods[at]
        scope = contextvars.Context()
        scope.run(served.set, Context(json.loads(told), native))
        scope.run(_answer, f"`{name}`", lambda: method(*values), responder, loop)

    return dispatch


def source(
    value: Any, form: str, is_future: bool, loop: Loop
) -> Callable[[_native.Responder], None] | None:
    """What gives `value`'s next batch, which is of the `form` "items", "bytes" or "count"."""

    def batch(items: list[Any]) -> Any:
        if form == "count":
            return len(items)
        return items[0] if form == "bytes" and items and not isinstance(items[0], int) else items

    if is_future:
        value = _awaited(value) if inspect.isawaitable(value) else _resolved(value)
    elif form == "bytes" and isinstance(value, bytes | bytearray | memoryview):
        value = _chunks(bytes(value))
    elif form == "bytes" and hasattr(value, "read") and not isinstance(value, AsyncIterable):
        read = getattr(value, "read1", value.read)
        value = iter(lambda: read(CHUNK), b"")
    take: Callable[[], Any]
    if isinstance(value, AsyncIterable) and loop is not None:
        later = aiter(value)

        async def take() -> Any:
            async for item in later:
                if item != b"":
                    return batch([item])
            return batch([])
    elif isinstance(value, Iterable) and not isinstance(value, str | dict):
        # What is not all there yet leaves an item at a time, as it is made.
        count = BATCH if isinstance(value, list | tuple | range) and form != "bytes" else 1
        items = (item for item in value if form != "bytes" or item != b"")

        def take() -> Any:
            return batch(list(itertools.islice(items, count)))
    else:
        return None
    return lambda responder: _answer("a stream's source", take, responder, loop)


def _chunks(data: bytes) -> Iterable[bytes]:
    return (data[start : start + CHUNK] for start in range(0, len(data), CHUNK))


def _resolved(value: Any) -> Iterable[Any]:
    yield value.result() if isinstance(value, Future) else value


async def _awaited(value: Awaitable[Any]) -> AsyncIterable[Any]:
    yield await value


def _answer(what: str, work: Callable[[], Any], responder: _native.Responder, loop: Loop) -> None:
    async def finish(outcome: Awaitable[Any]) -> None:
        try:
            responder.send(await outcome, False)
        except (Exception, asyncio.CancelledError) as raised:
            _fail(what, raised, responder)

    try:
        outcome = work()
        if loop is not None and inspect.isawaitable(outcome):
            asyncio.run_coroutine_threadsafe(finish(outcome), loop)
        else:
            responder.send(outcome, False)
    except BaseException as raised:
        _fail(what, raised, responder)


def _fail(what: str, raised: BaseException, responder: _native.Responder) -> None:
    if isinstance(raised, Err) and responder.takes_err:
        try:
            return responder.send(raised.value, True)
        except Error as misfit:
            raised = misfit
    if isinstance(raised, Error) and not raised.was_received:
        return responder.fail(json.dumps(to_json(raised)))
    if isinstance(raised, Error):
        error = Error("trap", f"{what} failed", cause=raised)
    else:
        # The caller may be a stranger's code, so the details stay here.
        log.error("%s raised an exception", what, exc_info=raised)
        error = Error("trap", f"{what} raised {type(raised).__name__}")
    responder.fail(json.dumps(to_json(error)))
