"""farcall's own failures. A WIT `err` is not one of them."""

import json
from collections.abc import Sequence
from typing import Any


class Error(Exception):
    """A call or a command that failed.

    `kind` is a word such as "denied" or "trap". `ran` is "no", "in-part" or "perhaps".
    """

    def __init__(
        self,
        kind: str,
        message: str,
        ran: str = "no",
        notes: Sequence[str] = (),
        help: str | None = None,
        cause: "Error | None" = None,
    ) -> None:
        super().__init__(kind, message, ran, notes, help, cause)
        self.kind, self.message, self.ran = kind, message, ran
        self.notes, self.help, self.cause = list(notes), help, cause
        self.was_received = False

    def __str__(self) -> str:
        cause = str(self.cause) if self.cause else None
        more = [self.help and f"help: {self.help}", cause and f"caused by {cause}"]
        return "\n  ".join(filter(None, [f"{self.kind}: {self.message}", *self.notes, *more]))


def parse(text: str) -> Error:
    return from_json(json.loads(text))


def from_json(told: dict[str, Any]) -> Error:
    cause = from_json(told["cause"]) if told.get("cause") else None
    ran, notes = told.get("ran") or "no", told.get("notes") or ()
    error = Error(told["kind"], told["message"], ran, notes, told.get("help"), cause)
    error.was_received = True
    return error


def to_json(error: Error) -> dict[str, Any]:
    cause = error.cause and to_json(error.cause)
    return {"kind": error.kind, "message": error.message, "help": error.help, "cause": cause}
