"""Pike Aerospace PA1200 temperature probe, and its sisters PA10/T and PA10/HT.

The host reads a numbered register with `R5` CR and writes one with `W8:0x10` CR; an LF may follow.
The answer is a line of seven fields: register, type, access, value, unit (`*` for none), name and
a check in four hex digits.

    R5:R:R:20.7:C:TEMPC:FAF5 CR LF

The check covers everything before it. It is the inverted 16-bit sum, or CRC-16/ARC when bit 0 of
OPTION is set. Bits 4 to 6 of OPTION choose the baud rate. Bit 7 locks all writes, and is lifted by
writing it as 1 and then as 0, which leaves the other bits alone.

Assumed: the lock covers the serial number and the vendor too; OPTION survives a power cut; a write,
if answered at all, gets the register as it then stands; the PA10/HT calls its humidity `RH`.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from types import MappingProxyType
from typing import NamedTuple

from .base import Message, Simulator, crc16

VARIANTS = ("PA1200", "PA10/T", "PA10/HT")
BAUD_RATES = (1200, 2400, 4800, 9600, 19_200, 38_400, 57_600, 115_200)
USE_CRC = 0x01
BAUD_BITS = 0x70
LOCKED = 0x80
REQUEST = re.compile(rb"R(\d+)\r|W(\d+):([ -~]*)\r")
NUMBER = re.compile(r"0x([0-9A-Fa-f]+)|(\d+)")
LONGEST_REQUEST = 80
LONGEST_TEXT = 30


class Register(NamedTuple):
    name: str
    kind: str
    value: str
    unit: str = "*"
    writable: bool = False
    key: str | None = None  # the reading that it holds


def checksum(data: bytes) -> int:
    return 0xFFFF - sum(data) % 0x10000


@dataclass(kw_only=True, eq=False)
class Pa1200(Simulator):
    FLASH_WRITES = rb"W"
    WAYS = MappingProxyType({"answers_writes": (True, False)})

    baud: int = 2400
    variant: str = "PA1200"
    answers_writes: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.variant not in VARIANTS:
            raise ValueError(f"variant must be one of {VARIANTS}, not {self.variant!r}")
        if self.baud not in BAUD_RATES:
            raise ValueError(f"baud must be one of {BAUD_RATES}, not {self.baud}")
        self.serial = "12345678"
        self.vendor = "www.pikeaero.com"
        self.vendor_writable = False
        self.faulty = False
        self._option_flags = LOCKED
        self._unlock_begun = False

    @property
    def option(self) -> int:
        """The OPTION register, whose rate bits and `baud` are one setting."""
        return self._option_flags | BAUD_RATES.index(self.baud) << 4

    @option.setter
    def option(self, value: int) -> None:
        self._option_flags = value & ~BAUD_BITS
        self.baud = BAUD_RATES[(value & BAUD_BITS) >> 4]

    def _forget(self) -> None:
        self._unlock_begun = False

    def _parse(self, data: bytes, began: float, now: float) -> Iterator[bytes]:
        for byte in data:
            if byte == ord("\r"):
                line = bytes(self._unparsed).removeprefix(b"\n") + b"\r"
                self._unparsed.clear()
                if len(line) < LONGEST_REQUEST and REQUEST.fullmatch(line):
                    yield line
            elif len(self._unparsed) < LONGEST_REQUEST:
                self._unparsed.append(byte)

    def _obey(self, request: bytes, now: float) -> Message | None:
        head, is_write, text = request[1:-1].decode().partition(":")
        number = int(head)
        registers = self._registers(now)
        if number >= len(registers):
            return None
        if is_write:
            self._write(registers[number], text)
            if not self.answers_writes:
                return None
            registers = self._registers(now)
        else:
            self._unlock_begun = False  # the two writes must come "in succession"
        return self._line(number, registers[number])

    def _write(self, register: Register, text: str) -> None:
        unlock_begun, self._unlock_begun = self._unlock_begun, False
        if register.name == "OPTION":
            self._write_option(text, unlock_begun)
        elif register.writable and not self.option & LOCKED and ":" not in text:
            if register.name == "VENDOR":
                self.vendor = text[:LONGEST_TEXT]
            else:
                self.serial = text[:LONGEST_TEXT]

    def _write_option(self, text: str, unlock_begun: bool) -> None:
        if not (number := NUMBER.fullmatch(text)):
            return
        value = int(number[1], 16) if number[1] else int(number[2])
        if value > 0xFF:
            return
        self._unlock_begun = bool(value & LOCKED)
        if not self.option & LOCKED:
            self.option = value
        elif unlock_begun and not value & LOCKED:
            self.option &= ~LOCKED

    def _line(self, number: int, register: Register) -> Message:
        access = "W" if register.writable else "R"
        fields = (register.kind, access, register.value, register.unit, register.name)
        body = f"R{number}:{':'.join(fields)}:".encode()
        check = crc16(body) if self._option_flags & USE_CRC else checksum(body)
        values = {register.key: float(register.value)} if register.key else {}
        return Message(b"%s%04X\r\n" % (body, check), values)

    def _registers(self, now: float) -> list[Register]:
        celsius = self._measure("temperature", now, centre=21, swing=2, period=120)
        if self.variant == "PA1200":
            registers = self._pa1200_registers(celsius)
        else:
            registers = self._pa10_registers(celsius)
        if self.variant == "PA10/HT":
            humidity = self._measure("humidity", now, centre=45, swing=6, period=200)
            registers.append(Register("RH", "R", f"{humidity:.1f}", "%", key="humidity"))
        return [Register("VARS", "I", str(len(registers) + 1)), *registers]

    def _pa1200_registers(self, celsius: float) -> list[Register]:
        return [
            Register("MODEL", "S", self.variant),
            Register("SN", "S", self.serial, writable=True),
            Register("VENDOR", "S", self.vendor, writable=self.vendor_writable),
            Register("REV", "S", "3.1"),
            Register("TEMPC", "R", f"{celsius:.1f}", "C", key="temperature"),
            Register("TEMPF", "R", f"{celsius * 1.8 + 32:.1f}", "F"),
            Register("STATUS", "I", "0" if self.faulty else "1"),
            Register("OPTION", "I", f"0x{self.option:02X}", writable=True),
        ]

    def _pa10_registers(self, celsius: float) -> list[Register]:
        return [
            Register("PRODUCT", "S", self.variant),
            Register("SERIAL", "S", self.serial),
            Register("VENDOR", "S", self.vendor),
            Register("VERSION", "S", "2.2"),
            Register("CELCIUS", "R", f"{celsius:.4f}", "C", key="temperature"),  # the probe's typo
            Register("FAHRENHEIT", "R", f"{celsius * 1.8 + 32:.4f}", "F"),
        ]
