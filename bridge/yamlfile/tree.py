"""YAML text to a bounded tree whose scalars are still text and know their lines."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NoReturn

import yaml
from yaml.reader import ReaderError

from bridge.yamlfile import syntax
from bridge.yamlfile.report import KeyPath, Report

MAX_DEPTH = 20
MAX_NODES = 50_000  # 256 devices with every key set take 9,000
_CHARACTERS_PER_NODE = 100  # a long text counts as many nodes, as aliases can repeat it
_PLAIN_TAGS = {
    f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "bool", "map", "seq")
}
_COLON = re.compile(r"[ \t]*:")
_SWALLOWED_KEY = re.compile(r"\n *[a-z_]+:\S")


@dataclass(kw_only=True, slots=True)
class Node:
    line: int
    text: str | None = None
    items: "list[Node] | None" = None
    entries: "list[tuple[Node, Node]] | None" = None
    is_bare: bool = False  # a scalar with neither quotes nor a tag
    has_colon: bool = False  # a colon follows this scalar
    fault: str | None = None  # reported once the key that it belongs to is known
    size: int = 1  # size and height count what aliases stand for
    height: int = 1


class _Loader(yaml.SafeLoader):
    def scan_to_next_token(self) -> None:
        """Skip tabs wherever they do not indent, as YAML allows and PyYAML does not."""
        scanner: Any = super()
        scanner.scan_to_next_token()
        while scanner.peek() == "\t":
            width = 1
            while scanner.peek(width) in " \t":
                width += 1
            if self.allow_simple_key and not self.flow_level and scanner.peek(width) not in "#\n\0":
                return
            scanner.forward(width)
            scanner.scan_to_next_token()


def parse(text: str, report: Report) -> Node:
    """Stops the report at a fault after which the rest of the text cannot be understood."""
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    for line in syntax.lines_with_odd_spaces(text):
        report.error((), syntax.ODD_SPACE, line)
    if report.has_errors:
        report.stop()
    return _Builder(text, report).document()


class _Builder:
    def __init__(self, text: str, report: Report) -> None:
        self._text = text
        self._report = report
        self._events: Iterator[Any] = yaml.parse(text, _Loader)
        self._anchors: dict[str, Node] = {}
        self._count = 0
        self._line = 1
        self._last_key: tuple[int, KeyPath] = (0, ())

    def document(self) -> Node:
        self._next()  # the start of the stream
        if isinstance(self._next(), yaml.StreamEndEvent):
            return Node(line=1, entries=[])
        root = self._node(self._next(), (), 1)
        self._next()  # the end of the document
        while isinstance(self._next(), yaml.DocumentStartEvent):
            line = self._line
            if self._node(self._next(), (), 1).text != "":
                self._stop(line, "starts a second document; remove the ---")
            self._next()
        return root

    def _next(self) -> Any:
        try:
            event = next(self._events)
        except yaml.MarkedYAMLError as error:
            self._stop(*syntax.explain(error, self._text))
        except ReaderError as error:
            line = syntax.line_at(self._text, error.position)
            self._stop(line, "has a control character; remove it, and save the file as plain text")
        except (ValueError, OverflowError):  # PyYAML lets these out for "\UFFFFFFFF"
            self._stop(self._line, f"has an escape that is no character; {syntax.QUOTE_IT}")
        self._line = event.start_mark.line + 1
        return event

    def _stop(self, line: int, message: str) -> NoReturn:
        key_line, path = self._last_key
        self._report.error(path if key_line == line else (), message, line)
        self._report.stop()

    def _node(self, event: Any, path: KeyPath, depth: int) -> Node:
        if isinstance(event, yaml.AliasEvent):
            return self._alias(event, depth)
        before = self._count
        node = Node(line=self._line)
        self._admit(1 + len(getattr(event, "value", "")) // _CHARACTERS_PER_NODE, depth)
        if isinstance(event, yaml.ScalarEvent):
            self._fill_scalar(node, event)
        elif isinstance(event, yaml.SequenceStartEvent):
            node.items = [self._node(item, path, depth + 1) for item in self._until_end()]
            node.height += max((item.height for item in node.items), default=0)
        else:
            node.entries = [self._entry(key, path, depth + 1) for key in self._until_end()]
            node.height += max((part.height for pair in node.entries for part in pair), default=0)
        if event.tag and event.tag not in _PLAIN_TAGS:
            node.fault = (
                "starts with !, and tags such as !secret are not supported; "
                f"use ${{NAME}} for the environment, or {syntax.QUOTE_IT}"
            )
        node.size = self._count - before
        if event.anchor:
            self._anchors[event.anchor] = node
        return node

    def _until_end(self) -> Iterator[Any]:
        while not isinstance(event := self._next(), yaml.CollectionEndEvent):
            yield event

    def _entry(self, event: Any, path: KeyPath, depth: int) -> tuple[Node, Node]:
        key = self._node(event, path, depth)
        if key.text and key.has_colon:
            path = (*path, key.text)
            self._last_key = (key.line, path)
        return key, self._node(self._next(), path, depth)

    def _fill_scalar(self, node: Node, event: Any) -> None:
        text = node.text = event.value
        start, end = event.start_mark.index, event.end_mark.index
        node.is_bare = event.style is None and event.tag is None
        node.has_colon = bool(_COLON.match(self._text, end))
        if not node.is_bare or not text:
            return
        if text[0] in syntax.CURLY_QUOTES and text[-1] in syntax.CURLY_QUOTES:
            node.fault = syntax.CURLY
        elif text != text.strip(syntax.ODD_SPACES):
            node.fault = syntax.ODD_SPACE
        elif _SWALLOWED_KEY.search(self._text, start, end):
            node.fault = f"continues into the next line; {syntax.SPACE_AFTER_COLON}"

    def _alias(self, event: Any, depth: int) -> Node:
        if node := self._anchors.get(event.anchor):
            self._admit(node.size, depth + node.height - 1)
            return node
        self._admit(1, depth)
        fault = f"starts with * but names no anchor above it; define one, or {syntax.QUOTE_IT}"
        return Node(line=self._line, fault=fault)

    def _admit(self, size: int, depth: int) -> None:
        self._count += size
        if depth > MAX_DEPTH:
            self._last_key = (0, ())
            self._stop(self._line, f"is nested more than {MAX_DEPTH} deep; check the brackets")
        if self._count > MAX_NODES:
            message = f"takes the file past {MAX_NODES} keys and values"
            self._stop(self._line, f"{message} (an anchor counts each time it is used); use fewer")
