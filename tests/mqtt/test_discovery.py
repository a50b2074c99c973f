"""Discovery messages, with no broker. tests/homeassistant shows what they do."""

import json
from dataclasses import replace
from types import SimpleNamespace

import pytest

from bridge.device import Description
from bridge.model.readings import Kind, Reading
from bridge.mqtt.homeassistant.discovery import device_config
from bridge.mqtt.publish.announcements import Announcements
from bridge.mqtt.topics import Topics
from bridge.store.store import Store
from harness.client_rig import settings_of


@pytest.mark.parametrize("kind", Kind)
@pytest.mark.parametrize("on_demand", [False, True])
def test_only_the_readings_of_an_on_demand_instrument_update_at_each_message(rig, kind, on_demand):
    settings = replace(settings_of(rig).devices[0], on_demand=on_demand)
    device = Description(settings, {}, {"a": Reading(key="a", name="A", kind=kind)}, ())
    components = device_config(Topics("i", "main", "ha"), device, None)["components"]

    assert [key for key, each in components.items() if each.get("force_update")] == [
        "a"
    ] * on_demand


def test_an_entity_that_changes_its_platform_leaves_a_stub_of_the_old_one():
    sent = []
    outgoing = SimpleNamespace(retain=lambda _topic, payload: not sent.append(json.loads(payload)))
    announcements = Announcements(None, None, Store(None).announced, outgoing)
    number, flag = ({"platform": each, "name": "Door"} for each in ("sensor", "binary_sensor"))
    for component in (number, flag, flag, number):
        announcements.announce("config", {"components": {"door": component}})

    assert [config["components"] for config in sent[1:]] == [
        *[{"door": {"platform": "sensor"}, "door-binary_sensor": flag}] * 2,
        {"door": number, "door-binary_sensor": {"platform": "binary_sensor"}},
    ]
