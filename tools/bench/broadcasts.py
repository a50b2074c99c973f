"""What the broadcasting instruments send, and how to know it again at the subscriber.

Time passes in ticks, with one message from each instrument in each tick. One reading carries the
tick's number. All others change with each message, and differ between the instruments.
"""

import math
import struct
from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cache, lru_cache, reduce
from operator import xor
from typing import Any, NamedTuple

from bridge.simulators.pss8 import LABELS, PSS8X_LABELS, Pss8

RECORDING_LENGTH = 4001
STAGGER = 13  # messages between neighbours, so that a value under the wrong device shows
SEVEN_DIGITS = 5.01e-7  # the most that rounding changes a value, whichever way ties go


class Recorded(NamedTuple):
    data: bytes
    values: dict[str, float]


def has_values(sample: Mapping[str, Any], values: Mapping[str, Any]) -> bool:
    """Whether `sample` has these readings, right to seven digits, and nothing else."""
    return sample.keys() == values.keys() and all(
        isinstance(sample[key], float | int)
        and math.isclose(sample[key], value, rel_tol=SEVEN_DIGITS)
        if isinstance(value, float | int)
        else sample[key] == value
        for key, value in values.items()
    )


class Broadcast(ABC):
    """A kind of instrument that sends without being asked."""

    driver: str
    baud: int
    tick_key: str
    tick_zero: float
    tick_step: float

    @abstractmethod
    def message(self, index: int, tick: int) -> bytes: ...

    @abstractmethod
    def values(self, index: int, tick: int) -> dict[str, Any]:
        """All readings of that message but the tick's own."""

    def tick_of(self, index: int, sample: Mapping[str, Any]) -> int | None:
        """The tick in which these readings were sent, or None if they never were."""
        others = dict(sample)
        if not isinstance(carrier := others.pop(self.tick_key, None), float | int):
            return None
        tick = round((carrier - self.tick_zero) / self.tick_step)
        is_exact = math.isclose(carrier, self._carrier(tick), rel_tol=SEVEN_DIGITS)
        return tick if is_exact and has_values(others, self.values(index, tick)) else None

    def _carrier(self, tick: int) -> float:
        return self.tick_zero + tick * self.tick_step


class AirData(Broadcast):
    """A PSS-8 cycle: eleven labels from the simulator, one for the tick, and the status label."""

    driver = "pss8"
    baud = Pss8.baud
    # A tick is a possible value with seven digits like any other, and survives a 32-bit float.
    tick_key, tick_zero, tick_step = PSS8X_LABELS[-1], 10, 0.00001
    pinned: tuple[tuple[str, float], ...] = ()

    def message(self, index: int, tick: int) -> bytes:
        return self._recorded(index, tick).data + _last_labels(self._carrier(tick))

    def values(self, index: int, tick: int) -> dict[str, Any]:
        return self._recorded(index, tick).values

    def _recorded(self, index: int, tick: int) -> Recorded:
        return _recording(self.pinned)[(tick + index * STAGGER) % RECORDING_LENGTH]


class UnpluggedAirData(AirData):
    """Its thermometer's cable is off, so each cycle has an impossible temperature."""

    pinned = (("total_air_temperature", 1234.5),)

    def values(self, index: int, tick: int) -> dict[str, Any]:
        return super().values(index, tick) | _too_high("total_air_temperature")


def _too_high(key: str) -> dict[str, Any]:
    return {key: None, "quality": {key: "invalid_high"}}


@cache
def _recording(pinned: tuple[tuple[str, float], ...]) -> list[Recorded]:
    simulator = Pss8(labels=PSS8X_LABELS[:-1], status_label=False, fixed=dict(pinned))
    cycles = []
    for _ in range(RECORDING_LENGTH):
        (output,) = simulator.tick(max(simulator.due, 0))
        cycles.append(Recorded(output.data, simulator.sent[-1] | {"status": 0}))
    return cycles


@lru_cache(maxsize=1)
def _last_labels(carrier: float) -> bytes:
    page, label_id = LABELS[AirData.tick_key]
    digits = int.from_bytes(struct.pack(">f", carrier))
    return b"%c%c%08X\r\x01\x8f0000\r" % (page, 0x80 | label_id, digits)


class Wind(Broadcast):
    """A line of text for a shipped profile: five readings, with a checksum and `valid_if`."""

    driver = "gill_windsonic"
    baud = 115200
    tick_key, tick_zero, tick_step = "sound_speed", 300, 0.01

    def message(self, index: int, tick: int) -> bytes:
        direction, speed, temperature, status = self._sent(index, tick).values()
        fields = direction, speed, self._carrier(tick), temperature, status
        body = b"A,%03d,%06.2f,M,%+07.2f,%+07.2f,%02d," % fields
        return b"\x02%s\x03%02X\r\n" % (body, reduce(xor, body))

    def values(self, index: int, tick: int) -> dict[str, Any]:
        return self._sent(index, tick)

    def _sent(self, index: int, tick: int) -> dict[str, float]:
        step = tick + index * STAGGER
        return {
            "wind_direction": step % 360,
            "wind_speed": step * 7 % 3001 / 100,
            "sonic_temperature": (step * 3 % 4001 - 1000) / 100,
            "status": 0,
        }


class UnpluggedWind(Wind):
    """Each line has an impossible direction."""

    def values(self, index: int, tick: int) -> dict[str, Any]:
        return super().values(index, tick) | _too_high("wind_direction")

    def _sent(self, index: int, tick: int) -> dict[str, float]:
        return super()._sent(index, tick) | {"wind_direction": 777}


AIR_DATA, WIND = AirData(), Wind()
AIR_DATA_UNPLUGGED, WIND_UNPLUGGED = UnpluggedAirData(), UnpluggedWind()
