"""When a device's command gets its turn, and which commands are repeats of earlier ones."""

import asyncio
import time
from collections.abc import AsyncIterator, Coroutine, Hashable
from contextlib import asynccontextmanager
from functools import partial
from typing import Any, TypeVar, cast

from bridge.model.commands import Status
from bridge.model.errors import RefusedError
from bridge.model.readings import Json
from bridge.ports.link import Link

MAX_WAITING = 16
DUPLICATE_WITHIN = 60.0
MAX_REMEMBERED = 4096  # more than any bus can carry in that time
MAX_REPEATS = 256  # that wait for the first one's result
CLEAN_UP_WITHIN = 0.25

Result = TypeVar("Result")


class CommandQueue:
    """Lets one device's commands, and its driver's own procedures, run one at a time."""

    def __init__(self, link: Link) -> None:
        self.why_closed = ""
        self._link = link
        self._one_at_a_time = asyncio.Lock()
        self._tasks: set[asyncio.Task[Any]] = set()
        self._queued: set[asyncio.Task[Any]] = set()  # those that wait for their turn, or have it
        self._firsts: dict[Hashable, asyncio.Task[Json]] = {}  # by command, id and value
        self._repeats = 0
        self._closed = asyncio.Event()
        self._end_by = 0.0  # once it is closed

    @property
    def has_room_for_procedure(self) -> bool:
        return len(self._tasks) - self._repeats <= 2 * MAX_WAITING

    def check_room(self) -> None:
        if len(self._queued) > MAX_WAITING:  # one of them runs
            raise RefusedError(f"{MAX_WAITING} commands are already waiting for this device")

    def start(self, work: Coroutine[None, None, Result]) -> asyncio.Task[Result]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    async def earlier_result(self, key: Hashable) -> Json | None:
        """The result of the first command with this key. With none, the caller is that first."""
        if first := self._firsts.get(key):
            if self._repeats >= MAX_REPEATS and not first.done():
                raise RefusedError(
                    "the command was repeated too often, and its first run has not ended"
                )
            self._repeats += 1
            try:
                return await first
            finally:
                self._repeats -= 1
        if len(self._firsts) >= MAX_REMEMBERED:
            raise RefusedError("too many commands within a minute")
        self._firsts[key] = task = _current_task()
        task.add_done_callback(partial(self._forget_later, key))
        return None

    def _forget_later(self, key: Hashable, task: asyncio.Task[Json]) -> None:
        if task.cancelled() or task.result()["status"] is Status.REFUSED:
            del self._firsts[key]  # nothing was sent, so a repeat is a new try
        else:
            task.get_loop().call_later(DUPLICATE_WITHIN, self._firsts.pop, key)

    @asynccontextmanager
    async def turn(self, within: float | None) -> AsyncIterator[None]:
        """Hold the bus. Raises RefusedError if that takes too long, or the queue is closed."""
        self._queued.add(task := _current_task())
        try:
            async with (
                asyncio.timeout(within) as deadline,
                self._one_at_a_time,
                self._link.turn(urgent=True),
            ):
                deadline.reschedule(None)
                if self.why_closed:
                    raise RefusedError(self.why_closed)
                yield
        except TimeoutError:
            raise RefusedError(f"it has waited {within:g} s") from None
        except asyncio.CancelledError:
            if not self.why_closed:
                raise
            raise RefusedError(self.why_closed) from None
        finally:
            self._queued.discard(task)

    def close(self, why: str, grace: float) -> None:
        """From now on no command is sent, not even one that is waiting."""
        end_by = time.monotonic() + grace
        self._end_by = min(end_by, self._end_by) if self.why_closed else end_by
        self.why_closed = why
        self._closed.set()

    async def run(self) -> None:
        """Return when the queue is closed and each command has its result."""
        await self._closed.wait()
        while self._tasks and time.monotonic() < self._end_by:
            await asyncio.wait(self._tasks, timeout=CLEAN_UP_WITHIN)
        for _ in range(2):  # a cancelled procedure may try to clean up
            for task in self._queued:
                task.cancel()
            if self._tasks:
                await asyncio.wait(self._tasks, timeout=CLEAN_UP_WITHIN)


def _current_task() -> asyncio.Task[Any]:
    return cast(asyncio.Task[Any], asyncio.current_task())
