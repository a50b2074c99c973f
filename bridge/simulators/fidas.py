"""Palas Fidas dust monitor: Bayern-Hessen telegrams, with Palas's channels and control letters.

    MD01 064 +2914-02 40 00 6665728 xx    PM10 is 0.02914 mg/m³, auto mode, no fault

The operating byte is 40 in auto mode, 01 when idle and 08 while calibrating. `ST<address> <letter>`
is never answered: M, A and K choose auto, idle and calibration, and R restarts the instrument.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from .base import Message
from .bayern_hessen import BayernHessen
from .palas import PalasMonitor

MODE_BYTES = {"auto": 0x40, "idle": 0x01, "calibration": 0x08}
MODE_LETTERS = {"M": "auto", "A": "idle", "K": "calibration"}


@dataclass(kw_only=True, eq=False)
class Fidas(PalasMonitor, BayernHessen):
    """`PalasMonitor` comes first, so that its `_channel` gives the values."""

    REQUESTS = (*BayernHessen.REQUESTS, re.compile(rb"ST(\d{3}) [AKMR]"))
    TAIL = "xx"

    serial: str = "6665728"
    channels: Sequence[int] = (*range(60, 66), 20, 23, 24, 26, 27, *range(40, 48))

    def _obey(self, request: bytes, now: float) -> Message | None:
        self.tick(now)
        if request[1:3] == b"DA":
            return super()._obey(request, now)
        letter = chr(request[7])
        if letter == "R":
            self._restart()
        else:
            self._switch_to(MODE_LETTERS[letter], now)
        return None

    def _operating_status(self) -> int:
        return MODE_BYTES[self.mode]
