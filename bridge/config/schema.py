"""The JSON Schema that gives editors completion. `load` checks more than it can express."""

from bridge.config.device_keys import DeviceKeys
from bridge.config.sections import ID_PATTERN, ConfigKeys
from bridge.model.readings import Json
from bridge.profiles.catalog import FILE_SCHEMA, NAMES, DriverKind, find_driver
from bridge.profiles.modbus.options import ModbusOptions
from bridge.yamlfile.fields import Section
from bridge.yamlfile.schema import file_schema, rule, schema_of


def json_schema() -> Json:
    """The models give the keys. One `if` for each driver adds its options and its commands."""
    drivers = (find_driver(name)[0] for name in NAMES)
    rules = [_rule({"const": each.name}, each.Options, _commands(each)) for each in drivers]
    rules.append(_rule(FILE_SCHEMA, ModbusOptions, {}))
    device = schema_of(DeviceKeys) | {"additionalProperties": True, "allOf": rules}
    top = schema_of(ConfigKeys) | file_schema("configuration", "devices")
    top["properties"]["devices"] |= {
        "minProperties": 1,
        "propertyNames": {"pattern": f"^{ID_PATTERN}$"},
        "additionalProperties": device,
    }
    return top


def _rule(driver: Json, options: type[Section], commands: Json) -> Json:
    keys = dict.fromkeys(DeviceKeys.model_fields, True) | schema_of(options)["properties"]
    keys["commands"] = commands
    return rule("driver", driver, {"properties": keys, "additionalProperties": False})


def _commands(driver: DriverKind) -> Json:
    names = [command.key for command in driver.commands]
    forms = [
        {"enum": ["all", "none", *names]},
        {"type": "array", "items": {"enum": names} if names else False},
        {"type": "boolean"},
        {"type": "string", "pattern": r"\$\{|,"},
    ]
    return {"anyOf": forms}
