"""Which instrument the stored facts are about, through edits, renames and reloads.

**An instrument is identified by its place: its protocol, its port and its configured address.**
The device's id and driver would be the obvious keys, but people rename devices and copy profiles
while the instrument stays, and they keep an id while they point it at another instrument.

So each record in `store.json` holds its place, and whenever the devices change:

1. A device keeps its record if its place is the same, or if its `address` now names where a
   command has moved the instrument.
2. Otherwise it takes over the record of a removed device at that place: it was renamed.
3. If a command has moved an instrument to where another device is configured, the record goes to
   that device, and the first one begins afresh at its configured address.
4. Any other record of a configured device is dropped, and logged with its values. That of a
   removed device stays, in case the device comes back, until `forget` drops it.
"""

import asyncio
import os
from collections.abc import Collection, Iterator, Sequence
from contextlib import closing
from typing import NamedTuple

from bridge.config.settings import DeviceSettings, Settings
from bridge.drivers import DRIVERS, Auto
from bridge.drivers.addressing import values_in
from bridge.model.errors import UnknownDeviceError
from bridge.model.readings import Json
from bridge.model.text import printable
from bridge.store.store import Store

Records = dict[str, Json]  # by device id


class _Stored(NamedTuple):
    """Where a record's instrument is."""

    protocol: str
    port: str | None  # None if the record is from before format 3, and its device is gone
    configured: object
    addresses: list[object]  # where it was last heard, and then where it may still move

    @property
    def has_moved(self) -> bool:
        return self.addresses[0] != self.configured

    def is_on_line_of(self, device: DeviceSettings) -> bool:
        if self.protocol != _protocol(device) or self.port is None:
            return False
        return self.port == device.port or _wire(self.port) == _wire(device.port)


def _protocol(device: DeviceSettings) -> str:
    return getattr(device.driver, "protocol", device.driver.name)


def _wire(port: str) -> str:
    """The same for all names of one port."""
    return port.partition("://")[2].partition("?")[0] or os.path.realpath(port)


def whereabouts(devices: Sequence[DeviceSettings], device_id: str) -> list[object] | None:
    """The port and address of that device, to compare it with one of another configuration."""
    return next(([_wire(d.port), d.address] for d in devices if d.id == device_id), None)


def _place(device: DeviceSettings) -> Json:
    return {"protocol": _protocol(device), "port": device.port, "address": device.address}


def _stored(record: Json, device: DeviceSettings | None) -> _Stored:
    """`device` is the one with the record's id. Before format 3, records had no place."""
    facts, moved = record["facts"], record["facts"].get("address")
    if not (place := record["place"]):
        place = _place(device) if device else {"port": None, "address": None}
        if not device or device.driver.name != record["driver"]:
            is_modbus = moved and record["driver"] not in DRIVERS  # no other profile can move
            place["protocol"] = "modbus" if is_modbus else record["driver"]
        if moved:
            place["address"] = moved["configured"]
    addresses = [facts.get("serial") if place["address"] is None else place["address"]]
    if moved and moved["configured"] == place["address"]:
        addresses = [*values_in(moved)]
    return _Stored(place["protocol"], place["port"], place["address"], addresses)


def sources(records: Records, devices: Sequence[DeviceSettings]) -> dict[str, str]:
    """By device, the id of the record that is about its instrument. These are steps 1 to 3."""
    by_id = {device.id: device for device in devices}
    stored = {name: _stored(record, by_id.get(name)) for name, record in records.items()}
    found = {
        name: name
        for name, own in stored.items()
        if (device := by_id.get(name))
        and own.is_on_line_of(device)
        and device.address in (own.configured, *own.addresses)
    }
    for name, old in stored.items():
        if name in found.values() or (name in by_id and not old.has_moved):
            continue
        # At a moved instrument's old address, a device that is added later is for a new one.
        is_rename = name not in by_id and not records[name].get("removed")
        for address in (old.addresses[0], old.configured) if is_rename else old.addresses[:1]:
            heirs = (d for d in devices if d.id not in found and d.address == address)
            if heir := next(filter(old.is_on_line_of, heirs), None):
                found[heir.id] = name
                break
    while clash := next(_clashes(stored, found, devices), None):
        loser, heir_id = clash
        source = found.pop(loser)
        if heir_id:
            found[heir_id] = source
    return found


def _clashes(
    stored: dict[str, _Stored], found: dict[str, str], devices: Sequence[DeviceSettings]
) -> Iterator[tuple[str, str | None]]:
    """Each device whose record leads to another's place, and that other if the move is certain."""
    addresses = {device.id: [device.address] for device in devices}
    for device in devices:
        if device.id in found and stored[found[device.id]].configured == device.address:
            addresses[device.id] = stored[found[device.id]].addresses
    at_home = {
        (device.bus, _protocol(device), device.address): device.id
        for device in devices
        if addresses[device.id][0] == device.address
    }
    for device in devices:
        current, *candidates = addresses[device.id]
        line = device.bus, _protocol(device)
        if current != device.address:
            if other := at_home.get((*line, current)):
                yield device.id, other
        elif any((*line, candidate) in at_home for candidate in candidates):
            yield device.id, None


def assign(records: Records, devices: Sequence[DeviceSettings]) -> list[str]:
    """Give each device its record, and return a line for all that was moved or dropped."""
    found, old, lines = sources(records, devices), dict(records), []
    ids = {device.id for device in devices}
    for device in devices:
        if device.driver is Auto:  # its record waits for the scan
            continue
        own, source = old.get(device.id), old.get(found.get(device.id, ""))
        if own and device.id not in found.values() and (facts := _in_words(own["facts"])):
            lines.append(
                f"{device.id}: its place is now that of another instrument, so the bridge has "
                f"dropped {'; '.join(facts)}"
            )
        if source and source is not own and (facts := _in_words(source["facts"])):
            lines.append(f"{device.id}: takes over from {found[device.id]} {'; '.join(facts)}")
        # What was seen decides which entities exist, so it belongs to the id and the driver.
        before = own or source
        seen = before["seen"] if before and before["driver"] == device.driver.name else {}
        if before and not seen and (facts := _in_words(before["seen"])):
            lines.append(f"{device.id}: has another driver, and has dropped {'; '.join(facts)}")
        records[device.id] = {
            "driver": device.driver.name,
            "place": _place(device),
            "facts": source["facts"] if source else {},
            "seen": seen if own else dict(seen),
        }
    for name, record in old.items():
        if name in found.values() and record is records[name]:
            del records[name]
        elif name not in ids and not record.get("removed"):
            records[name] = record | {"removed": True}
            if facts := _in_words(record["facts"]):
                lines.append(
                    f"{name}: is no longer configured, and no other device is at its place. "
                    f"Until `forget {name}`, the bridge keeps {'; '.join(facts)}"
                )
    return lines


def forget(store: Store, device_id: str, configured: Collection[str]) -> list[str]:
    """Drop a device's record. The lines say what it held, so that no address is lost."""
    if dropped := store.forget(device_id):
        facts = dropped.get("facts", {}) | {"scan": dropped.get("scanned", {}).get("found")}
        lines = [f"  {line}" for line in _in_words(facts | dropped.get("seen", {}))]
        return [f"forgot what was stored for {printable(device_id)}", *lines]
    if device_id not in configured:
        raise UnknownDeviceError(device_id, configured)
    return [f"nothing is stored for {device_id} in {store.folder}"]


def forget_device(settings: Settings, device_id: str) -> list[str]:
    """`forget` for a bridge that is stopped. Blocks."""
    with closing(Store(settings.own_state_dir)) as store:
        had_record = device_id in store.devices or bool(list(store.scanned(device_id)))
        lines = forget(store, device_id, [device.id for device in settings.devices])
        if had_record:
            asyncio.run(store.save())
    return lines


def _in_words(facts: Json) -> list[str]:
    return [
        printable(f"{key}: {_fact_in_words(fact)}", 4000)
        for key, fact in facts.items()
        if fact is not None and fact is not False and fact not in ({}, [])
    ]


def _fact_in_words(fact: object) -> str:
    if isinstance(fact, list):
        return ", ".join(map(str, fact))
    if not isinstance(fact, dict):
        return str(fact)
    if "configured" in fact and "intended" in fact:
        return " or ".join(map(str, values_in(fact)))
    return ", ".join(f"{key} {value}" for key, value in fact.items())
