"""What waits for the broker at QoS 1: results in order, and the newest of each retained topic.

A retained message that the broker refuses is sent again, with back-off, until it is taken or a
newer one replaces it. Most are sent only once on a connection, so a mended ACL or the end of a
rate limit would otherwise bring neither discovery nor `online`.
"""

import asyncio
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from bridge.history.outbox import Entry
from bridge.model.counters import Counters
from bridge.mqtt.client.connection import Connection
from bridge.mqtt.client.delivery import OnAnswer
from bridge.mqtt.client.reasons import TOO_LARGE, advice_for
from bridge.mqtt.topics import Topics
from bridge.support.logs import Log
from bridge.support.problems import Problems

MAX_RESULTS = 4096
FIRST_RETRY = 1.0  # some brokers take one retained message a second on each topic
LONGEST_RETRY = 30.0


class _Retained(NamedTuple):
    payload: bytes
    then: Callable[[], None] | None  # called when the broker has taken it


class _Result(NamedTuple):
    topic: str
    payload: bytes
    counters: Counters


class Outgoing:
    """Hands the connection only what it has room for, and outlives each connection."""

    def __init__(self, log: Log) -> None:
        self._problems = Problems(log)
        self.connection: Connection | None = None
        self._retained: dict[str, _Retained] = {}
        self._retained_in_flight: set[str] = set()
        self._refused: dict[str, _Retained] = {}  # until the next retry
        self._failing: set[str] = set()  # topics whose last answer was a refusal
        self._retry: asyncio.TimerHandle | None = None
        self._retry_after = FIRST_RETRY
        self._results: deque[_Result] = deque()
        self._results_in_flight: deque[_Result] = deque()

    @property
    def is_empty(self) -> bool:
        has_retained = self._retained or self._retained_in_flight or self._refused
        return not (has_retained or self._results or self._results_in_flight)

    def attach(self, connection: Connection | None) -> None:
        """Retained topics are all sent anew on each connection, so only results are kept."""
        self.connection = connection
        self._retained.clear()
        self._retained_in_flight.clear()
        self._refused.clear()
        self._failing.clear()
        self._results.extendleft(reversed(self._results_in_flight))
        self._results_in_flight.clear()

    def retain(self, topic: str, payload: bytes, then: Callable[[], None] | None = None) -> bool:
        """Replace what waits for `topic`, in its place. False if no connection will carry it."""
        if self.connection is None:
            return False
        self._refused.pop(topic, None)
        self._retained[topic] = _Retained(payload, then)
        self.send()
        return True

    def is_waiting(self, topic: str) -> bool:
        return topic in self._retained or topic in self._refused

    def move_to_end(self, topic: str) -> None:
        if topic in self._retained:
            self._retained[topic] = self._retained.pop(topic)

    def add_result(self, topic: str, payload: bytes, counters: Counters) -> None:
        if len(self._results) >= MAX_RESULTS:
            self._results.popleft().counters.dropped["result"] += 1
        self._results.append(_Result(topic, payload, counters))
        self.send()

    def send(self) -> None:
        connection = self.connection
        while connection and connection.has_room:
            topic = next(iter(self._retained), None)
            # Only one message is in flight for each topic, so no old states pile up at a stalled
            # broker. One result may always go first, or a flood of states could block all results.
            is_results_turn = self._results and not self._results_in_flight
            if topic is not None and topic not in self._retained_in_flight and not is_results_turn:
                message = self._retained.pop(topic)
                self._retained_in_flight.add(topic)
                on_answer = partial(self._on_retained_answer, topic, message)
                connection.deliver(topic, message.payload, on_answer, retain=True)
            elif self._results:
                result = self._results.popleft()
                self._results_in_flight.append(result)
                on_answer = partial(self._on_result_answer, result)
                connection.deliver(result.topic, result.payload, on_answer, retain=False)
            else:
                return

    def _on_retained_answer(self, topic: str, message: _Retained, refusal: str | None) -> None:
        self._retained_in_flight.discard(topic)
        if refusal == TOO_LARGE:  # no retry would help
            return
        is_news = bool(refusal) != (topic in self._failing)
        if refusal:
            self._report(refusal)
            self._failing.add(topic)
            if topic not in self._retained:
                self._refused[topic] = message
        else:
            self._failing.discard(topic)
            if message.then:
                message.then()
        if is_news:  # this topic was taken after a refusal, or the reverse: retry the others soon
            self._retry_after = FIRST_RETRY
        if self._refused:
            self._retry_within(self._retry_after)

    def _retry_within(self, seconds: float) -> None:
        loop = asyncio.get_running_loop()
        if self._retry and self._retry.when() <= loop.time() + seconds:
            return
        if self._retry:
            self._retry.cancel()
        self._retry = loop.call_later(seconds, self._send_refused)

    def _send_refused(self) -> None:
        self._retry, self._retry_after = None, min(2 * self._retry_after, LONGEST_RETRY)
        # Availability goes last, and the bridge's last of all, so that no old state looks fresh.
        for topic in sorted(self._refused, key=lambda t: (t.endswith("/availability"), -len(t))):
            self._retained[topic] = self._refused.pop(topic)
        self.send()

    def _on_result_answer(self, result: _Result, refusal: str | None) -> None:
        self._results_in_flight.remove(result)
        if refusal:
            result.counters.dropped["result"] += 1
            self._report(refusal)

    def _report(self, refusal: str) -> None:
        if refusal != TOO_LARGE:  # the client logs that, with the size
            self._problems.report(
                "refusal", f"it refuses some of our messages ({refusal}){advice_for(refusal)}"
            )


class HistoryTopics:
    """The devices' `history` topics on one connection: the `Channel` of history's sender."""

    def __init__(
        self, connection: Connection, topics: Topics, count_dropped: Callable[[str, int], None]
    ) -> None:
        self._connection = connection
        self._topics = topics
        self._count_dropped = count_dropped

    def has_room(self, in_flight: int) -> bool:
        """History gets half of the window, so that a backlog never delays a state."""
        return self._connection.has_room and in_flight < max(self._connection.window // 2, 1)

    def deliver(self, entry: Entry, on_answer: OnAnswer) -> None:
        def answer(refusal: str | None) -> None:
            if refusal == TOO_LARGE:  # kept, it would hold up all later entries for good
                self._count_dropped(entry.device, 1)
                refusal = None
            on_answer(refusal)

        topic = self._topics.of_device(entry.device, "history")
        self._connection.deliver(topic, entry.payload, answer, retain=False)
