"""A device's `batch` topic: every sample, in one message a period."""

import time
from collections import deque
from collections.abc import Sequence

from bridge.config.settings import DeviceSettings
from bridge.model.counters import Counters
from bridge.model.payloads import SampleEncoder
from bridge.model.readings import Sample
from bridge.mqtt.publish.outgoing import Outgoing
from bridge.support.clock import LONG_AGO
from bridge.support.logs import Log
from bridge.support.problems import Problems
from bridge.support.timers import SharedTimer

MAX_BYTES = 1024 * 1024
CLOCK_STEP = 1.0  # times never go back, unless by more than this: then the clock was set
APART = 0.001001  # a database keeps one sample for each time, and ours are in milliseconds
MOST_AHEAD = 0.014  # how far past its arrival a sample is moved to keep it apart
AFTER_THE_READS = 1e-5  # ports are read on the same grid, so one wake-up serves both


class BatchTopic:
    """Collects samples, each with its own time. If they do not fit, the oldest are dropped."""

    def __init__(
        self,
        topic: str,
        settings: DeviceSettings,
        encoder: SampleEncoder,
        outgoing: Outgoing,
        counters: Counters,
    ) -> None:
        self._topic = topic
        self._period = settings.batch
        self._outgoing = outgoing
        self._encoder = encoder
        self._counters = counters
        self._problems = Problems(Log(settings.id))
        self._objects: deque[bytes] = deque()
        self._size = 1  # of the array, in bytes
        self._last_time = LONG_AGO
        self._timer = SharedTimer(self._on_period)

    def add(self, samples: Sequence[Sample], arrived: float, spacing: float) -> None:
        # The newest was waiting in the port for half of the spacing, on average.
        estimate = arrived - (len(samples) - 0.5) * spacing
        last = self._last_time if self._last_time - arrived < CLOCK_STEP else LONG_AGO
        times = []
        for _ in samples:
            earliest = last + APART if last < arrived + MOST_AHEAD else last
            times.append(last := estimate if estimate > earliest else earliest)
            estimate += spacing
        self._last_time = last
        objects = list(map(self._encoder.encode, samples, times))
        self._objects += objects
        self._size += sum(map(len, objects)) + len(objects)
        self._keep_to(MAX_BYTES)
        if self._timer.due_at is None:
            self._await_next_period()

    def flush(self) -> None:
        if connection := self._outgoing.connection:
            self._keep_to(connection.max_payload(self._topic))
        if not self._objects:
            return
        payload = b"[%s]" % b",".join(self._objects)
        if not (connection and connection.offer(self._topic, payload)):
            self._counters.dropped["batch"] += len(self._objects)
        self._objects.clear()
        self._size = 1

    def _await_next_period(self) -> None:
        self._timer.set((time.monotonic() // self._period + 1) * self._period + AFTER_THE_READS)

    def _on_period(self) -> None:
        if self._objects:
            self._await_next_period()
            self.flush()

    def _keep_to(self, limit: int) -> None:
        if self._objects and self._size > limit:
            self._problems.report(
                "size",
                f"a batch is larger than the limit of {limit} bytes, so its oldest samples are "
                "dropped; set a shorter `batch`",
            )
        while self._objects and self._size > limit:
            self._size -= len(self._objects.popleft()) + 1
            self._counters.dropped["batch"] += 1
