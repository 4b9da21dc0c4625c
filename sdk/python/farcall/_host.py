"""The blocking API. It works from any thread, and lets the others run while it waits."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

from ._admin import Admin, Settings
from ._client import Client, Codebase, File, bound
from ._command import Child
from ._stub import target_of

S = TypeVar("S")


class Connection(Admin):
    """A client of one host. It dials at its first call, and again whenever it has to."""

    def __init__(self, client: Client) -> None:
        super().__init__(client.admin._variables, client.admin._network)
        self._client = client

    def lookup(self, target: str) -> Any:
        """A stub for a name at this host, or for any farcall URL."""
        return self._client.session.lookup(target)

    def load(
        self,
        codebase: Codebase,
        *,
        imports: Mapping[str, object] | None = None,
        policy: Settings | None = None,
        settings: Mapping[str, str] | None = None,
        **flags: Any,
    ) -> Any:
        """Runs a component as a plugin, which has no name and stops with its last stub.

        `imports` has an object for each interface that this program serves. The `flags` are those
        of `farcall bind`, such as `mode` and `group`.
        """
        prepared = self._client.prepare(None, codebase, imports, policy, settings, flags)
        return bound(self._client.session.bind(*prepared))

    def bind(
        self,
        name: str,
        codebase: Codebase,
        *,
        imports: Mapping[str, object] | None = None,
        policy: Settings | None = None,
        settings: Mapping[str, str] | None = None,
        **flags: Any,
    ) -> Any:
        """As `load`, under a name. With `replace=True` it takes the place of what has the name."""
        prepared = self._client.prepare(name, codebase, imports, policy, settings, flags)
        return bound(self._client.session.bind(*prepared))

    def export(self, value: object, wit: File, interface: str | None = None) -> Any:
        """A stub for `value`, which serves an interface of that WIT, or else its exports."""
        return self._client.export(value, wit, interface)

    def bind_object(self, name: str, stub: object, *, replace: bool = False) -> None:
        """Names any stub. One from `export` has the name for as long as this is connected."""
        self._client.session.bind_object(name, target_of(stub), replace)

    def parcel(self, codebase: Codebase) -> Any:
        """A stub whose functions make parcels: objects that run wherever they are sent."""
        return self._client.code(codebase)

    def open(self, parcel: object, policy: Mapping[str, Any]) -> Any:
        """Runs a parcel in this host, if `policy` has its code under `allow.code`."""
        return self._client.open(parcel, policy)

    def close(self) -> None:
        """Gives up every object, and stops the host if it is this program's own."""
        self._client.close()

    def __enter__(self: S) -> S:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Host(Connection):
    """A host of this program's own, in a child process. The `flags` are those of `farcall serve`.

    It keeps nothing but compiled code, unless it is given a folder as `data`.
    """

    def __init__(self, *, timeout: float | None = None, **flags: Any) -> None:
        child = Child(flags)
        super().__init__(Client(None, child, child.urls[0], child.token, timeout))
        self.urls = child.urls
        """Where it listens: its private socket, and then any ports that the flags opened."""
        self.token = child.token
        """The operator's token."""


def connect(
    url: str | None = None,
    *,
    token: str | None = None,
    timeout: float | None = None,
    ca_files: Sequence[File] = (),
    certificate: File | None = None,
    private_key: File | None = None,
    insecure: bool = False,
) -> Connection:
    """A client of the host at `url`. What is not given comes from the `FARCALL_*` variables.

    `timeout` is the seconds that a call waits if it has no timeout of its own.
    """
    tls = ca_files, certificate, private_key, insecure
    return Connection(Client(None, None, url, token, timeout, *tls))
