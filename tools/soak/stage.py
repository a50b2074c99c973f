"""All that a run starts, and what is noted on the way. Leaving it ends what it started."""

import math
import random
import time
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Self

from tests.support.rig import BridgeProcess, Rig
from tools.soak.clients import Recorder, Sender
from tools.soak.commands import Command
from tools.soak.plant import build_lines, configuration
from tools.soak.report import Report, clock

BRIDGE_KEEPALIVE = 5  # short, so that some stalls outlast it and some do not


@dataclass
class Outage:
    """A time without the broker or without the bridge."""

    kind: str  # stop or stall for the broker, SIGTERM or SIGKILL for the bridge
    start: float
    end: float = math.inf


class Usage(NamedTuple):
    at: float
    pid: int
    resident_mb: float
    descriptors: int


class Stage:
    def __init__(self, folder: Path, seed: int, report: Report) -> None:
        self.folder = folder
        self.report = report
        self.lines = build_lines(folder, seed)
        self.devices = {device.name: device for line in self.lines for device in line.devices}
        self.broker_outages: list[Outage] = []
        self.bridge_outages: list[Outage] = []
        self.commands: list[Command] = []
        self.usage: list[Usage] = []
        self.settled_at = self.calm_at = math.inf  # all online, before and after the faults
        self._seed = seed

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self._events = stack.enter_context((self.folder / "events.log").open("w", buffering=1))
            self.rig = stack.enter_context(Rig(self.folder))
            self.broker = self.rig.broker
            self.broker.global_lines = ["persistence true", f"persistence_location {self.folder}/"]
            self.broker.start()
            self.recorder = Recorder(self.folder, self.broker.port)
            stack.callback(self.recorder.close)
            self.sender = Sender(self.broker.port)
            stack.callback(self.sender.close)
            self.sender.connect()
            for line in self.lines:
                stack.enter_context(line.wire)
            self._config = self.rig.configure(
                configuration(self.lines), mqtt={"keepalive": BRIDGE_KEEPALIVE}
            )
            self.launch_bridge()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        with self._stack:
            if self.broker.process:
                self.broker.resume()  # or our clients would wait for it

    @property
    def bridge(self) -> BridgeProcess:
        return self.rig.bridges[-1]

    def launch_bridge(self) -> None:
        self.rig.launch(self._config)

    def random(self, purpose: str) -> random.Random:
        """A generator for each purpose, so that timing does not change what the others draw."""
        return random.Random(f"{self._seed}/{purpose}")

    def note(self, event: str) -> None:
        self._events.write(f"{clock(time.time())} {event}\n")
