"""A configuration that has been checked, with every default filled in."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bridge.model.line import Line
from bridge.profiles.catalog import DriverKind
from bridge.yamlfile.fields import Section


@dataclass(frozen=True, kw_only=True)
class Tls:
    ca_file: Path | None = None  # None trusts the system's authorities
    cert_file: Path | None = None
    key_file: Path | None = None
    verify: bool = True


@dataclass(frozen=True, kw_only=True)
class Broker:
    url: str  # without credentials, so fit for messages
    host: str
    port: int
    websocket_path: str | None  # None for plain MQTT
    tls: Tls | None
    username: str | None
    password: str | None = field(repr=False)
    protocol: str  # "auto", "3.1.1" or "5"
    keepalive: int
    client_id: str | None = None  # None makes one from the bridge's id
    other_nodes: tuple["Broker", ...] = ()  # the same but for their address, if `url` is a list

    @property
    def nodes(self) -> tuple["Broker", ...]:
        return (self, *self.other_nodes)


@dataclass(frozen=True, kw_only=True)
class ReadingSettings:
    name: str | None = None
    unit: str | None = None
    precision: int | None = None
    round: int | None = None  # decimals in payloads
    enabled: bool | None = None  # None leaves it to the driver whether it is shown at first
    scale: float = 1
    offset: float = 0
    deadband: float | None = None


@dataclass(frozen=True, kw_only=True)
class DeviceSettings:
    id: str
    name: str
    driver: DriverKind
    options: Section  # an instance of the driver's Options
    port: str  # an absolute path, socket://host:port or rfc2217://host:port
    # The same for all devices that share a port, under whichever of its paths. A replug can
    # change it, which is no change of the settings.
    bus: str = field(compare=False)
    line: Line
    echo: bool | None  # None if the user has not said
    interval: float
    mean: bool
    poll: float
    timeout: float  # 0 for a driver that is not polled
    pause: float = 0  # the least silence before each request
    open_delay: float = 0  # from opening the port to the first request
    offline_after: float  # 0 for a driver that is polled
    on_demand: bool = False  # the instrument sends only when someone presses its key
    stream: bool
    batch: float  # 0 is off
    history: bool
    readings: Mapping[str, ReadingSettings]  # by key, only those that the user has changed
    commands: frozenset[str]  # the keys of those that are enabled
    given: Mapping[str, Any] | None = None  # with `driver: auto`, the keys as they were written

    @property
    def address(self) -> object:
        """The configured value that tells this device from others on its bus, or None."""
        key = self.driver.address_key
        return getattr(self.options, key) if key else None


@dataclass(frozen=True, kw_only=True)
class Settings:
    id: str
    state_dir: Path
    history_limit: int  # bytes
    broker: Broker
    base_topic: str
    discovery: bool
    discovery_prefix: str
    http: tuple[str, int] | None
    http_password: str | None = field(default=None, repr=False)
    page_url: str | None  # where a browser finds the status page, if that is known
    devices: tuple[DeviceSettings, ...]
    warnings: tuple[str, ...] = field(default=(), compare=False)

    @property
    def own_state_dir(self) -> Path:
        return self.state_dir / self.id
