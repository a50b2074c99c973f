"""From settings to devices on their buses."""

from collections.abc import Iterable
from typing import Any

from bridge.config.settings import DeviceSettings
from bridge.device.device import Device
from bridge.device.listening import ListeningDevice
from bridge.device.polling import PolledDevice
from bridge.drivers.base import Polled
from bridge.ports.bus import Bus
from bridge.store.store import Store


def assemble(
    configured: Iterable[DeviceSettings], store: Store
) -> tuple[list[Device[Any]], list[Bus]]:
    devices: list[Device[Any]] = []
    buses: dict[str, Bus] = {}
    for settings in configured:
        if settings.bus not in buses:
            buses[settings.bus] = Bus(settings.port, settings.line)
        bus = buses[settings.bus]
        if issubclass(settings.driver, Polled):
            devices.append(PolledDevice(settings, settings.driver, bus, store))
        else:
            devices.append(ListeningDevice(settings, bus, store))
    return devices, list(buses.values())
