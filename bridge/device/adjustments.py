"""The `readings` key at work: calibration, other names, and readings that are left out."""

import math
from collections.abc import Mapping
from dataclasses import replace
from decimal import Context, Decimal

from bridge.config.settings import ReadingSettings
from bridge.model.commands import Command
from bridge.model.readings import Describe, Kind, Quality, Reading, Sample, Value

DOUBLE_DIGITS = 15
LARGEST = 1e308  # rounding a larger number can overflow
_OPPOSITE = {
    Quality.ABOVE_RANGE: Quality.BELOW_RANGE,
    Quality.BELOW_RANGE: Quality.ABOVE_RANGE,
    Quality.INVALID_HIGH: Quality.INVALID_LOW,
    Quality.INVALID_LOW: Quality.INVALID_HIGH,
}


def _decimal(number: float) -> Decimal:
    """In binary, 1013.25 - 1013.2 is 0.0499999999999545."""
    return Decimal(repr(number))


def _precision(reading: Reading, own: ReadingSettings) -> int | None:
    """Whole watts need three decimals as kW. A calibration such as 0.98 adds none."""
    if own.precision is not None or reading.precision is None:
        return own.precision
    decimals = reading.precision + max(0, -round(math.log10(abs(own.scale))))
    return decimals if own.round is None else max(reading.precision, min(decimals, own.round))


class Adjustments:
    """Comes after the driver and the range check, which see the instrument's own values."""

    def __init__(self, settings: Mapping[str, ReadingSettings], describe: Describe) -> None:
        self._settings = settings
        self._describe = describe
        self._disabled = {key for key, own in settings.items() if own.enabled is False}
        self._calibrated = {
            key: (_decimal(own.scale), _decimal(own.offset), Context(reading.digits), reading.kind)
            for key, own in settings.items()
            if (own.scale, own.offset) != (1, 0)
            and key not in self._disabled
            and (reading := describe(key))
        }
        self.changes_samples = bool(self._disabled or self._calibrated)

    def describe(self, key: str) -> Reading | None:
        reading, own = self._describe(key), self._settings.get(key)
        if reading is None or own is None:
            return reading
        if key in self._disabled:
            return None
        return replace(
            reading,
            name=own.name or reading.name,
            unit=own.unit or reading.unit,
            decimals=own.round,
            precision=_precision(reading, own),
            # 1.234 + 123456 has more digits than the instrument sends. `apply` drops the noise.
            digits=max(reading.digits, DOUBLE_DIGITS) if own.offset else reading.digits,
            rarely_wanted=reading.rarely_wanted and not own.enabled,
        )

    def command(self, command: Command) -> Command:
        """A command takes the instrument's own value, so its control shows no calibrated one."""
        return replace(command, shows=None) if command.shows in self._calibrated else command

    def apply(self, sample: Sample) -> Sample:
        """Disabled conditions stay in, since only readings that are described reach a state."""
        values: dict[str, Value] = {
            key: value for key, value in sample.values.items() if key not in self._disabled
        }
        quality = {key: mark for key, mark in sample.quality.items() if key not in self._disabled}
        signature = sample.signature
        for key, (scale, offset, own_digits, kind) in self._calibrated.items():
            if scale < 0 and key in quality:
                quality[key] = _OPPOSITE.get(quality[key], quality[key])
            if not isinstance(value := values.get(key), float | int):
                continue
            calibrated = float(own_digits.multiply(_decimal(value), scale) + offset)
            if abs(calibrated) > LARGEST:
                quality[key] = Quality.INVALID_HIGH if calibrated > 0 else Quality.INVALID_LOW
                values[key], signature = None, None
            elif kind is Kind.BEARING:
                values[key] = round(calibrated % 360, 10) % 360
            else:
                values[key] = calibrated
        return Sample(values, quality, sample.conditions, signature)
