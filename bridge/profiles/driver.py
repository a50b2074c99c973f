"""What all drivers that are given a profile have in common."""

import time
from abc import abstractmethod
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from typing import Any, Generic, TypeVar

from bridge.drivers.base import Context, Driver, Polled
from bridge.model.commands import CONFIRMED, Outcome, Status
from bridge.model.errors import InstrumentError, NoReplyError
from bridge.model.ranges import RangeCheck
from bridge.model.readings import Reading, Sample, Value
from bridge.profiles.profile import Explain, Instruction, Profile
from bridge.profiles.values import Conditions, Sampler

UNTIL_WITHIN = 5.0  # seconds for the readings to show a command's effect, unless `timeout` is more
BETWEEN_LOOKS = 0.25
UNCONFIRMABLE = Outcome(Status.SENT, "the profile has no way to confirm this command")

SomeProfile = TypeVar("SomeProfile", bound=Profile)


class Until:
    """Watches the readings for the effect of one command."""

    def __init__(self, conditions: Conditions, before: Mapping[str, Value]) -> None:
        self._conditions = conditions
        self._after: dict[str, Value] = {}
        self.is_met = False
        self.doubt: str | None = None  # why meeting the conditions would prove nothing
        if missing := [each.name for each in conditions if each.name not in before]:
            self.doubt = f"{missing[0]} was unknown before the command, so it cannot confirm it"
        elif conditions and self._holds(before):
            self.doubt = "the readings already had the expected values, so they cannot confirm it"

    def see(self, values: Mapping[str, Value]) -> None:
        """Take a sample from after the command."""
        self._after |= values
        self.is_met = self.is_met or self._holds(self._after)

    def _holds(self, values: Mapping[str, Value]) -> bool:
        return all(each.holds(values) for each in self._conditions)

    @property
    def decides(self) -> bool:
        return bool(self._conditions) and not self.doubt

    def without_waiting(self, is_confirmed: bool) -> Outcome | None:
        """The outcome, unless later samples must decide it."""
        if self.decides:
            return None
        if is_confirmed:
            return CONFIRMED
        return Outcome(Status.SENT, self.doubt) if self.doubt else UNCONFIRMABLE

    def outcome(self, waited: float) -> Outcome:
        if not self.is_met:
            keys = " and ".join(each.name for each in self._conditions)
            raise InstrumentError(f"{keys} did not get the expected value within {waited:g} s")
        return CONFIRMED


class ProfileDriver(Driver, Generic[SomeProfile]):
    def __init__(self, profile: SomeProfile, options: Any, context: Context) -> None:
        super().__init__(options, context)
        self.profile = profile
        self.name, self.readings, self.commands = profile.name, profile.readings, profile.commands
        self.sampler = Sampler(profile.conversions)
        self._ranges = RangeCheck(self.describe)
        self._explain = profile.explain

    def describe(self, key: str) -> Reading | None:
        return self.profile.reading(key, self.options)

    def explain_to(self, explain: Explain | None) -> None:
        self._explain = explain

    @abstractmethod
    async def perform(self, instruction: Instruction, value: Value) -> Outcome:
        """Send a command once, and look for its evidence."""

    @property
    def effect_within(self) -> float:
        return max(UNTIL_WITHIN, self.link.timeout)

    def published(self, sample: Sample) -> Mapping[str, Value]:
        return self._ranges.apply(sample).values


class PollingDriver(ProfileDriver[SomeProfile], Polled):
    _set_up_for: int | None = None  # the connection on which the instrument got its setup

    async def poll(self) -> Sample:
        """An instrument that has not answered may have been switched off, and lost its setup."""
        set_up_for, self._set_up_for = self._set_up_for, None
        connection = self.link.counters.reconnects
        if set_up_for == connection:
            sample = await self._read()
        else:
            sample = await self._set_up_and_read()
        self._set_up_for = connection
        return sample

    async def _set_up_and_read(self) -> Sample:
        await self._set_up()
        return await self._read()

    @abstractmethod
    async def _set_up(self) -> None: ...

    @abstractmethod
    async def _read(self) -> Sample: ...

    async def confirmed(
        self, conditions: Conditions, send: Callable[[Until], Awaitable[bool]]
    ) -> Outcome:
        """`send` returns whether the instrument's reply has confirmed the command."""
        until = Until(conditions, await self._look() if conditions else {})
        if outcome := until.without_waiting(await send(until)):
            return outcome
        deadline = time.monotonic() + self.effect_within
        while time.monotonic() < deadline and not until.is_met:
            await self.link.pause(BETWEEN_LOOKS)
            with suppress(NoReplyError):  # it may be busy obeying
                until.see(await self._look())
        return until.outcome(self.effect_within)

    async def _look(self) -> Mapping[str, Value]:
        sample = await self.poll()
        self.context.report(sample)
        return self.published(sample)
