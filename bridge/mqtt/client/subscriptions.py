"""What the bridge listens to. A subscription that the broker refuses is asked for again."""

import asyncio
import time
from functools import partial

from bridge.mqtt.client.connection import Connection
from bridge.mqtt.client.delivery import LATE_AFTER
from bridge.mqtt.client.reasons import advice_for
from bridge.mqtt.topics import Topics
from bridge.support.logs import Log
from bridge.support.problems import Problems

# Home Assistant announces its start here whatever its discovery prefix is, unless told otherwise.
USUAL_BIRTH = "homeassistant/status"
FIRST_RETRY = 1.0
LONGEST_RETRY = 30.0
REPLAYS_WITHIN = 10.0
EXTRAS_BLAMED_AFTER = 2


class Subscriptions:
    """Subscribes on each new connection, and reports if commands cannot be received."""

    def __init__(self, topics: Topics, log: Log, *, has_discovery: bool, is_cluster: bool) -> None:
        # NATS, which speaks only 3.1.1, replicates a queue for each QoS 1 subscription. After a
        # node has died, that queue can hold commands back for minutes, or for good. With no stored
        # session, QoS 1 adds little to what TCP does.
        self._command_qos_311 = 0 if is_cluster else 1
        self._commands = topics.commands
        self._needed = [topics.commands, topics.of_bridge("availability")]
        if has_discovery:
            self._needed.append(topics.birth)
        self._wants_usual_birth = has_discovery and topics.birth != USUAL_BIRTH
        # Under MQTT 5 a replay and a live retained command both have the retain flag, so replays
        # get a subscription of their own. These filters match what `commands` matches; the very
        # same filter would replace that one.
        self._stored_commands = [topics.of_device("+", "set"), topics.of_device("+", "set/+/#")]
        self._refusals = Problems(log)  # by topic
        self._connection: Connection | None = None
        self._attached_at = 0.0
        self._answers: dict[str, str | None] = {}  # by topic: None, or why it was refused
        self._refused: set[str] = set()  # at some time on this connection
        self._timers: dict[str, asyncio.TimerHandle] = {}
        self._unanswered_extras = 0
        self._losses_with_extras = 0

    def attach(self, connection: Connection) -> None:
        self._connection, self._attached_at = connection, time.monotonic()
        # The extras are the stored commands and the usual birth. Some brokers hang up on a
        # subscription that their ACL forbids, and then the bridge does without them.
        has_extras = self._losses_with_extras < EXTRAS_BLAMED_AFTER
        if has_extras and connection.has_subscription_ids:
            self._unanswered_extras += 1
            connection.subscribe_stored(self._stored_commands, self._on_stored_answer)
        for topic in self._needed:
            self._subscribe(topic, FIRST_RETRY)
        if has_extras and self._wants_usual_birth:
            self._unanswered_extras += 1
            connection.subscribe([USUAL_BIRTH], self._on_usual_birth_answer, qos=0)

    def detach(self) -> None:
        if self._unanswered_extras:
            self._losses_with_extras += 1
        elif time.monotonic() - self._attached_at > LATE_AFTER:
            self._losses_with_extras = 0  # the losses may have had another cause
        for timer in self._timers.values():
            timer.cancel()
        self._connection, self._unanswered_extras = None, 0
        self._answers, self._refused, self._timers = {}, set(), {}

    def was_refused(self, topic: str) -> bool:
        return topic in self._refused

    def problems(self) -> list[str]:
        if refusal := self._answers.get(self._commands):
            return [f"cannot hear commands: the broker refuses the subscription ({refusal})"]
        is_late = self._connection and time.monotonic() - self._attached_at > LATE_AFTER
        if is_late and self._commands not in self._answers:
            return ["cannot hear commands: the broker has not answered the subscription"]
        return []

    def _subscribe(self, topic: str, retry_after: float) -> None:
        assert self._connection
        on_answer = partial(self._on_answer, topic, retry_after)
        if topic != self._commands:
            self._connection.subscribe([topic], on_answer, qos=0)
        elif self._connection.is_mqtt5:
            self._connection.subscribe_live(topic, on_answer)
        else:
            self._connection.subscribe([topic], on_answer, self._command_qos_311)

    def _on_answer(self, topic: str, retry_after: float, refusal: str | None) -> None:
        self._answers[topic] = refusal
        if not refusal:
            self._refusals.resolve(topic, f"it now accepts the subscription to {topic}")
            return
        self._refused.add(topic)
        self._refusals.report(
            topic,
            f"it refuses the subscription to {topic} ({refusal}), and the bridge keeps asking"
            + advice_for(refusal),
        )
        self._timers[topic] = asyncio.get_running_loop().call_later(
            retry_after, self._subscribe, topic, min(2 * retry_after, LONGEST_RETRY)
        )

    def _on_stored_answer(self, _refusal: str | None) -> None:
        assert self._connection
        self._unanswered_extras -= 1
        self._timers["stored"] = asyncio.get_running_loop().call_later(
            REPLAYS_WITHIN, self._connection.unsubscribe, self._stored_commands
        )

    def _on_usual_birth_answer(self, _refusal: str | None) -> None:
        self._unanswered_extras -= 1
