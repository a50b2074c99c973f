"""`send`: one command, through the running bridge or, if there is none, directly."""

import asyncio
import json
import sys
from argparse import Namespace
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace

from bridge import config
from bridge.cli.file_argument import config_path
from bridge.config.settings import DeviceSettings, Settings
from bridge.device import Listener
from bridge.model.commands import Status
from bridge.model.counters import Counters
from bridge.model.errors import BridgeError, NotRunningError, UnknownDeviceError
from bridge.model.readings import Json
from bridge.model.requests import CommandRequest, Source
from bridge.model.text import printable
from bridge.runtime import control
from bridge.runtime.supervisor import Supervisor
from bridge.store.store import Store
from bridge.support.tasks import run_until_signal, running
from bridge.support.waiting import is_set_within

EXIT_STATUS = {Status.OK: 0, Status.SENT: 0, Status.FAILED: 1, Status.REFUSED: 2}
POLL_EVERY = 1.0  # at most, so that a silent instrument is soon known to be offline
HEARD_WITHIN = 20.0  # unless the device's `offline_after` is longer
# An instrument that talks unasked may be zeroed only after some seconds of still readings.
LISTEN_BEFORE_ACTION = 6.0


def send(args: Namespace) -> int:
    path = config_path(args)
    if args.command is None:
        try:
            commands = control.ask(path, "commands", device=args.device)
        except NotRunningError:
            commands = _run_alone(args, config.load(path)).commands
        print(*_listed(commands) or [f"{args.device} has no command that is allowed"], sep="\n")
        return 0
    try:
        order = {"device": args.device, "command": args.command, "value": args.value}
        result = control.ask(path, "send", **order)
    except NotRunningError:
        result = _run_alone(args, config.load(path)).last_result
    if result is None:
        raise BridgeError("stopped before the command was sent")
    print(json.dumps(result, ensure_ascii=False))
    return EXIT_STATUS[result["status"]]


def _listed(commands: Sequence[Json]) -> list[str]:
    usages = [f"{command['command']} {_accepted(command)}" for command in commands]
    width = min(max(map(len, usages), default=0), 32)
    return [
        printable(f"{usage:{width}}  {command['summary']}", 400)
        for usage, command in zip(usages, commands, strict=True)
    ]


def _accepted(command: Json) -> str:
    match command["type"]:
        case "number":
            return f"{command['min']}..{command['max']} {command.get('unit', '')}"
        case "choice":
            return "|".join(map(str, command["options"]))
        case "switch":
            return "ON|OFF"
        case "text":
            return "TEXT"
    return ""


def _run_alone(args: Namespace, settings: Settings) -> "_Alone":
    if args.device not in (ids := [device.id for device in settings.devices]):
        raise UnknownDeviceError(args.device, ids)
    # Under systemd or Docker the bridge's state_dir may be another, which the user must notice.
    folder = settings.own_state_dir
    notice = "No bridge is running with this device, so this opens the port."
    print(f"{notice} Saved data: {folder}", file=sys.stderr)
    with closing(Store(folder)) as store:
        alone = _Alone(args, settings, store)
        run_until_signal(alone.run)
    return alone


class _Alone(Listener):
    """Runs one device with no broker. It stands in for the publisher, as the device's outputs."""

    def __init__(self, args: Namespace, settings: Settings, store: Store) -> None:
        self.commands: list[Json] = []
        self.last_result: Json | None = None
        self._args = args
        self._devices = [replace(d, poll=min(d.poll, POLL_EVERY)) for d in settings.devices]
        self._store = store
        self._supervisor = Supervisor(store, self)
        self._is_online = False
        self._is_known = asyncio.Event()  # to be online, or offline

    async def run(self, stop: asyncio.Event) -> None:
        async with running([self._store.run(), self._command(stop)]):
            await self._supervisor.run(self._devices, stop, only=self._args.device)
        await self._store.flush()

    async def _command(self, stop: asyncio.Event) -> None:
        device_id, name = self._args.device, self._args.command
        [device] = [each for each in self._devices if each.id == device_id]
        await is_set_within(self._is_known, max(HEARD_WITHIN, device.offline_after))
        self.commands = self._supervisor.commands(device_id)
        is_action = any(c["command"] == name and c["type"] == "action" for c in self.commands)
        if is_action and self._is_online and not (device.driver.is_polled or device.on_demand):
            await asyncio.sleep(LISTEN_BEFORE_ACTION)
        if name is not None:
            request = CommandRequest(self._args.value, source=Source.SHELL)
            await self._supervisor.send(device_id, name, request)
        stop.set()

    def listener_for(self, settings: DeviceSettings, counters: Counters) -> Listener:
        return self if settings.id == self._args.device else Listener()

    def devices_changed(self, devices: Sequence[DeviceSettings]) -> None:
        pass

    async def wait_until_ready(self) -> None:
        pass

    def available(self, online: bool) -> None:
        self._is_online = online
        self._is_known.set()

    def result(self, result: Json) -> None:
        self.last_result = result
