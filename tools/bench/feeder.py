"""A process that owns the ports and writes cycles to them, whether or not they are being read."""

import contextlib
import multiprocessing
import resource
import selectors
import signal
import time
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

from bridge.simulators.base import wire_time
from bridge.simulators.ends import PtyEnd, TcpEnd

from . import cycles
from .cases import Case, Feed
from .common import BenchError

PIECE_SIZE = 32
GREETING_PERIOD = 0.25  # slow, so that no backlog grows while the contender starts
GREETING_TICK = -1
DESCRIPTORS = 1024  # two for each pty; macOS starts at 256
ANSWER_TIMEOUT = 30.0


class Slot(NamedTuple):
    """Writes that are due together, `offset` seconds into each tick."""

    offset: float
    indexes: Sequence[int]
    size: int = cycles.CYCLE_SIZE
    begins_cycle: bool = True


@dataclass
class Journal:
    written_at: list[Sequence[float]]  # by instrument and tick; the write of the last piece
    overruns: list[int]  # by tick, the cycles that found no room in their port
    lateness: list[float]  # by tick, the seconds that the feeder itself was behind


@dataclass
class Feeder:
    pid: int
    ports: list[str]
    _pipe: Connection

    def begin(self, at: float, ticks: int) -> None:
        """Until this is called, each port only gets a cycle now and then."""
        self._pipe.send((at, ticks))

    def journal(self) -> Journal:
        journal: Journal = _receive(self._pipe)
        return journal


@contextlib.contextmanager
def running_feeder(case: Case) -> Iterator[Feeder]:
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve, args=(case, theirs))
    process.start()
    try:
        theirs.close()
        assert process.pid is not None
        yield Feeder(process.pid, _receive(ours), ours)
    finally:
        process.kill()
        process.join()
        ours.close()


def _receive(pipe: Connection) -> Any:
    with contextlib.suppress(EOFError):
        if pipe.poll(ANSWER_TIMEOUT):
            return pipe.recv()
    raise BenchError("the feeder does not answer")


def _serve(case: Case, pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the ports must outlive the contender
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, DESCRIPTORS), hard))
    selector = selectors.DefaultSelector()
    ends = [
        TcpEnd(selector, 0) if case.feed is Feed.SOCKET else PtyEnd(selector, None, cycles.BAUD)
        for _ in range(case.instruments)
    ]
    for end in ends:
        end.open()
    pipe.send([end.port for end in ends])
    while not pipe.poll(GREETING_PERIOD):
        if case.feed is not Feed.SILENT:
            _greet(ends)
    with contextlib.suppress(EOFError, BrokenPipeError):
        pipe.send(_feed(case, ends, *pipe.recv()))
        pipe.recv()


def _greet(ends: Sequence[PtyEnd | TcpEnd]) -> None:
    for index, end in enumerate(ends):
        end.accept()
        end.write(cycles.recorded(index, GREETING_TICK).labels + cycles.ending(GREETING_TICK))


def _timetable(case: Case) -> list[Slot]:
    everyone = range(case.instruments)
    if case.feed is Feed.SPREAD:
        return [Slot(index / case.instruments / case.rate, [index]) for index in everyone]
    if case.feed is Feed.PIECES:
        return [
            Slot(wire_time(sent, cycles.BAUD), everyone, PIECE_SIZE, begins_cycle=sent == 0)
            for sent in range(0, cycles.CYCLE_SIZE, PIECE_SIZE)
        ]
    return [Slot(0, everyone)]


def _feed(case: Case, ends: Sequence[PtyEnd | TcpEnd], start: float, ticks: int) -> Journal:
    timetable = _timetable(case)
    written_at = [array("d", [0]) * ticks for _ in ends]
    journal = Journal(list(written_at), [0] * ticks, [0] * ticks)
    unsent = [b""] * len(ends)
    for tick in range(ticks):
        ending = cycles.ending(tick)
        for offset, indexes, size, begins_cycle in timetable:
            early = start + tick / case.rate + offset - time.monotonic()
            if early > 0:
                time.sleep(early)
            journal.lateness[tick] = max(journal.lateness[tick], -early)
            for index in indexes:
                data = unsent[index]
                # A full port loses whole cycles only, so a slow reader is never fed broken ones.
                if begins_cycle and data:
                    journal.overruns[tick] += 1
                elif begins_cycle:
                    data = cycles.recorded(index, tick).labels + ending
                written_at[index][tick] = time.monotonic()
                unsent[index] = data[ends[index].write(data[:size]) :]
    return journal
