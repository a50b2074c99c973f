"""The instruments' pages say what the drivers do."""

import re
import shlex

import pytest
import yaml

from bridge.config.loading import from_mapping
from bridge.drivers import DRIVERS
from tools.instrument_tables import BLOCK, page_of, refreshed

pytestmark = pytest.mark.parametrize("driver", DRIVERS.values(), ids=DRIVERS)


def text_of(driver):
    return page_of(driver).read_text("utf-8")


def example_config(driver):
    (snippet,) = re.findall(r"```yaml\n(.*?)```", text_of(driver), re.DOTALL)
    return yaml.load(snippet, yaml.BaseLoader)


def test_the_tables_are_there_and_fresh(driver):
    text = text_of(driver)
    rows = {
        "keys": driver.Options.model_fields,
        "readings": driver.readings,
        "commands": driver.commands,
    }
    assert {block[2] for block in BLOCK.finditer(text)} == {name for name in rows if rows[name]}
    assert text == refreshed(text, driver), "run: python -m tools.instrument_tables"


def test_the_example_configuration_is_valid(driver):
    assert {device.driver for device in from_mapping(example_config(driver)).devices} == {driver}


def test_each_command_has_an_example_that_would_be_accepted(driver):
    devices = {device.id: device for device in from_mapping(example_config(driver)).devices}
    commands = {command.key: command for command in driver.commands}
    shown = set()
    for line in re.findall(r"^mosquitto_pub .*", text_of(driver), re.MULTILINE):
        _, _, topic, _, payload = shlex.split(line)
        device, key = re.fullmatch(r"instrument2mqtt/main/(\w+)/set/(\w+)", topic).groups()
        assert key in devices[device].commands
        commands[key].parse(payload)
        shown.add(key)
    assert shown == set(commands)
