"""The names and classes of WIT's values, as componentize-py has them."""

import enum
import keyword
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, make_dataclass
from typing import Any, Generic, TypeVar

from . import _native

T = TypeVar("T")
C = TypeVar("C", bound=type)

# Classes by their names and those of their members, so that equal types share a class.
_classes: dict[tuple[str, tuple[str, ...]], Any] = {}


@dataclass
class Ok(Generic[T]):
    """The `ok` of a result that is inside another value."""

    value: T


@dataclass
class Some(Generic[T]):
    """The `some` of an option of an option."""

    value: T


class Err(Exception, Generic[T]):
    """A result's `err`. It is raised if the result is the function's own."""

    __match_args__ = ("value",)

    def __init__(self, value: T) -> None:
        super().__init__(value)
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Err) and bool(other.value == self.value)

    __hash__ = Exception.__hash__


def stands_for(name: str) -> Callable[[C], C]:
    """Makes results use a dataclass or an enum for the WIT type whose class is called `name`."""

    def register(cls: Any) -> Any:
        is_enum = issubclass(cls, enum.Enum)
        members = cls.__members__ if is_enum else [field.name for field in fields(cls)]
        _classes[name, tuple(members)] = cls
        _native.forget_plans()
        return cls

    return register


def snake(label: str) -> str:
    name = re.sub(r"\W", "_", label, flags=re.ASCII).lower().lstrip("_0123456789")
    return f"{name}_" if keyword.iskeyword(name) or name in ("", "self") else name


def pascal(label: str) -> str:
    name = "".join(word.capitalize() for word in snake(label).split("_")) or "Unnamed"
    return f"{name}_" if keyword.iskeyword(name) else name


def describe(
    kind: str, name: str, labels: Sequence[tuple[str, bool]], classes: list[type]
) -> tuple[Any, list[tuple[str, Any]]]:
    """A type's class, and each part's name and class or member. Named classes join `classes`."""

    def get(name: str, members: Sequence[str], make: Callable[..., Any]) -> Any:
        key = (name, tuple(members))
        cls = _classes.get(key) or _classes.setdefault(key, make(name, members))
        classes.append(cls)
        return cls

    if kind == "record":
        names = [snake(label) for label, _ in labels]
        return get(pascal(name), names, make_dataclass), [(it, None) for it in names]
    if kind == "variant":
        cases = [(pascal(label).rstrip("_"), ["value"] * is_typed) for label, is_typed in labels]
        return None, [(it, get(f"{pascal(name)}_{it}", own, make_dataclass)) for it, own in cases]
    if kind in ("enum", "flags"):
        names = [snake(label).rstrip("_").upper() for label, _ in labels]
        cls = get(pascal(name), names, _make_enum if kind == "enum" else enum.Flag)
        return cls, [(it, cls[it]) for it in names]
    if kind == "result":
        return None, [("Ok", Ok), ("Err", Err)]
    return Some, [("", None)] * len(labels)


def _make_enum(name: str, members: Sequence[str]) -> Any:
    return enum.Enum(name, members, start=0)
