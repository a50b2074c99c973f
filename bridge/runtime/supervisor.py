"""Makes the running devices match the settings."""

import asyncio
import resource
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple, Protocol

from bridge.config.settings import DeviceSettings
from bridge.device import Device, Listener, create_device
from bridge.drivers import Auto
from bridge.model.counters import Counters
from bridge.model.errors import BridgeError, UnknownDeviceError
from bridge.model.readings import Json
from bridge.model.requests import CommandRequest
from bridge.ports.bus import Bus
from bridge.scan.auto_device import ScanningDevice, check_against_scan, resolved
from bridge.store import identity
from bridge.store.store import Store
from bridge.support.logs import Log
from bridge.support.tasks import running

GRACE_AT_STOP = 1.0
GRACE_AT_RELOAD = 20.0  # enough for any command to get its true result
STOPPING = "the bridge is stopping"
RELOADING = "the device is being changed or removed by a reload"
FORGETTING = "the device is being restarted by `forget`"
DESCRIPTORS_PER_PORT = 6  # while it is being opened
SPARE_DESCRIPTORS = 256


class Outputs(Protocol):
    """Where the devices' events go: in the bridge, `mqtt/publish/publisher.py`."""

    def listener_for(self, settings: DeviceSettings, counters: Counters) -> Listener: ...

    def devices_changed(self, devices: Sequence[DeviceSettings]) -> None:
        """These are all the devices now, and each has its listener."""

    async def wait_until_ready(self) -> None: ...


class _Running(NamedTuple):
    settings: DeviceSettings
    device: Device
    bus: Bus
    task: asyncio.Task[None]


class Supervisor:
    """Owns every device and bus. A reload restarts only the devices whose settings differ."""

    _tasks: asyncio.TaskGroup

    def __init__(self, store: Store, outputs: Outputs) -> None:
        self._store = store
        self._outputs = outputs
        self.configured: Sequence[DeviceSettings] = ()
        self._devices: dict[str, _Running] = {}
        self._buses: dict[Bus, asyncio.Task[None]] = {}
        self._counters: dict[str, Counters] = {}  # they go on counting when a device is changed
        self._one_change = asyncio.Lock()
        self._is_stopping = False
        self._only: str | None = None

    @property
    def ports_were_tried(self) -> bool:
        return all(bus.was_tried for bus in self._buses)

    @property
    def devices(self) -> dict[str, Device]:
        """The devices that run now. A reload replaces the ones that it changes."""
        return {device_id: each.device for device_id, each in self._devices.items()}

    async def send(self, device_id: str, name: str, request: CommandRequest) -> Json:
        """Submit a command and return its result. A caller that gives up does not stop it."""
        return await asyncio.shield(self._device(device_id).submit(name, request))

    def commands(self, device_id: str) -> list[Json]:
        """The commands that are enabled, and that the instrument has."""
        return [
            {"command": c.key, "name": c.name, "summary": c.summary, "guarded": c.guarded}
            | c.accepts()
            for c in self._device(device_id).snapshot().description.commands
        ]

    def _device(self, device_id: str) -> Device:
        if device_id not in self._devices:
            raise UnknownDeviceError(device_id, self._devices)
        return self._devices[device_id].device

    async def run(
        self, devices: Sequence[DeviceSettings], stop: asyncio.Event, only: str | None = None
    ) -> None:
        """With `only`, just that device runs. The others on its bus keep their addresses taken."""
        async with running(()) as self._tasks:
            self.configured, self._only = devices, only
            self._start(self._wanted(), {}, {})
            await stop.wait()
            Log("bridge").info("stopping")
            self._is_stopping = True
            await self._stop(list(self._devices.values()), STOPPING, GRACE_AT_STOP)
            await _cancel(list(self._buses.values()))

    async def apply(self, devices: Sequence[DeviceSettings]) -> list[str]:
        """Return when `devices` are the ones that run, with what that did to the stored data.

        Raises UsageError, with nothing changed, if one does not suit what its scan has found.
        Scans that found nothing begin again.
        """
        for each in devices:
            if each.driver is Auto and each not in self.configured:
                check_against_scan(each, self._store.scanned(each.id))
        self.configured = devices
        async with self._one_change:
            news = await self._match()
        if self._is_stopping:
            raise BridgeError(STOPPING)
        for running_device in self.devices.values():
            if isinstance(running_device, ScanningDevice):
                running_device.scan_again()
        return news

    async def forget(self, device_id: str) -> list[str]:
        """Stop the device, drop what is stored for it, and start it again."""
        async with self._one_change:
            if found := self._devices.get(device_id):
                await self._stop([found], FORGETTING, GRACE_AT_RELOAD)
            lines = identity.forget(self._store, device_id, self._devices)
            Log("forget").warning("%s", "; ".join(map(str.strip, lines)))
            await self._match()
        await self._store.save()
        return lines

    def _wanted(self) -> list[DeviceSettings]:
        return [resolved(each, self._store.scanned) for each in self.configured]

    async def _match(self) -> list[str]:
        """Stop the devices and buses that are not wanted as they are, and start the missing."""
        # A loop, as a command that ends during a stop may move an instrument to another's place.
        while True:
            wanted = self._wanted()
            kept = self._undisturbed(wanted)
            outdated = [r for n, r in self._devices.items() if n not in kept and not r.task.done()]
            buses = self._lasting_buses(wanted, kept)
            unused = self._buses.keys() - buses.values()
            if self._is_stopping:
                return []
            if not (outdated or unused):
                return self._start(wanted, kept, buses)
            for each in outdated:
                if each.settings.driver is not Auto:
                    Log(each.settings.id).info("stopping, since its settings have changed")
            await self._stop(outdated, RELOADING, GRACE_AT_RELOAD)
            await _cancel([self._buses.pop(bus) for bus in unused])

    def _undisturbed(self, wanted: Sequence[DeviceSettings]) -> dict[str, _Running]:
        """The running devices whose settings and stored facts stay as they are."""
        records = identity.sources(self._store.devices, wanted)
        return {
            each.id: now
            for each in wanted
            if (now := self._devices.get(each.id))
            and now.settings == each
            and not now.task.done()
            and (each.driver is Auto or records.get(each.id) == each.id)
        }

    def _lasting_buses(
        self, wanted: Sequence[DeviceSettings], kept: dict[str, _Running]
    ) -> dict[str, Bus]:
        """A port stays open while any device wants it, so that its open requests are not lost."""
        buses = {each.bus: kept[each.id].bus for each in wanted if each.id in kept}
        keys = {each.bus for each in wanted}
        for each in self._devices.values():
            if each.settings.bus in keys and each.bus in self._buses.keys() - buses.values():
                buses.setdefault(each.settings.bus, each.bus)
        return buses

    def _start(
        self, devices: Sequence[DeviceSettings], kept: dict[str, _Running], buses: dict[str, Bus]
    ) -> list[str]:
        """Start those of `devices` that are not `kept`, and let go of all others."""
        before = dict(self._store.devices)
        news = identity.assign(self._store.devices, devices)
        for line in news:
            Log("store").warning("%s", line)
        if self._store.devices != before:
            self._store.save_soon()
        if self._only:
            its_bus = [each.bus for each in devices if each.id == self._only]
            devices = [each for each in devices if each.bus in its_bus]
        _allow_descriptors(DESCRIPTORS_PER_PORT * len(devices) + SPARE_DESCRIPTORS)
        for key, bus in buses.items():
            on_bus = [each for each in devices if each.bus == key]
            if staying := [each for each in on_bus if each.id in kept]:
                bus.address = staying[0].port  # the bus may still have a removed device's path
            else:
                bus.reuse(on_bus[0].port, on_bus[0].line)
        self._counters = {s.id: self._counters.get(s.id) or Counters() for s in devices}
        self._devices = {}
        for settings in devices:
            if settings.bus not in buses:
                bus = buses[settings.bus] = Bus(settings.port, settings.line)
                self._buses[bus] = self._tasks.create_task(bus.run())
            self._devices[settings.id] = kept.get(settings.id) or self._start_one(
                settings, buses[settings.bus]
            )
        self._outputs.devices_changed(devices)
        return news

    def _start_one(self, settings: DeviceSettings, bus: Bus) -> _Running:
        counters = self._counters[settings.id]
        listener = self._outputs.listener_for(settings, counters)
        device: Device
        if settings.driver is Auto:
            scanned = self._store.scanned(settings.id)
            device = ScanningDevice(settings, bus, scanned, counters, listener, self._on_found)
        else:
            device = create_device(settings, bus, self._store, counters, listener)

        async def run() -> None:
            if self._only in (None, settings.id):
                await self._outputs.wait_until_ready()
                await device.run()

        return _Running(settings, device, bus, self._tasks.create_task(run()))

    def _on_found(self) -> None:
        async def match() -> None:
            async with self._one_change:
                await self._match()

        self._tasks.create_task(match())

    async def _stop(self, devices: Sequence[_Running], why: str, grace: float) -> None:
        for each in devices:
            each.device.stop(why, grace)
        await _ended([each.task for each in devices])


async def _ended(tasks: Sequence[asyncio.Task[None]]) -> None:
    if tasks:
        await asyncio.wait(tasks)


async def _cancel(tasks: Sequence[asyncio.Task[None]]) -> None:
    for task in tasks:
        task.cancel()
    await _ended(tasks)


def _allow_descriptors(count: int) -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft < count:  # a negative limit is none
        with suppress(ValueError, OSError):
            resource.setrlimit(
                resource.RLIMIT_NOFILE, (min(count, hard) if hard > 0 else count, hard)
            )
