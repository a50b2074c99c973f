"""The `text` protocol: lines, and patterns that look like them.

    "{weight:8}{unit:2} {state}"    fits    +0012.50 G S

Each piece of a pattern becomes a regular expression that never gives back what it has taken, so
a match takes linear time.
"""

import re
from collections import Counter
from typing import Any, NamedTuple

from bridge.model.framing import LINE_ERROR, STRAY_BYTES, Decoder
from bridge.model.line_errors import DEL, as_received
from bridge.profiles.checksums import Checksum
from bridge.profiles.messages.patterns import (
    CHECKSUM,
    MAX_LENGTH,
    NO_FIT,
    ChecksumError,
    Fields,
    Message,
    Pattern,
    Patterns,
    Placeholder,
    Stop,
    checksum_for,
    from_text,
    quoted,
    what_it_gave,
)
from bridge.profiles.profile import Explain

PADDING = b"\x00\xff\r\n"  # dropped at both ends of a line
MAX_END = 16
_CHARACTER = re.compile(" +|.", re.DOTALL)
# With its exponent, so that 1.5E+03 cannot pass for 1.5; and 1.2.3 is not two numbers.
_NUMBER = (
    " *+(?:[+-] *+)?+(?:[0-9]++(?:{point}[0-9]*+)?+|{point}[0-9]++)"
    "(?:[eE][+-]?+[0-9]++)?+(?!{point}[0-9])"
)


class _Step(NamedTuple):
    expression: str
    wanted: str  # in words


class TextPattern(Pattern):
    def __init__(
        self, source: str, checksum: Checksum | None, end: bytes | None, decimal: str = "."
    ) -> None:
        self._number = _NUMBER.format(point=re.escape(decimal))
        self._line_ends = [end] if end else [b"\r", b"\n"]
        _check_is_one_line(from_text(source), self._line_ends)
        super().__init__(source, checksum)
        pieces = self._pieces
        self._steps = [step for at in range(len(pieces)) for step in self._steps_of(pieces[at:])]
        self.fits = re.compile("".join(s.expression for s in self._steps), re.DOTALL).fullmatch
        self.types = {name: None for name in self._names if name != CHECKSUM}
        first_text = pieces[0] if isinstance(pieces[0], str) else ""
        self.opening = from_text(first_text).partition(b" ")[0]
        self.has_strong_crc = bool(checksum and checksum.is_strong and _covers(checksum, pieces))

    def fields_in(self, data: bytes, match: re.Match[str]) -> Fields:
        fields: dict[str, Any] = match.groupdict()
        if " " in match.string or "\t" in match.string:
            fields = {name: text.strip(" \t") for name, text in fields.items()}
        if self.checksum:
            del fields[CHECKSUM]
            right = self.checksum.after(data[: match.start(CHECKSUM)]).hex()
            if match[CHECKSUM].lower() != right:
                raise ChecksumError(quoted(match[CHECKSUM]), quoted(right.upper()))
        return fields

    def may_start_with(self, data: bytes) -> bool:
        if any(mark in data for mark in self._line_ends):
            return False
        return data[: len(self.opening)] == self.opening[: len(data)]

    def stop(self, data: bytes) -> Stop:
        line, position = data.decode("latin-1"), 0
        for step in self._steps:
            match = re.compile(step.expression, re.DOTALL).match(line, position)
            if match is None:
                return Stop(position, step.wanted)
            position = match.end()
        return Stop(position, "the end of the line")

    def _steps_of(self, pieces: list[str | Placeholder]) -> list[_Step]:
        """For the first of `pieces`, which may depend on those after it."""
        piece, *rest = pieces
        if isinstance(piece, str):
            return [_Step(_literal(c), quoted(c[0])) for c in _CHARACTER.findall(piece)]
        group = f"?P<{piece.name}>" if piece.name else "?:"
        if piece.spec == "number" and piece.name != CHECKSUM:
            return [_Step(f"({group}{self._number})", f"a number for {piece}")]
        if width := self._width(piece):
            return [_Step(f"({group}.{{{width}}})", f"{width} characters for {piece}")]
        if not rest:
            return [_Step(f"({group}.*+)", "")]
        after = rest[0]
        if isinstance(after, str):
            return [_Step(f"(?>({group}{_up_to(after)}))", f"{piece} and then {quoted(after)}")]
        if after.name == CHECKSUM and not rest[1:]:
            return [_Step(f"(?>({group}.*)(?=.{{{self._width(after)}}}))", "a checksum")]
        fix = f"give it a width, as in {{{piece.name}:8}}"
        raise ValueError(f"has no text between {piece} and {after} to end the first; {fix}")

    def _width(self, field: Placeholder) -> int | None:
        if field.name == CHECKSUM:
            return 2 * checksum_for(field, self.checksum).size
        if not field.spec:
            return None
        if not re.fullmatch("[0-9]{1,4}", field.spec) or not 1 <= int(field.spec) <= MAX_LENGTH:
            allowed = f"a width from 1 to {MAX_LENGTH}, or the word number"
            raise ValueError(f"has {field}, but after the colon comes {allowed}")
        return int(field.spec)


def _covers(checksum: Checksum, pieces: list[str | Placeholder]) -> bool:
    """Whether the bytes that it leaves out are all fixed text."""
    at = pieces.index(Placeholder(CHECKSUM, ""))
    first, last = (
        len(piece) if isinstance(piece, str) else 0 for piece in (pieces[0], pieces[at - 1])
    )
    is_last_field = all(isinstance(piece, str) for piece in pieces[at + 1 :])
    return is_last_field and first >= checksum.skip_start and last >= checksum.skip_end


def _literal(text: str) -> str:
    return "".join(" ++" if c[0] == " " else re.escape(c) for c in _CHARACTER.findall(text))


def _up_to(text: str) -> str:
    """Takes all before the first place where `text` occurs."""
    if not text.strip(" "):
        return " *+[^ ]*+(?= )"  # a field's own padding does not end it
    if len(text) == 1:
        return f"[^{re.escape(text)}]*+(?={re.escape(text)})"
    # Looking for a whole run of spaces at each of them would take quadratic time.
    return f".*?(?={' ' * text.startswith(' ')}{_literal(text.lstrip(' '))})"


def _check_is_one_line(source: bytes, line_ends: list[bytes]) -> None:
    if not source:
        raise ValueError("is empty")
    if any(mark in source for mark in line_ends):
        raise ValueError("has a line end in it; leave that out, and give each line a pattern")
    if source != source.strip(PADDING):
        raise ValueError(r"starts or ends with \r, \n, \0 or \xFF, which are dropped; leave it out")


class LineDecoder(Decoder[Message]):
    """Splits bytes into lines, and gives those that fit a pattern."""

    LIMIT = MAX_LENGTH + MAX_END + 1

    def __init__(
        self,
        rejected: Counter[str],
        patterns: Patterns[TextPattern],
        end: bytes | None = None,
        explain: Explain | None = None,
    ) -> None:
        super().__init__(rejected)
        self._patterns = patterns
        self._end = end
        self.explain = explain
        self._is_too_long = False
        self._lacks_start = False

    def begin_mid_line(self) -> None:
        """Without a checksum, give nothing for the first line: 5.2 may be the tail of -125.2."""
        self._lacks_start = not any(pattern.checksum for pattern in self._patterns.all)

    def feed(self, data: bytes) -> list[Message]:
        if self._patterns.have_strong_crc:
            data = bytes(as_received(data))
        if self._end:
            lines = (self.held + data).split(self._end)
        else:
            lines = (self.held + data).replace(b"\r", b"\n").split(b"\n")
        self.held = lines.pop()
        messages = []
        for line in lines:
            if self._is_too_long or len(line) > MAX_LENGTH:
                self._drop_long_line(line)
            elif self._lacks_start:
                self._tell(line, "is left out, since its start may be missing")
            elif (line := line.strip(PADDING)) and (message := self._read(line)):
                messages.append(message)
            self._lacks_start = False
        if len(self.held) >= self.LIMIT:
            self._is_too_long = True
            self.rejected[STRAY_BYTES] += len(self.held) - MAX_END
            self.held = self.held[-MAX_END:]  # an `end` may have begun in these
        return messages

    def finish(self) -> list[Message]:
        """A line with no end is never read: 12 may be the start of 125.2."""
        rest, self.held = self.held, b""
        if self._is_too_long or len(rest) > MAX_LENGTH:
            self._drop_long_line(rest)
        elif rest.strip(PADDING):
            self.reject("truncated", "its line has no end")
            self._tell(rest, "has no line end")
        return []

    def _read(self, line: bytes) -> Message | None:
        if DEL in line:
            self.reject(LINE_ERROR)
            self._tell(line, "is rejected: a byte has a parity or framing error")
            return None
        try:
            message = self._patterns.read(line)
        except ChecksumError as error:
            self.reject(CHECKSUM, str(error))
            self._tell(line, f"is rejected: {error}")
            return None
        if message is None:
            self.reject(NO_FIT, "no pattern fits it")
        if self.explain:
            self._tell(line, what_it_gave(message) if message else self._misfit(line))
        return message

    def _misfit(self, line: bytes) -> str:
        pattern, stop = self._patterns.nearest(line)
        indent = " " * (len(quoted(line[: stop.position].decode("latin-1"))) - 1)
        where = f"at character {stop.position + 1}, {quoted(pattern.source)} wants {stop.wanted}"
        return f"fits no pattern\n{indent}^ {where}"

    def _drop_long_line(self, rest: bytes) -> None:
        self._is_too_long = False
        self.rejected[STRAY_BYTES] += len(rest)
        self.reject("too_long")
        if self.explain:
            self.explain(f"A line of more than {MAX_LENGTH} bytes is rejected")

    def _tell(self, line: bytes, verdict: str) -> None:
        if self.explain and line:
            self.explain(f"{quoted(line.decode('latin-1'))} {verdict}")
