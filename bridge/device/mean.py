"""`aggregate: mean`: each measurement over the samples since the previous state."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from bridge.device.catalog import Catalog
from bridge.device.current_values import View
from bridge.model.payloads import round_values
from bridge.model.readings import FLOAT32_DIGITS, Json, Kind, Quality, Reading, Sample

BATCH = 64  # samples are summed by the column, which is several times cheaper than one by one
MORE_DECIMALS = 4  # in a mean than in its samples
SUM_NOISE = 1e-12  # of the largest sample: 0.1, 0.2 and -0.3 would give a mean of 1.85e-17


def _decimals(number: float) -> int:
    return len(f"{Decimal(repr(number)).normalize():f}".partition(".")[2])


@dataclass(slots=True)
class _Sums:
    count: int = 0
    total: float = 0
    north: float = 0
    east: float = 0
    lowest: float = math.inf
    highest: float = -math.inf
    doubt: Quality | None = None

    def add(self, column: list[float], kind: Kind) -> None:
        self.count += len(column)
        if kind is Kind.BEARING:
            self.north += sum(math.cos(math.radians(bearing)) for bearing in column)
            self.east += sum(math.sin(math.radians(bearing)) for bearing in column)
        else:
            self.total += sum(column)
            self.lowest = min(self.lowest, *column)
            self.highest = max(self.highest, *column)

    def mean(self, reading: Reading) -> float | None:
        if reading.kind is not Kind.BEARING:
            mean = self.total / self.count
            if not math.isfinite(mean):
                return None  # the sum has overflowed
            if reading.digits <= FLOAT32_DIGITS:
                return mean if abs(mean) > SUM_NOISE * max(-self.lowest, self.highest) else 0.0
            # With so many digits, the payload would show the noise of the sum in any mean.
            places = max(_decimals(self.lowest), _decimals(self.highest)) + MORE_DECIMALS
            return min(max(round(mean, places) + 0.0, self.lowest), self.highest)
        if math.hypot(self.north, self.east) < 1e-9 * self.count:
            return None  # opposite directions have no mean
        return round(math.degrees(math.atan2(self.east, self.north)), 4) % 360


class Mean:
    """Sums the samples of one interval, and puts their means into its state."""

    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog
        self._batch: list[Mapping[str, Any]] = []
        self._sums: dict[str, _Sums] = {}
        self._last_quality: Mapping[str, Quality] = {}  # which is in the sums already
        self._modes: Json = {}
        self._count = 0
        # A reading that has not come again keeps the summary that it had.
        self._shown: dict[str, _Sums] = {}
        self._shown_count = 0

    def add(self, sample: Sample) -> None:
        self._batch.append(sample.values)
        if sample.quality and sample.quality != self._last_quality:
            self._last_quality = sample.quality
            for key, quality in sample.quality.items():
                if quality.keeps_value and key in self._catalog.readings:
                    self._sums.setdefault(key, _Sums()).doubt = quality
        if len(self._batch) == BATCH:
            self._sum_batch()

    def close(self, view: View) -> Json:
        """Put the means into `view`, and return what else the state gains."""
        self._sum_batch()
        readings = self._catalog.readings
        modes = {key: view.values[key] for key, reading in readings.items() if reading.options}
        # After a change of mode, a reading that is now null gets no mean from the old mode.
        gone = view.expired | {
            k for k, v in view.values.items() if v is None and modes != self._modes
        }
        current = {k: sums for k, sums in self._shown.items() if view.values[k] is not None}
        self._shown = {k: s for k, s in (current | self._sums).items() if s.count and k not in gone}
        self._shown_count = self._count or (self._shown_count if self._shown else 0)
        for key, sums in self._shown.items():
            was_null = view.values[key] is None
            view.values[key] = sums.mean(readings[key])
            if view.values[key] is None:
                view.quality[key] = Quality.INVALID
            elif was_null:
                view.quality[key] = Quality.SUSPECT
            elif sums.doubt:
                view.quality.setdefault(key, sums.doubt)
        self._sums, self._last_quality, self._count, self._modes = {}, {}, 0, modes
        ranged = [k for k, r in readings.items() if r.kind is Kind.MEASUREMENT]
        lowest = {key: self._shown[key].lowest if key in self._shown else None for key in ranged}
        highest = {key: self._shown[key].highest if key in self._shown else None for key in ranged}
        return {
            "min": round_values(lowest, readings.get),
            "max": round_values(highest, readings.get),
            "samples": self._shown_count,
        }

    def clear(self) -> None:
        self._batch, self._sums, self._shown, self._count = [], {}, {}, 0
        self._last_quality = {}

    def _sum_batch(self) -> None:
        batch, self._batch = self._batch, []
        self._count += len(batch)
        for key, reading in self._catalog.readings.items():
            if reading.is_measured and (
                column := [value for values in batch if (value := values.get(key)) is not None]
            ):
                self._sums.setdefault(key, _Sums()).add(column, reading.kind)
