"""A device whose instrument must be asked."""

import asyncio
import time

from bridge.config.settings import DeviceSettings
from bridge.device.commands import CommandedDevice
from bridge.device.interface import Availability, Listener
from bridge.drivers.base import Polled
from bridge.model.errors import (
    BridgeError,
    NoReplyError,
    UnreadableReplyError,
    WrongInstrumentError,
)
from bridge.model.readings import Sample
from bridge.ports.link import Link
from bridge.store.store import Store

MISSES_TO_OFFLINE = 3
SHORTEST_RETRY = 0.05  # a poll can fail without waiting for anything
LONGEST_RETRY = 10.0
OFFLINE_SHARE = 1 / 8  # of a bus's time, for all of its offline devices together
# What text at a wrong rate is rejected as. It has no frame for bytes to be stray from.
GARBLED_LINES = ("line_error", "no_pattern_fits", "truncated")
TRY_SCAN = "; check the wiring, and let `instrument2mqtt scan` find its address"


class PolledDevice(CommandedDevice[Polled]):
    """Has its driver poll, in turns with the rest of the bus. Three misses take it offline."""

    def __init__(
        self, settings: DeviceSettings, link: Link, store: Store, listener: Listener
    ) -> None:
        # Two timers of one period would drift apart, and each state would wait for its own.
        self._polls_set_the_pace = settings.poll >= settings.interval
        interval = None if self._polls_set_the_pace else settings.interval
        super().__init__(
            settings, link, store, listener, interval=interval, lifetime_ticks=MISSES_TO_OFFLINE
        )
        self.silence_limit = MISSES_TO_OFFLINE * settings.timeout
        self._polls = self._misses = 0
        self._unreadable: UnreadableReplyError | None = None  # the first since the last sample
        self._garbled_when_heard = self._garbled_lines()
        self._poll_now = asyncio.Event()
        self._bus.join(self)

    @property
    def is_heard(self) -> bool:
        return super().is_heard and self._misses == 0

    def port_opened(self, *, again: bool) -> None:
        super().port_opened(again=again)
        if again and not self.is_heard:
            self._poll_now.set()

    def _show_effect(self) -> None:
        super()._show_effect()
        self._poll_now.set()

    async def _watch(self) -> None:
        due = time.monotonic()
        while True:
            if due > time.monotonic():
                await self._wait_until(due)
            await self._bus.opened.wait()
            # Not `Link.turn`, which would cost an asynchronous generator for each poll.
            await self._link.take_turn(urgent=False)
            self._poll_now.clear()
            began = time.monotonic()
            try:
                await self._poll(is_regular=began >= due - SHORTEST_RETRY)
            except Exception as bug:
                self._restart(bug)
            finally:
                self._link.give_up_turn()
            due = max(self._next_due(due, began), self._resume_at)

    async def _wait_until(self, due: float) -> None:
        """Or until `_poll_now`. A timeout would cost a cancellation and an exception each poll."""
        timer = asyncio.get_running_loop().call_at(due, self._poll_now.set)
        try:
            await self._poll_now.wait()
        finally:
            timer.cancel()

    async def _poll(self, *, is_regular: bool) -> None:
        self._link.holds_up_others = 0
        try:
            sample = await self._driver.poll()
        except BridgeError as error:
            self._misses += 1
            self._log.debug("poll failed: %s", error)
            if isinstance(error, UnreadableReplyError):
                # Each shows other bytes, so each would be logged as a new problem.
                error = self._unreadable = self._unreadable or error
            if self._misses >= MISSES_TO_OFFLINE or isinstance(error, WrongInstrumentError):
                is_silent = type(error) is NoReplyError and self._settings.driver.address_key
                self._give_up(f"{error}{TRY_SCAN}" if is_silent else error)
            if isinstance(error, UnreadableReplyError):
                lines = self._garbled_lines() - self._garbled_when_heard
                self._look_for_garbling(is_garbled=min(lines, self._misses) >= MISSES_TO_OFFLINE)
        else:
            if is_regular and self._polls_set_the_pace:
                self._states.schedule.restart()
            self._take_polled(sample)
            if not is_regular and self._states.current.has_new_sample:
                self._request_state()
            self._look_for_garbling()
            self._garbled_when_heard = self._garbled_lines() if self._counters.rejected else 0

    def _garbled_lines(self) -> int:
        return sum(self._counters.rejected[reason] for reason in GARBLED_LINES)

    def _take_polled(self, sample: Sample) -> None:
        if differences := self._catalog.differences(self._driver.identity):
            self._log.warning(
                "another instrument answers: it has %s. If you did not swap it, check that the "
                "port is the right one; the device key `serial` accepts only one instrument",
                " and ".join(differences),
            )
            self._forget_values()  # they are the other instrument's
        self._polls += 1 + self._misses
        self._misses, self._unreadable = 0, None
        self._take([sample], self._polls)

    def _next_due(self, due: float, began: float) -> float:
        if not self._is_online:
            due = began + min(self._settings.poll, LONGEST_RETRY)
        elif began >= due - SHORTEST_RETRY:
            due += self._settings.poll
            # After a hold-up the rhythm begins anew, rather than catching up in a burst.
            due = due if due > began else began + self._settings.poll
        if self._is_online and not self._misses:
            return due
        now, neighbours = time.monotonic(), self._neighbours()
        if self._misses:
            # If each late reply answered the next poll, a slow device would hog the bus for ever.
            due = max(due, now + (self._settings.timeout if neighbours else SHORTEST_RETRY))
        if self._availability is Availability.OFFLINE and any(o._is_online for o in neighbours):
            offline = 1 + sum(not other._is_online for other in neighbours)
            held_the_bus = now - began + self._link.holds_up_others
            due = max(due, now + offline * held_the_bus / OFFLINE_SHARE)
        return due
