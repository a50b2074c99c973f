import math
import struct
from contextlib import suppress

import pytest

from bridge.model.errors import (
    InstrumentError,
    NoReplyError,
    PortError,
    RefusedError,
    StoreError,
    UnreadableReplyError,
)
from bridge.model.payloads import round_values
from bridge.simulators import Pst20 as Simulator
from harness.driver_rig import Rig, decode
from harness.frames import hex_frame
from harness.virtual_line import Killed

TILT = {"angle_x": 1.5, "angle_y": -0.25}
SET_ADDRESS = 0x81


def stored_settings(rig):
    return {key: fact for key, fact in rig.memory.disk.items() if key != "address"}


def start(**setup):
    simulator = Simulator(fixed=TILT, **setup)
    rig = Rig("pst20", simulator)
    rig.wire.adapter_echoes = True
    rig.poll()
    return rig, simulator


@pytest.mark.parametrize("way", Simulator.ways(), ids=str)
@pytest.mark.parametrize("lost_replies", [0, 1])
def test_the_sensor_is_followed_whenever_it_moves(way, lost_replies):
    rig, simulator = start(**way)
    simulator.before_request = lambda r: "drop_reply" if lost_replies and r[2] == 0x81 else None
    began, status = rig.wire.now, "failed"
    with suppress(InstrumentError):
        status = rig.command("address", "7")
    assert rig.wire.now - began <= 10
    assert (status == "ok") == (simulator.address == 7) == (way["move_delay"] != math.inf)
    simulator.power_cycle()
    assert rig.poll() == TILT
    assert rig.driver.known_values()["address"] == 7


def test_the_manuals_angles():
    dual = hex_frame("00 7C 08 6EC25E3D DA6EF8BC")
    single = hex_frame("00 7C 04 3B21C13C")
    assert decode("pst20", bytes.fromhex("CC008C008C") + dual + single) == (
        [
            {"address": 0, "angle_x": 0.05438464, "angle_y": -0.0303263},
            {"address": 0, "angle_x": 0.02357542},
        ],
        {},
    )


def test_a_frame_inside_the_data_is_data():
    samples, rejected = decode("pst20", hex_frame("01 7C 08 CC008C008C 00803F"))
    assert [set(sample) for sample in samples] == [{"address", "angle_x", "angle_y"}]
    assert not rejected


def test_an_angle_that_is_no_number_is_invalid():
    assert decode("pst20", hex_frame("01 7C 08 0000C07F 0000803F"))[0] == [
        {"address": 1, "angle_x": None, "angle_y": 1, "quality": {"angle_x": "invalid"}}
    ]


def test_a_poll_is_one_write_to_the_default_address():
    rig, _ = start()
    assert rig.wire.sent == [bytes.fromhex("CCFF8C008B")]
    assert rig.poll() == TILT
    assert rig.driver.known_values() == {"address": 255}
    assert rig.identify() == {"driver": "pst20", "address": 255}


@pytest.mark.parametrize("other", ["01 7C 04 0000803F", "FF 7E 05 BB 0000803F", "FF 8C 00"])
def test_only_the_right_address_and_code_answer(other):
    rig = Rig("pst20")
    rig.wire.canned.append(hex_frame(other))
    with pytest.raises(NoReplyError):
        rig.poll()


@pytest.mark.parametrize(
    ("key", "value", "sent", "answer", "settings"),
    [
        (
            "zero",
            None,
            "CC008E008E",
            "00 7E 09 BB E0EA5CBD B23DE93B",
            {"offset_x": -0.05393493, "offset_y": 0.007117950},
        ),
        ("zero", None, "CC008E008E", "00 7E 05 BB C3CF73BD", {"offset_x": -0.0595243}),
        ("clear_zero", None, "CC008F008F", "00 7F 05 BB 00000000", {"offset_x": 0}),
        ("bandwidth", "3", "CC008901008A", "00 79 02 00 01", {"bandwidth": 3}),
        ("bandwidth", "10", "CC008901028C", "00 79 02 02 01", {"bandwidth": 10}),
        ("filter", "400", "CC008A0201901D", "00 7A 03 0190 01", {"filter": 400}),
        (
            "factory_reset",
            None,
            "CC00870087",
            "00 77 01 01",
            {"bandwidth": 3, "filter": 200, "offset_x": None},
        ),
    ],
)
def test_the_manuals_commands_and_what_they_store(key, value, sent, answer, settings):
    rig = Rig("pst20", address=0)
    rig.wire.canned.append(hex_frame(answer))
    assert rig.command(key, value) == "ok"
    assert rig.wire.sent == [bytes.fromhex(sent)]
    restarted = Rig("pst20", address=0, stored=rig.memory.disk)
    assert round_values(restarted.driver.known_values()) == pytest.approx(
        {"address": 0, **settings}, abs=1e-7
    )


def test_zero_clear_and_reset_on_two_axes():
    rig, _ = start()
    rig.command("zero")
    assert rig.poll() == {"angle_x": 0, "angle_y": 0}
    rig.command("clear_zero")
    assert rig.poll() == TILT
    rig.command("factory_reset")
    unknown = {"offset_x": None, "offset_y": None}
    assert rig.driver.known_values() == {"address": 255, "bandwidth": 3, "filter": 200, **unknown}


def test_an_unanswered_zero_is_not_retried_and_leaves_the_offsets_unknown():
    rig, simulator = start(axes=1)
    rig.command("zero")
    simulator.drop_replies = 1
    with pytest.raises(NoReplyError):
        rig.command("zero")
    assert len(rig.wire.sent) == 1
    assert stored_settings(rig) == {"offset_x": None}


@pytest.mark.parametrize(
    ("key", "value"), [("bandwidth", "10"), ("filter", "1"), ("factory_reset", None)]
)
def test_a_reported_failure_keeps_the_settings(key, value):
    rig, simulator = start()
    rig.command("bandwidth", "5")
    rig.command("filter", "400")
    simulator.refuses = True
    with pytest.raises(InstrumentError, match="failed"):
        rig.command(key, value)
    assert stored_settings(rig) == {"bandwidth": 5, "filter": 400}


@pytest.mark.parametrize("key", ["zero", "factory_reset"])
def test_a_command_that_the_port_does_not_take_keeps_the_settings(key):
    def unplugged(data):
        raise PortError("lost: Input/output error")

    rig, _ = start()
    rig.command("zero")
    before = rig.driver.known_values()
    rig.wire.write = unplugged
    with pytest.raises(PortError):
        rig.command(key)
    assert rig.driver.known_values() == before
    assert before["offset_x"] == 1.5


@pytest.mark.parametrize(("key", "value"), [("address", "5"), ("zero", None), ("filter", "1")])
def test_a_full_disk_stops_a_command_before_it_is_sent(key, value):
    rig, _ = start()
    rig.memory.full = True
    with pytest.raises(StoreError):
        rig.command(key, value)
    assert rig.wire.sent == []


def test_the_intent_is_on_disk_before_the_address_changes():
    rig, simulator = start()
    on_disk = {}
    simulator.before_request = lambda request: on_disk.update({request: rig.memory.disk})
    assert rig.command("address", "0x00") == "ok"
    assert on_disk[bytes.fromhex("CCFF81010081")]["address"]["intended"] == 0
    assert simulator.address == rig.driver.known_values()["address"] == 0
    assert rig.driver.overrides() == ["the stored address 0 instead of the configured 255"]


@pytest.mark.parametrize("lost", [1, 2])
def test_an_address_change_survives_lost_replies(lost):
    rig, simulator = start()
    simulator.drop_replies = lost
    assert rig.command("address", "5") == "ok"
    assert sum(frame[2] == SET_ADDRESS for frame in rig.wire.sent) == 1


def test_an_address_change_that_was_not_heard_fails():
    rig, simulator = start()
    simulator.ignore_requests = 1
    with pytest.raises(InstrumentError, match="still answers at address 255"):
        rig.command("address", "5")
    assert rig.driver.known_values() == {"address": 255}
    assert rig.driver.overrides() == ["the unconfirmed address 5 whenever 255 is silent"]


def test_a_sensor_that_falls_silent_is_sought_at_both_addresses():
    rig, simulator = start()
    simulator.drop_replies = 99
    with pytest.raises(InstrumentError, match="neither"):
        rig.command("address", "5")
    with pytest.raises(NoReplyError):
        rig.command("zero")
    assert simulator.zeroings == 0
    simulator.drop_replies = 0
    assert rig.poll() == TILT
    assert rig.driver.known_values() == {"address": 5}


@pytest.mark.parametrize("writes", range(5))
def test_a_kill_at_any_step_does_not_lose_the_sensor(writes):
    rig, simulator = start()
    rig.wire.killed_after = writes
    with suppress(Killed):
        rig.command("address", "5")
    restarted = Rig("pst20", simulator, stored=rig.memory.disk)
    restarted.wire.now = rig.wire.now
    assert restarted.poll() == TILT
    assert restarted.driver.known_values() == {"address": simulator.address}


def test_a_neighbours_address_is_refused_unsent():
    rig, _ = start()
    rig.neighbours.append(Rig("pst20", address=5))
    with pytest.raises(RefusedError, match="configured"):
        rig.command("address", "5")
    assert rig.wire.sent == []


def test_an_address_that_answers_is_refused_though_one_reply_is_lost():
    rig, simulator = start()
    stranger = Simulator(address=5)
    stranger.drop_replies = 1
    rig.wire.instruments.append(stranger)
    with pytest.raises(RefusedError, match="already answers"):
        rig.command("address", "5")
    assert simulator.address == 255


def test_the_present_address_is_confirmed_without_a_change():
    rig, _ = start()
    assert rig.command("address", "255") == "ok"
    assert rig.wire.sent == [bytes.fromhex("CCFF8C008B")]


def test_an_edited_address_beats_the_stored_one_for_good():
    rig, simulator = start()
    rig.command("address", "5")
    edited = Rig("pst20", simulator, address=7, stored=rig.memory.facts)
    assert edited.driver.known_values() == {"address": 7}
    assert Rig("pst20", stored=edited.memory.facts).driver.known_values() == {"address": 255}


@pytest.mark.parametrize(("current", "intended"), [(5, None), (255, 5)])
def test_a_stored_address_never_reads_a_neighbours_sensor(current, intended):
    stored = {"address": {"configured": 255, "current": current, "intended": intended}}
    rig = Rig("pst20", Simulator(address=5), stored=stored)
    rig.neighbours.append(Rig("pst20", address=5))
    with pytest.raises(InstrumentError, match="also has address 5"):
        rig.poll()


def moving_at_power_up(*addresses):
    rig, simulator = start()
    simulator.move_delay = math.inf
    for address in addresses:
        assert rig.command("address", str(address)) == "sent"
    return rig, simulator


def test_a_sensor_that_moves_late_is_waited_for():
    rig, simulator = start()
    simulator.move_delay = 0.8
    assert rig.command("address", "5") == "ok"
    assert rig.driver.known_values() == {"address": 5}


def test_a_sensor_that_moves_at_power_up_obeys_meanwhile_and_is_followed_after_a_restart():
    rig, simulator = moving_at_power_up(5)
    assert rig.command("filter", "7") == "ok"
    restarted = Rig("pst20", simulator, stored=rig.memory.disk)
    restarted.wire.now = rig.wire.now
    assert restarted.poll() == TILT
    assert restarted.wire.sent == [bytes.fromhex("CCFF8C008B")]  # waiting costs the bus nothing
    simulator.power_cycle()
    assert restarted.command("zero") == "ok"
    assert restarted.memory.facts["address"] == {"configured": 255, "current": 5, "intended": None}


def test_an_accepted_change_replaces_the_candidate_and_a_lost_one_does_not():
    rig, simulator = moving_at_power_up(5, 6)
    simulator.before_request = lambda request: "ignore" if request[2] == SET_ADDRESS else None
    with pytest.raises(InstrumentError, match="still answers"):
        rig.command("address", "7")
    restarted = Rig("pst20", simulator, stored=rig.memory.disk)
    assert restarted.driver.address.candidates == [7, 6]
    simulator.power_cycle()
    assert restarted.poll() == TILT
    assert restarted.driver.known_values() == {"address": 6}


def test_the_present_address_cancels_a_move_only_if_the_sensor_heard_it():
    rig, simulator = moving_at_power_up(5)
    simulator.before_request = lambda request: "ignore" if request[2] == SET_ADDRESS else None
    with pytest.raises(NoReplyError):
        rig.command("address", "255")
    assert rig.driver.address.candidates == [5]
    simulator.before_request = None
    assert rig.command("address", "255") == "ok"
    simulator.power_cycle()
    assert (simulator.address, rig.driver.overrides()) == (255, [])


def test_no_neighbour_may_move_to_a_candidate():
    rig, _ = moving_at_power_up(5)
    other = Rig("pst20", Simulator(address=2), address=2)
    other.neighbours.append(rig)
    with pytest.raises(RefusedError, match="may still move"):
        other.command("address", "5")


def test_a_neighbour_that_is_later_given_the_candidate_is_never_read():
    rig, simulator = moving_at_power_up(5)
    rig.wire.instruments.append(newcomer := Simulator(address=5))
    rig.neighbours.append(Rig("pst20", address=5))
    assert rig.poll() == TILT
    simulator.powered = False
    with pytest.raises(InstrumentError, match="also has address 5"):
        rig.poll()
    assert not newcomer.requests


def test_lost_replies_do_not_make_a_stranger_at_the_candidate_ours(caplog):
    rig, simulator = moving_at_power_up(5)
    rig.wire.instruments.append(Simulator(address=5))
    simulator.drop_replies = 2
    assert rig.poll() == TILT
    assert "another instrument answers at address 5" in caplog.text
    simulator.powered = False
    with pytest.raises(NoReplyError):
        rig.poll()


def test_an_address_where_replies_collide_is_not_free():
    rig, simulator = start()
    rig.wire.canned.extend([bytes.fromhex("CC057C0400000000 11")] * 4)
    with pytest.raises(RefusedError, match="may be in use"):
        rig.command("address", "5")
    assert simulator.address == 255


def shifted(*angles, lost):
    """A reply that lost data byte `lost` and gained a 00, from an address where the sum fits."""
    data = struct.pack("<2f", *angles).hex()
    for address in range(256):
        good = hex_frame(f"{address:02X} 7C 08 {data}")
        bad = good[: 4 + lost] + good[5 + lost :] + b"\0"
        if sum(bad[1:-1]) % 256 == 0 and bad != good:
            return address, bad
    raise AssertionError("no address makes the sum fit")


def test_one_impossible_angle_spoils_its_frame():
    assert decode("pst20", hex_frame("01 7C 08" + struct.pack("<2f", -5.67e22, 0.5).hex()))[0] == [
        {
            "address": 1,
            "angle_x": None,
            "angle_y": None,
            "quality": {"angle_x": "invalid_low", "angle_y": "invalid"},
        }
    ]


def test_a_shifted_reply_with_possible_angles_is_asked_again():
    address, bad = shifted(1.5, -0.25, lost=6)
    assert "quality" not in decode("pst20", bad)[0][0]
    rig = Rig("pst20", Simulator(address=address, fixed=TILT), address=address)
    for _ in range(2):  # with and without a last poll to compare it to
        rig.wire.instruments[0].ignore_requests = 1
        rig.wire.canned.append(bad)
        assert rig.poll() == TILT


def test_a_steady_angle_is_not_asked_twice_though_its_sum_is_00():
    address = -hex_frame("00 7C 08" + struct.pack("<2f", *TILT.values()).hex())[-1] % 256
    rig = Rig("pst20", Simulator(address=address, fixed=TILT), address=address)
    for _ in range(3):
        rig.poll()
    assert len(rig.wire.sent) == 2 + 1 + 1


def test_one_frame_adds_no_axis_and_stores_no_impossible_offset():
    rig, simulator = start(axes=1)
    simulator.ignore_requests = 1
    rig.wire.canned.append(hex_frame("FF 7C 08 0000803F 0000803F"))
    assert rig.poll() == {"angle_x": 1.5}
    rig.wire.canned.append(hex_frame("FF 7E 05 BB 000000F0"))
    rig.command("zero")
    assert stored_settings(rig) == {"offset_x": None}


@pytest.mark.parametrize(
    ("heard", "error", "text"),
    [
        ("", NoReplyError, "no reply within 0.5 s"),
        ("00", NoReplyError, "no reply within 0.5 s"),
        ("8C008B 00", NoReplyError, "no reply within 0.5 s"),  # the end of an echo
        ("CCFF7C0400000000 11", UnreadableReplyError, "checksum is wrong. It starts with CC FF 7C"),
        ("CCFF7C0400", UnreadableReplyError, "a reply came, but it is cut short"),
        ("CCFF7C020000 7D", UnreadableReplyError, "data length of 2, which that reply never has"),
        ("4552520D", UnreadableReplyError, "or the baud rate is wrong"),
    ],
)
def test_a_reply_that_cannot_be_read_is_not_called_no_reply(heard, error, text):
    rig = Rig("pst20")
    rig.wire.canned.append(bytes.fromhex(heard))
    with pytest.raises(NoReplyError, match=text) as raised:
        rig.poll()
    assert raised.type is error
