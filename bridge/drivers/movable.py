"""A setting that decides whether the instrument is heard at all: its address or baud rate."""

from collections.abc import Awaitable, Callable
from typing import TypeVar

from bridge.drivers.base import Memory
from bridge.model.errors import NoReplyError

Answer = TypeVar("Answer")


class Movable:
    """The intent is stored before a change is sent, so a crash leaves two places to look."""

    def __init__(self, key: str, configured: int, memory: Memory) -> None:
        self._key = key
        self._configured = configured
        self._memory = memory
        self.current = configured
        self.intended: int | None = None
        stored = memory.get(key)
        if stored and stored["configured"] == configured:
            self.current, self.intended = stored["current"], stored["intended"]
        elif stored:
            # The user has edited the key. Undoing that edit must not revive the old value.
            memory.note(**{key: None})

    @property
    def candidates(self) -> list[int]:
        return [self.current] if self.intended is None else [self.intended, self.current]

    async def intend(self, value: int) -> None:
        await self._memory.save(**self._record(self.current, value))
        self.intended = value

    async def find(self, ask: Callable[[int], Awaitable[Answer]]) -> Answer:
        """Ask wherever the instrument may be, and settle on where it answers."""
        *first_choices, last_choice = self.candidates
        for value in first_choices:
            try:
                return self._settle(value, await ask(value))
            except NoReplyError:
                continue
        return self._settle(last_choice, await ask(last_choice))

    def _settle(self, value: int, answer: Answer) -> Answer:
        if self.intended is not None:
            self.current, self.intended = value, None
            self._memory.note(**self._record(value, None))
        return answer

    def _record(self, current: int, intended: int | None) -> dict[str, object]:
        record = {"configured": self._configured, "current": current, "intended": intended}
        return {self._key: record}

    def overrides(self) -> list[str]:
        if self.candidates == [self._configured]:
            return []
        stored = " or ".join(map(str, self.candidates))
        return [f"the stored {self._key} {stored} instead of the configured {self._configured}"]
