"""One device's use of a bus: taking turns, and getting each request its own reply.

`conversation.py` judges the replies. This module does the waiting and the sending:

1. Wait until the line is free: the last exchange has ended, a second master has its reply, and
   there has been enough silence.
2. If an open request could be mistaken for this one, close it first: with a fence, or else by
   waiting for a long silence (`open_requests.py`). A silent instrument is asked the read itself, so
   that the fences stay unused until they can work.
3. Send. A read that gets no reply, or only a doubtful one, is asked again. A command never is.
"""

import asyncio
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import Any

from bridge.model.counters import Counters
from bridge.model.errors import (
    InstrumentError,
    NoReplyError,
    PortError,
    RefusedError,
    UnreadableReplyError,
)
from bridge.model.framing import Message, unanswered
from bridge.model.line import Line
from bridge.model.wire_requests import WireRequest
from bridge.ports.bus import Bus
from bridge.ports.open_requests import Exchange, OpenRequests, Stage

READ_TRIES = 2  # the first may only wake the instrument
MAX_STEPS = 12  # requests and waits for one reply
FENCES_BEFORE_COMMAND = 3
# Without a fence, an open request counts as lost after this silence: so many timeouts, but no more
# seconds than leave a command time for its result.
PATIENCE_TIMEOUTS = 5
LONGEST_PATIENCE = 5.0
BETWEEN_LOOKS = 0.1
CLOSED = "the server closed the connection before the reply came"
MIXED_UP = "the replies could not be told from late replies to earlier requests"


class Link:
    """What a driver talks through. `bus` and `turn` are for its device."""

    def __init__(
        self,
        bus: Bus,
        counters: Counters,
        *,
        timeout: float,
        pause: float = 0,
        open_delay: float = 0,
        read_tries: int = READ_TRIES,
        is_listening: bool = False,
    ) -> None:
        self.bus = bus
        self.counters = counters
        self.timeout = timeout
        self.transmissions = 0
        self.holds_up_others = 0.0  # seconds for which its unanswered requests make others wait
        self._conversation = bus.conversation
        # A device that listens has all bytes anyway, and counts them itself.
        self._reply_counters = Counters() if is_listening else counters
        self._pause = pause
        self._open_delay = open_delay
        self._read_tries = read_tries
        self._holder: asyncio.Task[object] | None = None
        self._is_urgent = False

    @property
    def line(self) -> Line:
        return self.bus.line

    @property
    def can_change_baud(self) -> bool:
        return self.bus.can_change_baud

    @property
    def echoes(self) -> bool | None:
        """Whether the line gives our own bytes back; None until that is known."""
        return self._conversation.echo.is_present

    def learn_echo(self, is_present: bool | None) -> None:
        """For a driver that uses `send`, and so finds out by itself. None forgets it."""
        self._conversation.echo.settle(is_present)

    @asynccontextmanager
    async def turn(self, *, urgent: bool) -> AsyncIterator[None]:
        await self.take_turn(urgent=urgent)
        try:
            yield
        finally:
            self.give_up_turn()

    async def take_turn(self, *, urgent: bool) -> None:
        await self.bus.turns.acquire(urgent=urgent)
        self._holder, self._is_urgent = asyncio.current_task(), urgent
        self.bus.catch_up()

    def give_up_turn(self) -> bool:
        # A task that was cancelled in a pause has no turn to give up.
        if has_turn := self._holder is asyncio.current_task():
            self._holder = None
            self.bus.turns.release()
        return has_turn

    async def pause(self, seconds: float) -> None:
        """Wait, and let others use the bus meanwhile."""
        was_urgent = self._is_urgent
        has_turn = self.give_up_turn()
        await asyncio.sleep(seconds)
        if has_turn:
            await self.take_turn(urgent=True)
            self._is_urgent = was_urgent

    async def set_baud(self, baud: int) -> None:
        if self.can_change_baud and baud != self.line.baud:
            await self._await_end_of_exchange()
            await self.bus.set_baud(baud)

    def send(self, data: bytes) -> None:
        """Write at once, whatever is on the line."""
        self.bus.write(data)
        self.transmissions += 1

    async def heard(self, timeout: float) -> bool:
        """Wait for more bytes to have gone through the driver; False if none came."""
        reads = self.bus.reads
        await self.bus.await_news(time.monotonic() + timeout)
        self.bus.catch_up()  # the caller may transmit next, so it must know the very latest
        return self.bus.reads > reads

    async def tell(self, request: WireRequest[Any], reply_within: float = 0) -> None:
        """Send, and return. The next request waits up to `reply_within` for a reply to this."""
        await self._send(request, reply_within)

    async def ask(
        self,
        request: WireRequest[Message],
        *,
        optional_within: float | None = None,
        on_send: Callable[[], None] | None = None,
    ) -> list[Message]:
        """Send, and return the messages of this request's own reply; else raise NoReplyError.

        If bytes came, it is an UnreadableReplyError, which shows them. A read is tried twice.
        Where silence is no fault, `optional_within` replaces the timeout, and there is one try.
        """
        instrument = self._conversation.open_requests(request)
        within = optional_within or self.timeout
        tries = 1 if request.is_command or optional_within else self._read_tries
        first_try, fences = None, 0
        await self._await_end_of_exchange()
        for _ in range(MAX_STEPS):
            if self._conversation.taken_until:  # its reply may close all that is open
                await self._await_quiet(0)
            if instrument.rivals(request) and (instrument.is_answering or request.is_command):
                fences += 1
                await self._close_rivals(request, instrument, fences)
                continue
            exchange = await self._exchange(request, within, first_try, on_send)
            if exchange.stage is Stage.ANSWERED:
                return exchange.replies
            if exchange.stage is Stage.UNANSWERED:
                first_try, tries = exchange, tries - 1
                self.counters.timeouts += optional_within is None
            if request.is_command or not tries:
                raise self._failure(exchange, within)
            if self._can_let_others_in:
                await self.pause(0)
        raise NoReplyError(MIXED_UP)

    async def _close_rivals(
        self, request: WireRequest[Any], instrument: OpenRequests, attempt: int
    ) -> None:
        fence = instrument.best_fence(list(request.fences()))
        at_work_until = max(rival.overtaken_until for rival in instrument.rivals(request))
        if fence is None:
            await self._wait_out(request, instrument)
        elif time.monotonic() < at_work_until:
            while instrument.rivals(request) and time.monotonic() < at_work_until:
                await self.pause(BETWEEN_LOOKS)  # so that the polls go on
        elif request.is_command and attempt > FENCES_BEFORE_COMMAND:
            raise RefusedError("the instrument has not yet answered an earlier command")
        else:
            exchange = await self._exchange(fence, self.timeout)
            if exchange.stage is Stage.UNANSWERED and not request.is_command:
                await self._exchange(fence, self.timeout, exchange)

    async def _wait_out(self, request: WireRequest[Any], instrument: OpenRequests) -> None:
        """If replies say what they hold, a mistake costs only age, and one timeout is enough."""
        alike = request, *(rival.request for rival in instrument.rivals(request))
        is_risky = any(each.is_command or each.is_anonymous for each in alike)
        silence = self.patience if is_risky else self.timeout
        latest = time.monotonic() + 2 * silence
        while instrument.rivals(request):
            now, until = time.monotonic(), instrument.active_at + silence
            if now >= until:
                instrument.forget()
            elif now >= latest:
                raise NoReplyError(MIXED_UP)
            elif self._can_let_others_in:
                await self.pause(until - now)
            else:
                await self.bus.await_news(until)

    @property
    def _can_let_others_in(self) -> bool:
        """A command keeps the bus, since a poll between its steps could undo them."""
        return len(self.bus.members) > 1 and not self._is_urgent

    @property
    def patience(self) -> float:
        return max(self.timeout, min(PATIENCE_TIMEOUTS * self.timeout, LONGEST_PATIENCE))

    async def _exchange(
        self,
        request: WireRequest[Any],
        within: float,
        first_try: Exchange | None = None,
        on_send: Callable[[], None] | None = None,
    ) -> Exchange:
        try:
            exchange = await self._send(request, within, first_try)
        except PortError:
            if request.is_command or not self.bus.opened.is_set():
                raise
            return Exchange(request, 0, 0, stage=Stage.UNANSWERED, gateway_failure=CLOSED)
        if on_send:
            on_send()
        opened_at = self.bus.opened_at
        await self._await_end_of_exchange()
        if exchange.bug:
            raise exchange.bug
        if exchange.stage is Stage.DOUBLED:
            raise InstrumentError(
                f"two instruments answer at address {request.address}; "
                "disconnect one, and give the other a new address"
            )
        has_closed = not self.bus.is_connected or opened_at != self.bus.opened_at
        if exchange.stage is Stage.UNANSWERED and has_closed:
            if not self.bus.opened.is_set():
                raise PortError("the port was lost before the reply came")
            exchange.gateway_failure = CLOSED
        return exchange

    def _failure(self, exchange: Exchange, waited: float) -> NoReplyError:
        request = exchange.request
        if request.is_anonymous and not request.protocol.sender:
            self.holds_up_others = self.patience + self.timeout
        if exchange.gateway_failure:
            return NoReplyError(exchange.gateway_failure)
        if exchange.stage is Stage.DOUBTFUL:
            return NoReplyError(MIXED_UP)
        if exchange.first_try and exchange.first_try.heard and not exchange.heard:
            exchange = exchange.first_try
        error = unanswered(request.data, exchange.heard, exchange.problem, waited)
        if isinstance(error, UnreadableReplyError) or request.address is None:
            return error
        return NoReplyError(f"{error} from address {request.address}")

    async def _send(
        self, request: WireRequest[Any], within: float, first_try: Exchange | None = None
    ) -> Exchange:
        bus = self.bus
        await self._await_end_of_exchange()
        await bus.await_connection()
        self._conversation.prepare(request, self._reply_counters, bus.line, time.monotonic())
        await self._await_quiet(max(request.gap, self._pause))
        now = time.monotonic()
        self.send(request.data)
        exchange = Exchange(request, now, bus.sent_until + within, first_try)
        if request.may_be_overtaken:
            exchange.overtaken_until = now + self.patience
        self._conversation.begin(
            exchange, self._reply_counters, bus.line, is_chattering=bus.is_chattering
        )
        return exchange

    async def _await_end_of_exchange(self) -> None:
        """It may be one that `tell` has left, or one of a driver that was stopped."""
        while (deadline := self._conversation.deadline) is not None:
            if time.monotonic() < deadline:
                await self.bus.await_news(deadline)
                continue
            self.bus.catch_up()  # if it is we who were slow, the reply is there
            if deadline == self._conversation.deadline:
                self._conversation.expire(time.monotonic())

    async def _await_quiet(self, gap: float) -> None:
        bus, conversation = self.bus, self._conversation
        # What came before the port was opened is unknown, so the silence counts from then.
        earliest = max(bus.opened_at + max(self._open_delay, gap), bus.sent_until + gap)
        # A line that never falls quiet must not hold the request up for ever.
        longest_wait = gap if bus.is_chattering else max(self.timeout / 4, gap) + gap
        if conversation.second_master:
            longest_wait += self.timeout
        latest = max(earliest, time.monotonic()) + longest_wait
        while time.monotonic() < (
            until := min(max(earliest, bus.heard_at + gap, conversation.taken_until), latest)
        ):
            await bus.await_news(until)
            bus.catch_up()
        bus.is_chattering = bus.heard_at + gap > latest
