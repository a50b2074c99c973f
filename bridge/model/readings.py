"""What an instrument measures, and one set of such measurements."""

import math
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from enum import Enum, StrEnum, auto
from typing import Any, TypeAlias

Value: TypeAlias = float | int | bool | str | None
Json: TypeAlias = dict[str, Any]
Faults: TypeAlias = Mapping[str, int]  # by key: True for a flag, the bits for a status word
Range: TypeAlias = tuple[float, float]  # lowest and highest, both included

UNLIMITED: Range = (-math.inf, math.inf)
FLOAT32_DIGITS = 7

# Payloads use these themselves, so no reading may.
RESERVED_KEYS = frozenset({"time", "quality", "min", "max", "samples", "epoch", "seq"})

# The micro sign, not the Greek letter: older Home Assistant releases accept only this one.
MICROGRAMS = "\u00b5g/m³"


class Kind(Enum):
    MEASUREMENT = auto()
    BEARING = auto()  # averaged as a direction
    TOTAL = auto()  # a meter that counts up, and has no mean
    NET_TOTAL = auto()  # a meter that can also count down
    CODE = auto()  # a number or a word that has no mean
    SETTING = auto()
    FLAG = auto()
    FAULT = auto()  # a flag that is held until a state has shown it


class Quality(StrEnum):
    ABOVE_RANGE = "above_range"
    BELOW_RANGE = "below_range"
    SUSPECT = "suspect"
    INVALID_HIGH = "invalid_high"
    INVALID_LOW = "invalid_low"
    INVALID = "invalid"

    @property
    def keeps_value(self) -> bool:
        return self in (Quality.ABOVE_RANGE, Quality.BELOW_RANGE, Quality.SUSPECT)


@dataclass(frozen=True, slots=True)
class Reading:
    key: str
    name: str
    _: KW_ONLY
    kind: Kind = Kind.MEASUREMENT
    unit: str | None = None
    device_class: str | None = None
    icon: str | None = None
    precision: int | None = None  # decimals to display
    digits: int = FLOAT32_DIGITS  # significant digits in payloads; more would be noise
    decimals: int | None = None  # in payloads, if the user has limited them
    rated: Range = UNLIMITED  # what the maker vouches for; beyond it a value is kept and marked
    possible: Range = UNLIMITED  # beyond it a value can only be damage, and is null
    options: tuple[str, ...] = ()
    fault_bits: int = 0  # of a status word: the bits that are held as faults are
    diagnostic: bool = False
    rarely_wanted: bool = False

    @property
    def is_flag(self) -> bool:
        return self.kind in (Kind.FLAG, Kind.FAULT)

    @property
    def is_measured(self) -> bool:
        return self.kind in (Kind.MEASUREMENT, Kind.BEARING)

    @property
    def is_quantity(self) -> bool:
        """Whether it is marked `invalid` when it is missing."""
        return self.is_measured or self.kind in (Kind.TOTAL, Kind.NET_TOTAL)

    @property
    def is_secondary(self) -> bool:
        return self.diagnostic or self.rarely_wanted

    @property
    def is_watched(self) -> bool:
        """Whether a change is published without waiting for the interval."""
        return self.is_flag or self.kind is Kind.SETTING or bool(self.options or self.fault_bits)


Describe: TypeAlias = Callable[[str], Reading | None]


class Signature:
    """Samples that share one of these objects have the same keys in order, types and quality.

    At 100 Hz, looking at every key of every sample would cost more than decoding it. With a
    signature, the range check, the current values and the JSON encoder each work out once what to
    do, and reuse that for as long as the signature is the same object.
    """

    __slots__ = ()


@dataclass(slots=True)
class Sample:
    """One message's worth of readings. Samples may share their mappings: never change them."""

    values: Mapping[str, Value]
    quality: Mapping[str, Quality] = field(default_factory=dict)
    # Status words, flags and modes. They join `state`, and a change is published at once.
    conditions: Mapping[str, Value] = field(default_factory=dict)
    signature: Signature | None = field(default=None, compare=False, repr=False)


def with_faults(values: Mapping[str, Any], faults: Faults) -> Json:
    """A copy in which each of those flags is true, and each status word has those bits."""
    raised = {key: (values[key] or False) | faults[key] for key in faults if key in values}
    return {**values, **raised}
