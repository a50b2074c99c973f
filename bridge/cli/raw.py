"""`watch` with no driver: what an unknown instrument sends, in the form that a profile takes."""

import asyncio
import re
import shlex
import sys
import time
from argparse import Namespace

import yaml

from bridge.model.errors import UsageError
from bridge.model.unknown_bytes import PAUSE, Splitter, is_text
from bridge.ports.bus import Bus
from bridge.profiles.messages.patterns import from_hex, from_text, in_hex, quoted
from bridge.support.waiting import is_set_within

BYTES_PER_ROW = 32


class RawView:
    """Prints bytes as quoted lines of text, or in hex with a new row after each pause."""

    def __init__(self, *, always_hex: bool) -> None:
        self.has_bytes = False
        self._always_hex = always_hex
        self._splitter = Splitter(self._print, self._is_text)

    async def run(self, bus: Bus, request: bytes | None, every: float) -> None:
        """Runs until it is cancelled."""
        unread, arrived = bytearray(), asyncio.Event()

        def receive(data: bytes, _now: float) -> None:
            """Prints nothing, since an error in the bus's callback would not end the command."""
            unread.extend(data)
            arrived.set()

        await bus.opened.wait()
        print(f"Listening at {bus.line}. Press Ctrl-C to stop.", file=sys.stderr)
        next_request = time.monotonic()
        with bus.tapped(receive):
            while True:
                if request and time.monotonic() >= next_request and bus.opened.is_set():
                    self.flush()
                    bus.write(request)
                    self._print(request, prefix="sent ")
                    next_request = time.monotonic() + max(every, PAUSE)
                if await is_set_within(arrived, PAUSE + bus.line.seconds_for(2)):
                    arrived.clear()
                    self.has_bytes = True
                    self._splitter.receive(bytes(unread))
                    unread.clear()
                else:
                    self.flush()

    def flush(self) -> None:
        self._splitter.flush()

    def _is_text(self, data: bytes) -> bool:
        return not self._always_hex and is_text(data)

    def _print(self, data: bytes, prefix: str = "") -> None:
        if self._is_text(data):
            text = quoted(data.decode("latin-1"))
        else:
            rows = range(0, len(data), BYTES_PER_ROW)
            text = "\n".join(in_hex(data[start : start + BYTES_PER_ROW]) for start in rows)
        print(prefix + text, flush=True)


def request_of(args: Namespace) -> bytes | None:
    """`--send` is written as in a profile: hex with `--hex`, else text with its escapes."""
    if args.send is None:
        return None
    try:
        if args.hex:
            return from_hex(args.send)
        # YAML reads the escapes, as in a profile. Bare quotes and line ends get theirs first.
        escaped = re.sub(r'\\.|"', lambda m: r"\"" if m[0] == '"' else m[0], args.send)
        escaped = escaped.replace("\r", r"\r").replace("\n", r"\n")
        return from_text(yaml.safe_load(f'"{escaped}"'))
    except yaml.YAMLError:
        raise UsageError(r"--send has an unknown escape; use \r, \n, \xNN or \\") from None
    except ValueError as error:
        raise UsageError(f"--send {error}") from None


def line_end_advice(args: Namespace, request: bytes | None) -> str:
    if args.hex or not request or not request.isascii() or not request.decode().isprintable():
        return ""
    ends = " or ".join(shlex.quote(args.send + end) for end in (r"\r", r"\r\n"))
    return f"The request has no line end, which most instruments need. Try --send {ends}."
