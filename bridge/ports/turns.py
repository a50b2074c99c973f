"""A lock that lets commands go ahead of polls, but not for ever."""

import asyncio
import time
from collections import deque

# Commands to two devices can follow each other without a gap. The devices that are not polled
# meanwhile stay online, with old values.
LONGEST_OVERTAKING = 5.0


class Turns:
    def __init__(self) -> None:
        self.is_taken = False
        self._urgent: deque[asyncio.Future[None]] = deque()
        self._ordinary: deque[asyncio.Future[None]] = deque()
        self._overtaken_since: float | None = None

    async def acquire(self, *, urgent: bool) -> None:
        if not self.is_taken:
            self.is_taken = True
            return
        turn = asyncio.get_running_loop().create_future()
        (self._urgent if urgent else self._ordinary).append(turn)
        try:
            await turn
        except asyncio.CancelledError:
            if not turn.cancelled():  # it had just been handed to us
                self.release()
            raise

    def release(self) -> None:
        if not (self._urgent and self._ordinary):
            self._overtaken_since = None
        elif self._overtaken_since is None:
            self._overtaken_since = time.monotonic()
        elif time.monotonic() - self._overtaken_since > LONGEST_OVERTAKING:
            self._urgent += self._ordinary
            self._ordinary.clear()
            self._overtaken_since = None
        while queue := self._urgent or self._ordinary:
            turn = queue.popleft()
            if not turn.cancelled():
                turn.set_result(None)
                return
        self.is_taken = False
