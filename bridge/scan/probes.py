"""The questions that a scan asks: one kind for built-in drivers, and one for each kind of profile.

All of them only read. Of a profile they use `poll` or the registers, and never `setup`.
"""

import logging
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TypeAlias

from bridge.drivers.base import Context, Polled
from bridge.model.errors import InstrumentError
from bridge.model.line import Line
from bridge.model.readings import Json
from bridge.ports.link import Link
from bridge.profiles.catalog import DriverKind
from bridge.profiles.messages.profile import MessageProfile
from bridge.profiles.modbus.codec import NOT_THESE, Span, Table
from bridge.profiles.modbus.line import read_span
from bridge.profiles.modbus.profile import ModbusProfile, RawValues
from bridge.profiles.profile import Profile
from bridge.profiles.values import Sampler
from bridge.scan import evidence
from bridge.scan.findings import Unnamed, line_keys
from bridge.store.store import Store
from bridge.support.logs import Log
from bridge.support.problems import Problems

Finding: TypeAlias = Json | Unnamed  # a device's keys without its port, or the reason for none

# Small reads that show whether a Modbus instrument is there. Some ignore a read that they do not
# know. Most answer the first; the second is for those that give only whole 32-bit numbers.
KNOCKS = (
    Span(Table.INPUT, 1, 1),
    Span(Table.INPUT, 0, 2),
    Span(Table.HOLDING, 0, 1),
    Span(Table.COIL, 0, 8),
)
MOST_POLLS = 5  # of an instrument that answers, but is not yet known by its values


class Probe(ABC):
    name: str
    timeout: float  # for an instrument that is slow
    requests = 1  # that it sends to an address at which nothing answers
    pause: float = 0
    open_delay: float = 0
    all_addresses: Sequence[int] = ()

    @abstractmethod
    async def ask(self, link: Link, line: Line | None, address: int | None) -> Finding | None:
        """`line` is None if it is unknown. Raises InstrumentError if nothing answers."""


class DriverProbe(Probe):
    def __init__(self, driver: type[Polled]) -> None:
        self._driver = driver
        self.name, self.all_addresses = driver.name, driver.scan_addresses
        self.timeout, self.pause, self.open_delay = driver.timeout, driver.pause, driver.open_delay

    async def ask(self, link: Link, line: Line | None, address: int | None) -> Finding | None:
        options = {} if address is None else {self._driver.address_key or "": address}
        found = await _started(self._driver, options, link).identify()
        return found and found | line_keys(line, self._driver.line)


class MessageProbe(Probe):
    timeout = 0.3
    requests = 2  # the first may only end what other probes have left in the instrument's buffer

    def __init__(self, profile: MessageProfile) -> None:
        self._profile = replace(profile, setup=())
        self.name, self.pause, self.open_delay = profile.name, profile.pause, profile.open_delay

    async def ask(self, link: Link, line: Line | None, address: int | None) -> Finding | None:
        profile = self._profile
        knock = _started(replace(profile, poll=profile.poll[:1]), {}, link)
        try:
            await knock.poll()
        except InstrumentError:
            link.bus.conversation.forget()
            await knock.poll()
        link.timeout = profile.timeout
        driver = _started(profile, {}, link)
        samples: list[evidence.Values] = []
        for _ in range(MOST_POLLS):
            samples.append(evidence.published(profile, await driver.poll()))
            if evidence.named_by_messages({profile: samples}):
                return {"driver": profile.name} | line_keys(line, profile.line)
        if best := next(filter(evidence.has_a_value, samples), None):
            return Unnamed(line, {profile: best})
        raise InstrumentError("its reply fits the profile, but so would many error messages")


class ModbusProbe(Probe):
    """Looks for any Modbus instrument, and then reads each profile's registers from it."""

    name = "Modbus"
    timeout = 0.4
    all_addresses = evidence.STANDARD_ADDRESSES

    def __init__(self, profiles: Sequence[ModbusProfile], knocks: int) -> None:
        self._profiles = profiles
        self.requests = knocks

    async def ask(self, link: Link, line: Line | None, address: int | None) -> Finding | None:
        assert address
        # In a sweep over all addresses, there is time for only one.
        knocks = KNOCKS[: self.requests if link.timeout >= self.timeout else 1]
        for knock in knocks:
            try:
                await read_span(link, address, knock)
                break
            except InstrumentError:
                if knock is knocks[-1]:
                    raise
        patient = Link(
            link.bus,
            link.counters,
            timeout=self.timeout,
            pause=max(profile.pause for profile in self._profiles),
            read_tries=1,
        )
        read = {
            profile: values
            for profile in self._profiles
            if (values := await self._values(patient, profile, address, knock))
        }
        if named := evidence.named_by_registers(read, address):
            return {"driver": named.name, "address": address} | line_keys(line, named.line)
        likely: dict[Profile, evidence.Values] = {
            profile: values
            for profile, values in read.items()
            if list(values.values()).count(None) <= len(values) / 2
        }
        return Unnamed(line, likely, address, await self._table(patient, address, knock))

    async def _table(self, link: Link, address: int, fence: Span) -> Table:
        """The one that is worth a look: it gives a register, or at least its function is known."""
        refusals = {}
        for span in KNOCKS:
            with suppress(InstrumentError):
                refusals[span] = (await read_span(link, address, span, fences=[fence])).refusal
                if refusals[span] is None:
                    return span.table
        return next(
            (span.table for span, code in refusals.items() if code in NOT_THESE), fence.table
        )

    async def _values(
        self, link: Link, profile: ModbusProfile, address: int, fence: Span
    ) -> evidence.Values | None:
        """None if the instrument does not give the profile's first registers."""
        raw: RawValues = dict.fromkeys(location.key for location in profile.locations)
        for span in profile.reads():
            with suppress(InstrumentError):
                reply = await read_span(link, address, span, fences=[fence])
                raw |= profile.raw_values(span, reply, None)
            if not evidence.has_a_value(raw):
                return None
        return evidence.published(profile, Sampler(profile.conversions).sample(raw))


def _started(kind: DriverKind, options: Json, link: Link) -> Polled:
    """A driver that stores nothing. Its problems are not logged, since most probes fail."""
    unheard = logging.LoggerAdapter(logging.Logger("scan", logging.CRITICAL))
    context = Context(
        link=link,
        memory=Store(None).device("scan", kind.name)[0],
        log=Log(kind.name),
        problems=Problems(unheard),
        line=link.line,
        neighbours=lambda: (),
        report=lambda _sample: None,
        later=lambda _procedure: None,
    )
    driver = kind(kind.Options.model_validate(options), context)
    assert isinstance(driver, Polled)
    return driver
