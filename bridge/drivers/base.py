"""What a driver is, and what it is given to work with."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from logging import Logger, LoggerAdapter
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Protocol

from bridge.model.commands import Command
from bridge.model.errors import WrongInstrumentError
from bridge.model.line import Line
from bridge.model.readings import Json, Reading, Sample, Value
from bridge.model.text import printable
from bridge.support.problems import Problems
from bridge.yamlfile.fields import Section, text

if TYPE_CHECKING:  # `check` and `health` load the drivers, and need no port
    from bridge.ports.link import Link


class Memory(Protocol):
    """Facts about one instrument that outlive the process. `store/store.py` implements it."""

    def get(self, key: str) -> Any: ...

    def __contains__(self, key: str) -> bool: ...

    async def save(self, **facts: Any) -> None:
        """Return once the facts are on disk; else raise StoreError, with nothing changed."""

    def note(self, **facts: Any) -> None:
        """Hold the facts from now on, and write them as soon as the disk allows."""


@dataclass(frozen=True, kw_only=True)
class Context:
    """All that a driver may use of the bridge."""

    link: "Link"  # a poll or a command has the bus alone
    memory: Memory
    log: "LoggerAdapter[Logger]"
    problems: Problems
    line: Line  # as configured
    neighbours: Callable[[], Sequence["Driver"]]  # the other devices on the bus
    report: Callable[[Sample], None]  # takes a sample that a command came across
    later: Callable[[Callable[[], Awaitable[None]]], None]  # runs a procedure between commands
    on_demand: bool = False  # the device's key


class SerialOption(Section):
    """For the `Options` of a driver whose instrument tells its serial number."""

    serial: Annotated[str | None, text()] = None
    """The instrument's serial number. If another instrument answers, the device stays offline."""


class Driver(ABC):
    """Knows one kind of instrument: what it reads, what it can be told, and how."""

    name: str
    title: ClassVar[str]
    manufacturer: ClassVar[str | None] = None
    line: ClassVar[Line]
    bauds: ClassVar[tuple[int, ...]]  # what `scan` tries, likeliest first
    is_polled: ClassVar[bool] = False
    owns_line: ClassVar[bool] = False
    address_key: ClassVar[str | None] = None  # the option that tells devices on one bus apart
    bus_options: ClassVar[tuple[str, ...]] = ()  # the options that a bus's devices must agree on
    records_requests: ClassVar[bool] = False  # whether `decode` needs them to read the replies
    readings: tuple[Reading, ...]
    commands: tuple[Command, ...] = ()  # set at the end of the class, since they name its methods
    Options: ClassVar[type[Section]] = Section

    def __init__(self, options: Any, context: Context) -> None:
        self.options = options
        self.context = context
        self.link = context.link
        self.memory = context.memory
        self.log = context.log
        self.identity: dict[str, str] = {}  # model, serial, firmware, vendor

    def explain_to(self, explain: Callable[[str], None] | None) -> None:  # noqa: B027
        """From now on say what each frame gives, if this driver can. None ends that."""

    @classmethod
    def decode(cls, chunks: Iterable[bytes], rejected: Counter[str]) -> Iterator[Sample]:
        """The samples in a recording."""
        return iter(())

    @classmethod
    def reading(cls, key: str, options: Any) -> Reading | None:
        """The description of `key`, if an instrument with these options can send it."""
        return next((reading for reading in cls.readings if reading.key == key), None)

    @classmethod
    def reading_keys(cls, options: Any) -> Iterable[str]:
        """Every key that `reading` knows."""
        return (reading.key for reading in cls.readings)

    def describe(self, key: str) -> Reading | None:
        return self.reading(key, self.options)

    def set_identity(self, identity: Mapping[str, str]) -> None:
        """Say which instrument now answers. Raises if `serial` pins the device to another."""
        pinned = self.options.serial if isinstance(self.options, SerialOption) else None
        found = identity.get("serial")
        if pinned and not (found and is_same_serial(pinned, found)):
            has = f"has serial number {printable(found)}" if found else "gives no serial number"
            raise WrongInstrumentError(
                f"the instrument on this port {has}, but `serial` is {printable(pinned)}; "
                "check the port and the cable, or change `serial`"
            )
        self.identity = dict(identity)

    def known_values(self) -> Mapping[str, Value]:
        """What `state` holds beside the samples."""
        return {}

    def overrides(self) -> list[str]:
        """Stored facts that decide how the instrument is reached, in words."""
        return []


class Broadcasting(Driver):
    """For an instrument that talks unasked."""

    offline_after: ClassVar[float]

    @abstractmethod
    def receive(self, data: bytes, now: float) -> list[Sample]: ...

    @abstractmethod
    def interrupted(self) -> None:
        """The stream broke off: what comes next does not continue it."""

    def still_silent(self) -> None:
        """Called about once a second while the device is offline and its port is open."""

    @classmethod
    def recognise(cls, recording: bytes) -> list[Json]:
        """For `scan`: the configuration of each instrument that is heard."""
        # Noise can pass for one sample.
        samples = list(cls.decode([recording], Counter()))
        return [{"driver": cls.name}] if len(samples) > 1 else []


class Polled(Driver):
    """For an instrument that must be asked."""

    is_polled = True
    timeout: ClassVar[float]
    open_delay: ClassVar[float] = 0  # seconds from opening the port to the first request
    pause: ClassVar[float] = 0  # the least silence before each request, in seconds
    scan_addresses: ClassVar[Sequence[int]] = ()

    @abstractmethod
    async def poll(self) -> Sample: ...

    async def identify(self) -> Json | None:
        """For `scan`: ask, changing nothing, and return the configuration of what answers."""
        return None


def is_same_serial(one: str, other: str) -> bool:
    """People copy a serial number from a label without its leading zeros, and in any case."""
    return one.strip().lstrip("0").casefold() == other.strip().lstrip("0").casefold()
