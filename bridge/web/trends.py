"""The last few minutes of each main measurement, for the page's small plots."""

import asyncio
import math
from array import array
from collections.abc import Sequence
from typing import Any

from bridge.device.device import Device

POINTS = 90
STEP = 2.0


class Trends:
    def __init__(self, devices: Sequence[Device[Any]]) -> None:
        self._devices = devices
        self._points: dict[tuple[str, str], array[float]] = {}

    def of(self, device_id: str, key: str) -> Sequence[float]:
        """Oldest first, with NaN where there was no value."""
        return self._points.get((device_id, key), ())

    async def run(self) -> None:
        while True:
            await asyncio.sleep(STEP)
            for device in self._devices:
                self._note(device)
                await asyncio.sleep(0)

    def _note(self, device: Device[Any]) -> None:
        values = device.peek().values
        for key, reading in device.catalog.readings.items():
            if reading.is_measured and not reading.is_secondary:
                points = self._points.setdefault((device.settings.id, key), array("d"))
                value = values.get(key)
                points.append(value if isinstance(value, float | int) else math.nan)
                del points[:-POINTS]
