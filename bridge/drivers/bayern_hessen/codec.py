"""The telegrams of the Bayern-Hessen protocol.

    telegram  STX text ETX check     the check is the XOR from STX to ETX, as two hex digits
              STX text CR            the form without a check, which some vendors offer
    request   DA[address]
    reply     MD<count>, then for each channel: number +MMMM+EE status fault vendor's fields

The decimal point follows the mantissa's first digit. Bit 7 of each byte is parity or nothing.
A reply may take several telegrams, and says neither how many nor who sent it.
"""

import re
from collections import Counter
from functools import reduce
from operator import or_, xor
from typing import NamedTuple

from bridge.model.framing import BadFrameError, MarkerDecoder

STX, ETX, CR = b"\x02", b"\x03", b"\r"
MAX_CHANNELS = 200  # in one telegram
SEVEN_BITS = bytes(byte & 0x7F for byte in range(256))
REPLY_HEADER = re.compile(r"MD([0-9]{2,3})\s")
CHANNEL = re.compile(
    r"""(?<=\s) (?P<number>[0-9]{3,4}) [ ]
    (?: (?P<mantissa>[+-][0-9]{4}) (?P<exponent>[+-][0-9]{2})
      | [ +-]{0,5} (?:NaN|Inf) [ ]{0,2} (?:[+-][0-9]{2})? )
    [ ] (?P<status>[0-9A-F]{2}) [ ] (?P<fault>[0-9A-F]{2}) (?!\S)""",
    re.VERBOSE | re.IGNORECASE,
)
ENDS_WITH_CR = "it ends in CR and has no checksum, which needs `terminator: cr`"


class Channel(NamedTuple):
    number: int
    value: float | None  # None where the analyser sent no number
    status: int
    fault: int
    serial: str  # the first of the vendor's fields


Reply = tuple[Channel, ...]  # empty for a telegram that is no reply, such as our own echo


def block_check(framed: bytes) -> bytes:
    return b"%02X" % reduce(xor, framed)


def telegram(text: str, *, ends_with_cr: bool = False) -> bytes:
    start = STX + text.encode("ascii")
    return start + CR if ends_with_cr else start + ETX + block_check(start + ETX)


def status_words(reply: Reply) -> tuple[int, int]:
    """The operating status and the fault status, each ORed over the channels."""
    return reduce(or_, (c.status for c in reply)), reduce(or_, (c.fault for c in reply))


class TelegramDecoder(MarkerDecoder[Reply]):
    """Gives the channels of each telegram. A check that is there is always verified."""

    MARKER = STX
    SEPARATORS = b"\r\n"
    LIMIT = MAX_CHANNELS * 48  # with room for the vendor's fields

    def __init__(self, rejected: Counter[str], *, ends_with_cr: bool = False) -> None:
        super().__init__(rejected)
        self._delimiter = re.compile(b"[%s]" % (STX + ETX + CR if ends_with_cr else STX + ETX))

    def _prepare(self, data: bytes) -> bytes:
        return data.translate(SEVEN_BITS)

    def _read(self, buffer: bytes, start: int, final: bool) -> tuple[Reply, int] | None:
        last_etx = start + self.LIMIT - 3
        delimiter = self._delimiter.search(buffer, start + 1, last_etx + 1)
        if delimiter is None:
            if len(buffer) > last_etx:
                raise BadFrameError("too_long")
            if final and buffer.rstrip(b"\n").endswith(CR):
                raise BadFrameError("truncated", problem=ENDS_WITH_CR)
            return None
        if delimiter[0] == STX:
            raise BadFrameError("truncated")
        end = delimiter.end()
        if delimiter[0] == ETX:
            if len(buffer) < end + 2:
                return None
            if buffer[end : end + 2].upper() != block_check(buffer[start:end]):
                raise BadFrameError("checksum", skip=end - start)
            end += 2
        try:
            return _channels(buffer[start + 1 : delimiter.start()].decode("ascii")), end
        except ValueError as error:
            raise BadFrameError("malformed", end - start, str(error)) from None


def _channels(text: str) -> Reply:
    """Parse a telegram's text. The ValueError says what is wrong with it."""
    if text.startswith(("DA", "ST")):
        return ()
    header = REPLY_HEADER.match(text)
    if not header:
        raise ValueError("it does not start with MD and the number of channels")
    count, records = int(header[1]), list(CHANNEL.finditer(text))
    if not count:
        raise ValueError("it has no channel")
    if count != len(records):
        raise ValueError(
            f"its channel count is {count}, but {len(records)} are in the form 060 +2086+02 40 00"
        )
    ends = [*(record.start() for record in records[1:]), len(text)]
    channels = tuple(map(_channel, records, ends))
    if len({channel.number for channel in channels}) < count:
        raise ValueError("it has one channel number twice")
    return channels


def _channel(record: re.Match[str], end: int) -> Channel:
    value = None
    if record["mantissa"]:
        value = float(f"{record['mantissa']}e{int(record['exponent']) - 3}") + 0.0  # never -0.0
    serial = next(iter(record.string[record.end() : end].split()), "")
    status, fault = int(record["status"], 16), int(record["fault"], 16)
    return Channel(int(record["number"]), value, status, fault, serial)
