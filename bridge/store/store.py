"""`store.json`: what the bridge has learnt about its instruments, and what it has announced."""

import asyncio
import fcntl
import os
import threading
import zlib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, cast

import orjson

from bridge.model.errors import BridgeError, StoreError
from bridge.model.readings import Json
from bridge.store.files import NewerFormatError, replace_durably, set_aside
from bridge.support.logs import Log
from bridge.support.problems import Problems
from bridge.support.waiting import backing_off, in_thread

FORMAT = 3
LAZY_SAVE_AFTER = 3600.0  # so that a value which always changes costs 24 writes a day
LONGEST_RETRY = 5.0
SAVE_WITHIN = 5.0  # a command holds its bus while it saves


def _migrated(content: Json, version: int) -> Json:
    """The content of an older file, in today's format."""
    if version < 2:
        content = {**content, "commands": {}, "scanned": {}}
    if version < 3:  # `identity.py` gives each record the place of the device that has its id
        devices = {name: {**record, "place": None} for name, record in content["devices"].items()}
        content = {**content, "devices": devices}
    return content


def _checksum(content: Json) -> int:
    return zlib.crc32(orjson.dumps(content, option=orjson.OPT_SORT_KEYS))


class Store:
    """The facts that must survive a restart, handed out in parts as `Memory`.

    It holds everything in memory, so a disk that is full or read-only stops only the writing.
    """

    def __init__(self, folder: Path | None) -> None:
        """With no folder, nothing is kept."""
        self.folder = folder
        self._path = folder and folder / "store.json"
        self._content: Json = {"devices": {}, "announced": {}, "commands": {}, "scanned": {}}
        self._log = Log("store")
        self.problems = Problems(self._log)
        self._changed = asyncio.Event()
        self._lazy_save: asyncio.TimerHandle | None = None
        self._one_save = asyncio.Lock()
        self._one_write = threading.Lock()  # a cancelled save leaves its thread running
        self._lock: int | None = None
        self._is_damaged = False
        self._ours: list[bytes] = []  # what the file may hold if nobody else has written it
        if self._path:
            self._lock_folder(self._path.parent)
            self._load(self._path)

    @property
    def announced(self) -> "Memory":
        """What is retained on the broker, so that it can be cleared later."""
        return Memory(self, self._content["announced"])

    @property
    def commands(self) -> "Memory":
        """The retained commands that have run, so that none runs twice."""
        return Memory(self, self._content["commands"])

    def scanned(self, device_id: str) -> "Memory":
        """What a scan found for a device with `driver: auto`."""
        return Memory(self, self._content["scanned"].setdefault(device_id, {}))

    @property
    def devices(self) -> dict[str, Json]:
        """Each device's record, by its id. `identity.py` says which instrument it is about."""
        return cast(dict[str, Json], self._content["devices"])

    def device(self, device_id: str, driver: str) -> tuple["Memory", "Memory"]:
        """The driver's own facts, and what the instrument has been seen to send."""
        empty: Json = {"driver": driver, "place": None, "facts": {}, "seen": {}}
        record = self.devices.setdefault(device_id, empty)
        return Memory(self, record["facts"]), Memory(self, record["seen"])

    def forget(self, device_id: str) -> Json:
        """Drop and return a device's record, with its `scanned` if it has that.

        Its retained commands stay on record, since forgetting one would let it run again.
        """
        dropped: Json = self.devices.pop(device_id, {})
        if scanned := self._content["scanned"].pop(device_id, None):
            dropped["scanned"] = scanned
        return dropped

    def save_soon(self) -> None:
        self._changed.set()

    def save_lazily(self) -> None:
        """With the next save, at the stop, or else within an hour."""
        if self._path and not self._lazy_save:
            self._lazy_save = asyncio.get_running_loop().call_later(LAZY_SAVE_AFTER, self.save_soon)

    async def save(self) -> None:
        if self._path is None:
            return
        if self._lazy_save:
            self._lazy_save.cancel()
            self._lazy_save = None
        try:
            async with asyncio.timeout(SAVE_WITHIN), self._one_save:
                await in_thread(partial(self._write, self._path, self._text()))
        except OSError as error:
            cause = f"cannot write to {self._path.parent}: {error.strerror or 'the disk hangs'}"
            self.problems.report("write", f"{cause}; commands that must be stored are refused")
            self._changed.set()
            raise StoreError(cause) from None
        except BridgeError:
            self._changed.set()  # so that `run` meets it too, and ends the bridge
            raise
        self.problems.resolve("write", "state_dir can be written again")

    async def run(self) -> None:
        while await self._changed.wait():
            async for attempt in backing_off(StoreError, 0.5, LONGEST_RETRY):
                with attempt:
                    await self._save_changes()

    async def flush(self) -> None:
        if self._changed.is_set() or self._lazy_save:
            with suppress(StoreError):
                await self._save_changes()

    def close(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    async def _save_changes(self) -> None:
        self._changed.clear()
        try:
            await self.save()
        except asyncio.CancelledError:
            self._changed.set()
            raise

    def _text(self) -> bytes:
        document = {"version": FORMAT, "checksum": _checksum(self._content), **self._content}
        return orjson.dumps(document, option=orjson.OPT_INDENT_2 | orjson.OPT_APPEND_NEWLINE)

    def _write(self, path: Path, text: bytes) -> None:
        # Giving up early keeps threads from piling up behind a disk that hangs.
        if not self._one_write.acquire(timeout=SAVE_WITHIN / 4):
            raise TimeoutError
        try:
            on_disk = [path.read_bytes()] if path.exists() else []
            if on_disk and on_disk[0] not in self._ours:
                raise BridgeError(
                    f"{path} has appeared or changed under the bridge, as when a volume is "
                    "mounted late. It was left untouched; start the bridge again to use it"
                )
            self._clear_damage(path)
            self._ours = [*on_disk, text]
            replace_durably(path, text)
        finally:
            self._one_write.release()

    def _lock_folder(self, folder: Path) -> None:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._lock = os.open(folder, os.O_RDONLY)
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self.close()
            raise StoreError(
                f"a bridge with the same id is running, and uses {folder}; stop it first"
            ) from None
        except OSError:
            self.save_soon()  # that save fails too, and logs the cause

    def _load(self, path: Path) -> None:
        try:
            self._ours = [path.read_bytes()]
            document = orjson.loads(self._ours[0])
            version, checksum = document.pop("version"), document.pop("checksum", None)
            if version > FORMAT:
                raise NewerFormatError(path, version, FORMAT)
            self._is_damaged = checksum != _checksum(document)
            document = _migrated(document, version)
        except (FileNotFoundError, NotADirectoryError):
            return
        except OSError as error:
            # Without its stored addresses, one instrument could be taken for another.
            raise StoreError(f"cannot read {path}: {error.strerror}") from None
        except (ValueError, LookupError, TypeError, AttributeError):
            self._is_damaged = True
        if not self._is_damaged:
            self._content = document
            return
        self._log.error(
            "%s is damaged, so changed addresses and rates are forgotten; `scan` finds them", path
        )
        with suppress(OSError):  # tried again before any write
            self._clear_damage(path)

    def _clear_damage(self, path: Path) -> None:
        if self._is_damaged and path.exists():
            self._log.warning("the damaged store was set aside as %s", set_aside(path))
        self._is_damaged = False


class Memory:
    """One part of the store: JSON values by name."""

    def __init__(self, store: Store, facts: Json) -> None:
        self._store = store
        self._facts = facts

    def get(self, key: str) -> Any:
        return self._facts.get(key)

    def __contains__(self, key: str) -> bool:
        return key in self._facts

    def __iter__(self) -> Iterator[str]:
        """The keys, oldest first."""
        return iter(list(self._facts))

    def remove(self, key: str) -> None:
        if key in self._facts:
            del self._facts[key]
            self._store.save_soon()

    def note(self, /, **facts: Any) -> None:
        if self._would_change(facts):
            self._facts.update(facts)
            self._store.save_soon()

    def note_lazily(self, /, **facts: Any) -> None:
        """As `note`, for facts that change all the time."""
        if self._would_change(facts):
            self._facts.update(facts)
            self._store.save_lazily()

    async def save(self, /, **facts: Any) -> None:
        before = {key: self._facts[key] for key in facts if key in self._facts}
        self._facts.update(facts)
        try:
            await self._store.save()
        except BridgeError:
            for key in facts:
                del self._facts[key]
            self._facts.update(before)
            raise

    def _would_change(self, facts: Mapping[str, Any]) -> bool:
        return not facts.items() <= self._facts.items()
