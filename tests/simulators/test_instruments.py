"""Each simulator by itself, with made-up times, against its manual's worked examples."""

import math
import random
import struct

import pytest

from bridge.simulators import SIMULATORS, Acutrac, BayernHessen, Fidas, Pa1200, Pss8, Pst20
from bridge.simulators.base import crc16
from bridge.simulators.bayern_hessen import telegram
from bridge.simulators.pss8 import Acknowledges
from bridge.simulators.pst20 import LATE

POLL = bytes.fromhex("02 44 41 03 30 34")
READ_ANGLES = bytes.fromhex("CC FF 8C 00 8B")
QNH_1020 = b"\x01\x8e47C73800\r"
ZERO_AIRSPEED = b"\x04\x82F0F0\r"
ZERO_ATTACK = b"\x04\x83F0F0\r"


def ask(simulator, request, now=0.0):
    return b"".join(output.data for output in simulator.hear(request, now))


def broadcast(simulator, now):
    return b"".join(output.data for output in simulator.tick(now))


def exercise(simulator):
    for second in range(3):
        simulator.tick(second)
        ask(simulator, b"\rR5\r" + POLL + READ_ANGLES + b"<getVal 60; 61; 64>0C", second)
    return list(simulator.sent)


@pytest.mark.parametrize("kind", SIMULATORS.values())
class TestEverySimulator:
    def test_values_move_and_follow_the_seed(self, kind):
        sent = exercise(kind(seed=1))
        assert sent[0] != sent[1]
        assert sent == exercise(kind(seed=1)) != exercise(kind(seed=2))

    def test_is_silent_without_power(self, kind):
        simulator = kind()
        simulator.powered = False
        assert exercise(simulator) == []
        assert simulator.due > 2

    def test_works_each_way(self, kind):
        assert kind.ways()
        assert all(len(exercise(kind(**way))) >= 3 for way in kind.ways())

    def test_recovers_from_junk(self, kind):
        simulator = kind()
        simulator.hear(random.Random(0).randbytes(20_000), -1)
        assert len(exercise(simulator)) >= 3

    def test_tells_a_listener_what_it_sent(self, kind):
        simulator, told = kind(), []
        simulator.on_sent = told.append
        assert exercise(simulator) == told


class TestFaults:
    def test_ignored_requests_are_not_obeyed_and_dropped_replies_are(self):
        sensor, zero = Pst20(), bytes.fromhex("CC FF 8E 00 8D")
        sensor.ignore_requests = sensor.drop_replies = 1
        outcomes = [(bool(ask(sensor, zero)), sensor.zeroings) for _ in range(3)]
        assert outcomes == [(False, 0), (False, 1), (True, 2)]
        assert list(sensor.requests) == [zero] * 3

    @pytest.mark.parametrize(("verdict", "address"), [("ignore", 255), ("drop_reply", 0)])
    def test_hook_decides_one_request(self, verdict, address):
        sensor = Pst20()
        sensor.before_request = lambda request: verdict
        assert ask(sensor, bytes.fromhex("CC FF 81 01 00 81")) == b""
        assert sensor.address == address

    def test_a_dropped_reply_is_not_recorded(self):
        sensor = Pst20()
        sensor.drop_replies = 1
        ask(sensor, READ_ANGLES)
        assert not sensor.sent

    def test_reply_delay(self):
        sensor = Pst20()
        sensor.reply_delay = 0.25
        assert sensor.hear(READ_ANGLES, 1)[0].at == 1.25

    def test_history_may_grow_during_a_loop_over_it(self):
        sensor = Pst20()
        ask(sensor, READ_ANGLES * 2)
        for _ in sensor.sent:
            ask(sensor, READ_ANGLES)
        assert len(sensor.sent) == 4


class TestPss8:
    def test_labels_flags_and_order(self):
        computer = Pss8(labels=["climb_rate", "mach"], fixed={"mach": 0.859226, "climb_rate": 0})
        computer.flags["climb_rate"] = 5
        assert broadcast(computer, 0) == b"\x01\x883F5BF63C\r\x02\xd100000000\r\x01\x8f0000\r"

    def test_default_air_is_calm(self):
        computer = Pss8(rate=1)
        assert {len(broadcast(computer, second)) for second in range(200)} == {12 * 11 + 7}
        for air in computer.sent:
            assert 0 < air["calibrated_airspeed"] < 2
            assert air["impact_pressure"] == pytest.approx(0.6125 * air["calibrated_airspeed"] ** 2)

    def test_qnh_is_acknowledged_once_and_forgotten_at_power_off(self):
        computer = Pss8(rate=1, fixed={"static_pressure": 102_000})
        assert ask(computer, QNH_1020) == b""
        cycle = broadcast(computer, 0)
        assert QNH_1020 in cycle
        assert cycle.endswith(bytes.fromhex("01 8F 31 30 30 30 0D"))
        assert (computer.sent[0]["qnh"], computer.sent[0]["pressure_altitude"]) == (1020, 0)
        assert QNH_1020 not in broadcast(computer, 1)
        computer.power_cycle()
        assert (computer.qnh, computer.qnh_set) == (1013.25, False)

    @pytest.mark.parametrize("stray", [b"", b"\x00"])
    @pytest.mark.parametrize(
        ("way", "reply", "cycle"),
        [
            (Acknowledges.AT_ONCE, QNH_1020, "mach status stray"),
            (Acknowledges.BEFORE_CYCLE, b"", "qnh mach status stray"),
            (Acknowledges.IN_CYCLE, b"", "mach qnh status stray"),
            (Acknowledges.AFTER_CYCLE, b"", "mach status stray qnh"),
        ],
    )
    def test_where_the_acknowledgement_comes(self, way, reply, cycle, stray):
        mach, status = b"\x01\x883F5BF63C\r", b"\x01\x8f1000\r"
        parts = {"mach": mach, "status": status, "qnh": QNH_1020, "stray": stray}
        computer = Pss8(labels=["mach"], fixed={"mach": 0.859226}, acknowledges=way, stray=stray)
        assert ask(computer, QNH_1020) == reply
        assert broadcast(computer, 0) == b"".join(parts[name] for name in cycle.split())
        assert broadcast(computer, 1) == mach + status + stray
        assert [air["qnh"] for air in computer.sent if "qnh" in air] == [1020]

    @pytest.mark.parametrize(
        ("second", "at", "zeroings"),
        [(ZERO_AIRSPEED, 0.9, ["zero_airspeed"]), (ZERO_AIRSPEED, 1.1, []), (ZERO_ATTACK, 0, [])],
    )
    def test_zeroing_needs_the_same_command_twice_in_a_second(self, second, at, zeroings):
        computer = Pss8()
        ask(computer, ZERO_AIRSPEED, 0)
        ask(computer, second, at)
        assert computer.zeroings == zeroings
        assert broadcast(computer, 2).endswith(b"2000\r" if zeroings else b"0000\r")

    def test_pulse_lasts_one_cycle(self):
        computer = Pss8(labels=[], rate=1)
        computer.status_bits = 0x0800
        computer.pulse(0x0008)
        assert [broadcast(computer, second)[2:6] for second in range(2)] == [b"0808", b"0800"]

    def test_hears_only_in_the_gap(self):
        computer = Pss8(deaf_while_sending=True)
        assert len(computer.tick(0)) > 1
        ask(computer, QNH_1020, 0.005)
        assert (computer.lost_commands, computer.qnh_set) == (1, False)
        ask(computer, QNH_1020, 0.007)
        assert (computer.lost_commands, computer.qnh_set) == (1, True)

    @pytest.mark.parametrize("key", ["static_pressure", "calibrated_airspeed", "impact_pressure"])
    @pytest.mark.parametrize("value", [math.nan, math.inf, -1, 0])
    def test_impossible_values_can_be_pinned(self, key, value):
        assert struct.pack(">f", value).hex().upper().encode() in broadcast(
            Pss8(fixed={key: value}), 0
        )


class TestPa1200:
    @pytest.mark.parametrize(
        "line",
        [
            b"R0:I:R:9:*:VARS:FBE7",
            b"R1:S:R:PA1200:*:MODEL:FA8C",
            b"R2:S:W:12345678:*:SN:FB06",
            b"R3:S:R:www.pikeaero.com:*:VENDOR:F531",
            b"R4:S:R:3.1:*:REV:FBCF",
            b"R5:R:R:20.7:C:TEMPC:FAF5",
            b"R6:R:R:69.2:F:TEMPF:FAE6",
            b"R7:I:R:1:*:STATUS:FB40",
            b"R8:I:W:0x90:*:OPTION:FA65",
        ],
    )
    def test_registers(self, line):
        probe = Pa1200(fixed={"temperature": 20.68})
        assert ask(probe, (line[:2] + b"\r\n") * 2) == (line + b"\r\n") * 2

    def test_crc(self):
        assert crc16(b"123456789") == 0xBB3D  # the published check value of CRC-16/ARC
        probe = Pa1200()
        probe.option = 0x91
        line = ask(probe, b"R0\r")
        assert int(line[-6:], 16) == crc16(line[:-6])

    def test_writes_need_the_lock_lifted(self):
        probe = Pa1200(answers_writes=False)
        assert ask(probe, b"W8:0x11\rW2:new\r") == b""
        assert (probe.option, probe.serial) == (0x90, "12345678")
        ask(probe, b"W8:0x80\rW8:0\rW2:new\rW3:new\r")
        assert (probe.option, probe.serial, probe.vendor) == (0x10, "new", "www.pikeaero.com")

    def test_baud_change_is_answered_at_the_old_rate(self):
        probe = Pa1200()
        assert probe.hear(b"W8:0x90\rW8:0x10\rW8:0xB0\r", 0)[-1].baud == 2400
        assert (probe.baud, probe.option) == (9600, 0xB0)

    def test_sisters(self):
        assert b":CELCIUS:" in ask(Pa1200(variant="PA10/T"), b"R5\r")
        assert ask(Pa1200(variant="PA10/T"), b"R7\r") == b""
        probe = Pa1200(variant="PA10/HT", fixed={"humidity": 40.04})
        ask(probe, b"R7\r")
        assert list(probe.sent) == [{"humidity": 40.0}]


class TestAcutrac:
    def test_measurement(self):
        transducer = Acutrac(fixed={"level": 40})
        expected = bytes([143, 254, 177, 14, 190, 12, 1, 64, 1, 224, *b"00033275", 52])
        assert broadcast(transducer, 0) == expected
        assert list(transducer.sent) == [{"level": 40, "measurement": 60}]

    def test_pid96_timetable(self):
        transducer = Acutrac(fixed={"fuel_level": 40})
        pid96 = bytes([143, 96, 80, 193])
        times = [n / 2 for n in range(50) if broadcast(transducer, n / 2).endswith(pid96)]
        assert times == [2, 12, 22]


class TestPst20:
    @pytest.mark.parametrize(
        ("delay", "answers"), [(0, [1, 1, 1]), (LATE, [0, 1, 1]), (math.inf, [0, 0, 1])]
    )
    def test_when_it_answers_at_a_new_address(self, delay, answers):
        sensor, read = Pst20(move_delay=delay), bytes.fromhex("CC 00 8C 00 8C")
        assert ask(sensor, bytes.fromhex("CC FF 81 01 00 81")) == bytes.fromhex("CC FF 71 01 00 71")
        replies = [ask(sensor, read, 0.1), ask(sensor, read, 60)]
        sensor.power_cycle()
        assert [bool(reply) for reply in (*replies, ask(sensor, read, 61))] == answers

    def test_angles(self):
        sensor = Pst20(address=0, fixed={"angle_x": 0.05438464, "angle_y": -0.030326296})
        reply = ask(sensor, bytes.fromhex("CC 00 8C 00 8C"))
        assert reply == bytes.fromhex("CC 00 7C 08 6E C2 5E 3D DA 6E F8 BC 4B")

    @pytest.mark.parametrize(
        ("asked", "answered", "setting", "value"),
        [
            ("CC FF 81 01 00 81", "CC FF 71 01 00 71", "address", 0),
            ("CC FF 89 01 02 8B", "CC FF 79 02 02 01 7D", "bandwidth", 10),
            ("CC FF 89 01 03 8C", "CC FF 79 02 03 00 7D", "bandwidth", 3),
            ("CC FF 8A 02 01 90 1C", "CC FF 7A 03 01 90 01 0E", "filter", 400),
            ("CC FF 87 00 86", "CC FF 77 01 01 78", "filter", 200),
            ("CC FF 8E 00 8D", "CC FF 7E 05 BB 00 00 C0 3F 3C", "offsets", (1.5,)),
            ("CC FF 8F 00 8E", "CC FF 7F 05 BB 00 00 00 00 3E", "offsets", (0.0,)),
            ("CC 01 8E 00 8F", "", "zeroings", 0),
            ("CC FF 8E 00 8E", "", "zeroings", 0),
        ],
    )
    def test_commands(self, asked, answered, setting, value):
        sensor = Pst20(axes=1, fixed={"angle_x": 1.5})
        sensor.filter, sensor.offsets = 7, (9.0,)
        assert ask(sensor, bytes.fromhex(asked)) == bytes.fromhex(answered)
        assert getattr(sensor, setting) == value

    def test_refusal(self):
        sensor = Pst20()
        sensor.refuses = True
        assert ask(sensor, bytes.fromhex("CC FF 89 01 02 8B"))[-2] == 0
        assert sensor.bandwidth == 3

    @pytest.mark.parametrize(("pause", "answered"), [(0.004, True), (0.006, False)])
    def test_a_pause_restarts_the_parser(self, pause, answered):
        sensor = Pst20()
        ask(sensor, READ_ANGLES[:2], 0)
        assert bool(ask(sensor, READ_ANGLES[2:], pause)) is answered


class TestBayernHessen:
    def test_fidas_reply(self):
        values = {"particle_count": 208.6, "pm1": 9.819, "pm2_5": 17.7, "pm4": 25.69}
        values |= {"pm10": 29.14, "pm_total": 33.2}
        monitor = Fidas(channels=range(60, 66), fixed=values)
        reply = ask(monitor, POLL)
        assert reply.startswith(b"\x02MD06 060 +2086+02 40 00 6665728 xx 061 +9819-03 40 00 ")
        assert reply.endswith(b" xx \x0328")
        assert list(monitor.sent) == [values]

    def test_plain_reply(self):
        analyser = BayernHessen(channels=[7], fixed={"channel_7": -0.5})
        assert ask(analyser, POLL)[1:-3] == b"MD01 007 -5000-01 00 00 977 000000 "

    def test_missing_value(self):
        monitor = Fidas(channels=[64], fixed={"pm10": -9999})
        assert b" -9999+03 " in ask(monitor, POLL)
        assert not monitor.sent

    def test_addresses_parity_and_block_check(self):
        analyser = BayernHessen(address=5)
        assert ask(analyser, telegram(b"DA005"))
        assert ask(analyser, bytes(byte | 0x80 for byte in POLL))
        assert not ask(analyser, telegram(b"DA006") + POLL[:-1] + b"5" + telegram(b"ST005 K"))
        assert len(analyser.requests) == 2

    def test_mode_changes_after_a_delay(self):
        monitor = Fidas(address=843)
        assert ask(monitor, b"\x02ST843 K\x0352", 0) == b""
        assert b" 40 00 " in ask(monitor, POLL, 0.9)
        assert b" 08 00 " in ask(monitor, POLL, 1.0)

    def test_without_an_address_it_goes_by_its_channels(self):
        monitor = Fidas()
        ask(monitor, telegram(b"ST060 R") + telegram(b"ST843 R"))
        assert monitor.restarts == 1
