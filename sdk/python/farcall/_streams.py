"""Streams and futures that have come. A stream gives its items, or chunks if they are bytes."""

import itertools
from collections.abc import Generator, Iterator
from typing import Any, Generic, TypeVar

from . import _native

T = TypeVar("T")
S = TypeVar("S", bound="_Reading")

_END: Any = object()


class _Reading:
    def __init__(self, reader: _native.Reader) -> None:
        self._reader = reader
        self._ready: Iterator[Any] = iter(())

    def close(self) -> None:
        """Tells the writer that no more is wanted. Dropping the stream does too."""
        self._ready = iter(())
        self._reader.close()

    def __enter__(self: S) -> S:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _take(self, batch: Any) -> Any:
        if isinstance(batch, int):
            self._ready = itertools.repeat(None, batch)
        else:
            self._ready = iter([batch] if isinstance(batch, bytes) else batch or ())
        return next(self._ready, _END)


class Stream(_Reading, Generic[T]):
    """An iterator. It raises `Error` if the stream fails, so an end means that nothing is lost."""

    def __iter__(self) -> "Stream[T]":
        return self

    def __next__(self) -> T:
        item: T = next(self._ready, _END)
        if item is _END and (item := self._take(self._reader.next())) is _END:
            raise StopIteration
        return item


class AsyncStream(_Reading, Generic[T]):
    """As `Stream`, for `async for`."""

    def __aiter__(self) -> "AsyncStream[T]":
        return self

    async def __anext__(self) -> T:
        item: T = next(self._ready, _END)
        if item is _END and (item := self._take(await self._reader.next())) is _END:
            raise StopAsyncIteration
        return item


class Future(Generic[T]):
    """A value that comes later."""

    def __init__(self, reader: _native.Reader) -> None:
        self._reader, self._batch = reader, None

    def result(self) -> T:
        self._batch = self._batch or self._reader.next()
        return self._value()

    def _value(self) -> T:
        value: Any = None if isinstance(self._batch, int) else (self._batch or [])[0]
        return value  # type: ignore[no-any-return]


class AsyncFuture(Generic[T]):
    """A value to await."""

    def __init__(self, reader: _native.Reader) -> None:
        self._future: Future[T] = Future(reader)

    def __await__(self) -> Generator[Any, None, T]:
        future = self._future
        future._batch = future._batch or (yield from future._reader.next().__await__())
        return future._value()
