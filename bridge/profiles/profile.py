"""A profile that has been read and checked: a value, which is given to an ordinary driver."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any, ClassVar, TypeAlias

from bridge.drivers.base import Context, Driver
from bridge.model.commands import Command, Outcome
from bridge.model.line import Line
from bridge.model.readings import Reading, Sample, Value
from bridge.profiles.values import Conditions, Conversion
from bridge.yamlfile.fields import Section

Explain: TypeAlias = Callable[[str], None]  # takes what `--explain` prints


@dataclass(frozen=True, kw_only=True)
class Instruction:
    """What a driver needs to carry out one command. It is that command's `run`."""

    key: str
    carrier: Any  # takes the raw value: a `RequestTemplate`, or a Modbus `Target`
    fixed: Decimal | None = None  # the value of a command that takes none
    options: Mapping[str, Decimal | str] = field(default_factory=dict)  # raw values, by word
    scale: Decimal = Decimal(1)
    offset: Decimal = Decimal(0)
    until: Conditions = ()
    has_expect: bool = False

    def __call__(self, driver: Any, value: Value = None) -> Awaitable[Outcome]:
        outcome: Awaitable[Outcome] = driver.perform(self, value)
        return outcome

    def encode(self, value: Value | Decimal) -> bytes:
        """Raises ValueError for a value that does not fit."""
        if isinstance(value, str):
            return bytes(self.carrier.encode(self.options[value]))
        # The + makes 1 of a switch's True.
        number = (self.fixed or Decimal(0)) if value is None else Decimal(str(+value))
        return bytes(self.carrier.encode((number - self.offset) / self.scale))


@dataclass(frozen=True, kw_only=True)
class Example:
    sent: bytes | None
    heard: bytes
    gives: Mapping[str, Value]
    place: str  # the file and the line


@dataclass(frozen=True, kw_only=True, eq=False)
class Profile(ABC):
    """Stands wherever a built-in driver's class can, so it has the same attributes.

    Calling it makes the driver of one device.
    """

    owns_line: ClassVar[bool] = True
    address_key: ClassVar[str | None] = None
    bus_options: ClassVar[tuple[str, ...]] = ()
    Options: ClassVar[type[Section]] = Section

    driver: Callable[[Any, Any, Context], Driver]
    is_polled: bool
    records_requests: bool = False
    name: str
    title: str
    manufacturer: str | None
    protocol: str
    line: Line
    timeout: float
    pause: float
    open_delay: float
    offline_after: float
    on_demand: bool = False
    conversions: tuple[Conversion, ...]
    readings: tuple[Reading, ...]
    commands: tuple[Command, ...]
    examples: tuple[Example, ...]
    warnings: tuple[str, ...]  # about its file
    explain: Explain | None = None

    def __call__(self, options: Any, context: Context) -> Driver:
        return self.driver(self, options, context)

    @property
    def bauds(self) -> tuple[int, ...]:
        return (self.line.baud,)

    def reading(self, key: str, options: Any) -> Reading | None:
        return next((reading for reading in self.readings if reading.key == key), None)

    def reading_keys(self, options: Any) -> Iterable[str]:
        return (reading.key for reading in self.readings)

    @abstractmethod
    def decode(self, chunks: Iterable[bytes], rejected: Counter[str]) -> Iterator[Sample]:
        """The samples in a recording."""

    @abstractmethod
    def replay(self, examples: Sequence[Example]) -> Iterator[list[Sample]]:
        """The samples that each example gives."""
