"""The settings of a serial line."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Line:
    baud: int
    bytesize: int = 8
    parity: str = "none"
    stopbits: float = 1

    def seconds_for(self, byte_count: int) -> float:
        bits = 1 + self.bytesize + (self.parity != "none") + self.stopbits
        return byte_count * bits / self.baud

    def __str__(self) -> str:
        return f"{self.baud} {self.bytesize}{self.parity[0].upper()}{self.stopbits:g}"
