"""The one owner of a port: it keeps it open, and hands out what arrives.

A lost port is opened again, ever less often. After a server's own close (`server_closes.py`) it is
opened at once, or when the next request needs it.

Waking up costs more CPU than decoding. So a fast port is read on a timer, several samples at once,
unless a device needs each byte as it comes.
"""

import asyncio
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Protocol

from bridge.model.errors import PortError
from bridge.model.line import Line
from bridge.model.text import printable
from bridge.ports.conversation import Conversation
from bridge.ports.port import READ_SIZE, Port, open_port
from bridge.ports.server_closes import CLOSE_WITHIN, ServerCloses
from bridge.ports.turns import Turns
from bridge.support.clock import FOR_EVER, LONG_AGO
from bridge.support.logs import Log
from bridge.support.problems import Problems
from bridge.support.timers import SharedTimer
from bridge.support.waiting import backing_off, in_thread, is_set_within

FIRST_RETRY = 0.1
LONGEST_RETRY = 4.0
RECOVERED_AFTER = 1.0
CHECK_EVERY = 2.5
SHORTEST_SILENCE = 10.0  # before a serial server is taken to have vanished
FULL_READ = READ_SIZE * 3 // 4  # after so many bytes at once, no more are left waiting
BACKLOG = 512  # bytes in one read; a port that is read at once has this many only if we are late
FOREIGN_READS_TO_WARN = 2
MASTER_GONE_AFTER = 3600.0
SECOND_MASTER = (
    "a second master sends requests on this line. Its replies are left to it, but requests can "
    "collide; stop it if you can"
)
RECONNECT_WITHIN = 5.0

Receiver = Callable[[bytes, float], None]
Watcher = Callable[[bool, bytes], None]  # takes whether the bytes were sent by us, and the bytes


class Member(Protocol):
    """A device, as its bus sees it."""

    @property
    def is_heard(self) -> bool: ...

    @property
    def silence_limit(self) -> float:
        """Seconds of silence that may be the instrument's own."""

    @property
    def read_period(self) -> float:
        """Seconds that bytes may wait, so that more of them are read at once."""

    def port_opened(self, *, again: bool) -> None: ...

    def port_failed(self, error: PortError) -> None: ...


class Bus:
    """One port and the devices on it. It opens the port again whenever it is lost."""

    def __init__(self, address: str, line: Line) -> None:
        self.address = address
        self.line = line
        self.can_change_baud = not address.startswith("socket://")
        self.is_chattering = False  # the line gave no gap before the last request
        self.members: dict[Member, Receiver | None] = {}
        self._receivers: list[Receiver] = []
        self.turns = Turns()
        self.conversation = Conversation()
        self.opened = asyncio.Event()  # unlike `is_connected`, it stays set at a server's own close
        self.reads = 0
        self.opened_at = self.heard_at = self.sent_until = LONG_AGO
        self.log = Log(printable(address, 200))
        self.problems = Problems(self.log)
        self._watchers: list[Watcher] = []
        self._waiting: list[asyncio.Future[None]] = []
        self._port: Port | None = None
        self._lost = asyncio.Event()
        self._loss: PortError | None = None
        self._next_read = SharedTimer(self._read_by_clock)
        self._closes = ServerCloses()

    @property
    def was_tried(self) -> bool:
        return self.opened_at > LONG_AGO or self.problems.cause("port") is not None

    @property
    def is_connected(self) -> bool:
        return self._port is not None

    async def run(self) -> None:
        while True:
            async for attempt in backing_off(PortError, FIRST_RETRY, LONGEST_RETRY):
                with attempt:
                    await self._open()
                    await self._keep(is_shaky=attempt.retry_state.attempt_number > 1)

    async def run_once(self) -> None:
        """For a tool that should fail rather than wait; raises PortError."""
        self._attach(await self._new_port())
        try:
            await self._lost.wait()
        finally:
            self._close(None)
        raise self._loss or PortError("closed")

    def join(self, member: Member, receiver: Receiver | None = None) -> None:
        self.members[member] = receiver
        self._receivers += [receiver] if receiver else []

    def leave(self, member: Member) -> None:
        if receiver := self.members.pop(member):
            self._receivers.remove(receiver)

    @contextmanager
    def tapped(self, receiver: Receiver) -> Iterator[None]:
        """Listen as a device would, so that a server's close counts as a loss of the port."""
        self._receivers.append(receiver)
        try:
            yield
        finally:
            self._receivers.remove(receiver)

    @contextmanager
    def watched(self, watcher: Watcher) -> Iterator[None]:
        """Show all bytes in both directions, before any device has seen them."""
        self._watchers.append(watcher)
        try:
            yield
        finally:
            self._watchers.remove(watcher)

    def reuse(self, address: str, line: Line) -> None:
        """Serve new devices. The port is opened anew only if its settings have changed."""
        if (address, line) != (self.address, self.line):
            self.address, self.line = address, line
            self.can_change_baud = not address.startswith("socket://")
            self._close(None)
        if self._port is None:
            self._closes.is_needed.set()

    def write(self, data: bytes) -> None:
        port = self._open_port()
        self._closes.is_needed.set()
        try:
            port.write(data)
        except PortError as error:
            self._broke(error)
            raise PortError(f"the port is {error}") from None
        self._closes.writes += 1
        self.sent_until = max(self.sent_until, time.monotonic()) + self.line.seconds_for(len(data))
        for watch in self._watchers:
            watch(True, data)

    async def await_news(self, until: float) -> None:
        """Return when bytes have come, the port has opened or closed, or the time is reached."""
        loop = asyncio.get_running_loop()
        self._waiting.append(news := loop.create_future())
        timer = loop.call_at(until, self._wake)
        try:
            await news
        finally:
            timer.cancel()

    async def await_connection(self) -> None:
        """Before a request: let a server finish closing, and have it connected again."""
        if self._closes.follow_each_reply and self._closes.writes:
            until = self.heard_at + CLOSE_WITHIN
            while self._port and self._closes.writes and time.monotonic() < until:
                await self.await_news(until)
            self._closes.follow_each_reply = self._port is None or not self._closes.writes
        until = time.monotonic() + RECONNECT_WITHIN
        while self._port is None and self.opened.is_set() and time.monotonic() < until:
            self._closes.is_needed.set()
            await self.await_news(until)

    def withdraw_unsent(self) -> None:
        """Close the port if a command that was reported as failed could still be delivered."""
        if self._port and time.monotonic() > self.sent_until and self._port.has_unsent_bytes():
            self._close(PortError("lost: a command could not be sent in time"))

    async def set_baud(self, baud: int) -> None:
        await self.await_connection()
        port, before = self._open_port(), self.line
        self.line = replace(before, baud=baud)  # first, since a cancel does not stop the thread
        try:
            await in_thread(partial(port.set_baud, baud))
        except PortError:
            self.line = before
            with suppress(PortError):
                await in_thread(partial(port.set_baud, before.baud))
            raise

    async def set_format(self, bytesize: int, parity: str) -> bool:
        """For `scan`. False, with nothing changed, if the port cannot do it."""
        await self.await_connection()
        port, before = self._open_port(), self.line
        self.line = replace(before, bytesize=bytesize, parity=parity)
        if await in_thread(partial(port.set_format, bytesize, parity)):
            return True
        self.line = before
        await in_thread(partial(port.set_format, before.bytesize, before.parity))
        return False

    def catch_up(self) -> None:
        """Read what has arrived, and from now on read at once while the turn is taken."""
        if self._next_read.due_at:
            self._next_read.cancel()
            self._read_by_clock()
        else:
            self._read()

    def _wake(self) -> None:
        waiting, self._waiting = self._waiting, []
        for news in waiting:
            if not news.done():
                news.set_result(None)

    def _open_port(self) -> Port:
        if self._port is None:
            raise PortError("the port is not open")
        return self._port

    async def _new_port(self) -> Port:
        while True:
            settings = self.address, self.line
            port = await in_thread(partial(open_port, *settings), Port.close)
            if settings == (self.address, self.line):
                return port
            port.close()  # `reuse` has changed them meanwhile

    async def _open(self) -> None:
        try:
            self._attach(await self._new_port())
        except PortError as error:
            self.opened.clear()
            self._wake()
            self.problems.report("port", error)
            self._tell_members(error)
            raise

    def _tell_members(self, error: PortError) -> None:
        for member in self.members:
            member.port_failed(error)

    def _attach(self, port: Port) -> None:
        again, was_open = self.opened_at > LONG_AGO, self.opened.is_set()
        self._port, self._loss, self.opened_at = port, None, time.monotonic()
        self._closes.writes = 0
        self._lost.clear()
        self.opened.set()
        self._wake()
        asyncio.get_running_loop().add_reader(port.descriptor, self._on_readable)
        self.log.debug("opened at %s", self.line)
        self.conversation.reconnected()
        if not was_open:
            self.conversation.echo.settle(None)
            for member in self.members:
                member.port_opened(again=again)

    async def _keep(self, *, is_shaky: bool) -> None:
        """Return when the port is to be opened anew; raise if it did not even last."""
        lasted = False
        try:
            while not await is_set_within(self._lost, CHECK_EVERY if lasted else RECOVERED_AFTER):
                lasted = True
                self.problems.resolve("port", "the port is open again")
                self._check()
        finally:
            self._close(None)
        if self.opened.is_set():  # the server has closed it
            if self._closes.fruitless == 0 and self._closes.writes:
                self.problems.resolve("port", "the port is open again")
            if not (self._closes.writes or lasted):  # it would close the next unused one too
                await self._closes.is_needed.wait()
        elif self._loss:
            self.problems.report("port", self._loss)
            if not lasted:
                # A connection that is back at once should not flap any device. But from the
                # second failure in a row, the waits grow too long to call a device online.
                if is_shaky:
                    self._tell_members(self._loss)
                raise self._loss
            await asyncio.sleep(FIRST_RETRY)

    def _check(self) -> None:
        if self._port and self._port.is_replaced():
            self._close(PortError("lost: its path now leads to another device"))
        elif self.heard_at > self.opened_at:
            self.problems.resolve("silence", "the serial server is heard again")
        self._look_for_second_master()
        if "://" in self.address and not any(member.is_heard for member in self.members):
            silence_limit = max(
                [SHORTEST_SILENCE, *(member.silence_limit for member in self.members)]
            )
            if time.monotonic() - max(self.heard_at, self.opened_at) > silence_limit:
                self.problems.report(
                    "silence", f"silent for {silence_limit:g} s; reconnecting until it is heard"
                )
                self._close(None)

    def _look_for_second_master(self) -> None:
        conversation = self.conversation
        if conversation.second_master and conversation.foreign_reads >= FOREIGN_READS_TO_WARN:
            if time.monotonic() - conversation.second_master.sent_at > MASTER_GONE_AFTER:
                conversation.second_master, conversation.foreign_reads = None, 0
                self.problems.resolve("master", "the second master is no longer heard")
            elif not self.problems.cause("master"):
                self.problems.report("master", SECOND_MASTER)

    def _broke(self, error: PortError) -> None:
        """Close after a failed read or write, as a loss or as a server's habit."""
        is_habit = self._closes.is_habit(was_heard=self.heard_at > self.opened_at)
        only_polls = bool(self.members) and not self._receivers
        self._close(error, is_habit=is_habit and only_polls and "://" in self.address)

    def _close(self, loss: PortError | None, *, is_habit: bool = False) -> None:
        if self._port is None:
            return
        self._next_read.cancel()
        asyncio.get_running_loop().remove_reader(self._port.descriptor)
        self._port.close()
        self._port, self._loss = None, loss
        if not is_habit:
            self.opened.clear()
        self._lost.set()
        self.conversation.expire(time.monotonic())
        self._wake()

    def _read(self) -> int:
        if self._port is None:
            return 0
        try:
            data = self._port.read()
        except PortError as error:
            self._broke(error)
            return 0
        if data:
            self.heard_at = now = time.monotonic()
            self.reads += 1
            for watch in self._watchers:
                watch(False, data)
            for receive in self._receivers:
                receive(data, now)
            if self.conversation.is_reading:
                self.conversation.receive(data, now)
            if self._waiting:
                self._wake()
        return len(data)

    def _on_readable(self) -> None:
        heard_before, size = self.heard_at, self._read()
        period = self._period_after(size)
        if self._has_backlog(size) or (period and self.heard_at - heard_before < period / 2):
            asyncio.get_running_loop().remove_reader(self._open_port().descriptor)
            self._schedule_read(period)

    def _read_by_clock(self) -> None:
        size = self._read()
        if (period := self._period_after(size)) or self._has_backlog(size):
            self._schedule_read(period)
        elif self._port:
            asyncio.get_running_loop().add_reader(self._port.descriptor, self._on_readable)

    def _has_backlog(self, size: int) -> bool:
        """If so, the next read waits in the timers' queue, which keeps the loop's turns short."""
        return size >= BACKLOG and self._port is not None and not self.turns.is_taken

    def _period_after(self, size: int) -> float:
        """How long the next bytes may wait, after a read that gave `size` of them."""
        if not 0 < size < FULL_READ or self._port is None or not self.members:
            return 0
        period = FOR_EVER
        for member in self.members:  # `min` would cost a twentieth of a streamed sample
            if member.read_period < period:
                period = member.read_period
        return period if period and not self.turns.is_taken else 0

    def _schedule_read(self, period: float) -> None:
        # On a grid, so that all ports share one wake-up.
        now = time.monotonic()
        self._next_read.set((round(now / period) + 1) * period if period else now)
