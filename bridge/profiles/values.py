"""From the fields of a message to a sample.

1. Each reading whose field came gets its value from that field alone: `Conversion.value`.
2. Readings with `sum` or `exponent` are computed, each after its inputs.
3. A reading becomes null if its `valid_if` on other readings fails, or if an input is null. That
   can fail another's condition, so this step repeats until nothing changes.
4. Hidden readings are taken out.
"""

import math
import sys
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import lru_cache
from graphlib import TopologicalSorter
from typing import NamedTuple, TypeAlias

from bridge.model.readings import Quality, Reading, Sample, Signature, Value
from bridge.profiles.numbers import Raw, number_in, status_in

EXPONENTS = frozenset(range(-20, 21))  # SunSpec sends -32768 for a scale factor that it lacks

Accepted: TypeAlias = frozenset[Value]
NumberIn: TypeAlias = Callable[[str], float | None]  # reads a field of text
RawValues: TypeAlias = Mapping[str, Raw | None]  # by field; None if the instrument did not give it


@dataclass(frozen=True, slots=True)
class Condition:
    """One entry of a `valid_if` or an `until`."""

    name: str  # of a field or a reading
    values: Accepted
    is_negated: bool = False
    number_in: NumberIn | None = None  # with it, the text 00 is also the number 0

    def holds(self, given: Mapping[str, Value]) -> bool:
        """What is null meets no condition. What a message does not have at all meets a `not`."""
        value = given.get(self.name)
        if value is None:
            return self.is_negated and self.name not in given
        if value not in self.values and self.number_in and isinstance(value, str):
            value = self.number_in(value)
        return (value in self.values) != self.is_negated


Conditions: TypeAlias = tuple[Condition, ...]


class Formula(NamedTuple):
    """The sum of `terms`, times ten to the power of the reading `exponent`."""

    terms: tuple[tuple[int, str], ...]  # sign and key; without `sum`, the reading's own key
    exponent: str | None


@dataclass(frozen=True, kw_only=True, slots=True, eq=False)
class Conversion:
    """How one reading's value follows from its field, or from other readings."""

    reading: Reading
    source: str | None  # the field's name; None for a sum
    number_in: NumberIn = number_in
    invalid: Accepted = frozenset()
    bits: tuple[int, int] | None = None  # the lowest, and the mask after the shift
    table: Mapping[Value, Value] | None = None
    scaling: tuple[Decimal, Decimal] | None = None  # scale and offset
    formula: Formula | None = None
    negative_bearings: tuple[float, float] | None = None  # the range from which they are turned
    result: type = float  # float, int or bool; a table's values are used as they are
    valid_if_fields: Conditions = ()
    valid_if_readings: Conditions = ()
    is_hidden: bool = False

    @property
    def inputs(self) -> list[str]:
        """The other readings that it is computed from."""
        terms, exponent = self.formula or ((), None)
        keys = [] if self.source else [key for _, key in terms]
        return [*keys, exponent] if exponent else keys

    def converter(self) -> Callable[[Raw | None], Value]:
        """`value`, or a quicker way to the same result. This runs for each field of each sample."""
        if self.result is not float or self.table:  # a status or a flag, which seldom changes
            return lru_cache(maxsize=8)(self.value)
        if self.bits or self.negative_bearings or self.formula:
            return self.value
        if self.scaling:
            return self._integer_scaler(*self.scaling)
        return self._plain_value if self.number_in is number_in else self.value

    def _integer_scaler(self, scale: Decimal, offset: Decimal) -> Callable[[Raw | None], Value]:
        """Python rounds a quotient of integers only once, so a register needs no `Decimal`."""
        (a, b), (c, d) = scale.as_integer_ratio(), offset.as_integer_ratio()
        times, plus, over = a * d, c * b, b * d
        if max(abs(times), abs(plus), over) > 1e100:  # the quotient might not fit a float
            return self.value

        def scaled(raw: Raw | None) -> Value:
            if type(raw) is int and raw not in self.invalid:
                return (raw * times + plus) / over
            return self.value(raw)

        return scaled

    def _plain_value(self, raw: Raw | None) -> Value:
        if type(raw) is not str:
            return self.value(raw)
        number = number_in(raw)
        return None if number in self.invalid else number

    def value(self, raw: Raw | None) -> Value:
        """With a formula, the field's own number, which `computed` takes further."""
        if isinstance(raw, str):
            number = status_in(raw, self.number_in) if self.table else self.number_in(raw)
        else:
            number = raw if raw is not None and math.isfinite(raw) else None
        if self.invalid and (raw in self.invalid or number in self.invalid):
            return None
        if self.bits:
            if number is None or number % 1:
                return None
            raw = number = int(number) >> self.bits[0] & self.bits[1]
        if self.table is not None:
            return self.table.get(raw, self.table.get(number))
        if number is None or self.formula:
            return number
        # In decimal, since 3 * 0.1 is 0.30000000000000004 in binary.
        return self._scaled(Decimal(repr(number))) if self.scaling else self._typed(number)

    def computed(self, values: Mapping[str, Value]) -> Value:
        assert self.formula
        terms, exponent = self.formula
        power = values.get(exponent) if exponent else 0
        if None in (values.get(key) for _, key in terms) or power not in EXPONENTS:
            return None
        total = sum((sign * Decimal(repr(values[key])) for sign, key in terms), Decimal(0))
        return self._scaled(total.scaleb(int(power or 0)))

    def _scaled(self, number: Decimal) -> Value:
        scale, offset = self.scaling or (1, 0)
        scaled = number * scale + offset
        return self._typed(scaled) if abs(scaled) < sys.float_info.max else None

    def _typed(self, number: float | Decimal) -> Value:
        if self.negative_bearings:
            lowest, highest = self.negative_bearings
            if highest < number <= 360:  # `possible` had to grow to 360 for the turned ones
                return None
            if lowest <= number < 0:
                return round(float(number) + 360, 10)
        if self.result is float:
            return float(number) + 0.0  # the sum turns -0 into 0
        if self.result is bool:
            return number != 0
        return int(number) if -(2**63) <= number < 2**64 and not number % 1 else None


def in_computing_order(conversions: Sequence[Conversion]) -> list[Conversion]:
    """Those with a formula, each after its inputs. Raises graphlib's CycleError."""
    computed = {each.reading.key: each for each in conversions if each.formula}
    order = TopologicalSorter({key: each.inputs for key, each in computed.items()})
    return [computed[key] for key in order.static_order() if key in computed]


class Sampler:
    """Makes the samples of one instrument."""

    def __init__(self, conversions: Sequence[Conversion]) -> None:
        self._readings = {each.reading.key: each.reading for each in conversions}
        self._direct = [(c.reading.key, c.source, c.converter()) for c in conversions if c.source]
        self._by_field_condition = _keys_by(conversions, lambda each: each.valid_if_fields)
        self._by_reading_condition = _keys_by(conversions, lambda each: each.valid_if_readings)
        self._computed = in_computing_order(conversions)
        self._shown = [each.reading.key for each in conversions if not each.is_hidden]
        self._watched = [each for each in self._readings.values() if each.is_watched]
        self._has_dependents = bool(self._computed or self._by_reading_condition)
        # Step 4 also puts the computed readings in the profile's order.
        self._needs_selecting = len(self._shown) < len(conversions) or bool(self._computed)
        self._previous = Sample({})

    def sample(self, fields: RawValues) -> Sample:
        """Has each reading whose field is among `fields`."""
        return self.sample_of(self.values_in(fields), fields)

    def values_in(self, fields: RawValues, around: RawValues | None = None) -> dict[str, Value]:
        """Step 1. A `valid_if` looks for its field in `fields`, and then in `around`."""
        values = {key: value(fields[name]) for key, name, value in self._direct if name in fields}
        seen = {**around, **fields} if around else fields
        for condition, keys in self._by_field_condition:
            if not condition.holds(seen):
                values.update((key, None) for key in keys if key in values)
        return values

    def sample_of(self, values: dict[str, Value], fields: RawValues) -> Sample:
        """The other steps, for the values of one message or of a poll. It changes `values`."""
        if self._has_dependents:
            self._compute(values, fields)
            while failing := self._failing(values):
                values.update(dict.fromkeys(failing))
        if self._needs_selecting:
            values = {key: values[key] for key in self._shown if key in values}
        quality: dict[str, Quality] = {}
        if None in values.values():
            quality = {key: Quality.INVALID for key, value in values.items() if value is None}
        conditions: Mapping[str, Value] = {}
        if self._watched:
            watched = (reading for reading in self._watched if reading.key in values)
            conditions = {r.key: _within_range(values[r.key], r) for r in watched}
        previous, signature = self._previous, None
        if conditions == previous.conditions:
            conditions = previous.conditions
        if list(values) == list(previous.values) and quality == previous.quality:
            signature = previous.signature or Signature()
        self._previous = Sample(values, quality, conditions, signature)
        return self._previous

    def _compute(self, values: dict[str, Value], fields: RawValues) -> None:
        for each in self._computed:
            key = each.reading.key
            if each.source is None and any(name in values for name in each.inputs):
                is_valid = all(condition.holds(fields) for condition in each.valid_if_fields)
                values[key] = each.computed(values) if is_valid else None
            elif values.get(key) is not None:
                values[key] = each.computed(values)

    def _failing(self, values: Mapping[str, Value]) -> list[str]:
        """The readings that have a value, but must be null because of another."""
        failing = []
        for condition, keys in self._by_reading_condition:
            if not condition.holds(values):
                failing += keys
        for each in self._computed:
            if any(_within_range(values.get(k), self._readings[k]) is None for k in each.inputs):
                failing.append(each.reading.key)
        return [key for key in failing if values.get(key) is not None]


class Collector:
    """Makes a sample of each reply in a recording, where a reading may need other replies too.

    A `valid_if` sees the latest values. A computed reading comes once all its inputs are new. With
    `order`, the fields in the order of a poll, it waits for the last, and so never mixes two polls.
    """

    def __init__(
        self,
        conversions: Sequence[Conversion],
        order: Sequence[str] = (),
        *,
        shares_fields: bool = False,
    ) -> None:
        self._sampler = Sampler(conversions)
        self._shares_fields = shares_fields
        self._fields: dict[str, Raw | None] = {}
        self._values: dict[str, Value] = {}
        self._needs: dict[str, set[str]] = {}  # for each computed reading, those with a field
        self._last: dict[str, str] = {}  # and the one of them that a poll gives last
        rank = {c.reading.key: order.index(c.source) for c in conversions if c.source in order}
        for each in in_computing_order(conversions):
            key = each.reading.key
            needs = {key} if each.source else set()
            for name in each.inputs:
                needs |= self._needs.get(name, {name})
            self._needs[key] = needs
            if rank:
                self._last[key] = max(needs, key=lambda need: rank.get(need, -1))
        self._lacks = dict(self._needs)  # those that have not come since it was last given

    def sample(self, fields: RawValues) -> Sample:
        new = self._sampler.values_in(fields, self._fields if self._shares_fields else None)
        self._fields |= fields
        self._values |= new
        keys = new.keys() - self._needs.keys()
        for key, needs in self._needs.items():
            lacks = self._lacks[key] - new.keys()
            self._lacks[key] = needs if not lacks or self._last.get(key) in new else lacks
            if not lacks:
                keys.add(key)
        whole = self._sampler.sample_of(dict(self._values), self._fields)
        return Sample(
            {key: value for key, value in whole.values.items() if key in keys},
            {key: quality for key, quality in whole.quality.items() if key in keys},
        )


def _keys_by(
    conversions: Sequence[Conversion], conditions: Callable[[Conversion], Conditions]
) -> list[tuple[Condition, list[str]]]:
    """Many readings share one status, which is then looked at only once."""
    keys = defaultdict(list)
    for each in conversions:
        for condition in conditions(each):
            keys[condition].append(each.reading.key)
    return list(keys.items())


def _within_range(value: Value, reading: Reading) -> Value:
    """`RangeCheck` nulls a sample's values later, but not its conditions or a formula's inputs."""
    lowest, highest = reading.possible
    return value if value is None or isinstance(value, str) or lowest <= value <= highest else None
