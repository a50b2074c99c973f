"""Ports that come and go, and buses with a bad neighbour."""

import os
import random
import resource
import socket
from itertools import chain

import psutil
import pytest
import serial

from bridge.simulators import Fidas, Pa1200, Pss8, Pst20
from harness.frames import cycle
from harness.rig import bound_by_permissions, patched
from harness.system import PATIENCE, wait_for


def last_availability(rig, device="dev"):
    return rig.mqtt.values(f"{device}/availability")[-1]


@pytest.mark.parametrize(("driver", "simulator"), [("pss8", Pss8), ("pst20", Pst20)])
def test_a_port_that_is_missing_and_replugged(rig, tmp_path, driver, simulator):
    wire = rig.wire(simulator(), link=tmp_path / "tty")
    wire.unplug()
    other = {"driver": "pst20", "port": rig.wire(Pst20()).port}
    bridge = rig.start({"dev": {"driver": driver, "port": wire.port}, "other": other}, online=False)
    bridge.wait_log("no such device")
    process, descriptors = psutil.Process(bridge.process.pid), None
    for round_ in range(1, 4):
        wire.plug()
        wait_for(lambda: last_availability(rig) == "online")
        bridge.wait_log("open again", round_)
        descriptors = descriptors or process.num_fds()
        # A save of the store takes one more for a moment.
        wait_for(lambda first=descriptors: process.num_fds() <= first, "no leaked descriptor")
        wire.unplug()
        wait_for(lambda: last_availability(rig) == "offline")

    assert bridge.log.count("no such device") == 4
    assert rig.mqtt.values("other/availability").count("online") == 1


def test_a_missing_port_is_tried_ever_more_rarely(rig, tmp_path):
    clock = {"driver": "pss8", "port": rig.wire(Pss8()).port, "stream": True}
    config = rig.configure({"dev": {"driver": "pst20", "port": "absent"}, "clock": clock})
    mqtt = rig.mqtt
    bridge = rig.launch(config, arguments=["--log-level", "debug"])
    mqtt.wait_count("clock/stream", 400)

    assert 3 <= bridge.log.count("no such device") <= 8


def test_a_symlink_that_is_pointed_elsewhere_is_followed(rig, tmp_path):
    old, new = (rig.wire(Pst20(fixed={"angle_x": angle})) for angle in (1, 2))
    (tmp_path / "tty").symlink_to(old.port)
    rig.start({"dev": {"driver": "pst20", "port": "tty", "interval": 0.2}})
    (tmp_path / "next").symlink_to(new.port)
    (tmp_path / "next").replace(tmp_path / "tty")

    rig.mqtt.wait("dev/state", angle_x=2)


def test_a_busy_port_is_named_and_ours_is_exclusive(rig):
    wire = rig.wire(Pst20())
    with serial.Serial(wire.port, exclusive=True):
        bridge = rig.start({"dev": {"driver": "pst20", "port": wire.port}}, online=False)
        bridge.wait_log("busy")
    rig.mqtt.wait("dev/availability", "online")

    with pytest.raises(serial.SerialException, match="lock"):
        serial.Serial(wire.port, exclusive=True)


def test_a_forbidden_port_names_the_groups_and_needs_no_restart(rig):
    wire = rig.wire(Pst20())
    os.chmod(wire.port, 0)
    mqtt = rig.mqtt
    config = rig.configure({"dev": {"driver": "pst20", "port": wire.port}})
    bridge = rig.launch(config, command=bound_by_permissions())
    bridge.wait_log("permission denied; the device's group is")
    assert f"({os.stat(wire.port).st_gid}) and ours are" in bridge.log

    os.chmod(wire.port, 0o600)
    mqtt.wait("dev/availability", "online")


def test_junk_gives_no_value_and_a_hint_and_the_next_frame_decodes(rig):
    air = Pss8(fixed={"mach": 0.5})
    air.powered = False
    wire = rig.wire(air)
    wire.babble = True
    device = {"driver": "pss8", "port": wire.port, "offline_after": "1h"}  # no state of nulls
    bridge = rig.start({"dev": device}, online=False)
    bridge.wait_log("check the baud rate, try swapping the A and B wires, or try another driver")
    for _ in range(200):
        wire.inject(random.Random(1).randbytes(4000))
    assert rig.mqtt.values("dev/state") == []

    air.powered = True
    rig.mqtt.wait("dev/state", mach=0.5)
    assert bridge.log.count("none decode") == 1


@pytest.mark.parametrize(
    ("driver", "simulator"), [("pst20", Pst20), ("pa1200", Pa1200), ("fidas", Fidas)]
)
def test_a_chattering_line_does_not_hold_a_request_for_ever(rig, driver, simulator):
    instrument = simulator()
    wire, _ = rig.one(driver, instrument, interval=0.2, timeout=0.5)
    instrument.powered, wire.babble = False, True
    wait_for(lambda: last_availability(rig) == "offline")

    instrument.powered, wire.babble = True, False
    wait_for(lambda: last_availability(rig) == "online")


@pytest.mark.parametrize(
    ("driver", "simulator", "key"), [("pst20", Pst20, "angle_x"), ("fidas", Fidas, "pm10")]
)
def test_a_late_reply_is_not_credited_to_a_neighbour(rig, driver, simulator, key):
    late, prompt = (simulator(address=n, fixed={key: n}) for n in (1, 2))
    prompt.reply_delay = 0.2
    wire = rig.wire(late, prompt)
    common = {"driver": driver, "port": wire.port, "interval": 0.1, "timeout": 0.4, "stream": True}
    rig.start({"late": {**common, "address": 1}, "prompt": {**common, "address": 2}})
    late.reply_delay = 0.5

    wait_for(lambda: last_availability(rig, "late") == "offline")
    samples = rig.mqtt.wait_count("prompt/stream", len(rig.mqtt.on("prompt/stream")) + 2)
    assert {sample[key] for sample in samples} == {2}
    assert {sample[key] for sample in rig.mqtt.values("late/stream")} == {1}


def test_a_device_that_is_always_late_goes_offline(rig):
    late = Pst20(address=1)
    wire = rig.wire(late, Pst20(address=2))
    common = {"driver": "pst20", "port": wire.port, "interval": 0.1}
    rig.start({"late": {**common, "address": 1}, "other": {**common, "address": 2}})
    late.reply_delay = 0.7

    wait_for(lambda: last_availability(rig, "late") == "offline")


def test_a_dead_device_leaves_the_bus_to_the_others_and_returns(rig):
    dead, alive = Pst20(address=1), Pst20(address=2)
    wire = rig.wire(dead, alive)
    common = {"driver": "pst20", "port": wire.port, "interval": 0.1, "timeout": 0.3}
    rig.start({"dead": {**common, "address": 1}, "alive": {**common, "address": 2}})
    dead.before_request = lambda _request: "ignore"
    wait_for(lambda: last_availability(rig, "dead") == "offline")

    tries, polls = len(dead.requests), len(alive.requests)
    wait_for(lambda: len(alive.requests) >= polls + 60 and len(dead.requests) > tries)
    polls_lost = (len(dead.requests) - tries) * 3  # each try takes the time of three polls
    assert polls_lost <= 15
    dead.before_request = None
    wait_for(lambda: last_availability(rig, "dead") == "online")


def test_256_ports_work_under_a_low_descriptor_limit(rig):
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, 1024), hard))
    ptys = [os.openpty() for _ in range(256)]
    for descriptor in chain(*ptys):
        rig.callback(os.close, descriptor)
    devices = {
        f"d{n}": {"driver": "pss8", "port": os.ttyname(pty[1])} for n, pty in enumerate(ptys)
    }
    limited = f"import resource; resource.setrlimit(resource.RLIMIT_NOFILE, (200, {hard}))"
    mqtt = rig.observer(topics=["instrument2mqtt/main/+/state"])
    config = rig.configure(devices, homeassistant={"discovery": False})
    bridge = rig.launch(config, command=patched(limited), arguments=["--log-level", "debug"])
    bridge.wait_log("opened at", 256)
    for number, (instrument, _) in enumerate(ptys):
        os.write(instrument, cycle(calibrated_airspeed=number) * 2)

    for number in range(256):
        mqtt.wait(f"d{number}/state", calibrated_airspeed=number)
    assert "cannot be opened" not in bridge.log


def test_a_port_that_keeps_being_lost_takes_its_device_offline(rig):
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(PATIENCE)
        port = f"socket://127.0.0.1:{server.getsockname()[1]}"
        rig.start({"dev": {"driver": "pss8", "port": port, "offline_after": "1h"}}, online=False)
        with server.accept()[0] as connection:
            connection.sendall(cycle(mach=1) * 3)
            rig.mqtt.wait("dev/availability", "online")
        for _ in range(2):
            server.accept()[0].close()

        # The next connection is accepted by the kernel and stays, so only the losses can tell.
        wait_for(lambda: last_availability(rig) == "offline")


def test_a_swapped_instrument_is_named_and_none_of_the_old_one_stays(rig):
    old, new = Pa1200(fixed={"temperature": 21}), Pa1200(fixed={"temperature": 4})
    new.serial = "4"
    wire, bridge = rig.one("pa1200", old, poll=0.1, interval="1h", aggregate="mean", commands="all")
    assert rig.mqtt.command("dev", "serial_number", "22")["status"] == "ok"
    rig.mqtt.wait("dev/info", serial="22")
    wire.swap(old, new)

    bridge.wait_log("another instrument answers: it has serial number 4 instead of 22")
    rig.mqtt.wait("dev/info", serial="4")
    rig.mqtt.wait("dev/state", temperature=4)
    assert bridge.log.count("another instrument") == 1
