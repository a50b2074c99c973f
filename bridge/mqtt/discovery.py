"""Home Assistant's device-based discovery messages.

Templates are executed there, so only keys, which are made of a-z, 0-9 and _, ever go into one.
"""

from typing import Any

from bridge import __version__
from bridge.device.device import Device
from bridge.model.commands import Choice, Command, Number, Status, Text
from bridge.model.readings import Json, Kind, Reading
from bridge.mqtt.topics import Topics

ORIGIN = {"name": "instrument2mqtt", "sw_version": __version__}
# By key: the name, and the expression over `diagnostics`.
COUNTERS = {
    "count_frames": ("Frames", "value_json.frames"),
    "count_rejected": ("Rejections", "value_json.rejected.values() | sum"),
    "count_timeouts": ("Timeouts", "value_json.timeouts"),
    "count_reconnects": ("Reconnects", "value_json.reconnects"),
    "count_dropped": ("Drops", "value_json.dropped.values() | sum"),
}
STATE_CLASSES = {Kind.MEASUREMENT: "measurement", Kind.BEARING: "measurement_angle"}
MAX_TEXT = 255  # the longest state that Home Assistant holds


def bridge_config(topics: Topics) -> Json:
    identifier = f"instrument2mqtt:{topics.bridge_id}"
    online = {
        "platform": "binary_sensor",
        "unique_id": f"{identifier}::online",
        "name": "Online",
        "device_class": "connectivity",
        "entity_category": "diagnostic",
        "state_topic": topics.of_bridge("availability"),
        "payload_on": "online",
        "payload_off": "offline",
    }
    device = {
        "identifiers": [identifier],
        "name": f"instrument2mqtt {topics.bridge_id}",
        "model": "instrument2mqtt",
        "sw_version": __version__,
    }
    return {"device": device, "origin": ORIGIN, "qos": 1, "components": {"online": online}}


def device_config(topics: Topics, device: Device[Any]) -> Json:
    device_id, identity = device.settings.id, device.catalog.identity
    bridge = f"instrument2mqtt:{topics.bridge_id}"
    bridge_availability = {"topic": topics.of_bridge("availability")}
    here = topics.of_device(device_id, "")

    components = {key: _counter(*counter, here) for key, counter in COUNTERS.items()}
    for key, reading in device.catalog.readings.items():
        components[key] = _present(_sensor(reading) | {"state_topic": f"{here}state"})
    for command in device.commands:
        components[f"set_{command.key}"] = _present(_control(command, here))
    if device.commands:
        components["result"] = _result_event(here) | {"availability": [bridge_availability]}
    for key, component in components.items():
        component["unique_id"] = f"{bridge}:{device_id}:{key}"

    description = {
        "identifiers": [f"{bridge}:{device_id}"],
        "name": device.settings.name,
        "manufacturer": device.driver.manufacturer,
        "model": identity.get("model") or device.driver.title,
        "serial_number": identity.get("serial") or None,
        "sw_version": identity.get("firmware") or None,
        "via_device": bridge,
    }
    return {
        "device": _present(description),
        "origin": ORIGIN,
        "qos": 1,
        "availability": [bridge_availability, {"topic": f"{here}availability"}],
        "availability_mode": "all",
        "components": components,
    }


def _present(fields: Json) -> Json:
    return {key: value for key, value in fields.items() if value is not None}


def _value_of(key: str) -> str:
    return f"{{{{ value_json.get('{key}') }}}}"


def _sensor(reading: Reading) -> Json:
    common = {
        "name": reading.name,
        "value_template": _value_of(reading.key),
        "entity_category": "diagnostic" if reading.diagnostic or reading.is_flag else None,
        "enabled_by_default": False if reading.rarely_wanted else None,
    }
    if reading.is_flag:
        return common | {
            "platform": "binary_sensor",
            "device_class": "problem" if reading.kind is Kind.FAULT else None,
            "payload_on": "True",
            "payload_off": "False",
        }
    if reading.options:
        return common | {"platform": "sensor", "device_class": "enum", "options": reading.options}
    return common | {
        "platform": "sensor",
        "device_class": reading.device_class,
        "unit_of_measurement": reading.unit,
        "state_class": STATE_CLASSES.get(reading.kind),
        "suggested_display_precision": reading.precision,
    }


def _counter(name: str, expression: str, here: str) -> Json:
    return {
        "platform": "sensor",
        "name": name,
        "state_topic": f"{here}diagnostics",
        "value_template": f"{{{{ {expression} }}}}",
        "state_class": "total_increasing",
        "entity_category": "diagnostic",
        "enabled_by_default": False,
    }


def _control(command: Command, here: str) -> Json:
    common = {
        "name": command.name,
        "command_topic": f"{here}set/{command.key}",
        "entity_category": "config",  # which keeps it off default dashboards and out of areas
    }
    shown = {"state_topic": f"{here}state", "value_template": _value_of(command.shows or "")}
    match command:
        case Number():
            # A value outside the range would be an error in Home Assistant's log.
            template = (
                f"{{% set v = value_json.get('{command.shows}') %}}{{{{ v if v is number "
                f"and {command.minimum} <= v <= {command.maximum} else None }}}}"
            )
            limits = {"min": command.minimum, "max": command.maximum, "step": command.step}
            look = {"mode": "box", "unit_of_measurement": command.unit, "value_template": template}
            return {"platform": "number", **common, **shown, **limits, **look}
        case Choice():
            options = [str(option) for option in command.options]
            return {"platform": "select", **common, **shown, "options": options}
        case Text():
            return {
                "platform": "text",
                **common,
                **shown,
                "state_topic": f"{here}info",
                "max": MAX_TEXT,
                # As JSON, so that text which opens with a brace is still text.
                "command_template": "{{ {'value': value} | to_json }}",
            }
        case _:
            return {"platform": "button", **common, "payload_press": "PRESS"}


def _result_event(here: str) -> Json:
    return {
        "platform": "event",
        "name": "Command result",
        "state_topic": f"{here}result",
        "event_types": list(Status),
        "value_template": "{{ dict(value_json, event_type=value_json.status) | to_json }}",
    }
