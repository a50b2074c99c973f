"""Modbus requests and replies, and which registers are read together.

    RTU   address  function  data...  CRC-16, low byte first
    TCP   transaction(2)  00 00  length(2)  address  function  data...

A reply to a read does not say which registers it holds. A refusal ("exception") has 0x80 added
to the function, and one byte of data.
"""

import struct
from array import array
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from crccheck.crc import Crc16Modbus

from bridge.model.framing import (
    STRAY_BYTES,
    TURN_AROUND_BYTES,
    UNEXPECTED_REPLY,
    BadFrameError,
    MarkerDecoder,
)
from bridge.profiles.modbus.options import MOST_REGISTERS
from bridge.profiles.numbers import REGISTER_FORMATS, NumberType, Raw, shortest_float32

REFUSAL = 0x80
LONGEST_FRAME = 260
READ_REQUEST_SIZE = 8
MEANINGS = {
    1: "illegal function",
    2: "illegal data address",
    3: "illegal data value",
    4: "device failure",
    5: "accepted, but not yet done",
    6: "device busy",
    8: "memory parity error",
    10: "the gateway has no path to the instrument",
    11: "the instrument behind the gateway did not answer",
}
NOT_THESE = (2, 3)  # it is about the registers, so other ones may be given
NOT_READABLE = (1, *NOT_THESE)
IN_PROGRESS = 5
NOT_NOW = (IN_PROGRESS, 6)
FROM_A_GATEWAY = (10, 11)


class Table(IntEnum):
    """Where a value is kept, numbered by the function that reads it."""

    COIL = 1
    DISCRETE = 2
    HOLDING = 3
    INPUT = 4

    @property
    def has_bits(self) -> bool:
        return self in (Table.COIL, Table.DISCRETE)

    def most_per_read(self, most_registers: int = MOST_REGISTERS) -> int:
        return 2000 if self.has_bits else most_registers


READS = frozenset(Table)
WRITE_COIL = 5
COIL_ON, COIL_OFF = b"\xff\x00", b"\x00\x00"
WRITE_ONE = 6
WRITE_MANY = 16


def reordered(data: bytes, order: str) -> bytes:
    """Between the wire's order and ABCD, in either direction."""
    if order in ("CDAB", "BADC"):
        words = array("H", data)
        words.byteswap()
        data = words.tobytes()
    return data[::-1] if order in ("CDAB", "DCBA") else data


class Span(NamedTuple):
    """Neighbouring registers, or bits."""

    table: Table
    start: int
    size: int

    @property
    def end(self) -> int:
        return self.start + self.size

    def holds(self, other: "Span") -> bool:
        return self.table == other.table and self.start <= other.start and other.end <= self.end

    def __str__(self) -> str:
        last = f" to {self.end - 1}" if self.size > 1 else ""
        return f"{self.table.name.lower()} {self.start}{last}"


@dataclass(frozen=True)
class Location:
    """Where one reading is, and in what form."""

    key: str
    span: Span
    type: NumberType
    order: str


class ReplyLayout:
    """Takes the readings' numbers from the data of one read.

    Reading them one by one would be a tenth of a poll's work. So their bytes are picked in the
    order ABCD, and unpacked in one call.
    """

    def __init__(self, read: Span, locations: Iterable[Location]) -> None:
        inside = {each: each.span.start - read.start for each in locations if read.holds(each.span)}
        self.keys = [each.key for each in inside]
        self._bits = {each.key: at for each, at in inside.items() if read.table.has_bits}
        self._positions = [
            2 * at + byte
            for each, at in inside.items()
            for byte in reordered(bytes(range(each.type.size)), each.order)
        ]
        formats = (REGISTER_FORMATS[each.type.name] for each in inside)
        self._numbers = struct.Struct(">" + "".join(formats))
        self._float32_keys = [each.key for each in inside if each.type.name == "f32"]

    def values_in(self, data: bytes) -> dict[str, Raw]:
        if self._bits:
            return {key: data[at // 8] >> at % 8 & 1 for key, at in self._bits.items()}
        numbers = self._numbers.unpack(bytes(map(data.__getitem__, self._positions)))
        values = dict(zip(self.keys, numbers, strict=True))
        for key in self._float32_keys:
            values[key] = shortest_float32(values[key])
        return values


def planned(spans: Iterable[Span], most_registers: int = MOST_REGISTERS) -> list[Span]:
    """The fewest reads that cover `spans`, cut none of them, and touch nothing else."""
    reads: list[Span] = []
    for span in sorted(spans):
        last = reads[-1] if reads else None
        if last and last.table == span.table and span.start <= last.end:
            size = max(last.end, span.end) - last.start
            if size <= span.table.most_per_read(most_registers):
                reads[-1] = last._replace(size=size)
                continue
        reads.append(span)
    return reads


class ModbusRequest(NamedTuple):
    address: int
    function: int
    data: bytes

    @classmethod
    def read(cls, address: int, span: Span) -> "ModbusRequest":
        return cls(address, span.table, struct.pack(">HH", span.start, span.size))

    @classmethod
    def write(cls, address: int, function: int, start: int, data: bytes) -> "ModbusRequest":
        if function != WRITE_MANY:
            return cls(address, function, struct.pack(">H", start) + data)
        return cls(address, function, struct.pack(">HHB", start, len(data) // 2, len(data)) + data)

    @classmethod
    def from_rtu(cls, frame: bytes) -> "ModbusRequest | None":
        """If it is a whole and undamaged request to read."""
        if len(frame) != READ_REQUEST_SIZE or frame[1] not in READS or with_crc(frame[:6]) != frame:
            return None
        request = cls(frame[0], frame[1], frame[2:6])
        return request if 1 <= request.span.size <= request.span.table.most_per_read() else None

    @property
    def is_read(self) -> bool:
        return self.function in READS

    @property
    def span(self) -> Span:
        return Span(Table(self.function), *struct.unpack(">HH", self.data))

    @property
    def reply_form(self) -> tuple[bytes, int]:
        """How the reply starts, from its function on, and how many bytes of data follow."""
        if not self.is_read:
            return bytes([self.function]) + self.data[:4], 0
        count = int.from_bytes(self.data[2:])
        size = (count + 7) // 8 if self.function <= Table.DISCRETE else 2 * count
        return bytes([self.function, size]), size

    @property
    def reply_starts(self) -> tuple[bytes, bytes]:
        """Of its answer and of its refusal, from the function on."""
        return self.reply_form[0], bytes([self.function | REFUSAL])

    def rtu(self) -> bytes:
        return with_crc(bytes([self.address, self.function]) + self.data)

    def tcp(self, transaction: int) -> bytes:
        header = struct.pack(">HHHBB", transaction, 0, 2 + len(self.data), *self[:2])
        return header + self.data


class Reply(NamedTuple):
    frame: bytes
    data: bytes = b""
    refusal: int | None = None

    @property
    def meaning(self) -> str:
        meaning = MEANINGS.get(self.refusal or 0, "not in the standard")
        return f"Modbus exception {self.refusal}, {meaning}"


def with_crc(body: bytes) -> bytes:
    crc: int = Crc16Modbus.calc(body)
    return body + crc.to_bytes(2, "little")


def _forms(request: ModbusRequest) -> Sequence[tuple[bytes, int]]:
    """Of the answer and of the refusal: how each starts, and how many bytes follow."""
    start, size = request.reply_form
    address = bytes([request.address])
    return (address + start, size), (address + bytes([request.function | REFUSAL]), 1)


def rtu_reply_at(request: ModbusRequest, data: bytes) -> Reply | None:
    """The reply that `data` starts with, or None if more bytes must decide. Else it raises."""
    for is_refusal, (start, size) in enumerate(_forms(request)):
        if start.startswith(data[: len(start)]):
            frame = data[: len(start) + size + 2]
            if len(frame) < len(start) + size + 2:
                return None
            if with_crc(frame[:-2]) != frame:
                raise BadFrameError("checksum", problem="its CRC is wrong")
            return Reply(frame, refusal=frame[2]) if is_refusal else Reply(frame, frame[3:-2])
    raise BadFrameError(STRAY_BYTES)


class RecordingDecoder(MarkerDecoder[tuple[ModbusRequest, Reply | None]]):
    """Reads an RTU recording: each request to read (with None), and each reply with its request.

    A reply with no request before it is read only if it can answer just one of `reads`.
    """

    LIMIT = LONGEST_FRAME

    def __init__(self, rejected: Counter[str], reads: Sequence[Span]) -> None:
        super().__init__(rejected)
        self._reads = reads
        self._pending: ModbusRequest | None = None
        self._by_form: dict[bytes, list[Span]] = {}
        for span in reads:
            self._by_form.setdefault(ModbusRequest.read(0, span).reply_form[0], []).append(span)

    def _read(
        self, buffer: bytes, start: int, final: bool
    ) -> tuple[tuple[ModbusRequest, Reply | None], int] | None:
        data = buffer[start : start + LONGEST_FRAME]
        if len(data) < READ_REQUEST_SIZE and not final:
            return None
        request = ModbusRequest.from_rtu(data[:READ_REQUEST_SIZE])
        # Some requests have the form of a reply, so those that are likely are taken first.
        if not (request and (request == self._pending or request.span in self._reads)):
            try:
                return self._reply(data, start)
            except BadFrameError:
                if request is None:
                    self._forget_request_after_damage(data)
                    raise
        self._pending = request
        return (request, None), start + READ_REQUEST_SIZE

    def _reply(self, data: bytes, start: int) -> tuple[tuple[ModbusRequest, Reply], int] | None:
        spans = self._by_form.get(data[1:3], [])
        if not self._pending and not spans:
            raise BadFrameError(STRAY_BYTES)
        request = self._pending or ModbusRequest.read(data[0], spans[0])
        if not (reply := rtu_reply_at(request, data)):
            return None
        if not self._pending and len(spans) > 1:
            raise BadFrameError(UNEXPECTED_REPLY, len(reply.frame))
        self._pending = None
        return (request, reply), start + len(reply.frame)

    def _forget_request_after_damage(self, data: bytes) -> None:
        """These bytes may be what is left of a later request, whose reply comes next."""
        if data[0] not in TURN_AROUND_BYTES:
            self._pending = None
