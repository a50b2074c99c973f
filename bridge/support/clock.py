"""Noticing when the system clock is set, as on a gateway that boots with no battery for it."""

import asyncio
import math
import time
from collections.abc import Callable

from bridge.support.logs import Log

# For code that runs for each sample, where a test for None would be one more step.
LONG_AGO = -math.inf  # the time of what has not happened yet: any time since then is too long
FOR_EVER = math.inf  # a duration that never runs out

SMALLEST_STEP = 1.0  # seconds
CHECK_EVERY = 5.0
ROUNDING = 0.002  # times are published in milliseconds
# The steady clock must go on while the machine sleeps, or waking would look like a step. On
# macOS, which has no BOOTTIME, MONOTONIC does.
STEADY_CLOCK = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)


class ClockWatcher:
    """Compares the system clock with one that nobody can set, and reports each step."""

    def __init__(self) -> None:
        self.total = 0.0  # seconds, of all steps so far; forward is positive
        self._log = Log("clock")
        self._listeners: list[Callable[[float], None]] = []
        self._checked_at, self._offset = _read_clocks()
        self._last_step = 0.0
        self._stepped_after = 0.0  # by the clock as it is now

    def on_step(self, listener: Callable[[float], None]) -> None:
        """Have `listener` called with the seconds of each step."""
        self._listeners.append(listener)

    async def run(self) -> None:
        while True:
            await asyncio.sleep(CHECK_EVERY)
            self.check()

    def check(self) -> None:
        """Compare the clocks now. `run` does so only every few seconds."""
        checked_before, offset_before = self._checked_at, self._offset
        self._checked_at, self._offset = _read_clocks()
        if abs(step := self._offset - offset_before) < SMALLEST_STEP:
            return
        self.total += step
        self._last_step, self._stepped_after = step, checked_before + step
        self._log.warning(
            "the system clock was set %s by %s; messages sent before now keep the old time",
            "forward" if step > 0 else "back",
            _in_words(abs(step)),
        )
        for listener in self._listeners:
            listener(step)

    def error_of(self, recent: float) -> float:
        """What to add to a time from just before the last `check`, which may predate a step."""
        now, step = self._checked_at, self._last_step
        fits_this_clock = self._stepped_after - ROUNDING <= recent <= now
        fits_the_old_one = abs(recent + step - now) < abs(recent - now)
        return step if fits_the_old_one and not fits_this_clock else 0.0


def _read_clocks() -> tuple[float, float]:
    """The system clock, and how far it is ahead of the steady one."""
    readings = []
    for _ in range(3):  # use the quickest, as a pause between the reads looks like a step
        steady = time.clock_gettime(STEADY_CLOCK)
        now = time.time()
        readings.append((time.clock_gettime(STEADY_CLOCK) - steady, now, now - steady))
    return min(readings)[1:]


def _in_words(seconds: float) -> str:
    for unit, size in (("days", 86400), ("hours", 3600)):
        if seconds >= size:
            return f"{seconds:.0f} s ({seconds / size:.1f} {unit})"
    return f"{seconds:.1f} s"
