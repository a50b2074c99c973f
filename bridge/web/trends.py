"""The last few minutes of each main measurement, and their plots."""

import asyncio
import math
import time
from array import array
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from itertools import groupby
from typing import NamedTuple

from bridge.device import Snapshot
from bridge.model.payloads import timestamp

POINTS = 150
STEP = 2.0
LARGEST = 1e300  # a larger value could overflow the scale, so it is a gap, as NaN is
SIDE = 1000  # of a plot's square, which the page stretches to fit


class Plot(NamedTuple):
    lines: list[str]  # the points of one polyline for each stretch without a gap
    scale: list[str]  # evenly spaced, from the top down
    times: list[str]  # evenly spaced, from left to right


class Trends:
    def __init__(self, snapshots: Callable[[], Iterable[Snapshot]]) -> None:
        self._snapshots = snapshots
        self._values: dict[tuple[str, str], array[float]] = {}  # NaN where there was none
        self._times: deque[float] = deque(maxlen=POINTS)  # monotonic; all series end at the last

    def plot(self, device_id: str, key: str, precision: int | None) -> Plot | None:
        points = zip(
            reversed(self._times), reversed(self._values.get((device_id, key), ())), strict=False
        )
        offset = time.time() - time.monotonic()
        return plot_of([(at + offset, value) for at, value in points][::-1], precision)

    async def run(self) -> None:
        while True:
            await asyncio.sleep(STEP)
            self._times.append(time.monotonic())
            noted: set[tuple[str, str]] = set()
            for device in self._snapshots():
                noted.update(self._note(device))
                await asyncio.sleep(0)
            for gone in self._values.keys() - noted:  # by a reload
                del self._values[gone]

    def _note(self, device: Snapshot) -> Iterable[tuple[str, str]]:
        for key, reading in device.description.readings.items():
            if reading.is_quantity and not reading.is_secondary:
                name, value = (device.description.settings.id, key), device.values.get(key)
                values = self._values.setdefault(name, array("d"))
                values.append(value if isinstance(value, float | int) else math.nan)
                del values[:-POINTS]
                yield name


def plot_of(points: Sequence[tuple[float, float]], precision: int | None) -> Plot | None:
    """`points` are Unix times and values, the oldest first. None until two have a value."""
    known = [value for _, value in points if abs(value) < LARGEST]
    if len(known) < 2:
        return None
    bottom, steps, step = _scale(min(known), max(known), precision)
    start, end = points[0][0], points[-1][0]

    def place(at: float, value: float) -> str:
        height = (value / step - bottom) / steps
        return f"{SIDE * (at - start) / (end - start):.0f},{SIDE * (1 - height):.0f}"

    stretches = groupby(points, lambda point: abs(point[1]) < LARGEST)
    form = f"z.{max(0, -math.floor(math.log10(step)))}f" if 1e-7 < step < 1e9 else "z.7g"
    return Plot(
        lines=[" ".join(place(*p) for p in part) for is_known, part in stretches if is_known],
        scale=[format((bottom + index) * step, form) for index in range(steps, -1, -1)],
        times=[timestamp(at) for at in (start, (start + end) / 2, end)],
    )


def _scale(low: float, high: float, precision: int | None) -> tuple[int, int, float]:
    """Two to four round steps that hold the values: the bottom in steps, their count, a step.

    A step is at least the last digit that is shown, so that noise below it looks flat.
    """
    finest = max(abs(low), abs(high)) * 1e-5 if precision is None else 10.0**-precision
    rough = max((high - low) / 3, finest, abs(high) * 1e-12, 1e-30) if low or high else finest or 1
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= rough * 0.999)
    bottom, top = math.floor(low / step + 1e-6), math.ceil(high / step - 1e-6)
    if top <= bottom:
        return bottom - 1, 2, step
    return bottom, max(top - bottom, 2), step
