"""Whether the devices that name one port can share it."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

from bridge.config.settings import DeviceSettings
from bridge.profiles.catalog import DriverKind
from bridge.yamlfile.report import KeyPath, Report, shown


def check_buses(devices: Iterable[DeviceSettings], report: Report) -> None:
    by_wire: dict[str, list[DeviceSettings]] = defaultdict(list)
    for device in devices:
        by_wire[device.bus.replace("rfc2217://", "socket://")].append(device)
    for first, *others in by_wire.values():
        sharing = [first]
        for device in others:
            if obstacle := _obstacle(first, device):
                message = f"is also the port of {shown(first.id)}, but {obstacle}"
                report.error(_key(device, "port"), message)
            else:
                _check_line(first, device, report)
                sharing.append(device)
        if len(sharing) > 1:
            _check_addresses(sharing, report)


def _obstacle(first: DeviceSettings, device: DeviceSettings) -> str | None:
    for driver in (first.driver, device.driver):
        if driver.owns_line or driver.address_key is None:
            return f"{driver.name} needs a line to itself; give each its own port"
    if first.driver.is_polled != device.driver.is_polled:
        return "one is polled and the other sends by itself; give each its own port"
    if first.bus != device.bus:
        return "one has socket:// and the other rfc2217://; use the same for both"
    return None


def _check_line(first: DeviceSettings, device: DeviceSettings, report: Report) -> None:
    theirs, ours = _shared_keys(first), _shared_keys(device)
    for key in ours:
        differs = key in theirs and ours[key] != theirs[key]
        if differs and not report.doubts(_key(first, key), _key(device, key)):
            message = f"differs from that of {shown(first.id)}, which is on the same port"
            report.error(_key(device, key), f"{message}; set the same for both")


def _shared_keys(device: DeviceSettings) -> dict[str, Any]:
    options = {key: getattr(device.options, key) for key in device.driver.bus_options}
    return asdict(device.line) | {"echo": bool(device.echo)} | options


def _check_addresses(devices: list[DeviceSettings], report: Report) -> None:
    holders: dict[tuple[type, Any], DeviceSettings] = {}
    for device in devices:
        key = device.driver.address_key
        if key is None or report.doubts(_key(device, key)):
            continue
        holder = holders.setdefault((_address_space(device.driver), device.address), device)
        if device.address is None:
            neighbour = devices[1] if device is devices[0] else devices[0]
            message = f"is missing, and the port is shared with {shown(neighbour.id)}"
        elif holder is not device:
            message = f"is the same as that of {shown(holder.id)}, which is on the same port"
        else:
            continue
        report.error(_key(device, key), f"{message}; give each device its own {key}")


def _address_space(driver: DriverKind) -> type:
    """Drivers that inherit their addressing from one class speak one protocol."""
    kind = driver if isinstance(driver, type) else type(driver)
    return next(ancestor for ancestor in kind.__mro__ if "address_key" in vars(ancestor))


def _key(device: DeviceSettings, key: str) -> KeyPath:
    return ("devices", device.id, key)
