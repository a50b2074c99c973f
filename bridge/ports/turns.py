"""A lock that lets commands go ahead of polls."""

import asyncio
from collections import deque


class Turns:
    def __init__(self) -> None:
        self.is_taken = False
        self._urgent: deque[asyncio.Future[None]] = deque()
        self._ordinary: deque[asyncio.Future[None]] = deque()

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
        while queue := self._urgent or self._ordinary:
            turn = queue.popleft()
            if not turn.cancelled():
                turn.set_result(None)
                return
        self.is_taken = False
