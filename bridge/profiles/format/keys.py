"""The keys of a profile, with their types and defaults. Editors show the docstrings."""

# ruff: noqa: RUF012 (pydantic copies defaults)

import re
from decimal import Decimal
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import Field, model_validator

from bridge.model.device_classes import FLAG_CLASSES, SENSOR_CLASSES
from bridge.model.readings import Json, Kind
from bridge.profiles.checksums import parse_algorithm
from bridge.profiles.modbus.options import MOST_REGISTERS
from bridge.profiles.numbers import REGISTER_TYPES, exact, our_name
from bridge.yamlfile import fields
from bridge.yamlfile.fields import (
    LONGEST_WAIT,
    UNSET,
    Baud,
    ByteSize,
    Parity,
    Section,
    StopBits,
    Switch,
)
from bridge.yamlfile.report import KeyPath
from bridge.yamlfile.schema import file_schema, rule, schema_of
from bridge.yamlfile.validation import keys_at

KEY_PATTERN = "[a-z][a-z0-9_]{0,63}"
MAX_READINGS = 512
MAX_COMMANDS = 32
MAX_SETUP = 32
MAX_LABEL = 80
LARGEST = Decimal("1e20")  # of a number in a profile: more than 64 bits hold

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e]")
_SCALAR: Json = {"type": ["string", "number", "boolean"]}
_SCALARS: Json = {"anyOf": [_SCALAR, {"type": "array", "items": _SCALAR}]}
_NOT: Json = {"type": "object", "properties": {"not": _SCALARS}, "additionalProperties": False}
_UNTIL: Json = {"type": "object", "additionalProperties": _SCALARS}
_VALID_IF: Json = {"type": "object", "additionalProperties": {"anyOf": [_SCALARS, _NOT]}}
_BITS: Json = {"type": "array", "items": {"type": "integer"}, "minItems": 2, "maxItems": 2}


class Wanted(NamedTuple):
    """One entry of a `valid_if` or an `until`."""

    texts: tuple[str, ...]
    is_negated: bool = False


def _texts(value: Any) -> tuple[str, ...]:
    texts = value if isinstance(value, list) else [value]
    if not texts or not all(isinstance(text, str) for text in texts):
        raise ValueError('must be a value or a list of values; put text with { or : in "quotes"')
    return tuple(texts)


def _table(value: Any) -> dict[str, tuple[str, ...]]:
    if not isinstance(value, dict) or not value:
        raise ValueError("must be a map with at least one entry, as in {key: value}")
    try:
        return {key: _texts(item) for key, item in value.items()}
    except ValueError:
        raise ValueError("needs a value after each key, as in {key: value}") from None


def _until(value: Any) -> dict[str, Wanted]:
    return {key: Wanted(texts) for key, texts in _table(value).items()}


def _valid_if(value: Any) -> dict[str, Wanted]:
    given = value if isinstance(value, dict) else {}
    negated = {key: item for key, item in given.items() if isinstance(item, dict)}
    if any(item.keys() != {"not"} for item in negated.values()):
        raise ValueError("needs a value, a list or {not: value} after each key")
    table = _table(given | {key: item["not"] for key, item in negated.items()})
    return {key: Wanted(texts, key in negated) for key, texts in table.items()}


def _bits(value: Any) -> tuple[int, int]:
    texts = value if isinstance(value, list) else []
    bits = sorted(int(text) for text in texts if re.fullmatch("[0-9]{1,2}", str(text)))
    if not len(texts) == len(bits) == 2 or bits[1] > 63:
        raise ValueError("must be the first and the last bit, from 0 to 63, as in [8, 15]")
    return bits[0], bits[1]


def _register_type(text: str) -> str:
    """Only a known other name gets a hint, as the nearest spelling may have the wrong sign."""
    if (name := text.strip().lower()) not in REGISTER_TYPES:
        hint = f"; did you mean {our_name(name)}?" if our_name(name) in REGISTER_TYPES else ""
        raise ValueError(f"must be one of {', '.join(REGISTER_TYPES)}{hint}")
    return name


def _pairs(value: Any) -> dict[str, str]:
    table = _table(value)
    if any(len(texts) > 1 for texts in table.values()):
        raise ValueError("needs one value after each key, not a list")
    return {key: texts[0] for key, texts in table.items()}


def _key(key: str) -> str:
    if not re.fullmatch(KEY_PATTERN, key):
        fix = "use a to z, digits and _, start with a letter, and put other text in name"
        raise ValueError(f"cannot be a key; {fix}")
    return key


def is_label(text: str) -> bool:
    return 0 < len(text.strip()) <= MAX_LABEL and not _CONTROL.search(text.strip())


def _label(text: str) -> str:
    if not is_label(text):
        raise ValueError(f"must be one line of text, with at most {MAX_LABEL} characters")
    return text.strip()


def _icon(text: str) -> str:
    if not re.fullmatch(r"[a-z0-9-]{1,20}:[a-z0-9-]{1,60}", text.strip()):
        raise ValueError("must name an icon as Home Assistant does, such as mdi:scale")
    return text.strip()


def bounded_number(text: str) -> Decimal:
    number = exact(text)
    if number and not 1 / LARGEST <= abs(number) <= LARGEST:
        raise ValueError(f"must be 0, or have a size from {1 / LARGEST} to {LARGEST}")
    return number


def _scale(text: str) -> Decimal:
    if not (number := bounded_number(text)):
        raise ValueError("must not be 0")
    return number


def _number(parse: Any = bounded_number) -> Any:
    return fields.scalar(parse, {"type": "number"}, {"type": "string", "pattern": "^[-+]?[0-9.,]"})


Label = Annotated[str | None, fields.text(_label)]
Text = Annotated[str | None, fields.text()]
Icon = Annotated[str | None, fields.text(_icon)]
Exact = Annotated[Decimal | None, _number()]
Register = Annotated[int | None, fields.whole(0, 0xFFFF)]
Texts = Annotated[tuple[str, ...], fields.converted(_texts, _SCALARS)]
Pairs = Annotated[
    dict[str, str] | None,
    fields.converted(_pairs, {"type": "object", "additionalProperties": _SCALAR}),
]
Key = Annotated[str, fields.converted(_key, {"type": "string", "pattern": f"^{KEY_PATTERN}$"})]
_CLASSES: Json = {"enum": sorted({*SENSOR_CLASSES, *FLAG_CLASSES})}


class ChecksumKeys(Section):
    type: Annotated[str | None, fields.text(parse_algorithm)]
    """xor8, sum8, negated_sum8, sum16, or a CRC by its catalogue name, such as crc-16/xmodem."""
    skip_start: Annotated[int, fields.whole(0, 1024)] = 0
    """Bytes at the start that it does not cover."""
    skip_end: Annotated[int, fields.whole(0, 1024)] = 0
    """Bytes just before the checksum that it does not cover."""
    order: Annotated[Literal["big", "little"], fields.one_of("big", "little")] = "big"
    """big sends the high byte first, and little the low byte."""


class ValueKeys(Section):
    """What readings and commands have in common."""

    name: Label = None
    """The display name; from the key if unset."""
    unit: Label = None
    """The unit of the value."""
    icon: Icon = None
    """An icon for Home Assistant, such as mdi:scale."""
    scale: Annotated[Decimal | None, _number(_scale)] = None
    """The value is the raw value times scale, plus offset."""
    offset: Exact = None
    """Added after scale."""
    min: Exact = None
    """The lowest value, after scale and offset."""
    max: Exact = None
    """The highest value, after scale and offset."""


class ReadingKeys(ValueKeys):
    device_class: Annotated[Label, Field(json_schema_extra=_CLASSES)] = None
    """The sensor's class in Home Assistant, such as temperature."""
    precision: Annotated[int | None, fields.whole(0, 15)] = None
    """Decimals to display."""
    kind: Annotated[str | None, fields.one_of(*(kind.name.lower() for kind in Kind))] = None
    """What sort of value it is."""
    bit: Annotated[int | None, fields.whole(0, 63)] = None
    """Take only this bit of the field, counted from 0."""
    bits: Annotated[tuple[int, int] | None, fields.converted(_bits, _BITS)] = None
    """Take the bits from the first to the last of these two, as a number with no sign."""
    exponent: Text = None
    """A reading. The value is also multiplied by ten to its power, before offset."""
    sum: Texts = ()
    """The readings that this one is the sum of. A - before a key subtracts it."""
    hidden: Switch = False
    """The reading only serves others, and is in no payload."""
    map: Pairs = None
    """From the field to a word, a number, true or false. What is not listed is null."""
    invalid: Texts = ()
    """Raw values that mean "no value"."""
    valid_if: Annotated[dict[str, Wanted] | None, fields.converted(_valid_if, _VALID_IF)] = None
    """Other fields (in modbus, other readings), and the values that they must have."""


class FieldReadingKeys(ReadingKeys):
    field: Annotated[Text, Field(alias="from")] = None
    """The field, if it is not the reading's own key."""


class TextReadingKeys(FieldReadingKeys):
    hex: Switch = False
    """The field is a hexadecimal number."""


class RegisterKeys(Section):
    holding: Register = None
    """The holding register, counted from 0."""
    type: Annotated[str, fields.scalar(_register_type, {"enum": list(REGISTER_TYPES)})] = "u16"
    """How the registers hold the number."""
    order: Annotated[str, fields.one_of("ABCD", "CDAB", "BADC", "DCBA")] = "ABCD"
    """The order of the bytes on the wire, where A is the highest."""


class RegisterReadingKeys(RegisterKeys, ReadingKeys):
    input: Register = None
    """The input register, counted from 0."""
    coil: Register = None
    """The coil, counted from 0."""
    discrete: Register = None
    """The discrete input, counted from 0."""


class CommandKeys(ValueKeys):
    options: Pairs = None
    """For a choice: from each word to its raw value."""
    shows: Text = None
    """The reading that holds the present value."""
    until: Annotated[dict[str, Wanted] | None, fields.converted(_until, _UNTIL)] = None
    """Readings, and the values that confirm the command."""
    guarded: Switch = False
    """The command is off unless the device's `commands` key names it."""


class SendKeys(CommandKeys):
    send: Text
    """What is sent. It may hold {value} and {checksum}."""
    expect: Text = None
    """The pattern of the reply that confirms the command."""


class TargetKeys(RegisterKeys):
    """What is written in Modbus."""

    coil: Register = None
    """The coil, counted from 0."""
    function: Annotated[str | None, fields.one_of("6", "16")] = None
    """16, for an instrument that does not take function 6 for one register."""
    value: Exact = None
    """The fixed number that is written."""


class WriteKeys(TargetKeys, CommandKeys):
    pass


class QueryKeys(Section):
    """A request. With no `expect`, it may be written as its text alone."""

    send: Text
    """What is sent. It may hold {checksum}."""
    expect: Annotated[list[Text], fields.one_or_list(16)] = []
    """The pattern of its reply, or one pattern for each line of it."""

    @model_validator(mode="before")
    @classmethod
    def _may_be_text(cls, given: Any) -> Any:
        return {"send": given} if isinstance(given, str) else given

    @classmethod
    def __get_pydantic_json_schema__(cls, core: Any, handler: Any) -> Json:
        return super().__get_pydantic_json_schema__(core, handler) | {
            "type": ["object", "string", "number"]
        }


class ExampleKeys(Section):
    sent: Text = None
    """The request, for an instrument that is polled."""
    heard: Text
    """What the instrument sends: text, or hex for binary and modbus."""
    gives: Annotated[Any, fields.unchecked({"type": "object"})]
    """The values that it must give, by reading."""


class ProfileKeys(Section):
    title: Label
    """What the instrument is called."""
    manufacturer: Label = None
    """Who makes it."""
    protocol: Annotated[str | None, fields.one_of("text", "binary", "modbus")]
    """The kind of protocol that the instrument uses."""
    baud: Baud = 9600
    """The baud rate, unless the device names another."""
    bytesize: ByteSize = 8
    """Data bits, unless the device names another number."""
    parity: Parity = "none"
    """The parity, unless the device names another."""
    stopbits: StopBits = "1"
    """Stop bits, unless the device names another number."""
    timeout: Annotated[float, fields.duration(0.001)] = 1
    """Seconds to wait for a reply."""
    pause: Annotated[float, fields.duration(0, LONGEST_WAIT)] = 0
    """The least seconds of silence before each request."""
    open_delay: Annotated[float, fields.duration(0, LONGEST_WAIT)] = 0
    """Seconds from opening the port to the first request."""
    offline_after: Annotated[float, fields.duration(0.1)] = 10
    """Seconds of silence before an instrument that is not polled is offline."""
    examples: Annotated[list[ExampleKeys], Field(max_length=128)] = []
    """Tests: bytes from the instrument, and the values that they must give."""


class ModbusKeys(ProfileKeys):
    readings: Annotated[dict[Key, RegisterReadingKeys], Field(max_length=MAX_READINGS)]
    """What the instrument measures, by key."""
    commands: Annotated[dict[Key, WriteKeys], Field(max_length=MAX_COMMANDS)] = {}
    """The commands of the instrument, by key."""
    setup: Annotated[list[TargetKeys], fields.one_or_list(MAX_SETUP)] = []
    """Values that are written first, unless the instrument has them already."""
    max_registers: Annotated[int, fields.whole(1, MOST_REGISTERS)] = MOST_REGISTERS
    """The most registers to read in one request."""


class MessageKeys(ProfileKeys):
    readings: Annotated[dict[Key, FieldReadingKeys], Field(max_length=MAX_READINGS)]
    """What the instrument measures, by key."""
    commands: Annotated[dict[Key, SendKeys], Field(max_length=MAX_COMMANDS)] = {}
    """The commands of the instrument, by key."""
    messages: Annotated[list[Text], fields.one_or_list(64)] = []
    """The patterns of what the instrument sends."""
    on_demand: Switch = False
    """The instrument sends only when someone presses its key."""
    setup: Annotated[list[QueryKeys], fields.one_or_list(MAX_SETUP)] = []
    """Requests that are sent first, and again after the instrument has not answered."""
    poll: Annotated[list[QueryKeys], fields.one_or_list(16)] = []
    """Requests that are sent in turn for each sample. Without them, the bridge only listens."""
    checksum: ChecksumKeys | None = None
    """How {checksum} is computed."""


class TextKeys(MessageKeys):
    readings: Annotated[dict[Key, TextReadingKeys], Field(max_length=MAX_READINGS)]  # type: ignore[assignment]
    end: Text = None
    """The text that ends a line, in place of CR or LF."""
    decimal: Annotated[str, fields.one_of(".", ",")] = "."
    """The instrument's decimal sign."""


PROTOCOLS: dict[str, type[ProfileKeys]] = {
    "text": TextKeys,
    "binary": MessageKeys,
    "modbus": ModbusKeys,
}


def advice(path: KeyPath, value: Any) -> str | None:
    """For a key of another protocol."""
    users = [name for name, model in PROTOCOLS.items() if path[-1] in keys_at(model, path[:-1])]
    return f"it is only for protocol {' or '.join(users)}" if users and value is not UNSET else None


def json_schema() -> Json:
    """For completion in editors. `load` checks more than a schema can."""
    top = file_schema("profile", "title", "protocol", "readings")
    anchors = {"patternProperties": top["patternProperties"]}
    rules = [
        rule("protocol", {"const": name}, schema_of(model, has_variables=False) | anchors)
        for name, model in PROTOCOLS.items()
    ]
    return top | {"properties": {"protocol": {"enum": list(PROTOCOLS)}}, "allOf": rules}


def name_from(key: str) -> str:
    return key.replace("_", " ").strip().capitalize()
