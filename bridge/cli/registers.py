"""`watch --registers`: an unknown Modbus instrument's registers, in each type and word order."""

import asyncio
import re
import sys
from collections.abc import Iterator, Mapping, Sequence

from bridge.config.settings import DeviceSettings
from bridge.model.counters import Counters
from bridge.model.errors import InstrumentError, PortError, UsageError
from bridge.ports.bus import Bus
from bridge.ports.link import Link
from bridge.profiles.modbus.codec import NOT_READABLE, NOT_THESE, Span, Table, reordered
from bridge.profiles.modbus.line import read_span
from bridge.profiles.modbus.options import MOST_REGISTERS
from bridge.profiles.numbers import REGISTER_TYPES

MOST_SHOWN = 500
WORD_ORDERS = ("ABCD", "CDAB")
LONGEST_WHOLE = 10**11  # a larger number is shown rounded, since no meter counts so far
_NUMBER = "(0x[0-9a-f]{1,4}|[0-9]{1,5})"
_RANGE = re.compile(
    rf"({'|'.join(table.name.lower() for table in Table)}):{_NUMBER}(?:-{_NUMBER})?"
)


def parse_registers(text: str) -> Span:
    match = _RANGE.fullmatch(text.lower().replace(" ", ""))
    if not match:
        raise UsageError(
            "--registers must be input, holding, coil or discrete, and the first and the last "
            "number, as in input:0-19"
        )
    first, last = (int(n, 16 if "x" in n else 10) for n in (match[2], match[3] or match[2]))
    if not first <= last <= 0xFFFF or last - first >= MOST_SHOWN:
        raise UsageError(f"--registers must count up, to 65535 at most, by less than {MOST_SHOWN}")
    return Span(Table[match[1].upper()], first, last - first + 1)


class RegisterView:
    """Prints the table, or why there is none, each time that it changes."""

    def __init__(self, bus: Bus, settings: DeviceSettings, wanted: Span, width: int) -> None:
        self.has_values = False
        self._bus, self._settings, self._wanted, self._width = bus, settings, wanted, width
        self._options = settings.options.model_dump()
        self._link = Link(
            bus,
            Counters(),
            timeout=settings.timeout,
            pause=settings.pause,
            open_delay=settings.open_delay,
        )
        bus.conversation.echo.declare(settings.echo)
        most = self._options["max_registers"] or MOST_REGISTERS - 1  # even, to cut no number in two
        starts = range(wanted.start, wanted.end, most)
        self._reads = [Span(wanted.table, at, min(most, wanted.end - at)) for at in starts]

    async def run(self) -> None:
        """Runs until it is cancelled."""
        shown = None
        while True:
            await self._bus.opened.wait()
            try:
                text, file = await self.look(), sys.stdout
            except (InstrumentError, PortError) as error:
                text, file = str(error), sys.stderr
            if text != shown:
                print(text, end="\n\n", file=file, flush=True)
                shown = text
            await asyncio.sleep(self._settings.poll)

    async def look(self) -> str:
        """A refused read is halved until its parts are given, and the next look uses those parts.

        Raises InstrumentError if the instrument gives none of the registers.
        """
        words: dict[int, bytes] = {}
        waiting, reads, refusal = self._reads.copy(), [], ""
        address, is_tcp = self._options["address"], self._options["framing"] == "tcp"
        while waiting:
            span = waiting.pop(0)
            reply = await read_span(self._link, address, span, is_tcp=is_tcp)
            if reply.refusal in NOT_THESE and span.size > 1:
                waiting = _halves(span) + waiting
                continue
            reads.append(span)
            if reply.refusal is None:
                words |= _words(span, reply.data)
            elif reply.refusal in NOT_READABLE:
                refusal = reply.meaning
            else:
                raise InstrumentError(f"the instrument says {reply.meaning}")
        if not words:
            raise InstrumentError(f"the instrument refuses {self._wanted}: {refusal}")
        self._reads, self.has_values = reads, True
        return table_of(self._wanted, words, self._width)


def _halves(span: Span) -> list[Span]:
    """Cut before an even register where there is one, as some meters give only whole pairs."""
    cut = span.start + span.size // 2
    if cut % 2 and cut + 1 < span.end:
        cut += 1
    return [span._replace(size=cut - span.start), Span(span.table, cut, span.end - cut)]


def _words(span: Span, data: bytes) -> dict[int, bytes]:
    if span.table.has_bits:
        return {span.start + n: bytes([data[n // 8] >> n % 8 & 1]) for n in range(span.size)}
    return {span.start + n: data[2 * n : 2 * n + 2] for n in range(span.size)}


def table_of(wanted: Span, words: Mapping[int, bytes], width: int) -> str:
    """The 64-bit types are left out if the lines would be longer than `width`."""
    if wanted.table.has_bits:
        bits = (
            [str(at), str(words[at][0]) if at in words else "refused"]
            for at in range(wanted.start, wanted.end)
        )
        return _aligned([[wanted.table.name.lower(), "value"], *bits])
    by_size = sorted(REGISTER_TYPES, key=lambda name: (REGISTER_TYPES[name].size, name[0] == "f"))
    long_types = [name for name in by_size if REGISTER_TYPES[name].size > 2]
    table = _aligned(list(_rows(wanted, words, long_types)))
    if max(map(len, table.splitlines())) <= width:
        return table
    long_types = [name for name in long_types if REGISTER_TYPES[name].size < 8]
    table = _aligned(list(_rows(wanted, words, long_types)))
    return f"{table}\nA wider window shows the 64-bit types too."


def _rows(wanted: Span, words: Mapping[int, bytes], types: Sequence[str]) -> Iterator[list[str]]:
    yield [wanted.table.name.lower(), "hex", "u16", "s16", "order", *types]
    for at in range(wanted.start, wanted.end):
        if at not in words:
            yield [str(at), "refused"]
            continue
        start = [str(at), words[at].hex().upper()]
        start += [_number(words, at, name, "ABCD") for name in ("u16", "s16")]
        if at + 1 not in words:
            yield start
            continue
        for order in WORD_ORDERS:
            yield [*start, order, *(_number(words, at, name, order) for name in types)]
            start = [""] * len(start)


def _number(words: Mapping[int, bytes], at: int, type_name: str, order: str) -> str:
    kind = REGISTER_TYPES[type_name]
    data = b"".join(words.get(at + n, b"") for n in range(kind.size // 2))
    if len(data) < kind.size:
        return ""
    number = kind.unpack(reordered(data, order))
    if isinstance(number, int):
        return str(number) if abs(number) < LONGEST_WHOLE else f"{number:.1e}"
    return f"{number:.7g}" if number == 0 or 1e-4 < abs(number) < 1e7 else f"{number:.1e}"


def _aligned(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(len(row[n]) for row in rows if n < len(row)) for n in range(len(rows[0]))]
    return "\n".join("  ".join(map(str.rjust, row, widths)).rstrip() for row in rows)
