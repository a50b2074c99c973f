"""What to say about a key that is missing, or that stands in the wrong place."""

from typing import Any

from bridge.config.device_keys import DeviceKeys
from bridge.config.sections import SECTIONS, ConfigKeys
from bridge.drivers import DRIVERS
from bridge.profiles.modbus.options import ModbusOptions
from bridge.yamlfile.fields import UNSET
from bridge.yamlfile.report import KeyPath

OPTIONS = {name: each.Options for name, each in DRIVERS.items()} | {
    "Modbus profiles": ModbusOptions
}
_REQUIRED = {
    "driver": f"add one of {', '.join(DRIVERS)}, or a profile",
    "port": "add a device path, socket://host:port or rfc2217://host:port",
}


def advice(path: KeyPath, value: Any) -> str | None:
    key = path[-1]
    if value is UNSET:
        return _REQUIRED[key]
    if isinstance(value, dict) and "driver" in value and key.lower() != "devices":
        return "if it is a device, it belongs directly under devices"
    drivers = [name for name, options in OPTIONS.items() if key in options.model_fields]
    is_device_key = key in DeviceKeys.model_fields
    if path[0] == "devices" and path[3:]:  # such as a key of a reading
        return "it belongs to the device, so indent it less" if is_device_key else None
    if drivers and path[0] == "devices":
        return f"it is only for {', '.join(drivers)}"
    if drivers or is_device_key:
        return "it belongs under a device, so move or indent it"
    if key in ConfigKeys.model_fields:
        return "it belongs at the top level, so remove its indentation"
    homes = (name for name, section in SECTIONS.items() if key in section.model_fields)
    return next((f"it belongs under {home}, so move or indent it" for home in homes), None)
