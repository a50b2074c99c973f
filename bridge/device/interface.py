"""A device from the outside: what it can be asked, and the events that it sends."""

import asyncio
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple, Protocol

from bridge.config.settings import DeviceSettings
from bridge.model.commands import Command
from bridge.model.counters import Counters
from bridge.model.line import Line
from bridge.model.readings import Faults, Json, Quality, Reading, Sample, Value
from bridge.model.requests import CommandRequest


class Availability(Enum):
    UNKNOWN = auto()  # at first, until the instrument is heard or given up on
    ONLINE = auto()
    OFFLINE = auto()


@dataclass(frozen=True)
class Description:
    """What an instrument is, measures and obeys, as far as is known."""

    settings: DeviceSettings
    identity: Mapping[str, str]  # model, serial, firmware, vendor
    readings: Mapping[str, Reading]
    commands: Sequence[Command]  # those that are enabled, and that this instrument has


class State(NamedTuple):
    fields: Json  # the payload of the `state` topic
    faults: Faults  # those that were up in any sample since the last state


@dataclass(frozen=True, kw_only=True)
class Snapshot:
    """A device as it is now, whatever its `interval`."""

    description: Description
    online: bool
    line: Line  # as it is in use; a command may have changed the rate
    values: Mapping[str, Value]
    quality: Mapping[str, Quality]
    counters: Counters
    problems: Sequence[str]
    last_result: Json | None


class Listener:
    """Takes a device's events, and never calls the device. This base class ignores them."""

    def described(self, description: Description) -> None:
        """Comes first, and again when the readings, commands or identity change."""

    def available(self, online: bool) -> None:
        """Called after `state`, so that `online` never comes before the values."""

    def state(self, state: State) -> None:
        """Each `interval`, and after a change of a flag, a setting or a quality."""

    def samples(self, samples: Sequence[Sample], arrived: float, spacing: float) -> None:
        """Every sample. Those that were read together were sent `spacing` seconds apart."""

    def result(self, result: Json) -> None:
        """One for each command."""


class Device(Protocol):
    async def run(self) -> None:
        """Read the instrument until `stop`, and then go offline."""

    def stop(self, why: str, grace: float) -> None:
        """Refuse commands from now on. What is on the wire gets `grace` seconds to finish."""

    def submit(self, name: str, request: CommandRequest) -> asyncio.Future[Json]:
        """Take a command. Its result goes to the listener too. Never cancel the future."""

    def snapshot(self) -> Snapshot: ...

    def watched(
        self, on_bytes: Callable[[bool, bytes], None], explain: Callable[[str], None]
    ) -> AbstractContextManager[None]:
        """Show one watcher the port's bytes (True if sent), and what a profile makes of them."""
