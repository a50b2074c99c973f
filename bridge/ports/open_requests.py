"""The requests that one instrument has not answered, and what closes them.

A timeout ends our wait, but not the request: its reply may still come, and would pass for the reply
to the next request of the same form. Waiting longer cannot rule that out, but order can. An
instrument answers in the order in which it was asked, so a reply closes its own request and all
before it. If a reply fits several open requests, only the oldest is sure to be closed.

A fence is a harmless read whose reply fits no open request, so that its reply closes them all:

    sent     voltage (4 bytes, no reply)   current (4 bytes)         fence (12 bytes)   current
    heard                                  4 bytes: which? dropped   12 bytes           4 bytes
    open     voltage                       current                   none               none

Where there is no fence, `Link` waits for a long silence instead, and then calls `forget`.
"""

from collections import deque
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from itertools import pairwise
from typing import Any

from bridge.model.wire_requests import WireRequest
from bridge.ports.second_replies import AddressCheck

MAX_OPEN = 32
# How often the instrument may pass a fence over before we stop using it. Some ignore a read that
# they do not know, so a form that was never answered gets fewer tries.
TRIES_IF_KNOWN = 4
TRIES_IF_NEW = 1
RECENT_ANSWERS = 4


class Stage(Enum):
    WAITING = auto()
    GATHERING = auto()  # it has the first messages of its reply
    LISTENING_ON = auto()  # it has its reply, unless another instrument answers too
    ANSWERED = auto()
    UNANSWERED = auto()
    DOUBTFUL = auto()  # a reply came that may be an earlier request's
    DOUBLED = auto()  # two instruments answered


UNDER_WAY = (Stage.WAITING, Stage.GATHERING, Stage.LISTENING_ON)


@dataclass(slots=True, eq=False)
class Exchange:
    """A request that is on the wire, and what has come of it."""

    request: WireRequest[Any]
    sent_at: float
    deadline: float
    first_try: "Exchange | None" = None  # of the same read, if this repeats it at once
    overtaken_until: float = 0  # until then, a reply to a later request does not close it
    stage: Stage = Stage.WAITING
    replies: list[Any] = field(default_factory=list)
    heard: bytes = b""  # the first bytes after it, to explain a failure
    problem: str | None = None  # with those bytes
    gateway_failure: str | None = None
    bug: Exception | None = None  # in the driver's decoder
    was_doubted: bool = False  # a reply came that also fitted another request
    stands_for_many: bool = False  # others of its form before it were dropped at MAX_OPEN


class OpenRequests:
    """Those of one instrument, oldest first."""

    def __init__(self) -> None:
        self.exchanges: list[Exchange] = []
        self.answered: deque[WireRequest[Any]] = deque(maxlen=RECENT_ANSWERS)
        self.is_answering = False  # it was heard after the last request
        self.active_at = 0.0  # when it was last asked or heard
        self.address = AddressCheck()
        self._tries_left: dict[Hashable, int] = {}  # by form

    def add(self, exchange: Exchange) -> None:
        if len(self.exchanges) >= MAX_OPEN:
            self._make_room()
        self.exchanges.append(exchange)
        self.is_answering, self.active_at = False, exchange.sent_at

    def _make_room(self) -> None:
        """Neighbours of one form become one entry, which no number of their replies can close."""
        for earlier, later in pairwise(self.exchanges):
            if earlier.request.form == later.request.form:
                later.stands_for_many = True
                self.exchanges.remove(earlier)
                return
        del self.exchanges[0]

    def close_up_to(self, oldest_fit: Exchange, now: float) -> None:
        at = self.exchanges.index(oldest_fit)
        for passed_over in self.exchanges[:at]:
            form = passed_over.request.form
            self._tries_left[form] = self._tries_left.get(form, TRIES_IF_NEW) - 1
        self._tries_left[oldest_fit.request.form] = TRIES_IF_KNOWN
        still_at_work = [each for each in self.exchanges[:at] if each.overtaken_until > now]
        self.exchanges[: at if oldest_fit.stands_for_many else at + 1] = still_at_work
        self.answered.append(oldest_fit.request)
        self.is_answering, self.active_at = True, now

    def rivals(self, request: WireRequest[Any]) -> list[Exchange]:
        """The open requests whose reply could pass for that of `request`."""
        return [each for each in self.exchanges if each.request.form == request.form]

    def best_fence(self, fences: Sequence[WireRequest[Any]]) -> WireRequest[Any] | None:
        """The one whose reply would close the most."""
        forms = [each.request.form for each in self.exchanges]
        usable = [each for each in fences if self._tries_left.get(each.form, TRIES_IF_NEW) > 0]
        return max(usable, key=lambda fence: [*forms, fence.form].index(fence.form), default=None)

    def forget(self) -> None:
        self.exchanges.clear()
        self._tries_left = {form: left for form, left in self._tries_left.items() if left > 0}
