"""A command's checks, its turn and its one result, on a real bus with a scripted driver."""

import asyncio
import inspect
import os
from contextlib import asynccontextmanager
from dataclasses import replace
from functools import wraps

import pytest

from bridge import config
from bridge.config.settings import ReadingSettings
from bridge.device import Description, Listener, command_queue, create_device
from bridge.device.commands import enabled_command
from bridge.drivers.base import Broadcasting
from bridge.model.commands import CONFIRMED, Action, Number
from bridge.model.counters import Counters
from bridge.model.errors import InstrumentError, RefusedError, StoreError
from bridge.model.readings import Reading, Sample
from bridge.model.requests import CommandRequest, Source
from bridge.ports.bus import Bus
from bridge.store.store import Store
from bridge.support.tasks import running
from bridge.support.waiting import holds_within
from harness.system import PATIENCE

ABOUT = {"name": "", "summary": ""}


class Site(Listener):
    """A device whose command `set` does what `script` says, and by default waits for `go`."""

    def __init__(self):
        self.performed, self.results, self.withdrawals, self.states = [], [], 0, 0
        self.go, self.script, self.is_online, self.talks = asyncio.Event(), self.obey, False, True

    async def obey(self, link):
        link.send(b"set")
        await self.go.wait()
        return CONFIRMED

    def available(self, online):
        self.is_online = online

    def state(self, state):
        self.states += 1

    def result(self, result):
        self.results.append(result)

    def submit(self, value="1", name="set", **fields):
        return self.device.submit(name, CommandRequest(value, **fields))

    async def hold(self, **fields):
        """Submit a command, and return once it has its turn."""
        count, result = len(self.performed), self.submit(**fields)
        await until(lambda: len(self.performed) > count)
        return result


def scripted_driver(site):
    async def perform(driver, value=None):
        site.performed.append(value)
        return await site.script(driver.link)

    class Scripted(Broadcasting):
        name = title = "scripted"
        readings = (Reading(key="a", name="A"), Reading(key="b", name="B"))
        commands = (
            Number(key="set", minimum=0, maximum=99, shows="a", run=perform, **ABOUT),
            Action(key="locked", run=perform, **ABOUT),
            Action(key="for_a", needs="a", run=perform, **ABOUT),
            Action(key="for_b", needs="b", run=perform, **ABOUT),
        )
        decode = None

        def receive(self, data, now):
            site.later = self.context.later
            return [Sample({"a": 1.0})]

        def interrupted(self):
            pass

    return Scripted


async def until(condition):
    assert await holds_within(condition, PATIENCE)


@asynccontextmanager
async def online_site(**changes):
    site, (ours, theirs) = Site(), os.openpty()
    document = {"devices": {"dev": {"driver": "pss8", "port": os.ttyname(theirs)}}}
    [settings] = config.from_mapping(document).devices
    enabled = frozenset(("set", "for_a", "for_b"))
    settings = replace(settings, driver=scripted_driver(site), commands=enabled, **changes)
    site.bus, site.counters = Bus(settings.port, settings.line), Counters()
    site.bus.withdraw_unsent = lambda: setattr(site, "withdrawals", site.withdrawals + 1)
    site.device = create_device(settings, site.bus, Store(None), site.counters, site)

    async def talk():
        while True:
            os.write(ours, b"." * site.talks)
            await asyncio.sleep(0.005)

    async def run():
        await site.device.run()
        site.has_ended = True

    try:
        site.has_ended = False
        async with running([site.bus.run(), run(), talk()]):
            await until(lambda: site.is_online)
            yield site
            site.device.stop("the test ends", 0)
            await until(lambda: site.has_ended)
    finally:
        os.close(ours)
        os.close(theirs)


def with_site(**changes):
    """Makes a test of a coroutine function, whose first argument is an online site."""

    def decorate(test):
        async def main(*arguments):
            async with asyncio.timeout(PATIENCE), online_site(**changes) as site:
                await test(site, *arguments)

        @wraps(test)
        def run(**fixtures):
            asyncio.run(main(*(fixtures[each.name] for each in others)))

        _, *others = inspect.signature(test).parameters.values()
        run.__signature__ = inspect.Signature(others)
        return run

    return decorate


def verdict(result):
    return result["status"], result.get("message")


@pytest.mark.parametrize(
    ("name", "request_fields", "message"),
    [
        ("sett", {}, "unknown command for this device; did you mean set?"),
        ("x", {}, "unknown command for this device; it has set, locked, for_a, for_b"),
        ("locked", {}, "the command is disabled; the device's `commands` key enables it"),
        ("for_b", {}, "unknown command: the instrument has not sent b"),
        ("set", {"value": "100"}, "the value must be from 0 to 99"),
        ("set", {"flaw": "it is retained"}, "it is retained"),
    ],
)
@with_site()
async def test_what_is_refused_never_reaches_the_driver(site, name, request_fields, message):
    result = await site.submit(name=name, **request_fields)
    assert (verdict(result), site.results, site.performed) == (("refused", message), [result], [])


@pytest.mark.parametrize("name", ["for_a", "for_b"])
@with_site(readings={"a": ReadingSettings(enabled=False), "b": ReadingSettings(name="Bee")})
async def test_a_command_goes_with_the_reading_that_it_needs(site, name):
    message = (await site.submit(name=name))["message"]
    assert ("`readings` disables a" if name == "for_a" else "has not sent b") in message


@with_site(readings={"a": ReadingSettings(name="Ay", round=1)})
async def test_a_control_shows_its_reading(site):
    assert site.device.snapshot().description.commands[0].shows == "a"


@with_site(readings={"a": ReadingSettings(scale=1.8, offset=32)})
async def test_a_control_does_not_show_a_reading_that_is_scaled_to_another_unit(site):
    assert site.device.snapshot().description.commands[0].shows is None


@with_site(offline_after=0.2)
async def test_a_waiting_command_is_refused_when_the_device_has_gone_offline(site):
    first, waiting = await site.hold(), site.submit("2")
    site.talks = False
    await until(lambda: not site.is_online)
    assert not waiting.done()
    for name in ("set", "for_b"):
        assert verdict(await site.submit(name=name)) == ("refused", "the device is offline")
    site.go.set()

    assert verdict(await first) == ("ok", None)
    assert (verdict(await waiting), site.performed) == (("refused", "the device is offline"), [1])


@with_site()
async def test_a_command_is_refused_while_the_port_is_closed(site):
    site.bus.opened.clear()  # as between the loss of a connection and the next one
    assert verdict(await site.submit()) == ("refused", "the device is offline")


@with_site()
async def test_sixteen_wait_in_order_and_the_next_is_refused(site):
    first = await site.hold(value="0")
    *waiting, last = (site.submit(str(value)) for value in range(1, 18))
    assert verdict(await last) == ("refused", "16 commands are already waiting for this device")
    assert site.performed == [0]
    site.go.set()
    assert {result["status"] for result in await asyncio.gather(first, *waiting)} == {"ok"}
    assert (await site.submit("17"))["status"] == "ok"
    assert site.performed == list(range(18))


@with_site()
async def test_a_command_that_pauses_lets_no_other_begin(site):
    async def pause(link):
        await link.pause(0.05)
        site.performed.append("end")
        return CONFIRMED

    site.script = pause
    await asyncio.gather(site.submit("1"), site.submit("2"))
    assert site.performed == [1, "end", 2, "end"]


@with_site()
async def test_only_the_wait_has_a_limit_and_not_the_command(site, monkeypatch):
    monkeypatch.setattr("bridge.device.commands.LONGEST_WAIT", 0.05)
    first = await site.hold()
    assert verdict(await site.submit("2")) == ("refused", "it has waited 0.05 s")
    site.go.set()
    assert (verdict(await first), site.performed) == (("ok", None), [1])


@pytest.mark.parametrize(
    ("error", "sends", "expected", "withdrawals"),
    [
        (InstrumentError("no"), True, ("failed", "no"), 1),
        (InstrumentError("no"), False, ("refused", "no"), 0),
        (RefusedError("in use"), True, ("refused", "in use"), 0),
        (StoreError("full"), True, ("refused", "its effect could not be stored: full"), 0),
        (KeyError(), True, ("failed", "a bug in the driver; the log has the details"), 1),
        (None, True, ("ok", None), 0),
        (None, False, ("ok", None), 0),
    ],
)
@with_site()
async def test_failed_means_that_something_was_sent(site, error, sends, expected, withdrawals):
    async def script(link):
        if sends:
            link.send(b"set")
        if error:
            raise error
        return CONFIRMED

    site.script = script
    assert (verdict(await site.submit()), site.withdrawals) == (expected, withdrawals)
    assert site.counters.restarts == isinstance(error, KeyError)


@with_site(interval=3600)
async def test_a_result_is_logged_and_kept_and_only_a_sent_command_brings_a_state(
    site, caplog, monkeypatch
):
    caplog.set_level("INFO", "bridge")
    monkeypatch.setattr("bridge.device.commands.STATE_AFTER_COMMAND", 0)
    site.go.set()
    assert (await site.submit("100"), site.states) == (site.device.snapshot().last_result, 1)
    await site.submit("5", source=Source.PAGE)
    assert (site.states, "command set 5 from the page: ok" in caplog.text) == (2, True)


def test_a_device_without_commands_says_so():
    [tank] = config.from_mapping({"devices": {"a": {"driver": "acutrac", "port": "/x"}}}).devices
    with pytest.raises(RefusedError, match="it has none"):
        enabled_command("zero", Description(tank, {}, {}, ()), is_online=True)


@with_site()
async def test_a_bug_in_a_drivers_own_procedure_restarts_the_device(site):
    async def procedure():
        raise KeyError

    site.later(procedure)
    await until(lambda: site.counters.restarts == 1)


@with_site()
async def test_a_repeat_gets_the_first_result_with_its_own_source(site):
    first, early = await site.hold(id=1), site.submit(id=1, source=Source.SHELL)
    site.go.set()
    assert await early == await first | {"duplicate": True, "source": "shell"}
    assert await site.submit(id=1) == await first | {"duplicate": True}
    assert (len(site.results), site.performed) == (3, [1])


@with_site()
async def test_only_the_same_command_id_and_value_is_a_repeat(site):
    site.go.set()
    for fields in ({}, {}, {"id": 1}, {"id": True}, {"id": "1"}, {"id": 1, "value": "2"}):
        assert "duplicate" not in await site.submit(**fields)
    for _ in range(2):
        await site.submit(None, "for_a", id=0)
    assert len(site.performed) == 7


@with_site()
async def test_a_refused_id_may_be_tried_again_and_a_failed_one_not(site):
    async def fail(link):
        link.send(b"set")
        raise InstrumentError("no") if site.performed[1:] else RefusedError("not yet")

    site.script = fail
    refusals = await asyncio.gather(site.submit(id=1), site.submit(id=1))
    later = [await site.submit(id=1) for _ in range(2)]
    outcomes = [(result["status"], "duplicate" in result) for result in (*refusals, *later)]
    assert outcomes == [("refused", False)] * 2 + [("failed", False), ("failed", True)]


@with_site()
async def test_ids_are_remembered_for_a_while_and_up_to_a_limit(site, monkeypatch):
    monkeypatch.setattr(command_queue, "MAX_REMEMBERED", 2)
    site.go.set()
    await site.submit(id="kept")
    await asyncio.sleep(0)  # in which its minute begins
    monkeypatch.setattr(command_queue, "DUPLICATE_WITHIN", 0.01)
    first, full = await asyncio.gather(site.submit(id="short"), site.submit(id="third"))
    assert verdict(full) == ("refused", "too many commands within a minute")
    while "duplicate" in await site.submit(id="short"):
        await asyncio.sleep(0.01)
    assert ("duplicate" in await site.submit(id="kept"), first["status"]) == (True, "ok")


@with_site()
async def test_repeats_that_wait_have_a_limit(site, monkeypatch):
    monkeypatch.setattr(command_queue, "MAX_REPEATS", 2)
    site.go.set()
    await site.submit(id="done")
    for round_id in (1, 2):
        site.go.clear()
        await site.hold(id=round_id)
        *repeats, last = (site.submit(id=round_id) for _ in range(3))
        assert "repeated too often" in (await last)["message"]
        assert (await site.submit(id="done"))["duplicate"]
        site.go.set()
        assert all(result["duplicate"] for result in await asyncio.gather(*repeats))


@with_site()
async def test_a_waiting_command_that_is_cancelled_with_its_loop_ends_quietly(site, caplog):
    await site.hold()
    waiting = site.submit(id=1)
    await asyncio.sleep(0)
    waiting.cancel()
    await asyncio.wait([waiting])
    assert (waiting.cancelled(), site.results, caplog.text) == (True, [], "")


@with_site()
async def test_a_stop_lets_the_running_command_finish_and_sends_no_other(site):
    first, waiting = await site.hold(), site.submit("2")
    await asyncio.sleep(0)
    site.device.stop("reloading", PATIENCE)
    assert verdict(await site.submit("3")) == ("refused", "reloading")
    await asyncio.sleep(3 * command_queue.CLEAN_UP_WITHIN)  # when it would have been cancelled
    site.go.set()
    assert (verdict(await first), verdict(await waiting)) == (
        ("ok", None),
        ("refused", "reloading"),
    )
    await until(lambda: site.has_ended)
    assert site.performed == [1]


@pytest.mark.parametrize("graces", [(0, 99), (99, 0)])
@with_site()
async def test_after_the_shorter_grace_each_command_has_its_result(site, graces):
    async def linger(link):
        try:
            await site.obey(link)
        finally:
            await site.go.wait()  # as a driver that cleans up does

    site.script = linger
    results = [await site.hold(id=1), site.submit(id=1), site.submit("2")]
    await asyncio.sleep(0)
    for grace in graces:
        site.device.stop("stopping", grace)
    await until(lambda: site.has_ended)
    assert [verdict(result.result()) for result in results] == [
        ("failed", "stopping"),
        ("failed", "stopping"),
        ("refused", "stopping"),
    ]


@with_site()
async def test_a_stop_does_not_wait_for_the_devices_own_poll(site):
    await site.bus.turns.acquire(urgent=False)
    site.device.stop("stopping", 10 * PATIENCE)
    await until(lambda: site.has_ended)


@with_site()
async def test_a_command_goes_ahead_of_a_poll_that_waits(site):
    await site.bus.turns.acquire(urgent=False)
    poll, command = asyncio.create_task(site.bus.turns.acquire(urgent=False)), site.submit()
    await asyncio.sleep(0.01)
    assert site.performed == []
    site.bus.turns.release()
    await until(lambda: site.performed)
    site.go.set()
    await asyncio.gather(command, poll)


@with_site()
async def test_a_drivers_own_procedures_take_turns_have_a_limit_and_end_at_a_stop(site):
    async def procedure():
        site.performed.append("own")

    first, repeat = await site.hold(id=1), site.submit(id=1)
    await asyncio.sleep(0)
    for _ in range(40):
        site.later(procedure)
    await asyncio.sleep(0.01)
    assert (site.performed, site.counters.dropped["procedures"]) == ([1], 8)
    site.go.set()
    await asyncio.gather(first, repeat)
    await until(lambda: site.performed.count("own") == 32)

    site.device.stop("stopping", PATIENCE)
    site.later(procedure)
    await until(lambda: site.counters.dropped["procedures"] == 9)
    assert site.performed.count("own") == 32
