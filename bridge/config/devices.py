"""The `devices` section: each device's keys, with its driver's defaults filled in."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from bridge.config.advice import OPTIONS, advice
from bridge.config.device_keys import DRIVER_NAMES, DeviceKeys
from bridge.config.readings import reading_settings
from bridge.config.sections import parse_id
from bridge.config.settings import DeviceSettings
from bridge.drivers import DRIVERS, Auto
from bridge.model.line import Line
from bridge.model.readings import Json
from bridge.model.text import suggestion
from bridge.profiles.catalog import DriverKind, find_driver, parse_driver
from bridge.profiles.modbus.options import ModbusOptions
from bridge.yamlfile.fields import UNSET
from bridge.yamlfile.report import ConfigError, KeyPath, Report
from bridge.yamlfile.validation import as_map, validated

_EXAMPLE = f"my_device: {{driver: {next(iter(DRIVERS))}, port: /dev/ttyUSB0}}"
_WAITS_IF_POLLED = ("timeout", "pause", "open_delay")
_ALL = ("all", "true", "yes", "on")
_NONE = ("none", "false", "no", "off")


def device_settings(given: Any, base: Path, report: Report) -> tuple[DeviceSettings, ...]:
    """The devices whose driver and port are known, whatever else is wrong with them."""
    path = ("devices",)
    if isinstance(given, list) and given:
        fix = f"remove the dashes and give each device an id, as in {_EXAMPLE}"
        report.error(path, f"must be a map, not a list; {fix}")
        return ()
    by_id = as_map(given or None, path, report)
    if isinstance(by_id.get("driver"), str):
        report.error(path, f"has a device's keys but no id above them; write {_EXAMPLE}")
        return ()
    if not by_id and not report.doubts(path):
        report.error(path, f"needs at least one device; add one, as in {_EXAMPLE}")
    devices = (_device(device_id, keys, base, report) for device_id, keys in by_id.items())
    return tuple(filter(None, devices))


def with_found(settings: DeviceSettings, found: Json) -> DeviceSettings:
    """A device with `driver: auto`, as if the keys that a scan has found had been written."""
    written = {key: value for key, value in (settings.given or {}).items() if key != "baud"}
    report, given = Report(), written | found | {"port": settings.port}
    device = _device(settings.id, given, Path(), report)
    if device is None or report.has_errors:
        report.stop()
    name = device.driver.title if settings.name == Auto.title else device.name
    return replace(device, name=name, bus=settings.bus)


def _device(device_id: str, given: Any, base: Path, report: Report) -> DeviceSettings | None:
    path = ("devices", device_id)
    if not isinstance(given, dict) and device_id in DeviceKeys.model_fields:
        report.error(path, "is not a device; indent it under the device that it belongs to")
        return None
    try:
        parse_id(device_id)
    except ValueError as error:
        report.error(path, f"{error}, and put any other text in name")
    if (given := as_map(given, path, report)) is UNSET:
        return None

    driver = _driver(given.get("driver"), base, (*path, "driver"), report)
    # If the driver is wrong, the options of every driver pass, so that only it is reported.
    models = [driver.Options] if driver else OPTIONS.values()
    options = dict.fromkeys(key for model in models for key in model.model_fields)
    keys = validated(DeviceKeys, given, path, report, advice, beside=options)
    return _settings(path, keys, driver, given, base, report) if driver else None


def _driver(given: Any, base: Path, path: KeyPath, report: Report) -> DriverKind | None:
    try:
        name = parse_driver(given if isinstance(given, str) else "", DRIVER_NAMES)
    except ValueError:  # it is reported with the other keys
        return None
    if name == Auto.name:
        return Auto
    try:
        driver, warnings = find_driver(name, base)
    except ConfigError as error:
        report.include(path, str(error).splitlines(), ())
        return None
    report.include(path, (), warnings)
    return driver


def _settings(
    path: KeyPath,
    keys: DeviceKeys,
    driver: DriverKind,
    given: dict[str, Any],
    base: Path,
    report: Report,
) -> DeviceSettings | None:
    own = {key: value for key, value in given.items() if key in driver.Options.model_fields}
    options = validated(driver.Options, own, path, report)
    if isinstance(options, ModbusOptions):
        _check_modbus(options, driver, path, report)
    commands = _enabled_commands(keys.commands, driver, (*path, "commands"), report)
    adjusted = {} if driver is Auto else keys.readings  # checked once the driver is known
    readings = reading_settings(adjusted, driver, options, (*path, "readings"), report)
    _warn_of_idle_keys(keys, driver, path, report)
    if keys.port is None:
        return None
    is_local = isinstance(keys.port, Path)
    if not is_local and keys.direction != "auto":
        fix = "set the RS-485 mode in the serial server, and remove this"
        report.error((*path, "direction"), f"works only on a local port; {fix}")
    port = str(base / keys.port if is_local else keys.port)
    on_demand = _is_listening_profile(driver) and _own_or_default("on_demand", keys, driver)
    return DeviceSettings(
        id=path[-1],
        name=(keys.name or "").strip() or _name_from(path[-1]),
        driver=driver,
        options=options,
        port=port,
        bus=os.path.realpath(port) if is_local else port.partition("?")[0],
        line=Line(
            keys.baud or driver.line.baud,
            keys.bytesize or driver.line.bytesize,
            keys.parity or driver.line.parity,
            float(keys.stopbits or driver.line.stopbits),
            keys.direction,
        ),
        echo=keys.echo,
        interval=keys.interval,
        mean=keys.aggregate == "mean",
        poll=keys.interval if keys.poll is None else keys.poll,
        **_waits(keys, driver),
        on_demand=bool(on_demand),
        stream=keys.stream,
        batch=keys.batch,
        history=keys.history,
        readings=readings,
        commands=commands,
        given=given if driver is Auto else None,
    )


def _check_modbus(options: ModbusOptions, driver: Any, path: KeyPath, report: Report) -> None:
    if options.address == 0 and options.framing != "tcp" and not report.doubts((*path, "framing")):
        fix = "use the instrument's own address, from 1 to 255"
        report.error((*path, "address"), f"can be 0 only with framing: tcp; {fix}")
    if fault := driver.too_few_registers(options.max_registers):
        report.error((*path, "max_registers"), fault)


def _is_listening_profile(driver: DriverKind) -> bool:
    return not isinstance(driver, type) and not driver.is_polled


def _waits(keys: DeviceKeys, driver: DriverKind) -> dict[str, Any]:
    """The device's waits in seconds, by key. Those that do not apply to the driver are 0."""
    waits = dict.fromkeys((*_WAITS_IF_POLLED, "offline_after"), 0)
    if driver is not Auto:
        for key in _WAITS_IF_POLLED if driver.is_polled else ["offline_after"]:
            waits[key] = _own_or_default(key, keys, driver)
    return waits


def _own_or_default(key: str, keys: DeviceKeys, driver: DriverKind) -> Any:
    return getattr(keys if key in keys.model_fields_set else driver, key)


def _name_from(device_id: str) -> str:
    words = device_id.replace("_", " ").replace("-", " ").strip() or device_id
    return words[:1].upper() + words[1:]


def _enabled_commands(
    names: tuple[str, ...] | None, driver: DriverKind, path: KeyPath, report: Report
) -> frozenset[str]:
    known = [command.key for command in driver.commands]
    if names is None or driver is Auto:
        return frozenset(command.key for command in driver.commands if not command.guarded)
    if len(names) == 1 and names[0] in _ALL + _NONE:
        return frozenset(known if names[0] in _ALL else ())
    for position, name in enumerate(names, 1):
        if name not in known:
            which = f"entry {position} is" if names[1:] else "is"
            choices = f"; use all, none or a list of {', '.join(known)}"
            fix = (suggestion(name, known) or choices) if known else "; it has none, so remove this"
            report.error(path, f"{which} not a command of {driver.name}{fix}")
    return frozenset(names)


def _warn_of_idle_keys(keys: DeviceKeys, driver: DriverKind, path: KeyPath, report: Report) -> None:
    if driver is Auto:
        idle, reason = ["baud"], "finds the rate itself"
    elif driver.is_polled:
        idle, reason = ["offline_after"], "is offline after three unanswered polls"
    else:
        idle, reason = ["poll", *_WAITS_IF_POLLED], "is not polled"
    for key in idle:
        if key in keys.model_fields_set:
            report.warn((*path, key), f"has no effect, since {driver.name} {reason}; remove it")
    if keys.on_demand and not (driver is Auto or _is_listening_profile(driver)):
        report.error((*path, "on_demand"), "is only for a profile that has no `poll`; remove it")
    is_polled_rarely = driver.is_polled and (keys.poll is None or keys.poll >= keys.interval)
    for pattern, reading in keys.readings.items():
        if is_polled_rarely and reading.deadband is not None:
            fix = "set a poll that is shorter than the interval"
            where = (*path, "readings", pattern, "deadband")
            report.warn(where, f"has no effect, since each poll is published anyway; {fix}")
