"""Modbus on a live line: all the frames on it, and which of them can answer a request.

The line may also carry late replies, and another master's requests with their replies. So these
decoders know every frame of the usual functions, and not only the reply that we wait for.
"""

import itertools
import struct
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from bridge.model.framing import STRAY_BYTES, BadFrameError, MarkerDecoder
from bridge.model.line import Line
from bridge.model.wire_requests import WireProtocol, WireRequest
from bridge.ports.link import Link
from bridge.profiles.modbus.codec import (
    FROM_A_GATEWAY,
    LONGEST_FRAME,
    READS,
    REFUSAL,
    ModbusRequest,
    Reply,
    Span,
    with_crc,
)

SINGLE_WRITES = (5, 6)  # the reply is a copy of the request
MULTIPLE_WRITES = (15, 16)
FUNCTIONS = frozenset((*READS, *SINGLE_WRITES, *MULTIPLE_WRITES))
TCP_HEADER = struct.Struct(">HHHBBB")  # up to the first byte of data
LOOK_AHEAD = 8  # stray bytes that may stand before a frame and look like the start of a long one
GAP_CHARACTERS = 3.5  # of silence between two RTU frames
SHORTEST_GAP = 0.00175  # the standard's, above 19200 baud

FencesFor = Callable[[ModbusRequest], Iterable[ModbusRequest]]
_transactions = itertools.count(1)  # shared, so that no two devices on a connection use the same


class Frame(NamedTuple):
    raw: bytes
    address: int
    body: bytes  # from the function on, without a CRC
    is_request: bool = False
    transaction: int | None = None

    def reply(self) -> Reply:
        if self.body[0] & REFUSAL:
            return Reply(self.raw, refusal=self.body[1])
        return Reply(self.raw, self.body[2:])


def _reply_size(function: int, first: int) -> int | None:
    """That of the body, given its first two bytes. None if no reply starts so."""
    if function & ~REFUSAL not in FUNCTIONS:
        return None
    if function & REFUSAL:
        return 2
    if function not in READS:
        return 5
    has_bits = function <= 2
    return 2 + first if first and (has_bits or first % 2 == 0) else None


class RtuDecoder(MarkerDecoder[Frame]):
    """A frame followed by 00 has a right CRC too, so bytes can often be cut in two ways.

    Our own request comes first, then its reply, and of all others the shortest.
    """

    LIMIT = LONGEST_FRAME + LOOK_AHEAD

    def __init__(self, rejected: Counter[str], request: ModbusRequest) -> None:
        super().__init__(rejected)
        self._sent = request.rtu()
        self._reply_starts = tuple(self._sent[:1] + start for start in request.reply_starts)

    def _has_right_crc(self, frame: bytes) -> bool:
        return True

    def _read(self, buffer: bytes, start: int, final: bool) -> tuple[Frame, int] | None:
        data = bytes(buffer[start : start + self.LIMIT])
        if len(data) < 3 or (len(data) < len(self._sent) and self._sent.startswith(data)):
            if not final:
                return None
            if len(data) < 3:
                raise BadFrameError(STRAY_BYTES)
        is_ours = data.startswith(self._reply_starts)
        for size, is_request in self._sizes(data, is_ours):
            if size <= len(data):
                if frame := self._frame(data, size, is_request):
                    return frame, start + size
            elif not final and (is_ours or not self._is_before_a_frame(data)):
                return None
        if not is_ours:
            raise BadFrameError(STRAY_BYTES)
        if len(data) < 3 + (_reply_size(data[1], data[2]) or 0):
            return None
        raise BadFrameError("checksum", problem="its CRC is wrong")

    def _sizes(self, data: bytes, is_ours: bool) -> list[tuple[int, bool]]:
        """The frames that `data` may start with: each one's size, and whether it is a request."""
        function = data[1]
        if data.startswith(self._sent):
            return [(len(self._sent), True)]
        sizes = []
        if body := _reply_size(function, data[2]):
            sizes.append((1 + body + 2, function in SINGLE_WRITES))
        if function in READS:
            sizes.append((8, True))
        elif function in MULTIPLE_WRITES:
            sizes.append((9 + data[6] if len(data) > 6 else 9, True))
        return sizes if is_ours else sorted(sizes)

    def _frame(self, data: bytes, size: int, is_request: bool) -> Frame | None:
        raw = data[:size]
        if with_crc(raw[:-2]) != raw:
            return None
        if not is_request and size < len(data) and self._sent.startswith(raw):
            return None  # our echo with a damaged last byte
        if is_request and raw[1] in READS and not ModbusRequest.from_rtu(raw):
            return None
        return Frame(raw, raw[0], raw[1:-2], is_request)

    def _is_before_a_frame(self, data: bytes) -> bool:
        return any(
            size <= len(rest) and self._frame(rest, size, is_request)
            for rest in (data[at:] for at in range(1, min(LOOK_AHEAD, len(data) - 4)))
            for size, is_request in self._sizes(rest, is_ours=False)
        )


class TcpDecoder(MarkerDecoder[Frame]):
    """Gives each reply whose header agrees with its body."""

    LIMIT = LONGEST_FRAME + 6

    def _read(self, buffer: bytes, start: int, final: bool) -> tuple[Frame, int] | None:
        if len(buffer) < start + TCP_HEADER.size:
            if final:
                raise BadFrameError(STRAY_BYTES)
            return None
        transaction, protocol, length, unit, function, first = TCP_HEADER.unpack_from(buffer, start)
        if protocol or _reply_size(function, first) != length - 1:
            raise BadFrameError(STRAY_BYTES)
        if len(buffer) < (end := start + 6 + length):
            return None
        return Frame(buffer[start:end], unit, buffer[start + 7 : end], False, transaction), end


def wire_request(
    request: ModbusRequest,
    *,
    transaction: int | None = None,
    gap: float = 0,
    fences: Callable[[], Iterable[WireRequest[Frame]]] = tuple,
) -> WireRequest[Frame]:
    """In RTU, or in TCP if it is given a `transaction`.

    Some gateways give a late reply the id of the newest request. So the id can rule a reply out,
    but which request a reply fits is decided by its form alone, as in RTU.
    """
    starts = request.reply_starts

    def is_of_its_form(frame: Frame) -> bool:
        is_reply = not frame.is_request or frame.body[0] in SINGLE_WRITES
        return is_reply and frame.address == request.address and frame.body.startswith(starts)

    def gateway_failure(frame: Frame) -> str | None:
        is_its = _is_from_gateway(frame) and is_of_its_form(frame)
        return frame.reply().meaning if is_its and frame.transaction == transaction else None

    def objection(frame: Frame) -> str | None:
        if frame.transaction != transaction:
            return f"its transaction id is {frame.transaction}, not {transaction}"
        if frame.address != request.address:
            return (
                f"its unit id is {frame.address}, but the device's `address` is {request.address}"
            )
        return None

    is_tcp = transaction is not None
    return WireRequest(
        protocol=TCP if is_tcp else RTU,
        data=request.rtu() if transaction is None else request.tcp(transaction),
        address=request.address,
        new_decoder=TcpDecoder if is_tcp else lambda rejected: RtuDecoder(rejected, request),
        fits=lambda frame: is_of_its_form(frame) and not _is_from_gateway(frame),
        form=starts[0],
        is_command=not request.is_read,
        is_anonymous=True,
        may_repeat=request.function in SINGLE_WRITES,
        gap=gap,
        fences=fences,
        objection=objection if is_tcp else None,
        gateway_failure=gateway_failure,
    )


def request_on(
    line: Line, request: ModbusRequest, fences_for: FencesFor, *, is_tcp: bool
) -> WireRequest[Frame]:
    """With a new transaction id, or with the gap that RTU needs on this line."""

    def fences() -> "Iterator[WireRequest[Frame]]":  # in quotes, or each poll would build the type
        return (request_on(line, each, fences_for, is_tcp=is_tcp) for each in fences_for(request))

    if is_tcp:
        return wire_request(request, transaction=next(_transactions) & 0xFFFF, fences=fences)
    gap = max(line.seconds_for(1) * GAP_CHARACTERS, SHORTEST_GAP)
    return wire_request(request, gap=gap, fences=fences)


async def read_span(
    link: Link, address: int, span: Span, *, fences: Sequence[Span] = (), is_tcp: bool = False
) -> Reply:
    """With no profile. `fences` are other reads that the instrument replies to."""

    def fences_for(asked: ModbusRequest) -> list[ModbusRequest]:
        return [ModbusRequest.read(address, fence) for fence in fences if fence != asked.span]

    request = request_on(link.line, ModbusRequest.read(address, span), fences_for, is_tcp=is_tcp)
    return (await link.ask(request))[0].reply()


def _is_from_gateway(frame: Frame) -> bool:
    """The gateway has given up, but the instrument behind it may still answer."""
    return frame.body[0] >= REFUSAL and frame.body[1] in FROM_A_GATEWAY


def _as_request(frame: Frame) -> WireRequest[Frame] | None:
    if not frame.is_request:
        return None
    return wire_request(ModbusRequest(frame.address, frame.body[0], frame.body[1:]))


def replies_in(heard: bytes, request: ModbusRequest) -> Iterator[Reply]:
    """Those to `request` among RTU bytes."""
    asked = wire_request(request)
    return map(Frame.reply, filter(asked.fits, asked.new_decoder(Counter()).read_all([heard])))


RTU: WireProtocol[Frame] = WireProtocol(
    "Modbus RTU", sender=lambda frame: frame.address, as_request=_as_request
)
TCP: WireProtocol[Frame] = WireProtocol("Modbus TCP", sender=lambda frame: frame.address)
