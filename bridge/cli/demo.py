"""`demo`: the simulators and the real bridge, shown as a subscriber sees them."""

import asyncio
import os
import re
import shlex
import tempfile
from argparse import Namespace
from contextlib import AsyncExitStack, suppress

import orjson
from rich import box
from rich.table import Table
from rich.text import Text

from bridge import config
from bridge.app import App
from bridge.cli.embedded_broker import embedded_broker, free_port
from bridge.cli.screen import show
from bridge.config.addresses import joined_address
from bridge.config.settings import Settings
from bridge.model.errors import BrokerError
from bridge.model.payloads import displayed
from bridge.model.readings import Json
from bridge.model.text import printable
from bridge.mqtt.connection import Connection
from bridge.mqtt.topics import Topics
from bridge.simulators import SIMULATORS, Wire
from bridge.simulators.showcase import SHOWCASE
from bridge.support import logs
from bridge.support.tasks import run_until_signal, running
from bridge.support.waiting import backing_off


def demo(args: Namespace) -> int:
    run_until_signal(lambda stop: _run(args, stop))
    return 0


async def _run(args: Namespace, stop: asyncio.Event) -> None:
    async with AsyncExitStack() as stack:
        devices = {}
        for exhibit in SHOWCASE:
            wire = stack.enter_context(Wire(SIMULATORS[exhibit.driver]()))
            basics = {"driver": exhibit.driver, "port": wire.port, "interval": 1}
            devices[exhibit.id] = basics | exhibit.options
        state_dir = stack.enter_context(tempfile.TemporaryDirectory(prefix="instrument2mqtt-"))
        settings = config.from_mapping(
            {
                "bridge": {"id": "demo", "state_dir": state_dir},
                "mqtt": _broker_keys(args),
                "http": {"listen": args.http or f"127.0.0.1:{free_port()}"},
                "devices": devices,
            }
        )
        logs.set_up(args.log_level, settings.broker.password)
        if not args.mqtt:
            await stack.enter_async_context(embedded_broker(settings.broker.port))
        app = App(settings)
        viewer = Viewer(settings, app.publisher.topics)
        connection = await viewer.connect()
        print(_instructions(settings, app.publisher.topics), flush=True)

        async def display() -> None:
            await show(viewer.table, stop, args.duration)
            stop.set()

        async with running([viewer.follow(connection), display()]):
            await app.run(stop, erase=bool(args.mqtt))


def _broker_keys(args: Namespace) -> dict[str, str]:
    if not args.mqtt:
        return {"url": f"mqtt://127.0.0.1:{free_port()}"}
    # From the environment, a password shows in no process list and needs no escaping.
    names_only_a_user = re.search(r"//[^:/@]+@", args.mqtt)
    password = os.environ.get("MQTT_PASSWORD", "") if names_only_a_user else ""
    return {"url": args.mqtt, **({"password": password} if password else {})}


def _instructions(settings: Settings, topics: Topics) -> str:
    broker = settings.broker
    server = f"-h {shlex.quote(broker.host)} -p {broker.port}"
    if broker.username:
        server += f" -u {shlex.quote(broker.username)} -P PASSWORD"
    assert settings.http
    host, port = settings.http
    page = joined_address("localhost" if host in ("0.0.0.0", "::") else host, port)
    lines = [
        f"Simulated instruments, through the real bridge, on {broker.url}. Ctrl-C stops.",
        f"Status page: http://{page}/",
        "Subscribe, and try commands:",
        f"  mosquitto_sub {server} -v -t '{topics.of_bridge('#')}'",
    ]
    for exhibit in SHOWCASE:
        for command, value in exhibit.commands.items():
            topic = topics.of_device(exhibit.id, f"set/{command}")
            lines.append(f"  mosquitto_pub {server} -t {topic} -m {value}")
    return "\n".join(lines)


class Viewer:
    """Knows nothing but what the broker sends it."""

    def __init__(self, settings: Settings, topics: Topics) -> None:
        self._broker = settings.broker
        self._topics = topics
        self._seen: dict[str, bytes] = {}

    async def connect(self) -> Connection:
        client_id = f"instrument2mqtt-viewer-{os.getpid()}"
        try:
            connection = await Connection.open(self._broker, client_id, None, self._on_message)
        except BrokerError as error:
            raise BrokerError(f"cannot connect to {self._broker.url}: {error}") from None
        leaves = ("availability", "info", "state", "result")
        topics = [self._topics.of_device(each.id, leaf) for each in SHOWCASE for leaf in leaves]
        connection.subscribe(topics, lambda _refusal: None)
        return connection

    async def follow(self, connection: Connection) -> None:
        while True:
            try:
                with suppress(BrokerError):
                    await connection.serve()
            finally:
                await connection.say_goodbye()
            self._seen.clear()
            async for attempt in backing_off(BrokerError, 0.5, 5):
                with attempt:
                    connection = await self.connect()

    def table(self) -> Table:
        table = Table("Device", "Values, as read from MQTT", "Last command", box=box.SIMPLE_HEAD)
        for exhibit in SHOWCASE:
            state, result = self._json(exhibit.id, "state"), self._json(exhibit.id, "result")
            readings = self._json(exhibit.id, "info").get("readings", {})
            values = [
                f"{key}={displayed(state.get(key))} {readings[key]['unit'] or ''}".strip()
                for key in exhibit.readings
                if key in readings
            ]
            is_online = self._seen.get(self._topics.of_device(exhibit.id, "availability"))
            shown = "  ".join(values) if is_online == b"online" else "offline"
            answer = f"{result['command']}: {result['status']}" if result else ""
            cells = f"{exhibit.id} ({exhibit.driver})", printable(shown, 400), printable(answer)
            table.add_row(*map(Text, cells))
        return table

    def _json(self, device_id: str, leaf: str) -> Json:
        payload: Json = orjson.loads(
            self._seen.get(self._topics.of_device(device_id, leaf)) or b"{}"
        )
        return payload

    def _on_message(self, topic: str, payload: bytes, _is_retained: bool) -> None:
        self._seen[topic] = payload
