"""The rules that all commands share."""

import json
import signal

import pytest

from bridge.simulators import Fidas, Pst20
from harness.rig import patched
from harness.system import PATIENCE, wait_for

NEVER = "1h"
READ, ZERO, FILTER = 0x8C, 0x8E, 0x8A


def codes(simulator):
    return [request[2] for request in simulator.requests]


def start_patient(rig, tilt, **keys):
    """As `rig.one`, with a timeout that no test reaches.

    A reload brings it, since the bridge listens for half a timeout after a port's first reply.
    """
    wire = rig.wire(tilt, link=rig.folder / "tty")
    device = {"driver": "pst20", "port": wire.port, **keys}
    bridge = rig.start({"dev": device})
    rig.configure({"dev": device | {"timeout": PATIENCE}})
    rig.mqtt.forget()
    bridge.process.send_signal(signal.SIGHUP)
    rig.mqtt.wait("dev/availability", "online")
    return wire, bridge


def test_a_result_names_the_command_its_id_and_its_value(rig):
    rig.one("pst20", Pst20())
    result = rig.mqtt.command("dev", "filter", {"value": "0x190", "id": "job-17"})

    assert result.pop("time")
    assert result == {"command": "filter", "id": "job-17", "status": "ok", "value": 400}


def test_no_bad_payload_reaches_the_wire_or_stops_the_next_command(rig):
    wire, _ = rig.one("pst20", Pst20(), interval=NEVER)
    before = wire.received
    bad = {
        "zero": ["OFF", "0", "false", " ", '{"value": null}', '{"vaule": "OFF"}', "[]", '""'],
        "filter": [
            *(b"\xff\xfe", "[" * 2000, '{"value":' * 400, "x" * 1_000_000, "\0", "{", "{}"),
            *("NaN", '{"value": NaN}', "inf", "1e999", '{"value": true}', "1,000", "-1", "65536"),
            *("1.5", "1_0", "١٢", '{"value": 1, "id": {}}', '{"value": "\\ud800"}'),
        ],
        "bandwidth": ["4"],
        "factory_reset": ["PRESS"],
        "explode": ["PRESS"],
        "zero/now": ["PRESS"],
    }
    for name, payloads in bad.items():
        for payload in payloads:
            result = rig.mqtt.command("dev", name, payload)
            assert (result["status"], result["command"]) == ("refused", name), payload[:40]
            assert result["message"]

    assert wire.received == before
    assert rig.mqtt.command("dev", "filter", " 7,0 ")["status"] == "ok"
    assert len(rig.mqtt.on("dev/result")) == sum(map(len, bad.values())) + 1


def test_an_unknown_device_gets_a_refusal_and_an_empty_payload_nothing(rig):
    rig.one("pst20", Pst20())
    rig.mqtt.publish("dev/set/zero", "")

    assert rig.mqtt.command("nobody", "zero")["message"] == "unknown device"
    assert rig.mqtt.command("Dve", "zero")["message"] == "unknown device; did you mean dev?"
    assert rig.mqtt.on("dev/result") == []


@pytest.mark.mosquitto
@pytest.mark.parametrize("protocol", ["3.1.1", "5"])
def test_a_retained_command_is_refused_at_each_start(rig, protocol):
    tilt = Pst20()
    devices = {"dev": {"driver": "pst20", "port": rig.wire(tilt).port}}
    rig.mqtt.publish("dev/set/zero", "PRESS", retain=True)
    for _ in range(2):
        bridge = rig.start(devices, mqtt={"protocol": protocol})
        assert "retained" in rig.mqtt.wait("dev/result", status="refused")["message"]
        bridge.stop()

    assert set(codes(tilt)) == {READ}


def test_a_command_sent_while_the_bridge_is_away_is_not_saved_up(rig):
    tilt = Pst20()
    wire, bridge = rig.one("pst20", tilt)
    bridge.kill()
    rig.mqtt.publish("dev/set/zero", "PRESS")
    rig.start({"dev": {"driver": "pst20", "port": wire.port}})

    assert rig.mqtt.command("dev", "filter", "1")["command"] == "filter"
    assert tilt.zeroings == 0


def test_an_offline_device_is_refused(rig):
    tilt = Pst20()
    rig.one("pst20", tilt, interval=0.1)
    tilt.powered = False
    rig.mqtt.wait("dev/state", angle_x=None)

    assert rig.mqtt.command("dev", "zero")["message"] == "the device is offline"


def test_a_repeated_id_gets_the_first_result_even_while_that_runs(rig):
    tilt = Pst20()
    start_patient(rig, tilt)
    tilt.reply_delay = 0.3
    for _ in range(2):
        rig.mqtt.publish("dev/set/zero", {"id": 1})
    first, second = rig.mqtt.wait_count("dev/result", 2)

    assert second == rig.mqtt.command("dev", "zero", {"id": 1}) == first | {"duplicate": True}
    assert tilt.zeroings == 1
    assert "duplicate" not in rig.mqtt.command("dev", "zero", {"id": 2})
    assert "duplicate" not in rig.mqtt.command("dev", "filter", {"id": 2, "value": 1})
    assert "duplicate" not in rig.mqtt.command("dev", "filter", {"id": 2, "value": 2})


@pytest.mark.slow
def test_sixteen_may_wait_and_none_longer_than_fifteen_seconds(rig):
    tilt = Pst20()
    wire, _ = start_patient(rig, tilt, interval=NEVER)
    tilt.drop_replies = 1
    rig.mqtt.publish("dev/set/zero", {"id": "slow"})
    wait_for(lambda: tilt.zeroings)
    for number in range(18):
        rig.mqtt.publish("dev/set/filter", {"id": number, "value": number})
    assert "slow" not in [result["id"] for result in rig.mqtt.wait_count("dev/result", 18)]
    wire.unplug()  # which ends the slow one
    results = {result["id"]: result for result in rig.mqtt.wait_count("dev/result", 19)}

    assert all("already waiting" in results[number]["message"] for number in (16, 17))
    assert all(results[number]["message"] == "it has waited 15 s" for number in range(16))
    assert results["slow"]["status"] == "failed"
    assert (codes(tilt).count(ZERO), codes(tilt).count(FILTER)) == (1, 0)


def test_a_flood_gets_one_result_each(rig):
    rig.one("pst20", Pst20())
    for number in range(200):
        rig.mqtt.publish("dev/set/filter", json.dumps({"id": number, "value": number}))
    rig.mqtt.wait_count("dev/result", 200)
    rig.mqtt.command("dev", "zero", {"id": 200})

    assert sorted(result["id"] for result in rig.mqtt.values("dev/result")) == list(range(201))


def test_a_stop_answers_what_runs_and_what_waits(rig):
    dust = Fidas(mode_delay=1000)
    _, bridge = rig.one("fidas", dust)
    for number in range(2):
        rig.mqtt.publish("dev/set/mode", {"id": number, "value": "idle"})
    rig.mqtt.command("dev", "unknown")
    wait_for(lambda: any(b"ST" in request for request in dust.requests))
    assert bridge.stop() == 0

    statuses = {
        result.get("id"): result["status"] for result in rig.mqtt.wait_count("dev/result", 3)
    }
    assert (statuses[0], statuses[1]) == ("failed", "refused")


def test_a_stop_takes_no_command_whose_result_it_cannot_send(rig):
    go_on = rig.folder / "go on"
    held_in_its_last_step = f"""
        import asyncio, os, time
        from bridge.history.history import History
        async def commit(self, within):
            print("last step", flush=True)
            while not os.path.exists({str(go_on)!r}):
                time.sleep(0.01)
            for _ in range(3):  # turns in which commands can be read, but no result acknowledged
                await asyncio.sleep(0)
        History.commit = commit
    """
    config = rig.configure({"dev": {"driver": "pst20", "port": rig.wire(Pst20()).port}})
    rig.mqtt.sync()
    bridge = rig.launch(config, command=patched(held_in_its_last_step))
    rig.mqtt.wait("dev/availability", "online")
    rig.mqtt.command("dev", "unknown")

    bridge.process.terminate()
    bridge.wait_log("last step")
    for _ in range(4):
        rig.mqtt.publish("dev/set/unknown", "PRESS")
    go_on.touch()
    assert bridge.process.wait(PATIENCE) == 0
    rig.mqtt.sync()

    assert len(rig.mqtt.on("dev/result")) == bridge.log.count("command unknown: refused")


def test_a_command_goes_ahead_of_waiting_polls_and_spares_the_neighbours(rig):
    tilts = [Pst20(address=n, fixed={"angle_x": n}) for n in range(1, 7)]
    order = []
    for tilt in tilts:
        tilt.reply_delay = 0.3
        tilt.before_request = lambda request: order.append((request[1], request[2]))
    wire = rig.wire(*tilts, paced=True)
    common = {"driver": "pst20", "port": wire.port, "interval": 0.1, "timeout": 5}
    rig.start({f"t{tilt.address}": {**common, "address": tilt.address} for tilt in tilts})

    rig.mqtt.publish("t1/set/zero", "PRESS")
    rig.mqtt.command("t1", "unknown")  # answered at once, so the zeroing is waiting by now
    asked = len(order)
    rig.mqtt.wait("t1/result", status="ok")
    # The poll that has the bus ends first. It may be unseen yet, or read a doubtful reply again.
    polled_first = {address for address, _ in order[asked : order.index((1, ZERO))]}
    assert len(polled_first) <= 1
    rig.mqtt.wait("t1/state", angle_x=0)
    for n in range(2, 7):
        assert {state["angle_x"] for state in rig.mqtt.values(f"t{n}/state")} == {n}
    assert wire.collisions == 0


def test_a_stop_does_not_send_what_waits_for_the_bus(rig):
    tilt = Pst20()
    _, bridge = start_patient(rig, tilt, interval=0.1)
    tilt.ignore_requests = 1
    wait_for(lambda: tilt.ignore_requests == 0)
    rig.mqtt.publish("dev/set/zero", "PRESS")
    rig.mqtt.command("dev", "unknown")  # answered at once, so the zeroing is waiting by now
    bridge.stop()

    rig.mqtt.wait("dev/result", command="zero", status="refused")
    assert ZERO not in codes(tilt)
