"""farcall for asyncio. Everything that waits is a coroutine; the rest is as in `farcall`.

async with await farcall.aio.Host.start() as host:
    rules = await host.load("https://example.com/rules.wasm")
    print(await rules.price("ada"))
"""

import asyncio
from collections.abc import Callable, Coroutine, Mapping, Sequence
from typing import Any, Concatenate, ParamSpec, TypeVar

from ._admin import Admin, Settings
from ._client import Client, Codebase, File, bound
from ._command import Child
from ._streams import AsyncFuture as Future
from ._streams import AsyncStream as Stream
from ._stub import target_of

__all__ = ["Connection", "Future", "Host", "Stream", "connect"]

P = ParamSpec("P")
T = TypeVar("T")


def _in_thread(
    method: Callable[Concatenate[Admin, P], T],
) -> Callable[Concatenate["Connection", P], Coroutine[Any, Any, T]]:
    async def run(self: "Connection", /, *values: P.args, **named: P.kwargs) -> T:
        return await asyncio.to_thread(method, self._client.admin, *values, **named)

    run.__doc__ = method.__doc__
    return run


class Connection:
    """As `farcall.Connection`."""

    def __init__(self, client: Client) -> None:
        self._client = client

    async def lookup(self, target: str) -> Any:
        return await self._client.session.lookup(target)

    async def load(
        self,
        codebase: Codebase,
        *,
        imports: Mapping[str, object] | None = None,
        policy: Settings | None = None,
        settings: Mapping[str, str] | None = None,
        **flags: Any,
    ) -> Any:
        return await self._bind(None, codebase, imports, policy, settings, flags)

    async def bind(
        self,
        name: str,
        codebase: Codebase,
        *,
        imports: Mapping[str, object] | None = None,
        policy: Settings | None = None,
        settings: Mapping[str, str] | None = None,
        **flags: Any,
    ) -> Any:
        return await self._bind(name, codebase, imports, policy, settings, flags)

    def export(self, value: object, wit: File, interface: str | None = None) -> Any:
        return self._client.export(value, wit, interface)

    async def bind_object(self, name: str, stub: object, *, replace: bool = False) -> None:
        await self._client.session.bind_object(name, target_of(stub), replace)

    async def parcel(self, codebase: Codebase) -> Any:
        return await asyncio.to_thread(self._client.code, codebase)

    async def open(self, parcel: object, policy: Mapping[str, Any]) -> Any:
        return await self._client.open(parcel, policy)

    async def close(self) -> None:
        await asyncio.to_thread(self._client.close)

    async def __aenter__(self: T) -> T:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def _bind(self, *described: Any) -> Any:
        prepared = await asyncio.to_thread(self._client.prepare, *described)
        return bound(await self._client.session.bind(*prepared))

    command = _in_thread(Admin.command)
    services = _in_thread(Admin.services)
    status = _in_thread(Admin.status)
    unbind = _in_thread(Admin.unbind)
    rollback = _in_thread(Admin.rollback)
    deactivate = _in_thread(Admin.deactivate)
    logs = _in_thread(Admin.logs)
    usage = _in_thread(Admin.usage)
    set_group = _in_thread(Admin.set_group)
    group = _in_thread(Admin.group)
    groups = _in_thread(Admin.groups)
    suspend_group = _in_thread(Admin.suspend_group)
    resume_group = _in_thread(Admin.resume_group)
    remove_group = _in_thread(Admin.remove_group)
    create_token = _in_thread(Admin.create_token)
    tokens = _in_thread(Admin.tokens)
    revoke_token = _in_thread(Admin.revoke_token)
    set_secret = _in_thread(Admin.set_secret)
    secrets = _in_thread(Admin.secrets)
    remove_secret = _in_thread(Admin.remove_secret)
    grant = _in_thread(Admin.grant)
    revoke = _in_thread(Admin.revoke)


class Host(Connection):
    """As `farcall.Host`."""

    urls: list[str]
    token: str

    @classmethod
    async def start(cls, *, timeout: float | None = None, **flags: Any) -> "Host":
        child = await asyncio.to_thread(Child, flags)
        host = cls(Client(asyncio.get_running_loop(), child, child.urls[0], child.token, timeout))
        host.urls, host.token = child.urls, child.token
        return host


async def connect(
    url: str | None = None,
    *,
    token: str | None = None,
    timeout: float | None = None,
    ca_files: Sequence[File] = (),
    certificate: File | None = None,
    private_key: File | None = None,
    insecure: bool = False,
) -> Connection:
    """As `farcall.connect`."""
    tls = ca_files, certificate, private_key, insecure
    return Connection(Client(asyncio.get_running_loop(), None, url, token, timeout, *tls))
