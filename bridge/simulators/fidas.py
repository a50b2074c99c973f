"""Palas Fidas dust monitor: Bayern-Hessen telegrams, with Palas's channels and control letters.

    MD01 064 +2914-02 40 00 6665728 xx    PM10 is 0.02914 mg/m³, auto mode, no fault

The operating byte is 40 in auto mode, 01 when idle and 08 while calibrating. Channels 0 to 7 repeat
the bits of the fault byte, and -9999 stands for a missing value. `ST<address> <letter>` is never
answered: M, A and K choose auto, idle and calibration, and R restarts the instrument.

Assumed: it starts in auto mode, and the numbers in its mode channel are those of `MODE_CODES`.
"""

import math
import re
from collections.abc import Mapping, Sequence

from .base import Message, Output
from .bayern_hessen import BayernHessen

MODE_BYTES = {"auto": 0x40, "idle": 0x01, "calibration": 0x08}
MODE_LETTERS = {"M": "auto", "A": "idle", "K": "calibration"}
MODE_CODES = {"auto": 1, "idle": 3, "calibration": 4}
MODE_CHANNEL = 22
MICROGRAMS_TO_MILLIGRAMS = 3

# Key, usual value and how far it strays.
GAUGES = {
    20: ("velocity", 9.3, 0.2),
    21: ("coincidence", 1.5, 1.0),
    23: ("pump_output", 42, 2),
    24: ("iads_temperature", 28, 2),
    25: ("channel_deviation", 0.2, 0.3),
    26: ("led_temperature", 35, 1),
    27: ("flow_rate", 4.8, 0.03),
    28: ("cpc_particle_count", 5200, 900),
    29: ("sauter_diameter", 0.9, 0.2),
    30: ("heater_temperature", 40, 2),
    40: ("temperature", 14, 2),
    41: ("humidity", 62, 5),
    42: ("wind_speed", 11, 7),
    43: ("wind_direction", 230, 40),
    44: ("precipitation_intensity", 0, 0),
    45: ("precipitation_type", 0, 0),
    46: ("dew_point", 6.8, 1),
    47: ("air_pressure", 1004, 3),
    48: ("wind_signal_quality", 98, 2),
    60: ("particle_count", 210, 60),
}
# Key and usual value in µg/m³. They rise and fall together, so coarse never drops below fine.
MASSES = {
    52: ("pm2_5_1s", 17.9),
    53: ("pm10_1s", 29.6),
    54: ("pm1_10s", 9.9),
    55: ("pm2_5_10s", 17.6),
    56: ("pm10_10s", 28.8),
    57: ("pm_total_10s", 33.5),
    58: ("pm2_5_60s", 17.4),
    59: ("pm10_60s", 29.3),
    61: ("pm1", 9.8),
    62: ("pm2_5", 17.7),
    63: ("pm4", 25.7),
    64: ("pm10", 29.1),
    65: ("pm_total", 33.2),
    **{channel: (f"pm_channel_{channel}", channel / 4) for channel in range(66, 101)},
}
FIRST_SIZE_BIN = 110
DEFAULT_CHANNELS = (*range(60, 66), 20, 23, 24, 26, 27, *range(40, 48))


class Fidas(BayernHessen):
    REQUESTS = (*BayernHessen.REQUESTS, re.compile(rb"ST(\d{3}) [AKMR]"))
    TAIL = "xx"

    def __init__(
        self,
        *,
        address: int | None = None,
        serial: str = "6665728",
        channels: Sequence[int] = DEFAULT_CHANNELS,
        mode_delay: float = 1.0,
        baud: int | None = None,
        seed: int = 0,
        fixed: Mapping[str, float] | None = None,
    ) -> None:
        super().__init__(
            address=address, serial=serial, channels=channels, baud=baud, seed=seed, fixed=fixed
        )
        self.mode = "auto"
        self.mode_delay = mode_delay
        self.restarts = 0
        self._next_mode = "auto"
        self._next_mode_at = math.inf

    @property
    def due(self) -> float:
        return self._next_mode_at

    def _advance(self, now: float) -> list[Output]:
        self.mode = self._next_mode
        self._next_mode_at = math.inf
        return []

    def _forget(self) -> None:
        self.mode = "auto"
        self._next_mode_at = math.inf

    def _obey(self, request: bytes, now: float) -> Message | None:
        self.tick(now)
        if request[1:3] == b"DA":
            return super()._obey(request, now)
        letter = chr(request[-4])
        if letter == "R":
            self._forget()
            self.restarts += 1
        else:
            self._next_mode = MODE_LETTERS[letter]
            self._next_mode_at = now + self.mode_delay
        return None

    def _operating_status(self) -> int:
        return MODE_BYTES[self.mode]

    def _channel(self, channel: int, now: float) -> tuple[str | None, float, int]:
        if channel < 8:
            return None, self.faults >> channel & 1, 0
        if channel == MODE_CHANNEL:
            return "mode_code", self.fixed.get("mode_code", MODE_CODES[self.mode]), 0
        if channel in GAUGES:
            key, centre, swing = GAUGES[channel]
            return key, self._measure(key, now, centre, swing, period=150), 0
        dustiness = 1 + 0.4 * self._wander("dust", now, period=100)
        if channel in MASSES:
            key, usual = MASSES[channel]
            return key, self.fixed.get(key, usual * dustiness), MICROGRAMS_TO_MILLIGRAMS
        if channel >= FIRST_SIZE_BIN:
            key, usual = f"size_bin_{channel}", 30 * 0.87 ** (channel - FIRST_SIZE_BIN)
            return key, self.fixed.get(key, usual * dustiness), 0
        return super()._channel(channel, now)
