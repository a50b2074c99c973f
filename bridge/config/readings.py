"""A device's `readings` key: what the user changes about single readings."""

import fnmatch
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Annotated, Any

from bridge.config.settings import ReadingSettings
from bridge.model.device_classes import checked_unit
from bridge.model.readings import Reading
from bridge.model.text import parse_number, suggestion
from bridge.profiles.catalog import DriverKind
from bridge.yamlfile import fields
from bridge.yamlfile.fields import Section, Switch
from bridge.yamlfile.report import KeyPath, Report

LARGEST = 1e12
KEYS_SHOWN = 12
FOR_MEASUREMENTS = ("unit", "round", "scale", "offset", "deadband")


def _scale(text: str) -> float:
    if not 0 < abs(scale := parse_number(text)) <= LARGEST:
        raise ValueError(f"must be a number other than 0, and at most {LARGEST:g}")
    return scale


def _name(text: str) -> str:
    if not 0 < len(text.strip()) <= 100 or not text.strip().isprintable():
        raise ValueError("must be one line of 1 to 100 characters")
    return text.strip()


class ReadingKeys(Section):
    """One reading, or all that a pattern such as size_bin_* matches."""

    name: Annotated[str | None, fields.text(_name)] = None
    """The display name. A * in it stands for what the pattern's * matched."""
    unit: Annotated[str | None, fields.text(_name)] = None
    """The unit after `scale`, in place of the driver's."""
    round: Annotated[int | None, fields.whole(0, 12)] = None
    """Decimals in payloads."""
    precision: Annotated[int | None, fields.whole(0, 12)] = None
    """Decimals that Home Assistant and the status page show."""
    enabled: Switch = True
    """false leaves the reading out of every topic; true enables it in Home Assistant."""
    scale: Annotated[
        float, fields.scalar(_scale, {"type": "number", "not": {"const": 0}}, {"type": "string"})
    ] = 1
    """Calibration: the value is multiplied by this."""
    offset: Annotated[float, fields.number(-LARGEST, LARGEST)] = 0
    """Calibration: this is added after the scale."""
    deadband: Annotated[float | None, fields.number(0, LARGEST)] = None
    """A change by more than this is published without waiting for the interval."""


Entries = Sequence[tuple[str, ReadingKeys]]  # each with its key or pattern


@dataclass(frozen=True)
class _Instrument:
    """The caches' key, equal for devices with the same readings. A device may have 10,000."""

    driver: DriverKind
    options: Section = field(compare=False)
    deciding_options: str  # the options that decide which readings there are


def reading_settings(
    given: dict[str, ReadingKeys],
    driver: DriverKind,
    options: Section,
    path: KeyPath,
    report: Report,
) -> dict[str, ReadingSettings]:
    """By reading key. A later pattern overrides an earlier one, and a whole key any pattern."""
    if not given:
        return {}
    deciding = [pair for pair in options if pair[0] not in (driver.address_key, "serial")]
    instrument = _Instrument(driver, options, repr(deciding))
    patterns, whole_keys = [], []
    for pattern, keys in given.items():
        readings = _matching(instrument, pattern)
        measured = (reading for reading in readings.values() if reading and reading.is_quantity)
        if not readings:
            known = list(driver.reading_keys(options))
            report.error((*path, pattern), _unknown(pattern, known, driver))
        elif not any(measured):
            for name in sorted(keys.model_fields_set.intersection(FOR_MEASUREMENTS)):
                report.error((*path, pattern, name), "is only for measurements; remove it")
        if fault := keys.unit and _unit_fault(keys.unit, readings.values()):
            report.error((*path, pattern), fault)
        elif pattern in readings:
            whole_keys.append((pattern, keys))
        else:
            patterns.append((pattern, keys))
    return _changed(_shared(instrument, tuple(patterns)), instrument, whole_keys)


@lru_cache(maxsize=64)
def _matching(instrument: _Instrument, pattern: str) -> dict[str, Reading | None]:
    keys = fnmatch.filter(instrument.driver.reading_keys(instrument.options), pattern)
    return {key: instrument.driver.reading(key, instrument.options) for key in keys}


@lru_cache(maxsize=8)
def _shared(instrument: _Instrument, patterns: Entries) -> dict[str, ReadingSettings]:
    return _changed({}, instrument, patterns)


def _changed(
    before: dict[str, ReadingSettings], instrument: _Instrument, entries: Entries
) -> dict[str, ReadingSettings]:
    after = dict(before)
    for pattern, keys in entries:
        wanted = {name: getattr(keys, name) for name in keys.model_fields_set}
        for key, reading in _matching(instrument, pattern).items():
            own = _for_one(wanted, pattern, key, reading)
            after[key] = replace(after[key], **own) if key in after else ReadingSettings(**own)
    return after


def _unit_fault(unit: str, readings: Iterable[Reading | None]) -> str | None:
    try:
        for each in {(r.device_class, r.kind) for r in readings if r and r.is_quantity}:
            checked_unit(unit, *each)
    except ValueError as error:
        return str(error)
    return None


def _for_one(
    wanted: dict[str, Any], pattern: str, key: str, reading: Reading | None
) -> dict[str, Any]:
    own = dict(wanted)
    if not (reading and reading.is_quantity):
        own = {name: value for name, value in own.items() if name not in FOR_MEASUREMENTS}
    elif "unit" in own:
        own["unit"] = checked_unit(own["unit"], reading.device_class, reading.kind)
    if "name" in own and "*" in pattern:
        own["name"] = own["name"].replace("*", _matched_part(key, pattern))
    return own


def _matched_part(key: str, pattern: str) -> str:
    return key[pattern.index("*") : len(key) - len(pattern.rpartition("*")[2])]


def _unknown(pattern: str, known: list[str], driver: DriverKind) -> str:
    some = ", ".join(known[:KEYS_SHOWN]) + (" and more" if known[KEYS_SHOWN:] else "")
    fix = suggestion(pattern, known) or f"; it has {some}"
    return f"{'matches no' if '*' in pattern else 'is not a'} reading of {driver.name}{fix}"
