"""What reading a profile takes in every protocol."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import Any, Generic, TypeVar

from bridge.model.commands import Command
from bridge.model.line import Line
from bridge.model.readings import Json, Reading
from bridge.profiles.format.examples import Parse, read_examples
from bridge.profiles.format.keys import MessageKeys, ModbusKeys
from bridge.profiles.format.readings import conditions_on, is_a_reading, shown_readings
from bridge.profiles.profile import Profile
from bridge.profiles.values import Conditions, Conversion
from bridge.yamlfile.report import Report

Keys = TypeVar("Keys", bound=MessageKeys | ModbusKeys)


class Sections(ABC, Generic[Keys]):
    """Reads the keys of one profile, and reports each mistake."""

    def __init__(self, name: str, keys: Keys, report: Report) -> None:
        self._name = name
        self._keys: Keys = keys
        self._report = report
        self._readings: dict[str, Reading] = {}  # those that are not hidden; `_common` fills it

    @abstractmethod
    def profile(self) -> Profile:
        """It is of use only if the report has no error."""

    @abstractmethod
    def _command(self, key: str, keys: Any, until: Conditions) -> Command | None: ...

    def _common(self, conversions: Sequence[Conversion], heard: Parse, sent: Parse | None) -> Json:
        """The fields of `Profile`. This comes last, as it takes the report's warnings."""
        keys, report = self._keys, self._report
        readings = self._readings = shown_readings(conversions, report)
        commands = []
        for key, own in keys.commands.items():
            path = ("commands", key)
            until = conditions_on(own.until, readings, (*path, "until"), report)
            # A Modbus driver gives the reading `address` by itself.
            shows_address = keys.protocol == "modbus" and key == own.shows == "address"
            if own.shows and not shows_address:
                is_a_reading(own.shows, readings, (*path, "shows"), report)
            commands.append(report.attempt(path, partial(self._command, key, own, until)))
        # The line's keys can be None only in a file that has an error.
        line = keys.baud or 0, keys.bytesize or 0, keys.parity or "", float(keys.stopbits or 0)
        return {
            "name": self._name,
            "title": keys.title,
            "manufacturer": keys.manufacturer,
            "protocol": keys.protocol,
            "line": Line(*line),
            "timeout": keys.timeout,
            "pause": keys.pause,
            "open_delay": keys.open_delay,
            "offline_after": keys.offline_after,
            "is_polled": sent is not None,
            "conversions": tuple(conversions),
            "readings": tuple(readings.values()),
            "commands": tuple(filter(None, commands)),
            "examples": read_examples(keys.examples, readings, heard, sent, report),
            "warnings": report.warnings,
        }
