"""The blocking API, against a real host. `cargo xtask test` sets the paths that this needs."""

import gc
import os
import signal
import subprocess
import sys
import threading
import time
import unittest
from pathlib import Path

import farcall


def guest(name):
    return Path(os.environ["FARCALL_GUESTS"], f"{name}.wasm")


def until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.01)


class Shop:
    def orders(self, shopper):
        self.context = farcall.context()
        return [1, 2] if shopper == "ada" else 1 / 0


class Blocking(unittest.TestCase):
    def setUp(self):
        self.host = farcall.Host()
        self.addCleanup(self.host.close)

    def fails(self, kind, text, call, *values, **named):
        with self.assertRaises(farcall.Error) as caught:
            call(*values, **named)
        self.assertEqual(caught.exception.kind, kind, caught.exception)
        self.assertIn(text, str(caught.exception))
        return caught.exception

    def test_every_type_comes_back(self):
        it = self.host.load(guest("kinds"))
        person = it.Person("é", 3, None, it.Point(-1, 2), ["a"])
        for function, value in [
            (it.echo_u64, 2**64 - 1),
            (it.echo_s8, -128),
            (it.echo_char, "👋"),
            (it.echo_bytes, b"\0\xff"),
            (it.echo_tuple, (1, "a", 0.5)),
            (it.echo_people, [person] * 3),
            (it.echo_colour, it.Colour.BLUE),
            (it.echo_access, it.Access.READ | it.Access.RUN),
            (it.echo_mixed_list, [it.Mixed_Nothing(), it.Mixed_At(it.Point(1, 2))]),
            (it.echo_nested_option, farcall.Some(None)),
            (it.echo_nested_option, None),
        ]:
            self.assertEqual(function(value), value)
        self.assertEqual(it.echo_point({"x": 1, "y": 2}).y, 2)
        self.assertEqual(it.echo_colour(value="red"), it.Colour.RED)
        self.assertEqual(it.echo_result(farcall.Ok(1)), 1)
        with self.assertRaises(farcall.Err) as caught:
            it.echo_result(farcall.Err("no"))
        self.assertEqual(caught.exception.value, "no")
        self.assertEqual((it.values.add(1, 2), it["test:plain/floats"].add(1, 0.5)), (3, 1.5))
        self.assertRaisesRegex(AttributeError, "ambiguous", lambda: it.add)

    def test_a_wrong_argument_is_named_by_its_place(self):
        it = self.host.load(guest("kinds"))
        wrong = [{"name": "a", "age": 1, "home": {"x": 1, "y": "2"}, "tags": []}]
        error = self.fails("type-mismatch", "value[0].home.y: expected s32", it.echo_people, wrong)
        self.assertEqual(error.ran, "no")
        self.fails("type-mismatch", "no field 'z'", it.echo_point, {"x": 1, "y": 2, "z": 3})
        self.fails("type-mismatch", "0 to 255", it.echo_u8, 256)
        self.fails("type-mismatch", "expected list<string>", it.echo_strings, "abc")
        self.fails("type-mismatch", "takes 1", it.greet, "a", "b")

    def test_resources_are_freed_by_with_and_when_collected(self):
        it = self.host.load(guest("counters"))
        with it.counter(5) as counter:
            self.assertEqual((counter.increment(), it.sum([counter, it.counter.zero()])), (6, 6))
        self.fails("no-such-object", "released", counter.get)
        it.many([1, 2])
        gc.collect()
        until(lambda: it.live() == 0)
        self.assertEqual(self.fails("trap", "asked to crash", it.crash).ran, "in-part")

    def test_a_plain_object_serves_an_import_and_learns_its_caller(self):
        shop, code = Shop(), guest("plugin-acme")
        plugin = self.host.bind("p", code, imports={"example:plugins/shop": shop})
        self.assertEqual((plugin.price("ada", 100), shop.context.service), (90, "p"))
        with self.assertLogs("farcall"):
            self.fails("trap", "ZeroDivisionError", plugin.price, "bob", 1)
        lacking = {"example:plugins/shop": object()}
        self.fails("type-mismatch", "no method `orders`", self.host.load, code, imports=lacking)

    def test_a_cycle_through_a_callback_is_a_deadlock(self):
        class Next:
            def hop(self, left, first):
                return []

        class Gate:
            def pass_(_):
                self.fails("deadlock", "", hopper.hop, 0)
                return False

        hopper = self.host.load(guest("hopper"), imports={"test:hopper/hops": Next()})
        self.assertEqual(hopper.hop(1, Gate()), [None])

    def test_streams_are_iterators_both_ways(self):
        it = self.host.load(guest("flow"))
        self.assertEqual((list(it.count(3)), it.sum(range(1000))), ([1, 2, 3], 499500))
        self.assertEqual(list(it.shout(word for word in "ab")), ["A", "B"])
        self.assertEqual(b"".join(it.upper(b"ab" * 300_000)), b"AB" * 300_000)
        self.assertEqual((it.later("x", 1).result(), it.await_value("y")), ("x", "y"))
        self.assertEqual(it.sum_tickets(it.tickets(3)), 6)
        with it.ticks(5) as ticks:
            next(ticks)
        until(lambda: it.running() == 0)
        self.fails("trap", "crash", list, it.count_and_crash(1))

    def test_calls_take_deadlines_keys_and_idempotency_keys(self):
        it = self.host.bind("f", guest("flow"), policy={"allow": {"state": True}}, mode="per-key")
        ada = farcall.options(it, key="ada")
        once = farcall.options(ada, idempotency_key="k")
        self.assertEqual([once.increment_slowly(), once.increment_slowly()], [1, 1])
        self.assertEqual((ada.get(), farcall.options(it, key="bob").get()), (1, 0))
        late = self.fails("deadline", "", farcall.options(ada, timeout=0.05).sleep, 60_000)
        self.assertEqual(late.ran, "perhaps")

    def test_parcels_are_made_sent_and_opened(self):
        policy = {"allow": {"code": ["caller"]}}
        task = self.host.parcel(guest("pi")).make(4)
        self.assertEqual(self.host.load(guest("engine"), policy=policy).run(task), "3.1415")
        self.fails("denied", "parcel", task.execute)
        self.assertEqual(self.host.open(task, policy).execute(), "3.1415")

    def test_a_tenant_is_administered_and_connects_over_tls(self):
        with farcall.Host(listen="farcalls://127.0.0.1:0") as host:
            host.set_group("acme", {"public": False})
            host.set_secret("key", "v", group="acme")
            token = host.create_token(group="acme", name="app")
            with farcall.connect(host.urls[1], token=token) as tenant:
                self.assertEqual(tenant.bind("acme/k", guest("kinds")).greet("a")[-2:], "a!")
                self.assertEqual(tenant.secrets(), ["key"])
                self.assertIn("bound to", tenant.logs("acme/k")[0].text)
                self.fails("denied", "", tenant.load, guest("kinds"))
            self.fails("denied", "", farcall.connect(host.urls[1]).lookup, "acme/k")
            self.assertEqual(host.usage(group="acme")[0].calls, 1)
            self.fails("usage", "bogus", host.set_group, "acme", {"bogus": 1})

    def test_other_threads_run_and_a_signal_interrupts_a_call(self):
        it = self.host.load(guest("flow"))

        def interrupt():
            until(lambda: it.running() == 1)
            os.kill(os.getpid(), signal.SIGINT)

        previous = signal.signal(signal.SIGINT, signal.default_int_handler)
        self.addCleanup(signal.signal, signal.SIGINT, previous)
        threading.Thread(target=interrupt).start()
        self.assertRaises(KeyboardInterrupt, it.sleep, 600_000)
        self.assertEqual(it.add(1, 2), 3)

    def test_a_forked_process_reconnects_and_leaves_the_host_running(self):
        plugin = self.host.load(guest("counters"))
        counter = plugin.counter(0)
        if (child := os.fork()) == 0:
            try:
                plugin.counter(0)
                counter.increment()
                self.host.close()
            finally:
                os._exit(0)
        os.waitpid(child, 0)
        self.assertEqual(counter.increment(), 2)

    def test_a_wrong_option_codebase_or_item_is_named(self):
        flow = self.host.load(guest("flow"))
        for place, mistake in {
            "timeout": lambda: farcall.options(flow, timeout="1s"),
            "tenant": lambda: farcall.options(flow, metadata={"tenant": 1}),
            "codebase": lambda: self.host.load(None),
            r"numbers: batch\[1\]": lambda: flow.sum([1, "x"]),
        }.items():
            self.assertRaisesRegex(farcall.Error, place, mistake)

    def test_the_host_ends_with_a_program_that_is_killed(self):
        code = "import farcall, os; h = farcall.Host(); print(h.urls[0]); os.kill(os.getpid(), 9)"
        ran = subprocess.run([sys.executable, "-uc", code], stdout=subprocess.PIPE, text=True)
        socket = ran.stdout.strip().removeprefix("farcall+unix://").replace("%2F", "/")
        self.assertTrue(socket.startswith("/"), socket)
        until(lambda: not Path(socket).parent.exists())
