"""Numbers as instruments send them: as text, or in one of the binary types."""

import math
import re
import struct
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import Literal, TypeAlias

from bridge.model.text import parse_number

Raw: TypeAlias = str | int | float  # a field, before a reading has made anything of it

_IN_A_NUMBER = "0123456789+-.eE "
_SWAP_COMMA = str.maketrans(",.", ".,")
_HEX = re.compile("(?:0[xX])?[0-9A-Fa-f]{1,16}")
_STATUS_WORD = re.compile("0[0-9]*[eE][0-9]+")
_FLOAT32 = struct.Struct(">f")
_OTHER_NAMES = {"f": "f32", "real": "f32", "double": "f64", "word": "u16", "dword": "u32"}


@dataclass(frozen=True)
class NumberType:
    name: str  # such as s16be: u, s or f, the bits, and perhaps the byte order
    size: int  # in bytes
    order: Literal["big", "little"] = "big"

    @property
    def is_whole(self) -> bool:
        return self.name[0] != "f"

    @property
    def limits(self) -> tuple[int, int]:
        """Of a whole type: its lowest and its highest value."""
        count = 1 << 8 * self.size
        return (-count // 2, count // 2 - 1) if self.name[0] == "s" else (0, count - 1)

    @cached_property
    def _float(self) -> struct.Struct:
        return struct.Struct(("<" if self.order == "little" else ">") + {4: "f", 8: "d"}[self.size])

    def unpack(self, data: bytes) -> int | float:
        if self.name[0] != "f":
            return int.from_bytes(data, self.order, signed=self.name[0] == "s")
        number: float = self._float.unpack(data)[0]
        return shortest_float32(number) if self.size == 4 else number

    def from_bits(self, bits: int) -> int | float:
        return self.unpack(bits.to_bytes(self.size, self.order))

    def pack(self, number: Decimal) -> bytes:
        """Raises a ValueError that completes a sentence about the number."""
        if not self.is_whole:
            try:
                return self._float.pack(float(number))
            except OverflowError:
                raise ValueError(f"is too large for {self.name}") from None
        low, high = self.limits
        if not is_whole(number) or not low <= number <= high:
            raise ValueError(
                f"would be sent as {plain(number)}, but {self.name} holds only "
                f"whole numbers from {low} to {high}"
            )
        return int(number).to_bytes(self.size, self.order, signed=low < 0)


BINARY_TYPES = {"u8": NumberType("u8", 1), "s8": NumberType("s8", 1)} | {
    name + end: NumberType(name + end, int(name[1:]) // 8, "big" if end == "be" else "little")
    for name in ("u16", "s16", "u24", "s24", "u32", "s32", "f32", "f64")
    for end in ("be", "le")
}
_REGISTER_NAMES = ("u16", "s16", "u32", "s32", "f32", "f64", "u64", "s64")
REGISTER_FORMATS = dict(zip(_REGISTER_NAMES, "HhIifdQq", strict=True))  # for `struct`
REGISTER_TYPES = {name: NumberType(name, int(name[1:]) // 8) for name in _REGISTER_NAMES}


def our_name(text: str) -> str:
    """For a type as other programs name it: int16 is s16, and float is f32."""
    name = text.strip().lower().replace("float", "f")
    name = re.sub("^uint", "u", name)
    name = re.sub("^s?int|^i(?=[0-9])", "s", name)
    return _OTHER_NAMES.get(name, name)


def shortest_float32(number: float) -> float:
    """The fewest digits that mean the same 32 bits: 0.1, not 0.10000000149."""
    if abs(number) < 1e38:  # closer to the end of the range, rounding up would overflow
        for digits in (6, 7, 8, 9):
            short = float(f"{number:.{digits}g}")
            if _FLOAT32.pack(short) == _FLOAT32.pack(number):
                return short
    return number


def number_in(text: str) -> float | None:
    """The number in a field of text, or None. Python's own `float` would also take `nan`."""
    if text.strip(_IN_A_NUMBER):
        return None
    try:
        number = float(text)
    except ValueError:
        has_padded_sign = text.startswith(("+ ", "- "))  # as balances send it
        return number_in(text[0] + text[1:].lstrip()) if has_padded_sign else None
    return number + 0.0 if math.isfinite(number) else None  # the sum turns -0 into 0


def status_in(text: str, reader: Callable[[str], float | None]) -> float | None:
    """For `valid_if` and `map`. As a decimal number, the status word 00E0 would pass for 0000."""
    return None if reader is not number_in_hex and _STATUS_WORD.fullmatch(text) else reader(text)


def number_in_hex(text: str) -> int | None:
    return int(text, 16) if _HEX.fullmatch(text) else None


def number_with_comma(text: str) -> float | None:
    """A point becomes a comma, so that 1.500 is no number."""
    return number_in(text.translate(_SWAP_COMMA))


def exact(text: str) -> Decimal:
    """A number from a profile, with every digit that was written."""
    number = parse_number(text)
    text = text.strip().lower()
    if text.startswith("0x"):
        return Decimal(int(text, 16))
    return Decimal(text.replace(",", ".")) if number else Decimal(0)


def is_whole(number: Decimal) -> bool:
    return number == number.to_integral_value()


def native(number: Decimal) -> int | float:
    """Beyond 64 bits a reading is a float, and the float 9.9e37 is not equal to 99 * 10**36."""
    return int(number) if is_whole(number) and -(2**63) <= number < 2**64 else float(number)


def decimals(number: Decimal) -> int:
    return len(plain(number).partition(".")[2])


def plain(number: Decimal) -> str:
    """With no exponent, no zeros at the end of its decimals, and no -0."""
    return f"{number.normalize():zf}"
