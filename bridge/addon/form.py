"""The add-on's form, which the Supervisor saves as options.json."""

import hashlib
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, Literal

import pydantic

from bridge.drivers import Auto
from bridge.model.readings import Json
from bridge.yamlfile.files import read_file
from bridge.yamlfile.report import ConfigError, KeyPath, Report, shown

FORM = "options.json"
MAX_SIZE = 1_000_000
MAX_ID = 64
# What the names of all adapters have in common.
_PORT_NOISE = re.compile(r"^\w+://|^.*/(usb-)?|(-if00)?(-port0)?$|\?.*")
_PORT = re.compile(r"/|(socket|rfc2217)://", re.IGNORECASE)
_NEED_DRIVER = ("address", "serial", "framing", "max_registers", "terminator", "channels", "unit")
# A choice cannot be cleared once it is made, so its default must suit drivers that lack the key.
_NEUTRAL = (("framing", "rtu"), ("terminator", "etx"))


class Form(pydantic.BaseModel):
    """Its fields are those of `schema` in config.json."""

    devices: list[dict[str, Any]] = []
    mqtt: dict[str, Any] = {}
    log_level: Literal["debug", "info", "warning", "error"] | None = None
    forget: str = ""


class FormReport(Report):
    """Names a device by its place in the form, as the user may never have seen its id."""

    def __init__(self, entry_numbers: Mapping[str, int]) -> None:
        super().__init__()
        self.entry_numbers = entry_numbers  # by id
        self.wrong_ids: set[str] = set()

    def error(self, path: KeyPath, message: str, line: int | None = None) -> None:
        super().error(path, message, line)
        if path[:1] == ("devices",):
            self.wrong_ids.update(path[1:2])

    def include(self, path: KeyPath, errors: Iterable[str], warnings: Iterable[str]) -> None:
        for error in errors:
            self.error(path, error)
        super().include(path, (), warnings)

    def key_in_words(self, path: KeyPath) -> str:
        match path:
            case ("devices", device_id, *keys) if device_id in self.entry_numbers:
                entry = f"entry {self.entry_numbers[device_id]} ({shown(device_id)})"
                return ", ".join(["devices", entry, *map(shown, keys)])
        return super().key_in_words(path)


def read_form(data: Path) -> Form:
    """Raises ConfigError."""
    path = data / FORM
    try:
        return Form.model_validate_json(read_file(path, MAX_SIZE).text)
    except pydantic.ValidationError:  # whose text would quote the password
        cause = "is damaged; save the form again, and restart the add-on"
    except ValueError as error:
        cause = str(error)
    raise ConfigError(f"{path}: {cause}")


def read_entries(form: Form) -> tuple[Json, dict[str, int], list[str]]:
    """The right entries as config.yaml's `devices`, each id's number in the form, and errors."""
    devices: Json = {}
    numbers: dict[str, int] = {}
    errors: list[str] = []
    for number, entry in enumerate(form.devices, 1):
        fields = filled({key: str(value).strip() for key, value in filled(entry).items()})
        keys = {"driver": Auto.name} | dict(each for each in fields.items() if each not in _NEUTRAL)
        device_id = keys.pop("id", None) or _id_from(keys)
        place = f"devices, entry {number} ({shown(device_id)})"
        earlier = numbers.setdefault(device_id, number)
        if earlier != number:
            fix = "remove one, or give each a driver and an address, or an id of its own"
            errors.append(f"{place}: has the same id as entry {earlier}; {fix}")
        elif mistakes := [f"{place}, {mistake}" for mistake in _mistakes(keys)]:
            errors.extend(mistakes)
        else:
            devices[device_id] = keys
    return devices, numbers, errors


def _mistakes(keys: Json) -> Iterator[str]:
    """These have messages of their own, as the usual ones give advice about config.yaml."""
    if not _PORT.match(keys.get("port", "")):
        yield "port: must be a name from the list below, or like socket://192.168.1.50:4001"
    for key in _NEED_DRIVER:
        if key in keys and keys["driver"].lower() == Auto.name:
            yield f"{key}: needs a driver other than auto; fill in driver, or clear this field"


def filled(fields: Json) -> Json:
    """A field that was cleared stays in the form, as empty text."""
    return {key: value for key, value in fields.items() if value not in ("", None)}


def _id_from(keys: Json) -> str:
    """From where the instrument is, so that no change of order gives it another's entities.

    Users' topics and entities hold these ids, so the rule must never change.
    """
    port = _PORT_NOISE.sub("", keys.get("port", ""))
    place = f"{port} {keys.get('address', '')} {keys.get('serial', '')}"
    words = "_".join(re.findall(r"[a-z0-9]+", place.lower())) or "device"
    if len(words) <= MAX_ID:
        return words
    return f"{words[: MAX_ID - 9]}_{hashlib.sha256(words.encode()).hexdigest()[:8]}"
