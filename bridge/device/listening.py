"""Devices whose instruments send without being asked: all the time, or at the press of a key."""

import asyncio
import time
from collections.abc import Sequence

from bridge.config.settings import DeviceSettings
from bridge.device.commands import CommandedDevice
from bridge.device.device import GARBLED_AFTER, GARBLED_BYTES
from bridge.device.interface import Availability, Listener
from bridge.device.pace import Pace
from bridge.device.states import StateBuilder
from bridge.drivers.base import Broadcasting
from bridge.model.readings import Sample
from bridge.ports.link import Link
from bridge.store.store import Store
from bridge.support.clock import FOR_EVER

REVIEW_EVERY = 0.9  # under the second within which a change must be published
READ_PERIOD = 0.05  # in this time, the fastest rate fills half of a terminal's buffer
READ_LATE_FROM = 1.0  # an `interval` under this is read at once, as the delay would show


class ListeningDevice(CommandedDevice[Broadcasting]):
    """Feeds the bus's bytes to its driver. It is offline after `offline_after` of silence."""

    def __init__(
        self, settings: DeviceSettings, link: Link, store: Store, listener: Listener
    ) -> None:
        lifetime = settings.offline_after
        super().__init__(
            settings, link, store, listener, interval=settings.interval, lifetime_ticks=lifetime
        )
        self._pace = Pace() if settings.batch else None
        if (
            not (settings.stream or self._pace)
            and min(settings.interval, lifetime) >= READ_LATE_FROM
        ):
            self.read_period = READ_PERIOD
        self.silence_limit = lifetime
        self._heard_at = time.monotonic()
        self._undecoded_bytes = 0  # since the last sample
        self._undecoded_since = 0.0
        self._bus.join(self, self._receive)

    def port_opened(self, *, again: bool) -> None:
        super().port_opened(again=again)
        self._guarded(self._driver.interrupted)

    def _receive(self, data: bytes, now: float) -> None:
        self._counters.received_bytes += len(data)
        if now < self._resume_at:
            return
        try:
            if samples := self._driver.receive(data, now):
                self._heard_at, self._undecoded_bytes = now, 0
                self._take(samples, now, self._spacing(self._pace, samples) if self._pace else 0)
            else:
                self._undecoded_since = self._undecoded_since if self._undecoded_bytes else now
                self._undecoded_bytes += len(data)
        except Exception as bug:
            self._restart(bug)

    def _spacing(self, pace: Pace, samples: list[Sample]) -> float:
        spacing = pace.note(samples, self._counters.received_bytes, self._heard_at)
        if not self._settings.stream:
            self.read_period = pace.read_period(self._settings.batch, self.silence_limit / 4)
        return spacing

    def _take_polled(self, sample: Sample) -> None:
        self._take([sample], self._heard_at)

    async def _watch(self) -> None:
        """The bus brings the bytes, so only silence needs watching."""
        while True:
            if self._availability is Availability.OFFLINE:
                await self._bus.opened.wait()
            await asyncio.sleep(self._until_review())
            self._guarded(self._review)

    def _until_review(self) -> float:
        now = time.monotonic()
        # Samples drive an online device, so wake only when one of its readings would expire.
        if self._is_online and (expiry := self._states.current.next_expiry(self._heard_at)) > now:
            return expiry - now
        until_offline = self._heard_at + self.silence_limit - now
        return min(until_offline, REVIEW_EVERY) if until_offline > 0 else REVIEW_EVERY

    def _review(self) -> None:
        if time.monotonic() - self._heard_at < self.silence_limit:
            self._publish_due()
            self._look_for_garbling()
            return
        # At a wrong rate a line of text may never end, so that its decoder rejects nothing.
        has_kept_coming = self._bus.heard_at - self._undecoded_since >= GARBLED_AFTER
        is_garbled = has_kept_coming and self._undecoded_bytes >= GARBLED_BYTES
        if self._availability is not Availability.OFFLINE:
            self._driver.interrupted()
            self._give_up(f"no sample for {self.silence_limit:g} s")
            self._undecoded_bytes = 0
        elif time.monotonic() - self._bus.heard_at >= self.silence_limit:
            self._undecoded_bytes = 0
        self._driver.still_silent()
        self._look_for_garbling(is_garbled=is_garbled)


class OnDemandDevice(ListeningDevice):
    """Such as a balance. Each sample is one state, and it is online while its port is open."""

    def __init__(
        self, settings: DeviceSettings, link: Link, store: Store, listener: Listener
    ) -> None:
        super().__init__(settings, link, store, listener)
        self._states = StateBuilder(self._catalog, settings, interval=None, lifetime_ticks=FOR_EVER)
        self.silence_limit, self.read_period = FOR_EVER, 0

    def _take(self, samples: Sequence[Sample], tick: float, spacing: float = 0) -> None:
        for sample in samples:
            self._states.schedule.restart()
            super()._take([sample], tick)

    def _show_effect(self) -> None:
        """An extra state would look like another press of the key."""

    async def _watch(self) -> None:
        while await self._bus.opened.wait():
            if self._availability is Availability.UNKNOWN:
                self._go_offline()  # its nulls replace a state that a crash has left retained
            if time.monotonic() >= self._resume_at:
                self._go_online()
            await asyncio.sleep(REVIEW_EVERY)
