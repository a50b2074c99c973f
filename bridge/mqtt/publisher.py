"""The bridge's presence on the broker: connecting, announcing, taking commands, leaving."""

import asyncio
import time
from collections.abc import Sequence
from typing import Any

import orjson

from bridge.config.settings import Settings
from bridge.device.desk import refusal_of
from bridge.device.device import Device
from bridge.device.requests import parse_request
from bridge.model.errors import BrokerError
from bridge.model.readings import Counters
from bridge.model.text import printable
from bridge.mqtt.announcements import Announcements
from bridge.mqtt.connection import Connection
from bridge.mqtt.descriptions import bridge_info
from bridge.mqtt.device_output import DeviceOutput
from bridge.mqtt.discovery import bridge_config
from bridge.mqtt.history import History
from bridge.mqtt.outgoing import Outgoing
from bridge.mqtt.topics import OFFLINE, ONLINE, Topics
from bridge.store.outbox import Outbox
from bridge.store.store import Store
from bridge.support.logs import Log, Trouble
from bridge.support.waiting import backing_off, holds_within

FIRST_RETRY = 0.25
LONGEST_RETRY = 5.0
STABLE_AFTER = 12.0  # longer than a rival with our id waits before it returns
RIVAL_AFTER = 3  # short connections in a row
RIVAL_PAUSE = 8.0
DIAGNOSTICS_EVERY = 60.0
MAX_TOPIC = 65535


class Publisher:
    def __init__(
        self,
        settings: Settings,
        devices: Sequence[Device[Any]],
        store: Store,
        outbox: Outbox | None,
    ) -> None:
        self.topics = Topics(settings.base_topic, settings.id, settings.discovery_prefix)
        live_rate = sum(device.history / device.interval for device in settings.devices)
        self.history = (
            History(outbox, self.topics, self._counters_of, live_rate) if outbox else None
        )
        self.strangers = Counters()  # for devices that are not in the configuration
        self._settings = settings
        self._started = time.time()
        self._log = Log(f"broker {settings.broker.url}")
        self.trouble, self._rival, self._refusals = (Trouble(self._log) for _ in range(3))
        self._outgoing = Outgoing(self._refusals)
        self._announcements = Announcements(store.announced, self._outgoing)
        self._connection: Connection | None = None
        self._short_connections = 0
        self._is_leaving = False
        self._outputs: dict[str, DeviceOutput] = {}
        for device in devices:
            device.output = self._outputs[device.settings.id] = DeviceOutput(
                device,
                self.topics,
                self._outgoing,
                self._announcements if settings.discovery else None,
                self.history if device.settings.history else None,
            )

    @property
    def is_connected(self) -> bool:
        return self._connection is not None and self._connection.is_open

    @property
    def was_tried(self) -> bool:
        return self.is_connected or self.trouble.cause is not None

    async def run(self) -> None:
        while True:
            async for attempt in backing_off(BrokerError, FIRST_RETRY, LONGEST_RETRY):
                with attempt:
                    connection = await self._connect()
            await self._serve(connection)
            # With a rival, each return knocks it off in turn; so return more rarely.
            await asyncio.sleep(RIVAL_PAUSE if self._rival.cause else FIRST_RETRY)

    async def send_diagnostics(self) -> None:
        while True:
            await asyncio.sleep(DIAGNOSTICS_EVERY)
            for output in self._outputs.values():
                output.send_diagnostics()

    async def leave(self, within: float) -> None:
        """Say `offline`. If the broker does not take it in time, the will does."""
        self._is_leaving = True
        self._outgoing.retain(self.topics.of_bridge("availability"), OFFLINE)
        await holds_within(lambda: not self.is_connected or self._has_said_everything(), within)

    async def erase(self, within: float) -> None:
        """Take back all that was announced, as if this bridge had never been."""
        self._announcements.keep_only((), ())
        await holds_within(lambda: not self.is_connected or self._has_erased_everything(), within)

    def _has_said_everything(self) -> bool:
        if self.history:
            self.history.hurry()
        is_history_out = not self.history or (
            self.history.is_committed and self.history.is_delivered
        )
        return self._outgoing.is_empty and is_history_out

    def _has_erased_everything(self) -> bool:
        return self._outgoing.is_empty and not self._announcements.is_clearing

    async def _connect(self) -> Connection:
        will = self.topics.of_bridge("availability"), OFFLINE
        client_id = f"instrument2mqtt-{self._settings.id}"
        try:
            return await Connection.open(self._settings.broker, client_id, will, self._on_message)
        except BrokerError as error:
            self._short_connections = 0
            self.trouble.report(f"cannot connect: {error}")
            raise

    async def _serve(self, connection: Connection) -> None:
        self.trouble.resolve()
        (self._log.debug if self._rival.cause else self._log.info)("connected")
        self._short_connections += 1
        stable = asyncio.get_running_loop().call_later(STABLE_AFTER, self._on_stable)
        try:
            self._attach(connection)
            self._subscribe(connection)
            self._send_everything()
            await connection.serve()
        except BrokerError as error:
            self._on_loss(error)
        finally:
            stable.cancel()
            if self._is_leaving and self._outgoing.is_empty:
                await connection.say_goodbye()
            connection.abort()
            self._attach(None)

    def _on_stable(self) -> None:
        self._short_connections = 0
        self._rival.resolve("the connection is stable again")

    def _on_loss(self, error: BrokerError) -> None:
        if self._short_connections < RIVAL_AFTER:
            self.trouble.report(error)
            return
        self.trouble.note(str(error))
        self._rival.report(
            f"it keeps ending our connection. Is another bridge running with the same id "
            f"'{self._settings.id}'? Each needs its own `bridge.id`"
        )

    def _attach(self, connection: Connection | None) -> None:
        self._connection = connection
        self._outgoing.attach(connection)
        self._announcements.stop()
        for output in self._outputs.values():
            output.connection = connection
        if self.history:
            self.history.attach(connection)
        if connection:
            connection.on_room = self._fill_window

    def _fill_window(self) -> None:
        self._outgoing.send()
        if self.history:
            self.history.send()

    def _subscribe(self, connection: Connection) -> None:
        def on_answer(refusal: str | None) -> None:
            if refusal:
                self._refusals.report(f"it refuses a subscription ({refusal}); check its ACL")

        birth = [self.topics.birth] if self._settings.discovery else []
        topics = [self.topics.commands, self.topics.of_bridge("availability"), *birth]
        connection.subscribe(topics, on_answer)

    def _send_everything(self) -> None:
        if self._is_leaving:
            return
        owners = [None, *self._outputs]
        self._announcements.keep_only(
            (topic for owner in owners for topic in self.topics.retained(owner)),
            map(self.topics.discovery, owners if self._settings.discovery else ()),
        )
        if self._settings.discovery:
            self._announcements.announce(self.topics.discovery(None), bridge_config(self.topics))
        info = bridge_info(self._started, self._outputs)
        self._outgoing.retain(self.topics.of_bridge("info"), orjson.dumps(info))
        for output in self._outputs.values():
            output.send_everything()
        self._outgoing.retain(self.topics.of_bridge("availability"), ONLINE)

    def _on_message(self, topic: str, payload: bytes, is_retained: bool) -> None:
        if named := self.topics.read_command(topic):
            if payload:  # else someone is clearing a retained message
                self._on_command(*named, payload, is_retained)
        elif is_retained or self._is_leaving:
            return
        elif topic == self.topics.birth and payload == ONLINE:
            self._send_everything()
        elif topic == self.topics.of_bridge("availability") and payload == OFFLINE:
            # The will of our previous connection, which the broker has only now given up on.
            self._outgoing.retain(topic, ONLINE)

    def _on_command(self, device_id: str, name: str, payload: bytes, is_retained: bool) -> None:
        request = parse_request(payload)
        if is_retained:
            request = request._replace(
                flaw="it is a retained message that the broker replayed; clear it by publishing "
                "an empty retained payload, and send commands without retain"
            )
        if output := self._outputs.get(device_id):
            output.device.desk.submit(name, request)
            return
        self._log.info("refused a command for the unknown device '%s'", printable(device_id))
        result = refusal_of(name, request, "unknown device")
        topic = self.topics.of_device(device_id, "result")
        if len(topic.encode()) <= MAX_TOPIC:
            self._outgoing.add_result(topic, orjson.dumps(result), self.strangers)

    def _counters_of(self, device_id: str) -> Counters:
        output = self._outputs.get(device_id)
        return output.device.counters if output else self.strangers
