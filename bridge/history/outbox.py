"""The outbox: states that the broker has not yet acknowledged, on disk."""

import sqlite3
import sys
from bisect import bisect_right
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import closing, suppress
from itertools import accumulate
from pathlib import Path
from typing import NamedTuple

from bridge.history.clock_steps import (
    MAX_CLOCK_STEPS,
    ClockStep,
    save_steps,
    saved_steps,
    shift_time,
)
from bridge.history.epochs import delete_old_mark, epoch_of, read_epochs, renew_mark
from bridge.history.outbox_file import (
    ALWAYS_ALLOWED,
    OutboxFile,
    migrate,
    shrink_pages,
    size_of_entries,
)
from bridge.model.errors import StoreError
from bridge.support.logs import Log

# One commit adds and deletes no more than this, which keeps the journal under 1 MB.
COMMIT_BYTES = 128 * 1024
ROW_BYTES = 32  # what an entry takes beside its state and its device's id


class Entry(NamedTuple):
    id: int
    device: str
    payload: bytes


class Progress(NamedTuple):
    """What one commit did."""

    stored: int  # how many of the states, from the first on
    dropped: Counter[str]  # entries of each device that had to go for the size limit
    has_more_to_delete: bool


class Outbox:
    """Numbers each device's states, and keeps them in order. All but `correct_times` blocks."""

    def __init__(self, path: Path, limit: int) -> None:
        self.path = path
        self._file = OutboxFile(path)
        self._limit = limit
        self._epoch = ""  # of the file that the next three are about
        self._added_ids = range(0)  # by this process
        self._unsaved_steps: list[ClockStep] = []
        self._is_marked = False  # by this process

    def commit(
        self, states: Sequence[tuple[str, bytes]], lost: Mapping[str, int], acknowledged: int
    ) -> Progress:
        """Delete entries up to the id `acknowledged`; add `states`, after a gap for those `lost`.

        It may do only a part of this. If it stores no state, it leaves no gap either.
        """
        with self._file.connected() as database:
            self._follow_epoch()
            try:
                return self._write(database, states, lost, acknowledged)
            except sqlite3.OperationalError as error:
                # Deleting needs room in the journal. With none, only the whole file can go.
                if not (self._file.is_in_the_way(error) and _is_delivered(database, acknowledged)):
                    raise
                self._file.replace_with_empty(database)
                return Progress(0, Counter(), has_more_to_delete=True)

    def entries_after(self, entry_id: int, most: int) -> list[Entry]:
        with self._file.connected() as database:
            self._follow_epoch()
            steps = [*saved_steps(database), *self._unsaved_steps]
            epochs = read_epochs(database)
            rows = database.execute(
                "SELECT id, device, seq, state FROM entries WHERE id > ? ORDER BY id LIMIT ?",
                (entry_id, most),
            )
            entries = []
            for row_id, device, seq, state in rows:
                error = sum(s.seconds for s in steps if s.first_id <= row_id <= s.last_id)
                fields = shift_time(state, error)[:-1], epoch_of(row_id, epochs).encode(), seq
                entries.append(Entry(row_id, device, b'%s,"epoch":"%s","seq":%d}' % fields))
            return entries

    def correct_times(self, seconds: float, after_id: int) -> None:
        """Shift what this process has added after that id. The next commit makes it last."""
        first_id, last_id = max(self._added_ids.start, after_id + 1), self._added_ids.stop - 1
        if first_id <= last_id and len(self._unsaved_steps) < MAX_CLOCK_STEPS:
            self._unsaved_steps.append(ClockStep(first_id, last_id, seconds))

    def close(self) -> None:
        if self._is_marked and self._file.is_open:
            with suppress(StoreError), self._file.connected() as database:
                with database:
                    database.execute("BEGIN")
                    is_restored = renew_mark(database, self.path)
                self._on_marked(database, is_restored)
        self._file.close()

    def _follow_epoch(self) -> None:
        if self._epoch != self._file.epoch:
            self._epoch, self._added_ids, self._unsaved_steps = self._file.epoch, range(0), []
            self._is_marked = False

    def _write(
        self,
        database: sqlite3.Connection,
        states: Sequence[tuple[str, bytes]],
        lost: Mapping[str, int],
        acknowledged: int,
    ) -> Progress:
        largest_size = self._file.largest_size()
        if largest_size > ALWAYS_ALLOWED:
            shrink_pages(database)
        with database:
            database.execute("BEGIN")
            migrate(database)
            is_restored = not self._is_marked and renew_mark(database, self.path)
            deleted = _delete_oldest(database, COMMIT_BYTES, up_to=acknowledged)
            added = _add(database, _fitting(states, largest_size - size_of_entries(database)), lost)
            has_acknowledged = _oldest_id(database) <= acknowledged
            dropped = Counter[str]() if has_acknowledged else self._trim(database)
            save_steps(database, self._unsaved_steps, _oldest_id(database))
            has_more = has_acknowledged or size_of_entries(database) > self._limit
        self._unsaved_steps = []
        if not self._is_marked:
            self._on_marked(database, is_restored)
        if added:
            self._added_ids = range((self._added_ids or added).start, added.stop)
        if largest_size == ALWAYS_ALLOWED:  # so that the journal is reused, and need not grow
            with suppress(sqlite3.OperationalError):
                database.execute("PRAGMA wal_checkpoint")
        return Progress(len(added), dropped, has_more and bool(deleted or dropped))

    def _on_marked(self, database: sqlite3.Connection, is_restored: bool) -> None:
        self._is_marked = True
        delete_old_mark(database, self.path)
        if is_restored:
            self._epoch = self._file.epoch = read_epochs(database)[-1].name
            Log("history").warning(
                "%s was restored or copied, so new entries get a new `epoch`", self.path
            )

    def _trim(self, database: sqlite3.Connection) -> Counter[str]:
        dropped: Counter[str] = Counter()
        least_size = size_of_entries(database) - 2 * COMMIT_BYTES
        while (excess := size_of_entries(database) - max(self._limit, least_size)) > 0:
            # An entry frees more than its own size, and too many must not go.
            if not (some := _delete_oldest(database, excess // 4)):
                break
            dropped += some
        return dropped


def _fitting(states: Sequence[tuple[str, bytes]], room: int) -> Sequence[tuple[str, bytes]]:
    """The first states, as many as one commit may add: at least one, if there is any room."""
    if room <= 0:
        return ()
    most = min(room // 2, COMMIT_BYTES)  # a page may stay half empty
    totals = accumulate(len(device) + len(state) + ROW_BYTES for device, state in states)
    return states[: max(bisect_right(list(totals), most), 1)]


def _add(
    database: sqlite3.Connection, states: Sequence[tuple[str, bytes]], lost: Mapping[str, int]
) -> range:
    """Return the new entries' ids."""
    if not states:
        return range(0)
    sequences = Counter(dict(database.execute("SELECT device, seq FROM sequences")))
    sequences.update(lost)
    rows = []
    for device, state in states:
        sequences[device] += 1
        rows.append((device, sequences[device], state))
    database.executemany("INSERT INTO entries (device, seq, state) VALUES (?, ?, ?)", rows)
    [last_id] = database.execute("SELECT max(id) FROM entries").fetchone()
    database.executemany(
        "REPLACE INTO sequences VALUES (?, ?)",
        [(device, sequences[device]) for device in {*lost, *dict(states)}],
    )
    return range(last_id + 1 - len(rows), last_id + 1)


def _delete_oldest(
    database: sqlite3.Connection, size: int, up_to: int = sys.maxsize
) -> Counter[str]:
    """Delete until `size` bytes have gone, and at least one entry. Count them by device."""
    deleted: Counter[str] = Counter()
    last_id = 0
    query = "SELECT id, device, length(state) FROM entries WHERE id <= ? ORDER BY id"
    with closing(database.execute(query, (up_to,))) as oldest:
        for last_id, device, length in oldest:  # noqa: B007
            deleted[device] += 1
            if (size := size - len(device) - length - ROW_BYTES) <= 0:
                break
    database.execute("DELETE FROM entries WHERE id <= ?", (last_id,))
    return deleted


def _oldest_id(database: sqlite3.Connection) -> int:
    return database.execute("SELECT min(id) FROM entries").fetchone()[0] or sys.maxsize


def _is_delivered(database: sqlite3.Connection, acknowledged: int) -> bool:
    [newest_id] = database.execute("SELECT max(id) FROM entries").fetchone()
    return newest_id is not None and newest_id <= acknowledged
