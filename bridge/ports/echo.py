"""Whether a line gives our own bytes back, and taking that echo off the start of a reply.

Most replies cannot begin like their request, so a copy of the request is simply dropped. Some can.
With the request `1` and the pattern `{weight}`, the line `120.5` is a weight of 120.5, or an echo
and then 20.5. The reply to a Modbus write is its request, byte for byte. Looking at one such reply
cannot settle it. But an adapter that hears itself does so every time, so the clear cases decide the
unclear ones. So does the device's `echo` key.
"""

from collections import Counter
from enum import Enum, auto
from typing import Any

from bridge.model.counters import Counters
from bridge.model.framing import TURN_AROUND_BYTES
from bridge.model.line_errors import as_received
from bridge.model.wire_requests import WireRequest

PROOFS = 2  # in a row, since noise can make one echo look like none
PROOFS_BY_ONE_REQUEST = 4
TELLING_SIZE = 4  # noise neither makes nor hides a copy of so many bytes
MAX_HELD = 4096
MAY_BE_ECHO = "may_be_echo"
UNSETTLED = (
    "it may begin with an echo of the request. Give the device `echo: true` if its adapter hears "
    "itself, or else `echo: false`"
)
MISSING = "no whole echo came before it, though the device has `echo: true`"


class Echo:
    """What is known of one line. The `echo` key says it first, and the line can overrule that."""

    def __init__(self) -> None:
        self.declared: bool | None = None
        self.is_present: bool | None = None
        self._came_back = False
        self._run: list[bytes] = []  # the latest requests in a row of which that was true

    def declare(self, declared: bool | None) -> None:
        if declared != self.declared:
            self.declared = declared
            self.settle(None)

    def settle(self, is_present: bool | None) -> None:
        """Take a proof. None forgets what was learnt, since the adapter may be another one now."""
        self.is_present = self.declared if is_present is None else is_present
        self._run = []

    def note(self, request: bytes, *, came_back: bool) -> None:
        if came_back != self._came_back or came_back == self.is_present:
            self._came_back, self._run = came_back, []
        self._run.append(request)
        is_first_news = self.is_present is None and len(request) >= TELLING_SIZE
        # Copies of one request may be a second master that asks what we ask.
        is_one_copy = came_back and self.is_present is False and len(set(self._run)) == 1
        if is_first_news or len(self._run) >= (PROOFS_BY_ONE_REQUEST if is_one_copy else PROOFS):
            self.settle(came_back)

    def note_reply(self, request: WireRequest[Any], heard: bytes) -> None:
        """A clean reply came, and `heard` did not open with a copy of the request."""
        is_telling = len(request.data) >= TELLING_SIZE and not request.may_repeat
        self.note(request.data, came_back=is_telling and request.data in heard)

    def doubt(self) -> None:
        """A reply could be read with and without an echo, which ends any run of proofs."""
        self._run = []


class _Copy(Enum):
    """What a copy of the request at the start of the reply is."""

    ECHO = auto()  # and it may be missing
    NEEDED_ECHO = auto()  # without it, the start of the reply cannot be found
    KEPT = auto()  # the line has no echo, so it is the reply's or a second master's
    UNKNOWN = auto()  # all bytes are held, and read both ways at the end


class EchoFilter:
    """Passes on the bytes that follow one request, without its echo."""

    def __init__(self, echo: Echo, request: WireRequest[Any], counters: Counters) -> None:
        self.has_copy = False
        self.problem: str | None = None  # why bytes were kept back for good
        self._echo = echo
        self._counters = counters
        self._request = request
        self._held: bytes | None = b""  # None once the start is behind us
        if echo.is_present is False and (request.may_repeat or request.protocol.as_request):
            self._copy = _Copy.KEPT
        elif request.may_repeat:
            self._copy = _Copy.NEEDED_ECHO if echo.is_present else _Copy.UNKNOWN
        else:
            self._copy = _Copy.ECHO

    def feed(self, data: bytes) -> bytes:
        if self._held is None:
            return data
        held = self._held = self._held + data
        end = self._end_of_copy(held)
        if end is None and self._may_become_copy(held):
            return data if self._copy is _Copy.KEPT else b""
        self.has_copy = end is not None
        if self._copy is (_Copy.UNKNOWN if self.has_copy else _Copy.NEEDED_ECHO):
            if len(held) > MAX_HELD:
                self._held = held[:MAX_HELD]
                self._counters.dropped["bytes"] += len(held) - MAX_HELD
            return b""
        self._held = None
        if self.has_copy and not self._request.may_repeat:
            self._echo.note(self._request.data, came_back=True)
        return data if self._copy is _Copy.KEPT else held[end:]

    def finish(self) -> bytes:
        """The deadline has passed: decide about what is held."""
        held, self._held = self._held, None
        if not held or self._copy is _Copy.KEPT:
            return b""
        if self.has_copy:
            return self._read_both_ways(held)
        if self._copy is _Copy.NEEDED_ECHO and not self._may_become_copy(held):
            self.problem = MISSING
        return b""

    def _read_both_ways(self, held: bytes) -> bytes:
        rest = held[self._end_of_copy(held) :]
        if not rest.strip(TURN_AROUND_BYTES):
            return b""
        # A reply that lies wholly within the request is none, with or without an echo.
        as_heard = self._replies_in(held)[len(self._replies_in(self._request.data)) :][:1]
        after_echo = self._replies_in(rest)[:1]
        if not after_echo:
            self.has_copy = False
            return held
        self._echo.doubt()
        if as_heard and as_heard != after_echo:
            self.problem = UNSETTLED
            return b""
        return rest

    def _replies_in(self, data: bytes) -> list[object]:
        request = self._request
        replies = filter(request.fits, request.new_decoder(Counter()).read_all([data]))
        return [request.protocol.content(reply) for reply in replies]

    def _end_of_copy(self, held: bytes) -> int | None:
        before, copy, _ = bytes(as_received(held)).partition(self._request.data)
        return len(before + copy) if copy and not before.strip(TURN_AROUND_BYTES) else None

    def _may_become_copy(self, held: bytes) -> bool:
        start = as_received(held).lstrip(TURN_AROUND_BYTES)
        sent = self._request.data.lstrip(TURN_AROUND_BYTES)
        return len(held) < MAX_HELD and sent.startswith(start)
