"""What is sent to a `text` or `binary` instrument: bytes, a `{value}` and a `{checksum}`."""

import re
from abc import ABC, abstractmethod
from decimal import Decimal

from bridge.profiles.checksums import Checksum
from bridge.profiles.messages.binary import type_of
from bridge.profiles.messages.patterns import (
    CHECKSUM,
    MAX_LENGTH,
    Placeholder,
    checksum_for,
    from_hex,
    from_text,
    split_pattern,
)
from bridge.profiles.numbers import is_whole, plain

VALUE = "value"
_FORMAT = re.compile(r"\+?0?(?:[1-9][0-9]?)?(?:\.(?P<decimals>[0-9])f|(?P<whole>[dxX]))")


class RequestTemplate(ABC):
    """Its constructor raises ValueError for a bad source."""

    def __init__(self, source: str, checksum: Checksum | None) -> None:
        self._checksum = checksum
        self._pieces = [
            self._literal(piece) if isinstance(piece, str) else piece
            for piece in split_pattern(source)
        ]
        self.value: Placeholder | None = None
        for piece in self._pieces:
            if isinstance(piece, bytes):
                continue
            if piece.name == CHECKSUM:
                checksum_for(piece, checksum)
            elif piece.name != VALUE or self.value:
                raise ValueError(f"has {piece}, but a request takes one {{value}} and {{checksum}}")
            else:
                self.value = piece
        self.step = self._step(self.value) if self.value else None  # None: any number
        if not 1 <= len(self.encode(Decimal(0))) <= MAX_LENGTH:
            raise ValueError(f"must have from 1 to {MAX_LENGTH} bytes")

    def encode(self, value: Decimal | str = "") -> bytes:
        """Raises ValueError for a value that it cannot carry."""
        data = b""
        for piece in self._pieces:
            if isinstance(piece, bytes):
                data += piece
            elif self._checksum and piece.name == CHECKSUM:
                data += self._written(self._checksum.after(data))
            else:
                data += self._value(piece, value)
        return data

    @abstractmethod
    def _literal(self, text: str) -> bytes: ...

    @abstractmethod
    def _written(self, checksum: bytes) -> bytes: ...

    @abstractmethod
    def _step(self, field: Placeholder) -> Decimal | None: ...

    @abstractmethod
    def _value(self, field: Placeholder, value: Decimal | str) -> bytes: ...


class TextTemplate(RequestTemplate):
    def __init__(self, source: str, checksum: Checksum | None, decimal: str = ".") -> None:
        self._decimal = decimal
        super().__init__(source, checksum)

    def _literal(self, text: str) -> bytes:
        return from_text(text)

    def _written(self, checksum: bytes) -> bytes:
        return checksum.hex().upper().encode()

    def _step(self, field: Placeholder) -> Decimal | None:
        if not field.spec:
            return None
        if not (match := _FORMAT.fullmatch(field.spec)):
            raise ValueError(f"has {field}; use a format such as .2f, +08.2f, d, 03d or 04X")
        return Decimal(10) ** -int(match["decimals"] or 0)

    def _value(self, field: Placeholder, value: Decimal | str) -> bytes:
        if isinstance(value, str):  # an option's, so it is from the profile and never from MQTT
            return from_text(value)
        if not field.spec:
            text = plain(value)
        elif field.spec.endswith("f"):
            text = format(value, field.spec)
        elif is_whole(value):
            text = format(int(value), field.spec)
        else:
            raise ValueError(f"would be sent as {plain(value)}, but {field} takes whole numbers")
        return from_text(text.replace(".", self._decimal))


class BinaryTemplate(RequestTemplate):
    def _literal(self, text: str) -> bytes:
        return from_hex(text)

    def _written(self, checksum: bytes) -> bytes:
        return checksum

    def _step(self, field: Placeholder) -> Decimal | None:
        return Decimal(1) if type_of(field).is_whole else None

    def _value(self, field: Placeholder, value: Decimal | str) -> bytes:
        return type_of(field).pack(Decimal(value))
