"""When a state is due: each interval, and for news at most once a second."""

import asyncio
import math
from collections.abc import Callable

EXTRA_SPACING = 1.0


class Cadence:
    def __init__(
        self, interval: float, has_news: Callable[[], bool], publish: Callable[[], None]
    ) -> None:
        self.is_overdue = True  # the next sample is published as it comes
        self._interval = interval
        self._has_news = has_news
        self._publish = publish
        self._loop = asyncio.get_running_loop()
        self._regular: asyncio.TimerHandle | None = None
        self._extra: asyncio.TimerHandle | None = None
        self._last_extra = -math.inf

    def begin_interval(self) -> None:
        self.is_overdue = False
        if self._interval < math.inf:
            self._regular = self._loop.call_later(self._interval, self._on_interval)

    def request_extra(self, delay: float = 0) -> None:
        at = max(self._loop.time() + delay, self._last_extra + EXTRA_SPACING)
        if self._extra is None or at < self._extra.when():
            self.cancel_extra()
            self._extra = self._loop.call_at(at, self._on_extra)

    def cancel_extra(self) -> None:
        if self._extra:
            self._extra.cancel()
            self._extra = None

    def stop(self) -> None:
        self.is_overdue = True
        self.cancel_extra()
        if self._regular:
            self._regular.cancel()
            self._regular = None

    def _on_interval(self) -> None:
        if self._regular is None or not self._has_news():
            self.is_overdue, self._regular = True, None
            return
        # From when it was due, so that the rate does not drift; but no burst after a stall.
        at = max(self._regular.when() + self._interval, self._loop.time() + self._interval / 2)
        self._regular = self._loop.call_at(at, self._on_interval)
        self._publish()

    def _on_extra(self) -> None:
        self._extra, self._last_extra = None, self._loop.time()
        self._publish()
