"""The wire format of Pike Aerospace's probes.

    read   R5 CR
    write  W8:0x10 CR
    reply  R5:R:R:20.7:C:TEMPC:FAF5 CR LF   register, type, access, value, unit, name, check

The check covers all before it, and is the one's complement of the sum or a CRC-16/ARC. Models
number their registers differently, so a register's role follows from its name and unit.
"""

import math
import re
from contextlib import suppress
from typing import NamedTuple

from bridge.model.errors import InstrumentError
from bridge.model.framing import STRAY_BYTES, BadFrameError, MarkerDecoder
from bridge.model.line import QUIET_GAP
from bridge.model.wire_requests import WireProtocol, WireRequest

REPLY_START = re.compile(rb"R[0-9]{1,2}:[IRSB]:[RW]:")
REPLY = re.compile(rb"R([0-9]{1,2}):[IRSB]:([RW]):([^:\r\n]*):([^:\r\n]*):([^:\r\n]*):(.{4})")
LINE_END = re.compile(rb"[\r\n]")
ROLE_BY_NAME = {
    "MODEL": "model",
    "PRODUCT": "model",
    "SN": "serial",
    "SERIAL": "serial",
    "VENDOR": "vendor",
    "REV": "firmware",
    "VERSION": "firmware",
    "STATUS": "status",
    "OPTION": "option",
}
IDENTITY = ("model", "serial", "vendor", "firmware")

# The bits of the OPTION register.
USE_CRC = 0x01
BAUD_BITS = 0x70
PROTECTED = 0x80
BAUDS = (1200, 2400, 4800, 9600, 19200, 38400, 57600, 115200)


def baud_in(option: int) -> int:
    return BAUDS[(option & BAUD_BITS) >> 4]


def option_text(option: int) -> str:
    return f"0x{option:02X}"


def checksum(data: bytes) -> int:
    return ~sum(data) & 0xFFFF


def crc16(data: bytes) -> int:
    crc = 0
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (0xA001 if crc & 1 else 0)
    return crc


class Register(NamedTuple):
    number: int
    writable: bool
    text: str
    unit: str
    name: str

    @property
    def role(self) -> str | None:
        name = self.name.upper()
        if name in ROLE_BY_NAME or "CAL" in name:
            return ROLE_BY_NAME.get(name)
        if self.unit == "C" and name.startswith("DEW"):
            return "dew_point"
        if self.unit == "C" and name.startswith(("TEMP", "CEL")):
            return "temperature"
        return "humidity" if "%" in self.unit or name == "RH" or "HUMID" in name else None

    @property
    def real(self) -> float | None:
        with suppress(ValueError):
            if math.isfinite(number := float(self.text)):
                return number
        return None

    @property
    def integer(self) -> int:
        try:
            return int(self.text, 16 if "x" in self.text.lower() else 10)
        except ValueError:
            raise InstrumentError(f"register {self.number} holds no whole number") from None


class ReplyDecoder(MarkerDecoder[Register]):
    MARKER = b"R"
    SEPARATORS = b"\r\n"
    LIMIT = 128

    def _read(self, buffer: bytes, start: int, final: bool) -> tuple[Register, int] | None:
        line_end = LINE_END.search(buffer, start, start + self.LIMIT)
        if not line_end and not final and len(buffer) < start + self.LIMIT:
            return None
        if not REPLY_START.match(buffer, start):
            raise BadFrameError(STRAY_BYTES)
        reply = REPLY.match(buffer, start, line_end.start() if line_end else start + self.LIMIT)
        if not reply:
            raise BadFrameError("malformed", problem="it does not have seven fields")
        covered = buffer[start : reply.start(6)]
        if reply[6].upper() not in (b"%04X" % checksum(covered), b"%04X" % crc16(covered)):
            raise BadFrameError("checksum")
        text, unit, name = (field.decode("latin-1").strip() for field in reply.group(3, 4, 5))
        return Register(int(reply[1]), reply[2] == b"W", text, unit, name), reply.end()

    def _has_right_crc(self, frame: bytes) -> bool:
        return frame[-4:].upper() == b"%04X" % crc16(frame[:-4])


PROTOCOL: WireProtocol[Register] = WireProtocol("pa1200")


def wire_request(
    number: int, new_text: str | None = None, gap: float = QUIET_GAP
) -> WireRequest[Register]:
    """A read, or with `new_text` a write. Register 0 is never written, so it is the fence."""
    request = f"R{number}" if new_text is None else f"W{number}:{new_text}"
    return WireRequest(
        protocol=PROTOCOL,
        data=request.encode("ascii") + b"\r",
        new_decoder=ReplyDecoder,
        fits=lambda register: register.number == number,
        form=number,
        is_command=new_text is not None,
        gap=gap,
        fences=lambda: [wire_request(0)] if number else [],
    )
