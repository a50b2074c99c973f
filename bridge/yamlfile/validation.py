"""Check a document against nested sections, and report all its mistakes in one go.

Pydantic gives either a result or errors. But the checks across keys need a result also from a
file with mistakes. So each wrong value is reported and taken out, and the rest is validated again.
"""

import re
from collections.abc import Callable, Collection, Sequence
from types import UnionType
from typing import Any, TypeAlias, TypeVar, get_args

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from bridge.model.text import nearest, printable
from bridge.yamlfile import syntax
from bridge.yamlfile.fields import UNSET, Section
from bridge.yamlfile.report import KeyPath, Report

Keys = TypeVar("Keys", bound=Section)
Place: TypeAlias = Sequence[str | int]  # pydantic's: keys, and positions in lists from 0
# The fix that one kind of file has for an unknown key and its value, or a missing key and UNSET.
Advice: TypeAlias = Callable[[KeyPath, Any], str | None]
MAX_ROUNDS = 8  # taking out a required key, or a section's last mistake, can show another

# What other programs call our keys.
_OTHER_NAMES = {
    "url": ("host", "hostname", "server", "broker", "port"),
    "username": ("user",),
    "port": ("device", "path"),
    "driver": ("type", "model"),
    "baud": ("baud_rate", "speed"),
    "address": ("slave", "slave_id", "slave_address", "unit_id", "modbus_address", "device_id"),
    "interval": ("scan_interval", "update_interval"),
    "unit": ("unit_of_measurement",),
    "type": ("data_type", "value_type"),
    "scale": ("multiplier", "factor"),
}


def validated(
    model: type[Keys],
    given: Any,
    path: KeyPath,
    report: Report,
    advice: Advice = lambda _path, _value: None,
    beside: Collection[str] = (),
) -> Keys:
    """A wrong key keeps its default, or is None if it is required.

    `beside` are the keys of another model that shares this map.
    """
    given = {k: v for k, v in as_map(given, path, report).items() if k not in beside}
    for _ in range(MAX_ROUNDS):
        try:
            return model.model_validate(given)
        except ValidationError as failure:
            # Missing keys come last, as an unknown key may be one of them, misspelt.
            errors = sorted(failure.errors(), key=lambda error: error["type"] == "missing")
        for error in errors:
            place = [part for part in error["loc"] if part != "[key]"]
            where = (*path, *(str(p + 1) if isinstance(p, int) else p for p in place))
            if error["type"] == "extra_forbidden":
                known = [*keys_at(model, place[:-1]), *(() if place[1:] else beside)]
                fix = _fix_for_unknown(where, error["input"], known, advice, report)
                report.error(where, f"is not a known key; {fix}")
            elif error["type"] != "missing":
                report.error(where, _message(error))
            elif error["input"] is not UNSET and not report.doubts(where, (*where[:-1], "<<")):
                report.error(where, f"is missing; {advice(where, UNSET) or 'add it'}")
            if not place:
                return model.model_construct()
            given = _without(given, place, is_required=error["type"] == "missing")
    return report.stop()


def as_map(value: Any, path: KeyPath, report: Report) -> dict[str, Any]:
    """An empty map for None. Any other value that is no map is reported, and gives UNSET."""
    if value is None:
        return {}
    if isinstance(value, dict):
        return value
    report.error(path, _not_a_map(value))
    return UNSET


def _without(given: Any, place: Place, *, is_required: bool) -> Any:
    """A copy in which the value at `place` is gone. A list's other items keep their numbers."""
    key, *inner = place
    if isinstance(key, int) and not isinstance(given, list):  # a list written as its only item
        given = [given]
    copy: Any = given.copy() if isinstance(given, list | dict) else {}
    if inner and (isinstance(key, int) or key in copy):
        copy[key] = _without(copy[key], inner, is_required=is_required)
    elif is_required or isinstance(key, int):
        copy[key] = UNSET
    else:
        copy.pop(key, None)
    return copy


def keys_at(kind: Any, place: Place) -> list[str]:
    """The keys that a model takes in the map at `place`."""
    if isinstance(kind, UnionType):  # Section | None
        kind = get_args(kind)[0]
    if not (isinstance(kind, type) and issubclass(kind, Section)):  # a dict or a list of sections
        return keys_at(get_args(kind)[-1], place[1:]) if place and get_args(kind) else []
    if not place:
        return [field.alias or key for key, field in kind.model_fields.items()]
    field = kind.model_fields.get(str(place[0]))
    return keys_at(field.annotation, place[1:]) if field else []


def _fix_for_unknown(
    path: KeyPath, value: Any, known: Sequence[str], advice: Advice, report: Report
) -> str:
    """The key that was probably meant is doubted, so that it is not reported as missing too."""
    key = path[-1]
    meant: str | None
    if ":" in key:
        meant, fix = key.partition(":")[0], syntax.SPACE_AFTER_COLON
    elif meant := next((name for name in known if key in _OTHER_NAMES.get(name, ())), None):
        fix = f"put it in {meant}"
    else:
        meant = nearest(key, known)
        guess = f"did you mean {meant}?" if meant else f"use one of {', '.join(known)}"
        fix = advice(path, value) or guess
    report.doubt((*path[:-1], meant or key))
    return fix


def _message(error: ErrorDetails) -> str:
    match error["type"]:
        case "value_error":
            return printable(str(error["ctx"]["error"]), 400)
        case "dict_type" | "model_type":
            return _not_a_map(error["input"])
        case "list_type":
            return "must be a list; start each entry with a dash"
        case "too_long":
            limit = error["ctx"]["max_length"]
            return f"has {len(error['input'])} entries, but the limit is {limit}"
    return error["msg"]


def _not_a_map(value: Any) -> str:
    if isinstance(value, list):
        return "must be a map, not a list; remove the dashes and write each entry as key: value"
    if isinstance(value, str) and re.match(r"[\w-]+:(?!//)\S", value):
        return f"must be a map; {syntax.SPACE_AFTER_COLON}"
    return "must be a map; put its keys on indented lines below it, each as key: value"
