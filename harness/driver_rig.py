"""A driver joined to simulators by the real link and bus, on a clock that never waits."""

import asyncio
import logging
from collections import Counter
from copy import deepcopy
from functools import partial

from bridge.drivers.base import Context
from bridge.model.counters import Counters
from bridge.model.errors import StoreError
from bridge.model.line import Line
from bridge.model.payloads import sample_fields
from bridge.model.ranges import RangeCheck
from bridge.ports.link import Link
from bridge.profiles.catalog import find_driver
from bridge.support.problems import Problems
from harness.virtual_line import VirtualLine


class FakeMemory:
    """The worst case that a driver must survive: only `save` reaches the disk."""

    def __init__(self, facts=None):
        self.facts = deepcopy(facts or {})
        self.disk = deepcopy(self.facts)
        self.full = False

    def get(self, key):
        return self.facts.get(key)

    def __contains__(self, key):
        return key in self.facts

    async def save(self, **facts):
        if self.full:
            raise StoreError("the disk is full")
        self.facts |= facts
        self.disk = deepcopy(self.facts)

    def note(self, **facts):
        self.facts |= facts


class Rig:
    """One device. It has a line of its own, unless it is given another rig's `wire`."""

    is_heard = True
    silence_limit = read_period = 0

    def __init__(self, name, *instruments, stored=None, baud=None, wire=None, link=(), **options):
        driver = find_driver(name)[0] if isinstance(name, str) else name
        line = Line(baud) if baud else driver.line
        self.wire = wire or VirtualLine(line, instruments)
        self.bus = self.wire.bus
        listens = not driver.is_polled
        keys = {"timeout": 0.5, "pause": getattr(driver, "pause", 0), **dict(link)}
        self.link = Link(self.bus, Counters(), is_listening=listens, **keys)
        self.bus.join(self, (lambda data, _now: self.receive(data)) if listens else None)
        self.memory = FakeMemory(stored)
        self.neighbours = []
        self.samples = []
        self.postponed = []
        log = logging.LoggerAdapter(logging.getLogger("rig"))
        context = Context(
            link=self.link,
            memory=self.memory,
            log=log,
            problems=Problems(log),
            line=line,
            neighbours=lambda: [rig.driver for rig in self.neighbours],
            report=self.samples.append,
            later=self.postponed.append,
            on_demand=getattr(driver, "on_demand", False),
        )
        self.driver = driver(driver.Options(**options), context)

    def port_opened(self, *, again):
        self.link.counters.reconnects += again

    def port_failed(self, error):
        pass

    def declare_echo(self, echo):
        """As the device's `echo` key does."""
        self.bus.conversation.echo.declare(echo)

    def receive(self, data, after=0):
        self.wire.now += after
        samples = self.driver.receive(data, self.wire.now)
        self.samples += samples
        return published(samples, self.driver.describe)

    def run(self, work, *, urgent=False):
        async def in_turn():
            async with self.link.turn(urgent=urgent):
                return await work

        return self.wire.run(in_turn())

    def listen(self, seconds):
        self.wire.run(asyncio.sleep(seconds))

    def poll(self):
        return published([self.run(self.driver.poll())], self.driver.describe)[0]

    def identify(self):
        return self.run(self.driver.identify())

    def perform(self, key, text=None):
        """Return the outcome; `wire.sent` then holds only what this command wrote."""
        self.wire.sent.clear()
        self.wire.sent_at.clear()
        command = next(command for command in self.driver.commands if command.key == key)
        return self.run(command.perform(self.driver, command.parse(text)), urgent=True)

    def command(self, key, text=None):
        return self.perform(key, text).status

    def run_postponed(self):
        while self.postponed:
            self.run(self.postponed.pop(0)(), urgent=True)


def decode(name, data):
    """What the `decode` command would print, and the rejections."""
    rejected = Counter()
    driver = find_driver(name)[0]
    samples = driver.decode([data], rejected)
    return published(samples, partial(driver.reading, options=driver.Options())), rejected


def published(samples, describe):
    ranges = RangeCheck(describe)
    return [sample_fields(ranges.apply(sample), describe) for sample in samples]
