"""Instruments that play recorded exchanges, such as the examples of a profile."""

import itertools
import math
import struct
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from .base import Message, Output, Simulator, crc16, next_turn

LONGEST_REQUEST = 1024
READS = (1, 2, 3, 4)
BIT_READS = (1, 2)
READ_HOLDING = 3
READ_COILS = 1
WRITE_COIL = 5
WRITE_ONE = 6
WRITE_MANY = 16
ILLEGAL_ADDRESS = 2


class Exchange(NamedTuple):
    sent: bytes | None  # None for what the instrument says unasked
    heard: bytes


class Playback(Simulator):
    """Broadcasts the exchanges that have no request in turn, and answers those that have one."""

    def __init__(
        self, exchanges: Iterable[Exchange], *, baud: int = Simulator.baud, rate: float = 1
    ) -> None:
        super().__init__(baud=baud)
        if rate <= 0:
            raise ValueError("rate must be positive")
        by_request: dict[bytes | None, list[bytes]] = {}
        for sent, heard in exchanges:
            by_request.setdefault(sent, []).append(heard)
        self._broadcasts = itertools.cycle(by_request.get(None, ()))
        self._replies = {sent: itertools.cycle(heard) for sent, heard in by_request.items() if sent}
        self._period = 1 / rate
        self._due = -math.inf if None in by_request else math.inf

    @property
    def due(self) -> float:
        return self._due

    def _advance(self, now: float) -> list[Output]:
        self._due = next_turn(self._due, self._period, now)
        return [Output(now, next(self._broadcasts), self.baud)] if self.powered else []

    def _parse(self, data: bytes, began: float, now: float) -> Iterator[bytes]:
        for byte in data:
            self._unparsed.append(byte)
            if known := [sent for sent in self._replies if self._unparsed.endswith(sent)]:
                self._unparsed.clear()
                yield max(known, key=len)
        del self._unparsed[:-LONGEST_REQUEST]

    def _obey(self, request: bytes, now: float) -> Message:
        return Message(next(self._replies[request]))


class ModbusPlayback(Simulator):
    """A Modbus RTU instrument whose registers take the values of recorded reads in turn.

    It refuses to read any other register, unless that was written. A write to `address_register`
    moves it, at once or (with `moves_at_power_up`) at the next `power_cycle`.
    """

    def __init__(
        self,
        exchanges: Iterable[Exchange],
        *,
        baud: int = Simulator.baud,
        address: int = 1,
        address_register: int | None = None,
    ) -> None:
        super().__init__(baud=baud)
        if not 1 <= address <= 255:
            raise ValueError(f"a Modbus address is from 1 to 255, not {address}")
        self.address = self._next_address = address
        self.moves_at_power_up = False
        self.registers: dict[tuple[int, int], list[int]] = {}  # by function and number
        self._address_register = address_register
        self._turns: dict[bytes, int] = {}
        for sent, heard in exchanges:
            self._learn(sent or b"", heard.removeprefix(sent or b""))

    def _learn(self, request: bytes, reply: bytes) -> None:
        if reply[:2] != request[:2] or _with_crc(reply[:-2]) != reply:
            return
        function, start, count = struct.unpack_from(">BHH", request, 1)
        data = reply[3:-2]
        if function in BIT_READS:
            values = [byte >> bit & 1 for byte in data for bit in range(8)]
        else:
            values = [int.from_bytes(data[at : at + 2]) for at in range(0, len(data), 2)]
        for number, value in enumerate(values[:count], start):
            self.registers.setdefault((function, number), []).append(value)

    def _parse(self, data: bytes, began: float, now: float) -> Iterator[bytes]:
        self._unparsed += data
        start = 0
        while start + 8 <= len(self._unparsed):
            is_long = self._unparsed[start + 1] == WRITE_MANY
            end = start + (9 + self._unparsed[start + 6] if is_long else 8)
            frame = bytes(self._unparsed[start:end])
            if end > len(self._unparsed) or _with_crc(frame[:-2]) != frame:
                start += 1
                continue
            del self._unparsed[:end]
            start = 0
            if frame[0] == self.address:
                yield frame
        del self._unparsed[:-LONGEST_REQUEST]

    def _obey(self, request: bytes, now: float) -> Message | None:
        function, start, count = struct.unpack_from(">BHH", request, 1)
        if function in READS:
            return Message(_with_crc(request[:1] + self._read(request, function, start, count)))
        if function == WRITE_COIL:
            self.registers[READ_COILS, start] = [int(count == 0xFF00)]
            return Message(request)
        if function not in (WRITE_ONE, WRITE_MANY):
            return None
        data = request[4:6] if function == WRITE_ONE else request[7:-2]
        for offset in range(len(data) // 2):
            value = int.from_bytes(data[2 * offset : 2 * offset + 2])
            self.registers[READ_HOLDING, start + offset] = [value]
        if start == self._address_register and len(data) == 2:
            self._next_address = data[1]
            if not self.moves_at_power_up:
                self.address = self._next_address
        return Message(_with_crc(request[:6]))

    def _read(self, request: bytes, function: int, start: int, count: int) -> bytes:
        recorded = [self.registers.get((function, start + at), []) for at in range(count)]
        if not all(recorded) or not 1 <= count <= (2000 if function in BIT_READS else 125):
            return bytes([function | 0x80, ILLEGAL_ADDRESS])
        turn = self._turns[request] = self._turns.get(request, -1) + 1
        values = [each[turn % len(each)] for each in recorded]
        if function in BIT_READS:
            bits = sum(value << at for at, value in enumerate(values))
            data = bits.to_bytes((count + 7) // 8, "little")
        else:
            data = struct.pack(f">{count}H", *values)
        return bytes([function, len(data)]) + data

    def _forget(self) -> None:
        self.address = self._next_address


def _with_crc(body: bytes) -> bytes:
    return body + crc16(body, start=0xFFFF).to_bytes(2, "little")
