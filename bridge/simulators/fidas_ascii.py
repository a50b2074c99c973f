"""Palas Fidas dust monitor, speaking Palas's ASCII protocol at 57600 baud or over TCP.

    <getVal 60; 64>10    is answered by    <sendVal 60=1373.361084;64=0.116399>61
    <sendVal 201=3>      is answered by    <ok>06, or <fail>00

The two hex digits are the XOR of all from < to >. A request may leave them out. Writing 1, 3 or 4
to channel 201 chooses auto, idle or calibration, and writing 1 to channel 200 restarts.

Assumed: a request with a wrong check gets no answer, and a channel that the monitor lacks is -9999.
A simulator cannot see its port, so it ends its lines in CR LF, as on TCP, once the host has.
"""

import functools
import math
import operator
import re
from collections.abc import Iterator
from dataclasses import dataclass

from .base import Message, Output
from .palas import MISSING, MODE_CODES, PalasMonitor

LONGEST_REQUEST = 4096
CHECK_WITHIN = 0.05  # seconds after >, or the request has none
REQUEST = re.compile(rb"(<[^<>]*>)(?:([0-9A-F]{2})|(?=[\r\n<]))")
READ = re.compile(rb"<getVal (\d{1,4}(?:; ?\d{1,4})*)>")
RESTART = b"<sendVal 200=1>"
MODE_BY_WRITE = {b"<sendVal 201=%d>" % code: mode for mode, code in MODE_CODES.items()}


def with_check(bracketed: bytes) -> bytes:
    return b"%s%02X" % (bracketed, functools.reduce(operator.xor, bracketed))


@dataclass(kw_only=True, eq=False)
class FidasAscii(PalasMonitor):
    baud: int = 57600

    def __post_init__(self) -> None:
        super().__post_init__()
        self.sends_check = True
        self._line_end = b""
        self._check_due_by: float | None = None  # set while a request's check may still come

    @property
    def due(self) -> float:
        return super().due if self._check_due_by is None else min(super().due, self._check_due_by)

    def _advance(self, now: float) -> list[Output]:
        super()._advance(now)
        if self._check_due_by is None or now < self._check_due_by:
            return []
        return self.hear(b"<", now)  # a new `<` ends a request that has no check

    def _parse(self, data: bytes, began: float, now: float) -> Iterator[bytes]:
        if b"\n" in data:
            self._line_end = b"\r\n"
        heard = bytes(self._unparsed) + data
        requests = list(REQUEST.finditer(heard))
        self._unparsed[:] = heard[requests[-1].end() if requests else 0 :][-LONGEST_REQUEST:]
        self._check_due_by = now + CHECK_WITHIN if heard.endswith(b">") else None
        return (r[1] for r in requests if not r[2] or r[0] == with_check(r[1]))

    def _obey(self, request: bytes, now: float) -> Message | None:
        super()._advance(now)
        if read := READ.fullmatch(request):
            return self._values([int(number) for number in read[1].split(b";")], now)
        if request == RESTART:
            self._restart()
        elif request in MODE_BY_WRITE:
            self._switch_to(MODE_BY_WRITE[request], now)
        else:
            return Message(self._line("fail"))
        return Message(self._line("ok"))

    def _values(self, channels: list[int], now: float) -> Message:
        entries = []
        values: dict[str, float] = {}
        for channel in channels:
            key, value, shift = self._channel(channel, now)
            if value == MISSING or not math.isfinite(value):
                number = "-9999" if value == MISSING else "NaN"
            else:
                number = f"{value / 10**shift:.6f}"
                values |= {key: float(f"{number}e{shift}")} if key else {}
            entries.append(f"{channel}={number}")
        return Message(self._line(f"sendVal {';'.join(entries)}"), values)

    def _line(self, text: str) -> bytes:
        bracketed = f"<{text}>".encode()
        return (with_check(bracketed) if self.sends_check else bracketed) + self._line_end
