"""The API for asyncio, against a real host."""

import asyncio
import unittest

import farcall.aio
from test_blocking import guest


class Aio(unittest.IsolatedAsyncioTestCase):
    async def asyncSetUp(self):
        self.host = await farcall.aio.Host.start()
        self.addAsyncCleanup(self.host.close)

    async def test_calls_run_at_once_and_can_be_cancelled(self):
        it = await self.host.bind("flow", guest("flow"), policy={"allow": {"state": True}})
        waiting = [asyncio.create_task(it.wait_for_change()) for _ in range(20)]
        while await it.running() < 20:
            await asyncio.sleep(0.01)
        waiting.pop().cancel()
        await it.set(7)
        self.assertEqual(await asyncio.gather(*waiting), [(0, 7)] * 19)
        self.assertEqual((await self.host.services())[0].name, "flow")

    async def test_streams_are_async_iterators_and_futures_are_awaited(self):
        it = await self.host.load(guest("flow"))
        shouts = await it.shout(await it.shout(["a", "b"]))
        self.assertEqual([word async for word in shouts], ["A", "B"])
        self.assertEqual(await it.await_value(await it.later("x", 1)), "x")

    async def test_a_coroutine_serves_an_import_within_its_chain(self):
        class Shop:
            async def orders(_, shopper):
                with self.assertRaises(farcall.Error) as caught:
                    await plugin.price("again", 1)
                return [1] * (caught.exception.kind == "deadlock")

        imports = {"example:plugins/shop": Shop()}
        plugin = await self.host.load(guest("plugin-acme"), imports=imports)
        self.assertEqual(await plugin.price("ada", 100), 95)
