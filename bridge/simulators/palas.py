"""A Palas dust monitor, whichever protocol it speaks: its channels, modes and faults.

Channels 0 to 7 are the eight faults, and -9999 stands for a missing value.

Assumed: it starts in auto mode, and the numbers in its mode channel are those of `MODE_CODES`.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from .base import Output, Simulator

MISSING = -9999.0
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


class _Switch(NamedTuple):
    """A mode that was commanded and does not show yet."""

    mode: str
    at: float


@dataclass(kw_only=True, eq=False)
class PalasMonitor(Simulator):
    """Subclasses add the protocol."""

    mode_delay: float = 1.0  # seconds from a command to the new mode

    def __post_init__(self) -> None:
        super().__post_init__()
        self.mode = "auto"
        self.faults = 0  # bit n is the fault of channel n
        self.restarts = 0
        self._switch: _Switch | None = None

    @property
    def due(self) -> float:
        return self._switch.at if self._switch else math.inf

    def _advance(self, now: float) -> list[Output]:
        if self._switch and now >= self._switch.at:
            self.mode, self._switch = self._switch.mode, None
        return []

    def _forget(self) -> None:
        self.mode, self._switch = "auto", None

    def _switch_to(self, mode: str, now: float) -> None:
        self._switch = _Switch(mode, now + self.mode_delay)

    def _restart(self) -> None:
        self._forget()
        self.restarts += 1

    def _channel(self, channel: int, now: float) -> tuple[str | None, float, int]:
        """Its key, its value as published, and how many powers of ten smaller it is when sent."""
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
        return None, MISSING, 0
