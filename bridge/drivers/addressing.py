"""Changing an instrument's address or baud rate without losing the instrument.

The obvious way is to send the change, and to use the new value once it is acknowledged. That
loses instruments: the acknowledgement can be lost, the bridge can be killed before it has stored
the value, and an instrument may move at once, seconds later, or at its next power-up. So:

1. Check that nothing is configured at the new address, and that nothing answers there.
2. Store the new value as a *candidate*, and only then send it.
3. Look for the instrument at the new value. Only an answer from there makes the result `ok`.
4. From then on, ask each candidate whenever the current value is silent.

A candidate stays until the instrument is heard there, refuses it, or accepts a later change.
"""

import itertools
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TypeVar

from bridge.drivers.base import Context
from bridge.model.commands import CONFIRMED, Outcome, Status
from bridge.model.errors import InstrumentError, NoReplyError, RefusedError, UnreadableReplyError
from bridge.model.readings import Json

Answer = TypeVar("Answer")
# Reads from the instrument at one address or rate. Raises NoReplyError if it is not there.
Ask = Callable[[int], Awaitable[Answer]]
Send = Callable[[int, int], Awaitable[object]]  # takes the old address and the new one

MAX_CANDIDATES = 4
SILENT_PROBES = 2  # so that one lost reply does not make an address look free
MAX_PROBES = 4
MOVE_WITHIN = 5.0  # an instrument that moves later is followed by the polls
BETWEEN_LOOKS = 0.5
MAX_LOOKS = 11
RESULT_WITHIN = 10.0  # seconds for the whole change; or so many timeouts, if that is longer


class TrackedSetting:
    """An address or baud rate: where the instrument was last heard, and where it may move to."""

    def __init__(self, key: str, configured: int, context: Context) -> None:
        self._key = key
        self._configured = configured
        self._context = context
        self.current = configured
        self.candidates: list[int] = []  # the newest first
        stored = context.memory.get(key)
        if stored and stored["configured"] == configured:
            self.current, *self.candidates = values_in(stored)
        elif stored:
            # The user has edited the key. Undoing that edit must not revive the old value.
            context.memory.note(**{key: None})
            if dropped := " or ".join(str(v) for v in values_in(stored) if v != configured):
                context.log.warning(
                    "`%s` is now %d, so the stored %s %s is dropped", key, configured, key, dropped
                )

    async def find(self, ask: Ask[Answer]) -> Answer:
        """Ask at the current value; if that is silent, follow the instrument to a candidate."""
        try:
            return await ask(self.current)
        except NoReplyError:
            for candidate in self._candidates_to_ask():
                with suppress(NoReplyError):
                    await ask(candidate)
                    return await self._follow(candidate, ask)
            raise

    async def locate(self, ask: Ask[object]) -> int:
        """Where to send a command. Asks only if the instrument may have moved."""
        if self.candidates:
            await self.find(ask)
        return self.current

    async def add_candidate(self, value: int) -> None:
        """Call this before `value` is sent. Raises StoreError, with nothing changed."""
        candidates = [value, *(other for other in self.candidates if other != value)]
        if len(candidates) > MAX_CANDIDATES:
            raise RefusedError(
                f"the last {MAX_CANDIDATES} changes were not confirmed; "
                f"first set the {self._key} to its present value, {self.current}"
            )
        await self._context.memory.save(**self._facts(self.current, candidates))
        self.candidates = candidates

    def accepted(self, value: int) -> None:
        """The instrument has taken `value`, which replaces all that it was sent before."""
        self._update(self.current, [] if value == self.current else [value])

    def heard_at(self, value: int) -> None:
        """The instrument answers at `value`. What it was sent after that may still take effect."""
        sent_later = itertools.takewhile(lambda other: other != value, self.candidates)
        if value != self.current:
            self._context.log.info("the instrument now answers at %s %d", self._key, value)
            self._update(value, list(sent_later))

    async def has_moved_to(self, candidate: int, ask: Ask[object]) -> bool:
        """Ask at `candidate` alone. Just after a change was sent, an answer there is ours."""
        with suppress(NoReplyError):
            await ask(candidate)
            self.heard_at(candidate)
        return self.current == candidate

    def overrides(self) -> list[str]:
        key, current, lines = self._key, self.current, []
        if current != self._configured:
            lines.append(f"the stored {key} {current} instead of the configured {self._configured}")
        if candidates := " or ".join(map(str, self.candidates)):
            lines.append(f"the unconfirmed {key} {candidates} whenever {current} is silent")
        return lines

    def _candidates_to_ask(self) -> list[int]:
        return list(self.candidates)

    async def _follow(self, candidate: int, ask: Ask[Answer]) -> Answer:
        """Ask both again, in case one reply was lost and another instrument is at `candidate`."""
        try:
            answer = await ask(self.current)
        except NoReplyError:
            answer = await ask(candidate)
            self.heard_at(candidate)
        else:
            self._context.log.warning(
                "another instrument answers at %s %d, where this one was told to move. "
                "The bridge no longer tries there; set the %s again to cancel that change",
                *(self._key, candidate, self._key),
            )
            self._drop(candidate)
        return answer

    def _drop(self, candidate: int) -> None:
        self._update(self.current, [other for other in self.candidates if other != candidate])

    def _update(self, current: int, candidates: list[int]) -> None:
        self.current, self.candidates = current, candidates
        self._context.memory.note(**self._facts(current, candidates))

    def _facts(self, current: int, candidates: list[int]) -> dict[str, object]:
        newest = candidates[0] if candidates else None
        record = {"configured": self._configured, "current": current, "intended": newest}
        return {self._key: {**record, "earlier": candidates[1:]} if candidates[1:] else record}


def values_in(fact: Json) -> list[int]:
    """From what a TrackedSetting stores: the current value, and then the candidates."""
    values = fact["current"], fact["intended"], *fact.get("earlier", ())
    return [value for value in values if value is not None]


class BusAddress(TrackedSetting):
    """An address on a shared bus, and the procedure that changes it.

    A driver keeps it as `self.address`, where its neighbours of the same `protocol` look for it.
    """

    def __init__(self, protocol: str, configured: int, context: Context) -> None:
        super().__init__("address", configured, context)
        self.protocol = protocol

    async def find(self, ask: Ask[Answer]) -> Answer:
        self._check_not_shared(self.current)
        try:
            return await super().find(ask)
        except NoReplyError:
            for candidate in self.candidates:
                self._check_not_shared(candidate)
            raise

    async def change(self, new: int, probe: Ask[object], send: Send) -> Outcome:
        """Move the instrument. The result is `ok` only once it answers at `new`.

        `probe(address)` returns on any reply from there. `send(old, new)` returns on the
        acknowledgement, and raises NoReplyError without one, or InstrumentError on a refusal.
        """
        if self._is_a_neighbours(new):
            raise RefusedError(f"another configured device has address {new}")
        timeout = self._context.link.timeout
        # This leaves time for the last look, for a question to the old address, and a spare one.
        last_look_by = time.monotonic() + RESULT_WITHIN * max(timeout, 1) - 3 * timeout
        old = await self.locate(probe)
        if new == old:
            return await self._stay(probe, send)
        await self._check_free(new, probe)
        was_candidate = new in self.candidates
        await self.add_candidate(new)
        sent_at = time.monotonic()
        try:
            if sent_at > last_look_by:
                raise RefusedError("the checks before the change took too long; try again")
            await send(old, new)
        except NoReplyError:
            acknowledged = False
        except (InstrumentError, RefusedError):
            if not was_candidate:
                self._drop(new)
            raise
        else:
            acknowledged = True
            self.accepted(new)
        if await self._arrives(new, probe, min(sent_at + MOVE_WITHIN, last_look_by)):
            return CONFIRMED
        return await self._unconfirmed(new, probe, acknowledged)

    async def _stay(self, probe: Ask[object], send: Send) -> Outcome:
        if self.candidates:  # the instrument may be holding one for its next power-up
            await send(self.current, self.current)
            self.accepted(self.current)
        await probe(self.current)
        return CONFIRMED

    async def _check_free(self, new: int, probe: Ask[object]) -> None:
        if any(new in other.candidates for other in self._neighbours()):
            raise RefusedError(
                f"another configured device may still move to address {new}; "
                "to cancel that, set its address to the one that it has now"
            )
        await self._context.memory.save()  # so that a full disk refuses before anything is sent
        silences = 0
        for _ in range(MAX_PROBES):
            try:
                await probe(new)
            except UnreadableReplyError:
                silences = 0
            except NoReplyError:
                silences += 1
            else:
                raise RefusedError(f"something on the bus already answers at address {new}")
            if silences == SILENT_PROBES:
                return
        raise RefusedError(f"address {new} may be in use: asking there gets unreadable replies")

    async def _arrives(self, new: int, probe: Ask[object], last_look_at: float) -> bool:
        link = self._context.link
        for _ in range(MAX_LOOKS):
            is_last = time.monotonic() >= last_look_at
            if await self.has_moved_to(new, probe) or is_last:
                break
            # No look may be under way when the last one is due.
            left = max(last_look_at - time.monotonic(), 0)
            await link.pause(BETWEEN_LOOKS if left > BETWEEN_LOOKS + link.timeout else left)
        return self.current == new

    async def _unconfirmed(self, new: int, probe: Ask[object], acknowledged: bool) -> Outcome:
        try:
            await probe(self.current)
        except NoReplyError:
            if await self.has_moved_to(new, probe):
                return CONFIRMED
            raise InstrumentError(
                f"the instrument answers at neither {new} nor {self.current}; "
                "the bridge keeps trying both"
            ) from None
        still = f"still answers at address {self.current}"
        if not acknowledged:
            raise InstrumentError(f"the instrument {still}; the bridge follows it if it moves")
        return Outcome(
            Status.SENT,
            f"the instrument accepted address {new}, but {still}. "
            "It may move at its next power-up; the bridge will follow it",
        )

    def _candidates_to_ask(self) -> list[int]:
        return [each for each in self.candidates if not self._is_a_neighbours(each)]

    def _check_not_shared(self, address: int) -> None:
        if self._is_a_neighbours(address):
            raise InstrumentError(
                f"another device on this bus also has address {address}. One of them was "
                "moved there by a command; correct the configuration, or use `forget`"
            )

    def _is_a_neighbours(self, address: int) -> bool:
        return any(other.current == address for other in self._neighbours())

    def _neighbours(self) -> list["BusAddress"]:
        others = (getattr(driver, "address", None) for driver in self._context.neighbours())
        return [o for o in others if isinstance(o, BusAddress) and o.protocol == self.protocol]
