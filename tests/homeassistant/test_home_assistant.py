"""The bridge as a real Home Assistant sees it. `make test-ha` installs one and runs this."""

from itertools import groupby

import pytest

from bridge.cli.simulate import playback_of
from bridge.model.commands import Choice, Number
from bridge.model.readings import Kind, Reading
from bridge.mqtt.homeassistant.entities import entities as components_of
from bridge.simulators import Acutrac, BayernHessen, Fidas, Pa1200, Pss8, Pst20
from harness.system import wait_for
from tests.homeassistant.home import HomeAssistant

pytestmark = pytest.mark.mosquitto

PAGE = "http://127.0.0.1:9120/"  # only a link: nothing listens or connects
NAME = "Mast {{ 6 * 7 }} <b>"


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
        "mains": ("pzem_004t", playback_of("pzem_004t")(), {}),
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
    ("dust:pm2_5", "9.819", "\u00b5g/m³", "pm25", "measurement"),
    ("dust:wind_direction", "270.0", "°", "wind_direction", "measurement_angle"),
    ("dust:wind_speed", "18.0", "km/h", "wind_speed", "measurement"),
    ("gas:inside", "27.95", "°C", "temperature", "measurement"),
    ("mains:energy", None, "Wh", "energy", "total_increasing"),
    (":online", "on", None, "connectivity", None),
]


def test_devices_from_their_first_sample_to_their_removal(rig, site):
    simulators, devices = site
    home = HomeAssistant(rig)
    bridge = rig.start(devices, http={"url": PAGE})
    for key, state, *expected in SENSORS:
        attributes = home.wait(key, state)["attributes"]
        if unit := attributes.get("unit_of_measurement"):  # newer releases rewrite the micro sign
            attributes["unit_of_measurement"] = unit.replace("\u03bc", "\u00b5")
        names = ("unit_of_measurement", "device_class", "state_class")
        assert [attributes.get(name) for name in names] == expected, key
    entities = home.entities()
    assert "tilt:angle_y" not in entities
    assert entities["air:mach"]["device"] == NAME
    assert entities["air:sensor_error"]["entity_category"] == "diagnostic"
    assert entities["air:count_frames"]["disabled"]
    parents = [device["via_device"] for device in home.ask(op="dump")["devices"]]
    assert parents.count(["instrument2mqtt:main"]) == len(devices) == len(parents) - 1
    assert {device["configuration_url"] for device in home.ask(op="dump")["devices"]} == {PAGE}

    home.wait("air:mach", quality="good")
    simulators["air"].flags, simulators["air"].status_bits = {"mach": 5}, 8
    home.wait("air:mach", "unknown", quality="invalid")
    home.wait("air:sensor_error", "on")
    simulators["tilt"].powered = False
    home.wait("tilt:angle_x", "unavailable")
    rig.mqtt.command("tilt", "zero")
    home.wait("tilt:result", event_type="refused", message="the device is offline")
    home.wait("tilt:last_command", "zero: refused: the device is offline")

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
    home.wait("air:last_command", "qnh: ok")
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


def test_what_the_simulators_do_not_show(rig):
    """One Home Assistant for all of these, as each takes ten seconds to start."""
    wire, bridge = rig.one("pst20", Pst20(), interval=0.2, timeout=2)
    wire.echo = 2
    rig.mqtt.wait_count("dev/state", 4)
    home = HomeAssistant(rig, "--recorder")
    check_the_counters_that_are_disabled_by_default(rig, home)
    announce_a_meter(rig, home)
    check_that_quality_changes_with_its_value_and_only_then(rig, home)
    check_controls_whose_value_is_not_reported(rig, home)
    check_that_the_last_command_is_short_and_stays_text(rig, home)
    bridge.stop()
    check_that_statistics_count_only_what_the_meters_counted(rig, home, wire)
    home.assert_content()


def check_the_counters_that_are_disabled_by_default(rig, home):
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


def announce_a_meter(rig, home):
    """Descriptions such as a user's own instrument has. The test plays the bridge."""
    total = {"kind": Kind.TOTAL, "unit": "kWh", "device_class": "energy"}
    readings = [
        Reading(key="energy", name="Energy", **total),
        Reading(key="result", name="Result"),
        Reading(key="lid", name="Lid", kind=Kind.FLAG, device_class="door"),
        Reading(key="raw", name="Raw", icon="mdi:sine-wave", rarely_wanted=True),
    ]
    command = {"summary": "", "run": None}
    commands = [
        Number(key="limit", name="Limit", minimum=0, maximum=9, step=1e-6, **command),
        Choice(key="range", name="Range", options=("low", "high"), icon="mdi:ruler", **command),
        Choice(key="gain", name="Gain", options=(1, 2), shows="raw", **command),
    ]
    online = {"topic": "instrument2mqtt/main/availability"}
    components = components_of({r.key: r for r in readings}, commands, "meter/", online)
    config = {
        "device": {"identifiers": ["meter"], "name": "Meter"},
        "origin": {"name": "test"},
        "state_topic": "meter/state",
        "components": {key: c | {"unique_id": f"meter:{key}"} for key, c in components.items()},
    }
    rig.mqtt.publish("/meter/state", {"energy": 123456.789, "lid": True, "raw": 2}, retain=True)
    result = {"command": "none", "status": "refused"}
    rig.mqtt.publish("/meter/result", result, retain=True)  # shows when it has subscribed
    rig.mqtt.publish("/homeassistant/device/meter/config", config)

    home.wait("meter:energy", "123456.789", state_class="total_increasing", quality="good")
    home.wait("meter:result", "unknown", icon="mdi:gauge", quality="invalid")
    assert home.wait("meter:lid", "on", device_class="door")["entity_category"] is None
    home.wait("meter:set_range", "unknown", icon="mdi:ruler")
    home.wait("meter:last_command", "none: refused")
    assert home.entities()["meter:raw"]["disabled"]
    home.wait("meter:set_gain", "2")
    rig.mqtt.publish("/meter/state", {"raw": 3})  # which is no option
    home.wait("meter:set_gain", "unknown")


def check_that_quality_changes_with_its_value_and_only_then(rig, home):
    before = len(home.changes("meter:result"))
    sent = [(1.5, None), (2.5, None), (2.5, None), (3.5, "suspect"), (3.5, None), (4.5, None)]
    for second, (value, quality) in enumerate(sent):
        marks = {"quality": {"result": quality}} if quality else {}
        rig.mqtt.publish("/meter/state", {"time": second, "result": value, **marks})
    home.wait("meter:result", "4.5")

    changes = home.changes("meter:result")[before:]
    shown = [f"{change.pop('state')} {change['quality']}" for change in changes]
    assert shown == ["1.5 good", "2.5 good", "3.5 suspect", "3.5 good", "4.5 good"]
    assert len(list(groupby(changes))) == 3


def check_controls_whose_value_is_not_reported(rig, home):
    home.operate("meter:set_limit", "set_value", value=1)
    results = [
        {"command": "limit", "status": "ok", "value": 2.5},
        {"command": "limit", "status": "refused", "value": 3},
        {"command": "limit", "status": "ok", "value": 4, "duplicate": True},
        {"command": "range", "status": "ok", "value": "high"},
        {"command": "limit", "status": "failed", "value": 5},
        {"command": "limit", "status": "ok", "value": 6},
    ]
    for result in results:
        rig.mqtt.publish("/meter/result", result)
    home.wait("meter:set_limit", "6")
    home.wait("meter:set_range", "high")
    shown = [change["state"] for change in home.changes("meter:set_limit")]
    assert shown[shown.index("unknown") :] == ["unknown", "2.5", "unknown", "6"]


def check_that_the_last_command_is_short_and_stays_text(rig, home):
    result = {"command": NAME, "status": "refused", "message": "é" * 300}
    rig.mqtt.publish("/meter/result", result)
    home.wait("meter:last_command", f"{NAME}: refused: {'é' * 300}"[:254] + "…")


def check_that_statistics_count_only_what_the_meters_counted(rig, home, tilt_wire):
    meters = {name: playback_of("pzem_004t")() for name in ("glitch", "reset")}
    devices = {
        name: {"driver": "pzem_004t", "port": rig.wire(meter).port, "interval": 0.1}
        for name, meter in meters.items()
    }
    devices["dev"] = {"driver": "pst20", "port": tilt_wire.port}  # the copied counters read it

    def read(name, *totals, shown=None):
        for total in totals:
            rig.mqtt.forget()
            meters[name].registers[4, 5] = [total]
            rig.mqtt.wait(f"{name}/state", energy=total)
        home.wait(f"{name}:energy", shown or "unknown", quality="good" if shown else "suspect")

    for meter in meters.values():
        meter.registers[4, 5] = [10000]
    bridge = rig.start(devices)
    read("reset", 10000, shown="10000.0")
    read("reset", 0)
    read("reset", 1, 2, 3, shown="3.0")
    read("glitch", 10000, shown="10000.0")
    read("glitch", 0)
    read("glitch", 10001, shown="10001.0")
    bridge.stop()
    meters["glitch"].registers[4, 5] = [0]
    rig.start(devices)
    read("glitch", 0)
    read("glitch", 10002, shown="10002.0")

    growth = home.ask(op="statistics")["growth"]
    grown = {name: growth[home.wait(f"{name}:energy")["entity_id"]] for name in meters}
    assert grown == {"glitch": 2, "reset": 3}
