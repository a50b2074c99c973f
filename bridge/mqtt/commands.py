"""The intake: from a message on a `set` topic to `App._take_commands`, which submits it.

A command that was published with retain must run at most once, or an old `zero` would zero a
sensor again. Refusing what the broker had stored when we subscribed is not enough. A broker that
is bridged to another one passes on the other's retained messages each time their link returns, as
if they had just been published. MQTT 5 shows their retain flag (3.1.1 does not), but so it does
for a command that is really new. So:

1. A stored command is refused, and its fingerprint is remembered.
2. A live one with the retain flag is refused if its fingerprint is known.
3. Otherwise it runs, but only after its fingerprint is on the disk, so that a crash cannot let it
   run again.

All commands wait in one queue, so that none overtakes one that waits for the disk.
"""

import asyncio
import hashlib
from collections.abc import Iterable
from enum import StrEnum
from typing import NamedTuple

import orjson

from bridge.model.counters import Counters
from bridge.model.errors import StoreError
from bridge.model.requests import (
    CommandRequest,
    parse_named_request,
    parse_request,
    refusal_of,
)
from bridge.model.text import printable, suggestion
from bridge.mqtt.client.connection import Arrival
from bridge.mqtt.publish.outgoing import Outgoing
from bridge.mqtt.topics import Topics
from bridge.store.store import Memory
from bridge.support.logs import Log
from bridge.support.problems import Problems

MAX_TOPIC = 65535  # bytes, by MQTT
MAX_WAITING = 4096
MAX_REMEMBERED = 1000


class Refusal(StrEnum):
    """Why a command must not run, in the words of its result."""

    REPLAYED = (
        "it is a retained message, which runs at most once and only when it is new; "
        "clear it by publishing an empty retained payload, and send commands without retain"
    )
    NOT_SAVED = "it is a retained message, and cannot be saved; send commands without retain"
    QUEUE_FULL = f"{MAX_WAITING} commands from the broker are already waiting"


class Received(NamedTuple):
    device_id: str
    name: str
    request: CommandRequest
    arrival: Arrival
    fingerprint: str  # of its topic and payload


class CommandIntake:
    """Parses and queues commands. One that must not run gets a `flaw`, which its device refuses."""

    def __init__(self, topics: Topics, memory: Memory, outgoing: Outgoing) -> None:
        self.unknown_devices = Counters()  # for devices that are not in the configuration
        self._topics = topics
        self._memory = memory
        self._outgoing = outgoing
        self._log = Log("commands")
        self._problems = Problems(self._log)
        self._waiting: asyncio.Queue[Received] = asyncio.Queue(MAX_WAITING)

    def receive(self, topic: str, payload: bytes, arrival: Arrival) -> None:
        """Take any message. An empty one only clears a retained command."""
        if not (payload and (named := self._topics.read_command(topic))):
            return
        device_id, name = named
        name, request = (name, parse_request(payload)) if name else parse_named_request(payload)
        fingerprint = hashlib.sha256(topic.encode() + b"\0" + payload).hexdigest()[:32]
        command = Received(device_id, name, request, arrival, fingerprint)
        if not self._waiting.full():
            self._waiting.put_nowait(command)
            return
        if arrival is not Arrival.PLAIN:  # once refused, it must not run when it comes again
            self._remember(fingerprint)
        self._problems.report("queue", f"a command is refused, as {Refusal.QUEUE_FULL}")
        self._refuse(command, Refusal.QUEUE_FULL)

    async def next(self) -> Received:
        command = await self._waiting.get()
        if refusal := await self._check_retained(command):
            return command._replace(request=command.request._replace(flaw=refusal))
        return command

    def refuse_unknown(self, command: Received, device_ids: Iterable[str]) -> None:
        device_id, fix = printable(command.device_id), suggestion(command.device_id, device_ids)
        self._log.info("refused a command for the unknown device '%s'%s", device_id, fix)
        self._refuse(command, f"unknown device{fix}")

    def _refuse(self, command: Received, why: str) -> None:
        """Publish the result of a command that reaches no device."""
        result = refusal_of(command.name, command.request, why)
        topic = self._topics.of_device(command.device_id, "result")
        if len(topic.encode()) <= MAX_TOPIC:
            self._outgoing.add_result(topic, orjson.dumps(result), self.unknown_devices)

    async def _check_retained(self, command: Received) -> Refusal | None:
        if command.arrival is Arrival.PLAIN:
            return None
        is_new = command.arrival is Arrival.RETAINED and command.fingerprint not in self._memory
        self._remember(command.fingerprint)
        if not is_new:
            return Refusal.REPLAYED
        try:
            await self._memory.save()
        except StoreError as error:
            cause = f"a retained command is refused, as it cannot be saved: {error}"
            self._problems.report("disk", cause)
            return Refusal.NOT_SAVED
        self._problems.resolve("disk")
        return None

    def _remember(self, fingerprint: str) -> None:
        """The oldest are forgotten. One that comes again moves to the end, so that it stays."""
        known = list(self._memory)
        if fingerprint not in self._memory:
            for oldest in known[: 1 - MAX_REMEMBERED]:
                self._memory.remove(oldest)
        elif fingerprint in known[: -MAX_REMEMBERED // 2]:  # each move is a write to the disk
            self._memory.remove(fingerprint)
        self._memory.note(**{fingerprint: True})
