"""The keys that every device has, with their types and defaults. Editors show the docstrings."""

from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from bridge.config.addresses import parse_serial_port
from bridge.config.readings import ReadingKeys
from bridge.drivers import Auto
from bridge.model.line import DIRECTIONS
from bridge.model.text import parse_number
from bridge.profiles.catalog import FILE_SCHEMA, NAMES, parse_driver
from bridge.yamlfile import fields
from bridge.yamlfile.fields import LONGEST_WAIT, Baud, ByteSize, Parity, Section, StopBits, Switch

DRIVER_NAMES = (*NAMES, Auto.name)

SHORTEST_BATCH, LONGEST_BATCH = 0.01, 3600
_BATCH_SCHEMAS = (
    {"type": "number", "minimum": 0, "maximum": LONGEST_BATCH},
    {"type": "string", "pattern": "^[0-9.,]"},
    {"enum": [False, "false", "no", "off"]},
)


def _batch(text: str) -> float:
    if text.strip().lower() in ("false", "no", "off", "0"):
        return 0
    with suppress(ValueError):
        if SHORTEST_BATCH <= (period := parse_number(text, fields.SECONDS)) <= LONGEST_BATCH:
            return period
    raise ValueError("must be a time from 10ms to 1h, such as 100ms, or false")


def _command_names(value: Any) -> tuple[str, ...]:
    names = value.split(",") if isinstance(value, str) else value
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise ValueError("must be all, none or a list of names")
    return tuple(name.strip().lower() for name in names)


class DeviceKeys(Section):
    """One instrument."""

    driver: Annotated[
        str | None,
        fields.scalar(
            partial(parse_driver, names=DRIVER_NAMES), {"enum": list(DRIVER_NAMES)}, FILE_SCHEMA
        ),
    ]
    """A built-in driver, a shipped profile, a profile file, or auto to find it by a scan."""
    port: Annotated[Path | str | None, fields.text(parse_serial_port)]
    """A device path, socket://host:port or rfc2217://host:port."""
    name: Annotated[str | None, fields.text()] = None
    """The display name; from the id if unset."""
    baud: Baud = None
    """The baud rate; the driver's if unset."""
    bytesize: ByteSize = None
    """Data bits; the driver's if unset."""
    parity: Parity = None
    """The parity; the driver's if unset."""
    stopbits: StopBits = None
    """Stop bits; the driver's if unset."""
    direction: Annotated[str, fields.one_of(*DIRECTIONS)] = "auto"
    """How the RS-485 transceiver switches to sending: by itself (auto), or by the RTS line."""
    echo: Switch | None = None
    """The adapter hears its own transmissions."""
    interval: Annotated[float, fields.duration(0.1)] = 10
    """Seconds between state messages."""
    aggregate: Annotated[str, fields.one_of("last", "mean")] = "last"
    """Publish the last sample of each interval, or the mean of all."""
    poll: Annotated[float | None, fields.duration(0)] = None
    """Seconds between polls; 0 is as fast as the bus allows. If unset, the interval."""
    timeout: Annotated[float | None, fields.duration(0.001)] = None
    """Seconds to wait for a reply, on top of its time on the wire; the driver's if unset."""
    pause: Annotated[float | None, fields.duration(0, LONGEST_WAIT)] = None
    """The least seconds of silence before each request; the driver's if unset."""
    open_delay: Annotated[float | None, fields.duration(0, LONGEST_WAIT)] = None
    """Seconds from opening the port to the first request; the driver's if unset."""
    offline_after: Annotated[float | None, fields.duration(0.1)] = None
    """Seconds of silence before a broadcasting device is offline; the driver's if unset."""
    on_demand: Switch | None = None
    """The instrument sends only when someone presses its key; the profile's if unset."""
    stream: Switch = False
    """Also publish every sample."""
    batch: Annotated[float, fields.scalar(_batch, *_BATCH_SCHEMAS)] = 0
    """Also publish every sample, in one message each period, such as 100ms."""
    history: Switch = False
    """Also publish every state on `history`, and keep it on disk until the broker has it."""
    readings: dict[str, ReadingKeys] = {}  # noqa: RUF012 (pydantic copies it)
    """By reading key or pattern: another name, a calibration, a deadband, or enabled: false."""
    commands: Annotated[
        tuple[str, ...] | None,
        fields.converted(_command_names, {"type": ["array", "string", "boolean"]}),
    ] = None
    """all, none, or a list of names. If unset: all, except risky ones such as factory_reset."""
