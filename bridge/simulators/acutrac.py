"""SSI Acu-Trac Smart 485 level transducer.

It only talks. Each message starts with the sender's id, 143, and ends with a byte that brings the
sum of all bytes to zero, modulo 256.

    143 254 <recipient> 14 190 12 <level> <measurement> <serial> <check>    twice a second
    143 96 <fuel level> <check>                                             every ten seconds

Level (in %) and measurement are big-endian 16-bit counts of eighths, the serial number is eight
ASCII digits, and the fuel level is one byte of half percents.
"""

import math
import re
import struct
from dataclasses import dataclass

from .base import Message, Output, Simulator, next_turn

SENDER = 143
MEASUREMENT_HEADER = bytes([SENDER, 254, 177, 14, 190, 12])
MEASUREMENT_PERIOD = 0.5
FIRST_PID96 = 2.0  # sooner than the period, so that nobody waits ten seconds to see one
TANK_SIZE = 150


def _with_check(body: bytes) -> bytes:
    return body + bytes([-sum(body) % 256])


def _counts(value: float, per_unit: int, most: int) -> int:
    return round(min(max(value * per_unit, 0), most))


@dataclass(kw_only=True, eq=False)
class Acutrac(Simulator):
    serial: str = "00033275"
    pid96_period: float = 10.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not re.fullmatch(r"[0-9]{1,8}", self.serial):
            raise ValueError(f"serial must be up to 8 digits, not {self.serial!r}")
        if self.pid96_period <= 0:
            raise ValueError(f"pid96_period must be positive, not {self.pid96_period}")
        self._identity = self.serial
        self.serial = self.serial.zfill(8)
        self._next_measurement = -math.inf
        self._next_pid96: float | None = None  # set at the first tick after a power-up

    @property
    def due(self) -> float:
        return min(self._next_measurement, self._next_pid96 or math.inf)

    def _forget(self) -> None:
        self._next_measurement, self._next_pid96 = -math.inf, None

    def _advance(self, now: float) -> list[Output]:
        if self._next_pid96 is None:
            self._next_pid96 = now + min(FIRST_PID96, self.pid96_period)
        level = self._measure("level", now, centre=55, swing=20, period=300)
        messages = []
        if now >= self._next_measurement:
            self._next_measurement = next_turn(self._next_measurement, MEASUREMENT_PERIOD, now)
            messages.append(self._measurement(level))
        if now >= self._next_pid96:
            self._next_pid96 = next_turn(self._next_pid96, self.pid96_period, now)
            messages.append(self._pid96(level))
        if not self.powered:
            return []
        for message in messages:
            self._record(message.values)
        return [Output(now, message.data, self.baud) for message in messages]

    def _measurement(self, level: float) -> Message:
        volume = self.fixed.get("measurement", level / 100 * TANK_SIZE)
        eighths = _counts(level, 8, 0xFFFF), _counts(volume, 8, 0xFFFF)
        body = MEASUREMENT_HEADER + struct.pack(">HH", *eighths) + self.serial.encode()
        return Message(_with_check(body), {"level": eighths[0] / 8, "measurement": eighths[1] / 8})

    def _pid96(self, level: float) -> Message:
        halves = _counts(self.fixed.get("fuel_level", level), 2, 0xFF)
        return Message(_with_check(bytes([SENDER, 96, halves])), {"fuel_level": halves / 2})
