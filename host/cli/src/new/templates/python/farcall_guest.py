"""Settings, state, logging and HTTP for a farcall service.

greeting = setting("GREETING", "Hello")
state.set("visits", state.get("visits", 0) + 1)      # needs allow.state in the policy
log.info("a line for `farcall logs`")
rates = http.get("https://example.com/rates").json()  # needs allow.http
"""

import importlib
import json
import logging
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, overload
from urllib.parse import quote, urlsplit

from componentize_py_types import Err, Ok


def _wasi(package: str, interface: str, version: str = "") -> Any:
    """componentize-py gives an interface's module a longer name if another has the short one."""
    for name in f"wasi_{package}_{interface}_{version}", f"wasi_{package}_{interface}":
        with suppress(ModuleNotFoundError):
            return importlib.import_module(f"wit_world.imports.{name}")
    return importlib.import_module(f"wit_world.imports.{interface}")


_config, _store = _wasi("config", "store"), _wasi("keyvalue", "store")
_logging = _wasi("logging", "logging")
_http, _handler = _wasi("http", "types", "0_2_0"), _wasi("http", "outgoing_handler", "0_2_0")
_streams, _poll = _wasi("io", "streams", "0_2_0"), _wasi("io", "poll", "0_2_0")


@overload
def setting(key: str) -> str | None: ...
@overload
def setting(key: str, default: str) -> str: ...
def setting(key: str, default: str | None = None) -> str | None:
    """What `--set KEY=VALUE` or a secret gives."""
    value: str | None = _config.get(key)
    return default if value is None else value


class State:
    """Values that outlast the instance, as JSON. A call's changes are one transaction."""

    def __init__(self, bucket: str = "default") -> None:
        self.bucket = bucket

    def get(self, key: str, default: Any = None) -> Any:
        stored = self._call("get", key)
        return default if stored is None else json.loads(stored)

    def set(self, key: str, value: Any) -> None:
        self._call("set", key, json.dumps(value).encode())

    def delete(self, key: str) -> None:
        self._call("delete", key)

    def keys(self) -> list[str]:
        page = self._call("list_keys", None)
        keys = list(page.keys)
        while page.cursor is not None:
            page = self._call("list_keys", page.cursor)
            keys += page.keys
        return keys

    def _call(self, method: str, *values: Any) -> Any:
        try:
            with _store.open(self.bucket) as bucket:
                return getattr(bucket, method)(*values)
        except Err as error:
            if isinstance(error.value, _store.Error_AccessDenied):
                raise PermissionError("the policy lacks `state = true` under [allow]") from None
            raise OSError(f"the state failed: {getattr(error.value, 'value', '')}") from None


@dataclass
class Response:
    status: int
    headers: dict[str, str]
    body: bytes

    @property
    def text(self) -> str:
        return self.body.decode(errors="replace")

    def json(self) -> Any:
        return json.loads(self.body)


class Http:
    """Any status is a `Response`. A bad request raises ValueError, a failed one ConnectionError."""

    def get(self, url: str, headers: Mapping[str, str] | None = None) -> Response:
        return self.request("GET", url, headers)

    def post(
        self, url: str, body: bytes | str, headers: Mapping[str, str] | None = None
    ) -> Response:
        return self.request("POST", url, headers, body)

    def request(
        self,
        method: str,
        url: str,
        headers: Mapping[str, str] | None = None,
        body: bytes | str = b"",
    ) -> Response:
        data = body.encode() if isinstance(body, str) else body
        request = _head(method, url, headers or {}, len(data))
        outgoing = request.body()
        try:
            # Each `with` drops a child resource before its parent, as WASI demands.
            with _handler.handle(request, None) as pending:
                # A refusal, or a server's early answer, says more than the write that it broke.
                with suppress(Err):
                    with outgoing.write() as stream:
                        for start in range(0, len(data), 4096):
                            stream.blocking_write_and_flush(data[start : start + 4096])
                    _http.OutgoingBody.finish(outgoing, None)
                with pending.subscribe() as ready:
                    ready.block()
                outcome = pending.get().value
                if not isinstance(outcome, Ok):
                    raise outcome
                return _receive(outcome.value)
        except Err as error:
            why = type(error.value).__name__.partition("_")[2]
            if why == "HttpRequestDenied":
                why = "denied by the policy's [allow] http"
            raise ConnectionError(f"{method} {url.partition('?')[0]}: {why}") from None


def _head(method: str, url: str, headers: Mapping[str, str], size: int) -> Any:
    parts = urlsplit(url.strip())
    if parts.scheme not in ("http", "https"):
        raise ValueError("the URL does not start with http:// or https://")
    fields = {name.lower(): value for name, value in headers.items()}
    fields |= {"content-length": str(size)} if size else {}
    target = (parts.path or "/") + (f"?{parts.query}" if parts.query else "")
    try:
        entries = [(name, value.encode()) for name, value in fields.items()]
        request = _http.OutgoingRequest(_http.Fields.from_list(entries))
        request.set_method(_http.Method_Other(method.upper()))
        request.set_scheme(_http.Scheme_Https() if parts.scheme == "https" else _http.Scheme_Http())
        request.set_authority(parts.netloc)
        request.set_path_with_query(quote(target, safe="!$%&'()*+,/:;=?@[]"))
    except Err:
        raise ValueError("HTTP does not allow the request's method, URL or headers") from None
    return request


def _receive(response: Any) -> Response:
    body = bytearray()
    with response, response.headers() as fields, response.consume() as incoming:
        headers = {name: value.decode(errors="replace") for name, value in fields.entries()}
        try:
            with incoming.stream() as stream:
                while True:
                    body += stream.blocking_read(64 << 10)
        except Err as error:
            if not isinstance(error.value, _streams.StreamError_Closed):
                raise
        return Response(response.status(), headers, bytes(body))


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        levels = ["TRACE", "DEBUG", "INFO", "WARN", "ERROR", "CRITICAL"]
        level = _logging.Level[levels[min(record.levelno // 10, 5)]]
        _logging.log(level, record.name, self.format(record))


logging.basicConfig(level=logging.INFO, format="%(message)s", handlers=[_Handler()])

log = logging.getLogger("guest")
state = State()
http = Http()
