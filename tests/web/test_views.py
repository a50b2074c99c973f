"""What the pages show of a snapshot."""

import html
import re
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest

import bridge
from bridge import config
from bridge.device import Description, Snapshot
from bridge.model.commands import Switch
from bridge.model.counters import Counters
from bridge.model.readings import Quality, Reading
from bridge.web.views import NEXT_STEPS, asks_first


def device(device_id, driver="xy_md02", **facts):
    keys = {"driver": driver, "port": "/dev/tty1", "commands": "all"}
    [settings] = config.from_mapping({"devices": {device_id: keys}}).devices
    readings = {reading.key: reading for reading in settings.driver.readings}
    snapshot = Snapshot(
        description=Description(settings, {}, readings, settings.driver.commands),
        online=True,
        line=settings.line,
        values={"temperature": 21.5},
        quality={},
        counters=Counters(),
        problems=[],
        last_result=None,
    )
    return SimpleNamespace(snapshot=lambda: replace(snapshot, **facts))


def text(response):
    words = re.sub(r"<(style|script)>.*?</\1>|<[^>]+>", " ", response.text, flags=re.S)
    return " ".join(html.unescape(words).split())


def test_the_overview_of_50_names_its_faults_first(served):
    devices = {f"d{n}": device(f"d{n}") for n in range(48)}
    devices["odd"] = device("odd", quality={"humidity": Quality.INVALID_HIGH})
    devices["dead"] = device("dead", online=False, problems=["offline: no reply"])
    site = served(devices)

    response = site.request("/")
    faults = "Needs attention Dead offline: no reply Odd Humidity is invalid high"
    assert faults in text(response)
    assert "49 of 50 online" in text(response)
    assert re.findall(r'id="device-(\w+)" class="tile', response.text)[:3] == ["dead", "odd", "d0"]


def test_a_profile_has_its_title_and_a_problem_stays_text(served):
    site = served({"room": device("room", problems=["the instrument refuses <b>{{ 1 }}"])})
    for path in ("/", "/devices/room"):
        page = text(site.request(path))
        assert "XY-MD02 temperature and humidity sensor" in page
        assert "the instrument refuses <b>{{ 1 }}" in page


def test_a_fault_flag_is_named(served):
    site = served({"air": device("air", "pss8", values={"sensor_error": True})})
    assert "Needs attention Air the instrument reports: Sensor" in text(site.request("/"))


def test_a_switch_has_a_control(served):
    relay = Switch(key="relay", name="Relay", summary="Relay", run=None)
    description = replace(device("a").snapshot().description, commands=[relay])
    site = served({"a": device("a", description=description)}, trusts_all=True)
    assert "Relay Choose ON OFF Set" in text(site.request("/devices/a"))


def test_each_next_step_belongs_to_a_message_that_exists():
    files = [file for file in Path(bridge.__file__).parent.rglob("*.py") if file.stem != "views"]
    source = "".join(file.read_text() for file in files)
    assert [phrase for phrase in NEXT_STEPS if phrase not in source] == []


def test_zeroing_address_changes_and_guarded_commands_ask_first():
    def unasked(driver):
        commands = device("a", driver).snapshot().description.commands
        return [command.key for command in commands if not asks_first(command)]

    assert unasked("pss8") == ["qnh"]
    assert unasked("pst20") == ["bandwidth", "filter"]
    assert unasked("pa1200") == ["error_detection"]
    assert unasked("mt_sics") == unasked("xy_md02") == []


def test_a_tile_needs_no_main_reading(served):
    description = device("bare").snapshot().description
    readings = {key: replace(r, diagnostic=True) for key, r in description.readings.items()}
    devices = {f"d{n}": device(f"d{n}") for n in range(9)}
    devices["bare"] = device("bare", description=replace(description, readings=readings))
    response = served(devices).request("/")
    assert response.status == 200
    assert 'id="device-bare" class="tile' in response.text


@pytest.mark.parametrize(("count", "shown", "more"), [(7, 7, False), (8, 8, False), (9, 7, True)])
def test_a_card_shows_each_reading_or_counts_the_rest(served, count, shown, more):
    description = device("many").snapshot().description
    readings = {f"r{n}": Reading(f"r{n}", f"Sensor{n}") for n in range(count)}
    many = device("many", description=replace(description, readings=readings))
    page = text(served({"many": many}).request("/"))
    assert (page.count("Sensor"), "2 more readings" in page) == (shown, more)
