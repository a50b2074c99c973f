"""When a state is published, and that an old value never looks new."""

import signal
from itertools import pairwise

import pytest

from bridge.ports.link import READ_TRIES
from bridge.simulators import Pa1200, Pss8, Pst20
from harness.frames import cycle, label, status
from harness.rig import patched
from harness.system import wait_for

SENSOR_ERROR, BROWNOUT = 1 << 3, 1 << 10
NEVER = "1h"


def silent_air_data(rig, **keys):
    """A wire that carries only what the test puts on it, with the port already open."""
    air = Pss8()
    air.powered = False
    # Once it is unplugged, a pty's own name may go to another test, whose port we would open.
    wire = rig.wire(air, link=rig.folder / "tty")
    device = {"driver": "pss8", "port": wire.port, "offline_after": NEVER, **keys}
    config = rig.configure({"dev": device})
    mqtt = rig.mqtt
    rig.launch(config, arguments=["--log-level", "debug"]).wait_log("opened at")
    mqtt.wait("availability", "online")
    return wire


def test_a_device_is_offline_until_it_is_heard_and_a_state_comes_first(rig):
    wire = silent_air_data(rig, interval=NEVER)
    assert rig.mqtt.values("dev/availability") == ["offline"]
    wire.inject(cycle(mach=0.25) * 2)
    rig.mqtt.wait("dev/availability", "online")

    order = [m.topic.split("/", 2)[2] for m in rig.mqtt.messages if m.topic.startswith("instr")]
    order = [topic for topic in order if topic.endswith(("availability", "state"))]
    assert order == ["dev/availability", "availability", "dev/state", "dev/availability"]
    assert rig.mqtt.values("dev/state")[0]["mach"] == 0.25


def test_a_value_is_not_repeated_and_silence_ends_in_nulls(rig):
    wire = silent_air_data(rig, interval=0.1, offline_after=1.5)
    wire.inject(cycle(mach=0.5) + cycle(mach=0.25))
    rig.mqtt.wait("dev/availability", "online")  # after a slow start, `offline` has come twice
    wait_for(lambda: rig.mqtt.values("dev/availability")[-1] == "offline")

    heard, gone = rig.mqtt.values("dev/state")[-2:]
    assert [state.get("mach") for state in rig.mqtt.values("dev/state")].count(0.25) == 1
    assert heard["mach"] == 0.25
    assert (gone["mach"], gone["status"], gone["sensor_error"]) == (None, None, None)
    assert gone["quality"] == {"mach": "invalid"}


def test_the_interval_thins_out_a_fast_instrument(rig):
    rig.one("pss8", Pss8(), interval=0.5, stream=True)
    rig.mqtt.wait_count("dev/stream", 300)

    assert 3 <= len(rig.mqtt.on("dev/state")) <= len(rig.mqtt.on("dev/stream")) / 50 + 3


def test_a_fault_of_one_cycle_is_shown_and_then_cleared(rig):
    air = Pss8()
    rig.one("pss8", air, interval=NEVER)
    air.pulse(SENSOR_ERROR)
    rig.mqtt.wait("dev/state", sensor_error=True, status=SENSOR_ERROR)

    wait_for(lambda: rig.mqtt.values("dev/state")[-1]["sensor_error"] is False)
    assert rig.mqtt.values("dev/state")[-1]["status"] == 0


def test_a_fault_just_before_the_port_is_lost_is_shown(rig):
    wire = silent_air_data(rig, interval=NEVER, stream=True)
    for word in (0, SENSOR_ERROR):  # the second uses up this second's extra state
        wire.inject((status(word)) * 2)
        rig.mqtt.wait("dev/state", status=word)
    wire.inject((status(BROWNOUT)) * 2)
    rig.mqtt.wait("dev/stream", status=BROWNOUT)
    wire.unplug()

    rig.mqtt.wait("dev/state", brownout_reset=True)


def test_a_mean_does_not_hide_that_its_reading_is_now_invalid(rig):
    wire = silent_air_data(rig, interval=NEVER, aggregate="mean")
    wire.inject(cycle(mach=9) + cycle(mach=1) + label(0xD8, 0) + status(0))

    states = rig.mqtt.wait_count("dev/state", 3)
    assert [(state["mach"], state.get("quality")) for state in states[1:]] == [
        (1, {"mach": "suspect"}),
        (None, {"mach": "invalid"}),
    ]


def test_a_flickering_flag_adds_at_most_a_state_a_second(rig):
    air = Pss8()
    rig.one("pss8", air, interval=NEVER, stream=True)

    def flicker(_values):
        air.flags = {} if air.flags else {"mach": 1}

    air.on_sent = flicker
    rig.mqtt.wait_count("dev/stream", 350)
    assert 2 <= len(rig.mqtt.on("dev/state")) <= len(rig.mqtt.on("dev/stream")) / 100 + 3


def test_a_reading_that_stops_coming_becomes_null(rig):
    air = Pss8(labels=["mach", "static_pressure"])
    rig.one("pss8", air, interval=NEVER, offline_after=2)
    air.labels = ("static_pressure",)

    state = rig.mqtt.wait("dev/state", mach=None, quality={"mach": "invalid"})
    assert state["static_pressure"] > 0
    assert rig.mqtt.values("dev/availability")[-1] == "online"


def test_a_polled_device_is_offline_after_three_misses_and_no_sooner(rig):
    tilt = Pst20()
    rig.one("pst20", tilt, interval=0.1)
    rig.mqtt.forget()
    tilt.ignore_requests = 2 * READ_TRIES
    wait_for(lambda: tilt.ignore_requests == 0)
    rig.mqtt.wait_count("dev/state", len(rig.mqtt.on("dev/state")) + 2)
    assert rig.mqtt.values("dev/availability") == []

    tilt.ignore_requests = 3 * READ_TRIES
    assert rig.mqtt.wait_count("dev/availability", 2) == ["offline", "online"]


def test_a_failed_probe_gives_no_temperature(rig):
    probe = Pa1200()
    rig.one("pa1200", probe, interval=NEVER, poll=0.2)
    probe.faulty = True

    rig.mqtt.wait(
        "dev/state", temperature=None, sensor_error=True, quality={"temperature": "invalid"}
    )


def test_the_mean_covers_the_samples_since_the_previous_state(rig):
    wire = silent_air_data(rig, interval=2, aggregate="mean")
    wire.inject(b"".join(cycle(mach=mach) for mach in (9, 1, 2, 6)))
    first, second = rig.mqtt.wait_count("dev/state", 2)

    assert (first["mach"], first["samples"]) == (9, 1)
    assert (second["mach"], second["samples"], second["status"]) == (3, 3, 0)
    assert (second["min"], second["max"]) == ({"mach": 1}, {"mach": 6})


@pytest.mark.parametrize("end", ["outage", "stop"])
def test_the_last_mean_is_published_before_the_nulls(rig, end):
    tilt = Pst20(fixed={"angle_x": 1})
    keys = {"interval": "1h", "poll": 0.05, "aggregate": "mean", "stream": True, "history": True}
    _, bridge = rig.one("pst20", tilt, **keys)
    for angle in (7, 2):
        tilt.fixed["angle_x"] = angle
        rig.mqtt.wait("dev/stream", angle_x=angle)
    if end == "stop":
        bridge.stop()
    tilt.powered = False

    for topic in ("dev/state", "dev/history"):
        rig.mqtt.wait(topic, lambda state: state["angle_x"] is None)
        assert [state["max"]["angle_x"] for state in rig.mqtt.values(topic)] == [1, 7, None]


def test_a_stop_publishes_the_last_mean_of_each_device(rig):
    wire = rig.wire(*(Pst20(address=address) for address in (1, 2, 3)))
    keys = {"port": wire.port, "interval": "1h", "poll": 0.05, "aggregate": "mean", "stream": True}
    devices = {f"dev{n}": {"driver": "pst20", "address": n, **keys} for n in (1, 2, 3)}
    bridge = rig.start(devices)
    for device in devices:
        rig.mqtt.wait_count(f"{device}/stream", 3)
    bridge.stop()

    for device in devices:
        rig.mqtt.wait(f"{device}/state", samples=0)
        first, last, _nulls = rig.mqtt.values(f"{device}/state")
        assert first["samples"] == 1 < last["samples"]


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGINT])
def test_a_stop_leaves_nothing_that_looks_fresh(rig, how):
    _, bridge = rig.one("pst20", Pst20())
    assert bridge.stop(how) == 0

    retained = rig.retained()
    assert retained["instrument2mqtt/main/availability"] == "offline"
    assert retained["instrument2mqtt/main/dev/availability"] == "offline"
    assert retained["instrument2mqtt/main/dev/state"]["angle_x"] is None


def test_after_a_kill_the_old_online_is_withdrawn_before_the_bridge_returns(rig):
    tilt = Pst20()
    wire, bridge = rig.one("pst20", tilt)
    assert rig.mqtt.command("dev", "filter", "1")["status"] == "ok"  # so the store is written
    bridge.kill()
    rig.mqtt.wait("availability", "offline")
    tilt.powered = False
    rig.start({"dev": {"driver": "pst20", "port": wire.port, "interval": 0.1}}, online=False)

    news = [m.value for m in rig.mqtt.messages if m.topic.endswith("availability")]
    assert news[:2] == ["offline", "online"]
    rig.mqtt.wait("dev/state", angle_x=None)


def test_a_step_of_the_clock_disturbs_no_timer(rig):
    stepping = """
        import signal, time
        real, offset = time.time, [0]
        time.time = lambda: real() + offset[0]
        signal.signal(signal.SIGUSR1, lambda *_: offset.__setitem__(0, -1e9))
    """
    wire = rig.wire(Pss8())
    mqtt = rig.mqtt
    config = rig.configure({"dev": {"driver": "pss8", "port": wire.port, "interval": 0.1}})
    bridge = rig.launch(config, command=patched(stepping))
    mqtt.wait("dev/availability", "online")
    mqtt.forget()
    bridge.process.send_signal(signal.SIGUSR1)

    times = wait_for(
        lambda: [s["time"] for s in mqtt.values("dev/state") if s["time"] < "2010"][4:]
    )
    assert all(earlier < later for earlier, later in pairwise(times))
    assert mqtt.values("dev/availability") == []
