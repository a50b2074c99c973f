"""One run of one case, with a fresh broker and a fresh contender."""

import contextlib
import os
import statistics
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import psutil

from bridge.simulators import Pst20, Wire
from bridge.simulators.base import wire_time
from bridge.simulators.pst20 import FRAME_OVERHEAD
from tests.support.system import free_port

from . import contenders, cycles
from .broker import running_broker
from .cases import Case, Contender, Feed
from .common import BASE_TOPIC, device_id, stream_topic
from .feeder import Journal, running_feeder
from .processes import Program, cpu_seconds, resident_megabytes, running
from .results import Result
from .subscriber import Message, Subscriber

START_TIMEOUT = 30.0
WARM_UP = 3  # seconds; Node.js compiles its hot code meanwhile
QUIET = 0.25  # seconds of rest, after which no backlog is left
LONGEST_DRAIN = 5.0

BUS_BAUD = 9600
BUS_QUIET_GAP = 0.010
BUS_POLL_SIZE = 2 * FRAME_OVERHEAD + 8  # a request, and a reply with two floats


@dataclass(frozen=True)
class Options:
    seconds: int
    wrapper: Sequence[str]


class Stage:
    """A contender that is up, and the subscriber that hears it."""

    def __init__(
        self, case: Case, contender: Program, subscriber: Subscriber, harness: Sequence[int]
    ) -> None:
        self.case = case
        self.samples: list[tuple[int, Message]] = []  # each with its instrument's index
        self._contender = contender
        self._subscriber = subscriber
        self._harness = [psutil.Process(pid) for pid in harness]
        self._index_by_topic = {stream_topic(index): index for index in range(case.instruments)}
        self._online: set[str] = set()

    def wait_until_up(self) -> None:
        deadline = time.monotonic() + START_TIMEOUT
        while not self._is_up():
            self._contender.check_alive()
            if time.monotonic() > deadline:
                raise self._contender.failure(f"is not up after {START_TIMEOUT:.0f} s")
            self._subscriber.listen(time.monotonic() + 0.05)
            self._sort_messages()
        self.samples.clear()

    def observe(self, start: float, seconds: float) -> Result:
        """Listen until the window is over, and return what it cost."""
        tree = self._contender.tree()
        self._subscriber.listen(start)
        self._contender.check_alive()
        began = time.monotonic()
        contender, harness = cpu_seconds(tree), cpu_seconds(self._harness)
        self._subscriber.listen(start + seconds)
        self._contender.check_alive()
        percent = 100 / (time.monotonic() - began)
        result = Result(
            cpu=(cpu_seconds(tree) - contender) * percent,
            harness_cpu=(cpu_seconds(self._harness) - harness) * percent,
            memory_mb=resident_megabytes(tree),
        )
        if self.case.rate:
            self._drain(tree)
        self._sort_messages()
        if self.case.contender is Contender.BRIDGE:
            result.online = self._devices_online()
        return result

    def _drain(self, tree: Sequence[psutil.Process]) -> None:
        """Wait for late samples. A swamped contender may work for seconds without sending any."""
        deadline = time.monotonic() + LONGEST_DRAIN
        while time.monotonic() < deadline:
            before = cpu_seconds(tree)
            heard = self._subscriber.listen(time.monotonic() + QUIET)
            if not heard and cpu_seconds(tree) - before < QUIET / 4:
                return

    def _is_up(self) -> bool:
        if self.case.feed in (Feed.SILENT, Feed.MISSING):
            return f"{BASE_TOPIC}/availability" in self._online
        if self.case.stream:
            return len({index for index, _ in self.samples}) == self.case.instruments
        return self._devices_online() == self.case.instruments

    def _devices_online(self) -> int:
        return sum(
            f"{BASE_TOPIC}/{device_id(index)}/availability" in self._online
            for index in range(self.case.instruments)
        )

    def _sort_messages(self) -> None:
        for message in self._subscriber.messages():
            if message.topic in self._index_by_topic:
                self.samples.append((self._index_by_topic[message.topic], message))
            elif message.payload == b"online":
                self._online.add(message.topic)
            else:
                self._online.discard(message.topic)


def measure(case: Case, options: Options) -> Result:
    with tempfile.TemporaryDirectory(prefix="bench-") as name:
        if case.feed is Feed.BUS:
            return _measure_bus(case, options, Path(name))
        if case.feed is Feed.MISSING:
            return _measure_missing(case, options, Path(name))
        return _measure_fed(case, options, Path(name))


@contextlib.contextmanager
def _staged(
    case: Case, options: Options, folder: Path, ports: Sequence[str], *helpers: int
) -> Iterator[Stage]:
    port = free_port()
    command = contenders.command(case, ports, port, folder, options.wrapper)
    with (
        running_broker(port, folder) as broker,
        contextlib.closing(Subscriber(port)) as subscriber,
        running(command, folder / f"{case.contender}.log") as contender,
    ):
        stage = Stage(case, contender, subscriber, [os.getpid(), broker.process.pid, *helpers])
        stage.wait_until_up()
        print(f"{case.name}: pid {contender.process.pid}", file=sys.stderr)
        yield stage


def _measure_missing(case: Case, options: Options, folder: Path) -> Result:
    ports = [str(folder / f"unplugged{index}") for index in range(case.instruments)]
    with _staged(case, options, folder, ports) as stage:
        return stage.observe(time.monotonic() + WARM_UP, options.seconds)


def _measure_bus(case: Case, options: Options, folder: Path) -> Result:
    sensors = [Pst20(address=index, baud=BUS_BAUD) for index in range(case.instruments)]
    with (
        Wire(*sensors, paced=True) as wire,
        _staged(case, options, folder, [wire.port] * case.instruments) as stage,
    ):
        start = time.monotonic() + WARM_UP
        result = stage.observe(start, options.seconds)
    polls = sum(start <= sample.arrived < start + options.seconds for _, sample in stage.samples)
    result.polls_per_second = polls / options.seconds
    result.permitted_per_second = 1 / (wire_time(BUS_POLL_SIZE, BUS_BAUD) + BUS_QUIET_GAP)
    result.collisions = wire.collisions
    return result


def _measure_fed(case: Case, options: Options, folder: Path) -> Result:
    window = range(WARM_UP * case.rate, (WARM_UP + options.seconds) * case.rate)
    with (
        running_feeder(case) as feeder,
        _staged(case, options, folder, feeder.ports, feeder.pid) as stage,
    ):
        start = time.monotonic() + 0.05
        feeder.begin(start, window.stop)
        result = stage.observe(start + WARM_UP, options.seconds)
        journal = feeder.journal()
    if window:
        result.overruns = sum(journal.overruns[window.start :])
        result.feeder_late_ms = max(journal.lateness[window.start :]) * 1000
    if case.stream:
        _judge_samples(stage, journal, window, result)
    return result


def _judge_samples(stage: Stage, journal: Journal, window: range, result: Result) -> None:
    is_floor = stage.case.contender is Contender.FLOOR
    read = cycles.read_forwarded if is_floor else cycles.read_decoded
    delays: dict[tuple[int, int], float] = {}
    result.wrong = 0
    for index, sample in stage.samples:
        tick = read(index, sample.payload)
        if tick is None or (index, tick) in delays:
            result.wrong += 1
        elif tick in window:
            delays[index, tick] = (sample.arrived - journal.written_at[index][tick]) * 1000
    result.written = len(window) * stage.case.instruments
    result.delivered = len(delays)
    if len(delays) > 1:
        result.median_ms = statistics.median(delays.values())
        result.p99_ms = statistics.quantiles(delays.values(), n=100, method="inclusive")[-1]
