"""What the `text` and `binary` protocols share: patterns, and the messages that fit them."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Generic, NamedTuple, TypeAlias, TypeVar

from bridge.model.text import printable
from bridge.profiles.checksums import Checksum
from bridge.profiles.numbers import NumberType, Raw

MAX_LENGTH = 1024  # bytes of a line or a frame, and characters of a pattern
MAX_FIELDS = 128  # in one pattern
CHECKSUM = "checksum"
NO_FIT = "no_pattern_fits"
NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_]{0,63}")

Fields: TypeAlias = dict[str, Raw]

_TOKEN = re.compile(r"\{\{|\}\}|\{[^{}]*\}|[^{}]+|.")
_FIELD_NAME = re.compile(r"\{\s*\w*")
_ESCAPES = {"\r": r"\r", "\n": r"\n", "\t": r"\t", '"': r"\"", "\\": "\\\\"}
_HEX_WORD = re.compile(r"(?:0x)?((?:[0-9a-f]{2})+)", re.IGNORECASE)


class Placeholder(NamedTuple):
    """`{name:spec}`. Either part may be empty."""

    name: str
    spec: str

    def __str__(self) -> str:
        return f"{{{self.name}:{self.spec}}}" if self.spec else f"{{{self.name}}}"


def split_pattern(source: str) -> Iterator[str | Placeholder]:
    """Placeholders, and the whole text between each two. A ValueError says what is wrong."""
    if len(source) > MAX_LENGTH * 3:
        raise ValueError("is too long")
    text = ""
    for token in _TOKEN.findall(source):
        if token in ("{", "}"):
            raise ValueError(f"has a lone {token}; write {token * 2} for the character itself")
        if token in ("{{", "}}"):
            text += token[0]
        elif token.startswith("{"):
            name, _, spec = (part.strip() for part in token[1:-1].partition(":"))
            if name and not NAME.fullmatch(name):
                fix = "use letters, digits and _, or write {{ and }} for the characters themselves"
                raise ValueError(f"has a bad field name in {printable(token)}; {fix}")
            if text:
                yield text
            text = ""
            yield Placeholder(name, spec)
        else:
            text += token
    if text:
        yield text


def checksum_for(placeholder: Placeholder, checksum: Checksum | None) -> Checksum:
    if checksum is None:
        raise ValueError("has a {checksum}, but the profile has no `checksum`; add one")
    if placeholder.spec:
        raise ValueError(f"has {placeholder}; write {{checksum}}, since its size is known")
    return checksum


def from_text(text: str) -> bytes:
    try:
        return text.encode("latin-1")
    except UnicodeEncodeError as error:
        letter = printable(text[error.start])
        raise ValueError(rf"has {letter}, which is not Latin-1; write its bytes as \xNN") from None


def from_hex(text: str) -> bytes:
    data = b""
    for word in text.replace(",", " ").split():
        if not (match := _HEX_WORD.fullmatch(word)):
            fix = 'write each byte as two digits, as in "FF 01"'
            raise ValueError(f"has {printable(word, 20)}, which is not hex; {fix}")
        data += bytes.fromhex(match[1])
    return data


def quoted(text: str) -> str:
    """As it would be written in a profile. Only plain ASCII reaches the terminal."""
    shown = (_ESCAPES.get(c) or (c if " " <= c <= "~" else f"\\x{ord(c):02X}") for c in text)
    return f'"{"".join(shown)}"'


def in_hex(data: bytes) -> str:
    return data.hex(" ").upper()


def listed(fields: Mapping[str, Raw]) -> str:
    shown = (f"{name}={quoted(v) if isinstance(v, str) else v}" for name, v in fields.items())
    return " ".join(shown) or "no fields"


class ChecksumError(Exception):
    """A message has a pattern's form, but not its checksum."""

    def __init__(self, found: str, right: str) -> None:
        super().__init__(f"its checksum is {found}, but {right} was computed")


class Stop(NamedTuple):
    """Where a pattern stopped fitting, and what it wanted there."""

    position: int
    wanted: str


class Pattern(ABC):
    """The form of one line or frame. Its constructor raises ValueError for a bad source."""

    fits: Callable[[str], re.Match[str] | None]  # for a whole message, as Latin-1
    opening: bytes  # what each message of this form starts with
    types: Mapping[str, NumberType | None]  # by field; None is text
    has_strong_crc: bool  # which covers all its fields

    def __init__(self, source: str, checksum: Checksum | None) -> None:
        self.source = source
        self.checksum = checksum
        self._pieces = list(split_pattern(source))
        placeholders = [piece for piece in self._pieces if isinstance(piece, Placeholder)]
        self._names = names = [each.name for each in placeholders if each.name]
        if len(placeholders) > MAX_FIELDS:
            raise ValueError(f"has more than {MAX_FIELDS} fields")
        if twice := next((name for name in names if names.count(name) > 1), None):
            raise ValueError(f"has the field {twice} twice; rename one, or skip it")
        if checksum and CHECKSUM not in names:
            raise ValueError("has no {checksum}; with `checksum`, every pattern needs one")

    @property
    def form(self) -> str:
        """The same for patterns that differ only in the names of their fields."""
        return _FIELD_NAME.sub("{", self.source)

    @abstractmethod
    def fields_in(self, data: bytes, match: re.Match[str]) -> Fields:
        """For `data` that `fits`. Raises ChecksumError."""

    @abstractmethod
    def may_start_with(self, data: bytes) -> bool:
        """Whether a message of this form could start with `data`. In doubt, true."""

    @abstractmethod
    def stop(self, data: bytes) -> Stop:
        """For `data` that does not fit."""


class Message(NamedTuple):
    data: bytes
    fields: Fields | None  # None if it fits only an `expect`
    confirms: tuple[str, ...]  # the commands whose `expect` it fits
    replies: Mapping[Pattern, Fields]  # by each request's `expect` it fits


SomePattern = TypeVar("SomePattern", bound=Pattern)


class Patterns(Generic[SomePattern]):
    """All that an instrument may send: a profile's `messages`, and each `expect`."""

    def __init__(
        self,
        messages: Sequence[SomePattern],
        confirmations: Mapping[str, SomePattern],
        replies: Sequence[SomePattern] = (),
    ) -> None:
        """`confirmations` are by command, and `replies` are those to `poll` and `setup`."""
        self.messages = messages
        self.all = (*messages, *confirmations.values(), *replies)
        self.have_strong_crc = all(pattern.has_strong_crc for pattern in self.all)
        self._commands = {pattern: key for key, pattern in confirmations.items()}

    def read(self, data: bytes) -> Message | None:
        """Join the fields of all patterns that fit. Of two with one name, the first counts."""
        fields: Fields | None = None
        confirms: tuple[str, ...] = ()
        replies: dict[Pattern, Fields] = {}
        damage = None
        text = data.decode("latin-1")
        for pattern in self.all:
            if not (match := pattern.fits(text)):
                continue
            try:
                found = pattern.fields_in(data, match)
            except ChecksumError as error:
                damage = error
                continue
            if pattern in self.messages:
                fields = found if fields is None else found | fields
            elif pattern in self._commands:
                confirms += (self._commands[pattern],)
            else:
                replies[pattern] = found
        if fields is not None or confirms or replies:
            return Message(data, fields, confirms, replies)
        if damage:
            raise damage
        return None

    def nearest(self, data: bytes) -> tuple[SomePattern, Stop]:
        return max(((p, p.stop(data)) for p in self.all), key=lambda pair: pair[1].position)


def what_it_gave(message: Message) -> str:
    if message.fields is None and message.replies:
        return "fits a request's `expect`"
    if message.fields is None:
        return f"is the reply that {' or '.join(message.confirms)} expects"
    return f"gives {listed(message.fields)}"
