"""The service that wit/service.wit describes. One instance serves many calls at once."""

# componentize-py keeps only the modules that are imported while it builds, so import them all here.
import wit_world
from componentize_py_async_support import spawn
from componentize_py_async_support.streams import StreamReader, StreamWriter
from farcall_guest import log, setting
from wit_world import exports


class Greeter(exports.Greeter):
    async def greet(self, name: str) -> str:
        log.info("greeting %s", name)
        greeting = setting("GREETING", "Hello")
        return f"{greeting}, {name}!"

    async def countdown(self, start: int) -> StreamReader[int]:
        writer, reader = wit_world.u32_stream()
        spawn(write_countdown(writer, start))
        return reader


async def write_countdown(writer: StreamWriter[int], start: int) -> None:
    with writer:
        for number in range(start, 0, -1):
            await writer.write_all([number])
            if writer.reader_dropped:
                break
