"""Asking a Bayern-Hessen analyser for its channels: what `bayern_hessen` and `fidas` share."""

from collections import Counter, deque
from collections.abc import Callable
from typing import Annotated

from bridge.drivers.base import Context, Polled
from bridge.drivers.bayern_hessen.codec import Reply, TelegramDecoder, telegram
from bridge.model.errors import NoReplyError
from bridge.model.framing import STRAY_BYTES
from bridge.model.line import Line
from bridge.model.readings import Kind, Reading
from bridge.model.wire_requests import WireProtocol, WireRequest
from bridge.yamlfile import fields

OPERATING_STATUS = Reading(
    key="operating_status",
    name="Operating status code",
    kind=Kind.CODE,
    icon="mdi:state-machine",
    precision=0,
    diagnostic=True,
    rarely_wanted=True,
)
FAULT_STATUS = Reading(
    key="fault_status",
    name="Fault status code",
    kind=Kind.CODE,
    icon="mdi:alert-circle-outline",
    precision=0,
    fault_bits=0xFF,
    diagnostic=True,
)
STATUS_READINGS = (OPERATING_STATUS, FAULT_STATUS)

# Assumed: the telegrams of one reply are at most this many seconds apart.
LONGEST_PAUSE = 0.5
SHORT_PAUSE = 0.05  # the wait once the usual channels have all come
FULL_WAIT_EVERY = 20  # requests, so that a telegram which was missed at first is found
MAX_TELEGRAMS = 32
RECENT_REPLIES = 4  # an analyser may send several sets of channels in turn
SHORTEST_TELEGRAM = 20  # this many stray bytes may be a telegram that lost its STX

Layout = list[tuple[int, str]]
# A reply has no address, so the line must take all analysers on it for one.
PROTOCOL: WireProtocol[Reply] = WireProtocol("bayern_hessen")


class AnalyserOptions(fields.Section):
    address: Annotated[int | None, fields.whole(0, 999)] = None
    """The analyser's address, 0 to 999. Needed if several devices share the port."""
    terminator: Annotated[str, fields.one_of("etx", "cr")] = "etx"
    """How requests and replies end: `etx` with a checksum, or `cr` without one."""


class Analyser(Polled):
    """Polls with `DA` and joins the telegrams of the reply. It gives no channel a meaning."""

    line = Line(9600)
    bauds = (9600, 1200, 19200, 2400, 4800, 38400, 57600, 115200)
    address_key = "address"
    timeout = 3
    sends_serial = False  # whether the field after the fault byte is known to be a serial number

    def __init__(self, options: AnalyserOptions, context: Context) -> None:
        super().__init__(options, context)
        self.last_reply: Reply = ()
        self._ends_with_cr = options.terminator == "cr"
        self._recent_layouts: deque[Layout] = deque(maxlen=RECENT_REPLIES)
        self._requests = 0
        self._decoder = TelegramDecoder(Counter())  # of the latest reply

    async def tell(self, text: str) -> None:
        """Send a control telegram, which gets no reply."""
        await self.link.tell(self._request(text, fits=lambda _: False, form=None, is_command=True))

    async def read_channels(self) -> Reply:
        """Ask again after a doubtful reply: damage or a neighbour's late reply will not repeat."""
        reply, is_doubtful = await self._ask()
        if is_doubtful:
            first = reply
            reply, is_doubtful = await self._ask()
            if is_doubtful and self._layout(first) != self._layout(reply):
                raise NoReplyError(
                    "two replies in a row had different channels or serial numbers: "
                    "they were damaged, or came from different analysers"
                )
            problem = self._decoder.problem
            if problem and self._layout(reply) != self._layout(self.last_reply):
                self.log.warning("channels may be missing: a telegram came, but %s", problem)
            if _sender(reply) in self._other_senders():
                self.log.warning(
                    "another analyser on this bus has the same channels and serial field, so a "
                    "very late reply could be taken for the other's; set a long `timeout`"
                )
        self.last_reply = reply
        return reply

    async def _ask(self) -> tuple[Reply, bool]:
        """One whole reply, and whether it is doubtful."""
        address = "" if self.options.address is None else f"{self.options.address:03}"
        rejected = self.link.counters.rejected
        rejected_before = rejected.copy()
        request = self._request(f"DA{address}", fits=self._may_be_ours, form="DA")
        request.more_within = self._wait_for_more
        request.is_anonymous = any(isinstance(o, Analyser) for o in self.context.neighbours())
        telegrams = await self.link.ask(request)
        self._requests += 1
        reply = _joined(telegrams)
        layout = self._layout(reply)
        if self.context.neighbours() or _may_hide_a_telegram(rejected - rejected_before):
            return reply, layout != self._layout(self.last_reply)
        # A first reply has only its own channels to be compared with. Lost bytes can pass the XOR.
        is_checked = not self._ends_with_cr and len({len(serial) for _, serial in layout}) == 1
        is_doubtful = layout not in self._recent_layouts if self._recent_layouts else not is_checked
        self._recent_layouts.append(layout)
        return reply, is_doubtful

    def _request(
        self, text: str, *, fits: Callable[[Reply], bool], form: object, is_command: bool = False
    ) -> WireRequest[Reply]:
        return WireRequest(
            protocol=PROTOCOL,
            data=telegram(text, ends_with_cr=self._ends_with_cr),
            address=self.options.address,
            new_decoder=self._new_decoder,
            fits=fits,
            form=form,
            is_command=is_command,
        )

    def _new_decoder(self, rejected: Counter[str]) -> TelegramDecoder:
        self._decoder = TelegramDecoder(rejected, ends_with_cr=self._ends_with_cr)
        return self._decoder

    def _wait_for_more(self, telegrams: list[Reply]) -> float:
        """The seconds in which another telegram of this reply may still begin."""
        reply = _joined(telegrams)
        repeats_a_channel = len(reply) < sum(map(len, telegrams))
        if repeats_a_channel or len(telegrams) >= MAX_TELEGRAMS:
            return 0
        is_as_usual = self._layout(reply) == self._layout(self.last_reply)
        pause = SHORT_PAUSE if is_as_usual and self._requests % FULL_WAIT_EVERY else LONGEST_PAUSE
        return min(pause, self.link.timeout)

    def _layout(self, reply: Reply) -> Layout:
        """What stays the same from reply to reply. Of an unknown field, that is only its width."""
        if self.sends_serial or self.context.neighbours():
            return _sender(reply)
        return [(channel.number, "?" * len(channel.serial)) for channel in reply]

    def _other_senders(self) -> list[Layout]:
        return [_sender(o.last_reply) for o in self.context.neighbours() if isinstance(o, Analyser)]

    def _may_be_ours(self, channels: Reply) -> bool:
        sender = set(_sender(channels))
        is_known_other = bool(self.last_reply) and any(map(sender.issubset, self._other_senders()))
        return bool(channels) and (sender.issubset(_sender(self.last_reply)) or not is_known_other)


def _joined(telegrams: list[Reply]) -> Reply:
    """The first reply among them. A telegram that repeats a channel begins another."""
    reply: Reply = ()
    for channels in telegrams:
        if {c.number for c in reply} & {c.number for c in channels}:
            break
        reply += channels
    return reply


def _sender(reply: Reply) -> Layout:
    return [(channel.number, channel.serial) for channel in reply]


def _may_hide_a_telegram(rejected: Counter[str]) -> bool:
    return rejected[STRAY_BYTES] >= SHORTEST_TELEGRAM or bool(rejected.keys() - {STRAY_BYTES})
