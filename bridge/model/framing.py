"""Finding frames in a stream of bytes. No port and no clock is involved."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import ClassVar, Generic, TypeVar

from bridge.model.errors import NoReplyError, UnreadableReplyError
from bridge.model.line_errors import DamagedBytes, as_received
from bridge.model.text import printable

Message = TypeVar("Message")

# Counted by the byte. Every other reason is counted by the frame.
STRAY_BYTES = "stray_bytes"
UNEXPECTED_REPLY = "unexpected_reply"
LINE_ERROR = "line_error"
PROBLEM_BY_REASON = {
    LINE_ERROR: "it has a parity or framing error",
    "checksum": "its checksum is wrong",
    "malformed": "it does not have the expected form",
    "too_long": "it is too long",
    "truncated": "it is cut short",
    UNEXPECTED_REPLY: "it answers another request, or comes from another address",
}
NO_FRAME = "it is not in this driver's protocol, or the baud rate is wrong"
TURN_AROUND_BYTES = b"\x00\xff"  # what an RS-485 line can make of a sender that switches off
SHOWN_CHARACTERS = 48
SHOWN_BYTES = 16


class BadFrameError(Exception):
    """The bytes at a start marker are no good frame; `skip` of them cannot begin another.

    `reason` names the counter. `problem` says what is wrong, as in "its checksum is wrong".
    """

    def __init__(self, reason: str, skip: int = 1, problem: str | None = None) -> None:
        self.reason = reason
        self.skip = skip
        self.problem = problem


class Decoder(ABC, Generic[Message]):
    """Gives the same messages however the bytes are split, and holds less than `LIMIT` bytes."""

    LIMIT: ClassVar[int]

    def __init__(self, rejected: Counter[str]) -> None:
        self.rejected = rejected
        self.explain: Callable[[str], None] | None = None  # is told what each frame gives
        self.held = b""
        self.problem: str | None = None  # with the first frame that was rejected

    def reject(self, reason: str, problem: str | None = None) -> None:
        self.rejected[reason] += 1
        self.problem = self.problem or problem or PROBLEM_BY_REASON.get(reason, reason)

    def begin_mid_line(self) -> None:
        """The bytes that come next may be the end of a message whose start was missed."""

    @abstractmethod
    def feed(self, data: bytes) -> list[Message]: ...

    @abstractmethod
    def finish(self) -> list[Message]:
        """No more bytes will come: settle what is held."""

    def read_all(self, chunks: Iterable[bytes]) -> Iterator[Message]:
        for chunk in chunks:
            yield from self.feed(chunk)
        yield from self.finish()


class MarkerDecoder(Decoder[Message]):
    """For frames that open with one fixed byte, which may also occur elsewhere."""

    MARKER: ClassVar[bytes] = b""  # with none, a frame may start at any byte
    SEPARATORS: ClassVar[bytes] = b""  # may stand between frames without being stray

    @abstractmethod
    def _read(self, buffer: bytes, start: int, final: bool) -> tuple[Message, int] | None:
        """Return the message at `start` and its end, None for "need more", or raise."""

    def _find(self, buffer: bytes, position: int) -> int:
        """Where the next frame may start, or -1."""
        return buffer.find(self.MARKER, position) if position < len(buffer) else -1

    def _prepare(self, data: bytes) -> bytes:
        return data

    def _has_right_crc(self, frame: bytes) -> bool:
        """If a 16-bit CRC is right, a frame is kept although the port marked some of its bytes."""
        return False

    def _note_gap(self, gap: bytes) -> None:
        if strays := gap.translate(None, self.SEPARATORS):
            self.rejected[STRAY_BYTES] += len(strays)

    def feed(self, data: bytes) -> list[Message]:
        return self._scan(self.held + self._prepare(as_received(data)), final=False)

    def finish(self) -> list[Message]:
        return self._scan(self.held, final=True) if self.held else []

    def _scan(self, buffer: bytes, final: bool) -> list[Message]:
        messages: list[Message] = []
        position = 0
        while (start := self._find(buffer, position)) >= 0:
            if start > position:
                self._note_gap(buffer[position:start])
            try:
                found = self._read(buffer, start, final)
                if found is None and final:
                    raise BadFrameError("truncated")
                frame = buffer[start : found[1]] if found else b""
                if isinstance(frame, DamagedBytes) and not self._has_right_crc(frame):
                    raise BadFrameError(LINE_ERROR, skip=len(frame))
            except BadFrameError as bad:
                position = start + bad.skip
                if bad.reason == STRAY_BYTES:
                    self._note_gap(buffer[start:position])
                else:
                    self.reject(bad.reason, bad.problem)
                continue
            if found is None:
                self.held = buffer[start:]
                return messages
            message, position = found
            messages.append(message)
        if position < len(buffer):
            self._note_gap(buffer[position:])
        self.held = b""
        return messages


def unanswered(request: bytes, heard: bytes, problem: str | None, waited: float) -> NoReplyError:
    """The error for a request that got no answer, given all that was `heard` after it."""
    reply = as_received(heard).replace(request, b"", 1)
    rest = reply.strip(TURN_AROUND_BYTES)
    is_only_an_echo = rest in request if rest else len(reply) <= len(TURN_AROUND_BYTES)
    if is_only_an_echo:
        return NoReplyError(f"no reply within {waited:g} s")
    if isinstance(heard, DamagedBytes):
        problem = PROBLEM_BY_REASON[LINE_ERROR]
    return UnreadableReplyError(
        f"a reply came, but {problem or NO_FRAME}. It starts with {start_of(reply)}"
    )


def start_of(data: bytes) -> str:
    """The first bytes, safe for a log: as text if they are mostly text, else in hex."""
    start = data[:SHOWN_CHARACTERS]
    if sum(0x20 <= byte < 0x7F for byte in start) >= 0.8 * len(start):
        return f'"{printable(data.decode("latin-1"), SHOWN_CHARACTERS)}"'
    return data[:SHOWN_BYTES].hex(" ").upper() + " ..." * (len(data) > SHOWN_BYTES)
