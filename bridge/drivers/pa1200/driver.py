"""Pike Aerospace PA1200 temperature probes, and sister models that also measure humidity.

The probe is a set of numbered registers; `codec.py` has the wire format. The driver reads
them all once, to learn which is which, and then polls those that hold readings (`readings.py`).

A write has no checksum and may get no answer. So a command lifts the write protection, writes,
reads back, and protects the probe again. If it is cut off, a later poll restores the protection.
"""

import itertools
import math
import time
from collections import Counter
from collections.abc import AsyncIterator, Iterable, Iterator, Mapping
from contextlib import asynccontextmanager, suppress
from functools import partial

from bridge.drivers.addressing import TrackedSetting
from bridge.drivers.base import Context, Polled, SerialOption, is_same_serial
from bridge.drivers.pa1200.codec import (
    BAUD_BITS,
    BAUDS,
    IDENTITY,
    PROTECTED,
    USE_CRC,
    Register,
    ReplyDecoder,
    baud_in,
    option_text,
    wire_request,
)
from bridge.drivers.pa1200.readings import MEASURED, READINGS, sample_of, samples_in
from bridge.model.commands import CONFIRMED, Choice, Outcome, Text
from bridge.model.errors import BridgeError, InstrumentError, NoReplyError, RefusedError, StoreError
from bridge.model.line import QUIET_GAP, Line
from bridge.model.readings import Json, Sample, Value
from bridge.support.clock import LONG_AGO

MAX_REGISTERS = 32
SHORT_WAIT = 0.2  # for a reply that need not come. Assumed: a write may or may not be answered
USUAL_BUSY_TIME = 0.5  # after a write. Assumed; a probe may take up to `timeout`
QUICKEST_SWAP = 1.0  # seconds; faster polls need not all read the serial number


class Pa1200(Polled):
    name = "pa1200"
    title = "Pike Aerospace PA1200 temperature probe"
    manufacturer = "Pike Aerospace"
    line = Line(2400)
    bauds = (2400, 9600, 115200, 19200, 38400, 57600, 4800, 1200)
    owns_line = True
    timeout = 1
    open_delay = 0.05  # it runs on DTR and RTS
    readings = READINGS
    Options = SerialOption

    def __init__(self, options: SerialOption, context: Context) -> None:
        super().__init__(options, context)
        self._baud = TrackedSetting("baud", context.line.baud, context)
        self._registers: dict[str, Register] = {}  # by role, as last read
        self._walked_for: int | None = None  # the connection on which all registers were read
        self._identified_at = LONG_AGO
        self._rates_to_search = itertools.cycle(BAUDS)

    @classmethod
    def decode(cls, chunks: Iterable[bytes], rejected: Counter[str]) -> Iterator[Sample]:
        return samples_in(ReplyDecoder(rejected).read_all(chunks))

    def known_values(self) -> Mapping[str, Value]:
        if "option" not in self._registers:
            return {}
        option = self._registers["option"].integer
        return {
            "error_detection": "crc" if option & USE_CRC else "checksum",
            "baud": baud_in(option),
        }

    def overrides(self) -> list[str]:
        return self._baud.overrides()

    async def poll(self) -> Sample:
        try:
            # While it was unplugged, another program may have changed the probe's settings.
            if self._walked_for != self.link.counters.reconnects:
                await self._walk()
            elif self.options.serial or time.monotonic() - self._identified_at >= QUICKEST_SWAP:
                await self._check_same_probe()
            if self._is_write_unfinished():
                await self._finish_write()
            first, *others = (role for role in MEASURED if role in self._registers)
            poll = {first: await self._refresh(first)}
            for role in others:
                with suppress(NoReplyError):  # the probe is there, and this reading will expire
                    poll[role] = await self._refresh(role)
            if "status" in self._registers:  # last, so that it judges the readings just taken
                poll["status"] = await self._refresh("status")
            if self.options.serial:  # again, in case of a swap in the middle of this poll
                await self._check_same_probe()
            return sample_of(poll)
        except BridgeError:
            self._walked_for = None  # what answers next may be another probe
            raise

    async def identify(self) -> Json:
        self.link.send(b"\r")  # ends whatever other drivers' requests left in its buffer
        await self._read(0)
        return {"driver": self.name}

    async def set_error_detection(self, method: str) -> Outcome:
        wanted = USE_CRC if method == "crc" else 0
        async with self._writing(USE_CRC, wanted) as option:
            await self._write("option", option_text(option & ~USE_CRC | wanted))
            if await self._option() & USE_CRC != wanted:
                raise InstrumentError("the probe kept its old error detection")
        return CONFIRMED

    async def set_baud(self, baud: int) -> Outcome:
        if not self.link.can_change_baud:
            raise RefusedError("the bridge cannot follow a baud change over socket://")
        await self.memory.save()  # so that a full disk refuses before anything is sent
        await self.link.set_baud(baud)  # a rate that the port cannot do would lose the probe
        await self.link.set_baud(self._baud.current)
        wanted = BAUDS.index(baud) << 4
        async with self._writing(BAUD_BITS, wanted) as option:
            if baud != self._baud.current:
                await self._baud.add_candidate(baud)
            await self._send("option", option_text(option & ~BAUD_BITS | wanted))
            try:
                if not await self._baud.has_moved_to(baud, self._count_registers):
                    await self._baud.find(self._count_registers)
            except NoReplyError:
                raise InstrumentError(
                    "the probe answers at neither rate; the bridge keeps trying both"
                ) from None
            if baud_in(await self._option()) != baud:
                raise InstrumentError("the probe kept its old baud rate")
            if self._baud.current != baud:
                # The result is `failed`, so the rate should not take effect at the next power-up.
                await self._write("option", option_text(option))
                raise InstrumentError("the probe still answers at the old rate, so it keeps that")
            self._baud.accepted(baud)
        return CONFIRMED

    async def set_serial(self, text: str) -> Outcome:
        if self.options.serial and not is_same_serial(self.options.serial, text):
            raise RefusedError("the device's `serial` key would no longer match; remove it first")
        return await self.set_text(text, role="serial")

    async def set_text(self, text: str, *, role: str) -> Outcome:
        if role not in self._registers or not self._registers[role].writable:
            raise RefusedError(f"the probe's {role} register is read-only")
        async with self._writing():
            await self._write(role, text)
            if (await self._refresh(role)).text != text:
                raise InstrumentError(f"the probe's {role} register does not hold the new text")
            self.set_identity(self.identity | {role: text})
        return CONFIRMED

    # Reading

    async def _walk(self) -> None:
        """Read every register, to learn which probe this is and where it keeps what."""
        registers: dict[str, Register] = {}
        for number in range(1, min(await self._find_probe(), MAX_REGISTERS)):
            register = await self._read(number)
            if register.role:
                registers.setdefault(register.role, register)
        if not registers.keys() & MEASURED:
            raise InstrumentError("the probe has no register that this driver can read")
        self.set_identity({role: registers[role].text for role in IDENTITY if role in registers})
        self._registers, self._identified_at = registers, time.monotonic()
        self._walked_for = self.link.counters.reconnects

    async def _find_probe(self) -> int:
        """Settle on the probe's baud rate, and return how many registers it has."""
        try:
            return await self._baud.find(self._count_registers)
        except NoReplyError:
            # A request has no checksum, so a damaged write can have set any rate.
            if self._is_write_unfinished() and self.link.can_change_baud:
                baud = next(self._rates_to_search)
                with suppress(NoReplyError):
                    count = await self._count_registers(baud)
                    self._baud.heard_at(baud)
                    return count
            raise

    async def _count_registers(self, baud: int) -> int:
        await self.link.set_baud(baud)
        return (await self._read(0)).integer

    async def _check_same_probe(self) -> None:
        """Probes can be swapped, or their adapters, between two polls that both succeed."""
        role = next((role for role in ("serial", "model") if role in self._registers), None)
        if role:
            known = self._registers[role]
            register = await self._read(known.number)
            if register != known:
                await self._walk()
        self._identified_at = time.monotonic()

    async def _refresh(self, role: str) -> Register:
        known = self._registers[role]
        register = await self._read(known.number)
        if (register.name, register.unit) != (known.name, known.unit):
            raise InstrumentError("the probe's registers have changed, so it is another probe")
        self._registers[role] = register
        return register

    async def _option(self) -> int:
        return (await self._refresh("option")).integer

    async def _read(self, number: int) -> Register:
        try:
            [register] = await self.link.ask(wire_request(number))
        except NoReplyError as error:
            raise type(error)(f"{error} (reading register {number})") from None
        if register.role == "option":
            _ = register.integer  # fails here, not later in `known_values`
        return register

    # Writing

    async def _send(self, role: str, text: str, gap: float = QUIET_GAP) -> None:
        await self.link.tell(wire_request(self._registers[role].number, text, gap), SHORT_WAIT)

    async def _write(self, role: str, text: str, gap: float = QUIET_GAP) -> None:
        """Send after `gap` of silence, and wait up to the timeout while the probe is busy."""
        await self._send(role, text, gap)
        for _ in range(math.ceil(self.link.timeout / SHORT_WAIT)):
            with suppress(NoReplyError):
                await self.link.ask(wire_request(0), optional_within=SHORT_WAIT)
                return

    @asynccontextmanager
    async def _writing(self, mask: int = 0, bits: int = 0) -> AsyncIterator[int]:
        """Lift write protection, and yield OPTION as it then is.

        Afterwards OPTION must have `bits` under `mask`, and be as before in all others.
        """
        try:
            identity = self.identity
            await self._baud.locate(self._count_registers)
            await self._check_same_probe()
            if self.identity != identity:
                raise RefusedError("another probe answers now; nothing was written to it")
            if "option" not in self._registers:
                yield 0
                return
            before = await self._option()
            yield await self._unprotect(before)
            after, wanted = await self._finish_write(), before & ~mask | bits
            if after != wanted:
                raise InstrumentError(
                    f"the probe's OPTION register is now 0x{after:02X}, not 0x{wanted:02X}; "
                    "a write may have been damaged on the line"
                )
        except BridgeError:
            if self._is_write_unfinished() and self.link.line.baud == self._baud.current:
                with suppress(BridgeError):
                    await self._finish_write()
            raise
        finally:
            self._walked_for = None  # whatever happened, the next poll reads it all anew

    async def _unprotect(self, option: int) -> int:
        # With this stored, a poll finishes the job even after a crash.
        self.memory.note(writing=True)
        if option & PROTECTED:
            self.memory.note(unprotected=True)
        with suppress(StoreError):
            await self.memory.save()
        if not option & PROTECTED:
            return option
        # The manual wants the two writes in succession, so nothing may be asked between them.
        # A busy probe misses the second, so each try keeps silent for longer.
        for gap in (QUIET_GAP, USUAL_BUSY_TIME, self.link.timeout):
            await self._send("option", option_text(option))
            await self._write("option", option_text(option & ~PROTECTED), gap)
            if not await self._option() & PROTECTED:
                return option & ~PROTECTED
        raise InstrumentError("the probe kept its write protection")

    def _is_write_unfinished(self) -> bool:
        return bool(self.memory.get("writing") or self.memory.get("unprotected"))

    async def _finish_write(self) -> int:
        """Restore the write protection if it was lifted, and return OPTION."""
        option = await self._option() if "option" in self._registers else PROTECTED
        needs_protection = self.memory.get("unprotected")
        if needs_protection and not option & PROTECTED:
            await self._write("option", option_text(option | PROTECTED))
            option = await self._option()
        if option & PROTECTED or not needs_protection:
            self.memory.note(writing=False, unprotected=False)
        return option

    commands = (
        Choice(
            key="error_detection",
            name="Set error detection",
            summary="Choose the kind of checksum in the probe's replies",
            icon="mdi:shield-check-outline",
            options=("checksum", "crc"),
            needs="error_detection",
            shows="error_detection",
            run=set_error_detection,
        ),
        Choice(
            key="baud",
            name="Set baud rate",
            summary="Change the baud rate of the probe and of the port",
            icon="mdi:serial-port",
            options=BAUDS,
            guarded=True,
            needs="baud",
            shows="baud",
            run=set_baud,
        ),
        Text(
            key="serial_number",
            name="Set serial number",
            summary="Write the serial number register",
            icon="mdi:barcode",
            max_length=30,
            forbidden=":",
            guarded=True,
            shows="serial",
            run=set_serial,
        ),
        Text(
            key="vendor",
            name="Set vendor",
            summary="Write the vendor register",
            icon="mdi:domain",
            max_length=30,
            forbidden=":",
            guarded=True,
            shows="vendor",
            run=partial(set_text, role="vendor"),
        ),
    )
