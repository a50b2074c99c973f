"""The driver for `modbus` profiles: the master's side of Modbus RTU and Modbus TCP."""

import asyncio
import time
from collections.abc import Mapping
from contextlib import suppress

from bridge.drivers.addressing import BusAddress
from bridge.drivers.base import Context
from bridge.model.commands import Outcome
from bridge.model.errors import InstrumentError, NoReplyError
from bridge.model.readings import Sample, Value
from bridge.profiles.driver import BETWEEN_LOOKS, PollingDriver, Until
from bridge.profiles.messages.patterns import in_hex
from bridge.profiles.modbus.codec import (
    IN_PROGRESS,
    NOT_NOW,
    NOT_READABLE,
    NOT_THESE,
    ModbusRequest,
    Reply,
    Span,
    Table,
    planned,
)
from bridge.profiles.modbus.line import request_on
from bridge.profiles.modbus.options import ModbusOptions
from bridge.profiles.modbus.profile import ADDRESS, ModbusProfile, RawValues, Target
from bridge.profiles.profile import Instruction

BUSY_TRIES = 3
BUSY_WAIT = 0.1
FENCES = 2  # so that one is left when the other has gone unanswered


class ModbusDriver(PollingDriver[ModbusProfile]):
    """Reads the profile's registers in as few requests as the instrument accepts."""

    def __init__(self, profile: ModbusProfile, options: ModbusOptions, context: Context) -> None:
        super().__init__(profile, options, context)
        self.address = BusAddress("modbus", options.address, context)
        self._is_tcp = options.framing == "tcp"
        self._reads = profile.reads(options.max_registers)
        self._refused: set[Span] = set()
        self._failure: Reply | None = None  # an exception of this poll that is about no register

    # Polling

    def known_values(self) -> Mapping[str, Value]:
        is_polled = any(location.key == ADDRESS for location in self.profile.locations)
        return (
            {ADDRESS: self.address.current}
            if self.profile.address_instruction and not is_polled
            else {}
        )

    def overrides(self) -> list[str]:
        return self.address.overrides()

    async def _set_up(self) -> None:
        """What is there already is not written again, as that would wear the instrument's flash."""
        for entry in self.profile.setup:
            address, data = await self.address.locate(self._probe), entry.encode(None)
            try:
                if not await self._has(address, entry.carrier, data):
                    await self._write(address, entry.carrier, data)
            except InstrumentError as error:
                raise type(error)(f"{error} (setup of {entry.carrier.location.span})") from None

    async def _has(self, address: int, target: Target, data: bytes) -> bool:
        try:
            return (await self._held(address, target))[1] == data
        except NoReplyError:
            await self._probe(address)  # if it is there, it ignores reads of that register
            return False

    async def _read(self) -> Sample:
        return self.sampler.sample(await self.address.find(self._read_all))

    async def _read_all(self, address: int) -> RawValues:
        raw: RawValues = {}
        self._failure = None
        for span in list(self._reads):
            try:
                raw |= await self._read_span(address, span)
            except NoReplyError as error:
                raise type(error)(f"{error} (reading {span})") from None
        self._report_failure()
        return raw

    def _report_failure(self) -> None:
        if self._failure:
            self.context.problems.report("failure", f"the instrument says {self._failure.meaning}")
        else:
            self.context.problems.resolve("failure", "the instrument gives its readings again")

    async def _read_span(self, address: int, span: Span) -> RawValues:
        request, problems = ModbusRequest.read(address, span), self.context.problems
        reply = await self._ask(request)
        for _ in range(BUSY_TRIES - 1):
            if reply.refusal in NOT_NOW:
                await self.link.pause(BUSY_WAIT)
                reply = await self._ask(request)
        if reply.refusal in NOT_THESE and (halves := self._split(span)):
            if self._explain:
                self._explain(f"{span}: {in_hex(reply.frame)} is {reply.meaning}; asking each half")
            raw: RawValues = {}
            for half in halves:
                raw |= await self._read_span(address, half)
            return raw
        raw = self.profile.raw_values(span, reply, self._explain)
        if reply.refusal in NOT_READABLE:
            self._refused.add(span)
            refusal = f"the instrument refuses {span} ({', '.join(raw)}): {reply.meaning}"
            problems.report(str(span), refusal)
        elif reply.refusal is not None:
            self._failure = reply
        elif span in self._refused:
            self._refused.remove(span)
            problems.resolve(str(span), f"the instrument gives {span} again")
        return raw

    def _split(self, span: Span) -> list[Span]:
        """From now on read `span` in two halves, to narrow down what is refused."""
        inside = self._readings_in(span)
        halves = [*planned(inside[: len(inside) // 2]), *planned(inside[len(inside) // 2 :])]
        if span in halves:  # it is one reading's, so it cannot be cut
            return []
        self._reads = sorted({*self._reads} - {span} | {*halves})
        return halves

    def _readings_in(self, span: Span) -> list[Span]:
        return sorted({each.span for each in self.profile.locations if span.holds(each.span)})

    async def _ask(self, request: ModbusRequest, optional_within: float | None = None) -> Reply:
        asked = request_on(self.link.line, request, self._fences, is_tcp=self._is_tcp)
        if self._explain:
            self._explain(f"{in_hex(asked.data)} is sent")
        try:
            return (await self.link.ask(asked, optional_within=optional_within))[0].reply()
        except NoReplyError as error:
            if self._explain:
                self._explain(str(error))
            raise

    def _fences(self, request: ModbusRequest) -> list[ModbusRequest]:
        """Reads whose replies have another function or length; those sure to be answered first.

        The last ones may be refused, but a refusal is a reply too.
        """
        first = self._reads[0]
        other_table = Table.INPUT if first.table is Table.HOLDING else Table.HOLDING
        spans = [
            *(span for span in self._reads if span not in self._refused),
            *(part for span in self._reads for part in self._readings_in(span)),
            first._replace(table=other_table),
            first._replace(size=2 if first.size == 1 else 1),
        ]
        by_form: dict[bytes, ModbusRequest] = {request.reply_form[0]: request}
        for span in spans:
            fence = ModbusRequest.read(request.address, span)
            by_form.setdefault(fence.reply_form[0], fence)
        return list(by_form.values())[1 : 1 + FENCES]

    # Commands

    async def perform(self, instruction: Instruction, value: Value) -> Outcome:
        data = instruction.encode(value)

        async def send(until: Until) -> bool:
            address = await self.address.locate(self._probe)
            can_read_back = value is not None and not until.decides
            try:
                await self._write(address, instruction.carrier, data)
            except _InProgressError:
                pass
            except NoReplyError:  # perhaps only the reply was lost
                if can_read_back and await self._reads_back(address, instruction, data):
                    return True
                if not until.decides:
                    raise
            return can_read_back and await self._reads_back(address, instruction, data)

        return await self.confirmed(instruction.until, send)

    async def _write(self, address: int, target: Target, data: bytes) -> None:
        start = target.location.span.start
        reply = await self._ask(ModbusRequest.write(address, target.function, start, data))
        if reply.refusal == IN_PROGRESS:
            raise _InProgressError(reply.meaning)
        if reply.refusal is not None:
            raise InstrumentError(f"the instrument refused it: {reply.meaning}")

    async def _reads_back(self, address: int, instruction: Instruction, data: bytes) -> bool:
        """False if the register cannot be read, or has an `until`. Another value raises.

        An instrument may be deaf, or give the old value, while it writes its flash.
        """
        span = instruction.carrier.location.span
        failure = "the instrument does not answer after the write"
        deadline = time.monotonic() + self.effect_within
        while (left := deadline - time.monotonic()) > 0:
            with suppress(NoReplyError, TimeoutError):
                async with asyncio.timeout(left + self.link.timeout):  # it may need many fences
                    reply, held = await self._held(address, instruction.carrier, self.link.timeout)
                if reply.refusal in NOT_READABLE:
                    return False
                if held == data:
                    return True
                if held is not None:
                    failure = f"{span} holds {in_hex(held)}, not {in_hex(data)}"
            await self.link.pause(BETWEEN_LOOKS)
        if instruction.until:
            return False
        raise InstrumentError(failure)

    async def _held(
        self, address: int, target: Target, optional_within: float | None = None
    ) -> tuple[Reply, bytes | None]:
        """Some relay boards give all their coils for any read, so a coil is read as in a poll."""
        span = target.location.span
        if span.table.has_bits:
            span = next((read for read in self._reads if read.holds(span)), span)
        reply = await self._ask(ModbusRequest.read(address, span), optional_within)
        return reply, target.held_in(span, reply.data) if reply.refusal is None else None

    async def set_address(self, new: int) -> Outcome:
        return await self.address.change(new, self._probe, self._send_address)

    async def _probe(self, address: int) -> None:
        await self._ask(ModbusRequest.read(address, self._reads[0]), self.link.timeout)

    async def _send_address(self, old: int, new: int) -> None:
        assert self.profile.address_instruction
        instruction = self.profile.address_instruction
        await self._write(old, instruction.carrier, instruction.encode(new))


class _InProgressError(NoReplyError):
    """The instrument has begun a write. As with a lost reply, only a later look can confirm it."""
