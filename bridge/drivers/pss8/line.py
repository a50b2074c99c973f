"""The PSS-8's half-duplex line: when cycles come, and when we may send.

The instrument does not receive while it sends, so a frame goes out in the quiet gap after a cycle.

It acknowledges a QNH with a copy of our frame, perhaps in that same gap, where an adapter's echo
would also come. If the line's echo is not yet known, `find_out_echo` sends bytes that the
instrument never repeats. The line keeps the answer, so that is needed only once.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from bridge.drivers.base import Context
from bridge.drivers.pss8.checks import ODD_CYCLE
from bridge.drivers.pss8.codec import CycleDecoder
from bridge.model.errors import InstrumentError
from bridge.model.readings import Sample
from bridge.support.clock import LONG_AGO

LONGEST_PERIOD = 1.5  # the slowest rate is 1 Hz; a longer silence is a hole in what we know
LONG_GAP_FROM = 0.15  # from this period on, two frames fit into one gap without a collision
SHORTEST_RESTART = 0.5  # cycles that are missing for this long may mean that the power was off
GAP_WITHIN = 3.0
COLLISION_SHOWS_WITHIN = 0.3
GAPS_TO_JUDGE = 8  # with fewer, one hold-up of this machine would look like a slow adapter
MOST_GAPS_MISSED = 0.25
# Whatever comes back of this is an echo. It starts no frame, so it cannot be or become a command.
# The only frames that the manual leaves unanswered are the zeroing ones, which are no safe probe.
ECHO_PROBE = b"\r" * 8
ECHO_DELAY_MARGIN = 0.4
MAX_PROBES = 4

LATE_BYTES = (
    "bytes reach the bridge too late to find the gap between two cycles, so a command can collide "
    "with them. Set the USB adapter's latency_timer, or the serial server's packet delay, to 1 ms, "
    "or set the instrument to 10 Hz or less"
)
UNDECLARED_ECHO = "the adapter hears its own transmissions; set `echo: true` for this device"


class HalfDuplexLine:
    """Decodes what arrives, learns the rhythm of the cycles from it, and sends in their gaps."""

    def __init__(self, context: Context) -> None:
        self._link = context.link
        self._problems = context.problems
        self._decoder = CycleDecoder(context.link.counters.rejected)
        self.cycles = 0
        self.period = 0.01
        self.has_status = False
        self.cycle_at = LONG_AGO  # also after an interruption
        self.resumed_at = LONG_AGO  # when cycles last came again after a silence
        self._heard_at = LONG_AGO
        # Of the command that is under way.
        self._sent_at = 0.0  # its first frame
        self._gaps = self._missed_gaps = 0

    def receive(self, data: bytes, now: float) -> list[Sample]:
        if now - self._heard_at > LONGEST_PERIOD:
            # Many cycles in one read mean that the bridge was held up, and the instrument sent on.
            backlog = len(data) // self._decoder.cycle_size * self.period
            if now - self._heard_at - backlog > SHORTEST_RESTART:
                self._decoder.drop_unfinished()
        self._heard_at = now
        if samples := self._decoder.feed(data):
            count, elapsed = len(samples), now - self.cycle_at
            if elapsed - count * self.period > SHORTEST_RESTART:
                self.resumed_at = now
            if elapsed < LONGEST_PERIOD:
                # Smoothed, since adapters and networks deliver in bursts.
                self.period += (elapsed / count - self.period) * 0.5
            self.cycle_at = now
            self.cycles += count
            self.has_status = "status" in samples[-1].values
        return samples

    def interrupted(self) -> None:
        self._decoder.drop_unfinished()
        self.cycle_at = LONG_AGO
        self._link.learn_echo(None)  # behind a serial server, it may be another adapter now

    @property
    def odd_cycles(self) -> int:
        return self._link.counters.rejected[ODD_CYCLE]

    @property
    def late_bytes(self) -> str | None:
        """The cause and the cure, if this command's gaps were often over before we saw them."""
        is_late = self._gaps >= GAPS_TO_JUDGE and self._missed_gaps > self._gaps * MOST_GAPS_MISSED
        return LATE_BYTES if is_late else None

    @contextmanager
    def command(self) -> Iterator[None]:
        """Use it around all that one command sends. It adds `late_bytes` to an error's text."""
        self._decoder.echo.start_over()
        self._decoder.echo.adapter_echoes = self._link.echoes
        self._sent_at = 0
        self._gaps = self._missed_gaps = 0
        try:
            yield
        except InstrumentError as error:
            if self.late_bytes:
                raise InstrumentError(f"{error}; {self.late_bytes}") from None
            raise
        finally:
            self._decoder.neighbours.is_wary = False
            if self.late_bytes:
                self._problems.report("late bytes", LATE_BYTES)

    def send(self, *frames: bytes) -> None:
        self._link.send(b"".join(frames))
        self._sent_at = self._sent_at or time.monotonic()
        self._decoder.note_sent(*frames)
        self._decoder.neighbours.is_wary = self.period < LONG_GAP_FROM

    async def watch(self) -> None:
        """Listen on after a frame that nothing confirms, to see a collision or an echo."""
        await self.until(lambda: False, COLLISION_SHOWS_WITHIN)

    def look_for_echo(self) -> None:
        """Call this after sending frames that the instrument never repeats."""
        if self._decoder.echo.withheld:
            self._learn_echo(True)

    @property
    def is_acknowledged(self) -> bool:
        """Whether the instrument has sent a copy of this command's frame."""
        echo = self._decoder.echo
        return echo.is_acknowledged or (echo.withheld > 0 and echo.adapter_echoes is False)

    @property
    def has_doubtful_copy(self) -> bool:
        """Whether a copy of our frame came, which may be an echo or the instrument's answer."""
        return self._decoder.echo.withheld > 0 and self._decoder.echo.adapter_echoes is None

    async def find_out_echo(self, until: float) -> None:
        """Call this once a doubtful copy has come."""
        # An echo of the probe would take about as long as that copy did.
        longest = time.monotonic() - self._sent_at + ECHO_DELAY_MARGIN
        for _ in range(MAX_PROBES):
            await self.await_gap(min(GAP_WITHIN, until - longest - time.monotonic()))
            if (is_present := await self._probe(time.monotonic() + longest)) is not None:
                self._learn_echo(is_present)
                return

    async def _probe(self, until: float) -> bool | None:
        """Whether the probe comes back. None if a collision or a silence may have hidden that."""

        def has_come() -> bool:
            return ECHO_PROBE[:3] in self._decoder.echo.junk

        # A collision shows as a damaged cycle among the next two. In a long gap there is none.
        enough = self.cycles + (0 if self.period >= LONG_GAP_FROM else 2)
        odd_cycles = self.odd_cycles
        self._link.send(ECHO_PROBE)
        self._decoder.note_sent()
        await self.until(lambda: has_come() or self.cycles >= enough, until - time.monotonic())
        is_clean = self.cycles >= enough and self.odd_cycles == odd_cycles
        if has_come() or (is_clean and await self.until(has_come, until - time.monotonic())):
            return True
        is_alive = time.monotonic() - self.cycle_at < self.period + SHORTEST_RESTART
        return False if is_clean and is_alive else None

    def _learn_echo(self, is_present: bool) -> None:
        if is_present and not self._link.echoes:
            self._problems.report("echo", UNDECLARED_ECHO)
        self._link.learn_echo(is_present)
        self._decoder.echo.adapter_echoes = is_present

    async def await_gap(self, timeout: float = GAP_WITHIN) -> None:
        is_gap = self._gap_after_status() if self.has_status else self._gap_by_silence()
        if not await self.until(is_gap, timeout):
            raise InstrumentError("found no quiet gap between two cycles to send in")

    def _gap_after_status(self) -> Callable[[], bool]:
        cycles = self.cycles

        def has_begun() -> bool:
            nonlocal cycles
            before, cycles = cycles, self.cycles
            return cycles > before and self._decoder.between_cycles

        return has_begun

    def _gap_by_silence(self) -> Callable[[], bool]:
        """With no status label, a cycle ends with the label that the longest silence follows."""
        silences: dict[str | None, float] = {}
        place, since = (self.cycles, self._decoder.last_label), None

        def has_begun() -> bool:
            nonlocal place, since
            now, label = time.monotonic(), self._decoder.last_label
            if (self.cycles, label) == place:  # an echo, a stray byte or a part of a label
                return False
            if since is not None:
                silences[place[1]] = now - since
            place, since = (self.cycles, label), now
            is_last = label in silences and silences[label] == max(silences.values())
            return is_last and not self._decoder.held

        return has_begun

    async def until(self, condition: Callable[[], bool], timeout: float) -> bool:
        deadline = time.monotonic() + timeout
        while not condition():
            remaining, cycles = deadline - time.monotonic(), self.cycles
            if remaining <= 0 or not await self._link.heard(remaining):
                return False
            if ended := self.cycles - cycles:
                # A gap is missed if bytes from after it came together with those before it.
                is_last_gap_seen = self._decoder.between_cycles or not self.has_status
                self._gaps += ended
                self._missed_gaps += ended - 1 if is_last_gap_seen else ended
        return True
