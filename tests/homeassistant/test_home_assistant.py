"""The bridge as a real Home Assistant sees it. `make test-ha` installs one and runs this."""

import json
import subprocess
from pathlib import Path

import pytest

from bridge.simulators import Acutrac, BayernHessen, Fidas, Pa1200, Pss8, Pst20
from tests.support.system import wait_for

pytestmark = pytest.mark.mosquitto

HERE = Path(__file__).parent
PYTHON = HERE.parents[1] / ".cache" / "homeassistant" / "venv" / "bin" / "python"
NAME = "Mast {{ 6 * 7 }} <b>"


class HomeAssistant:
    def __init__(self, rig):
        rig.mqtt.sync()
        command = [PYTHON, HERE / "ha_probe.py", str(rig.broker.port)]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self._process = rig.enter_context(subprocess.Popen(command, **pipes))
        rig.callback(self._process.kill)
        assert json.loads(self._process.stdout.readline())["ok"]

    def ask(self, **request):
        print(json.dumps(request), file=self._process.stdin, flush=True)
        answer = json.loads(self._process.stdout.readline())
        assert answer["ok"], answer
        return answer

    def entities(self):
        entities = self.ask(op="dump")["entities"]
        return {e["unique_id"].removeprefix("instrument2mqtt:main:"): e for e in entities}

    def wait(self, key, state=None, **attributes):
        def matching():
            entity = self.entities().get(key, {"state": None, "attributes": {}})
            is_right = entity["state"] and state in (None, entity["state"])
            return is_right and attributes.items() <= entity["attributes"].items() and entity

        try:
            return wait_for(matching)
        except AssertionError:
            raise AssertionError(f"{key} is {self.entities().get(key)}") from None

    def operate(self, key, service, **data):
        entity = self.wait(key)
        data["entity_id"] = entity["entity_id"]
        self.ask(op="call", domain=entity["domain"], service=service, data=data)

    def assert_content(self):
        dump = self.ask(op="dump")
        assert (dump["logs"], dump["issues"]) == ([], [])


@pytest.fixture
def site(rig):
    """One of each instrument with all that it can send, and their configuration."""
    air = {"static_pressure": 97015.65, "calibrated_airspeed": 1.25}
    dust = {"pm2_5": 9.819, "pm4": 11.0, "wind_direction": 270.0, "wind_speed": 18.0}
    channels = {203: {"key": "inside", "unit": "°C", "device_class": "temperature"}}
    all_channels = [*range(8), *range(20, 31), *range(40, 49), *range(52, 67), 101, 110]
    instruments = {
        "air": ("pss8", Pss8(fixed=air), {"name": NAME}),
        "probe": ("pa1200", Pa1200(fixed={"temperature": 20.7}), {}),
        "damp": ("pa1200", Pa1200(variant="PA10/HT", fixed={"humidity": 45.5}), {}),
        "tank": ("acutrac", Acutrac(fixed={"level": 40, "measurement": 60}), {"unit": "L"}),
        "tilt": ("pst20", Pst20(axes=1, fixed={"angle_x": -1.5}), {"aggregate": "mean"}),
        "dust": ("fidas", Fidas(fixed=dust, channels=all_channels, mode_delay=0.1), {}),
        "gas": (
            "bayern_hessen",
            BayernHessen(fixed={"channel_203": 27.95}),
            {"channels": channels},
        ),
    }
    devices = {
        name: {"driver": driver, "port": rig.wire(simulator).port, "interval": 1, "commands": "all"}
        | keys
        for name, (driver, simulator, keys) in instruments.items()
    }
    return {name: simulator for name, (_, simulator, _) in instruments.items()}, devices


SENSORS = [
    ("air:static_pressure", "97015.65", "Pa", "pressure", "measurement"),
    ("air:calibrated_airspeed", "1.25", "m/s", "speed", "measurement"),
    ("air:qnh", "1013.25", "hPa", "atmospheric_pressure", None),
    ("air:mode", "normal", None, "enum", None),
    ("air:sensor_error", "off", None, "problem", None),
    ("probe:temperature", "20.7", "°C", "temperature", "measurement"),
    ("damp:humidity", "45.5", "%", "humidity", "measurement"),
    ("tank:level", "40.0", "%", None, "measurement"),
    ("tank:measurement", "60.0", "L", "volume_storage", "measurement"),
    ("tilt:angle_x", "-1.5", "°", None, "measurement"),
    ("dust:pm2_5", "9.819", "\u03bcg/m³", "pm25", "measurement"),
    ("dust:wind_direction", "270.0", "°", "wind_direction", "measurement_angle"),
    ("dust:wind_speed", "18.0", "km/h", "wind_speed", "measurement"),
    ("gas:inside", "27.95", "°C", "temperature", "measurement"),
    (":online", "on", None, "connectivity", None),
]


def test_devices_from_their_first_sample_to_their_removal(rig, site):
    simulators, devices = site
    home = HomeAssistant(rig)
    bridge = rig.start(devices)
    for key, state, *expected in SENSORS:
        attributes = home.wait(key, state)["attributes"]
        names = ("unit_of_measurement", "device_class", "state_class")
        assert [attributes.get(name) for name in names] == expected, key
    entities = home.entities()
    assert "tilt:angle_y" not in entities
    assert entities["air:mach"]["device"] == NAME
    assert entities["air:sensor_error"]["entity_category"] == "diagnostic"
    assert entities["air:count_frames"]["disabled"]
    parents = [device["via_device"] for device in home.ask(op="dump")["devices"]]
    assert parents.count(["instrument2mqtt:main"]) == len(devices) == len(parents) - 1

    simulators["air"].flags, simulators["air"].status_bits = {"mach": 5}, 8
    home.wait("air:mach", "unknown")
    home.wait("air:sensor_error", "on")
    simulators["tilt"].powered = False
    home.wait("tilt:angle_x", "unavailable")
    rig.mqtt.command("tilt", "zero")
    home.wait("tilt:result", event_type="refused", message="the device is offline")

    bridge.kill()
    home.wait("probe:temperature", "unavailable")
    home.wait(":online", "off")
    del devices["dust"]
    devices["tilt"]["commands"] = ["filter"]
    rig.start(devices, online=False)
    home.wait("probe:temperature", "20.7")
    wait_for(lambda: not [topic for topic in rig.retained() if "/dust/" in topic])
    wait_for(lambda: not [k for k in home.entities() if k.startswith(("dust:", "tilt:set_zero"))])
    home.wait("tilt:set_filter", "unavailable")
    home.assert_content()


def test_each_kind_of_control_in_a_home_assistant_that_starts_later(rig, site):
    simulators, devices = site
    bridge = rig.start(devices)
    home = HomeAssistant(rig)

    home.wait("air:set_qnh", "1013.25", min=850, max=1100, unit_of_measurement="hPa")
    home.operate("air:set_qnh", "set_value", value=1020.5)
    home.wait("air:set_qnh", "1020.5")
    home.wait("air:result", event_type="ok", command="qnh")
    assert simulators["air"].qnh == 1020.5

    home.operate("tilt:set_zero", "press")
    home.wait("tilt:offset_x", "-1.5")
    home.wait("tilt:set_bandwidth", "unknown")
    home.operate("tilt:set_bandwidth", "select_option", option="10")
    home.wait("tilt:set_bandwidth", "10")
    home.operate("tilt:set_address", "set_value", value=7)
    home.wait("tilt:set_address", "7")
    assert (simulators["tilt"].zeroings, simulators["tilt"].address) == (1, 7)

    home.operate("dust:set_mode", "select_option", option="idle")
    home.wait("dust:set_mode", "idle")
    home.wait("dust:pm2_5", "unknown")
    home.operate("probe:set_baud", "select_option", option="9600")
    home.wait("probe:set_baud", "9600")
    home.operate("probe:set_serial_number", "set_value", value="{{ 007 }}")
    home.wait("probe:set_serial_number", "{{ 007 }}")

    home.operate("probe:set_vendor", "set_value", value="me")
    refusal = home.wait("probe:result", event_type="refused", command="vendor")
    assert "read-only" in refusal["attributes"]["message"]
    home.wait("probe:set_vendor", simulators["probe"].vendor)

    simulators["air"].labels += ("qnh",)
    simulators["air"].fixed["qnh"] = 500  # outside the control's range
    home.wait("air:set_qnh", "unknown")
    bridge.stop()
    home.wait("air:set_qnh", "unavailable")
    home.assert_content()


def test_the_counters_that_are_disabled_by_default_work(rig):
    wire, _ = rig.one("pst20", Pst20(), interval=0.2)
    wire.echo = 2
    rig.mqtt.wait_count("dev/state", 4)
    home = HomeAssistant(rig)
    topic = "/homeassistant/device/instrument2mqtt_main/dev/config"
    counters = {k: c for k, c in rig.mqtt.values(topic)[-1]["components"].items() if "count_" in k}
    enabled = {
        key: counter | {"enabled_by_default": True, "unique_id": f"copy:{key}"}
        for key, counter in counters.items()
    }
    copy = rig.mqtt.values(topic)[-1] | {"components": enabled}
    rig.mqtt.publish("/homeassistant/device/copy/config", copy)

    home.wait("copy:count_dropped")
    wait_for(
        lambda: home.wait("copy:count_rejected")["state"] not in ("0", "unknown", "unavailable")
    )
    home.wait("copy:count_timeouts", "0")
    home.assert_content()
