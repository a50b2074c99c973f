"""The keys outside `devices`, with their types and defaults. Editors show the docstrings."""

import re
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from bridge.config.addresses import BrokerUrl, parse_broker_urls, parse_listen, parse_page_url
from bridge.yamlfile import fields
from bridge.yamlfile.fields import Section, Switch
from bridge.yamlfile.files import parse_path

ID_PATTERN = r"[A-Za-z0-9_-]{1,64}"
MAX_CREDENTIAL = 65535  # bytes; MQTT can carry no more
_URLS_SCHEMA = {"type": ["string", "array"], "items": {"type": "string"}, "minItems": 1}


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


def _client_id(text: str) -> str | None:
    if not text.isprintable() or len(text) > 256:
        raise ValueError("must be up to 256 printable characters")
    return text or None


def _optional_path(text: str) -> Path | None:
    return parse_path(text) if text else None


File = Annotated[Path | None, fields.text(_optional_path)]
Credential = Annotated[str | None, fields.text(_credential)]
Topic = Annotated[str, fields.text(_topic)]


class BridgeKeys(Section):
    """The bridge itself."""

    id: Annotated[str, fields.text(parse_id)] = "main"
    """Part of every topic. Each bridge on a broker needs its own."""
    state_dir: File = None
    """The folder for saved data. If unset: $STATE_DIRECTORY, or ~/.local/state/instrument2mqtt."""
    history_limit_mb: Annotated[float, fields.number(0.01, 1e6, units={"MB": 1, "GB": 1000})] = 100
    """Disk space in MB for unsent history. When it is full, the oldest entries are dropped."""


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

    url: Annotated[tuple[BrokerUrl, ...], fields.converted(parse_broker_urls, _URLS_SCHEMA)] = ()
    """mqtt://, mqtts://, ws:// or wss://, or a list of them; if unset, mqtt://localhost:1883."""
    username: Credential = None
    """The name to log in with."""
    password: Credential = None
    """The password; ${NAME} reads it from the environment."""
    password_file: File = None
    """A file that holds the password."""
    client_id: Annotated[str | None, fields.text(_client_id)] = None
    """The MQTT client id, if the broker requires one; if unset, instrument2mqtt-<bridge.id>."""
    protocol: Annotated[str, fields.one_of("auto", "3.1.1", "5", aliases={"5.0": "5"})] = "auto"
    """The version of MQTT; auto uses 5, or 3.1.1 if the broker does not speak 5."""
    base_topic: Topic = "instrument2mqtt"
    """The start of every topic."""
    keepalive: Annotated[int, fields.whole(1, 65535, units=fields.SECONDS)] = 30
    """When the connection is idle, the bridge checks it after this many seconds."""
    tls: TlsKeys = Field(default_factory=TlsKeys)


class HomeAssistantKeys(Section):
    """Home Assistant's MQTT discovery."""

    discovery: Switch = True
    """Make the devices appear in Home Assistant by themselves."""
    prefix: Topic = "homeassistant"
    """The discovery prefix that Home Assistant listens to."""


class HttpKeys(Section):
    """The status page, /healthz and /metrics."""

    listen: Annotated[tuple[str, int] | None, fields.text(parse_listen)] = None
    """host:port, :port for all interfaces, or a port for this machine only; off if unset."""
    url: Annotated[str | None, fields.text(parse_page_url)] = None
    """The page's address as you type it in a browser. Home Assistant links to it."""
    password: Credential = None
    """The password for the page. Without one, the page is open and takes no commands."""
    password_file: File = None
    """A file that holds the password."""


class ConfigKeys(Section):
    devices: Annotated[Any, fields.unchecked({"type": "object"})] = None
    """The instruments, by id."""
    bridge: BridgeKeys = Field(default_factory=BridgeKeys)
    mqtt: MqttKeys = Field(default_factory=MqttKeys)
    homeassistant: HomeAssistantKeys = Field(default_factory=HomeAssistantKeys)
    http: HttpKeys = Field(default_factory=HttpKeys)


SECTIONS: dict[str, type[Section]] = {
    "bridge": BridgeKeys,
    "mqtt": MqttKeys,
    "mqtt.tls": TlsKeys,
    "homeassistant": HomeAssistantKeys,
    "http": HttpKeys,
}
