"""Simtec PSS-8 air data computer.

It talks unasked, in cycles of labels. A label is a group byte (1 to 3), a header byte, upper-case
hex digits and CR. The header is 0x80, plus a data flag times 16, plus the label's id. Data labels
have eight digits, a big-endian float; the status label ends the cycle and has four.

    01 85 "41A00000" 0D    calibrated airspeed, valid, 20 m/s
    01 8F "1000" 0D        status: QNH is set

The host sets QNH by sending a QNH label, in Pa, and gets the same label back; the manual does not
say when. It zeroes a sensor with `04`, the sensor's header, "F0F0" and CR, twice in a row within a
second.
"""

import math
import re
import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from types import MappingProxyType

from .base import Message, Output, Simulator, wire_time

# Group and id by key, in the order of sending.
LABELS = {
    "impact_pressure": (1, 0x1),
    "static_pressure": (1, 0x2),
    "angle_of_attack": (1, 0x3),
    "angle_of_sideslip": (1, 0x4),
    "calibrated_airspeed": (1, 0x5),
    "true_airspeed": (1, 0x6),
    "pressure_altitude": (1, 0x7),
    "mach": (1, 0x8),
    "static_air_temperature": (1, 0x9),
    "total_air_temperature": (1, 0xA),
    "delta_pressure_1": (1, 0xB),
    "delta_pressure_2": (1, 0xC),
    "pcb_temperature": (1, 0xD),
    "qnh": (1, 0xE),
    "climb_rate": (2, 0x1),
    "calibrated_airspeed_rate": (2, 0x5),
    "true_airspeed_rate": (2, 0x6),
    "uncorrected_impact_pressure": (3, 0x1),
    "uncorrected_static_pressure": (3, 0x2),
}
PSS8X_LABELS = (
    "impact_pressure",
    "static_pressure",
    "angle_of_attack",
    "angle_of_sideslip",
    "calibrated_airspeed",
    "true_airspeed",
    "pressure_altitude",
    "mach",
    "static_air_temperature",
    "total_air_temperature",
    "climb_rate",
    "calibrated_airspeed_rate",
)
# Command name and sensor by header byte.
ZEROINGS = {
    0x82: ("zero_airspeed", "impact_pressure"),
    0x83: ("zero_angle_of_attack", "angle_of_attack"),
    0x84: ("zero_angle_of_sideslip", "angle_of_sideslip"),
}
COMMAND = re.compile(rb"\x01\x8e[0-9A-F]{8}\r|\x04[\x82-\x84]F0F0\r")
LONGEST_COMMAND = 11
QNH_SET = 1 << 12
ZEROED = 1 << 13

ZEROING_WINDOW = 1.0
ZEROINGS_KEPT = 1000
CATCH_UP = 1.0  # cycles up to this late are still sent, so a busy machine keeps the average rate
LABELS_PER_PIECE = 4
RATE_STEP = 0.01  # rates of change are differences over this many seconds

STANDARD_QNH = 1013.25
SEA_LEVEL_DENSITY = 1.225
GAS_CONSTANT = 287.053
ZERO_CELSIUS = 273.15


class Acknowledges(Enum):
    """Where the QNH label that acknowledges a command comes."""

    AT_ONCE = auto()
    BEFORE_CYCLE = auto()  # just before the first label of the next cycle
    IN_CYCLE = auto()  # in its place among the labels of the next cycle
    AFTER_CYCLE = auto()  # after the status label and the stray bytes of the next cycle


@dataclass(kw_only=True, eq=False)
class Pss8(Simulator):
    """Stands in nearly calm air. A pinned value is sent as it is, even after zeroing."""

    WAYS = MappingProxyType(
        {"acknowledges": tuple(Acknowledges), "stray": (b"", b"\x00", b"\xff\x00\xfe")}
    )

    baud: int = 230_400
    rate: float = 100
    labels: Sequence[str] = PSS8X_LABELS
    status_label: bool = True
    deaf_while_sending: bool = False
    acknowledges: Acknowledges = Acknowledges.IN_CYCLE
    stray: bytes = b""  # follows each cycle, as when an RS-485 driver lets go of the line

    def __post_init__(self) -> None:
        super().__post_init__()
        if unknown := set(self.labels) - set(LABELS):
            raise ValueError(f"no such data label: {', '.join(sorted(unknown))}")
        if self.rate <= 0:
            raise ValueError(f"rate must be positive, not {self.rate}")
        self.qnh = STANDARD_QNH
        self.qnh_set = False
        self.zeroed = False
        self.zeroings: list[str] = []
        self.status_bits = 0
        self.flags: dict[str, int] = {}
        self.lost_commands = 0

        self._offsets = {sensor: 0.0 for _, sensor in ZEROINGS.values()}
        self._pulsed_bits = 0
        self._acknowledgement: Output | None = None  # waits for a cycle
        self._between_cycles: dict[str, float] = {}  # recorded with the cycle that follows
        self._first_zeroing: tuple[bytes, float] | None = None
        self._next_cycle = -math.inf
        self._sending_from = self._sending_until = -math.inf
        self._command_spoiled = False

    def pulse(self, bits: int) -> None:
        """Raise status bits for the next cycle only."""
        with self._lock:
            self._pulsed_bits |= bits

    @property
    def due(self) -> float:
        return self._next_cycle

    def _forget(self) -> None:
        # The offsets are in flash; only the flag that tells of them is lost.
        self.qnh = STANDARD_QNH
        self.qnh_set = self.zeroed = False
        self._acknowledgement = None
        self._first_zeroing = None

    def _parse(self, data: bytes, began: float, now: float) -> Iterator[bytes]:
        deaf = began < self._sending_until and now >= self._sending_from
        for byte in data:
            if 1 <= byte <= 4 or len(self._unparsed) == LONGEST_COMMAND:
                self._unparsed.clear()
                self._command_spoiled = False
            self._unparsed.append(byte)
            self._command_spoiled |= deaf
            if COMMAND.fullmatch(command := bytes(self._unparsed)):
                if self._command_spoiled:
                    self.lost_commands += 1
                else:
                    yield command

    def _obey(self, request: bytes, now: float) -> Message | None:
        first, self._first_zeroing = self._first_zeroing, None
        if request[0] == 1:
            return self._set_qnh(request)
        if first and first[0] == request and now - first[1] <= ZEROING_WINDOW:
            self._zero(*ZEROINGS[request[1]], now)
        else:
            self._first_zeroing = (request, now)
        return None

    def _set_qnh(self, request: bytes) -> Message | None:
        (pascals,) = struct.unpack(">f", bytes.fromhex(request[2:10].decode()))
        if not 0 < pascals < math.inf:
            return None
        self.qnh = pascals / 100
        self.qnh_set = True
        return Message(request, {"qnh": self.qnh})

    def _answer(self, reply: Message, at: float, baud: int) -> Output | None:
        output = Output(at, reply.data, baud, always_paced=self.deaf_while_sending)
        if self.acknowledges is Acknowledges.AT_ONCE:
            self._between_cycles = reply.values
            return output
        earlier = self._acknowledgement or output
        self._acknowledgement = output._replace(at=min(at, earlier.at))
        return None

    def _zero(self, command: str, sensor: str, now: float) -> None:
        self._offsets[sensor] = self._sensed(sensor, now)
        self._write_flash(now)
        self.zeroed = True
        self.zeroings.append(command)
        del self.zeroings[:-ZEROINGS_KEPT]

    def _advance(self, now: float) -> list[Output]:
        period = 1 / self.rate
        if now - self._next_cycle > CATCH_UP:
            self._next_cycle = now
        scheduled = self._next_cycle
        self._next_cycle += period
        if not self.powered or now < self._busy_until:
            return []
        labels = self._transmission(scheduled, now)
        if not self.deaf_while_sending:
            return [Output(now, b"".join(labels), self.baud)]

        self._sending_from = now
        self._sending_until = now + wire_time(sum(map(len, labels)), self.baud)
        # Catching up here would use up the quiet gap, the host's only chance to be heard.
        self._next_cycle = max(self._next_cycle, now + 0.95 * period, self._sending_until)
        return [
            Output(now, b"".join(labels[i : i + LABELS_PER_PIECE]), self.baud, always_paced=True)
            for i in range(0, len(labels), LABELS_PER_PIECE)
        ]

    def _transmission(self, scheduled: float, now: float) -> list[bytes]:
        """A cycle, its stray bytes, and the acknowledgement if one is due."""
        stray = [self.stray] if self.stray else []
        waiting = self._acknowledgement
        if waiting is None or now < waiting.at:
            return [*self._cycle(self.labels, scheduled), *stray]
        self._acknowledgement = None
        if self.acknowledges is Acknowledges.IN_CYCLE:
            return [*self._cycle((*self.labels, "qnh"), scheduled), *stray]
        if self.acknowledges is Acknowledges.BEFORE_CYCLE:
            self._between_cycles = {"qnh": self.qnh}
            return [waiting.data, *self._cycle(self.labels, scheduled), *stray]
        cycle = self._cycle(self.labels, scheduled)
        self._between_cycles = {"qnh": self.qnh}
        return [*cycle, *stray, waiting.data]

    def _cycle(self, keys: Sequence[str], scheduled: float) -> list[bytes]:
        air = self._air_data(scheduled)
        labels = []
        carried, self._between_cycles = self._between_cycles, {}
        for key, (group, label_id) in LABELS.items():
            if key in keys:
                to_wire = 100 if key == "qnh" else 1
                packed = struct.pack(">f", self.fixed.get(key, air[key]) * to_wire)
                header = 0x80 | (self.flags.get(key, 0) & 7) << 4 | label_id
                labels.append(b"%c%c%08X\r" % (group, header, int.from_bytes(packed)))
                carried[key] = struct.unpack(">f", packed)[0] / to_wire
        status = self.status_bits | self._pulsed_bits | QNH_SET * self.qnh_set
        status |= ZEROED * self.zeroed
        self._pulsed_bits = 0
        if self.status_label:
            labels.append(b"\x01\x8f%04X\r" % (status & 0xFFFF))
        self._record(carried)
        return labels

    def _sensed(self, sensor: str, now: float) -> float:
        """What a sensor that can be zeroed feels, before its offset is taken off."""
        if sensor != "impact_pressure":
            return self._measure(sensor, now, centre=1.0, swing=3.0, period=11)
        airspeed = self._measure("calibrated_airspeed", now, centre=1.1, swing=0.7, period=17)
        return self.fixed.get(sensor, SEA_LEVEL_DENSITY / 2 * airspeed**2)

    def _pitot_static(self, now: float) -> tuple[float, float, float, float]:
        """Impact and static pressure, airspeed and altitude, for slow flight in standard air."""
        impact = self._sensed("impact_pressure", now) - self._offsets["impact_pressure"]
        static = self._measure("static_pressure", now, centre=97_000, swing=12, period=60)
        airspeed = math.sqrt(2 * max(impact, 0) / SEA_LEVEL_DENSITY)
        altitude = 44_330.77 * (1 - math.pow(max(static, 0) / (self.qnh * 100), 0.190263))
        return (
            impact,
            static,
            self.fixed.get("calibrated_airspeed", airspeed),
            self.fixed.get("pressure_altitude", altitude),
        )

    def _air_data(self, now: float) -> dict[str, float]:
        impact, static, airspeed, altitude = self._pitot_static(now)
        _, _, next_airspeed, next_altitude = self._pitot_static(now + RATE_STEP)
        acceleration = (next_airspeed - airspeed) / RATE_STEP
        celsius = self._measure("static_air_temperature", now, centre=18, swing=1, period=240)
        # The floors keep the other labels coming when a test pins something impossible.
        kelvin = max(celsius + ZERO_CELSIUS, 1)
        thinness = math.sqrt(SEA_LEVEL_DENSITY * GAS_CONSTANT * kelvin / max(static, 1))
        mach = airspeed * thinness / math.sqrt(1.4 * GAS_CONSTANT * kelvin)
        return {
            "impact_pressure": impact,
            "static_pressure": static,
            "angle_of_attack": self._vane("angle_of_attack", now),
            "angle_of_sideslip": self._vane("angle_of_sideslip", now),
            "calibrated_airspeed": airspeed,
            "true_airspeed": airspeed * thinness,
            "pressure_altitude": altitude,
            "mach": mach,
            "static_air_temperature": celsius,
            "total_air_temperature": celsius + 0.2 * kelvin * mach**2,
            "delta_pressure_1": impact * 0.1,
            "delta_pressure_2": impact * -0.05,
            "pcb_temperature": celsius + 9,
            "qnh": self.qnh,
            "climb_rate": (next_altitude - altitude) / RATE_STEP,
            "calibrated_airspeed_rate": acceleration,
            "true_airspeed_rate": acceleration * thinness,
            "uncorrected_impact_pressure": impact * 0.99,
            "uncorrected_static_pressure": static + impact * 0.01,
        }

    def _vane(self, key: str, now: float) -> float:
        return self._sensed(key, now) - self._offsets[key]
