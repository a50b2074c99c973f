"""A device's commands: each is checked, waits its turn, and gets exactly one result."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Coroutine
from typing import TYPE_CHECKING, Any

from bridge.device.requests import Request
from bridge.model.commands import Command, Outcome, Status
from bridge.model.errors import BridgeError, RefusedError, StoreError
from bridge.model.payloads import timestamp
from bridge.model.readings import Json, Value
from bridge.model.text import printable, suggestion

if TYPE_CHECKING:
    from bridge.device.device import Device

MAX_WAITING = 16
LONGEST_WAIT = 15.0
DUPLICATE_WITHIN = 60.0
MAX_REMEMBERED = 4096  # more than any bus can carry in that time
GRACE_AT_STOP = 1.0
STOPPING = "the bridge is stopping"


def _result_of(command: str, request: Request, outcome: Outcome, value: Value) -> Json:
    result = {
        "time": timestamp(time.time()),
        "command": printable(command),
        "id": request.id,
        "status": outcome.status,
        "value": value,
        "message": outcome.message,
    }
    return {key: field for key, field in result.items() if field is not None}


def refusal_of(command: str, request: Request, why: str, value: Value = None) -> Json:
    return _result_of(command, request, Outcome(Status.REFUSED, why), value)


def _repeat_key(command: Command, request: Request, value: Value) -> object:
    return command.key, repr(request.id), value  # repr, since 1 and true are different ids


class Desk:
    def __init__(self, device: "Device[Any]") -> None:
        self.last_result: Json | None = None
        self._device = device
        self._one_at_a_time = asyncio.Lock()
        self._tasks: set[asyncio.Task[None]] = set()
        self._waiting = 0
        self._sent: dict[object, tuple[float, Json]] = {}  # oldest first
        self._is_stopping = False

    def submit(self, name: str, request: Request) -> None:
        value = None
        try:
            if request.flaw:
                raise RefusedError(request.flaw)
            command = self._command(name)
            value = self._value(command, request)
            if first := self._first_result(command, request, value):
                self._answer(first)
                return
            self._check_ready()
            # With the desk free, one of those counted is about to run rather than wait.
            if self._waiting - (not self._one_at_a_time.locked()) >= MAX_WAITING:
                raise RefusedError(f"{MAX_WAITING} commands are already waiting for this device")
        except RefusedError as refusal:
            self._answer(refusal_of(name, request, str(refusal), value))
        else:
            self._waiting += 1
            self._start(self._serve(command, request, value))

    def run_between_commands(self, procedure: Callable[[], Awaitable[None]]) -> None:
        async def run() -> None:
            async with self._one_at_a_time, self._device.link.turn(urgent=True):
                try:
                    await procedure()
                except Exception as bug:
                    self._device.crash(bug)

        if len(self._tasks) > 2 * MAX_WAITING or self._is_stopping:
            self._device.counters.dropped["procedures"] += 1
        else:
            self._start(run())

    def close(self) -> None:
        """From now on nothing more is sent, not even what is waiting."""
        self._is_stopping = True

    async def finish(self) -> None:
        for grace in (GRACE_AT_STOP, GRACE_AT_STOP / 4, GRACE_AT_STOP / 4):
            if self._tasks:
                await asyncio.wait(self._tasks, timeout=grace)
            for task in self._tasks:  # more than once, since a procedure may try to tidy up
                task.cancel()

    def _start(self, work: Coroutine[None, None, None]) -> None:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    def _command(self, name: str) -> Command:
        device = self._device
        known: dict[str, Command] = {command.key: command for command in device.driver.commands}
        if name not in known:
            others = f"; it has {', '.join(known)}" if known else "; it has none"
            raise RefusedError(
                f"unknown command for this device{suggestion(name, known) or others}"
            )
        if name not in device.settings.commands:
            raise RefusedError("the command is disabled; the device's `commands` key enables it")
        if known[name] not in device.commands:
            self._check_ready()
            raise RefusedError(f"unknown command: the instrument has not sent {known[name].needs}")
        return known[name]

    @staticmethod
    def _value(command: Command, request: Request) -> Value:
        try:
            return command.parse(request.value)
        except ValueError as error:
            raise RefusedError(f"the value {error}".strip()) from None

    def _check_ready(self) -> None:
        if self._is_stopping:
            raise RefusedError(STOPPING)
        if not self._device.online or not self._device.bus.opened.is_set():
            raise RefusedError("the device is offline")
        if len(self._sent) >= MAX_REMEMBERED:
            raise RefusedError("too many commands within a minute")

    def _first_result(self, command: Command, request: Request, value: Value) -> Json | None:
        while self._sent:
            oldest = next(iter(self._sent))
            if time.monotonic() - self._sent[oldest][0] < DUPLICATE_WITHIN:
                break
            del self._sent[oldest]
        first = self._sent.get(_repeat_key(command, request, value))
        return first[1] | {"duplicate": True} if first else None

    async def _serve(self, command: Command, request: Request, value: Value) -> None:
        is_waiting = True
        try:
            async with (
                asyncio.timeout(LONGEST_WAIT) as patience,
                self._one_at_a_time,
                self._device.link.turn(urgent=True),
            ):
                patience.reschedule(None)
                is_waiting = False
                self._waiting -= 1
                if first := self._first_result(command, request, value):
                    self._answer(first)
                else:
                    await self._perform(command, request, value)
        except (TimeoutError, asyncio.CancelledError):
            if is_waiting:
                self._waiting -= 1
                why = STOPPING if self._is_stopping else f"it has waited {LONGEST_WAIT:g} s"
                self._answer(refusal_of(command.key, request, why, value))

    async def _perform(self, command: Command, request: Request, value: Value) -> None:
        device = self._device
        transmissions = device.link.transmissions
        outcome = Outcome(Status.FAILED, STOPPING)
        try:
            self._check_ready()
            outcome = await command.perform(device.driver, value)
        except RefusedError as refusal:
            outcome = Outcome(Status.REFUSED, str(refusal))
        except StoreError as error:
            outcome = Outcome(Status.REFUSED, f"its effect could not be stored: {error}")
        except BridgeError as error:
            outcome = Outcome(Status.FAILED, str(error))
        except Exception as bug:
            outcome = Outcome(Status.FAILED, "a bug in the driver; the log has the details")
            device.crash(bug)
        finally:
            if outcome.status is Status.FAILED and device.link.transmissions == transmissions:
                outcome = Outcome(Status.REFUSED, outcome.message)
            if outcome.status is Status.FAILED:
                device.bus.withdraw_unsent()
            result = _result_of(command.key, request, outcome, value)
            if outcome.status is not Status.REFUSED:
                device.command_was_sent()
                if request.id is not None:
                    self._sent[_repeat_key(command, request, value)] = time.monotonic(), result
            self._answer(result)

    def _answer(self, result: Json) -> None:
        self.last_result = result
        self._device.log.info(
            "command %s%s: %s%s",
            result["command"],
            f" {result['value']}" if "value" in result else "",
            result["status"],
            f": {result['message']}" if "message" in result else "",
        )
        self._device.output.result(result)
