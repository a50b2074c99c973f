"""The Modbus master. Frames that are written out are from the standard, or were recorded."""

import logging
import struct
from collections import Counter
from contextlib import suppress

import pytest

from bridge.cli.simulate import playback_of
from bridge.model.errors import InstrumentError, NoReplyError, RefusedError
from bridge.profiles.modbus.codec import (
    Location,
    ModbusRequest,
    ReplyLayout,
    Span,
    Table,
    planned,
    reordered,
    with_crc,
)
from bridge.profiles.modbus.line import wire_request
from bridge.profiles.numbers import REGISTER_TYPES
from bridge.simulators.base import Message
from bridge.simulators.playback import ModbusPlayback
from harness.driver_rig import Rig, decode

H = bytes.fromhex


def instrument(holding, **options):
    simulator = ModbusPlayback([], **options)
    simulator.registers = {(3, number): [value] for number, value in holding.items()}
    return simulator


@pytest.fixture
def meter(profile):
    def make(readings, holding, commands="{}"):
        path = profile(f"protocol: modbus\nreadings: {readings}\ncommands: {commands}")
        simulator = instrument(holding)
        return Rig(path, simulator), simulator

    return make


def reads(rig):
    return [struct.unpack(">HH", frame[2:6]) for frame in rig.wire.sent if frame[1] == 3]


def test_requests_are_those_of_the_standard():
    assert ModbusRequest.read(0x11, Span(Table.HOLDING, 0x6B, 3)).rtu() == H("11 03 006B 0003 7687")
    assert ModbusRequest.write(0x11, 6, 1, H("0003")).rtu() == H("11 06 0001 0003 9A9B")
    assert ModbusRequest.write(0x11, 16, 1, H("000A0102")).rtu() == H(
        "11 10 0001 0002 04 000A0102 C6F0"
    )
    assert ModbusRequest.read(0x11, Span(Table.COIL, 0x13, 0x25)).tcp(1) == H(
        "0001 0000 0006 11 01 0013 0025"
    )


@pytest.mark.parametrize(
    ("order", "wire"),
    [("ABCD", "ABCDEFGH"), ("CDAB", "GHEFCDAB"), ("BADC", "BADCFEHG"), ("DCBA", "HGFEDCBA")],
)
def test_orders(order, wire):
    assert reordered(wire.encode(), order) == b"ABCDEFGH"
    assert reordered(order.encode(), order) == b"ABCD"
    assert reordered(b"AB", order) == (b"AB" if "AB" in order else b"BA")


def test_each_type_and_order_is_taken_from_its_place_in_one_reply():
    numbers = [
        ("u16", "ABCD", "FFFE", 65534),
        ("s16", "BADC", "FEFF", -2),
        ("u32", "CDAB", "FFFE FFFF", 2**32 - 2),
        ("s32", "DCBA", "FEFF FFFF", -2),
        ("f32", "CDAB", "CCCD 3DCC", 0.1),
        ("f64", "ABCD", "C004 0000 0000 0000", -2.5),
        ("u64", "CDAB", "FFFE FFFF FFFF FFFF", 2**64 - 2),
        ("s64", "BADC", "FFFF FFFF FFFF FEFF", -2),
    ]
    locations, data = [], H("0000")
    for name, order, words, _ in numbers:
        span = Span(Table.INPUT, 100 + len(data) // 2, len(H(words)) // 2)
        locations.append(Location(name, span, REGISTER_TYPES[name], order))
        data += H(words)
    elsewhere = Location("other", Span(Table.HOLDING, 100, 1), REGISTER_TYPES["u16"], "ABCD")
    layout = ReplyLayout(Span(Table.INPUT, 100, len(data) // 2), [elsewhere, *reversed(locations)])

    assert layout.values_in(data) == {name: number for name, _, _, number in numbers}


def test_neighbours_are_read_together_and_a_gap_never():
    def spans(table, *pairs):
        return [Span(table, *pair) for pair in pairs]

    wanted = spans(Table.HOLDING, (3, 1), (0, 2), (1, 1), (2, 1), (5, 2)) + spans(
        Table.INPUT, (7, 1)
    )
    assert planned(wanted) == spans(Table.HOLDING, (0, 4), (5, 2)) + spans(Table.INPUT, (7, 1))
    many = spans(Table.INPUT, *((2 * n, 2) for n in range(70)))
    assert planned(many) == spans(Table.INPUT, (0, 124), (124, 16))


def test_a_refused_register_spoils_only_its_own_reading(meter, caplog):
    caplog.set_level(logging.INFO)
    readings = "{a: {holding: 0}, b: {holding: 1}, c: {holding: 2}, d: {holding: 3}}"
    rig, simulator = meter(readings, {0: 10, 1: 11, 3: 13})
    expected = {"a": 10, "b": 11, "c": None, "d": 13, "quality": {"c": "invalid"}}
    assert rig.poll() == expected
    rig.wire.sent.clear()
    assert rig.poll() == expected
    assert reads(rig) == [(0, 2), (2, 1), (3, 1)]
    simulator.registers[3, 2] = [12]
    assert rig.poll()["c"] == 12
    assert caplog.messages == [
        "the instrument refuses holding 2 (c): Modbus exception 2, illegal data address",
        "the instrument gives holding 2 again",
    ]


def refuse(rig, *codes):
    """The next reads get these exceptions."""
    rig.wire.instruments[0].ignore_requests = len(codes)
    rig.wire.canned.extend(with_crc(bytes([1, 0x83, code])) for code in codes)


@pytest.mark.parametrize("code", [5, 6])
def test_a_busy_instrument_is_asked_again(meter, code, caplog):
    rig, _ = meter("{a: {holding: 0}, b: {holding: 1}}", {0: 1, 1: 2})
    refuse(rig, code, code)
    assert rig.poll() == {"a": 1, "b": 2}
    assert not caplog.text
    refuse(rig, code, code, code)
    assert rig.poll()["a"] is None
    assert set(reads(rig)) == {(0, 2)}


def test_a_device_failure_is_one_warning_and_splits_no_read(meter, caplog):
    rig, _ = meter("{a: {holding: 0}, b: {holding: 1}, c: {holding: 5}}", {0: 1, 1: 2, 5: 3})
    refuse(rig, *[4] * 6)
    assert [rig.poll()["c"] for _ in range(4)] == [None, None, None, 3]
    assert reads(rig) == [(0, 2), (5, 1)] * 4
    assert caplog.messages == ["the instrument says Modbus exception 4, device failure"]


def test_a_gateway_without_its_instrument_is_no_reply(meter):
    rig, _ = meter("{a: {holding: 0}}", {0: 1})
    refuse(rig, 11, 11)
    with pytest.raises(NoReplyError, match="behind the gateway"):
        rig.poll()
    assert rig.poll() == {"a": 1}


def test_valid_if_names_other_readings(meter):
    readings = """{a: {holding: 0, valid_if: {b: 2}}, b: {holding: 1, valid_if: {ready: true}},
        ready: {holding: 5, bit: 1, kind: flag}}"""
    rig, simulator = meter(readings, {0: 1, 1: 2, 5: 2})
    assert rig.poll() == {"a": 1, "b": 2, "ready": True}
    simulator.registers[3, 5] = [1]
    assert rig.poll()["quality"] == {"a": "invalid", "b": "invalid"}


def replies(request, data, **options):
    asked = wire_request(request, **options)
    is_taken = lambda f: asked.fits(f) and not (asked.objection and asked.objection(f))  # noqa: E731
    results = [
        [f.reply().data for f in asked.new_decoder(Counter()).read_all(chunks) if is_taken(f)]
        for chunks in ([data], [bytes([byte]) for byte in data])
    ]
    assert results[0] == results[1]
    return results[0]


def test_an_echo_is_no_reply_even_where_its_crc_fits_one():
    request = ModbusRequest.read(1, Span(Table.HOLDING, 0x0400, 2))
    reply = with_crc(H("01 03 04 1234 5678"))
    assert with_crc(request.rtu()[:7]) == request.rtu() + b"\0"  # a right reply, to the eye
    for stray in (b"", b"\0", b"\xff", b"\x01"):
        echo = stray + request.rtu() + stray
        assert replies(request, echo) == []
        assert (
            replies(request, echo + reply + stray)
            == replies(request, stray + reply)
            == [reply[3:7]]
        )
    for start in range(0x200, 0x300):
        for address in (1, 2, 3):
            request = ModbusRequest.read(address, Span(Table.INPUT, start, 1))
            if request.rtu()[-1] == 0:  # so its first seven bytes are a right reply
                assert replies(request, request.rtu()[:7] + b"\x55") == []


def test_a_reply_from_another_address_or_transaction_is_none():
    request = ModbusRequest.read(1, Span(Table.INPUT, 3, 1))
    assert replies(request, with_crc(H("02 04 02 0001"))) == []
    late, right = H("0006 0000 0005 01 04 02 029A"), H("0007 0000 0005 01 04 02 0001")
    assert replies(request, late + right, transaction=7) == [H("0001")]


def answer_in_order(simulator, *delays):
    """The next replies take these seconds each, and all later ones wait behind them."""
    hear, delays, busy_until = simulator.hear, list(delays), [0]

    def hear_slowly(data, now):
        outputs = hear(data, now)
        busy_until[0] = max(now, *busy_until) + (delays.pop(0) if delays else 0.02)
        return [output._replace(at=busy_until[0]) for output in outputs]

    simulator.hear = hear_slowly


@pytest.mark.parametrize("delay", [0.55, 0.9, 1.3, 2.4, 7, 10.7, 21.2])
@pytest.mark.parametrize("between_polls", [0.05, 0.4, 1, 10])
def test_a_late_reply_never_becomes_a_value(meter, delay, between_polls):
    rig, simulator = meter(
        "{a: {holding: 0}, b: {holding: 2}, c: {holding: 4}}", {0: 1, 2: 2, 4: 3}
    )
    samples = []
    answer_in_order(simulator, delay)
    # The second try of a read may take the first one's reply, which is no older than the poll.
    simulator.registers[3, 0] = [666 if delay > 1 else 1] + [1] * 999
    for _ in range(50):
        with suppress(NoReplyError):
            samples.append(rig.poll())
        rig.listen(between_polls)
    assert len(samples) > 5
    assert all(sample == {"a": 1, "b": 2, "c": 3} for sample in samples)


COMMANDS = """{
  limit: {holding: 1, scale: 0.1, min: 0, max: 2300, unit: W},
  mode: {holding: 2, options: {slow: 0, fast: 0x10}},
  gain: {holding: 4, type: f32, order: CDAB, min: -2, max: 2},
  reset: {holding: 9, value: 1},
  clear: {holding: 0, value: 0, until: {a: 0}},
}"""


@pytest.fixture(params=[False, True], ids=["no echo", "echo"])
def polled_meter(meter, request):
    rig, simulator = meter("{a: {holding: 0}}", {0: 5}, COMMANDS)
    rig.wire.adapter_echoes = request.param
    rig.poll()
    return rig, simulator


def test_a_number_is_scaled_written_and_read_back(polled_meter):
    rig, _ = polled_meter
    assert rig.command("limit", "100.04 W") == "ok"
    assert rig.wire.sent == [H("01 06 0001 03E8 D8B4"), H("01 03 0001 0001 D5CA")]


def test_an_option_and_a_float_reach_their_registers(polled_meter):
    rig, simulator = polled_meter
    assert rig.command("mode", "fast") == rig.command("gain", "1.5") == "ok"
    assert [simulator.registers[3, number] for number in (2, 4, 5)] == [[16], [0], [0x3FC0]]


def test_a_fixed_value_is_ok_only_if_a_reading_changes(polled_meter):
    rig, _ = polled_meter
    assert rig.command("reset") == "sent"
    assert (rig.command("clear"), rig.command("clear")) == ("ok", "sent")


def test_a_write_to_a_silent_meter_fails_and_is_not_repeated(polled_meter):
    rig, simulator = polled_meter
    simulator.powered = False
    for command in [("reset",), ("limit", "1")]:
        with pytest.raises(InstrumentError):
            rig.command(*command)
        assert sum(frame[1] == 6 for frame in rig.wire.sent) <= 1


def test_a_write_is_ok_only_if_it_reads_back(meter):
    rig, simulator = meter("{a: {holding: 0}}", {0: 5, 1: 7}, COMMANDS)
    simulator.drop_replies = 1
    assert rig.command("limit", "1") == "ok"
    obey = simulator._obey
    simulator._obey = lambda frame, now: Message(frame) if frame[1] == 6 else obey(frame, now)
    with pytest.raises(InstrumentError, match="holding 1 holds 00 0A, not 00 14"):
        rig.command("limit", "2")
    assert rig.command("mode", "slow") == "sent"  # that register cannot be read
    rig.wire.canned.append(with_crc(H("01 86 03")))
    with pytest.raises(InstrumentError, match="exception 3, illegal data value"):
        rig.command("limit", "3")


def test_an_address_that_takes_effect_at_power_up_is_followed_across_a_restart():
    sensor = playback_of("xy_md02")()
    sensor.moves_at_power_up = True
    rig = Rig("xy_md02", sensor, instrument({}, address=9))
    with pytest.raises(RefusedError, match="already answers at address 9"):  # with an exception
        rig.command("address", "9")
    assert rig.command("address", "8") == "sent"
    assert H("01 06 0101 0008 D830") in rig.wire.sent
    assert rig.poll()["humidity"] == 39.3
    sensor.power_cycle()
    restarted = Rig("xy_md02", sensor, stored=rig.memory.disk)
    assert restarted.poll()["humidity"] == 39.3
    assert restarted.driver.known_values() == {"address": 8}


def test_a_neighbour_of_another_profile_keeps_its_address():
    rig = Rig("xy_md02", playback_of("xy_md02")())
    rig.neighbours = [Rig("eastron_sdm", address=5)]
    with pytest.raises(RefusedError, match="another configured device"):
        rig.run(rig.driver.set_address(5))
    assert rig.wire.sent == []


def test_a_recorded_reply_needs_its_request_where_it_could_answer_several():
    request, reply = H("0104000c0002b1c8"), H("010404458e3c355fb4")
    assert decode("eastron_sdm", request * 2 + b"\0" + reply) == (
        [{"power": 4551.526}],
        {"stray_bytes": 1},
    )
    assert decode("eastron_sdm", reply) == ([], {"unexpected_reply": 1})
    assert decode("xy_md02", H("010404012201899a44"))[0] == [{"temperature": 29, "humidity": 39.3}]
