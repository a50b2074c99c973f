"""The conversation on one line: which request each reply answers.

The obvious way is to take the first fitting message after a request for its reply. That gives wrong
values whenever the message is really

- the late reply to an earlier request, perhaps of a driver that a reload has replaced;
- the reply to a second master's request;
- the reply of a second instrument with the same address; or
- our own echo.

So the line is read between exchanges too, and each message goes through `_take`:

1. An echo is dropped (`echo.py`). Another master's request becomes an open request like ours.
2. A reply closes the oldest open request that it fits, and all before that (`open_requests.py`).
3. It is given to the waiting driver only if it fits no other open request. Else it is dropped, and
   `Link` clears the doubt and asks again.
4. A reply that no open request is left for shows a second instrument (`second_replies.py`).

All this belongs to the bus, so it outlives devices. It takes bytes and times, and has no clock.
"""

from collections import deque
from typing import Any

from bridge.model.counters import Counters
from bridge.model.framing import STRAY_BYTES, TURN_AROUND_BYTES, UNEXPECTED_REPLY, Decoder
from bridge.model.line import Line
from bridge.model.wire_requests import WireProtocol, WireRequest
from bridge.ports.echo import MAY_BE_ECHO, Echo, EchoFilter
from bridge.ports.open_requests import UNDER_WAY, Exchange, OpenRequests, Stage
from bridge.ports.second_replies import ListeningOn

MAX_KEPT = 1024  # of what is heard after a request, to explain a failure
USUAL_STRAYS = 2  # one at each turn-around; more may be a damaged echo or reply
BLANK = TURN_AROUND_BYTES + b"\r\n"
AWAITED_ECHOES = 16
IDLE_READING = 60.0  # seconds after its deadline for which a request's decoder reads on
# A late reply to a first try is followed by the reply to the second, about one timeout later.
SECOND_REPLY_TIMEOUTS = 1.5
FOREIGN_TIMEOUT = 1.0  # for another master's reply, until we have a timeout of our own


class _Reader:
    """Turns the bytes from one request up to the next into messages."""

    def __init__(self, exchange: Exchange, counters: Counters, line: Line, echo: Echo) -> None:
        self.exchange = exchange
        self.counters = counters
        self.line = line
        self.echo = EchoFilter(echo, exchange.request, counters)
        self.decoder: Decoder[Any] = exchange.request.new_decoder(counters.rejected)
        self.timeout = exchange.deadline - exchange.sent_at
        self.first_deadline = exchange.deadline
        self.ended_at = exchange.sent_at  # bytes up to then have been settled
        self._strays_before = counters.rejected[STRAY_BYTES]

    @property
    def has_rejected(self) -> bool:
        strays = self.decoder.rejected[STRAY_BYTES] - self._strays_before
        return strays > USUAL_STRAYS or self.decoder.problem is not None


class Conversation:
    """Is told of each request and of all bytes that arrive. Each `Exchange` gets its verdict."""

    def __init__(self) -> None:
        self.echo = Echo()
        self.second_master: Exchange | None = None  # its latest request
        self.foreign_reads = 0  # those of its requests that cannot be an echo or a reply
        self.is_reading = False
        self._instruments: dict[tuple[WireProtocol[Any], int | None], OpenRequests] = {}
        self._reader: _Reader | None = None  # of the latest request
        self._unechoed: deque[bytes] = deque(maxlen=AWAITED_ECHOES)
        self._heard_at = self._expired_at = 0.0
        self._listening_on = ListeningOn()
        self._last_leftover = b""
        self._is_mid_message = False

    def open_requests(self, request: WireRequest[Any]) -> OpenRequests:
        """Those of the instrument that `request` is for."""
        protocol = request.protocol
        key = protocol, request.address if protocol.sender else None
        if (found := self._instruments.get(key)) is None:
            found = self._instruments[key] = OpenRequests()
        return found

    def forget(self) -> None:
        """For `scan`, which goes on to another protocol or rate: no reply is awaited any more."""
        self._instruments.clear()

    @property
    def deadline(self) -> float | None:
        """When `expire` is due, if an exchange is under way."""
        reader = self._reader
        if not (reader and reader.exchange.stage in UNDER_WAY):
            return None
        # A frame that has begun gets its time on the wire. The decoder's buffer bounds that.
        return reader.exchange.deadline + reader.line.seconds_for(len(reader.decoder.held))

    @property
    def taken_until(self) -> float:
        """Up to when the line is left to the reply that a second master waits for."""
        theirs = self.second_master
        return theirs.deadline if theirs and theirs.stage is Stage.WAITING else 0

    def prepare(
        self, request: WireRequest[Any], counters: Counters, line: Line, now: float
    ) -> None:
        """Before the wait for a first request: start to hear other masters in its protocol."""
        if request.protocol.as_request and not self.is_reading:
            unsent = Exchange(request, now, now + FOREIGN_TIMEOUT, stage=Stage.ANSWERED)
            self._reader, self.is_reading = _Reader(unsent, counters, line, self.echo), True
            self._reader.echo.finish()

    def reconnected(self) -> None:
        self._listening_on.may_have_missed_request |= self.second_master is not None

    def begin(
        self, exchange: Exchange, counters: Counters, line: Line, *, is_chattering: bool
    ) -> None:
        """The request of `exchange` is being written."""
        request = exchange.request
        if self._reader:
            self._end_reading(self._reader, exchange.sent_at)
        self._reader = _Reader(exchange, counters, line, self.echo)
        if is_chattering or self._is_mid_message:
            self._reader.decoder.begin_mid_line()
        self._listening_on.silence_before = exchange.sent_at - max(self._heard_at, self._expired_at)
        self._unechoed.append(request.data)
        self.open_requests(request).add(exchange)
        self.is_reading = True

    def receive(self, data: bytes, now: float) -> None:
        assert self._reader
        reader, current = self._reader, self._reader.exchange
        if now > current.deadline + IDLE_READING and not current.request.protocol.as_request:
            self.is_reading = False  # a device that only listens may have the port by now
            return
        self._heard_at = now
        if len(current.heard) < MAX_KEPT:
            current.heard += data[:MAX_KEPT]
        had_copy = reader.echo.has_copy
        data = reader.echo.feed(data)
        reader.counters.received_bytes += len(data)
        if reader.echo.has_copy and not had_copy and self.echo.is_present is not False:
            self._take_echo(current.request.data)
        if data:
            self._decode(data, reader, now)

    def expire(self, now: float) -> None:
        """End the exchange that is under way: its deadline has passed, or the port has closed."""
        reader = self._reader
        if not (reader and reader.exchange.stage in UNDER_WAY):
            return
        current, self._expired_at = reader.exchange, now
        if current.stage is not Stage.LISTENING_ON:
            self._decode(reader.echo.finish(), reader, now)
            self._end_reading(reader, now)
        if reader.echo.problem:
            reader.decoder.reject(MAY_BE_ECHO, reader.echo.problem)
        current.problem = current.problem or reader.decoder.problem
        if current.stage in UNDER_WAY:
            current.stage = self._stage_at_end(reader)

    def _stage_at_end(self, reader: _Reader) -> Stage:
        current = reader.exchange
        request, instrument = current.request, self.open_requests(current.request)
        is_checked = current.stage is Stage.LISTENING_ON
        if is_checked and not instrument.address.passes(came_alone=not current.was_doubted):
            return Stage.DOUBTFUL
        if current.replies:
            return Stage.ANSWERED
        if current.was_doubted:
            return Stage.DOUBTFUL
        # A damaged reply is still a reply. Only where a mistake would cost no more than the age
        # of a value is that good enough to close the request.
        is_harmless = not (request.is_command or request.is_anonymous)
        is_damaged = reader.has_rejected and not self._is_mid_message
        if is_harmless and is_damaged and instrument.exchanges == [current]:
            instrument.exchanges.clear()
        return Stage.UNANSWERED

    def _end_reading(self, reader: _Reader, now: float) -> None:
        """Read what the decoder still holds, and note whether a message was cut off."""
        current = reader.exchange
        if self._heard_at > reader.ended_at:
            # The same leftover each time is a prompt, and not the start of a message.
            leftover = reader.decoder.held.strip(BLANK)
            is_reply_due = current.stage is not Stage.ANSWERED or current.was_doubted
            self._is_mid_message = is_reply_due and leftover not in (b"", self._last_leftover)
            self._last_leftover = leftover
        reader.ended_at = now
        self._decode(None, reader, now)

    def _decode(self, data: bytes | None, reader: _Reader, now: float) -> None:
        """None is the end of the bytes. This runs a driver's code, whose bugs must end only it."""
        try:
            for message in reader.decoder.finish() if data is None else reader.decoder.feed(data):
                self._take(message, reader, now)
        except Exception as bug:
            reader.exchange.bug, reader.exchange.stage = bug, Stage.UNANSWERED
            self.is_reading = False

    def _take(self, message: object, reader: _Reader, now: float) -> None:
        current = reader.exchange
        request, protocol = current.request, current.request.protocol
        theirs = protocol.as_request(message) if protocol.as_request else None
        if theirs and self.echo.is_present is not False and self._take_echo(theirs.data):
            return
        if current.stage is Stage.GATHERING and request.fits(message):
            self._accept(message, reader, now)
            return
        sender = protocol.sender(message) if protocol.sender else None
        instrument = self._instruments.get((protocol, sender)) or OpenRequests()
        fitting = [each for each in instrument.exchanges if each.request.fits(message)]
        if current.stage is Stage.WAITING and _is_refuted(message, current):
            fitting = [each for each in fitting if each is not current]
        if fitting:
            instrument.close_up_to(fitting[0], now)
            self._judge(message, fitting, reader, now)
        elif theirs:
            self._note_foreign(theirs, current, now + reader.timeout, now)
        else:
            reader.decoder.reject(UNEXPECTED_REPLY)
            if protocol.as_request and any(each.fits(message) for each in instrument.answered):
                self._note_reply_too_many(instrument, current)

    def _note_foreign(
        self, theirs: WireRequest[Any], current: Exchange, deadline: float, now: float
    ) -> None:
        instrument = self.open_requests(theirs)
        # A master that keeps asking a dead address must not take all of the line's time.
        is_dead = not instrument.is_answering and len(instrument.exchanges) > 1
        self.second_master = Exchange(theirs, now, now if is_dead else deadline)
        instrument.add(self.second_master)
        may_be_echo = theirs.data == current.request.data and current.stage is Stage.WAITING
        self.foreign_reads += not (theirs.is_command or may_be_echo)

    def _take_echo(self, data: bytes) -> bool:
        if is_ours := data in self._unechoed:
            self._unechoed.remove(data)
        return is_ours

    def _judge(self, message: object, fitting: list[Exchange], reader: _Reader, now: float) -> None:
        """`fitting` are the open requests that the message fits, oldest first."""
        current = reader.exchange
        if fitting[0] is self.second_master:
            fitting[0].stage = Stage.ANSWERED
        is_for_an_earlier_one = current.stage is not Stage.WAITING or current not in fitting
        is_certain = fitting == [current]
        is_for_either_try = fitting == [current.first_try, current]
        if is_for_an_earlier_one:
            if fitting[0] is not self.second_master:
                reader.decoder.reject(UNEXPECTED_REPLY)
        elif is_certain and current.replies and now > reader.first_deadline:
            current.replies, current.stage = [], Stage.UNANSWERED  # both tries were answered late
        elif is_certain:
            current.replies = []
            self._accept(message, reader, now)
        elif is_for_either_try and not self.open_requests(current.request).address.is_suspect:
            self._accept_for_either_try(message, reader, now)
        else:
            reader.decoder.reject(UNEXPECTED_REPLY)
            current.replies, current.was_doubted = [], True
            if fitting[0] is current:
                current.stage = Stage.DOUBTFUL

    def _accept_for_either_try(self, reply: object, reader: _Reader, now: float) -> None:
        """Both tries ask the same, so the reply is right. The other reply may still come."""
        current = reader.exchange
        current.replies, current.was_doubted = [reply], True
        if any(current.request.fences()):
            current.stage = Stage.ANSWERED  # a fence deals with it, before the instrument dozes
        else:
            current.deadline = now + SECOND_REPLY_TIMEOUTS * reader.timeout

    def _accept(self, reply: object, reader: _Reader, now: float) -> None:
        current, request = reader.exchange, reader.exchange.request
        if not current.replies and not reader.echo.has_copy and not reader.has_rejected:
            self.echo.note_reply(request, current.heard)
        current.replies.append(reply)
        if request.more_within and (wait := request.more_within(current.replies)):
            current.stage, current.deadline = Stage.GATHERING, now + wait
        elif wait := self._time_to_listen_on(reader, now):
            current.stage, current.deadline = Stage.LISTENING_ON, now + wait
        else:
            current.stage = Stage.ANSWERED

    def _time_to_listen_on(self, reader: _Reader, now: float) -> float:
        request, took = reader.exchange.request, now - reader.exchange.sent_at
        if request.is_command or not request.protocol.as_request:
            return 0
        address = self.open_requests(request).address
        return self._listening_on.seconds(address, took, reader.timeout, now)

    def _note_reply_too_many(self, instrument: OpenRequests, current: Exchange) -> None:
        is_asked = instrument is self.open_requests(current.request)
        is_double = is_asked and current.stage is Stage.LISTENING_ON
        instrument.address.note_reply_too_many(is_double=is_double)
        if is_double:
            current.stage = Stage.DOUBLED


def _is_refuted(message: object, current: Exchange) -> bool:
    """Whether the request itself rules the message out. If so, the exchange gets the reason."""
    request = current.request
    if request.gateway_failure and (failure := request.gateway_failure(message)):
        current.gateway_failure, current.stage = failure, Stage.UNANSWERED
        return True
    objection = request.objection(message) if request.objection else None
    current.problem = current.problem or objection
    return objection is not None
