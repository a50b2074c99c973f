"""QNH and zeroing, on an instrument that is deaf while it talks."""

import pytest

from bridge.model.payloads import round_values
from bridge.simulators import Pss8
from harness.system import PATIENCE, wait_for

CALM = 550  # cycles: a little over the five seconds


def start(rig, air, **keys):
    return rig.one("pss8", air, stream=True, **keys)[0]


def deaf(**options):
    """At 10 Hz the gap is long enough for a test machine that is busy."""
    return Pss8(rate=10, deaf_while_sending=True, **options)


def wait_cycles(rig, count):
    rig.mqtt.wait_count("dev/stream", len(rig.mqtt.on("dev/stream")) + count)


@pytest.mark.parametrize(
    ("payload", "hectopascals"), [("1020,5", 1020.5), ("99000 Pa", 990), ("29.92inHg", 1013.208)]
)
def test_qnh_is_set_and_shown(rig, payload, hectopascals):
    air = deaf()
    rig.one("pss8", air, interval="1h")
    result = rig.mqtt.command("dev", "qnh", payload)

    assert (result["status"], result["value"]) == ("ok", hectopascals)
    assert air.qnh == pytest.approx(hectopascals)
    rig.mqtt.wait("dev/state", qnh=hectopascals, qnh_set=True)


@pytest.mark.parametrize(("lost", "status", "tries"), [(2, "ok", 3), (9, "failed", 5)])
def test_qnh_is_tried_five_times(rig, lost, status, tries):
    air = Pss8()
    air.ignore_requests = lost
    start(rig, air)

    assert rig.mqtt.command("dev", "qnh", "1000")["status"] == status
    assert len(air.requests) == tries


@pytest.mark.parametrize("echo", [True, 6])
def test_an_echo_confirms_no_qnh(rig, echo):
    air = Pss8()
    wire = start(rig, air, echo=True)
    wire.echo = echo
    assert rig.mqtt.command("dev", "qnh", "1000")["status"] == "ok"
    air.ignore_requests = 99

    assert rig.mqtt.command("dev", "qnh", "900")["status"] == "failed"
    assert 900 not in {state["qnh"] for state in rig.mqtt.values("dev/state")}


@pytest.mark.parametrize(("restore", "qnh"), [(True, 1000), (False, 1013.25)])
def test_qnh_is_restored_after_a_power_cut(rig, restore, qnh):
    air = Pss8()
    start(rig, air, restore_qnh=restore)
    rig.mqtt.command("dev", "qnh", "1000")
    air.power_cycle()
    wait_cycles(rig, 150)

    wait_for(lambda: rig.mqtt.values("dev/state")[-1]["qnh"] == qnh == air.qnh)
    assert len(rig.mqtt.on("dev/result")) == 1


def test_with_no_status_label_nothing_is_confirmed(rig):
    air = deaf(status_label=False)
    start(rig, air)

    assert rig.mqtt.command("dev", "qnh", "1000")["status"] == "sent"
    wait_for(lambda: air.qnh == 1000)


@pytest.mark.parametrize("rate", [1, 10])
def test_zeroing_waits_for_calm_and_is_sent_in_the_gap(rig, rate):
    air = Pss8(rate=rate, deaf_while_sending=True)
    wire = start(rig, air)
    assert "airspeed" in rig.mqtt.command("dev", "zero_airspeed")["message"]
    assert wire.received == b""
    wait_cycles(rig, 5 * rate)

    def status_once_calm(name):
        """At 1 Hz, a cycle that is half a second late starts the five seconds again."""
        for _ in range(PATIENCE):
            result = rig.mqtt.command("dev", name)
            if result["status"] != "refused" or "still air" not in result["message"]:
                break
            wait_cycles(rig, 1)
        return result["status"]

    commands = ["zero_airspeed", "zero_angle_of_attack", "zero_angle_of_sideslip"]
    assert [status_once_calm(name) for name in commands] == ["ok", "sent", "sent"]
    wait_for(lambda: air.zeroings == commands)
    assert wire.received == b"".join(2 * (b"\x04%cF0F0\r" % code) for code in (0x82, 0x83, 0x84))
    assert air.lost_commands == 0


def test_a_gust_forbids_zeroing(rig):
    air = Pss8()
    wire = start(rig, air)
    wait_cycles(rig, CALM)
    air.fixed["calibrated_airspeed"] = 3.5
    rig.mqtt.wait("dev/stream", calibrated_airspeed=3.5)
    air.fixed.clear()
    wait_cycles(rig, 10)

    assert rig.mqtt.command("dev", "zero_airspeed")["status"] == "refused"
    assert wire.received == b""


def test_a_lost_zeroing_fails_and_is_not_repeated(rig):
    air = Pss8()
    wire = start(rig, air)
    wait_cycles(rig, CALM)
    air.ignore_requests = 2

    assert rig.mqtt.command("dev", "zero_airspeed")["status"] == "failed"
    assert wire.received == 2 * b"\x04\x82F0F0\r"


def test_damaged_headers_invent_no_reading_and_spoil_no_mean(rig):
    air = Pss8(
        labels=["static_pressure", "total_air_temperature"], fixed={"total_air_temperature": 18}
    )
    wire = rig.wire(air)
    rig.start({"dev": {"driver": "pss8", "port": wire.port, "aggregate": "mean", "interval": 0.3}})
    for header in (b"\x83", b"\x8a"):
        wire.faults.once(lambda cycle, header=header: cycle.replace(b"\x82", header))
    states = rig.mqtt.wait_count("dev/state", len(rig.mqtt.on("dev/state")) + 3)

    assert {state["total_air_temperature"] for state in states} == {18}
    assert not [each for each in rig.mqtt.messages if "angle_of_attack" in str(each.value)]


def test_collisions_on_a_late_line_splice_nothing_and_are_explained(rig):
    air = Pss8()
    wire, bridge = rig.one("pss8", air, stream=True)
    wire.faults.burst, wire.faults.collisions = 0.016, "deaf"
    air.ignore_requests = 99
    results = []

    def has_collided():
        results.append(rig.mqtt.command("dev", "qnh", "990"))
        return wire.faults.done["collided"]

    wait_for(has_collided)
    assert all(each["status"] == "failed" and "too late" in each["message"] for each in results)
    assert bridge.log.count("WARNING dev: bytes reach the bridge too late") == 1
    streamed = rig.mqtt.values("dev/stream")  # first, since the instrument goes on sending
    sent = [round_values(values) | {"status": 0} for values in air.sent]
    for sample in streamed:
        assert {key: sample[key] for key in sample.keys() - {"time"}} in sent
