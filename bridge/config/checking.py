"""Check one map of keys, and carry on past its mistakes so that all are found in one go."""

import re
from collections.abc import Collection
from typing import Any, TypeVar, get_args, get_origin

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from bridge.config import syntax
from bridge.config.report import KeyPath, Report
from bridge.config.sections import SECTIONS, DeviceKeys, keys_under
from bridge.drivers import DRIVERS
from bridge.model.fields import Section
from bridge.model.text import nearest, printable, suggestion

Keys = TypeVar("Keys", bound=Section)

# What other programs call our keys.
_OTHER_NAMES = {
    "url": ("host", "hostname", "server", "broker", "port"),
    "username": ("user",),
    "port": ("device", "path"),
    "driver": ("type", "model"),
    "baud": ("baud_rate", "speed"),
}


def as_map(value: Any, path: KeyPath, report: Report) -> dict[str, Any]:
    if isinstance(value, dict):
        return value
    if value is not None:
        report.error(path, _not_a_map(value))
    return {}


def section(model: type[Keys], parent: dict[str, Any], path: KeyPath, report: Report) -> Keys:
    """Check the section at `path`, whose last key is one of `parent`."""
    given = as_map(parent.get(path[-1]), path, report)
    refuse_unknown(given, keys_under(path), path, report)
    return validated(model, given, path, report)


def refuse_unknown(
    given: dict[str, Any], known: Collection[str], path: KeyPath, report: Report
) -> None:
    for key, value in given.items():
        if key not in known:
            meant, fix = _advice(key, value, known, path)
            report.error((*path, key), f"is not a known key; {fix}")
            if meant:
                report.doubt((*path, meant))


def validated(model: type[Keys], given: dict[str, Any], path: KeyPath, report: Report) -> Keys:
    """Those of the given keys that are the model's; one that is wrong keeps its default."""
    own = {
        key: given[key]
        for key, field in model.model_fields.items()
        if key in given and not (given[key] is None and get_origin(field.annotation) is dict)
    }
    try:
        return model.model_validate(own)
    except ValidationError as failure:
        errors = failure.errors()
    for error in errors:
        inner = tuple(str(part) for part in error["loc"] if part != "[key]")
        report.error(path + inner, _message(error, model))
    wrong = {error["loc"][0] for error in errors if error["loc"]}
    rest = {key: value for key, value in own.items() if key not in wrong}
    return validated(model, rest, path, report) if wrong & set(own) else model.model_construct()


def _message(error: ErrorDetails, model: type[Section]) -> str:
    if error["type"] == "value_error":
        return printable(str(error["ctx"]["error"]), 400)
    if error["type"] in ("dict_type", "model_type"):
        return _not_a_map(error["input"])
    if error["type"] == "extra_forbidden":
        annotation = model.model_fields[str(error["loc"][0])].annotation
        nested = (*get_args(annotation), annotation)
        known = [key for part in nested for key in getattr(part, "model_fields", ())]
        fix = suggestion(str(error["loc"][-1]), known) or f"; use one of {', '.join(known)}"
        return f"is not a known key{fix}"
    return error["msg"]


def _not_a_map(value: Any) -> str:
    if isinstance(value, list):
        return "must be a map, not a list; remove the dashes and write each entry as key: value"
    if isinstance(value, str) and re.match(r"[\w-]+:(?!//)\S", value):
        return f"must be a map; {syntax.SPACE_AFTER_COLON}"
    return "must be a map; put its keys on indented lines below it, each as key: value"


def _advice(key: str, value: Any, known: Collection[str], path: KeyPath) -> tuple[str | None, str]:
    """The known key that was probably meant, if any, and the fix."""
    if ":" in key:
        return key.partition(":")[0], syntax.SPACE_AFTER_COLON
    for name, others in _OTHER_NAMES.items():
        if key in others and name in known:
            return name, f"put it in {name}"
    if isinstance(value, dict) and "driver" in value and key.lower() != "devices":
        return "devices", "if it is a device, it belongs directly under devices"
    if home := _home_of(key, path):
        return None, home
    if meant := nearest(key, known):
        return meant, f"did you mean {meant}?"
    return None, f"use one of {', '.join(known)}"


def _home_of(key: str, path: KeyPath) -> str | None:
    drivers = [name for name, driver in DRIVERS.items() if key in driver.Options.model_fields]
    if drivers and path[:1] == ("devices",):
        return f"it is only for {', '.join(drivers)}"
    if drivers or key in DeviceKeys.model_fields:
        return "it belongs under a device, so move or indent it"
    if key in keys_under(()):
        return "it belongs at the top level, so remove its indentation"
    homes = (".".join(home) for home in SECTIONS if key in keys_under(home))
    return next((f"it belongs under {home}, so move or indent it" for home in homes), None)
