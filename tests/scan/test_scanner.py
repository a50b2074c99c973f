"""Which instruments a scan finds, how soon, and what it sends."""

import re
from dataclasses import replace

import pytest

from bridge import config
from bridge.model.errors import BridgeError
from bridge.model.line import Line
from bridge.profiles.catalog import NAMES, find_driver
from bridge.profiles.messages.profile import MessageProfile, Query
from bridge.profiles.modbus.codec import ModbusRequest
from bridge.scan.findings import as_yaml
from bridge.simulators import Acutrac, Pa1200, Pss8, Pst20
from bridge.simulators.base import Message, Simulator
from bridge.simulators.playback import ModbusPlayback
from harness.modbus_meter import crc
from harness.scan_line import ScanLine, instrument, profiles, talker
from tools.profile_page import ONLY_CANDIDATES

SERVER = "socket://127.0.0.1:1"  # never opened
# Each whole: a request for angles, a register, data, a weight, a status or CO2.
READS = re.compile(
    rb"\xcc.\x8c\x00.|(R0)?\r|\x02DA\x0304|<getVal [0-9; ]+>..|SI\r\n|(RDGST|KRDG)\? .\r\n"
    rb"|\xff\x01\x86\x00\x00\x00\x00\x00\x79",
    re.DOTALL,
)


def loaded(found, folder):
    (folder / "found.yaml").write_text(as_yaml(found, "/dev/ttyUSB0"))
    settings = config.load(folder / "found.yaml")
    assert not settings.warnings
    return settings.devices


@pytest.mark.parametrize("echoes", [False, True])
@pytest.mark.parametrize("name", NAMES)
def test_each_instrument_at_its_factory_settings_within_20_seconds(name, echoes, tmp_path):
    simulator, kind = instrument(name), find_driver(name)[0]
    simulator.reply_delay = 0.05
    line = ScanLine(simulator)
    line.adapter_echoes = echoes
    found = line.scan()

    assert line.seconds < 20
    assert kind.is_polled or not line.sent
    if name in ONLY_CANDIDATES:
        assert not found
        assert [profile.name for profile in line.error.unnamed[0].candidates] == [name]
    else:
        [device] = loaded(found, tmp_path)
        assert (device.driver.name, device.line) == (name, kind.line)


@pytest.mark.parametrize("name", ["pzem_004t", "lakeshore_218", "kern_ew", "pa1200"])
def test_behind_a_serial_server_no_line_settings_are_given(name):
    [found] = ScanLine(instrument(name), address=SERVER).scan()

    assert found.keys() <= {"driver", "address"}
    assert found["driver"] == name


@pytest.mark.parametrize(
    ("name", "keys", "seconds"),
    [
        ("eastron_sdm", {"baud": 2400, "address": 1}, 20),  # an SDM120 or SDM230 as it is sold
        ("sdm630", {"baud": 19200, "parity": "even", "address": 1}, 25),
        ("pzem_004t", {"address": 247}, 70),
        ("eastron_sdm", {"baud": 2400, "address": 77}, 300),
        ("mt_sics", {"baud": 2400}, 120),
        ("gill_windsonic", {"baud": 19200}, 30),
        ("nmea0183", {"baud": 38400}, 30),
        ("pa1200", {"baud": 9600}, 70),
        ("pss8", {"baud": 115200}, 15),
    ],
)
def test_other_settings(name, keys, seconds, tmp_path):
    simulator = instrument(name, **{k: v for k, v in keys.items() if k != "parity"})
    simulator.format = 8, keys.get("parity", "none")
    line = ScanLine(simulator)
    line.adapter_echoes = True

    assert (found := line.scan()) == [{"driver": name, **keys}]
    assert line.seconds < seconds
    assert loaded(found, tmp_path)[0].line.baud == simulator.baud


def test_a_parity_that_the_user_gave_is_kept_for_every_driver():
    sensor = Pst20()
    sensor.format = 8, "odd"
    found = ScanLine(sensor, line=Line(9600, parity="odd")).scan()

    assert found == [{"driver": "pst20", "address": 255, "parity": "odd"}]


def test_settings_that_the_port_cannot_do_are_passed_over():
    line = ScanLine(instrument("pzem_004t", address=9))
    line.fastest, line.has_parity = 115200, False

    assert line.scan() == [{"driver": "pzem_004t", "address": 9}]
    assert not [step for _, step in line.shown if re.search("230400|8E1|7O1", step.what)]


def test_a_slow_talker_at_another_rate_is_only_listened_to():
    line = ScanLine(Pss8(baud=115200, rate=1))

    assert (line.scan(), line.sent) == ([{"driver": "pss8", "baud": 115200}], [])


def test_a_dust_sensor_in_still_air_sends_only_every_few_seconds():
    assert ScanLine(instrument("pms5003", rate=1 / 2.9)).scan() == [{"driver": "pms5003"}]


def test_each_transducer_behind_a_serial_server():
    line = ScanLine(Acutrac(serial="00033275"), Acutrac(serial="8"), address=SERVER)

    assert [each["serial"] for each in line.scan()] == ["00000008", "00033275"]
    assert not line.sent


def test_an_unknown_talker_is_never_spoken_to():
    line = ScanLine(Pst20(), talker(bytes(range(128, 250, 7))))
    with pytest.raises(BridgeError, match="A and B"):
        line.scan(thorough=True)
    assert not line.sent


def test_a_thorough_scan_finds_all_addresses_even_of_a_slow_sensor(tmp_path):
    slow = Pst20(address=77)
    slow.reply_delay = 0.2
    found = ScanLine(Pst20(), Pst20(address=0), slow).scan(thorough=True)

    assert sorted(each.options.address for each in loaded(found, tmp_path)) == [0, 77, 255]


def test_a_thorough_scan_names_some_modbus_instruments_and_lists_the_others(tmp_path):
    slow = instrument("sdm630", address=30)
    slow.reply_delay = 0.2
    line = ScanLine(instrument("pzem_004t"), instrument("xy_md02", address=2), slow)
    devices = loaded(line.scan(thorough=True), tmp_path)

    assert [device.id for device in devices] == ["pzem_004t_1", "sdm630_30"]
    assert [each.address for each in line.scanner.unnamed] == [2]


@pytest.mark.parametrize("name", ["pzem_004t", "eastron_sdm", "sdm630", *ONLY_CANDIDATES])
def test_a_modbus_instrument_that_ignores_the_reads_that_it_does_not_know(name):
    simulator = instrument(name)
    obey = simulator._obey

    def obey_or_ignore(request, now):
        reply = obey(request, now)
        return None if reply.data[1] & 0x80 else reply

    simulator._obey = obey_or_ignore
    line = ScanLine(simulator)
    names = [each["driver"] for each in line.scan()]

    assert (names or [each.name for each in line.error.unnamed[0].candidates]) == [name]
    assert line.seconds < 20


class LineReader(Simulator):
    """Takes all up to a line's end as one request, as real text instruments do."""

    def __init__(self, replies, otherwise):
        super().__init__()
        self.replies, self.otherwise = replies, otherwise

    def _parse(self, data, began, now):
        *lines, rest = bytes(self._unparsed + data).split(b"\n")
        self._unparsed[:] = rest
        return lines

    def _obey(self, request, now):
        return Message(self.replies.get(request, self.otherwise))


def test_a_balance_that_complains_of_the_other_probes():
    line = ScanLine(LineReader({b"SI\r": b"S S      123.45 g\r\n"}, b"ES\r\n"))

    assert (line.scan(), line.seconds < 20) == ([{"driver": "mt_sics"}], True)


def test_an_error_message_is_shown_at_once_and_names_no_profile():
    line = ScanLine(LineReader({}, b"ERR 01\r\n"), address=SERVER)

    assert line.scan() == []
    assert 'got a reply that no driver knows:\n  "ERR 01\\r\\n"' in str(line.error)
    assert next(at for at, step in line.shown if "ERR 01" in step.what) < 20
    assert line.error.draft is None


@pytest.fixture(scope="module")
def dead_line():
    line = ScanLine()
    assert (line.scan(), line.error) == ([], None)
    return line


def test_a_long_search_knows_the_time_left(dead_line):
    steps = [(at, step) for at, step in dead_line.shown if step.seconds]

    assert steps[0][0] < 4
    assert re.fullmatch(r"asking for pst20 at 9600 baud; up to \d min left", str(steps[0][1]))
    for at, step in steps:
        assert step.seconds_left == pytest.approx(dead_line.seconds - at, rel=0.1, abs=1)


def test_every_probe_is_a_known_read(dead_line):
    for data in dead_line.sent:
        assert READS.fullmatch(data) or ModbusRequest.from_rtu(data), data


def test_no_probe_is_a_command_to_another_driver(dead_line):
    """Also where two probes run together in an instrument's buffer, and at any rate."""
    stream = b"".join(dead_line.sent)
    everyone = [instrument(name) for name in NAMES]
    everyone = [each for each in everyone if not isinstance(each, ModbusPlayback)]
    everyone += [Pst20(address=address) for address in (0, 1, 3, 4, 0xCC)]
    for simulator in everyone:
        for data in dead_line.sent:
            simulator.hear(data, 0)
        for request in simulator.requests:
            # A line that a PA1200 cannot read is a request to it too; only W writes.
            is_junk = isinstance(simulator, Pa1200) and not request.lstrip().upper().startswith(
                b"W"
            )
            is_read = any(READS.fullmatch(request + end) for end in (b"", b"\r", b"00"))
            assert is_read or is_junk or ModbusRequest.from_rtu(request), (simulator, request)

    for write in re.finditer(
        rb"(?=(.[\x05\x06].{6}))|(?=(.[\x0f\x10].{4}(.).{257}))", stream, re.S
    ):
        frame = write[1] or write[2][: 9 + write[3][0]]
        assert crc(frame[:-2]) != frame

    commands = [
        instruction.encode(value)
        for profile in profiles()
        if isinstance(profile, MessageProfile)
        for instruction in (command.run for command in profile.commands)
        for value in instruction.options or [None]
    ]
    assert b"T\r\n" in commands
    assert [command for command in commands if command in stream] == []
    assert not re.search(rb"[\r\n][TZ] ?[\r\n]|\x1b[TUV]", stream)  # other balances' tare and zero


def test_setup_is_never_sent():
    def with_setup(profile):
        if isinstance(profile, MessageProfile):
            return replace(profile, setup=(Query(b"REMOTE\r\n"),))
        return replace(profile, setup=tuple(filter(None, [profile.address_instruction])))

    for name in ("mt_sics", "pzem_004t"):
        line = ScanLine(instrument(name))
        assert line.scan(profiles=lambda: [*map(with_setup, profiles())])[0]["driver"] == name
        assert all(READS.fullmatch(data) or ModbusRequest.from_rtu(data) for data in line.sent)
