"""The keys of the file, with their types and defaults. Editors show the docstrings."""

import re
from pathlib import Path
from typing import Annotated, Any

from bridge.config.addresses import BrokerUrl, parse_broker_url, parse_listen, parse_serial_port
from bridge.config.files import parse_path
from bridge.config.report import KeyPath
from bridge.drivers import DRIVERS
from bridge.model import fields
from bridge.model.fields import Section, Switch

ID_PATTERN = r"[A-Za-z0-9_-]{1,64}"
DEFAULT_URL = "mqtt://localhost:1883"
MAX_CREDENTIAL = 65535  # bytes; MQTT can carry no more


def parse_id(text: str) -> str:
    if not re.fullmatch(ID_PATTERN, text):
        raise ValueError("is not a valid id; use up to 64 of A-Z, a-z, 0-9, _ and -")
    return text


def _topic(text: str) -> str:
    topic = text.strip().removesuffix("/")
    if "+" in topic or "#" in topic:
        raise ValueError("has a wildcard; remove the + or #")
    if topic.startswith("$"):
        raise ValueError("starts with $, which brokers keep for themselves; remove it")
    if "" in topic.split("/"):
        raise ValueError("has an empty level; write it like site or site/hangar")
    if not topic.isprintable() or len(topic) > 256:
        raise ValueError("must be up to 256 printable characters")
    return topic


def _credential(text: str) -> str | None:
    if len(text.encode(errors="replace")) > MAX_CREDENTIAL:
        raise ValueError(f"must be at most {MAX_CREDENTIAL} bytes")
    return text or None


def _optional_path(text: str) -> Path | None:
    return parse_path(text) if text else None


def _command_names(value: Any) -> tuple[str, ...]:
    names = value.split(",") if isinstance(value, str) else value
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise ValueError("must be all, none or a list of names")
    return tuple(name.strip().lower() for name in names)


File = Annotated[Path | None, fields.text(_optional_path)]
Credential = Annotated[str | None, fields.text(_credential)]
Topic = Annotated[str, fields.text(_topic)]


class BridgeKeys(Section):
    """The bridge itself."""

    id: Annotated[str, fields.text(parse_id)] = "main"
    """Part of every topic; unique on the broker."""
    state_dir: File = None
    """Where stored data goes; if unset, $STATE_DIRECTORY, else the XDG state folder."""
    history_limit_mb: Annotated[float, fields.number(0.01, 1e6, units={"MB": 1, "GB": 1000})] = 100
    """The size of the history outbox, past which its oldest entries are dropped."""


class TlsKeys(Section):
    """Certificates for mqtts:// and wss://."""

    ca_file: File = None
    """The authority that signed the broker's certificate; if unset, those of the system."""
    cert_file: File = None
    """The client certificate."""
    key_file: File = None
    """The client certificate's key, unless cert_file holds it."""
    verify: Switch = True
    """Check the broker's certificate and name."""


class MqttKeys(Section):
    """The broker."""

    url: Annotated[BrokerUrl | None, fields.text(parse_broker_url)] = None
    """mqtt://, mqtts://, ws:// or wss://; if unset, mqtt://localhost:1883."""
    username: Credential = None
    """The name to log in with."""
    password: Credential = None
    """The password; ${NAME} reads it from the environment."""
    password_file: File = None
    """A file that holds the password."""
    protocol: Annotated[str, fields.one_of("3.1.1", "5", aliases={"5.0": "5"})] = "3.1.1"
    """The version of MQTT."""
    base_topic: Topic = "instrument2mqtt"
    """The start of every topic."""
    keepalive: Annotated[int, fields.whole_seconds(1, 65535)] = 30
    """Seconds between signs of life on an idle connection."""


class HomeAssistantKeys(Section):
    """Home Assistant's MQTT discovery."""

    discovery: Switch = True
    """Announce the devices."""
    prefix: Topic = "homeassistant"
    """The discovery prefix that Home Assistant listens to."""


class HttpKeys(Section):
    """The status page, /healthz and /metrics."""

    listen: Annotated[tuple[str, int] | None, fields.text(parse_listen)] = None
    """host:port, :port for all interfaces, or a port on loopback; off if unset."""


class DeviceKeys(Section):
    """One instrument."""

    # Both are required. They have defaults so that the other keys can be checked without them.
    driver: Annotated[str | None, fields.one_of(*DRIVERS)] = None
    """The kind of instrument."""
    port: Annotated[Path | str | None, fields.text(parse_serial_port)] = None
    """A device path, socket://host:port or rfc2217://host:port."""
    name: Annotated[str | None, fields.text()] = None
    """The display name; from the id if unset."""
    baud: Annotated[int | None, fields.whole(50, 12_000_000)] = None
    """The baud rate; the driver's if unset."""
    bytesize: Annotated[int | None, fields.whole(5, 8)] = None
    """Data bits; the driver's if unset."""
    parity: Annotated[
        str | None,
        fields.one_of("none", "even", "odd", aliases={"n": "none", "e": "even", "o": "odd"}),
    ] = None
    """The parity; the driver's if unset."""
    stopbits: Annotated[
        str | None, fields.one_of("1", "1.5", "2", aliases={"1.0": "1", "1,5": "1.5", "2.0": "2"})
    ] = None
    """Stop bits; the driver's if unset."""
    echo: Switch = False
    """The adapter hears its own transmissions."""
    interval: Annotated[float, fields.duration(0.1)] = 10
    """Seconds between state messages."""
    aggregate: Annotated[str, fields.one_of("last", "mean")] = "last"
    """Publish the last sample of each interval, or the mean of all."""
    poll: Annotated[float | None, fields.duration(0)] = None
    """Seconds between polls; 0 is as fast as the bus allows. If unset, the interval."""
    timeout: Annotated[float | None, fields.duration(0.001)] = None
    """Seconds to wait for a reply, on top of its time on the wire; the driver's if unset."""
    offline_after: Annotated[float | None, fields.duration(0.1)] = None
    """Seconds of silence before a broadcasting device is offline; the driver's if unset."""
    stream: Switch = False
    """Also publish every sample."""
    history: Switch = False
    """Also deliver every state through an outbox on disk."""
    commands: Annotated[
        tuple[str, ...] | None,
        fields.converted(_command_names, {"type": ["array", "string", "boolean"]}),
    ] = None
    """all, none, or a list of names; if unset, all but the guarded ones."""


SECTIONS: dict[KeyPath, type[Section]] = {
    ("bridge",): BridgeKeys,
    ("mqtt",): MqttKeys,
    ("mqtt", "tls"): TlsKeys,
    ("homeassistant",): HomeAssistantKeys,
    ("http",): HttpKeys,
}


def keys_under(path: KeyPath) -> list[str]:
    """The keys of a section or, for the empty path, of the top level."""
    own = list(SECTIONS[path].model_fields) if path else ["devices"]
    return own + [inner[-1] for inner in SECTIONS if inner[:-1] == path]
