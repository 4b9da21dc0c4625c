"""What the blocking and the async API share."""

import asyncio
import json
import os
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from . import _native, _serving
from ._admin import Admin, Settings, as_file, toml_of
from ._command import Child
from ._errors import Error
from ._streams import AsyncFuture, AsyncStream, Future, Stream
from ._stub import Stub, target_of

File = str | os.PathLike[str]
# A path or a URL, several mirrors, or the component itself.
Codebase = File | Sequence[str] | bytes


class Hooks:
    """Makes what the native module hands out. Every stub holds it, and so keeps a child running."""

    stub = Stub

    def __init__(self, loop: _serving.Loop, child: Child | None) -> None:
        self.loop, self.child = loop, child
        self.stream = AsyncStream if loop else Stream
        self.future = AsyncFuture if loop else Future

    def dispatcher(self, value: object, functions: str, place: str) -> object:
        return _serving.dispatcher(value, functions, place, self._current_loop())

    def source(self, value: object, form: str, is_future: bool) -> object:
        return _serving.source(value, form, is_future, self._current_loop())

    async def complete(self, pending: _native.Pending) -> Any:
        loop, ended = asyncio.get_running_loop(), asyncio.Event()
        pending.start(lambda: loop.call_soon_threadsafe(ended.set))
        try:
            await ended.wait()
        finally:
            pending.cancel()
        return pending.result()

    def _current_loop(self) -> _serving.Loop:
        try:
            return self.loop and asyncio.get_running_loop()
        except RuntimeError:
            return self.loop


class Client:
    def __init__(
        self,
        loop: _serving.Loop,
        child: Child | None,
        url: str | None,
        token: str | None = None,
        timeout: float | None = None,
        ca_files: Sequence[File] = (),
        certificate: File | None = None,
        private_key: File | None = None,
        insecure: bool = False,
    ) -> None:
        tls = {"caFiles": list(ca_files), "certificate": certificate, "privateKey": private_key}
        options = {"url": url, "token": token, "seconds": timeout, "insecure": insecure, **tls}
        self.hooks = Hooks(loop, child)
        text = json.dumps(options, default=os.fspath)
        self.session = _native.Session(text, self.hooks, loop is not None, _serving.served.get)
        variables = {"FARCALL_HOST": url, "FARCALL_TOKEN": token}
        network = {"tls_ca": list(ca_files), "tls_cert": certificate, "tls_key": private_key}
        self.admin = Admin(
            {name: value for name, value in variables.items() if value is not None},
            {**network, "insecure": insecure},
        )

    def prepare(
        self,
        name: str | None,
        codebase: Codebase,
        imports: Mapping[str, object] | None,
        policy: Settings | None,
        settings: Mapping[str, str] | None,
        flags: Mapping[str, Any],
    ) -> tuple[str, list[tuple[str, _native.Object]]]:
        """Uploads any local code, and returns the arguments of `Session.bind`. This blocks."""
        file, stdin = as_file(policy)
        flags = {"name": name, "imports": bool(imports), "policy": file, "set": settings, **flags}
        if flags.get("callers") is not None and not isinstance(flags["callers"], str):
            flags["callers"] = ",".join(flags["callers"])
        binding = self._with_code("sdk bind", codebase, stdin=stdin, **flags)
        origin, supplied = json.dumps(binding["origin"]), []
        for interface, value in (imports or {}).items():
            if not isinstance(value, Stub):
                value = self.session.export(value, binding["wit"], None, interface, origin)
            supplied.append((interface, target_of(value)))
        return json.dumps(binding), supplied

    def export(self, value: object, wit: File, interface: str | None) -> Any:
        return self.session.export(value, None, os.fspath(wit), interface, "{}")

    def code(self, codebase: Codebase) -> Any:
        return self.session.code(json.dumps(self._with_code("sdk code", codebase)))

    def open(self, parcel: object, policy: Mapping[str, Any]) -> Any:
        return self.session.open_parcel(target_of(parcel), toml_of(policy))

    def close(self) -> None:
        child = self.hooks.child
        self.session.close(child is not None and child.is_own)
        if child is not None and child.is_own:
            child.wait()

    def _with_code(self, command: str, codebase: Codebase, **flags: Any) -> Any:
        if isinstance(codebase, bytes | bytearray | memoryview):
            with tempfile.TemporaryDirectory() as folder:
                (file := Path(folder, "plugin.wasm")).write_bytes(codebase)
                return self._with_code(command, file, **flags)
        if not isinstance(codebase, str | os.PathLike | list | tuple):
            kinds = "a URL, a path, a list of mirrors, or bytes"
            raise Error("type-mismatch", f"codebase: expected {kinds}, found {codebase!r}")
        mirrors = [codebase] if isinstance(codebase, str | os.PathLike) else codebase
        return self.admin.command(command, *(os.fspath(it) for it in mirrors), **flags)[0]


def bound(outcome: tuple[Any, str]) -> Any:
    """The stub of a service that has been bound. Its warnings are logged."""
    stub, told = outcome
    for warning in json.loads(told)["warnings"]:
        _serving.log.warning("%s", warning)
    return stub
