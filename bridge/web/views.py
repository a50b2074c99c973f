"""A device's snapshot as the templates and the API show it."""

import re
from collections.abc import Iterator
from enum import IntEnum, auto
from functools import cached_property
from typing import NamedTuple

from bridge.device import Snapshot
from bridge.model.commands import Action, Command
from bridge.model.payloads import displayed, round_values
from bridge.model.readings import Json, Kind, Quality, Reading
from bridge.web.trends import Plot, Trends

# By a phrase of the problem's text, the first that fits. Other problems name their step themselves.
NEXT_STEPS = {
    "no such device": "Plug the adapter in, or correct the device's port.",
    "it is busy": "Stop the other program, such as a second bridge, ModemManager or getty.",
    "it is not a serial port": "Correct the device's port.",
    "its port": "Check the adapter, or the serial server and its network. The bridge keeps trying.",
    "no reply": "Check the power, the wires, the address and the baud rate. The traffic shows "
    "whether any byte comes back.",
    "a reply came, but": "Check the baud rate, the parity and the driver, and that no two "
    "instruments have one address.",
    "no sample for": "Check the power and the wires. If the traffic shows bytes, check the baud "
    "rate and the driver.",
    "the instrument refuses": "In the profile, check whether that is an input or a holding "
    "register. Register numbers start at 0.",
    "late replies": "Raise the timeout of this device.",
    "after a bug": "Please report it, with the log.",
}
_HARD_TO_UNDO = re.compile("address|zero|tare|calibrat")
_STILL_TRUE = (Quality.ABOVE_RANGE, Quality.BELOW_RANGE)  # the value is kept, so no fault is shown


class Urgency(IntEnum):
    OFFLINE = auto()
    FAULTY = auto()
    WELL = auto()


class Fault(NamedTuple):
    text: str
    next_step: str | None = None


class Row(NamedTuple):
    reading: Reading
    value: str
    quality: str | None


class Control(NamedTuple):
    command: Command
    accepts: Json
    asks_first: bool
    current: str | None  # the value that the instrument has now


class DeviceView:
    def __init__(self, snapshot: Snapshot, trends: Trends) -> None:
        self.snapshot = snapshot
        self.settings = snapshot.description.settings
        self._readings = snapshot.description.readings
        self._trends = trends

    @property
    def urgency(self) -> Urgency:
        if not self.snapshot.online:
            return Urgency.OFFLINE
        return Urgency.FAULTY if self.faults else Urgency.WELL

    @property
    def model(self) -> str:
        return self.snapshot.description.identity.get("model") or self.settings.driver.title

    @cached_property
    def faults(self) -> list[Fault]:
        faults = [
            Fault(text, next((step for cue, step in NEXT_STEPS.items() if cue in text), None))
            for text in self.snapshot.problems
        ]
        if not self.snapshot.online:
            return faults or [Fault("offline: the instrument has not been heard yet")]
        readings, values = self._readings.values(), self.snapshot.values
        if raised := [r.name for r in readings if r.kind is Kind.FAULT and values.get(r.key)]:
            text = f"the instrument reports: {', '.join(raised)}"
            faults.append(Fault(text, "Look this fault up in the instrument's manual."))
        marked = [
            f"{self._readings[key].name} is {quality.replace('_', ' ')}"
            for key, quality in self.snapshot.quality.items()
            if quality not in _STILL_TRUE and key in self._readings
        ]
        if marked:
            step = None if faults else "Check the sensor and its connection."
            faults.append(Fault(", ".join(marked), step))
        return faults

    def rows(self, *, secondary: bool = False) -> Iterator[Row]:
        for key, reading in self._readings.items():
            if reading.is_secondary == secondary and reading.kind is not Kind.FAULT:
                quality = self.snapshot.quality.get(key)
                yield Row(reading, self._shown(reading), quality and quality.replace("_", " "))

    def plot(self, reading: Reading) -> Plot | None:
        return self._trends.plot(self.settings.id, reading.key, reading.precision)

    def controls(self) -> Iterator[Control]:
        for command in self.snapshot.description.commands:
            key = command.shows or ""
            current = self.snapshot.description.identity.get(key)
            if self.snapshot.values.get(key) is not None:
                current = self._shown(self._readings[key])
            yield Control(command, command.accepts(), asks_first(command), current)

    def counts(self) -> dict[str, int]:
        counters = self.snapshot.counters
        rejected = {f"Rejected ({why})": n for why, n in counters.rejected.items()}
        return {
            "Samples": counters.frames,
            "Bytes received": counters.received_bytes,
            "Timeouts": counters.timeouts,
            "Reconnects": counters.reconnects,
            **(rejected or {"Rejected": 0}),
            **{f"Dropped ({what})": n for what, n in counters.dropped.items()},
        }

    def _shown(self, reading: Reading) -> str:
        value = self.snapshot.values.get(reading.key)
        if reading.is_flag and value is not None:
            return "yes" if value else "no"
        return displayed(value, reading.precision, reading.digits)


def asks_first(command: Command) -> bool:
    """A profile names its commands freely, so any that takes no value may be a zeroing."""
    return command.guarded or isinstance(command, Action) or bool(_HARD_TO_UNDO.search(command.key))


def as_json(device: Snapshot) -> Json:
    description, settings = device.description, device.description.settings
    return {
        "id": settings.id,
        "name": settings.name,
        "driver": settings.driver.name,
        **dict.fromkeys(("model", "serial", "firmware")),
        **description.identity,
        "port": settings.port,
        "line": str(device.line),
        "online": device.online,
        "problems": list(device.problems),
        "values": round_values(device.values, description.readings.get),
        "quality": dict(device.quality),
        "readings": {
            key: {"name": reading.name, "unit": reading.unit}
            for key, reading in description.readings.items()
        },
        "commands": {command.key: command.accepts() for command in description.commands},
        "last_result": device.last_result,
        "counters": device.counters,
    }
