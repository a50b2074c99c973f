"""From bytes that no driver decodes to lines of text, and from those to a draft profile.

    ST,+00123.45  g    becomes    "ST,{value_1:number} g"

Each number becomes a field, and all else must repeat. Lines with other words get a pattern and
readings of their own, since nothing shows that their numbers mean the same.
"""

import re
from collections.abc import Iterator, Sequence
from functools import reduce
from operator import xor
from typing import NamedTuple

from bridge.model.line import Line
from bridge.model.line_errors import DEL
from bridge.model.unknown_bytes import is_text
from bridge.profiles.messages.patterns import MAX_LENGTH, quoted
from bridge.profiles.messages.text import PADDING, TextPattern

MAX_LINES = 300  # that are looked at
MAX_PATTERNS = 32
MAX_READINGS = 256
EXAMPLES_PER_PATTERN = 2
NUMBER = "{:number}"
OPENING = """\
# A draft by `instrument2mqtt scan`: each number in a line has become a reading. Give the
# readings their meaning, as in `value_1: {name: Weight, unit: g, device_class: weight}`.
# To change a key such as value_1, replace it in the whole file.
# docs/writing-a-profile.md has the next steps.
title: Unknown instrument
protocol: text"""

_PIECE = re.compile(
    r"""
    (?P<skipped>  # a checksum, a date or a version
        (?<=[*\x03]) [0-9A-Fa-f]{2}$ | [0-9]{4}-[0-9]{2}-[0-9]{2} | [0-9]*+(?:\.[0-9]++){2,}
    )
    | [A-Za-z] [0-9]{1,2} (?= \ *[=:] | [\ ,]\ *[+-]?[0-9] )  # the end of a name, such as CO2
    | (?P<number> (?:[+-]\ *+)?+ (?:[0-9]++(?:\.[0-9]*+)?+|\.[0-9]++) (?:[eE][+-]?[0-9]++)?+ )
    | .
    """,
    re.VERBOSE | re.DOTALL,
)
_NMEA = re.compile(rb"[$!](.*)\*([0-9A-F]{2})", re.DOTALL)
_SEVEN_BITS = bytes(byte & 0x7F for byte in range(256))


class Text(NamedTuple):
    data: bytes
    parity: str | None = None  # if it is sent with seven data bits


def text_in(recording: bytes) -> Text | None:
    """None unless it is text with a line end.

    Seven data bits and parity are as long as eight, so they arrive with the parity as bit 7.
    """
    data = recording.strip(b"\x00\xff")
    masked = data.translate(_SEVEN_BITS)
    if not re.search(rb"[\r\n]", masked):
        return None
    odd_share = sum(byte.bit_count() % 2 for byte in data) / len(data)
    # A few bytes may be wrong: the recording begins in the middle of one.
    if masked != data and is_text(masked) and not 0.1 < odd_share < 0.9:
        return Text(masked, "odd" if odd_share > 0.5 else "even")
    return Text(recording) if is_text(data) else None


def lines_in(text: bytes, *, lacks_start: bool) -> list[bytes]:
    """The whole and undamaged ones, with their ends."""
    lines = re.findall(rb"[^\r\n]*+(?:[\r\n]++|\Z)", text)[lacks_start:MAX_LINES]
    return [
        line
        for line in lines
        if line.endswith((b"\r", b"\n"))
        and line.strip(PADDING)
        and DEL not in line
        and len(line) <= MAX_LENGTH
    ]


def draft_of(lines: Sequence[bytes], line: Line | None) -> str | None:
    """The text of a profile; None if no line has a number."""
    has_xor = all(map(_has_nmea_checksum, lines))
    by_shape: dict[tuple[str, ...], dict[bytes, list[str]]] = {}
    for each in lines:
        shape, numbers = _shape(each.strip(PADDING).decode("latin-1"))
        if numbers and (shape in by_shape or _fits(shape, each)):
            by_shape.setdefault(shape, {})[each] = numbers

    patterns: list[str] = []
    readings: list[str] = []
    examples: list[str] = []
    for shape, numbers_by_line in list(by_shape.items())[:MAX_PATTERNS]:
        if len(readings) + shape.count(NUMBER) > MAX_READINGS:
            break
        keys = [f"value_{len(readings) + n + 1}" for n in range(shape.count(NUMBER))]
        pieces = (*shape[:-1], "{checksum}") if has_xor else shape
        patterns.append(f"  - {quoted(''.join(_named(pieces, iter(keys))))}")
        readings += [f"  {key}: {{}}" for key in keys]
        for heard, numbers in list(numbers_by_line.items())[:EXAMPLES_PER_PATTERN]:
            if gives := _gives(keys, numbers):
                examples += [f"  - heard: {quoted(heard.decode('latin-1'))}", f"    gives: {gives}"]
    if not patterns:
        return None
    parts = [OPENING]
    if line:
        parts.append(f"baud: {line.baud}")
    if line and line.parity != "none":
        parts += [f"bytesize: {line.bytesize}", f"parity: {line.parity}"]
    if has_xor:
        parts.append("checksum: {type: xor8, skip_start: 1, skip_end: 1}")
    parts += ["messages:", *patterns, "readings:", *readings]
    parts += ["examples:", *examples] if examples else []
    return "\n".join(parts) + "\n"


def _has_nmea_checksum(line: bytes) -> bool:
    match = _NMEA.fullmatch(line.strip(PADDING))
    return match is not None and reduce(xor, match[1], 0) == int(match[2], 16)


def _fits(shape: Sequence[str], line: bytes) -> bool:
    text = line.strip(PADDING).decode("latin-1")
    try:
        return TextPattern("".join(shape), None, None).fits(text) is not None
    except ValueError:  # it is beyond a pattern's limits
        return False


def _shape(line: str) -> tuple[tuple[str, ...], list[str]]:
    """The pieces of a line's pattern, and its numbers."""
    shape: list[str] = []
    numbers = []
    for match in _PIECE.finditer(line):
        if match["number"]:
            # Padding comes and goes with the number's size, and the field takes it.
            if shape[-1:] == [" "] and shape[-2:-1] != [NUMBER]:
                shape.pop()
            shape.append(NUMBER)
            numbers.append(match[0].replace(" ", ""))
        elif match["skipped"]:
            shape.append(f"{{:{len(match[0])}}}")
        elif not (match[0] == " " and shape[-1:] == [" "]):
            shape.append(match[0].replace("{", "{{").replace("}", "}}"))
    return tuple(shape), numbers


def _named(shape: Sequence[str], keys: Iterator[str]) -> Iterator[str]:
    return (f"{{{next(keys)}:number}}" if piece == NUMBER else piece for piece in shape)


def _gives(keys: Sequence[str], numbers: Sequence[str]) -> str:
    """Leaves out numbers that a payload would round, or could not hold."""
    exact = [
        f"{key}: {float(number) + 0:.12g}"
        for key, number in zip(keys, numbers, strict=True)
        if re.fullmatch(r"[+-]?[0-9.]{1,12}([eE][+-]?[0-9]{1,2})?", number)
    ]
    return f"{{{', '.join(exact)}}}" if exact else ""
