"""What all simulators share: moving values, a record of what they sent, and faults on demand.

A simulator has no port and no clock. `hear` and `tick` take a monotonic time and return bytes
with the time at which they are due; a `Wire` does the rest.
"""

import itertools
import math
import random
import re
import threading
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, NamedTuple, TypeVar

BITS_PER_BYTE = 10  # start, eight data, stop
RECORDS_KEPT = 20_000  # over three minutes of the fastest instrument

T = TypeVar("T")
Verdict = Literal["ignore", "drop_reply"]  # with the second, the request is still obeyed


def wire_time(size: int, baud: int) -> float:
    """The seconds that `size` bytes occupy a serial line."""
    return size * BITS_PER_BYTE / baud


def next_turn(due: float, period: float, now: float) -> float:
    """One period after `due`, or after `now` if a whole period was missed."""
    return due + period if due + period > now else now + period


def crc16(data: bytes, start: int = 0) -> int:
    """CRC-16/ARC. Modbus uses the same with a `start` of 0xFFFF."""
    remainder = start
    for byte in data:
        remainder ^= byte
        for _ in range(8):
            remainder = remainder >> 1 ^ (0xA001 if remainder & 1 else 0)
    return remainder


class SharedDeque(deque[T]):
    """A deque that one thread may loop over while another appends to it."""

    def __iter__(self) -> Iterator[T]:
        while True:
            try:
                return iter(list(super().__iter__()))
            except RuntimeError:  # an append came just before the copy
                continue


@dataclass(frozen=True, slots=True)
class Message:
    """Bytes, and the measurements in them at the precision that they carry."""

    data: bytes
    values: dict[str, float] = field(default_factory=dict)


class Output(NamedTuple):
    """Bytes that a simulator starts to send at a given time."""

    at: float
    data: bytes
    baud: int
    always_paced: bool = False  # takes its real time even on a wire that is not paced


@dataclass(kw_only=True, eq=False)
class Simulator:
    """An instrument. Its fields are its options, and their defaults are the factory's settings.

    Subclasses fill in `_parse` and `_obey`, or `due` and `_advance`, or all.
    """

    FLASH_WRITES: ClassVar[bytes | None] = None  # a pattern for the requests that write to flash
    WAYS: ClassVar[Mapping[str, Sequence[object]]] = {}
    """What the manual leaves open: each such option, with all that a real instrument might do."""

    baud: int = 9600
    seed: int = 0
    fixed: dict[str, float] = field(default_factory=dict)  # readings that are pinned to a value

    def __post_init__(self) -> None:
        if self.baud <= 0:
            raise ValueError(f"baud must be positive, not {self.baud}")
        self.fixed = dict(self.fixed)  # a copy, since tests change it
        # A message is recorded when it is composed, so always before a host can have seen it.
        self.sent: deque[dict[str, float]] = SharedDeque(maxlen=RECORDS_KEPT)
        self.on_sent: Callable[[dict[str, float]], None] | None = None
        self.requests: deque[bytes] = SharedDeque(maxlen=RECORDS_KEPT)

        self.powered = True
        self.power_cycles = 0
        self.drop_replies = 0  # this many requests are obeyed, and not answered
        self.ignore_requests = 0  # this many are neither obeyed nor answered
        self.reply_delay = 0.0
        self.flash_time = 0.0  # after a write to flash, it hears nothing for this many seconds
        self.before_request: Callable[[bytes], Verdict | None] | None = None

        self._lock = threading.RLock()
        self._unparsed = bytearray()
        self._busy_until = -math.inf
        # Part of the seed, so that two instruments on a bus differ and a test sees a mix-up.
        self._identity: object = None
        self._phases: dict[str, float] = {}
        self._first_measured: float | None = None

    @classmethod
    def ways(cls) -> list[dict[str, Any]]:
        """Every combination of `WAYS`, as keyword arguments for this class."""
        combinations = itertools.product(*cls.WAYS.values())
        return [dict(zip(cls.WAYS, each, strict=True)) for each in combinations]

    def hear(self, data: bytes, now: float, began: float | None = None) -> list[Output]:
        """Take bytes that were on the line from `began` until `now`, and return the replies."""
        with self._lock:
            if not self.powered:
                self._unparsed.clear()
                return []
            requests = self._parse(data, now if began is None else began, now)
            return [reply for request in requests if (reply := self._serve(request, now))]

    def tick(self, now: float) -> list[Output]:
        """Let time pass, and return what the instrument sends unasked."""
        with self._lock:
            return self._advance(now) if now >= self.due else []

    @property
    def due(self) -> float:
        """When `tick` next has something to do."""
        return math.inf

    def power_cycle(self) -> None:
        """Switch off and on again, losing whatever the instrument keeps only in RAM."""
        with self._lock:
            self._unparsed.clear()
            self._busy_until = -math.inf
            self._forget()
            self.power_cycles += 1
            self.powered = True

    def _parse(self, data: bytes, began: float, now: float) -> Iterator[bytes]:
        """Yield each whole, valid request that is addressed to this instrument."""
        return iter(())

    def _obey(self, request: bytes, now: float) -> Message | None:
        """Carry out a request, and return the answer if it has one."""
        return None

    def _advance(self, now: float) -> list[Output]:
        """Do what is due, and move `due` on."""
        return []

    def _forget(self) -> None:
        """Lose what a power cut loses."""

    def _serve(self, request: bytes, now: float) -> Output | None:
        self.requests.append(request)
        hook = self.before_request
        verdict = hook(request) if hook else None
        if verdict == "ignore" or not self.powered or now < self._busy_until:
            return None
        if self.ignore_requests > 0:
            self.ignore_requests -= 1
            return None
        answers = verdict != "drop_reply"
        if answers and self.drop_replies > 0:
            self.drop_replies -= 1
            answers = False
        baud = self.baud  # a request to change the rate is still answered at the old one
        reply = self._obey(request, now)
        if self.FLASH_WRITES and re.match(self.FLASH_WRITES, request, re.DOTALL):
            self._write_flash(now)
        if reply is None or not answers:
            return None
        return self._answer(reply, now + self.reply_delay, baud)

    def _write_flash(self, now: float) -> None:
        self._busy_until = now + self.flash_time

    def _answer(self, reply: Message, at: float, baud: int) -> Output | None:
        self._record(reply.values)
        return Output(at, reply.data, baud)

    def _record(self, values: dict[str, float]) -> None:
        if values:
            self.sent.append(values)
            if listener := self.on_sent:
                listener(values)

    def _measure(self, key: str, now: float, centre: float, swing: float, period: float) -> float:
        """The pinned value of `key`, or else one that wanders within `swing` of `centre`."""
        return self.fixed.get(key, centre + swing * self._wander(key, now, period))

    def _wander(self, key: str, now: float, period: float) -> float:
        """A smooth curve between -1 and 1 that depends only on the seed, the key and the time."""
        if self._first_measured is None:
            self._first_measured = now
        if key not in self._phases:
            generator = random.Random(f"{self.seed}/{self._identity}/{key}")
            self._phases[key] = generator.uniform(0, math.tau)
        angle = self._phases[key] + math.tau * (now - self._first_measured) / period
        # An irrational ratio between the two waves keeps the curve from repeating.
        return 0.75 * math.sin(angle) + 0.25 * math.sin(math.e * angle)
