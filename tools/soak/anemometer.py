"""An instrument that the bridge knows only from a profile."""

import math
from dataclasses import dataclass
from functools import reduce
from operator import xor

from bridge.simulators.base import Output, Simulator

PERIOD = 0.25


@dataclass(kw_only=True, eq=False)
class Anemometer(Simulator):
    """Sends the apparent wind as NMEA 0183's MWV sentence."""

    baud: int = 4800
    _next_sentence = -math.inf

    @property
    def due(self) -> float:
        return self._next_sentence

    def _advance(self, now: float) -> list[Output]:
        self._next_sentence = now + PERIOD
        if not self.powered:
            return []
        angle = round(self._measure("angle", now, centre=180, swing=90, period=40), 1)
        knots = round(self._measure("speed", now, centre=12, swing=6, period=25), 2)
        self._record({"apparent_wind_angle": angle, "apparent_wind_speed": knots})
        body = b"WIMWV,%.1f,R,%.2f,N,A" % (angle, knots)
        return [Output(now, b"$%s*%02X\r\n" % (body, reduce(xor, body)), self.baud)]
