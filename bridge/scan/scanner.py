"""Finding out what is on a line: first by listening, and only on a quiet one by asking.

`plan.py` has the order, `probes.py` the requests, and `evidence.py` says when a profile is named.
"""

import asyncio
import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from bridge.model.counters import Counters
from bridge.model.errors import BridgeError, InstrumentError
from bridge.model.line import Line
from bridge.model.readings import Json
from bridge.ports.bus import Bus
from bridge.ports.link import Link
from bridge.ports.terminal import BaudError
from bridge.profiles.profile import Profile
from bridge.scan import evidence, plan
from bridge.scan.draft import lines_in, text_in
from bridge.scan.findings import Unnamed, UnnamedError, line_keys
from bridge.scan.plan import Stage
from bridge.scan.probes import Finding, Probe
from bridge.support.waiting import is_set_within

QUIET_FOR = 1.2  # the slowest broadcast comes each second
RECOGNISE_FOR = 2.5  # two whole cycles of it
SECOND_LOOK = 5.0  # at a rate that seems right: for a slow talker, and for a draft's other lines
LOOK_BACK = 8  # addresses whose reply may be the one that came late
MAX_RECORDING = 1024 * 1024
MAX_REPLY = 1024


class Progress(NamedTuple):
    what: str
    seconds_left: float = 0  # if nothing is found
    seconds: float = 0  # of the whole search; 0 while that is unknown

    @property
    def time_left(self) -> str:
        left = max(self.seconds_left, 1)
        time = f"{round(left / 60)} min" if left > 90 else f"{math.ceil(left)} s"
        return f"up to {time} left"

    def __str__(self) -> str:
        return f"{self.what}; {self.time_left}" if self.seconds else self.what


class Scanner:
    """Tries the drivers and profiles on one open bus. It sends nothing that changes an instrument.

    If `line` has other data bits or parity than 8N1, the user has chosen them, and they stay.
    """

    def __init__(
        self, bus: Bus, line: Line, profiles: Sequence[Profile], show: Callable[[Progress], None]
    ) -> None:
        self.unnamed: list[Unnamed] = []
        self._bus = bus
        self._given = line
        self._profiles = profiles
        self._show = show
        self._sets_line = bus.can_change_baud
        self._stranger: Unnamed | None = None  # it has answered a probe with text

    async def run(self, *, thorough: bool) -> list[Json]:
        """The configuration of each device found, without its port. Raises UnnamedError."""
        try:
            await self._expect_quiet()
            findings = await self._ask(thorough)
        except _TalkingError:
            findings = await self._recognise()
        self.unnamed = [each for each in findings if isinstance(each, Unnamed)]
        found = [each for each in findings if not isinstance(each, Unnamed)]
        if self.unnamed and not found:
            raise UnnamedError(self.unnamed, self._bus.address)
        return found

    # The line's settings

    async def _can_set(self, line: Line) -> bool:
        if not self._sets_line:
            return True
        if _format_of(self._given) != _format_of(Line(line.baud)):
            line = replace(self._given, baud=line.baud)
        wanted = _format_of(line)
        if wanted != _format_of(self._bus.line) and not await self._bus.set_format(*wanted):
            return False
        try:
            await self._bus.set_baud(line.baud)
        except BaudError:
            return False
        return True

    @property
    def _line(self) -> Line | None:
        return self._bus.line if self._sets_line else None

    @property
    def _at(self) -> str:
        line = self._bus.line
        if not self._sets_line:
            return ""
        return f" at {line.baud} baud" if line.parity == "none" else f" at {line}"

    # Listening

    async def _expect_quiet(self) -> None:
        rates = plan.QUIET_RATES if self._sets_line else 1
        for baud in plan.quiet_rates():
            if rates and await self._can_set(Line(baud)):
                rates -= 1
                self._show(Progress(f"listening{self._at}"))
                if await self._is_talking():
                    raise _TalkingError

    async def _is_talking(self) -> bool:
        heard = asyncio.Event()
        with self._bus.tapped(lambda _data, _now: heard.set()):
            return await is_set_within(heard, QUIET_FOR)

    async def _recognise(self) -> Sequence[Finding]:
        rates = plan.listening_rates(self._profiles)[: None if self._sets_line else 1]
        seconds = len(rates) * RECOGNISE_FOR
        for done, baud in enumerate(rates):
            if await self._can_set(Line(baud)):
                what = f"something is talking; decoding{self._at}"
                self._show(Progress(what, seconds - done * RECOGNISE_FOR, seconds))
                if findings := await self._listen():
                    return findings
        raise BridgeError(
            "Bytes arrive on this line, but no driver decodes them. No request was sent. "
            "Try swapping the A and B wires, or stop any other program that polls this bus."
        )

    async def _listen(self) -> Sequence[Finding]:
        recording = bytearray()

        def record(data: bytes, _now: float) -> None:
            recording.extend(data[: MAX_RECORDING - len(recording)])

        with self._bus.tapped(record):
            await asyncio.sleep(RECOGNISE_FOR)
            findings = self._findings_in(bytes(recording))
            if not recording or (findings and not isinstance(findings[0], Unnamed)):
                return findings
            if findings or text_in(bytes(recording)):
                await asyncio.sleep(SECOND_LOOK)
                return self._findings_in(bytes(recording))
        return []

    def _findings_in(self, recording: bytes) -> Sequence[Finding]:
        line = self._line
        for driver in plan.BROADCASTING:
            if (not line or line.baud in driver.bauds) and (found := driver.recognise(recording)):
                return [each | line_keys(line, driver.line) for each in found]
        text = text_in(recording)
        if text and text.parity:
            if not line:
                return []  # the serial server is set to eight data bits, which we cannot change
            recording, line = text.data, replace(line, bytesize=7, parity=text.parity)
        heard = {p: evidence.heard_in(p, recording) for p in plan.talkers(self._profiles)}
        if named := evidence.named_by_messages(heard):
            return [{"driver": named.name} | line_keys(line, named.line)]
        candidates: dict[Profile, evidence.Values] = {p: v[-1] for p, v in heard.items() if v}
        lines = lines_in(text.data, lacks_start=True) if text else []
        return [Unnamed(line, candidates, lines=lines)] if candidates or lines else []

    # Asking

    async def _ask(self, thorough: bool) -> Sequence[Finding]:
        stages = plan.stages(self._profiles, sets_line=self._sets_line)
        seconds = left = sum(stage.seconds for stage in stages)
        for stage in stages:
            if await self._can_set(stage.line) and (found := await self._try(stage, left, seconds)):
                # Devices on one port share its settings, so no other rate is worth trying.
                if thorough and stage.probe.all_addresses and not stage.is_sweep:
                    rest = [at for at in stage.probe.all_addresses if at not in stage.addresses]
                    sweep = stage._replace(addresses=rest)
                    more = await self._try(sweep, sweep.seconds, sweep.seconds)
                    found = [*(each for each in found if each not in more), *more]
                return found
            left -= stage.seconds
        return [self._stranger] if self._stranger else []

    async def _try(self, stage: Stage, left: float, seconds: float) -> list[Finding]:
        probe = stage.probe
        found: list[Finding] = []
        unanswered: deque[int | None] = deque(maxlen=LOOK_BACK)
        what = f"asking for {probe.name}{self._at}"
        if stage.addresses[0] is not None:
            what += ", all addresses" if stage.is_sweep else f", address {stage.addresses[0]}"
        self._bus.conversation.forget()
        for address in stage.addresses:
            self._show(Progress(what, left, seconds))
            left -= stage.seconds_at(address)
            answer, was_disturbed = await self._probe(probe, address, stage.timeout_at(address))
            if answer:
                found.append(answer)
                continue
            unanswered.append(address)
            # Listen twice, since the first may hear only a late reply.
            if was_disturbed and await self._is_talking() and await self._is_talking():
                raise _TalkingError
            # A sweep's timeout is short, so the bytes may be a late reply from an earlier address.
            while was_disturbed and stage.is_sweep and unanswered:
                answer, _ = await self._probe(probe, unanswered.popleft(), probe.timeout)
                if answer:
                    found.append(answer)
        return found

    async def _probe(
        self, probe: Probe, address: int | None, timeout: float
    ) -> tuple[Finding | None, bool]:
        """What answered, and whether anything else was heard."""
        link = Link(
            self._bus,
            Counters(),
            timeout=timeout,
            pause=probe.pause,
            open_delay=probe.open_delay,
            read_tries=1,
        )
        sent: list[bytes] = []
        heard = bytearray()

        def watch(is_sent: bool, data: bytes) -> None:
            if is_sent:
                sent.append(data)
            else:
                heard.extend(data[: MAX_REPLY - len(heard)])

        try:
            with self._bus.watched(watch):
                return await probe.ask(link, self._line, address), False
        except InstrumentError:
            self._note_stranger(bytes(heard), sent)
            return None, link.counters.received_bytes > 0

    def _note_stranger(self, heard: bytes, sent: Sequence[bytes]) -> None:
        """The scan goes on, since it may be an instrument that a later probe knows."""
        for echo in sent:
            heard = heard.replace(echo, b"", 1)
        text = None if self._stranger else text_in(heard)
        if text and not text.parity and (lines := lines_in(text.data, lacks_start=False)):
            self._stranger = Unnamed(self._line, lines=lines, is_reply=True)
            self._show(Progress(self._stranger.in_words(self._bus.address)))


def _format_of(line: Line) -> tuple[int, str]:
    return line.bytesize, line.parity


class _TalkingError(Exception):
    """Something talks unasked, so nothing more may be sent."""
