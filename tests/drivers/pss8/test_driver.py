import math
from itertools import count

import pytest

from bridge.drivers.pss8.driver import Pss8
from bridge.model.errors import InstrumentError
from bridge.simulators import Pss8 as Simulator
from harness.damage import flips
from harness.driver_rig import Rig
from harness.frames import label, status

QNH_1020_5 = b"\x01\x8e47C75100\r"
ZERO_AIRSPEED = b"\x04\x82F0F0\r"


@pytest.fixture
def start():
    def make(listen=6.5, options=None, echo=False, rate=20, **setup):
        simulator = Simulator(rate=rate, deaf_while_sending=True, **setup)
        rig = Rig("pss8", simulator, **(options or {}))
        rig.wire.adapter_echoes = echo
        rig.declare_echo(echo or None)
        rig.listen(listen)
        return rig, simulator

    return make


def test_qnh_in_state_follows_the_flag():
    rig = Rig("pss8")
    for data, qnh in [
        (status(0x1000), None),
        (status(0), 1013.25),
        (label(0x8E, 100_000) + status(0x1000), 1000),
        (status(0x1000), 1000),
        (status(0), 1013.25),
        (status(0x1000), None),
    ]:
        rig.receive(data * 2)
        assert rig.driver.known_values() == {"qnh": qnh}


def test_a_cycle_does_not_continue_across_an_interruption():
    rig = Rig("pss8")
    rig.receive(label(0x81, 1))
    rig.driver.interrupted()
    assert (
        rig.receive((label(0x83, 2) + status(0)) * 2) == [{"angle_of_attack": 2, "status": 0}] * 2
    )


def test_scan_wants_more_than_one_cycle():
    assert Pss8.recognise(status(0)) == []
    assert Pss8.recognise(status(0) * 2) == [{"driver": "pss8"}]


@pytest.mark.parametrize("echo", [False, True])
@pytest.mark.parametrize("rate", [1, 10, 100])
def test_qnh_is_sent_in_the_gap_and_confirmed(start, rate, echo):
    rig, simulator = start(listen=0.003 + 4 / rate, rate=rate, echo=echo)
    assert rig.command("qnh", "1020.5") == "ok"
    assert rig.wire.sent == [QNH_1020_5]
    assert simulator.lost_commands == 0
    assert rig.driver.known_values() == {"qnh": 1020.5}


def test_qnh_is_confirmed_where_every_cycle_carries_it(start):
    rig, _ = start(labels=["mach", "qnh"], echo=True)
    assert rig.command("qnh", "29.92 inHg") == "ok"
    assert rig.driver.known_values()["qnh"] == pytest.approx(1013.21, abs=0.005)


def test_qnh_has_five_tries(start):
    rig, simulator = start()
    simulator.ignore_requests = 4
    assert rig.command("qnh", "1020.5") == "ok"
    simulator.ignore_requests = 5
    with pytest.raises(InstrumentError, match="5 tries"):
        rig.command("qnh", "1000")
    assert len(rig.wire.sent) == 5


def test_an_echo_confirms_nothing_and_changes_no_reading(start):
    rig, simulator = start(echo=True)
    rig.command("qnh", "1000")
    simulator.ignore_requests = 5
    with pytest.raises(InstrumentError):
        rig.command("qnh", "1020.5")
    assert rig.driver.known_values() == {"qnh": 1000}


def test_an_undeclared_echo_is_caught_by_the_flag(start):
    rig, simulator = start()
    rig.wire.adapter_echoes = True
    simulator.ignore_requests = 5
    with pytest.raises(InstrumentError):
        rig.command("qnh", "1020.5")
    assert rig.driver.known_values() == {"qnh": 1013.25}


def test_a_lost_echo_costs_one_try(start):
    rig, simulator = start(echo=True)
    rig.wire.adapter_echoes = False

    def echo_from_the_second_try(request):
        rig.wire.adapter_echoes = True

    simulator.before_request = echo_from_the_second_try
    assert rig.command("qnh", "1020.5") == "ok"
    assert len(rig.wire.sent) == 2


def test_nothing_is_sent_to_a_silent_instrument(start):
    rig, simulator = start(listen=1.02)
    simulator.powered = False
    with pytest.raises(InstrumentError, match="no quiet gap"):
        rig.command("qnh", "1020.5")
    assert rig.wire.sent == []


@pytest.mark.parametrize("echo", [False, True])
@pytest.mark.parametrize("rate", [1, 20])
def test_without_the_status_label_commands_are_only_sent(start, rate, echo):
    rig, simulator = start(listen=8, status_label=False, rate=rate, echo=echo)
    assert rig.command("zero_airspeed") == "sent"
    assert rig.command("qnh", "1020.5") == "sent"
    assert (simulator.zeroings, simulator.qnh) == (["zero_airspeed"], 1020.5)


def test_without_the_status_label_a_stray_byte_opens_no_gap(start):
    rig, simulator = start(listen=5.9, status_label=False, rate=1)
    cycles = len(rig.samples)
    rig.wire.arrive(b"\xff")
    rig.command("qnh", "1020.5")
    assert len(rig.samples) > cycles
    assert simulator.qnh == 1020.5


@pytest.mark.parametrize("phase", [0.05, 0.25, 0.45, 0.65, 0.85])
def test_without_the_status_label_a_pause_inside_a_cycle_is_no_gap(phase):
    # At this rate the pieces of a cycle come 0.18 s apart.
    simulator = Simulator(rate=1, baud=2400, status_label=False, deaf_while_sending=True)
    rig = Rig("pss8", simulator, baud=2400)
    rig.listen(5 + phase)
    rig.command("qnh", "1020.5")
    assert (simulator.lost_commands, simulator.qnh) == (0, 1020.5)


@pytest.mark.parametrize(
    ("restore", "hours", "qnh"), [(True, 11.9, 1020.5), (True, 12, 1013.25), (False, 0, 1013.25)]
)
def test_restoring_qnh_after_a_power_cut(start, restore, hours, qnh):
    rig, simulator = start(listen=1, options={"restore_qnh": restore})
    rig.command("qnh", "1020.5")
    rig.wire.now += hours * 3600
    simulator.power_cycle()
    rig.listen(1)
    rig.run_postponed()
    assert simulator.qnh == rig.driver.known_values()["qnh"] == qnh


@pytest.mark.parametrize(
    ("frames_before", "is_cut", "hours", "restores"),
    [(50, True, 1, 1), (50, False, 1, 0), (50, True, 13, 0), (0, True, 1, 0)],
    ids=["reload", "reload with no cut", "old QNH", "new process"],
)
def test_a_power_cut_between_two_drivers(start, caplog, frames_before, is_cut, hours, restores):
    rig, simulator = start(listen=1)
    rig.command("qnh", "1020.5")
    rig.wire.now += hours * 3600
    rig.link.counters.frames = frames_before
    rig.driver = type(rig.driver)(rig.driver.options, rig.driver.context)
    if is_cut:
        simulator.power_cycle()
    rig.listen(1)
    assert len(rig.postponed) == restores
    rig.run_postponed()
    assert simulator.qnh == (1020.5 if restores or not is_cut else 1013.25)
    assert "too old" not in caplog.text


def test_a_failed_restore_is_logged(start, caplog):
    rig, simulator = start(listen=1)
    rig.command("qnh", "1020.5")
    simulator.power_cycle()
    simulator.ignore_requests = 5
    rig.listen(1)
    rig.run_postponed()
    assert "restoring it failed" in caplog.text
    rig.listen(10)
    assert not rig.postponed


def test_a_restore_that_a_second_power_cut_spoils_is_tried_again(start, caplog):
    rig, simulator = start(listen=1)
    rig.command("qnh", "1020.5")
    simulator.power_cycle()
    rig.listen(1)
    rig.wire.instruments = []
    rig.run_postponed()
    assert "restoring it failed" in caplog.text
    rig.wire.instruments = [simulator]
    rig.listen(1)
    assert len(rig.postponed) == 1
    rig.run_postponed()
    assert simulator.qnh == rig.driver.known_values()["qnh"] == 1020.5


def test_a_qnh_that_someone_else_set_is_not_restored():
    rig = Rig("pss8")
    rig.receive(label(0x8E, 100_000) + status(0x1000) * 2 + status(0) * 2)
    assert rig.postponed
    rig.run_postponed()
    assert rig.wire.sent == []


@pytest.mark.parametrize(
    ("key", "frame"),
    [
        ("zero_airspeed", ZERO_AIRSPEED),
        ("zero_angle_of_attack", b"\x04\x83F0F0\r"),
        ("zero_angle_of_sideslip", b"\x04\x84F0F0\r"),
    ],
)
def test_zeroing_is_sent_twice_and_confirmed_only_the_first_time(start, key, frame):
    rig, simulator = start()
    assert rig.command(key) == "ok"
    assert rig.wire.sent == [frame, frame]
    assert rig.command(key) == "sent"
    assert simulator.zeroings == [key, key]


@pytest.mark.parametrize(("rate", "writes"), [(1, 1), (5, 1), (10, 2), (100, 2)])
def test_at_slow_rates_both_zeroing_frames_share_a_gap(start, rate, writes):
    rig, simulator = start(rate=rate, echo=True)
    assert rig.command("zero_airspeed") == "ok"
    assert b"".join(rig.wire.sent) == ZERO_AIRSPEED * 2
    assert len(rig.wire.sent) == writes
    assert simulator.lost_commands == 0
    assert not rig.link.counters.rejected


def test_zeroing_is_never_retried(start):
    rig, simulator = start()
    simulator.ignore_requests = 1
    with pytest.raises(InstrumentError, match="did not report"):
        rig.command("zero_airspeed")
    assert len(rig.wire.sent) == 2


def test_a_gust_between_the_two_frames_stops_the_zeroing(start):
    rig, simulator = start()
    simulator.before_request = lambda request: simulator.fixed.update(calibrated_airspeed=9)
    with pytest.raises(InstrumentError, match="airspeed"):
        rig.command("zero_airspeed")
    assert simulator.zeroings == []


def test_a_gust_while_waiting_for_the_gap_stops_the_zeroing(start):
    rig, simulator = start(rate=1, listen=7.5)
    simulator.fixed["calibrated_airspeed"] = 9
    assert_zeroing_refused(rig)


def assert_zeroing_refused(rig):
    with pytest.raises(InstrumentError, match="airspeed"):
        rig.command("zero_airspeed")
    assert rig.wire.sent == []


@pytest.mark.parametrize(
    "setup",
    [
        {"listen": 4.8},
        {"fixed": {"calibrated_airspeed": 3.1}},
        {"fixed": {"calibrated_airspeed": -3.1}},
        {"fixed": {"calibrated_airspeed": math.nan}, "labels": ["calibrated_airspeed"]},
        {"fixed": {"impact_pressure": 5.6}, "labels": ["impact_pressure"]},
        {"fixed": {"impact_pressure": -5.6}, "labels": ["impact_pressure"]},
        {"labels": ["static_pressure"]},
        {"fixed": {"calibrated_airspeed": 1}, "options": {"zero_max_airspeed": "0.5 m/s"}},
    ],
)
def test_zeroing_is_refused_unless_the_air_is_known_to_be_calm(start, setup):
    assert_zeroing_refused(start(**setup)[0])


@pytest.mark.parametrize(
    "setup",
    [
        {"fixed": {"calibrated_airspeed": 3}},
        {"fixed": {"impact_pressure": -5.4}, "labels": ["impact_pressure"]},
        {"fixed": {"calibrated_airspeed": math.nan, "impact_pressure": 1}},
    ],
)
def test_zeroing_is_allowed_up_to_the_limit(start, setup):
    assert start(**setup)[0].command("zero_airspeed") == "ok"


@pytest.mark.parametrize("event", ["gust", "above range", "silence", "port lost"])
def test_the_five_calm_seconds_start_anew(start, event):
    rig, _ = start(listen=6.02, labels=["calibrated_airspeed"])
    if event == "silence":
        rig.wire.now += 2
    elif event == "port lost":
        rig.driver.interrupted()
    else:
        rig.receive((label(0x85, 20) if event == "gust" else label(0x95, 1)) + status(0))
    rig.listen(4.5)
    assert_zeroing_refused(rig)
    rig.listen(1)
    assert rig.command("zero_airspeed") == "ok"


@pytest.mark.parametrize(
    ("labels", "cycle"),
    [
        (["calibrated_airspeed"], label(0x85, math.nan)),
        (["impact_pressure"], label(0x81, math.nan)),
        (["impact_pressure"], label(0x91, 0.1)),  # marked as above its range
        (["impact_pressure", "calibrated_airspeed"], label(0xA1, 0.1) + label(0x85, 9)),
        (["impact_pressure", "calibrated_airspeed"], label(0xA1, 0.1) + label(0x85, -9)),
    ],
)
def test_one_cycle_whose_airspeed_is_unknown_or_high_forbids_zeroing(start, labels, cycle):
    rig, _ = start(listen=6.02, labels=labels)
    assert rig.receive(cycle + status(0))
    rig.listen(0.2)
    assert_zeroing_refused(rig)


def damage_cycles(simulator, edit):
    """Pass all that the simulator sends from now on through `edit`."""
    tick = simulator.tick
    simulator.tick = lambda now: [each._replace(data=edit(each.data)) for each in tick(now)]


def damage_once(simulator, good, bad):
    turns = count()
    damage_cycles(
        simulator,
        lambda data: data.replace(good, bad) if good in data and not next(turns) else data,
    )


@pytest.mark.parametrize("status_label", [True, False])
@pytest.mark.parametrize("rate", [1, 5, 100])
@pytest.mark.parametrize("echo", [False, True])
def test_commands_on_a_clean_line_lose_no_sample(start, rate, echo, status_label, caplog):
    rig, simulator = start(listen=8, rate=rate, echo=echo, status_label=status_label)
    outcomes = [rig.perform("qnh", "990"), rig.perform("zero_airspeed")]
    rig.listen(3 / rate)
    assert [sample.values["mach"] for sample in rig.samples] == [
        sent["mach"] for sent in list(simulator.sent)[: len(rig.samples)]
    ]
    assert len(simulator.sent) - len(rig.samples) <= 2  # those that are still on their way
    assert rig.driver.known_values() == {"qnh": 990}
    assert not caplog.text
    assert not any("late" in (outcome.message or "") for outcome in outcomes)


@pytest.mark.parametrize(
    ("good", "bad"),
    [(b"\x01\x8a", b"\x01\x8e"), (b"\x8f1000", b"\x8f0000")],
    ids=["header", "flag"],
)
def test_one_damaged_cycle_leaves_the_qnh_alone(start, good, bad):
    rig, simulator = start(listen=1)
    rig.command("qnh", "990")
    damage_once(simulator, good, bad)
    rig.listen(1)
    assert (rig.driver.known_values(), rig.postponed) == ({"qnh": 990}, [])


def test_a_qnh_that_the_command_would_refuse_is_not_shown():
    rig = Rig("pss8")
    rig.receive((label(0x8E, 15.1) + status(0x1000)) * 2)
    assert rig.driver.known_values() == {"qnh": None}


@pytest.mark.parametrize("seconds", [0.7, 3])
def test_without_the_status_label_the_qnh_is_unknown_after_a_silence(start, seconds):
    rig, simulator = start(listen=1, status_label=False)
    rig.command("qnh", "990")
    rig.listen(3)
    assert rig.driver.known_values() == {"qnh": 990}
    simulator.powered = False
    rig.listen(seconds)
    assert seconds < 1 or rig.driver.known_values() == {"qnh": None}
    simulator.power_cycle()
    rig.listen(1)
    assert rig.driver.known_values() == {"qnh": None}


def test_with_the_status_label_the_qnh_returns_after_a_silence(start):
    rig, _ = start(listen=1)
    rig.command("qnh", "990")
    rig.driver.interrupted()
    assert rig.driver.known_values() == {"qnh": None}
    rig.listen(1)
    assert rig.driver.known_values() == {"qnh": 990}


@pytest.mark.parametrize(("cycles", "is_kept"), [(1, False), (300, True)])
def test_a_cycle_from_before_a_silence_is_not_given_as_fresh(cycles, is_kept):
    # After many cycles at once, it was the bridge that stood still.
    rig = Rig("pss8")
    for number in (1, 2, 3):
        rig.receive(label(0x81, number) + label(0x83, 0), after=0.01)
    samples = rig.receive((label(0x81, 4) + label(0x83, 0)) * cycles, after=3)
    assert (3 in [sample["impact_pressure"] for sample in samples]) is is_kept


@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.parametrize("labels", [["mach"], ["mach", "qnh"], ["mach", "climb_rate"]])
def test_a_damaged_cycle_before_the_echo_confirms_nothing(start, declared, labels):
    rig, simulator = start(listen=1, labels=labels)
    rig.declare_echo(declared or None)
    rig.wire.adapter_echoes = True
    assert rig.command("qnh", "1020") == "ok"

    def miss_it(_):
        if len(rig.wire.sent) == 1:
            cycle = b"".join(piece.data for piece in simulator.tick(simulator.due))
            rig.wire.arrive(cycle.replace(b"\x8f", b"\x0f"))
        return "ignore"

    simulator.before_request = miss_it
    with pytest.raises(InstrumentError, match="5 tries"):
        rig.command("qnh", "990")
    assert rig.driver.known_values() == {"qnh": 1020}
    assert 990 not in [sample.values.get("qnh") for sample in rig.samples]


@pytest.mark.parametrize("declared", [True, False])
def test_no_flipped_bit_makes_an_echo_the_instruments_qnh(start, declared):
    rig, simulator = start(listen=1, rate=10, labels=["mach"])
    rig.command("qnh", "1020")
    rig.declare_echo(declared or None)
    echoes = list(flips(QNH_1020_5, following=b""))
    simulator.before_request = lambda _: (echoes and rig.wire.arrive(echoes.pop())) or "ignore"
    while echoes:
        with pytest.raises(InstrumentError):
            rig.command("qnh", "1020.5")
    assert {sample.values.get("qnh") for sample in rig.samples} == {None, 1020}


@pytest.mark.parametrize(("key", "text"), [("qnh", "990"), ("zero_airspeed", None)])
def test_an_undeclared_echo_is_noticed_and_logged_once(start, key, text, caplog):
    rig, _ = start()
    rig.wire.adapter_echoes = True
    assert rig.command(key, text) == "ok"
    assert rig.command("qnh", "1000") == "ok"
    assert caplog.text.count("set `echo: true`") == 1


def test_without_the_status_label_an_undeclared_echo_is_not_shown_as_the_qnh(start):
    rig, simulator = start(listen=1, labels=["mach"], status_label=False)
    rig.wire.adapter_echoes = True
    simulator.ignore_requests = 1
    assert rig.command("qnh", "990") == "sent"
    assert rig.driver.known_values() == {"qnh": None}


@pytest.mark.parametrize("echo", [False, True])
def test_an_instrument_that_answers_in_the_gap_is_told_from_an_echo(start, echo, caplog):
    rig, simulator = start(listen=1)
    rig.wire.adapter_echoes = echo
    simulator.drop_replies = 99
    simulator.before_request = rig.wire.arrive
    assert [rig.command("qnh", text) for text in ("1020", "990")] == ["ok", "ok"]
    assert rig.driver.known_values() == {"qnh": 990}
    assert ("echo" in caplog.text) is echo


@pytest.mark.parametrize("status_label", [True, False])
def test_at_1_hz_an_answer_in_the_gap_takes_a_few_cycles(start, status_label):
    rig, simulator = start(rate=1, status_label=status_label)
    simulator.drop_replies = 99
    simulator.before_request = rig.wire.arrive
    started = rig.wire.now
    assert rig.command("qnh", "990") == ("ok" if status_label else "sent")
    assert rig.driver.known_values() == {"qnh": 990}
    assert rig.wire.now - started < 5


def test_the_qnh_is_unknown_if_every_answer_was_damaged(start):
    rig, simulator = start(listen=1)
    rig.command("qnh", "1020")
    damage_cycles(simulator, lambda data: data.replace(b"\x01\x8e", b"\x01\x8c"))
    with pytest.raises(InstrumentError):
        rig.command("qnh", "990")
    assert (simulator.qnh, rig.driver.known_values()) == (990, {"qnh": None})


def test_one_damaged_digit_confirms_no_zeroing(start):
    rig, simulator = start()
    simulator.ignore_requests = 2
    simulator.before_request = lambda _: len(rig.wire.sent) == 2 and simulator.pulse(0x2000)
    with pytest.raises(InstrumentError, match="did not report"):
        rig.command("zero_airspeed")


def test_a_flag_that_rose_in_the_last_cycle_confirms_no_zeroing(start):
    rig, simulator = start(rate=1, listen=7.5)
    damage_cycles(simulator, lambda data: data.replace(b"\x8f0000", b"\x8f2000"))
    simulator.ignore_requests = 2
    assert rig.command("zero_airspeed") == "sent"


def test_moving_air_refuses_a_zeroing_without_waiting_for_a_cycle(start):
    rig, _ = start(rate=1, listen=7.5, fixed={"calibrated_airspeed": 9})
    began = rig.wire.now
    assert_zeroing_refused(rig)
    assert rig.wire.now - began < 0.01


def test_a_zeroing_with_a_slow_flash_write_is_confirmed(start):
    rig, simulator = start(rate=1, listen=7)
    simulator.flash_time = 1.5
    assert rig.command("zero_airspeed") == "ok"


@pytest.mark.parametrize("at", range(2 * 11 + 7))
def test_no_value_is_spliced_by_the_hole_that_a_transmission_leaves(at):
    cycle = label(0x81, 0.5) + label(0x82, 96_543.25) + status(0)
    rig = Rig("pss8")
    rig.receive(cycle * 2)
    rig.wire.instruments = [Simulator()]
    rig.wire.instruments[0].powered = False
    holed = (cycle * 2)[:at] + (cycle * 2)[at + 11 :]
    for data in (cycle, holed[: len(cycle)], holed[len(cycle) :], cycle, cycle):
        rig.wire.arrive(data)
    with pytest.raises(InstrumentError):
        rig.command("qnh", "990")
    right = {"impact_pressure": 0.5, "static_pressure": 96_543.25, "status": 0}
    assert [sample.values for sample in rig.samples] == [right] * len(rig.samples)
    assert len(rig.samples) >= 4


def test_late_bytes_are_named_with_their_cure(start, caplog):
    rig, simulator = start(rate=100)
    rig.command("zero_airspeed")
    rig.wire.burst = 0.016
    outcome = rig.perform("zero_airspeed")
    assert outcome.status == "sent"
    assert "too late" in outcome.message
    simulator.ignore_requests = 5
    with pytest.raises(InstrumentError, match=r"5 tries; .*too late.*latency_timer"):
        rig.command("qnh", "990")
    assert caplog.text.count("latency_timer") == 1
