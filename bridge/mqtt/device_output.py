"""One device's topics."""

from functools import partial
from typing import Any

import orjson

from bridge.device.device import Device
from bridge.device.reporter import Output
from bridge.model.payloads import StreamEncoder
from bridge.model.readings import Json, Sample
from bridge.mqtt.announcements import Announcements
from bridge.mqtt.connection import Connection
from bridge.mqtt.descriptions import device_info, diagnostics
from bridge.mqtt.discovery import device_config
from bridge.mqtt.history import History
from bridge.mqtt.outgoing import Outgoing
from bridge.mqtt.topics import OFFLINE, ONLINE, Topics


class DeviceOutput(Output):
    def __init__(
        self,
        device: Device[Any],
        topics: Topics,
        outgoing: Outgoing,
        discovery: Announcements | None,
        history: History | None,
    ) -> None:
        self.device = device
        self.connection: Connection | None = None
        self._topics = topics
        self._outgoing = outgoing
        self._discovery = discovery
        self._history = history
        self._stream_topic = self._topic("stream")
        self._encoder = StreamEncoder()
        self._state: bytes | None = None
        self._is_state_held = False  # for the next connection

    def send_everything(self) -> None:
        self.described()
        if self._is_state_held:
            self.device.reporter.previous_state_was_dropped()
        before, self._is_state_held = self._state, False
        self.device.guarded(self.device.reporter.refresh)
        if self._state is not None and self._state is before:
            self._outgoing.retain(self._topic("state"), self._state)
        self.availability(self.device.online)
        self.send_diagnostics()

    def send_diagnostics(self) -> None:
        payload = orjson.dumps(diagnostics(self.device.counters))
        if self.connection and not self.connection.offer(self._topic("diagnostics"), payload, True):
            self.device.counters.dropped["diagnostics"] += 1

    def described(self) -> None:
        if self._discovery:
            topic = self._topics.discovery(self.device.settings.id)
            self._discovery.announce(topic, device_config(self._topics, self.device))
        self._outgoing.retain(self._topic("info"), orjson.dumps(device_info(self.device)))

    def availability(self, online: bool) -> None:
        topic = self._topic("availability")
        self._outgoing.move_to_end(topic)
        self._outgoing.retain(topic, ONLINE if online else OFFLINE)
        self._outgoing.move_to_end(self._topics.of_bridge("availability"))

    def state(self, state: Json) -> None:
        self._state, topic = orjson.dumps(state), self._topic("state")
        if self._history:
            self._history.add(self.device.settings.id, self._state)
        if self._is_state_held or self._outgoing.is_waiting(topic):
            self.device.counters.dropped["state"] += 1
            self.device.reporter.previous_state_was_dropped()
        on_arrival = partial(self.device.guarded, self.device.reporter.state_has_arrived)
        self._is_state_held = not self._outgoing.retain(topic, self._state, on_arrival)

    def stream(self, sample: Sample, arrived: float) -> None:
        if self.connection is None or not self.connection.offer(
            self._stream_topic, self._encoder.encode(sample, arrived)
        ):
            self.device.counters.dropped["stream"] += 1

    def result(self, result: Json) -> None:
        self._outgoing.add_result(self._topic("result"), orjson.dumps(result), self.device.counters)

    def _topic(self, leaf: str) -> str:
        return self._topics.of_device(self.device.settings.id, leaf)
