"""A serial line with simulators on one side and a port for the host on the other.

One thread does all the work, from a heap of timed events. A thread for each instrument could not
keep their bytes in order, or say which of them overlapped.

1. What the host writes is read at once, and heard (`_hear`) when its last byte would have arrived.
2. Each simulator returns outputs, as replies or from `tick`. They wait for their time (`_queue`).
3. An output takes the line (`_transmit`), and reaches the host when it has ended (`_deliver`).

Bytes take no time unless the wire is paced or has collisions, and `_transmit` is then left out.
Every byte for the host passes through `LineFaults`.
"""

import contextlib
import heapq
import itertools
import math
import os
import random
import selectors
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple, Self

from .base import Output, Simulator, wire_time
from .ends import PtyEnd, TcpEnd
from .faults import LineFaults, Span

RECEIVED_KEPT = 1024 * 1024
MOST_EVENTS = 4096  # beyond this a flooding host loses bytes, as it would in a full UART
MOST_BACKLOG = 10.0  # seconds of output that may wait for a line that is too slow for it
SPANS_KEPT = 32  # of each side's latest transmissions, to find collisions
BABBLE_PERIOD = 0.02
BABBLE_SIZE = 20
SELECTOR_SLACK = 0.002  # epoll rounds up to whole milliseconds, and Python may add one more
SHORT_NAP = 0.0005
LONGEST_WAIT = 1.0  # so that a simulator whose timetable was changed from outside is noticed


class _Sending(NamedTuple):
    """An output on its way to the host."""

    simulator: Simulator
    power_cycles: int
    output: Output
    is_reply: bool


class Wire:
    """Runs simulators on one thread, behind a pty or a TCP port. Several of them form a bus.

    It passes every byte unchanged until `faults`, `echo` or `babble` are set.

    `dropped` counts the bytes that found no room on the way to the host. On a paced wire,
    `collisions` counts the host's writes that began before an earlier reply had ended. If a
    simulator or one of its callbacks raises, the wire hangs up and `stop` raises it again.
    """

    def __init__(
        self,
        *simulators: Simulator,
        link: Path | None = None,
        tcp_port: int | None = None,
        paced: bool = False,
        faults: LineFaults | None = None,
    ) -> None:
        if link is not None and tcp_port is not None:
            raise ValueError("a wire has a link or a TCP port, not both")
        self.simulators = simulators
        self.paced = paced
        seed = simulators[0].seed if simulators else 0
        self.faults = faults or LineFaults(seed)
        self.echo: int | bool = False  # a number echoes only that many bytes of each write
        self.dropped = 0
        self.collisions = 0

        self._link = link
        self._tcp_port = tcp_port
        self._port = str(link or "")
        # Held for all work but waiting. Re-entrant, so a simulator's callback may call `unplug`.
        self._lock = threading.RLock()
        self._end: PtyEnd | TcpEnd | None = None
        self._thread: threading.Thread | None = None
        self._alarm = -1
        self._failure: BaseException | None = None
        self._received = bytearray()
        self._events: list[tuple[float, int, Callable[[], None]]] = []
        self._event_order = itertools.count()
        self._host_busy_until = self._line_busy_until = self._last_reply_ended = -math.inf
        self._replies_due = 0
        self._next_babble: float | None = None
        self._junk = random.Random(seed)
        self._host_spans: deque[Span] = deque(maxlen=SPANS_KEPT)
        self._instrument_spans: deque[Span] = deque(maxlen=SPANS_KEPT)
        self._burst = bytearray()

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *_: object) -> None:
        self.stop()

    def start(self) -> Self:
        with self._lock, contextlib.ExitStack() as resources:
            if self._thread is not None:
                raise RuntimeError("the wire is already started")
            selector = resources.enter_context(selectors.DefaultSelector())
            bell, self._alarm = os.pipe()
            for descriptor in (bell, self._alarm):
                resources.callback(os.close, descriptor)
                os.set_blocking(descriptor, False)
            selector.register(bell, selectors.EVENT_READ)
            self._end = self._open_end(selector)
            self._events.clear()
            self._burst.clear()
            self._replies_due = 0
            self._thread = threading.Thread(
                target=self._run,
                args=(self._end, selector, bell, resources.pop_all()),
                name=f"wire {self._port}",
                daemon=True,
            )
            self._thread.start()
        return self

    def stop(self) -> None:
        with self._lock:
            thread, self._thread = self._thread, None
            self._shut_down()
        if thread is not None and thread is not threading.current_thread():
            thread.join()
        failure, self._failure = self._failure, None
        if failure is not None:
            raise failure

    @property
    def port(self) -> str:
        """What goes into the configuration. A pty with no link has a new name after `plug`."""
        if not self._port:
            raise RuntimeError("the wire has no port until it is started")
        return self._port

    @property
    def received(self) -> bytes:
        """The newest megabyte of what the host sent."""
        return bytes(self._received)[-RECEIVED_KEPT:]

    @property
    def babble(self) -> bool:
        """Whether junk fills the gaps between frames."""
        return self._next_babble is not None

    @babble.setter
    def babble(self, on: bool) -> None:
        with self._lock:
            self._next_babble = time.monotonic() if on else None
            self._wake()

    def inject(self, data: bytes) -> None:
        """Put bytes on the line towards the host."""
        with self._running() as end:
            end.accept()  # a host that has only just connected must get them too
            self._write(data)

    def ask_as_other_master(self, request: bytes) -> None:
        """Send a request that is not the host's. The host hears it, and the replies too."""
        with self._running():
            self._write(self.faults.to_host(request))
            for simulator in self.simulators:
                for output in simulator.hear(request, time.monotonic()):
                    self._queue(simulator, output, is_reply=True)

    def swap(self, old: Simulator, new: Simulator) -> None:
        """Put another instrument in the place of one. The host's port stays open."""
        with self._running():
            if old not in self.simulators:
                raise ValueError("that instrument is not on this wire")
            self.simulators = tuple(new if each is old else each for each in self.simulators)

    def unplug(self) -> None:
        """Hang up and take the port away. The instruments keep running."""
        with self._running() as end:
            end.close()

    def plug(self) -> None:
        with self._running() as end:
            end.open()
            self._port = end.port

    def freeze(self) -> None:
        """Leave the TCP connection open but dead, as a rebooted serial server does."""
        with self._running() as end:
            end.freeze()

    @contextlib.contextmanager
    def _running(self) -> Iterator[PtyEnd | TcpEnd]:
        with self._lock:
            if self._end is None:
                raise RuntimeError("the wire is not running") from self._failure
            yield self._end
            self._wake()

    def _open_end(self, selector: selectors.BaseSelector) -> PtyEnd | TcpEnd:
        end: PtyEnd | TcpEnd
        if self._tcp_port is None:
            end = PtyEnd(selector, self._link, self._usual_baud())
            end.open()
        else:
            end = TcpEnd(selector, self._tcp_port)
            end.open()
            self._tcp_port = end.number  # a restarted wire is found where it was
        self._port = end.port
        return end

    @property
    def _takes_time(self) -> bool:
        return self.paced or self.faults.collisions is not None

    def _usual_baud(self) -> int:
        return self.simulators[0].baud if self.simulators else Simulator.baud

    def _shut_down(self) -> None:
        if self._end is not None:
            self._wake()
            self._end.close()
            self._end = None

    def _wake(self) -> None:
        if self._end is not None:
            with contextlib.suppress(BlockingIOError):
                os.write(self._alarm, b"!")

    def _run(
        self,
        end: PtyEnd | TcpEnd,
        selector: selectors.BaseSelector,
        bell: int,
        resources: contextlib.ExitStack,
    ) -> None:
        ready: set[int] = set()
        try:
            while True:
                with self._lock:
                    if self._end is not end:
                        return
                    if bell in ready:
                        os.read(bell, 4096)
                    if ready - {bell} and (data := end.read()):
                        self._host_wrote(end, data, time.monotonic())
                    deadline = self._catch_up()
                ready = self._wait(selector, deadline)
        except BaseException as failure:  # a failed assertion in a callback must reach its test
            with self._lock:
                self._failure = failure
                self._shut_down()
        finally:
            with self._lock:
                resources.close()

    def _wait(self, selector: selectors.BaseSelector, deadline: float) -> set[int]:
        timeout = min(deadline - time.monotonic(), LONGEST_WAIT)
        if self._takes_time:
            # The selector is too coarse for the last stretch, which is slept instead.
            if 0 < timeout <= SELECTOR_SLACK:
                time.sleep(min(timeout, SHORT_NAP))
            timeout -= SELECTOR_SLACK
        return {key.fd for key, _ in selector.select(max(timeout, 0))}

    def _catch_up(self) -> float:
        """Do all that is due, and return when there will be more."""
        now = time.monotonic()
        self._run_events(now)
        for simulator in self.simulators:
            for output in simulator.tick(now):
                self._queue(simulator, output, is_reply=False)
        self._run_events(now)
        if self._next_babble is not None and now >= self._next_babble:
            self._next_babble = max(self._next_babble + BABBLE_PERIOD, now)
            self._write(self._junk.randbytes(BABBLE_SIZE))
        next_event = self._events[0][0] if self._events else math.inf
        return min(
            next_event, self._next_babble or math.inf, *(each.due for each in self.simulators)
        )

    def _schedule(self, at: float, action: Callable[[], None]) -> None:
        heapq.heappush(self._events, (at, next(self._event_order), action))

    def _run_events(self, now: float) -> None:
        while self._events and self._events[0][0] <= now:
            heapq.heappop(self._events)[2]()

    def _host_wrote(self, end: PtyEnd | TcpEnd, data: bytes, now: float) -> None:
        self._received += data
        del self._received[:-RECEIVED_KEPT]
        if len(self._events) >= MOST_EVENTS:
            return
        listeners = [each for each in self.simulators if end.runs_at(each.baud)]
        began = ended = now
        if self._takes_time:
            baud = listeners[0].baud if listeners else self._usual_baud()
            began = max(now, self._host_busy_until)
            ended = self._host_busy_until = began + wire_time(len(data), baud)
            self._host_spans.append(Span(began, ended))
        self._schedule(ended, partial(self._hear, listeners, data, now, began, ended))

    def _hear(
        self, listeners: list[Simulator], data: bytes, written: float, began: float, ended: float
    ) -> None:
        # Counted here and not at the write, when an earlier request's reply may not have existed.
        if self.paced and (self._replies_due or written < self._last_reply_ended):
            self.collisions += 1
        data = self.faults.collide(data, Span(began, ended), self._instrument_spans, deaf=False)
        if echo := self.echo:
            self._write(self.faults.to_host(data if echo is True else data[:echo]))
        self._write(self.faults.turn_around())
        data = self.faults.to_instrument(data)
        replies = 0
        for simulator in listeners:
            for output in simulator.hear(data, ended, began):
                self._queue(simulator, output, is_reply=True)
                replies += 1
        if self.paced and replies > 1:  # writes so close together that they were read as one
            self.collisions += replies - 1

    def _queue(self, simulator: Simulator, output: Output, *, is_reply: bool) -> None:
        if len(self._events) >= MOST_EVENTS or self._line_busy_until > output.at + MOST_BACKLOG:
            self.dropped += len(output.data)
            return
        self._replies_due += is_reply
        sending = _Sending(simulator, simulator.power_cycles, output, is_reply)
        takes_time = self._takes_time or output.always_paced
        self._schedule(output.at, partial(self._transmit if takes_time else self._deliver, sending))

    def _transmit(self, sending: _Sending) -> None:
        output = sending.output
        began = max(output.at, self._line_busy_until)
        self._line_busy_until = began + wire_time(len(output.data), output.baud)
        span = Span(began, self._line_busy_until)
        self._instrument_spans.append(span)
        self._schedule(span.ended, partial(self._deliver, sending, span))

    def _deliver(self, sending: _Sending, span: Span | None = None) -> None:
        simulator, power_cycles, output, is_reply = sending
        if is_reply:
            self._replies_due -= 1
            self._last_reply_ended = time.monotonic()
        is_there = simulator.powered and simulator in self.simulators
        if not is_there or simulator.power_cycles != power_cycles:
            return
        legible = self._end is not None and self._end.runs_at(output.baud)
        data = output.data if legible else self._garbage(len(output.data))
        if span:
            deaf = self.faults.collisions == "deaf"
            data = self.faults.collide(data, span, self._host_spans, deaf=deaf)
        self._write(self.faults.to_host(data) + (self.faults.turn_around() if is_reply else b""))

    def _garbage(self, size: int) -> bytes:
        """Long runs of equal bits, as a UART at the wrong rate sees, which never form a frame."""
        return bytes(self._junk.choices(b"\x00\x80\xe0\xf8\xfe\xff", k=size))

    def _write(self, data: bytes) -> None:
        if not data:
            return
        is_scheduled = bool(self._burst)
        self._burst += data
        if is_scheduled:
            return
        if period := self.faults.burst:
            self._schedule((time.monotonic() // period + 1) * period, self._hand_over)
        else:
            self._hand_over()

    def _hand_over(self) -> None:
        data = bytes(self._burst)
        self._burst.clear()
        written = self._end.write(data) if self._end is not None else 0
        self.dropped += len(data) - written
