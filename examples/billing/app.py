"""A shop's back end. Each customer uploads a pricing plugin, and is billed for what it uses."""

import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any
from urllib.parse import parse_qs
from wsgiref.simple_server import make_server

import farcall

WIT = Path(__file__).parent.parent / "plugins" / "wit"
MAX_PLUGIN = 16 << 20
CENTS_PER_CALL = 2
ORDERS = {("acme", "ada"): [1200, 800], ("globex", "ada"): [50_000]}


class Orders:
    """The API that plugins import. The host says whose plugin asks, so each sees only its own."""

    def orders(self, shopper: str) -> list[int]:
        return ORDERS.get((farcall.context().group or "", shopper), [])


def serve(host: farcall.Host, request: dict[str, Any]) -> str:
    customer, _, action = request["PATH_INFO"].strip("/").partition("/")
    query = {key: values[0] for key, values in parse_qs(request["QUERY_STRING"]).items()}
    match request["REQUEST_METHOD"], action:
        case "PUT", "":
            limits = {"memory": "32MiB", "call-time": "1s"}
            terms = {"world": WIT, "links": {"example:plugins/shop": "orders"}, "limits": limits}
            host.set_group(customer, terms)
            return f"welcome, {customer}"
        case "PUT", "plugin":
            code = request["wsgi.input"].read(min(int(request["CONTENT_LENGTH"]), MAX_PLUGIN))
            host.bind(f"{customer}/pricing", code, group=customer, replace=True)
            return "accepted"
        case "GET", "price":
            pricing = host.lookup(f"{customer}/pricing")
            return str(pricing.price(query["shopper"], int(query["cents"])))
        case "GET", "bill":
            calls = sum(line.calls for line in host.usage(group=customer))
            return f"{customer} made {calls} calls, and owes {calls * CENTS_PER_CALL} cents"
    raise LookupError("there is nothing at this path")


def main() -> None:
    with farcall.Host() as host:
        host.bind_object("orders", host.export(Orders(), WIT, "example:plugins/shop"))

        def app(request: dict[str, Any], respond: Any) -> Iterable[bytes]:
            try:
                status, text = "200 OK", serve(host, request)
            except (farcall.Error, LookupError, ValueError) as error:
                status, text = "400 Bad Request", str(error)
            respond(status, [("content-type", "text/plain; charset=utf-8")])
            return [f"{text}\n".encode()]

        server = make_server("127.0.0.1", int(sys.argv[1]), app)
        print(f"listening on http://127.0.0.1:{server.server_port}", flush=True)
        server.serve_forever()


if __name__ == "__main__":
    main()
