"""Administration. Each method is a command of `farcall`, and its keywords are that one's flags."""

import json
import os
from collections.abc import Mapping, Sequence
from keyword import iskeyword
from types import SimpleNamespace
from typing import Any

from . import _command, _native

# The keys and tables of a TOML file, or the path of one.
Settings = Mapping[str, Any] | str | os.PathLike[str]


def toml_of(settings: Mapping[str, Any]) -> str:
    return _native.toml(json.dumps(settings, default=os.fspath))


def as_file(settings: Settings | None) -> tuple[str | None, str]:
    """The file to name on a command line, and the command's standard input."""
    if isinstance(settings, Mapping):
        return "-", toml_of(settings)
    return None if settings is None else os.fspath(settings), ""


def record(value: Any) -> Any:
    if isinstance(value, dict):
        named = {key.replace("-", "_") + "_" * iskeyword(key): each for key, each in value.items()}
        return SimpleNamespace(**named)
    return [record(each) for each in value] if isinstance(value, list) else value


class Admin:
    def __init__(self, variables: Mapping[str, str], network: Mapping[str, Any]) -> None:
        self._variables, self._network = variables, network

    def command(self, name: str, /, *values: str, stdin: str = "", **flags: Any) -> list[Any]:
        """Runs any command against this host, such as "state list", and returns its JSON lines."""
        words = [*name.split(), *_command.flags({**self._network, **flags}), "--", *values]
        return _command.run(words, self._variables, stdin)

    def _one(self, name: str, /, *values: str, **flags: Any) -> Any:
        return record(self.command(name, *values, **flags)[0])

    def services(self) -> list[Any]:
        """What is bound: each with `name`, `mode`, `group`, `digest` and `interfaces`."""
        return list(self._one("list"))

    def status(self, name: str | None = None) -> Any:
        return self._one("status", *filter(None, [name]))

    def unbind(self, name: str, *, purge: bool = False) -> None:
        self.command("unbind", name, purge=purge)

    def rollback(self, name: str) -> Any:
        return self._one("rollback", name)

    def deactivate(self, name: str, *, force: bool = False) -> None:
        self.command("deactivate", name, force=force)

    def logs(self, name: str, *, lines: int | None = None) -> list[Any]:
        """A service's latest lines: each with `time`, `level` and `text`."""
        return list(record(self.command("logs", name, lines=lines)))

    def usage(
        self,
        *,
        group: str | None = None,
        since: str | None = None,
        until: str | None = None,
        by: str | None = None,
    ) -> list[Any]:
        """A line for each group, or for each of its hours, days or services."""
        lines = self._one("usage", group=group, since=since, until=until, by=by)
        return lines if isinstance(lines, list) else [lines]

    def set_group(self, name: str, settings: Settings, *, enforce: bool = False) -> Any:
        file, stdin = as_file(settings)
        return self._one("group set", name, str(file), stdin=stdin, enforce=enforce)

    def group(self, name: str) -> Any:
        return self._one("group get", name)

    def groups(self) -> list[Any]:
        return list(self._one("group list"))

    def suspend_group(self, name: str) -> None:
        self.command("group suspend", name)

    def resume_group(self, name: str) -> None:
        self.command("group resume", name)

    def remove_group(self, name: str, *, purge: bool = False) -> None:
        self.command("group remove", name, purge=purge)

    def create_token(
        self, /, *, group: str | None = None, name: str | None = None, **flags: bool
    ) -> str:
        """The flags are `call_only`, `monitor` and `logs`."""
        return str(self._one("token create", group=group, name=name, **flags).token)

    def tokens(self, *, group: str | None = None) -> list[Any]:
        return list(self._one("token list", group=group))

    def revoke_token(self, name: str, *, group: str | None = None) -> None:
        self.command("token revoke", name, group=group)

    def set_secret(self, name: str, value: str, *, group: str | None = None) -> None:
        # The command drops one final newline.
        self.command("secret set", name, stdin=f"{value}\n", group=group)

    def secrets(self, *, group: str | None = None) -> list[str]:
        return [line["name"] for line in self.command("secret list", group=group)]

    def remove_secret(self, name: str, *, group: str | None = None) -> None:
        self.command("secret remove", name, group=group)

    def grant(
        self, target: str, *, only: Sequence[str] | None = None, expires: str | None = None
    ) -> str:
        """The URL of a weaker reference, which works for whoever holds it."""
        listed = None if only is None else ",".join([only] if isinstance(only, str) else only)
        return str(self._one("grant", target, only=listed, expires=expires).reference)

    def revoke(self, grant: str) -> None:
        self.command("revoke", grant)
