"""Getting an instrument's bytes back from a log as a terminal program or an editor has saved it.

A file's look does not prove its form: `12 34` may be hex, or what the instrument sent. So
`best_form` tries each form on the start of the file, and the driver's count of samples decides.
Each form works on a stream, so a file of any size, or a live pipe, takes little memory.
"""

import codecs
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial

MAX_LINE = 16 * 1024 * 1024  # a whole recording may be one line of hex
LONG_LINE = 4096

_DATE = rb"(?:\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{2,4}|[A-Z][a-z]{2} [ \d]\d)"
_CLOCK = rb"\d\d?:\d\d:\d\d(?:\.\d+|[,:]\d{3}(?=[] )]))?(?: [AP]M| UTC|Z|[+-]\d\d:?\d\d)?"
_TIME = rb"(?:%s[T ,;\t_]+)?%s|1\d{9}(?:\.\d+|\d{3})?" % (_DATE, _CLOCK)
# Only one space goes with it, and never a dash, which may be the sign of a value.
_TIMESTAMP = re.compile(
    rb"[\[(](?:%s| *\d+\.\d+)[\])]:? ?|(?:%s)(?: -> |: | \| |[ \t,;])" % (_TIME, _TIME)
)
_WORDS = rb"(?:(?P<sent>tx|sent|send|write)|rx|recv|received|read)"
_TEXT_MARK = re.compile(rb" *\[?%s(?:\]:?|:) ?" % _WORDS, re.IGNORECASE)
_HEX_MARK = re.compile(rb"[- ]*\[?%s\b[]: <>-]*" % _WORDS, re.IGNORECASE)
_HEX_WORD = re.compile(
    rb"(?:0x|\\x|\$)([0-9a-f])|(?:0x|\\x|\$)?((?:[0-9a-f]{2})+)h?", re.IGNORECASE
)
_QUOTED = re.compile(rb"""b?(["'])(.*)\1""")
_ESCAPE = re.compile(rb"\\(?:x([0-9a-fA-F]{2})|(.))")
_ESCAPED = {b"r": b"\r", b"n": b"\n", b"t": b"\t"}
# After the offset come single bytes or pairs. Their text, if any, follows a wider gap.
_DUMP_ROW = re.compile(
    rb"\s*(?:0x)?(?P<offset>[0-9a-f]{4,8}(?=h?:|  |\t)|[0-9a-f]{6,8})h?(?P<colon>:?)"
    rb"(?:\s+(?P<bytes>(?:\w\w ){7}\w\w(?:  |-| - )\w\w(?: \w\w){0,7}|\w\w(?: \w\w)*"
    rb"|\w{4}(?: \w{4})*(?: \w\w)?)(?:\s\s.*|\s[|>;].*|\s)?)?\s*",
    re.IGNORECASE,
)


@dataclass
class Skipped:
    """The lines that a form could not read."""

    count: int = 0
    first: int = 0

    def add(self, number: int) -> None:
        self.count += 1
        self.first = self.first or number


Reader = Callable[[Iterable[bytes], Skipped], Iterator[bytes]]  # from lines


@dataclass(frozen=True)
class Form:
    name: str = ""
    reader: Reader | None = None
    encoding: str | None = None
    is_hex: bool = False

    def __str__(self) -> str:
        encoding = "UTF-8 with a byte order mark" if self.encoding == "utf-8" else "UTF-16"
        return ", in ".join(filter(None, [self.name, self.encoding and encoding]))

    def read(self, chunks: Iterable[bytes], skipped: Skipped) -> Iterable[bytes]:
        if self.encoding:
            chunks = _unwrapped(chunks, self.encoding)
        return self.reader(_lines(chunks), skipped) if self.reader else chunks


AS_IT_IS = Form()


def best_form(start: bytes, samples_in: Callable[[Iterable[bytes]], int]) -> Form | None:
    """The form in which `start` has its samples, or None if it has none in any."""
    best, most = AS_IT_IS, samples_in([start])
    for form in forms_of(start):
        count = samples_in(form.read([start], Skipped()))
        if form.reader is None:
            is_better = count > most
        elif form.is_hex and not best.is_hex:
            is_better = count >= max(most, 1)  # a dump's last offset may pass for a value
        else:
            is_better = count > 2 * most  # one more may be chance, where there is no checksum
        if is_better:
            best, most = form, count
    return best if most else None


def forms_of(start: bytes) -> Iterator[Form]:
    """Those that the file may have, the likeliest first."""
    encoding = _encoding_of(start)
    text = b"".join(Form(encoding=encoding).read([start], Skipped()))
    is_timed = any(map(_TIMESTAMP.match, text.splitlines()))
    timed = " with a timestamp before each line" if is_timed else ""
    if encoding:
        yield Form("text", None, encoding)
    yield Form("a hex dump", _dump, encoding, is_hex=True)
    name = "the output of `watch`" if re.search(rb'^"|^sent ', text, re.M) else "hex"
    # Modbus needs the requests. For other protocols they could pass for replies.
    for with_sent in (False, True):
        yield Form(name + timed, partial(_written, with_sent=with_sent), encoding, is_hex=True)
    yield Form(f"text{timed or ' with RX and TX marks'}", partial(_text, end=None), encoding)
    for end, words in ((b"\r\n", "CR LF"), (b"\r", "CR"), (b"\n", "LF")):
        yield Form(f"text{timed}, whose lines ended in {words}", partial(_text, end=end), encoding)
    yield Form(f"text{timed}, with spaces added after each line", _trimmed_text, encoding)


def _encoding_of(start: bytes) -> str | None:
    if start.startswith(codecs.BOM_UTF8):
        return "utf-8"
    for encoding, high_bytes in (("utf-16-le", start[1:200:2]), ("utf-16-be", start[0:200:2])):
        if start.startswith("\ufeff".encode(encoding)) or set(high_bytes) == {0}:
            return encoding
    return None


def _unwrapped(chunks: Iterable[bytes], encoding: str) -> Iterator[bytes]:
    """One byte for each character. Beyond Latin-1 the byte is unknown, and becomes `?`."""
    for text in codecs.iterdecode(chunks, encoding, errors="replace"):
        yield text.replace("\ufeff", "").encode("latin-1", errors="replace")


def _lines(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """With their ends."""
    held = b""
    for chunk in chunks:
        lines = (held + chunk).splitlines(keepends=True)
        is_open = lines and not lines[-1].endswith(b"\n") and len(lines[-1]) < MAX_LINE
        held = lines.pop() if is_open else b""
        yield from lines
    if held:
        yield held


def _without_prefix(line: bytes, marks: re.Pattern[bytes]) -> tuple[bytes, bool]:
    """The line after its timestamp and its mark of direction, and whether that says "sent"."""
    if timestamp := _TIMESTAMP.match(line):
        line = line[timestamp.end() :]
    mark = marks.match(line)
    return (line[mark.end() :], bool(mark["sent"])) if mark else (line, False)


def _text(lines: Iterable[bytes], _skipped: Skipped, *, end: bytes | None) -> Iterator[bytes]:
    for whole in lines:
        line, is_sent = _without_prefix(whole, _TEXT_MARK)
        bare = line.rstrip(b"\r\n")
        if not is_sent:
            yield bare + end if end and bare and bare != line else line


def _trimmed_text(lines: Iterable[bytes], skipped: Skipped) -> Iterator[bytes]:
    for line in _text(lines, skipped, end=None):
        bare = line.rstrip(b"\r\n")
        yield bare.rstrip() + line[len(bare) :]


def _written(lines: Iterable[bytes], skipped: Skipped, *, with_sent: bool) -> Iterator[bytes]:
    """Each line is hex in any notation, or text in quotes with escapes."""
    for number, whole in enumerate(lines, 1):
        line, is_sent = _without_prefix(whole.strip(), _HEX_MARK)
        if len(line) > LONG_LINE and whole == whole.rstrip() and _from_hex(line) is None:
            line = re.sub(rb"(0x|.)$", b"", line)  # a file's start may end within a byte
        data = _unquoted(line)
        if data is None and (data := _from_hex(line)) is None:
            skipped.add(number)
        elif with_sent or not is_sent:
            yield data


def _unquoted(line: bytes) -> bytes | None:
    def unescaped(escape: re.Match[bytes]) -> bytes:
        return bytes([int(escape[1], 16)]) if escape[1] else _ESCAPED.get(escape[2], escape[2])

    quoted = _QUOTED.fullmatch(line)
    return _ESCAPE.sub(unescaped, quoted[2]) if quoted else None


def _from_hex(line: bytes) -> bytes | None:
    line = re.split(rb"#|//", line, maxsplit=1)[0]
    data = bytearray()
    for word in re.split(rb"[-\s,;:<>{}\[\]]+|(?=\\x|0[xX])", line):
        if match := _HEX_WORD.fullmatch(word):
            data += bytes.fromhex((match[2] or b"0" + match[1]).decode())
        elif word:
            return None
    return bytes(data)


def _dump(lines: Iterable[bytes], skipped: Skipped) -> Iterator[bytes]:
    """As xxd, hexdump, od and Wireshark write it. `*` repeats a row up to the next offset."""
    last_offset, last_row, is_repeated, radix = b"0", b"", False, 16
    for number, line in enumerate(lines, 1):
        row = _DUMP_ROW.fullmatch(line)
        data = _from_hex(row["bytes"] or b"") if row else None
        if row is None or data is None:
            is_repeated = line.strip() == b"*"
            if line.strip() and not is_repeated:
                skipped.add(number)
            continue
        if re.match(rb"\w{4}", row["bytes"] or b"") and not row["colon"]:
            data = bytes(data[index ^ 1] for index in range(len(data) // 2 * 2))  # 16-bit words
        distances = _distances(last_offset, row["offset"])
        if is_repeated and last_row:
            yield from (last_row for _ in range(distances.get(radix, 0) // len(last_row) - 1))
        else:
            radix = next((r for r, size in distances.items() if size == len(last_row) > 0), radix)
        yield data
        last_offset, last_row, is_repeated = row["offset"], data, False


def _distances(offset: bytes, next_offset: bytes) -> dict[int, int]:
    """In each radix that their digits allow: od counts in octal."""
    highest_digit = int(chr(max((offset + next_offset).lower())), 16)
    return {r: int(next_offset, r) - int(offset, r) for r in (16, 8, 10) if r > highest_digit}
