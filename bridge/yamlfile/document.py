"""The plain dicts, lists and text that the checks work on.

A key that is unset is left out, and so is one whose fault has been reported. None stands for a key
with nothing after its colon.
"""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from bridge.yamlfile import syntax, tree
from bridge.yamlfile.files import OTHER_ENCODING, TextFile, read_file
from bridge.yamlfile.report import KeyPath, Report
from bridge.yamlfile.tree import Node

_NULLS = ("~", "null", "Null", "NULL")
_SECRET_KEYS = ("password", "url")
_LEFT_OUT = object()
# What Cyrillic, Greek and UTF-8 letters turn into when they are read as Windows-1252.
_GARBLED = re.compile("[\u00c0-\u00ff]{4}|\u00c3[\u00a0-\u00bf]")
_DOLLAR = re.compile(
    r"""\$\$
      | \$\{ (?P<name>[A-Za-z_][A-Za-z0-9_]*) (?: :- (?P<default>(?:\$\$|\$(?!\{)|[^$}])*+) )? \}
      | \$\{""",
    re.VERBOSE,
)


class Dialect(NamedTuple):
    """Where kinds of file differ."""

    has_variables: bool = True  # ${NAME}; else $ is an ordinary character
    numbers_items: bool = False  # a list's items have their number, from 1, in their path
    keeps_null_under: str | None = None  # the key under which null is a value, given as None


def from_file(path: Path, limit: int, report: Report) -> Any:
    """Read a user's YAML file of at most `limit` bytes, or raise ConfigError."""
    return from_text(read(path, limit, report), report, Dialect())


def read(path: Path, limit: int, report: Report) -> TextFile:
    try:
        return read_file(path, limit)
    except ValueError as error:
        report.error((), str(error))
        report.stop()


def from_text(file: TextFile, report: Report, dialect: Dialect) -> Any:
    text, guessed_line = file
    root = tree.parse(text, report)
    report.lines[()] = root.line
    document = _value(root, (), report, dialect)
    if document is _LEFT_OUT and report.has_errors:
        report.stop()
    if guessed_line:
        keys = [key for key, line in report.lines.items() if line == guessed_line]
        report.warn(keys[0] if keys else (), OTHER_ENCODING, guessed_line)
    return None if document is _LEFT_OUT else document


def from_code(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): from_code(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple | set | frozenset):
        return [from_code(item) for item in value]
    return str(value)


def _value(node: Node, path: KeyPath, report: Report, dialect: Dialect) -> Any:
    if node.fault:
        report.error(path, node.fault)
        return _LEFT_OUT
    if node.entries is not None:
        children = {}
        for name, (key, value) in _entries(node, path, report).items():
            # What is under x-... is checked where an alias uses it.
            if path or not name.startswith("x-"):
                report.lines[(*path, name)] = key.line
                children[name] = _value(value, (*path, name), report, dialect)
        return {name: child for name, child in children.items() if child is not _LEFT_OUT}
    if node.items is not None:
        items = []
        for number, item in enumerate(node.items, 1):
            own_path = (*path, str(number)) if dialect.numbers_items else path
            report.lines.setdefault(own_path, item.line)
            items.append(_value(item, own_path, report, dialect))
        return [item for item in items if item is not _LEFT_OUT]
    return _scalar(node, path, report, dialect)


def _scalar(node: Node, path: KeyPath, report: Report, dialect: Dialect) -> Any:
    text = node.text or ""
    if node.is_bare and text in _NULLS:
        return None if dialect.keeps_null_under in path[-2:-1] else _LEFT_OUT
    if node.is_bare and not text:
        return None
    if _GARBLED.search(text):
        report.warn(path, OTHER_ENCODING)
    try:
        if dialect.has_variables:
            text = _expanded(text, is_secret=any(key in _SECRET_KEYS for key in path))
        return _whole_characters(text)
    except ValueError as error:
        report.error(path, str(error))
        return _LEFT_OUT


def _expanded(text: str, *, is_secret: bool) -> str:
    """Replaces `${NAME}`, `${NAME:-default}` and `$$`."""
    unset: list[str] = []

    def replace(match: re.Match[str]) -> str:
        name, default = match["name"], match["default"]
        if match[0] == "$$":
            return "$"
        if name is None:
            raise ValueError(
                "has a ${ that starts neither ${NAME} nor ${NAME:-default}; "
                "write $$ for a dollar sign"
            )
        if default is not None:
            return os.environ.get(name) or default.replace("$$", "$")
        if name not in os.environ:
            # What looks like a variable may be a piece of a password.
            may_show = not is_secret or match[0] == text or name.isupper()
            unset.append(name[:80] if may_show else "in it")
        return os.environ.get(name, "")

    expanded = _DOLLAR.sub(replace, text)
    if unset:
        names = list(dict.fromkeys(unset))
        subject = f"variables {', '.join(names)} are" if names[1:] else f"variable {names[0]} is"
        raise ValueError(
            f"the environment {subject} not set; set it, give a default as in ${{NAME:-default}}, "
            "or write $$ for a dollar sign"
        )
    return expanded


def _whole_characters(text: str) -> str:
    """Join the surrogate pairs of JSON's escapes; half of one could never be published."""
    try:
        return text.encode("utf-16", "surrogatepass").decode("utf-16")
    except UnicodeDecodeError:
        raise ValueError("is not valid Unicode; give it in UTF-8") from None


def _entries(node: Node, path: KeyPath, report: Report) -> dict[str, tuple[Node, Node]]:
    own: dict[str, tuple[Node, Node]] = {}
    merged: dict[str, tuple[Node, Node]] = {}
    for key, value in node.entries or ():
        if key.fault or key.text is None:
            fault = key.fault or "has a {...} or [...] for a key; put it in quotes if it is text"
            report.error(path, fault, key.line)
        elif not key.has_colon and value.text == "":
            # The message omits the key: in {password: a,b} or {password:a} it is part of a secret.
            fix = f"{syntax.SPACE_AFTER_COLON}, and put a value that holds a comma in quotes"
            report.error(path, f"has an entry without a value; {fix}", key.line)
            report.doubt((*path, key.text.partition(":")[0]))
        elif key.is_bare and key.text == "<<":
            merged = _merged(value, path, key.line, report) | merged
        elif key.text in own:
            first = own[key.text][0].line
            message = f"is a duplicate of the key on line {first}; remove or rename one"
            report.error((*path, key.text), message, key.line)
        else:
            own[key.text] = (key, value)
    return merged | own


def _merged(value: Node, path: KeyPath, line: int, report: Report) -> dict[str, tuple[Node, Node]]:
    merged: dict[str, tuple[Node, Node]] = {}
    for source in [value] if value.items is None else value.items:
        if source.fault or source.entries is None:
            fault = source.fault or "must name a map, as in <<: *defaults"
            report.error((*path, "<<"), fault, line)
        else:
            merged = _entries(source, path, report) | merged
    return merged
