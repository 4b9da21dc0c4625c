"""The service that wit/service.wit describes."""

# componentize-py keeps only the modules that are imported while it builds, so import them all here.
from farcall_guest import log, setting
from wit_world import exports


class Greeter(exports.Greeter):
    def greet(self, name: str) -> str:
        log.info("greeting %s", name)
        greeting = setting("GREETING", "Hello")
        return f"{greeting}, {name}!"
