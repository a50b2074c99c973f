"""What is measured."""

from dataclasses import dataclass
from enum import StrEnum, auto


class Contender(StrEnum):
    BRIDGE = "bridge"
    NODE_RED_BY_CR = "node-red-cr"
    NODE_RED_BY_COUNT = "node-red-count"
    FLOOR = "floor"

    @property
    def is_node_red(self) -> bool:
        return self in (Contender.NODE_RED_BY_CR, Contender.NODE_RED_BY_COUNT)


class Feed(StrEnum):
    TOGETHER = auto()  # every pty is written at the start of each tick
    SPREAD = auto()  # the ptys take turns, evenly over the tick
    PIECES = auto()  # each cycle comes in small pieces, at the pace of the wire
    SOCKET = auto()  # as TOGETHER, over TCP
    SILENT = auto()  # the ports open, and nothing comes
    MISSING = auto()  # the ports do not exist
    BUS = auto()  # polled inclinometers on one paced line


@dataclass(frozen=True)
class Case:
    contender: Contender
    instruments: int
    variant: str = ""
    feed: Feed = Feed.TOGETHER
    rate: int = 100
    stream: bool = True
    mean: bool = False
    descriptor_limit: int | None = None

    @property
    def name(self) -> str:
        return f"{self.contender}-{self.instruments}-{self.variant}".rstrip("-")


SIZES = (1, 16, 128)

CASES = (
    *(Case(contender, size) for size in SIZES for contender in Contender),
    *(Case(contender, 16, "spread", Feed.SPREAD) for contender in Contender),
    Case(Contender.BRIDGE, 16, "off", stream=False),
    Case(Contender.BRIDGE, 16, "mean", mean=True),
    Case(Contender.BRIDGE, 16, "mean-off", stream=False, mean=True),
    Case(Contender.BRIDGE, 16, "pieces", Feed.PIECES),
    Case(Contender.BRIDGE, 16, "socket", Feed.SOCKET),
    Case(Contender.BRIDGE, 16, "idle", Feed.SILENT, rate=0, stream=False),
    Case(Contender.BRIDGE, 16, "missing", Feed.MISSING, rate=0, stream=False),
    Case(Contender.BRIDGE, 64),
    Case(Contender.BRIDGE, 128, "off", stream=False),
    # This one is about descriptors. At half the rate it fits two cores as 128 instruments do.
    Case(Contender.BRIDGE, 256, "50hz", rate=50, descriptor_limit=1024),
    Case(Contender.BRIDGE, 8, "bus", Feed.BUS, rate=0),
)
