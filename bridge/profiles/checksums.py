"""The checksums that a profile can name."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Literal, NamedTuple

from crccheck.crc import ALLCRCCLASSES

from bridge.model.text import suggestion


class Algorithm(NamedTuple):
    size: int  # in bytes
    compute: Callable[[bytes], int]
    is_crc: bool = False


def _xor8(data: bytes) -> int:
    result = 0
    for byte in data:
        result ^= byte
    return result


SUMS = {
    "xor8": Algorithm(1, _xor8),
    "sum8": Algorithm(1, lambda data: sum(data) & 0xFF),
    "negated_sum8": Algorithm(1, lambda data: -sum(data) & 0xFF),
    "sum16": Algorithm(2, lambda data: sum(data) & 0xFFFF),
}


@cache
def algorithms() -> dict[str, Algorithm]:
    crcs = {
        name.lower(): Algorithm(len(crc.calcbytes(b"")), crc.calc, is_crc=True)
        for crc in ALLCRCCLASSES
        for name in crc._names  # the library has no public list of the catalogue's names
    }
    return crcs | SUMS


def parse_algorithm(text: str) -> str:
    name = text.strip().lower()
    if name not in algorithms():
        choices = f"{', '.join(SUMS)}, or a CRC by its catalogue name, such as crc-16/xmodem"
        fix = suggestion(name, algorithms())
        if re.fullmatch("crc.?[0-9]*", name):  # a guess would name one of thirty
            fix = "; the instrument's manual says which one"
        raise ValueError(f"must be {choices}{fix}")
    return name


@dataclass(frozen=True)
class Checksum:
    algorithm: Algorithm
    skip_start: int = 0
    skip_end: int = 0
    order: Literal["big", "little"] = "big"

    @property
    def size(self) -> int:
        return self.algorithm.size

    @property
    def is_strong(self) -> bool:
        """Enough to trust bytes that the port has marked, as some USB drivers mark too many."""
        return self.algorithm.is_crc and self.size >= 2

    def after(self, before: bytes) -> bytes:
        """The checksum that must follow these bytes."""
        covered = before[self.skip_start : -self.skip_end or None]
        return self.algorithm.compute(covered).to_bytes(self.algorithm.size, self.order)
