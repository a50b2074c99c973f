"""Types for the keys of a configuration or a profile.

The file's scalars arrive as text, so that the key's type decides what `010` or `no` means.
Each function here returns the annotation that converts the text and describes it to editors.
"""

import ast
import inspect
import os
import textwrap
from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Annotated, Any, get_args, get_origin

from pydantic import (
    BaseModel,
    ConfigDict,
    GetCoreSchemaHandler,
    GetJsonSchemaHandler,
    GetPydanticSchema,
    model_validator,
)
from pydantic_core import CoreSchema, core_schema

from bridge.model.readings import Json
from bridge.model.text import parse_number, parse_word

# To look for plugins, pydantic would read every installed package's metadata at each start.
os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")

_TRUTH = {"true": True, "false": False, "yes": True, "no": False, "on": True, "off": False}
SECONDS = {"ms": 0.001, "s": 1, "sec": 1, "min": 60, "m": 60, "h": 3600}
_YEAR = 365 * 86400
LONGEST_WAIT = 60  # of `pause` and `open_delay`, so that 100 is not taken for 100ms
FROM_ENVIRONMENT = {"type": "string", "pattern": r"\$\{"}
# Takes the place of a required key, or of an item of a list, whose mistake has been reported.
UNSET: Json = {}


class Section(BaseModel):
    """A map of keys. The docstring under each key describes it to editors and in the docs."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _may_be_empty(cls, given: Any) -> Any:
        """A section, map or list whose entries are all commented out is None."""
        if not isinstance(given, dict) or None not in given.values():
            return {} if given is None else given
        kinds = {key: get_origin(field.annotation) for key, field in cls.model_fields.items()}
        empty = {key: kind() for key, kind in kinds.items() if kind in (dict, list)}
        return {key: empty.get(key) if value is None else value for key, value in given.items()}

    @classmethod
    def key_descriptions(cls) -> dict[str, str]:
        # pydantic can do this, but only at each import, which made the start a sixth slower.
        descriptions = {}
        for section in reversed(cls.__mro__[: cls.__mro__.index(Section)]):
            [definition] = ast.parse(textwrap.dedent(inspect.getsource(section))).body
            for pair in pairwise(ast.iter_child_nodes(definition)):
                match pair:
                    case ast.AnnAssign(ast.Name(key)), ast.Expr(ast.Constant(str(text))):
                        descriptions[key] = inspect.cleandoc(text)
        return descriptions

    @classmethod
    def __get_pydantic_json_schema__(cls, core: CoreSchema, handler: GetJsonSchemaHandler) -> Json:
        schema = handler(core)
        properties = handler.resolve_ref_schema(schema)["properties"]
        for key, description in cls.key_descriptions().items():
            properties[cls.model_fields[key].alias or key]["description"] = description
        return schema


def converted(convert: Callable[[Any], Any], schema: Json) -> GetPydanticSchema:
    return GetPydanticSchema(
        lambda _type, _handler: core_schema.no_info_plain_validator_function(
            lambda value: None if value is UNSET else convert(value)
        ),
        lambda _core, _handler: dict(schema),
    )


def unchecked(schema: Json) -> GetPydanticSchema:
    """For a key that is checked later, since its form depends on other keys."""
    return converted(lambda value: value, schema)


def one_or_list(limit: int) -> GetPydanticSchema:
    """For a list, which may be written as its only item."""

    def core(kind: Any, handler: GetCoreSchemaHandler) -> CoreSchema:
        items = core_schema.list_schema(
            handler.generate_schema(get_args(kind)[0]), max_length=limit
        )
        return core_schema.no_info_before_validator_function(
            lambda value: [] if value is UNSET else value if isinstance(value, list) else [value],
            items,
        )

    def described(schema: CoreSchema, handler: GetJsonSchemaHandler) -> Json:
        several = handler(schema)
        return {"anyOf": [several, several["items"]]}

    return GetPydanticSchema(core, described)


def scalar(parse: Callable[[str], Any], *schemas: Json) -> GetPydanticSchema:
    def convert(value: Any) -> Any:
        if value is None:
            raise ValueError("has no value; give one, in quotes if it starts with #, & or !")
        if isinstance(value, dict | list):
            raise ValueError("must be a single value; put it in quotes if it is meant as text")
        return parse(str(value))

    return converted(convert, {"anyOf": [*schemas, FROM_ENVIRONMENT]})


def number(
    low: float, high: float, *, units: Mapping[str, float] | None = None, unit: str = ""
) -> GetPydanticSchema:
    def parse(text: str) -> float:
        value = parse_number(text, units)
        if not low <= value <= high:
            raise ValueError(f"must be from {low:.12g} to {high:.12g} {unit}".rstrip())
        return value

    typed = {"type": "string", "pattern": "^[-+]?[0-9.,]"}
    return scalar(parse, {"type": "number", "minimum": low, "maximum": high}, typed)


def whole(low: int, high: int, *, units: Mapping[str, float] | None = None) -> GetPydanticSchema:
    def parse(text: str) -> int:
        value = parse_number(text, units)
        if not value.is_integer() or not low <= value <= high:
            raise ValueError(f"must be a whole number from {low} to {high}")
        return int(value)

    typed = {"type": "string", "pattern": "^[0-9]"}
    return scalar(parse, {"type": "integer", "minimum": low, "maximum": high}, typed)


def duration(shortest: float, longest: float = _YEAR) -> GetPydanticSchema:
    return number(shortest, longest, units=SECONDS, unit="seconds")


def one_of(*words: str, aliases: Mapping[str, str] | None = None) -> GetPydanticSchema:
    def parse(text: str) -> str:
        return (aliases or {}).get(text.strip().lower()) or parse_word(text, words)

    numbers = [float(word) for word in words if word.replace(".", "", 1).isdigit()]
    return scalar(parse, {"enum": [*words, *numbers]})


def text(check: Callable[[str], Any] = str) -> GetPydanticSchema:
    return scalar(check, {"type": ["string", "number", "boolean"]})


def parse_truth(word: str) -> bool:
    truth = (_TRUTH | {"1": True, "0": False}).get(word.strip().lower())
    if truth is None:
        raise ValueError("must be true or false")
    return truth


Switch = Annotated[bool, scalar(parse_truth, {"type": "boolean"}, {"enum": list(_TRUTH)})]

# A serial line's keys, for a device and for a profile.
Baud = Annotated[int | None, whole(50, 12_000_000)]
ByteSize = Annotated[int | None, whole(5, 8)]
Parity = Annotated[
    str | None,
    one_of("none", "even", "odd", aliases={"n": "none", "e": "even", "o": "odd"}),
]
StopBits = Annotated[
    str | None, one_of("1", "1.5", "2", aliases={"1.0": "1", "1,5": "1.5", "2.0": "2"})
]
