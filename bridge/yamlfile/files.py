"""Paths as people write them, and text files as their editors save them."""

import codecs
import os
from pathlib import Path
from typing import NamedTuple

ASSUMED_ENCODING = "Windows-1252"
OTHER_ENCODING = (
    f"looks like text in another encoding than UTF-8, and was read as {ASSUMED_ENCODING}; "
    "check its letters, and save the file as UTF-8"
)

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # starts like the mark of UTF-16, so it goes first
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def parse_path(text: str) -> Path:
    if not text.strip() or not text.isprintable():
        raise ValueError("must be a path")
    try:
        os.fsencode(text)
    except UnicodeEncodeError:
        raise ValueError("has a letter that the locale lacks; set LC_ALL=C.UTF-8") from None
    expanded = os.path.expanduser(text.strip())
    if expanded.startswith("~"):
        raise ValueError("starts with a ~ whose home folder is not known; give the whole path")
    return Path(expanded)


class TextFile(NamedTuple):
    text: str
    guessed_line: int | None = None  # the first that is not UTF, so that its encoding is assumed


def read_file(path: Path, limit: int) -> TextFile:
    """Read at most `limit` bytes, since a pipe or a device has no size to ask for."""
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise ValueError(unreadable(error)) from None
    if len(data) > limit:
        size = f"{limit // 10**6} MB" if limit >= 10**6 else f"{limit} bytes"
        raise ValueError(f"is larger than {size}; check that it is the right file")
    try:
        if encoding := _wide_encoding(data):
            return TextFile(data.decode(encoding))
        return _decoded_by_line(data.removeprefix(codecs.BOM_UTF8))
    except UnicodeDecodeError:
        raise ValueError("is not text in a known encoding; save it as UTF-8") from None


def unreadable(error: OSError) -> str:
    is_forbidden = isinstance(error, PermissionError)
    fix = f"let user {os.getuid()} read it" if is_forbidden else "check the path"
    return f"cannot be read ({error.strerror}); {fix}"


def _decoded_by_line(data: bytes) -> TextFile:
    """Line by line, as a UTF-8 file may have one line from an editor with another encoding."""
    lines, guessed_line = [], None
    for number, line in enumerate(data.splitlines(keepends=True), start=1):
        try:
            lines.append(line.decode())
        except UnicodeDecodeError:
            lines.append(line.decode(ASSUMED_ENCODING))
            guessed_line = guessed_line or number
    return TextFile("".join(lines), guessed_line)


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # UTF-16 without a mark shows in the zero byte of its first character, which is ASCII.
    if data[:1] == b"\0":
        return "utf-16-be"
    return "utf-16-le" if data[1:2] == b"\0" else None
