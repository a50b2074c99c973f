"""The bytes on a device's line, recorded only while someone asks for them.

HTTP does not say when a reader has gone. So each request starts or extends a recording, which ends
KEEP_FOR seconds after the last one. Entries are numbered, and a reader asks for those after the
last that it has.
"""

import asyncio
import time
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack
from itertools import count
from typing import NamedTuple

from bridge.device import Device
from bridge.model.payloads import timestamp
from bridge.model.readings import Json
from bridge.model.unknown_bytes import PAUSE, Splitter, is_text
from bridge.profiles.messages.patterns import in_hex, quoted
from bridge.support.waiting import holds_within

KEEP_FOR = 30.0
FIRST_ENTRY_WITHIN = 2.0
MAX_ENTRIES = 500
MAX_EXPLANATION = 4096
MAX_RECORDINGS = 16


class _Entry(NamedTuple):
    seq: int
    time: float
    content: bytes | str  # a text is an explanation
    is_sent: bool = False

    def as_json(self) -> Json:
        fields: Json = {"seq": self.seq, "time": timestamp(self.time)}
        if isinstance(self.content, str):
            return fields | {"explanation": self.content}
        return fields | {
            "direction": "sent" if self.is_sent else "received",
            "bytes": in_hex(self.content),
            "text": quoted(self.content.decode("latin-1"))[1:-1],
            "is_text": is_text(self.content),
        }


class _Recording:
    def __init__(self) -> None:
        self.wanted_until = 0.0
        self._entries: deque[_Entry] = deque(maxlen=MAX_ENTRIES)
        self._numbers = count(1)
        self._device: Device | None = None
        self._watching = ExitStack()
        self._splitter = Splitter(lambda data: self._add(self._heard_at, data))
        self._heard_at = 0.0
        self._pause = PAUSE

    def follow(self, device: Device | None) -> None:
        """A reload puts a new device in the old one's place."""
        if device is not self._device:
            self._watching.close()
            self._device = device
            if device:
                self._pause = PAUSE + device.snapshot().line.seconds_for(2)
                self._watching.enter_context(device.watched(self._on_bytes, self._on_explanation))

    def newest(self) -> int:
        self._flush_after_pause()
        return self._entries[-1].seq if self._entries else 0

    def after(self, seq: int) -> Json:
        entries = [entry for entry in self._entries if entry.seq > seq]
        return {
            "entries": [entry.as_json() for entry in entries],
            "last": entries[-1].seq if entries else seq,
            "dropped": entries[0].seq - seq - 1 if entries else 0,
        }

    def _on_bytes(self, is_sent: bool, data: bytes) -> None:
        if is_sent:
            self._splitter.flush()
            self._add(time.time(), data, is_sent=True)
        else:
            self._flush_after_pause()
            self._heard_at = time.time()
            self._splitter.receive(data)

    def _on_explanation(self, text: str) -> None:
        self._splitter.flush()
        if not text.endswith(" is sent"):  # the bytes themselves follow
            self._add(time.time(), text[:MAX_EXPLANATION])

    def _flush_after_pause(self) -> None:
        if abs(time.time() - self._heard_at) > self._pause:
            self._splitter.flush()

    def _add(self, at: float, content: bytes | str, *, is_sent: bool = False) -> None:
        self._entries.append(_Entry(next(self._numbers), at, content, is_sent))


class Traffic:
    def __init__(self, find: Callable[[str], Device | None]) -> None:
        self._find = find
        self._recordings: dict[str, _Recording] = {}  # the one last asked for is last
        self._is_recording = asyncio.Event()

    async def read(self, device_id: str, after: int) -> Json:
        """The entries after number `after`. If there are none yet, it waits a moment for one."""
        recording = self._recordings.pop(device_id, None) or _Recording()
        if len(self._recordings) >= MAX_RECORDINGS:
            self._end(next(iter(self._recordings)))
        self._recordings[device_id] = recording
        recording.wanted_until = time.monotonic() + KEEP_FOR
        recording.follow(self._find(device_id))
        self._is_recording.set()
        if not 0 <= after <= recording.newest():  # it is a number of an earlier recording
            after = 0
        await holds_within(lambda: recording.newest() > after, FIRST_ENTRY_WITHIN)
        return recording.after(after)

    async def run(self) -> None:
        while await self._is_recording.wait():
            await asyncio.sleep(1)
            for device_id, recording in list(self._recordings.items()):
                if recording.wanted_until < time.monotonic():
                    self._end(device_id)
                else:
                    recording.follow(self._find(device_id))
            if not self._recordings:
                self._is_recording.clear()

    def _end(self, device_id: str) -> None:
        self._recordings.pop(device_id).follow(None)
