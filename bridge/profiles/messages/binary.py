"""The `binary` protocol: frames of a fixed length, and patterns that look like them.

"FF 86 {co2:u16be} {:4} {checksum}"    fits    FF 86 02 7C 42 00 00 00 BA
"""

import re
from collections import Counter
from itertools import count, takewhile

from bridge.model.framing import STRAY_BYTES, BadFrameError, MarkerDecoder
from bridge.model.text import suggestion
from bridge.profiles.checksums import Checksum
from bridge.profiles.messages.patterns import (
    CHECKSUM,
    MAX_LENGTH,
    ChecksumError,
    Fields,
    Message,
    Pattern,
    Patterns,
    Placeholder,
    Stop,
    checksum_for,
    from_hex,
    in_hex,
    quoted,
    what_it_gave,
)
from bridge.profiles.numbers import BINARY_TYPES, NumberType, our_name
from bridge.profiles.profile import Explain

SKIPPED_PER_LINE = 32  # in an explanation


def type_of(field: Placeholder) -> NumberType:
    meant = our_name(field.spec)
    if f"{meant}be" in BINARY_TYPES:  # a guess at the order could give wrong values
        orders = f"{meant}be if the high byte comes first, or else {meant}le"
        raise ValueError(f"needs a type in {field}: {orders}")
    if field.spec.lower() not in BINARY_TYPES:
        fix = suggestion(meant, BINARY_TYPES) or f"; use one of {', '.join(BINARY_TYPES)}"
        raise ValueError(f"needs a type in {field}, as in {{{field.name}:u16be}}{fix}")
    return BINARY_TYPES[field.spec.lower()]


class BinaryPattern(Pattern):
    def __init__(self, source: str, checksum: Checksum | None) -> None:
        super().__init__(source, checksum)
        self.length = 0
        self.fixed: dict[int, int] = {}  # bytes, by position
        self._fields: list[tuple[str, NumberType, int]] = []
        self._checksum_at = 0
        for piece in self._pieces:
            self.length += self._add(piece)
        if 0 not in self.fixed:
            raise ValueError("must open with at least one hex byte, by which a frame is found")
        if self.length > MAX_LENGTH:
            raise ValueError(f"is longer than {MAX_LENGTH} bytes")
        each_byte = (
            re.escape(chr(self.fixed[at])) if at in self.fixed else "." for at in range(self.length)
        )
        self.fits = re.compile("".join(each_byte), re.DOTALL).fullmatch
        self.opening = bytes(self.fixed[at] for at in takewhile(self.fixed.__contains__, count()))
        self.has_strong_crc = bool(checksum and checksum.is_strong and self._is_covered(checksum))
        self.types = {name: number_type for name, number_type, _ in self._fields}

    def _add(self, piece: str | Placeholder) -> int:
        """Note what stands at the present end of the frame, and return its size."""
        if isinstance(piece, str):
            data = from_hex(piece)
            self.fixed.update(enumerate(data, self.length))
            return len(data)
        if piece.name == CHECKSUM:
            self._checksum_at = self.length
            return checksum_for(piece, self.checksum).size
        if piece.name:
            self._fields.append((piece.name, type_of(piece), self.length))
            return type_of(piece).size
        if not re.fullmatch("[0-9]{1,4}", piece.spec):
            raise ValueError(f"has {piece}; say how many bytes to skip, as in {{:4}}")
        return int(piece.spec)

    def _is_covered(self, checksum: Checksum) -> bool:
        start, end = checksum.skip_start, self._checksum_at - checksum.skip_end
        return all(start <= at and at + kind.size <= end for _, kind, at in self._fields)

    def first_difference(self, data: bytes, start: int = 0) -> int | None:
        """The position of the first fixed byte that differs, as far as `data` goes."""
        for position, byte in self.fixed.items():
            if start + position >= len(data):
                break
            if data[start + position] != byte:
                return position
        return None

    def fields_in(self, data: bytes, match: re.Match[str]) -> Fields:
        if self.checksum:
            right = self.checksum.after(data[: self._checksum_at])
            found = data[self._checksum_at :][: len(right)]
            if found != right:
                raise ChecksumError(in_hex(found), in_hex(right))
        return {name: kind.unpack(data[at : at + kind.size]) for name, kind, at in self._fields}

    def may_start_with(self, data: bytes) -> bool:
        return self.first_difference(data) is None

    def stop(self, data: bytes) -> Stop:
        position = self.first_difference(data)
        if position is None:
            return Stop(min(len(data), self.length), f"{self.length} bytes in all")
        return Stop(position, f"{self.fixed[position]:02X}")


class FrameDecoder(MarkerDecoder[Message]):
    """Finds the frames that fit a pattern. Where two lengths would, the shorter one is taken."""

    LIMIT = MAX_LENGTH

    def __init__(
        self,
        rejected: Counter[str],
        patterns: Patterns[BinaryPattern],
        explain: Explain | None = None,
    ) -> None:
        super().__init__(rejected)
        self._patterns = patterns
        self.explain = explain
        first_bytes = bytes(pattern.fixed[0] for pattern in patterns.all)
        self._first_byte = re.compile(b"[%s]" % re.escape(first_bytes))
        self._skipped = b""

    def finish(self) -> list[Message]:
        messages = super().finish()
        self._explain_skipped()
        return messages

    def _has_right_crc(self, frame: bytes) -> bool:
        return self._patterns.have_strong_crc

    def _find(self, buffer: bytes, position: int) -> int:
        match = self._first_byte.search(buffer, position)
        return match.start() if match else -1

    def _read(self, buffer: bytes, start: int, final: bool) -> tuple[Message, int] | None:
        lengths = {
            pattern.length
            for pattern in self._patterns.all
            if pattern.first_difference(buffer, start) is None
        }
        damage = None
        for length in sorted(lengths):
            frame = buffer[start : start + length]
            if len(frame) < length:
                if final:
                    self._tell(frame, f"is cut short: its pattern has {length} bytes")
                return None
            try:
                if message := self._patterns.read(frame):
                    self._tell(frame, what_it_gave(message) if self.explain else "")
                    return message, start + length
            except ChecksumError as error:
                damage = frame, error
        if damage is None:
            raise BadFrameError(STRAY_BYTES)
        self._tell(damage[0], f"is rejected: {damage[1]}")
        raise BadFrameError(CHECKSUM, problem=str(damage[1]))

    def _note_gap(self, gap: bytes) -> None:
        super()._note_gap(gap)
        if self.explain:
            self._skipped += gap
            if len(self._skipped) >= SKIPPED_PER_LINE:
                self._explain_skipped()

    def _tell(self, frame: bytes, verdict: str) -> None:
        if self.explain:
            self._explain_skipped()
            self.explain(f"{in_hex(frame)} {verdict}")

    def _explain_skipped(self) -> None:
        skipped, self._skipped = self._skipped, b""
        if not self.explain or not skipped:
            return
        tries = ((start, *self._patterns.nearest(skipped[start:])) for start in range(len(skipped)))
        start, pattern, stop = max(tries, key=lambda found: found[2].position)
        where = f"at byte {stop.position + 1}, {quoted(pattern.source)} wants {stop.wanted}"
        indent = "   " * (start + stop.position)
        self.explain(f"{in_hex(skipped)} fits no pattern\n{indent}^ {where}")
