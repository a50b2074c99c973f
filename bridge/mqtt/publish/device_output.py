"""One device's topics."""

import time
from collections.abc import Sequence
from functools import partial

import orjson

from bridge.config.settings import DeviceSettings
from bridge.device import Description, Listener, State, describer
from bridge.history.history import History
from bridge.model.counters import Counters
from bridge.model.payloads import SampleEncoder, timestamp
from bridge.model.readings import Faults, Json, Reading, Sample, with_faults
from bridge.mqtt.publish.announcements import Announcements
from bridge.mqtt.publish.batch_topic import BatchTopic
from bridge.mqtt.publish.outgoing import Outgoing
from bridge.mqtt.topics import OFFLINE, ONLINE, Topics


class DeviceOutput(Listener):
    """Turns a device's events into messages, and keeps the retained ones to send them again.

    It outlives a reload that changes the device, and so does a state that waits for the broker.
    """

    _description: Description

    def __init__(
        self,
        device_id: str,
        counters: Counters,
        topics: Topics,
        outgoing: Outgoing,
        history: History,
        announcements: Announcements,
    ) -> None:
        self.counters = counters
        self._topic = partial(topics.of_device, device_id)
        self._bridge_availability = topics.of_bridge("availability")
        self._outgoing = outgoing
        self._history = history
        self._announcements = announcements
        self._state = StateTopic(self._topic("state"), outgoing, counters)
        self._stream_topic = self._topic("stream")
        self._is_online = False

    def configure(self, settings: DeviceSettings) -> None:
        """Comes before the first event of each new device."""
        self._settings = settings
        self._encoder = SampleEncoder(describer(settings))
        self._batch = BatchTopic(
            self._topic("batch"), settings, self._encoder, self._outgoing, self.counters
        )
        self.available(False)

    def send_everything(self) -> None:
        self.described(self._description)
        self._state.send()
        self.available(self._is_online)
        self.send_diagnostics()

    def send_diagnostics(self) -> None:
        payload = orjson.dumps(_diagnostics(self.counters))
        connection = self._outgoing.connection
        if connection and not connection.offer(self._topic("diagnostics"), payload, True):
            self.counters.dropped["diagnostics"] += 1

    def described(self, description: Description) -> None:
        self._description = description
        if self._outgoing.connection is None:
            return
        self._announcements.announce_device(description)
        self._outgoing.retain(self._topic("info"), orjson.dumps(_info(description)))

    def available(self, online: bool) -> None:
        self._is_online = online
        if not online:
            self._batch.flush()  # at a stop, its timer would come too late
        # Subscribers trust the retained state once they see `online`. So the device's availability
        # goes out after its state, and the bridge's after every device's.
        topic = self._topic("availability")
        self._outgoing.move_to_end(topic)
        self._outgoing.retain(topic, ONLINE if online else OFFLINE)
        self._outgoing.move_to_end(self._bridge_availability)

    def state(self, state: State) -> None:
        if self._settings.history:
            self._history.add(self._settings.id, orjson.dumps(state.fields))
        self._state.publish(state)

    def samples(self, samples: Sequence[Sample], arrived: float, spacing: float) -> None:
        if self._settings.batch:
            self._batch.add(samples, arrived, spacing)
        if not self._settings.stream:
            return
        connection = self._outgoing.connection
        for sample in samples:
            if connection is None or not connection.offer(
                self._stream_topic, self._encoder.encode(sample, arrived)
            ):
                self.counters.dropped["stream"] += 1

    def result(self, result: Json) -> None:
        self._outgoing.add_result(self._topic("result"), orjson.dumps(result), self.counters)


class StateTopic:
    """Only the newest state waits. It shows each fault until the broker has acknowledged that."""

    def __init__(self, topic: str, outgoing: Outgoing, counters: Counters) -> None:
        self._topic = topic
        self._outgoing = outgoing
        self._counters = counters
        self._newest: Json = {}
        self._unseen_faults: Faults = {}
        self._sent: Json = {}
        self._is_held = False  # for the next connection

    def publish(self, state: State) -> None:
        if self._is_held or self._outgoing.is_waiting(self._topic):
            is_last_mean = self._newest.get("samples") and state.fields.get("samples") == 0
            if not (is_last_mean and self._send_out_of_turn()):
                self._counters.dropped["state"] += 1
        self._newest = state.fields
        self._unseen_faults = with_faults({**state.faults, **self._unseen_faults}, state.faults)
        self.send()

    def send(self) -> None:
        if self._newest:
            self._sent = with_faults(self._newest, self._unseen_faults)
            then = partial(self._on_acknowledged, self._unseen_faults)
            self._is_held = not self._outgoing.retain(self._topic, orjson.dumps(self._sent), then)

    def _send_out_of_turn(self) -> bool:
        """The nulls follow a last mean at once, and would replace it even at a quick broker."""
        connection = self._outgoing.connection
        return connection is not None and connection.offer(self._topic, orjson.dumps(self._sent))

    def _on_acknowledged(self, seen: Faults) -> None:
        unseen = self._unseen_faults.items()
        self._unseen_faults = {key: bits for key, bits in unseen if bits != seen.get(key)}
        if self._sent != with_faults(self._newest, self._unseen_faults):  # an old fault is over
            self.send()


def _info(device: Description) -> Json:
    identity = dict.fromkeys(("model", "serial", "firmware")) | dict(device.identity)
    return {
        "name": device.settings.name,
        "driver": device.settings.driver.name,
        **identity,
        "readings": {key: _reading(reading) for key, reading in device.readings.items()},
        "commands": {command.key: command.accepts() for command in device.commands},
    }


def _reading(reading: Reading) -> Json:
    options = {"options": reading.options} if reading.options else {}
    kind = reading.kind.name.lower()
    return {"name": reading.name, "kind": kind, "unit": reading.unit, **options}


def _diagnostics(counters: Counters) -> Json:
    return {
        "time": timestamp(time.time()),
        "frames": counters.frames,
        "received_bytes": counters.received_bytes,
        "rejected": dict(counters.rejected),
        "timeouts": counters.timeouts,
        "reconnects": counters.reconnects,
        "restarts": counters.restarts,
        "dropped": dict(counters.dropped),
    }
