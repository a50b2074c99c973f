"""A plain analyser that speaks the Bayern-Hessen protocol.

A telegram is STX, text, ETX and the XOR of all those bytes as two upper-case hex digits. Bit 7 of
each byte is parity and means nothing. The host polls with `DA`, or `DA` and a three-digit address.
The answer is `MD`, the number of channels in two digits, and a record for each, with a space after
every field:

    MD01 201 +2150+01 00 00 977 000000

That is the channel, its value (2.150 times ten to the 1), the operating and fault bytes in hex,
and a tail that differs between vendors: here a serial number and six zeros.

A request may end in CR, with no ETX and no check; so does its answer then.

Assumed: every analyser answers a poll that has no address, and one that has been given no address
goes by the numbers of its channels.
"""

import functools
import math
import operator
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

from .base import Message, Simulator

STX = 0x02
ETX = 0x03
CR = 0x0D
LONGEST_TELEGRAM = 256
MOST_CHANNELS = 999
MISSING = -9999.0


def telegram(text: bytes) -> bytes:
    framed = bytes([STX, *text, ETX])
    return b"%s%02X" % (framed, functools.reduce(operator.xor, framed))


def _number(value: float) -> str:
    """Four digits and an exponent of two. What that cannot hold is sent as missing."""
    if math.isnan(value):
        return "+ NaN+00"
    if abs(value) >= 1e99:
        value = MISSING
    elif abs(value) < 1e-99:
        value = 0.0
    return f"{value:+.3e}".replace(".", "").replace("e", "")


@dataclass(kw_only=True, eq=False)
class BayernHessen(Simulator):
    # The text of each request that it knows, with the address as the first group.
    REQUESTS: ClassVar[tuple[re.Pattern[bytes], ...]] = (re.compile(rb"DA(\d{3})?"),)
    TAIL: ClassVar[str] = "000000"

    address: int | None = None
    serial: str = "977"
    channels: Sequence[int] = (201, 202, 203, 204)

    def __post_init__(self) -> None:
        super().__post_init__()
        if (count := len(self.channels)) > MOST_CHANNELS:
            raise ValueError(f"a telegram holds {MOST_CHANNELS} channels, not {count}")
        if not all(0 <= number <= 999 for number in (self.address or 0, *self.channels)):
            raise ValueError("the address and the channel numbers must be 0 to 999")
        self._identity = self.address, self.serial
        self.faults = 0
        self.channels_per_telegram = MOST_CHANNELS  # 8 keeps to the 256 characters of the manual

    def _parse(self, data: bytes, began: float, now: float) -> Iterator[bytes]:
        frame = self._unparsed
        for with_parity in data:
            byte = with_parity & 0x7F
            if byte == STX or len(frame) == LONGEST_TELEGRAM:
                frame.clear()
            if frame or byte == STX:
                frame.append(byte)
            if len(frame) > 3 and frame[-3] == ETX:
                request = bytes(frame)
                frame.clear()
                if request == telegram(request[1:-3]) and self._accepts(request[1:-3]):
                    yield request
            elif frame and byte == CR:
                request = bytes(frame)
                frame.clear()
                if self._accepts(request[1:-1]):
                    yield request

    def _accepts(self, text: bytes) -> bool:
        addresses = self.channels if self.address is None else (self.address,)
        matches = (pattern.fullmatch(text) for pattern in self.REQUESTS)
        return any(match[1] is None or int(match[1]) in addresses for match in matches if match)

    def _obey(self, request: bytes, now: float) -> Message | None:
        tail = f"{self._operating_status():02X} {self.faults:02X} {self.serial} {self.TAIL}"
        records, values = [], {}
        for channel in self.channels:
            key, value, shift = self._channel(channel, now)
            number = _number(value if value == MISSING else value / 10**shift)
            records.append(f"{channel:03} {number} {tail} ")
            if key and number not in (_number(MISSING), _number(math.nan)):
                # Moving the point in the text keeps the four digits exact.
                values[key] = float(f"{number[:5]}e{int(number[5:]) - 3 + shift}")
        data = b""
        for first in range(0, len(records), self.channels_per_telegram):
            some = records[first : first + self.channels_per_telegram]
            text = f"MD{len(some):02} {''.join(some)}".encode()
            data += bytes([STX, *text, CR]) if request[-1] == CR else telegram(text)
        return Message(data, values)

    def _operating_status(self) -> int:
        return 0

    def _channel(self, channel: int, now: float) -> tuple[str | None, float, int]:
        """Its key, its value as published, and how many powers of ten smaller it is when sent."""
        key = f"channel_{channel}"
        return key, self._measure(key, now, centre=10 + channel % 50, swing=3, period=90), 0
