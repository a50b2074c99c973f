"""What is wrong with a configuration, and where.

No message repeats a value: any of them may be a password in the wrong place.
"""

import re
from collections.abc import Callable, Iterable
from typing import NamedTuple, NoReturn, TypeVar

from bridge.model.errors import UsageError
from bridge.model.text import printable

KeyPath = tuple[str, ...]
Result = TypeVar("Result")

# In `password:hunter2: x` or `password hunter2: x`, YAML takes the secret for part of the key.
_HARMLESS_START = re.compile(r"\s*pass(?:word|wd)?(?:_file)?(?=\s)|[^:=@]*", re.IGNORECASE)


class ConfigError(UsageError):
    """The configuration cannot be used. The text has one line for each problem."""


class _Remark(NamedTuple):
    line: int
    text: str


class Report:
    """Collects a file's errors and warnings, so that the user sees all of them at once."""

    def __init__(self, file: str | None = None) -> None:
        self.lines: dict[KeyPath, int] = {}
        self._file = file and printable(file, 4096)
        self._errors: list[_Remark] = []
        self._warnings: list[_Remark] = []
        self._doubtful: set[KeyPath] = set()

    def error(self, path: KeyPath, message: str, line: int | None = None) -> None:
        self._errors.append(self._remark(path, message, line))
        self._doubtful |= {path, path[:-1]}

    def warn(self, path: KeyPath, message: str, line: int | None = None) -> None:
        self._warnings.append(self._remark(path, message, line))

    def attempt(self, path: KeyPath, work: Callable[[], Result]) -> Result | None:
        """The result of `work`; or None, with its ValueError reported."""
        try:
            return work()
        except ValueError as error:
            self.error(path, str(error))
            return None

    def include(self, path: KeyPath, errors: Iterable[str], warnings: Iterable[str]) -> None:
        """Take the remarks on another file, which the key at `path` names."""
        line = self._line_of(path)
        for remarks, texts in ((self._errors, errors), (self._warnings, warnings)):
            known = {remark.text for remark in remarks}  # several keys may name one file
            remarks.extend(_Remark(line, text) for text in texts if text not in known)

    def place(self, path: KeyPath) -> str:
        return f"{self._file}:{self._line_of(path)}"

    def key_in_words(self, path: KeyPath) -> str:
        return ".".join(map(shown, path))

    def doubt(self, path: KeyPath) -> None:
        """Note that a key's value is not known, so that nothing is concluded from its absence."""
        self._doubtful.add(path)

    def doubts(self, *paths: KeyPath) -> bool:
        return not self._doubtful.isdisjoint(paths)

    @property
    def has_errors(self) -> bool:
        return bool(self._errors)

    @property
    def warnings(self) -> tuple[str, ...]:
        return _by_line(self._warnings)

    def stop(self) -> NoReturn:
        # A parser's exception quotes the file, so it must not travel along as the context.
        raise ConfigError("\n".join(_by_line(self._errors))) from None

    def _remark(self, path: KeyPath, message: str, line: int | None) -> _Remark:
        line = self._line_of(path) if line is None else line
        place = self._file and (f"{self._file}:{line}" if line else self._file)
        return _Remark(line, ": ".join(filter(None, (place, self.key_in_words(path), message))))

    def _line_of(self, path: KeyPath) -> int:
        """A key that is missing has the line of the nearest one around it."""
        while path and path not in self.lines:
            path = path[:-1]
        return self.lines.get(path, 0)


def _by_line(remarks: list[_Remark]) -> tuple[str, ...]:
    return tuple(r.text for r in sorted(dict.fromkeys(remarks), key=lambda r: r.line))


def shown(key: str) -> str:
    match = _HARMLESS_START.match(key)
    start = match[0] if match else ""
    return printable(key if start == key else start + "...") or '""'
