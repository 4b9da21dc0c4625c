"""The `farcall` executable that the package carries: as a child host, and for administration."""

import json
import os
import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ._errors import Error, from_json

EXECUTABLE = Path(__file__).parent / "bin" / "farcall"
STOP_SECONDS = 30


def flags(options: Mapping[str, Any]) -> list[str]:
    """`call_only=True` is `--call-only`. A list repeats its flag, and so does a dict."""
    words = []
    for name, value in options.items():
        flag = f"--{name.replace('_', '-')}"
        if isinstance(value, Mapping):
            value = [f"{key}={each}" for key, each in value.items()]
        for each in value if isinstance(value, list | tuple) else [value]:
            if each is not None and each is not False:
                words.append(flag if each is True else f"{flag}={each}")
    return words


def run(words: Sequence[str], variables: Mapping[str, str], stdin: str) -> list[Any]:
    """The JSON values that a command prints."""
    environment = {**os.environ, "FARCALL_LOG": "off", **variables}
    command = [str(EXECUTABLE), "--json", *words]
    ended = subprocess.run(command, input=stdin.encode(), capture_output=True, env=environment)
    if ended.returncode == 0:
        return [json.loads(line) for line in ended.stdout.splitlines()]
    try:
        told = json.loads(ended.stderr.splitlines()[-1])["error"]
    except (LookupError, ValueError):
        told = {"kind": "io", "message": f"farcall ended with {ended.returncode}", "ran": "perhaps"}
    raise from_json(told)


class Child:
    """A host that ends when this process does, since its standard input then closes."""

    def __init__(self, options: Mapping[str, Any]) -> None:
        self._owner = os.getpid()
        # In a session of its own, it is spared the Ctrl-C that the program may want to handle.
        self._process = subprocess.Popen(
            [EXECUTABLE, "serve", "--child", *flags(options)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={"FARCALL_LOG": "warn", **os.environ},
            start_new_session=True,
        )
        assert self._process.stdout is not None
        with self._process.stdout as stdout:
            told = json.loads(stdout.readline() or "{}")
        if "listening" not in told:
            self.wait()
            unknown = Error("usage", "the host did not start; it says why on standard error")
            raise from_json(told["error"]) if "error" in told else unknown
        self.urls: list[str] = told["listening"]
        self.token: str = told["token"]

    @property
    def is_own(self) -> bool:
        """A forked process uses the host, and leaves it to its parent."""
        return self._owner == os.getpid()

    def wait(self) -> None:
        assert self._process.stdin is not None
        self._process.stdin.close()
        try:
            self._process.wait(STOP_SECONDS)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
