"""Starting, weighing and ending the programs of a run."""

import contextlib
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import psutil

from .common import ROOT, BenchError

STOP_TIMEOUT = 6.0
LOG_LINES_SHOWN = 10


@dataclass(frozen=True)
class Program:
    process: psutil.Popen
    log: Path

    def tree(self) -> list[psutil.Process]:
        """The process, then its descendants."""
        try:
            return [self.process, *self.process.children(recursive=True)]
        except psutil.NoSuchProcess:
            return []

    def check_alive(self) -> None:
        if (status := self.process.poll()) is not None:
            raise self.failure(f"ended with status {status}")

    def failure(self, what: str) -> BenchError:
        last_lines = self.log.read_text(errors="replace").splitlines()[-LOG_LINES_SHOWN:]
        return BenchError("\n    ".join([f"{self.log.stem} {what}", *last_lines]))


@contextlib.contextmanager
def running(command: Sequence[str], log: Path) -> Iterator[Program]:
    with log.open("wb") as output:
        # In a session of its own it misses Ctrl-C, and is ended in its turn.
        process = psutil.Popen(
            command,
            cwd=ROOT,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
    program = Program(process, log)
    try:
        yield program
    finally:
        _end(program.tree())


def _end(tree: Sequence[psutil.Process]) -> None:
    # A profiler around the contender is left to end by itself, so that it writes its file.
    try:
        for process in tree:
            with contextlib.suppress(psutil.NoSuchProcess):
                if not process.children():
                    process.terminate()
        psutil.wait_procs(tree, STOP_TIMEOUT)
    finally:
        for process in tree:
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()


def cpu_seconds(processes: Sequence[psutil.Process]) -> float:
    if sys.platform == "linux":
        # The id that clock_getcpuclockid gives. /proc counts in 10 ms, too coarse for idle cases.
        return sum(time.clock_gettime(~process.pid << 3 | 2) for process in processes)
    return sum(sum(process.cpu_times()[:2]) for process in processes)


def resident_megabytes(processes: Sequence[psutil.Process]) -> float:
    return float(sum(process.memory_info().rss for process in processes)) / 1e6
