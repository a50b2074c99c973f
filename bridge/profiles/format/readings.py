"""The `readings` of a profile: from their keys to descriptions and conversions."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from decimal import Decimal
from graphlib import CycleError

from bridge.model.device_classes import SENSOR_CLASSES, checked_unit, usual_kind
from bridge.model.readings import FLOAT32_DIGITS, RESERVED_KEYS, Kind, Reading, Value
from bridge.model.text import printable, suggestion
from bridge.profiles.format.keys import (
    MAX_LABEL,
    ReadingKeys,
    Wanted,
    bounded_number,
    is_label,
    name_from,
)
from bridge.profiles.numbers import (
    NumberType,
    decimals,
    exact,
    is_whole,
    native,
    number_in,
    number_in_hex,
)
from bridge.profiles.values import (
    Accepted,
    Condition,
    Conditions,
    Conversion,
    Formula,
    NumberIn,
    in_computing_order,
)
from bridge.yamlfile.fields import parse_truth
from bridge.yamlfile.report import KeyPath, Report

EXACT_DIGITS = 15  # any number with this many survives being a float
ALL_DIGITS = 17  # for a 64-bit counter, whose last digits are no noise
ALL_FLOAT32_DIGITS = 9
MAX_PRECISION = 6  # that is taken from `scale`

_FLAGS = (Kind.FLAG, Kind.FAULT)
_OF_A_FIELD = {
    *("field", "hex", "bit", "bits", "map", "invalid"),
    *("input", "holding", "coil", "discrete", "type", "order"),
}
Types = Sequence[NumberType | None]  # that a field has in the patterns; None is text


def conversion_of(
    key: str, keys: ReadingKeys, source: str | None, types: Types, number_in: NumberIn = number_in
) -> Conversion:
    """All but `valid_if`. The ValueError completes a sentence that opens with the key."""
    if key in RESERVED_KEYS or key == "result" or key.startswith("set_"):
        raise ValueError("is a name that the bridge uses itself; choose another key")
    kind = _kind(keys)
    _check_combination(keys, kind, types)
    scale, offset = keys.scale or Decimal(1), keys.offset or Decimal(0)
    formula, bits = _formula(key, keys), _bits(keys)
    is_whole_field = keys.bits or number_in is number_in_hex or all(t and t.is_whole for t in types)
    has_whole_field = is_whole_field and not formula
    places = max(decimals(scale), decimals(offset))
    result: type = float
    if kind in _FLAGS:
        result = bool
    elif kind is Kind.CODE or (kind is Kind.SETTING and has_whole_field and not places):
        result = int
    table = _table(keys.map, kind, types, None if bits else number_in) if keys.map else None
    precision = keys.precision
    if precision is None and not table and (result is int or (has_whole_field and result is float)):
        precision = min(places, MAX_PRECISION)
    lowest = -math.inf if keys.min is None else float(keys.min)
    highest = math.inf if keys.max is None else float(keys.max)
    is_turned = kind is Kind.BEARING and lowest < 0 and not table
    words = [value for value in (table or {}).values() if isinstance(value, str)]
    reading = Reading(
        key=key,
        name=keys.name or name_from(key),
        kind=kind,
        unit=checked_unit(keys.unit, keys.device_class, kind),
        device_class=keys.device_class,
        icon=keys.icon,
        precision=precision,
        digits=EXACT_DIGITS if table or formula else max(_digits(t, scale, offset) for t in types),
        possible=(lowest, max(highest, 360) if is_turned else highest),
        options=tuple(dict.fromkeys(words)),
    )
    if (reading.options or reading.is_flag) and (keys.unit or keys.min or keys.max):
        raise ValueError("is not a number, so it can have no unit, min or max")
    if reading.options and keys.device_class:
        raise ValueError("is a word, so it can have no device_class")
    return Conversion(
        reading=reading,
        source=source,
        number_in=number_in,
        invalid=raw_values(keys.invalid, types, "invalid", number_in),
        bits=bits and (bits[0], 2 ** (bits[1] - bits[0] + 1) - 1),
        table=table,
        scaling=(scale, offset) if keys.scale or keys.offset else None,
        formula=formula,
        negative_bearings=(max(lowest, -180), highest) if is_turned else None,
        result=result,
        is_hidden=keys.hidden,
    )


def _bits(keys: ReadingKeys) -> tuple[int, int] | None:
    return keys.bits if keys.bit is None else (keys.bit, keys.bit)


def _formula(key: str, keys: ReadingKeys) -> Formula | None:
    terms = tuple((-1 if t.startswith("-") else 1, t.lstrip("+-").strip()) for t in keys.sum)
    return Formula(terms or ((1, key),), keys.exponent) if terms or keys.exponent else None


def _kind(keys: ReadingKeys) -> Kind:
    if keys.kind:
        return Kind[keys.kind.upper()]
    words = list((keys.map or {}).values())
    if words and all(word.lower() in ("true", "false") for word in words):
        return Kind.FLAG
    if _numbers(words) is None:
        return Kind.CODE
    kind = usual_kind(keys.device_class if keys.device_class in SENSOR_CLASSES else None)
    can_go_down = any(term.startswith("-") for term in keys.sum)
    return Kind.NET_TOTAL if kind is Kind.TOTAL and can_go_down else kind


def _check_combination(keys: ReadingKeys, kind: Kind, types: Types) -> None:
    if keys.sum and (idle := sorted(keys.model_fields_set & _OF_A_FIELD)):
        name = "from" if idle[0] == "field" else idle[0]
        raise ValueError(f"is a sum, which has no field of its own; remove {name}")
    if (keys.sum or keys.exponent) and (keys.map or kind in _FLAGS):
        raise ValueError("has a map or is a flag, so sum and exponent do not apply; remove them")
    if (keys.scale or keys.offset) and (keys.map or kind in _FLAGS):
        raise ValueError("has a map or is a flag, so scale and offset do not apply; remove them")
    steps = [keys.scale or 1, keys.offset or 0, *(_numbers(list((keys.map or {}).values())) or ())]
    if kind is Kind.CODE and any(step % 1 for step in steps):
        raise ValueError("is a code, which is a whole number or a word; use the kind setting")
    if keys.min is not None and keys.max is not None and keys.min > keys.max:
        raise ValueError("has a min that is above its max")
    if keys.bits and keys.bit is not None:
        raise ValueError("has both bit and bits; remove one of them")
    for each in types:
        if each and (bits := _bits(keys)) and not (each.is_whole and bits[1] < 8 * each.size):
            raise ValueError(f"asks for bit {bits[1]}, which {each.name} does not have")


def _check_formulas(conversions: Sequence[Conversion], report: Report) -> None:
    readings = {each.reading.key: each.reading for each in conversions}
    for each in conversions:
        path = ("readings", each.reading.key)
        for key in each.inputs:
            if is_a_reading(key, readings, path, report) and (
                readings[key].is_flag or readings[key].options
            ):
                report.error(path, f"is computed from {key}, which is not a number")
    try:
        in_computing_order(conversions)
    except CycleError as error:
        circle = error.args[1][::-1]
        report.error(("readings", circle[0]), f"is computed in a circle: {' needs '.join(circle)}")


def shown_readings(conversions: Sequence[Conversion], report: Report) -> dict[str, Reading]:
    """Those that are not hidden. It also reports what is wrong between readings."""
    _check_formulas(conversions, report)
    if conversions and all(each.is_hidden for each in conversions) and not report.has_errors:
        report.error(("readings",), "needs at least one reading that is not hidden")
    return {each.reading.key: each.reading for each in conversions if not each.is_hidden}


def _digits(number_type: NumberType | None, scale: Decimal, offset: Decimal) -> int:
    """Enough to keep every digit that the instrument can send, and few enough for a tidy mean."""
    if number_type is None:
        return EXACT_DIGITS
    if not number_type.is_whole:
        is_power_of_ten = scale.normalize().as_tuple().digits == (1,)
        is_plain = number_type.size == 4 and not offset and is_power_of_ten
        return ALL_FLOAT32_DIGITS if is_plain else EXACT_DIGITS
    largest = max(abs(limit * scale + offset) for limit in number_type.limits)
    needed = largest.adjusted() + 1 + max(decimals(scale), decimals(offset))
    return max(needed, FLOAT32_DIGITS) if needed <= EXACT_DIGITS else ALL_DIGITS


def _numbers(texts: Sequence[str]) -> list[Decimal] | None:
    try:
        return [bounded_number(text) for text in texts]
    except ValueError:
        return None


def _table(
    given: Mapping[str, str], kind: Kind, types: Types, number_in: NumberIn | None
) -> dict[Value, Value]:
    results = _results(list(given.values()), kind)
    table: dict[Value, Value] = {}
    for text, result in zip(given, results, strict=True):
        for raw in raw_values([text], types, "map", number_in):
            table.setdefault(raw, result)
    return table


def _results(texts: list[str], kind: Kind) -> Sequence[Value]:
    """All of one type, since a key has one JSON type."""
    if kind in _FLAGS:
        try:
            return [parse_truth(text) for text in texts]
        except ValueError:
            raise ValueError("is a flag, so its map must give true or false") from None
    names_things = kind in (Kind.CODE, Kind.SETTING)
    if numbers := _numbers(texts):
        are_whole = names_things and all(map(is_whole, numbers))
        return [int(number) if are_whole else float(number) for number in numbers]
    if not names_things:
        raise ValueError("has words in its map, so its kind must be code or setting")
    if not all(map(is_label, texts)):
        raise ValueError(f"has a word in its map that is empty, or over {MAX_LABEL} characters")
    return [text.strip() for text in texts]


def raw_values(
    texts: Sequence[str], types: Types, where: str, number_in: NumberIn | None
) -> Accepted:
    """What a field may be compared with: `00` is that text, and also the number 0."""
    values: set[Value] = {text.strip() for text in texts}
    for text in texts:
        with suppress(ValueError):
            values.add(int(text, 16) if number_in is number_in_hex else native(exact(text)))
    if None in types:
        if number_in:  # as the field itself is read: "-  999" is -999, and 17 digits are rounded
            values |= {number_in(text.strip()) for text in texts} - {None}
        return frozenset(values)
    for text in texts:
        try:
            number = exact(text)
        except ValueError:
            fault = f"has {printable(text, 20)} in {where}, but the field is a number"
            raise ValueError(fault) from None
        for each in filter(None, types):
            # Manuals give the bits: 0xFFFF for an s16 is -1, and 0x7F7FFFFF for an f32 is 3.4e38.
            is_bits = each.is_whole or text.strip().lower().startswith("0x")
            if is_bits and is_whole(number) and 0 <= number < 256**each.size:
                values.add(each.from_bits(int(number)))
            elif not each.is_whole:
                with suppress(ValueError):  # it is too large for the type
                    values.add(each.unpack(each.pack(number)))
    return frozenset(values)


def conditions_on(
    given: Mapping[str, Wanted] | None,
    readings: Mapping[str, Reading],
    path: KeyPath,
    report: Report,
) -> Conditions:
    """For `until`, and for `valid_if` in Modbus."""
    conditions = []
    for key, wanted in (given or {}).items():
        if is_a_reading(key, readings, (*path, key), report):
            try:
                values = frozenset(value_of(readings[key], text) for text in wanted.texts)
                conditions.append(Condition(key, values, wanted.is_negated))
            except ValueError as error:
                report.error((*path, key), str(error))
    return tuple(conditions)


def value_of(reading: Reading, text: str) -> Value:
    """The value of `reading` that a profile means by `text`."""
    if reading.is_flag:
        return parse_truth(text)
    if not reading.options:
        return native(exact(text))
    if text.strip() not in reading.options:
        raise ValueError(f"must be one of {', '.join(reading.options)}")
    return text.strip()


def is_a_reading(key: str, readings: Mapping[str, Reading], path: KeyPath, report: Report) -> bool:
    if key not in readings and not report.doubts(("readings", key)):
        fix = suggestion(key, readings) or f"; use one of {', '.join(readings)}"
        if ("readings", key, "hidden") in report.lines:
            fix = " that is published; remove its `hidden`"
        report.error(path, f"{printable(key)} is not a reading of this profile{fix}")
    return key in readings


def types_of(name: str, types: Mapping[str, Types]) -> Types:
    if name not in types:
        fix = suggestion(name, types) or f"; they have {', '.join(types) or 'none'}"
        raise ValueError(f"needs the field {printable(name)}, but no pattern has it{fix}")
    return types[name]
