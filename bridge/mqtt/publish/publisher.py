"""The bridge's presence on the broker: announcing its devices, and leaving."""

import asyncio
import time
from collections.abc import Sequence

import orjson

from bridge import __version__
from bridge.config.settings import DeviceSettings, Settings
from bridge.device import Listener
from bridge.history.history import History
from bridge.history.outbox import Outbox
from bridge.model.counters import Counters
from bridge.model.payloads import timestamp
from bridge.mqtt.client.client import BrokerProvider, Client
from bridge.mqtt.client.connection import Arrival, Connection
from bridge.mqtt.commands import CommandIntake
from bridge.mqtt.publish.announcements import Announcements
from bridge.mqtt.publish.device_output import DeviceOutput
from bridge.mqtt.publish.outgoing import HistoryTopics, Outgoing
from bridge.mqtt.publish.presence import Presence
from bridge.mqtt.topics import OFFLINE, ONLINE, Topics
from bridge.store.store import Store
from bridge.support.clock import ClockWatcher
from bridge.support.tasks import running
from bridge.support.waiting import holds_within

DIAGNOSTICS_EVERY = 60.0
CONNECT_WITHIN = 1.0


class Publisher:
    """The bridge's side of MQTT: it holds each device's output, and the bridge's own topics."""

    def __init__(self, settings: Settings, store: Store, provider: BrokerProvider | None) -> None:
        self.topics = Topics(settings.base_topic, settings.id, settings.discovery_prefix)
        self.client = Client(settings, self.topics, self, provider)
        outbox = Outbox(settings.own_state_dir / "history.sqlite3", settings.history_limit)
        self._clock = ClockWatcher()
        self._clock.on_step(self._correct_started)
        self.history = History(outbox, self._clock, self._count_dropped_history)
        self.wrong_devices: frozenset[str] = frozenset()  # ids that do not run, for bad settings
        self._started = time.time()
        self._outgoing = Outgoing(self.client.log)
        self._presence = Presence(
            self.topics.of_bridge("availability"), self._outgoing, self.client.log
        )
        self.intake = CommandIntake(self.topics, store.commands, self._outgoing)
        self._announcements = Announcements(settings, self.topics, store.announced, self._outgoing)
        self._outputs: dict[str, DeviceOutput] = {}
        self._is_leaving = False

    def listener_for(self, settings: DeviceSettings, counters: Counters) -> Listener:
        output = self._outputs[settings.id] = self._outputs.get(settings.id) or DeviceOutput(
            settings.id, counters, self.topics, self._outgoing, self.history, self._announcements
        )
        output.configure(settings)
        return output

    def devices_changed(self, devices: Sequence[DeviceSettings]) -> None:
        self._outputs = {device.id: self._outputs[device.id] for device in devices}
        self.history.sender.live_rate = sum(1 / each.interval for each in devices if each.history)
        self._announce_bridge()

    def problems(self) -> list[str]:
        """What is wrong, beside the lack of a connection, in sentences for the user."""
        return [*self.client.problems(), *self._presence.problems, *self.history.problems()]

    async def wait_until_ready(self) -> None:
        """Wait for the first attempt to connect, or the first sample could not be streamed."""
        await holds_within(lambda: self.client.was_tried, CONNECT_WITHIN)

    async def run(self) -> None:
        async with running([self._send_diagnostics(), self.history.run(), self._clock.run()]):
            await self.client.run()

    async def _send_diagnostics(self) -> None:
        while True:
            await asyncio.sleep(DIAGNOSTICS_EVERY)
            for output in self._outputs.values():
                output.send_diagnostics()

    async def leave(self, within: float) -> None:
        """Publish `offline`. If that is not acknowledged in time, the broker sends our will."""
        self._is_leaving = True
        self._presence.say_offline()
        await self.finish_sending(within)

    async def finish_sending(self, within: float) -> None:
        await holds_within(
            lambda: not self.client.is_connected or self._has_said_everything(), within
        )

    async def erase(self, within: float) -> None:
        """Clear all retained topics of this bridge, discovery included."""
        self._announcements.keep_only([])
        await holds_within(
            lambda: not self.client.is_connected or self._has_erased_everything(), within
        )

    def _has_said_everything(self) -> bool:
        self.history.writer.hurry()  # or an acknowledged entry would wait an hour for its deletion
        return self._outgoing.is_empty and self.history.is_delivered

    def _has_erased_everything(self) -> bool:
        return self._outgoing.is_empty and not self._announcements.is_clearing

    # What the client calls, as its `Session`.

    @property
    def has_left(self) -> bool:
        return self._is_leaving and self._outgoing.is_empty

    def connected(self, connection: Connection) -> None:
        connection.on_room = self._fill_window
        self._outgoing.attach(connection)
        self._presence.reset(await_echo=not connection.is_mqtt5)
        channel = HistoryTopics(connection, self.topics, self._count_dropped_history)
        self.history.sender.attach(channel)
        self._send_everything()

    def disconnected(self) -> None:
        self._outgoing.attach(None)
        self._announcements.stop()
        self._presence.reset(await_echo=False)
        self.history.sender.attach(None)

    def _fill_window(self) -> None:
        self._outgoing.send()
        self.history.sender.send()

    def _send_everything(self) -> None:
        if self._is_leaving:
            return
        self._announce_bridge()
        for output in self._outputs.values():
            output.send_everything()
        self._presence.say_online()

    def _announce_bridge(self) -> None:
        """Say which devices there are, and take back the topics of any others."""
        if self._outgoing.connection is None or self._is_leaving:
            return
        self._announcements.keep_only([None, *self._outputs, *self.wrong_devices])
        for device_id in self.wrong_devices - self._outputs.keys():  # they keep their entities
            self._outgoing.retain(self.topics.of_device(device_id, "availability"), OFFLINE)
        self._announcements.announce_bridge()
        info = {
            "version": __version__,
            "started": timestamp(self._started),
            "devices": [*self._outputs],
        }
        self._outgoing.retain(self.topics.of_bridge("info"), orjson.dumps(info))

    def _correct_started(self, clock_step: float) -> None:
        self._started += clock_step
        self._announce_bridge()

    def received(self, topic: str, payload: bytes, arrival: Arrival) -> None:
        self.intake.receive(topic, payload, arrival)
        if arrival is Arrival.STORED or self._is_leaving:
            return
        is_birth = topic == self.topics.birth and payload == ONLINE
        if is_birth or (topic == self._presence.topic and self._presence.heard(payload)):
            self._send_everything()

    def left_out(self, topic: str) -> None:
        self._counters_of(self.topics.device_of(topic)).dropped["oversize"] += 1

    def _count_dropped_history(self, device_id: str, count: int) -> None:
        self._counters_of(device_id).dropped["history"] += count

    def _counters_of(self, device_id: str) -> Counters:
        output = self._outputs.get(device_id)
        return output.counters if output else self.intake.unknown_devices
