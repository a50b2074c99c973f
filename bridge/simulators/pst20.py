"""PST20 inclinometer, HEX protocol.

Requests and replies have one shape, and a reply's code is its request's less 0x10:

    CC <address> <code> <length> <data> <low byte of the sum from address to data>

    81 new address       the new address, still sent from the old one
    87 factory reset     status (1 done, 0 refused)
    89 bandwidth code    the code, status
    8A filter, 16 bits   the filter, status
    8C read              an angle for each axis
    8E zero              BB, the offset of each axis
    8F clear the zero    BB, the offset of each axis

Angles and offsets are little-endian floats in degrees; the filter is taken to be big-endian. A
pause of 5 ms inside a request makes the sensor start over. Every setting survives a power cut.
"""

import math
import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from types import MappingProxyType

from .base import Message, Simulator

START = 0xCC
SET_ADDRESS = 0x81
FACTORY_RESET = 0x87
SET_BANDWIDTH = 0x89
SET_FILTER = 0x8A
READ = 0x8C
ZERO = 0x8E
CLEAR_ZERO = 0x8F
DATA_LENGTHS = {
    SET_ADDRESS: 1,
    FACTORY_RESET: 0,
    SET_BANDWIDTH: 1,
    SET_FILTER: 2,
    READ: 0,
    ZERO: 0,
    CLEAR_ZERO: 0,
}
FRAME_OVERHEAD = 5
PARSER_RESTART = 0.005
BANDWIDTHS = (3, 5, 10)
FACTORY_BANDWIDTH = 3
FACTORY_FILTER = 200
LATE = 0.8  # seconds; longer than a host waits for a reply


def _floats(values: Sequence[float]) -> bytes:
    return struct.pack(f"<{len(values)}f", *values)


@dataclass(kw_only=True, eq=False)
class Pst20(Simulator):
    """A pinned angle is the sensor's real tilt, so zeroing takes it off the reading."""

    FLASH_WRITES = rb"\xcc.[^\x8c]"  # all but a read
    WAYS = MappingProxyType({"move_delay": (0, LATE, math.inf)})

    address: int = 255
    axes: int = 2
    move_delay: float = 0  # seconds until a new address applies; a power-up ends the delay

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 <= self.address <= 255:
            raise ValueError(f"address must be 0 to 255, not {self.address}")
        if self.axes not in (1, 2):
            raise ValueError(f"axes must be 1 or 2, not {self.axes}")
        self._identity = self.address
        self.bandwidth = FACTORY_BANDWIDTH
        self.filter = FACTORY_FILTER
        self.offsets: tuple[float, ...] = (0.0,) * self.axes
        self.zeroings = 0
        self.refuses = False
        self._move: tuple[float, int] | None = None  # when, and where to
        self._keys = ("angle_x", "angle_y")[: self.axes]
        self._last_heard = -math.inf

    def _forget(self) -> None:
        self._finish_move()

    def _finish_move(self) -> None:
        if self._move:
            self.address, self._move = self._move[1], None

    def _parse(self, data: bytes, began: float, now: float) -> Iterator[bytes]:
        if self._move and now >= self._move[0]:
            self._finish_move()
        frame = self._unparsed
        if began - self._last_heard >= PARSER_RESTART:
            frame.clear()
        self._last_heard = now
        for byte in data:
            if frame or byte == START:
                frame.append(byte)
            if len(frame) >= FRAME_OVERHEAD and len(frame) == FRAME_OVERHEAD + frame[3]:
                request = bytes(frame)
                frame.clear()
                if self._accepts(request):
                    yield request

    def _accepts(self, request: bytes) -> bool:
        _, address, code, length = request[:4]
        intact = sum(request[1:-1]) % 256 == request[-1]
        return intact and address == self.address and DATA_LENGTHS.get(code) == length

    def _obey(self, request: bytes, now: float) -> Message:
        address, code, data = request[1], request[2], request[4:-1]
        values = {}
        if code == READ:
            angles = [tilt - self.offsets[axis] for axis, tilt in enumerate(self._tilt(now))]
            answer = _floats(angles)
            values = dict(zip(self._keys, struct.unpack(f"<{self.axes}f", answer), strict=True))
        elif code == SET_ADDRESS:
            self._move = now + self.move_delay, data[0]
            if not self.move_delay:
                self._finish_move()
            answer = data
        elif code in (ZERO, CLEAR_ZERO):
            self.offsets = self._tilt(now) if code == ZERO else (0.0,) * self.axes
            self.zeroings += code == ZERO
            answer = b"\xbb" + _floats(self.offsets)
        else:
            answer = data + bytes([self._configure(code, data)])
        body = bytes([address, code - 0x10, len(answer)]) + answer
        return Message(bytes([START, *body, sum(body) % 256]), values)

    def _configure(self, code: int, data: bytes) -> bool:
        if self.refuses or (code == SET_BANDWIDTH and data[0] >= len(BANDWIDTHS)):
            return False
        if code == SET_BANDWIDTH:
            self.bandwidth = BANDWIDTHS[data[0]]
        elif code == SET_FILTER:
            self.filter = int.from_bytes(data, "big")
        else:
            self.bandwidth = FACTORY_BANDWIDTH
            self.filter = FACTORY_FILTER
            self.offsets = (0.0,) * self.axes
        return True

    def _tilt(self, now: float) -> tuple[float, ...]:
        return tuple(self._measure(key, now, centre=0, swing=2, period=45) for key in self._keys)
