"""The main job: five instruments in a real Home Assistant, on noisy lines with and without an echo.

It is one test with two sets of instruments, because Home Assistant takes ten seconds to start.
The configuration does not tell of the echo.
"""

import pytest

from bridge.simulators import Acutrac, Fidas, LineFaults, Pa1200, Pss8, Pst20
from bridge.simulators.pss8 import Acknowledges
from bridge.simulators.pst20 import LATE
from harness.system import wait_for
from tests.homeassistant.home import HomeAssistant

pytestmark = pytest.mark.mosquitto

USB_LATENCY = 0.016
READINGS = {
    "air": ("static_pressure", 97015.65),
    "probe": ("temperature", 20.7),
    "tank": ("level", 40.0),
    "tilt": ("angle_x", -1.5),
    "dust": ("pm2_5", 9.819),
}


class Site:
    """One of each instrument, on lines that add stray bytes and deliver in bursts."""

    def __init__(self, rig, name, *, echo):
        fixed = {device: dict([reading]) for device, reading in READINGS.items()}
        self.name = name
        self.air = Pss8(rate=10, stray=b"\x00", fixed=fixed["air"])
        self.tilt = Pst20(move_delay=LATE if echo else 0, fixed=fixed["tilt"])
        instruments = {
            "air": (self.air, {"driver": "pss8"}),
            "probe": (Pa1200(fixed=fixed["probe"]), {"driver": "pa1200", "poll": 0.5}),
            "tank": (Acutrac(fixed=fixed["tank"]), {"driver": "acutrac"}),
            "tilt": (self.tilt, {"driver": "pst20", "poll": 0.5, "timeout": 1}),
            "dust": (Fidas(fixed=fixed["dust"]), {"driver": "fidas", "poll": 0.5, "timeout": 1}),
        }
        self.wires, self.devices = {}, {}
        for device, (simulator, keys) in instruments.items():
            faults = LineFaults(burst=USB_LATENCY, stray=b"\x00")
            wire = self.wires[device] = rig.wire(simulator, faults=faults)
            wire.echo = echo
            self.devices[f"{name}_{device}"] = {"port": wire.port, "interval": 0.5, **keys}

    def entity(self, device, key):
        return f"{self.name}_{device}:{key}"


def test_readings_qnh_zeroing_and_an_address_change(rig):
    sites = Site(rig, "plain", echo=False), Site(rig, "echoing", echo=True)
    home = HomeAssistant(rig)
    rig.start(sites[0].devices | sites[1].devices)
    for step in (check_readings, check_qnh, check_zeroing, check_address_change):
        for site in sites:
            step(home, site)
    home.assert_content()


def check_readings(home, site):
    """Each line also loses a byte of one message, and then has some junk."""
    for device, (key, value) in READINGS.items():
        home.wait(site.entity(device, key), str(value))
    damaged = set()
    for device, wire in site.wires.items():
        wire.faults.once(losing_a_byte(lambda device=device: damaged.add(device)))
    wait_for(lambda: damaged == set(READINGS), "a damaged message on each line")
    for wire in site.wires.values():
        wire.inject(b"\xff\x01\xcc\x02\x8fR5:\xfe")

    sent = {device: len(wire.simulators[0].sent) for device, wire in site.wires.items()}
    for device, (key, value) in READINGS.items():
        simulator = site.wires[device].simulators[0]
        wait_for(lambda it=simulator, before=sent[device]: len(it.sent) >= before + 2)
        home.wait(site.entity(device, key), str(value))
        shown = {change["state"] for change in home.changes(site.entity(device, key))}
        assert shown - {"unknown", "unavailable"} == {str(value)}


def losing_a_byte(then):
    def edit(message):
        if len(message) <= 6:  # the echo of a poll, or a fuel level
            return message
        then()
        return message[:5] + message[6:]

    return edit


def check_qnh(home, site):
    for number, way in enumerate(Acknowledges):
        site.air.acknowledges, qnh = way, 1020.5 + number
        assert command(home, site, "air", "qnh", "set_value", value=qnh) == "ok", way
        home.wait(site.entity("air", "set_qnh"), str(qnh))
        assert site.air.qnh == qnh


def check_zeroing(home, site):
    # It is refused until the airspeed has been known for 5 s.
    wait_for(lambda: command(home, site, "air", "zero_airspeed", "press") != "refused")
    home.wait(site.entity("air", "last_command"), "zero_airspeed: ok")
    home.wait(site.entity("air", "zeroed"), "on")
    assert site.air.zeroings == ["zero_airspeed"]

    assert command(home, site, "tilt", "zero", "press") == "ok"
    home.wait(site.entity("tilt", "offset_x"), "-1.5")
    home.wait(site.entity("tilt", "angle_x"), "0.0")
    assert site.tilt.zeroings == 1


def check_address_change(home, site):
    assert command(home, site, "tilt", "address", "set_value", value=7) == "ok"
    home.wait(site.entity("tilt", "set_address"), "7")
    assert site.tilt.address == 7
    site.tilt.fixed["angle_x"] = 1
    home.wait(site.entity("tilt", "angle_x"), "2.5")


def command(home, site, device, name, service, **data):
    """Operate a control, and return the status that Home Assistant shows for it."""

    def results():
        changes = home.changes(site.entity(device, "result"))
        return [change["event_type"] for change in changes if change.get("command") == name]

    earlier = len(results())
    home.operate(site.entity(device, f"set_{name}"), service, **data)
    return wait_for(lambda: results()[earlier:], f"the result of {name}")[0]
