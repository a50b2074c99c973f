"""Simtec PSS-8, PSS-8M and PSS-8X air data computers.

They broadcast pressures, airspeeds, altitude, temperatures and vane angles, up to 100 times a
second. A command gets no reply of its own: later cycles show whether it was obeyed.

`labels.py` has the readings, `codec.py` the wire format, and `line.py` the timing.
"""

import math
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Annotated, Any

from bridge.drivers.base import Broadcasting, Context
from bridge.drivers.pss8 import labels
from bridge.drivers.pss8.codec import CycleDecoder
from bridge.drivers.pss8.line import GAP_WITHIN, LONG_GAP_FROM, LONGEST_PERIOD, HalfDuplexLine
from bridge.model.commands import Action, Number, Outcome, Status
from bridge.model.errors import BridgeError, InstrumentError
from bridge.model.line import Line
from bridge.model.readings import Quality, Sample, Value
from bridge.support.clock import FOR_EVER, LONG_AGO
from bridge.yamlfile import fields

STANDARD_QNH = 1013.25
QNH_TRIES = 5
QNH_WITHIN = 9.0  # for all tries together
QNH_TOLERANCE = 0.001  # hPa; a 32-bit float is finer than this
RESTORE_QNH_WITHIN = 12 * 3600  # an older QNH describes other weather
CALM_FOR = 5.0
SECOND_GAP_WITHIN = 0.7  # both zeroing frames must arrive within one second
ZEROED_WITHIN = 4.0  # three cycles at the slowest rate, and a write to flash
AIR_DENSITY = 1.225  # kg/m³ at sea level, which defines calibrated airspeed
UNBOUNDED = (Quality.ABOVE_RANGE, Quality.INVALID_HIGH)
NO_STATUS = "the status label is switched off, so nothing confirms it"


class Pss8(Broadcasting):
    """Follows the QNH, the status flags and the airspeed, which its commands depend on."""

    name = "pss8"
    title = "Simtec PSS-8 air data computer"
    manufacturer = "Simtec"
    line = Line(230400)
    bauds = (230400, 115200, 460800, 57600)
    owns_line = True
    offline_after = 5
    readings = labels.READINGS

    class Options(fields.Section):
        restore_qnh: fields.Switch = True
        """Send the last QNH that you set again, if the instrument has forgotten it."""
        zero_max_airspeed: Annotated[float, fields.number(0, 100, units={"m/s": 1})] = 3
        """Zeroing is refused above this airspeed, in m/s."""

    def __init__(self, options: Options, context: Context) -> None:
        super().__init__(options, context)
        self.identity = {"model": "PSS-8"}
        self._line = HalfDuplexLine(context)
        self._status: int | None = None  # the newest status word
        self._steady_status = 0  # each bit as two cycles in a row last had it
        # After a reload, the power may have gone between the last driver's cycles and our first.
        if self.link.counters.frames and self._recent_qnh():
            self._steady_status = 1 << labels.QNH_SET_BIT
        self._settled: object = None  # the last `conditions`, once two cycles in a row had them
        self._reported_qnh: float | None = None
        self._qnh_at = LONG_AGO
        self._qnh_reports = 0
        self._failed_restore_at = FOR_EVER  # when it began
        self._calm_up_to = float(options.zero_max_airspeed)
        self._calm_since = self._calm_at = LONG_AGO  # the first and last of a run of calm cycles

    @classmethod
    def decode(cls, chunks: Iterable[bytes], rejected: Counter[str]) -> Iterator[Sample]:
        return CycleDecoder(rejected).read_all(chunks)

    def receive(self, data: bytes, now: float) -> list[Sample]:
        samples = self._line.receive(data, now)
        if self._line.resumed_at > self._failed_restore_at:  # the power or the port had gone again
            self._failed_restore_at = FOR_EVER
            self.context.later(self._restore_qnh)
        for sample in samples:
            values: Mapping[str, Any] = sample.values
            if sample.conditions is not self._settled:
                self._follow_status(sample)
            if "qnh" in values:
                self._report_qnh(values["qnh"], now)
            speed = values.get("calibrated_airspeed")  # `airspeed` is slower, so only if needed
            if speed is None or sample.quality:
                speed = airspeed(sample)
            if speed is None:
                continue
            if abs(speed) > self._calm_up_to:
                self._calm_at = LONG_AGO
            else:
                if now - self._calm_at > LONGEST_PERIOD:
                    self._calm_since = now
                self._calm_at = now
        return samples

    def interrupted(self) -> None:
        self._line.interrupted()
        self._calm_at = LONG_AGO

    def known_values(self) -> Mapping[str, Value]:
        if self._line.cycle_at == LONG_AGO:
            return {"qnh": None}
        if self._status is not None:
            is_set = self._status >> labels.QNH_SET_BIT & 1
            return {"qnh": self._reported_qnh if is_set else STANDARD_QNH}
        # With no flag to tell us, any silence may have been a power cut.
        is_silent = time.monotonic() - self._line.cycle_at > LONGEST_PERIOD
        is_known = not is_silent and self._qnh_at >= self._line.resumed_at
        return {"qnh": self._reported_qnh if is_known else None}

    def _is_up(self, bit: int) -> bool:
        return bool(self._steady_status >> bit & 1)

    def _follow_status(self, sample: Sample) -> None:
        """One damaged digit must not confirm a zeroing or lose the QNH, so two cycles decide."""
        before, word = self._status, sample.values.get("status")
        self._status = word = word if isinstance(word, int) else None
        self._settled = sample.conditions if word == before else None
        if word is None:
            return
        had_qnh = self._is_up(labels.QNH_SET_BIT)
        if before is not None:
            differing = before ^ word  # these bits keep their steady value for now
            self._steady_status = (word & ~differing) | (self._steady_status & differing)
        if had_qnh and not self._is_up(labels.QNH_SET_BIT):
            self._reported_qnh = None
            if self.options.restore_qnh:
                self.context.later(self._restore_qnh)

    def _report_qnh(self, hectopascals: float | None, now: float) -> None:
        is_possible = labels.LOWEST_QNH <= (hectopascals or 0) <= labels.HIGHEST_QNH
        self._reported_qnh = hectopascals if is_possible else None
        self._qnh_at = now
        self._qnh_reports += 1

    async def set_qnh(self, hectopascals: float) -> Outcome:
        outcome = await self._send_qnh(hectopascals)
        self.memory.note(qnh={"hectopascals": hectopascals, "at": time.time()})
        return outcome

    async def _send_qnh(self, hectopascals: float) -> Outcome:
        line, until = self._line, time.monotonic() + QNH_WITHIN
        with line.command():
            await line.await_gap()
            is_confirmed = partial(self._is_qnh_confirmed, hectopascals, self._qnh_reports)
            if not line.has_status:
                self._reported_qnh = None
                await self._try_qnh(hectopascals, is_confirmed, until)
                return await self._unconfirmed(NO_STATUS)
            was_missed = False  # a try got no answer on a line that would have shown one
            for tries in range(1, QNH_TRIES + 1):
                odd_cycles = line.odd_cycles
                if await self._try_qnh(hectopascals, is_confirmed, until):
                    return Outcome(Status.OK, line.late_bytes)
                was_missed |= line.odd_cycles == odd_cycles and not line.has_doubtful_copy
                if tries == QNH_TRIES or time.monotonic() + 2 * line.period >= until:
                    break
                await line.await_gap(min(GAP_WITHIN, until - time.monotonic()))
            if not was_missed:
                self._reported_qnh = None  # it may have obeyed, and each answer was lost
            raise InstrumentError(f"the instrument did not confirm the QNH in {tries} tries")

    async def _try_qnh(
        self, hectopascals: float, is_confirmed: Callable[[], bool], until: float
    ) -> bool:
        """The answer is a copy of the command. One between two cycles may be an echo instead."""
        line = self._line

        async def wait_for(condition: Callable[[], bool]) -> bool:
            within = max(0.5, 2.5 * line.period)
            return await line.until(condition, min(within, until - time.monotonic()))

        line.send(labels.qnh_frame(hectopascals))
        await wait_for(lambda: is_confirmed() or line.is_acknowledged or line.has_doubtful_copy)
        if line.has_doubtful_copy:
            with suppress(InstrumentError):  # no gap for the probe; the next try finds out
                await line.find_out_echo(until)
            if self.link.echoes:
                await wait_for(lambda: is_confirmed() or line.is_acknowledged)
        if line.is_acknowledged:
            self._report_qnh(hectopascals, time.monotonic())
            await wait_for(is_confirmed)  # the flag may take two cycles
        return is_confirmed()

    def _is_qnh_confirmed(self, hectopascals: float, earlier_reports: int) -> bool:
        return (
            self._qnh_reports > earlier_reports
            and abs((self._reported_qnh or 0) - hectopascals) < QNH_TOLERANCE
            and (self._is_up(labels.QNH_SET_BIT) or not self._line.has_status)
        )

    def _recent_qnh(self) -> float | None:
        """The one that was last commanded, unless it is too old."""
        commanded = self.memory.get("qnh")
        is_recent = commanded and 0 <= time.time() - commanded["at"] < RESTORE_QNH_WITHIN
        return commanded["hectopascals"] if is_recent else None

    async def _restore_qnh(self) -> None:
        if not self.memory.get("qnh") or self._is_up(labels.QNH_SET_BIT):
            return
        if (hectopascals := self._recent_qnh()) is None:
            self.log.warning("the instrument forgot its QNH, which is too old to restore")
            return
        began = time.monotonic()
        try:
            await self._send_qnh(hectopascals)
        except BridgeError as error:
            self._failed_restore_at = began
            self.log.warning("the instrument forgot its QNH, and restoring it failed: %s", error)
        else:
            self.log.info("the instrument forgot its QNH; restored %s hPa", hectopascals)

    async def zero(self, command_id: int) -> Outcome:
        self._check_calm()
        with self._line.command():
            try:
                return await self._zero(labels.zeroing_frame(command_id))
            finally:
                self._line.look_for_echo()

    async def _zero(self, frame: bytes) -> Outcome:
        line = self._line
        await line.await_gap()
        self._check_calm()
        was_zeroed = (self._steady_status | (self._status or 0)) >> labels.ZEROED_BIT & 1
        if line.period >= LONG_GAP_FROM:
            line.send(frame, frame)
        else:
            line.send(frame)
            await line.await_gap(SECOND_GAP_WITHIN)
            self._check_calm()
            line.send(frame)
        if not line.has_status:
            return await self._unconfirmed(NO_STATUS)
        if was_zeroed:
            return await self._unconfirmed("`zeroed` was already true, so it cannot confirm this")
        if not await line.until(partial(self._is_up, labels.ZEROED_BIT), ZEROED_WITHIN):
            raise InstrumentError("the instrument did not report that it was zeroed")
        return Outcome(Status.OK, line.late_bytes)

    async def _unconfirmed(self, reason: str) -> Outcome:
        await self._line.watch()
        return Outcome(Status.SENT, "; ".join(filter(None, [reason, self._line.late_bytes])))

    def _check_calm(self) -> None:
        now = time.monotonic()
        if now - self._calm_at > LONGEST_PERIOD or now - self._calm_since < CALM_FOR:
            raise InstrumentError(
                f"zeroing needs still air: the airspeed must have been known, and at most "
                f"{self._calm_up_to:g} m/s, for the last {CALM_FOR:g} s"
            )

    commands = (
        Number(
            key="qnh",
            name="Set QNH",
            summary="Set the sea-level pressure that the altitude refers to",
            icon="mdi:altimeter",
            minimum=labels.LOWEST_QNH,
            maximum=labels.HIGHEST_QNH,
            step=0.01,
            unit="hPa",
            other_units={"mbar": 1, "Pa": 0.01, "inHg": 33.86389},
            shows="qnh",
            run=set_qnh,
        ),
        Action(
            key="zero_airspeed",
            name="Zero airspeed",
            summary="Take the present impact pressure as zero",
            icon="mdi:speedometer-slow",
            run=partial(zero, command_id=2),
        ),
        Action(
            key="zero_angle_of_attack",
            name="Zero angle of attack",
            summary="Take the vane's present position as zero",
            icon="mdi:angle-acute",
            needs="angle_of_attack",
            run=partial(zero, command_id=3),
        ),
        Action(
            key="zero_angle_of_sideslip",
            name="Zero angle of sideslip",
            summary="Take the vane's present position as zero",
            icon="mdi:angle-acute",
            needs="angle_of_sideslip",
            run=partial(zero, command_id=4),
        ),
    )


def airspeed(sample: Sample) -> float | None:
    """In m/s: None if the sample does not say, infinite if it gives no upper bound."""
    values, quality = sample.values, sample.quality
    if quality.get("calibrated_airspeed") in UNBOUNDED:
        return math.inf
    if isinstance(speed := values.get("calibrated_airspeed"), float):
        return abs(speed)
    if quality.get("impact_pressure") in UNBOUNDED:
        return math.inf
    if isinstance(pressure := values.get("impact_pressure"), float):
        return math.sqrt(2 * abs(pressure) / AIR_DENSITY)
    return math.inf if "calibrated_airspeed" in values or "impact_pressure" in values else None
