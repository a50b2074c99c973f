"""What all devices have in common: the way of a sample, availability, and the driver."""

import asyncio
import time
import traceback
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Generic, TypeVar, cast

from bridge.config.settings import DeviceSettings
from bridge.device.adjustments import Adjustments
from bridge.device.catalog import Catalog
from bridge.device.command_queue import CommandQueue
from bridge.device.interface import Availability, Description, Listener, Snapshot
from bridge.device.states import StateBuilder
from bridge.device.totals import Totals
from bridge.drivers.base import Context, Driver
from bridge.model.errors import PortError
from bridge.model.framing import STRAY_BYTES
from bridge.model.ranges import RangeCheck
from bridge.model.readings import Json, Sample
from bridge.ports.link import Link
from bridge.store.store import Store
from bridge.support.logs import Log
from bridge.support.problems import Problems

RESTART_AFTER = 1.0
GARBLED_BYTES = 12
GARBLED_AFTER = 2.0  # seconds; a port that opens in mid-frame is not garbled
MAX_BUGS = 16  # places in the code whose traceback is logged

SomeDriver = TypeVar("SomeDriver", bound=Driver)


class BaseDevice(ABC, Generic[SomeDriver]):
    """Joins one driver to its bus and its states, and tells the listener.

    A subclass gets samples from the driver and hands them to `_take`. A bug in the driver takes
    only this device offline, and it begins again with a new driver.
    """

    def __init__(
        self,
        settings: DeviceSettings,
        link: Link,
        store: Store,
        listener: Listener,
        *,
        interval: float | None,
        lifetime_ticks: float,
    ) -> None:
        self._settings = settings
        self._link, self._bus, self._counters = link, link.bus, link.counters
        self._bus.conversation.echo.declare(settings.echo)
        self._listener = listener
        self._log = Log(settings.id)
        self._problems = Problems(self._log)
        self._availability = Availability.UNKNOWN
        self._last_result: Json | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._resume_at = 0.0  # after a bug, the driver rests until then
        self._strays_when_heard = self._counters.rejected[STRAY_BYTES]
        self._bugs: set[tuple[str, int | None]] = set()
        self._explain: Callable[[str], None] | None = None
        self._commands = CommandQueue(link)
        self._facts, seen = store.device(settings.id, settings.driver.name)
        self._driver = self._new_driver()
        self._ranges = RangeCheck(self._driver.describe)
        self._totals = Totals(self._driver.readings, self._facts, self._log)
        self._adjustments = Adjustments(settings.readings, self._driver.describe)
        self._catalog = Catalog(seen, self._adjustments.describe, self._counters)
        self._states = StateBuilder(
            self._catalog, settings, interval=interval, lifetime_ticks=lifetime_ticks
        )
        self._catalog.update(self._driver.identity)
        listener.described(self._description())
        for override in self._driver.overrides():
            self._log.info("using %s", override)

    @property
    def _is_online(self) -> bool:
        return self._availability is Availability.ONLINE

    # For the status page and `watch`.

    def snapshot(self) -> Snapshot:
        view = self._states.null_view()
        try:
            if self._is_online:
                view = self._states.view(self._driver.known_values())
        except Exception as bug:
            self._restart(bug)
        return Snapshot(
            description=self._description(),
            online=self._is_online,
            line=self._bus.line,
            values=view.values,
            quality=view.quality,
            counters=self._counters,
            problems=[*self._problems, *filter(None, [self._bus.problems.cause("master")])],
            last_result=self._last_result,
        )

    @contextmanager
    def watched(
        self, on_bytes: Callable[[bool, bytes], None], explain: Callable[[str], None]
    ) -> Iterator[None]:
        self._explain = explain
        self._driver.explain_to(explain)
        try:
            with self._bus.watched(on_bytes):
                yield
        finally:
            self._explain = None
            self._driver.explain_to(None)

    # What the bus calls.

    read_period = 0.0
    silence_limit: float

    @property
    def is_heard(self) -> bool:
        return self._is_online

    def port_opened(self, *, again: bool) -> None:
        self._counters.reconnects += again

    def port_failed(self, error: PortError) -> None:
        if self._availability is not Availability.OFFLINE:
            self._problems.note("offline", f"offline: its port {error}")  # the bus has logged it
            self._go_offline()

    # The way of a sample.

    @abstractmethod
    async def _watch(self) -> None:
        """Poll or listen for ever, and take the device offline when samples stop."""

    @abstractmethod
    def _take_polled(self, sample: Sample) -> None:
        """Take a sample that a poll or a command has asked for. It is `Context.report`."""

    def _take(self, samples: Sequence[Sample], tick: float, spacing: float = 0) -> None:
        """`tick` is the time, or the poll's number. The samples were sent `spacing` apart."""
        arrived = time.time()
        self._counters.frames += len(samples)
        samples = list(map(self._ranges.apply, samples))
        if self._totals.keys:
            samples = list(map(self._totals.apply, samples))
        if self._adjustments.changes_samples:
            samples = list(map(self._adjustments.apply, samples))
        self._listener.samples(samples, arrived, spacing)
        for sample in samples:
            if self._states.add(sample, tick, arrived):
                self._publish_due()

    def _publish_due(self) -> None:
        """Give the listener what is due, and set the timer. A first state turns it online."""
        state = self._states.due_state(time.monotonic(), self._driver.known_values())
        if self._catalog.update(self._driver.identity):
            self._listener.described(self._description())
        if state:
            self._listener.state(state)
            self._go_online()
        if self._timer:
            self._timer.cancel()
        if (due_at := self._states.schedule.due_at) is not None:
            loop = asyncio.get_running_loop()
            self._timer = loop.call_at(due_at, self._guarded, self._publish_due)

    def _forget_values(self) -> None:
        """For when another instrument answers. What the last one measured is published first."""
        if state := self._states.unshown_state():
            self._listener.state(state)
        self._states.forget_values()

    def _request_state(self, delay: float = 0) -> None:
        if self._is_online:
            self._states.schedule.request_extra(time.monotonic() + delay)
            self._guarded(self._publish_due)

    def _description(self) -> Description:
        readings = dict(self._catalog.readings)
        commands = [
            self._adjustments.command(command)
            for command in self._driver.commands
            if command.key in self._settings.commands and command.needs in (None, *readings)
        ]
        return Description(self._settings, self._catalog.identity, readings, commands)

    # Online and offline.

    def _go_online(self) -> None:
        if not self._is_online:
            self._availability = Availability.ONLINE
            self._log.info("online")
            self._problems.resolve("offline")
            self._problems.resolve("garbled")
            self._listener.available(True)

    def _go_offline(self) -> None:
        if self._availability is Availability.OFFLINE:
            return
        self._availability = Availability.OFFLINE
        if self._timer:
            self._timer.cancel()
        for state in self._states.last_states(time.time()):
            self._listener.state(state)
        self._listener.available(False)

    def _give_up(self, cause: object) -> None:
        advice = ""
        if overrides := self._driver.overrides():
            advice = (
                f". The bridge uses {' and '.join(overrides)}; if the instrument was swapped, "
                f"run `instrument2mqtt forget {self._settings.id}`"
            )
        self._problems.report("offline", f"offline: {cause}{advice}")
        self._go_offline()

    def _look_for_garbling(self, *, is_garbled: bool = False) -> None:
        strays = self._counters.rejected[STRAY_BYTES]
        if self._is_online:
            self._strays_when_heard = strays
        elif is_garbled or (
            strays - self._strays_when_heard >= GARBLED_BYTES
            and time.monotonic() - self._bus.opened_at >= GARBLED_AFTER
        ):
            self._problems.report(
                "garbled",
                f"bytes arrive but none decode as {self._driver.name} at {self._bus.line}: check "
                "the baud rate, try swapping the A and B wires, or try another driver",
            )

    # The driver.

    def _new_driver(self) -> SomeDriver:
        context = Context(
            link=self._link,
            memory=self._facts,
            log=self._log,
            problems=self._problems,
            line=self._settings.line,
            neighbours=lambda: [other._driver for other in self._neighbours()],
            report=self._take_polled,
            later=self._run_between_commands,
            on_demand=self._settings.on_demand,
        )
        return cast(SomeDriver, self._settings.driver(self._settings.options, context))

    @abstractmethod
    def _run_between_commands(self, procedure: Callable[[], Awaitable[None]]) -> None: ...

    def _neighbours(self) -> list["BaseDevice[Driver]"]:
        return [m for m in self._bus.members if m is not self and isinstance(m, BaseDevice)]

    def _guarded(self, work: Callable[[], None]) -> None:
        try:
            work()
        except Exception as bug:
            self._restart(bug)

    def _restart(self, bug: Exception) -> None:
        frame = traceback.extract_tb(bug.__traceback__)[-1]
        if (frame.filename, frame.lineno) not in self._bugs and len(self._bugs) < MAX_BUGS:
            self._bugs.add((frame.filename, frame.lineno))
            self._log.error("restarting this device after a bug; please report it", exc_info=bug)
        self._counters.restarts += 1
        self._resume_at = time.monotonic() + RESTART_AFTER
        self._driver = self._new_driver()
        if self._explain:
            self._driver.explain_to(self._explain)
        self._problems.note("offline", "offline: restarting after a bug")
        self._go_offline()
