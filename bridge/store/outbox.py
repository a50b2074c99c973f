"""`history.sqlite3`: states that the broker has not yet acknowledged. Every call blocks."""

import sqlite3
import threading
import uuid
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from bridge.model.errors import StoreError
from bridge.store.files import NewerFormatError, set_aside

FORMAT = 1
EMPTY_PAGES = 6  # what the tables below take with no entry
SCHEMA = """
    PRAGMA auto_vacuum = FULL;
    BEGIN;
    CREATE TABLE entries (
        id INTEGER PRIMARY KEY AUTOINCREMENT, device TEXT NOT NULL,
        seq INTEGER NOT NULL, state BLOB NOT NULL
    );
    CREATE TABLE sequences (device TEXT PRIMARY KEY, seq INTEGER NOT NULL) WITHOUT ROWID;
    CREATE TABLE epoch (epoch TEXT NOT NULL);
    INSERT INTO epoch VALUES ('{epoch}');
    PRAGMA user_version = {version};
    COMMIT;
"""
TUNING = """
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = FULL;
    PRAGMA wal_autocheckpoint = 128;
    PRAGMA journal_size_limit = 524288;
"""


class NewEpochError(StoreError):
    """The call did nothing, and the next will use another file, in which ids begin anew."""


class Entry(NamedTuple):
    id: int
    device: str
    payload: bytes


class Outbox:
    def __init__(self, path: Path, limit: int) -> None:
        self.path = path
        self._limit = limit
        self._database: sqlite3.Connection | None = None
        self._epoch = b""
        self._one_call = threading.RLock()

    def commit(
        self, states: Sequence[tuple[str, bytes]], lost: Mapping[str, int], acknowledged: int
    ) -> Counter[str]:
        """Add `states`, after a gap for those `lost`; drop entries up to the id `acknowledged`.

        Returns how many entries of each device had to go for the size limit.
        """
        with self._one_call, self._connected() as database, database:
            database.execute("DELETE FROM entries WHERE id <= ?", (acknowledged,))
            sequences = Counter(dict(database.execute("SELECT device, seq FROM sequences")))
            sequences.update(lost)
            rows = []
            for device, state in states:
                sequences[device] += 1
                rows.append((device, sequences[device], state))
            database.executemany("INSERT INTO entries (device, seq, state) VALUES (?, ?, ?)", rows)
            database.executemany(
                "REPLACE INTO sequences VALUES (?, ?)",
                [(device, sequences[device]) for device in {*lost, *dict(states)}],
            )
            return self._trim(database)

    def entries_after(self, entry_id: int, most: int) -> list[Entry]:
        with self._one_call, self._connected() as database:
            rows = database.execute(
                "SELECT id, device, seq, state FROM entries WHERE id > ? ORDER BY id LIMIT ?",
                (entry_id, most),
            )
            return [
                Entry(row_id, device, b'%s,"epoch":"%s","seq":%d}' % (state[:-1], self._epoch, seq))
                for row_id, device, seq, state in rows
            ]

    def close(self) -> None:
        with self._one_call:
            if self._database:
                self._database.close()
                self._database = None

    def _trim(self, database: sqlite3.Connection) -> Counter[str]:
        dropped: Counter[str] = Counter()
        while (excess := self._size(database) - self._limit) > 0:
            last_id = None
            oldest = database.execute("SELECT id, device, length(state) FROM entries ORDER BY id")
            for last_id, device, size in oldest:  # noqa: B007
                dropped[device] += 1
                # An entry frees more than its own size, and too many must not go.
                if (excess := excess - 4 * size) <= 0:
                    break
            oldest.close()
            if last_id is None:
                break
            database.execute("DELETE FROM entries WHERE id <= ?", (last_id,))
        return dropped

    @staticmethod
    def _size(database: sqlite3.Connection) -> int:
        pages, free, page_size = (
            _pragma(database, name) for name in ("page_count", "freelist_count", "page_size")
        )
        return (pages - free - EMPTY_PAGES) * page_size

    @contextmanager
    def _connected(self) -> Iterator[sqlite3.Connection]:
        try:
            try:
                yield self._database or self._open()
            except sqlite3.Error as error:
                self.close()
                code = getattr(error, "sqlite_errorcode", 0) & 0xFF
                # A plain SQLITE_ERROR from statements as fixed as ours is a missing table.
                if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR):
                    aside = set_aside(self.path, "-wal", "-shm")
                    self._epoch = b""
                    raise NewEpochError(
                        f"the history outbox is damaged ({error}) and was set aside as {aside}"
                    ) from None
                raise StoreError(f"cannot write to {self.path}: {error}") from None
        except OSError as error:
            raise StoreError(f"cannot write to {self.path}: {error.strerror}") from None

    def _open(self) -> sqlite3.Connection:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self._database = database = sqlite3.connect(self.path, check_same_thread=False, timeout=1)
        version = _pragma(database, "user_version")
        if version > FORMAT:
            self.close()
            raise NewerFormatError(self.path, version, FORMAT)
        if version == 0:
            database.executescript(SCHEMA.format(epoch=uuid.uuid4().hex, version=FORMAT))
        database.executescript(TUNING)
        before = self._epoch
        self._epoch = database.execute("SELECT epoch FROM epoch").fetchone()[0].encode()
        if before not in (b"", self._epoch):
            raise NewEpochError(f"{self.path} was deleted or replaced")
        return database


def _pragma(database: sqlite3.Connection, name: str) -> int:
    return int(database.execute(f"PRAGMA {name}").fetchone()[0])
