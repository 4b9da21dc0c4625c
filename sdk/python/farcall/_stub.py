"""Stubs. Their attributes are the service's alone, so farcall's own operations are functions."""

import difflib
import functools
import json
from collections import defaultdict
from collections.abc import Mapping
from typing import Any, TypeVar

from . import _native
from ._errors import Error
from ._types import snake

S = TypeVar("S")

# A function's number, its interface, and its names: one, or a resource's and its own.
Entry = tuple[int, str, tuple[str, ...]]


class Namespace:
    """The functions of an interface, or a resource's constructor and static functions."""

    def __init__(self, target: _native.Object, entries: list[Entry]) -> None:
        self._target, self._entries = target, entries

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        found = self.__dict__[name] = self._find(name)
        return found

    def __dir__(self) -> list[str]:
        return sorted({path[0] for _, _, path in self._entries if path})

    def __call__(self, /, *values: Any, **named: Any) -> Any:
        for at, _, path in self._entries:
            if not path:
                return self._target.method(at)(*values, **named)
        raise TypeError(f"it has no constructor, but has {', '.join(dir(self))}")

    def _find(self, name: str) -> Any:
        by_interface: dict[str, list[Entry]] = defaultdict(list)
        for at, interface, path in self._entries:
            if path[:1] == (name,):
                by_interface[interface].append((at, interface, path[1:]))
        if len(by_interface) > 1 and "" not in by_interface:
            choices = ", ".join(f"[{it!r}].{name}" for it in by_interface)
            raise AttributeError(f"`{name}` is ambiguous; write one of {choices}")
        if not by_interface:
            return self._find_other(name)
        entries = by_interface.get("") or next(iter(by_interface.values()))
        if len(entries) == 1 and not entries[0][2]:
            return self._target.method(entries[0][0])
        return Namespace(self._target, entries)

    def _find_other(self, name: str) -> Any:
        near = difflib.get_close_matches(name, dir(self), 1)
        hint = f"did you mean `{near[0]}`?" if near else f"it has {', '.join(dir(self)[:30])}"
        raise AttributeError(f"there is no function `{name}`; {hint}")


class Stub(Namespace):
    """A service or a resource. It is freed with its last reference, or at the end of a `with`."""

    def __init__(self, target: _native.Object) -> None:
        self._target = self._farcall = target

    @functools.cached_property
    def _entries(self) -> list[Entry]:  # type: ignore[override]
        return entries_of(self._target.functions())

    def __getitem__(self, name: str) -> Namespace:
        """An interface, by its full name, with or without the version."""
        entries = [it for it in self._entries if name in (it[1], it[1].partition("@")[0])]
        if not entries:
            raise KeyError(f"{name}; it has {', '.join(sorted({it[1] for it in self._entries}))}")
        return Namespace(self._target, entries)

    def __enter__(self: S) -> S:
        return self

    def __exit__(self, *_: object) -> None:
        self._target.release()

    def __repr__(self) -> str:
        try:
            return f"<farcall stub {self._target.url()}>"
        except Error:
            return "<farcall stub, released>"

    def _find_other(self, name: str) -> Any:
        short = {it for _, it, _ in self._entries if snake(_short_name(it)) == name}
        if len(short) == 1:
            return self[short.pop()]
        classes = self._target.classes() if name[:1].isupper() else []
        return next((it for it in classes if it.__name__ == name), None) or super()._find_other(
            name
        )


@functools.lru_cache(maxsize=256)
def entries_of(functions: str) -> list[Entry]:
    listed = json.loads(functions)
    return [(it["at"], it["interface"], tuple(map(snake, it["path"]))) for it in listed]


def _short_name(interface: str) -> str:
    return interface.partition("@")[0].rpartition("/")[2]


def target_of(stub: object) -> _native.Object:
    if not isinstance(stub, Stub):
        raise TypeError(f"expected a farcall stub, found {type(stub).__name__}")
    return stub._target


def options(
    stub: S,
    *,
    timeout: float | None = None,
    metadata: Mapping[str, str] | None = None,
    idempotency_key: str | None = None,
    key: str | None = None,
    one_way: bool | None = None,
    reply_metadata: dict[str, str] | None = None,
) -> S:
    """The same object, whose calls have these options besides those that `stub` has.

    `timeout` is in seconds. `key` picks one object of a `per-key` service. The dict
    `reply_metadata` is filled anew by each reply.
    """
    if not isinstance(timeout, int | float | None):
        raise Error("type-mismatch", f"timeout: expected a number of seconds, found {timeout!r}")
    for name, text in {"idempotency_key": idempotency_key, "key": key, **(metadata or {})}.items():
        if not isinstance(text, str | None):
            raise Error("type-mismatch", f"{name}: expected string, found {text!r}")
    given = {
        "seconds": timeout,
        "metadata": metadata and list(metadata.items()),
        "idempotencyKey": idempotency_key,
        "key": key,
        "oneWay": one_way,
    }
    chosen = {name: value for name, value in given.items() if value not in (None, {})}
    merged = {**vars(stub).get("_options", {}), **chosen}
    view: Any = Stub(target_of(stub).with_options(json.dumps(merged), reply_metadata))
    view._options = merged
    return view  # type: ignore[no-any-return]


def url(stub: object) -> str:
    """What another program can look this object up by, for as long as something holds it."""
    return target_of(stub).url()


def describe(stub: object) -> str:
    """A service's WIT."""
    return target_of(stub).wit()


def release(stub: object) -> None:
    """Gives the object up now, and not when the stub is collected."""
    target_of(stub).release()
