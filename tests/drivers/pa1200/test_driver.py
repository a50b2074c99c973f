from collections import Counter
from contextlib import nullcontext, suppress
from types import SimpleNamespace

import pytest

from bridge.drivers.pa1200 import driver as pa1200
from bridge.drivers.pa1200.codec import ReplyDecoder, crc16
from bridge.model.errors import (
    InstrumentError,
    NoReplyError,
    PortError,
    RefusedError,
    StoreError,
    WrongInstrumentError,
)
from bridge.ports.terminal import BaudError
from bridge.simulators import Pa1200 as Simulator
from harness.driver_rig import Rig, decode
from harness.frames import register
from harness.virtual_line import Killed

# With the colons that the scan lost, and the MODEL checksum put right.
MANUAL = [
    b"R0:I:R:9:*:VARS:FBE7\r\n",
    b"R1:S:R:PA1200:*:MODEL:FA8C\r\n",
    b"R2:S:W:12345678:*:SN:FB06\r\n",
    b"R3:S:R:www.pikeaero.com:*:VENDOR:F531\r\n",
    b"R4:S:R:3.1:*:REV:FBCF\r\n",
    b"R5:R:R:20.7:C:TEMPC:FAF5\r\n",
    b"R6:R:R:69.2:F:TEMPF:FAE6\r\n",
    b"R7:I:R:1:*:STATUS:FB40\r\n",
    b"R8:I:W:0x90:*:OPTION:FA65\r\n",
]
GOOD = {"temperature": 20.7, "sensor_error": False}
PROTECTED = 0x80


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    """The driver's clock, which stands still."""
    clock = SimpleNamespace(now=0, monotonic=lambda: clock.now)
    monkeypatch.setattr(pa1200, "time", clock)
    return clock


def start(**setup):
    simulator = Simulator(fixed={"temperature": 20.7, "humidity": 45}, **setup)
    rig = Rig("pa1200", simulator)
    rig.wire.adapter_echoes = True
    rig.poll()
    return rig, simulator


def writes(rig):
    return [request.decode().strip() for request in rig.wire.sent if request.startswith(b"W")]


def test_the_manuals_replies():
    assert decode("pa1200", b"".join(MANUAL)) == ([GOOD], {})
    rig = Rig("pa1200")
    rig.wire.canned.extend([*MANUAL, MANUAL[5], MANUAL[7]])
    assert rig.poll() == GOOD
    assert rig.driver.known_values() == {"error_detection": "checksum", "baud": 2400}
    assert rig.driver.identity == {
        "model": "PA1200",
        "serial": "12345678",
        "vendor": "www.pikeaero.com",
        "firmware": "3.1",
    }


@pytest.mark.parametrize(
    "line", [b"R1:S:R:PA1200:*:MODEL:FA8B\r\n", b"R5:R:R:20.7:C:TEMPC:FAF6\r\n"]
)
def test_the_misprint_and_the_twos_complement_are_wrong(line):
    rejected = Counter()
    assert ReplyDecoder(rejected).feed(line) == []
    assert rejected["checksum"] == 1


def test_the_crc_is_crc16_arc():
    assert crc16(b"123456789") == 0xBB3D  # that algorithm's catalogued check value


def test_status_zero_makes_the_temperature_invalid():
    rig, simulator = start()
    simulator.faulty = True
    assert rig.poll() == {
        "temperature": None,
        "sensor_error": True,
        "quality": {"temperature": "invalid"},
    }


@pytest.mark.parametrize("text", ["nan", "inf", "", "ERR"])
def test_a_temperature_that_is_no_number_is_invalid(text):
    assert decode("pa1200", register(f"R5:R:R:{text}:C:TEMPC"))[0] == [
        {"temperature": None, "quality": {"temperature": "invalid"}}
    ]


def test_registers_are_known_by_name_and_unit():
    lines = ["R5:R:R:-3.5:C:CELCIUS", "R6:R:R:25.7:F:FAHRENHEIT", "R7:R:W:2:%:RHCAL"]
    lines += ["R8:R:R:45:%:RH", "R9:R:R:7.3:F:DEWPOINTF", "R10:R:R:-13.7:C:DEWPOINTC"]
    expected = {"temperature": -3.5, "humidity": 45, "dew_point": -13.7}
    assert decode("pa1200", b"".join(map(register, lines)) * 2) == ([expected] * 2, {})


@pytest.mark.parametrize(
    ("variant", "values", "requests"),
    [
        ("PA1200", GOOD, b"R5\rR7\r"),
        ("PA10/T", {"temperature": 20.7}, b"R5\r"),
        ("PA10/HT", {"temperature": 20.7, "humidity": 45}, b"R5\rR7\r"),
    ],
)
def test_registers_are_walked_once(variant, values, requests):
    rig, _ = start(variant=variant)
    rig.wire.sent.clear()
    assert rig.poll() == values
    assert b"".join(rig.wire.sent) == requests
    assert bool(rig.driver.known_values()) == (variant == "PA1200")


def test_a_late_reply_is_not_credited_to_another_register():
    rig, _ = start()
    rig.wire.canned.extend([MANUAL[6], register("R5:R:R:0:C:TEMPC")])
    assert rig.poll() == GOOD


def test_a_swapped_probe_is_walked_anew():
    rig, simulator = start()
    simulator.variant = "PA10/HT"
    with pytest.raises(InstrumentError, match="changed"):
        rig.poll()
    assert rig.poll() == {"temperature": 20.7, "humidity": 45}
    assert rig.driver.identity["model"] == "PA10/HT"


def test_settings_are_read_again_after_a_replug_between_two_polls():
    rig, simulator = start()
    simulator.option |= 1  # another program chose the CRC meanwhile
    rig.port_opened(again=True)
    assert rig.poll() == GOOD
    assert rig.driver.known_values()["error_detection"] == "crc"
    rig.wire.sent.clear()
    rig.poll()
    assert len(rig.wire.sent) == 2


def test_a_command_that_meets_a_replug_says_that_the_port_is_not_open():
    rig, _ = start()
    rig.wire.hang_up()
    rig.listen(0.01)
    with pytest.raises(PortError, match=r"^the port is not open$"):
        rig.perform("error_detection", "crc")


def test_a_probe_without_a_known_reading_is_an_error():
    rig = Rig("pa1200")
    rig.wire.canned.extend([register("R0:I:R:2:*:VARS"), MANUAL[1]])
    with pytest.raises(InstrumentError, match="no register"):
        rig.poll()


def test_scan_gets_past_another_drivers_request():
    simulator = Simulator()
    simulator.hear(b"\x02DA\x0304", 0)
    assert Rig("pa1200", simulator).identify() == {"driver": "pa1200"}
    with pytest.raises(NoReplyError):
        Rig("pa1200").identify()


@pytest.mark.parametrize("answers_writes", [True, False])
def test_a_write_lifts_protection_changes_its_bit_and_restores(answers_writes):
    rig, simulator = start(answers_writes=answers_writes)
    simulator.option |= 0x06
    assert rig.command("error_detection", "crc") == "ok"
    assert writes(rig) == ["W8:0x96", "W8:0x16", "W8:0x17", "W8:0x97"]
    assert rig.driver.known_values()["error_detection"] == "crc"
    assert rig.poll() == GOOD
    assert rig.command("error_detection", "checksum") == "ok"
    assert simulator.option == 0x96


def test_an_unprotected_probe_stays_so():
    rig, simulator = start()
    simulator.option = 0x10
    rig.command("error_detection", "crc")
    assert writes(rig) == ["W8:0x11"]


@pytest.mark.parametrize(
    ("key", "value"), [("error_detection", "crc"), ("baud", "9600"), ("serial_number", "A")]
)
def test_an_ignored_write_fails(key, value):
    rig, simulator = start()
    simulator.before_request = lambda request: "ignore" if request.startswith(b"W") else None
    with pytest.raises(InstrumentError, match=r"kept|does not hold"):
        rig.command(key, value)
    assert rig.poll() == GOOD


@pytest.mark.parametrize(("key", "role"), [("serial_number", "serial"), ("vendor", "vendor")])
def test_texts(key, role):
    simulator = Simulator()
    simulator.vendor_writable = True
    rig = Rig("pa1200", simulator)
    rig.poll()
    assert rig.command(key, "Cold Room 2") == "ok"
    assert getattr(simulator, role) == rig.driver.identity[role] == "Cold Room 2"
    assert simulator.option == 0x90


@pytest.mark.parametrize("way", Simulator.ways(), ids=str)
def test_a_text_that_does_not_read_back_fails(way):
    rig, simulator = start(**way)
    simulator.before_request = lambda request: "ignore" if request.startswith(b"W2") else None
    with pytest.raises(InstrumentError, match="does not hold the new text"):
        rig.command("serial_number", "22")
    assert rig.driver.identity["serial"] == simulator.serial == "12345678"


@pytest.mark.parametrize("way", Simulator.ways(), ids=str)
@pytest.mark.parametrize("is_gone", [False, True])
@pytest.mark.parametrize(
    ("key", "value"), [("error_detection", "crc"), ("baud", "1200"), ("serial_number", "A")]
)
def test_each_command_has_its_result_within_ten_seconds(key, value, is_gone, way):
    rig, simulator = start(**way)
    rig.link.timeout, began = pa1200.Pa1200.timeout, rig.wire.now
    simulator.before_request = lambda _: "ignore" if is_gone and writes(rig) else None
    with pytest.raises(InstrumentError) if is_gone else nullcontext():
        assert rig.command(key, value) == "ok"
    assert rig.wire.now - began <= 10


def test_a_read_only_register_is_refused_unsent():
    rig, _ = start()
    with pytest.raises(RefusedError, match="read-only"):
        rig.command("vendor", "Acme")
    assert rig.wire.sent == []


@pytest.mark.parametrize("answers_writes", [True, False])
@pytest.mark.parametrize(("baud", "option"), [(1200, 0x80), (2400, 0x90), (115200, 0xF0)])
def test_a_baud_change_is_followed(baud, option, answers_writes):
    rig, simulator = start(answers_writes=answers_writes)
    assert rig.command("baud", str(baud)) == "ok"
    assert simulator.option == option
    assert rig.link.line.baud == rig.driver.known_values()["baud"] == baud
    assert bool(rig.driver.overrides()) == (baud != 2400)


def test_a_baud_change_needs_a_port_that_can_follow_and_a_disk():
    rig, _ = start()
    rig.memory.full = True
    with pytest.raises(StoreError):
        rig.command("baud", "9600")
    assert rig.wire.sent == []
    rig.bus.can_change_baud = False
    with pytest.raises(RefusedError, match="socket://"):
        rig.command("baud", "9600")
    assert rig.wire.sent == []


def test_a_rate_that_the_port_cannot_do_is_not_sent_to_the_probe():
    def set_baud(baud):
        if baud > 57600:
            raise BaudError(f"cannot do {baud} baud")

    rig, simulator = start()
    rig.wire.set_baud = set_baud
    with pytest.raises(BaudError):
        rig.command("baud", "115200")
    assert (simulator.baud, rig.wire.sent, rig.driver.overrides()) == (2400, [], [])
    assert rig.poll() == GOOD


@pytest.mark.parametrize("step", range(14))
@pytest.mark.parametrize("fault", ["kill", "ignore", "drop_reply", "silence"])
def test_no_fault_at_any_step_loses_the_probe_or_its_protection(fault, step):
    rig, simulator = start()

    def interfere(request):
        if fault == "silence":
            return "ignore" if len(rig.wire.sent) > step else None
        return fault if len(rig.wire.sent) == step + 1 else None

    if fault == "kill":
        rig.wire.killed_after = step
    else:
        simulator.before_request = interfere
    with suppress(Killed, InstrumentError):
        assert rig.command("baud", "9600") == "ok"
        assert simulator.baud == 9600
    simulator.before_request = None
    if fault == "kill":
        rig = Rig("pa1200", simulator, stored=rig.memory.disk)
        rig.wire.now += 60
    assert rig.poll() == GOOD
    assert simulator.option & PROTECTED
    assert rig.driver.known_values()["baud"] == simulator.baud


@pytest.mark.parametrize("baud", [2400, 9600])
def test_an_unconfirmed_rate_blocks_no_command(baud):
    simulator = Simulator()
    stored = {"baud": {"configured": 2400, "current": 2400, "intended": 9600}}
    rig = Rig("pa1200", simulator, stored=stored)
    rig.poll()
    simulator.baud = baud
    assert rig.command("error_detection", "crc") == "ok"
    assert rig.link.line.baud == baud


def test_a_rate_that_would_apply_only_after_a_power_cut_is_taken_back():
    class SwitchesAtPowerUp(Simulator):
        option = 0x90

    simulator = SwitchesAtPowerUp()
    rig = Rig("pa1200", simulator)
    rig.poll()
    with pytest.raises(InstrumentError, match="still answers at the old"):
        rig.command("baud", "9600")
    assert simulator.option == 0x90


def test_a_silent_register_costs_only_its_own_reading():
    probe = Simulator(variant="PA10/HT", fixed={"temperature": 20.5})
    rig = Rig("pa1200", probe)
    assert "humidity" in rig.poll()
    probe.before_request = lambda request: "ignore" if request == b"R7\r" else None
    assert rig.poll() == {"temperature": 20.5}


@pytest.mark.parametrize(
    ("text", "value", "quality"),
    [("-127.0", None, "invalid_low"), ("-55.1", -55.1, "below_range"), ("126", 126, "above_range")],
)
def test_a_temperature_beyond_the_manuals_range(text, value, quality):
    assert decode("pa1200", register(f"R5:R:R:{text}:C:TEMPC"))[0] == [
        {"temperature": value, "quality": {"temperature": quality}}
    ]


@pytest.mark.parametrize("answers_writes", [True, False])
@pytest.mark.parametrize("busy", [0.3, 3.5])
@pytest.mark.parametrize(
    ("key", "value"), [("error_detection", "crc"), ("baud", "9600"), ("serial_number", "A")]
)
def test_a_probe_that_is_busy_after_each_write(key, value, busy, answers_writes):
    rig, simulator = start(answers_writes=answers_writes)
    rig.link.timeout, simulator.flash_time = 4, busy
    assert rig.command(key, value) == "ok"
    assert simulator.option & PROTECTED


def test_a_rate_that_was_taken_back_is_still_followed():
    rig, simulator = start()
    simulator.before_request = lambda request: "ignore" if request == b"W8:0x30\r" else None
    with pytest.raises(InstrumentError, match="kept its old baud"):
        rig.command("baud", "9600")
    assert rig.poll() == GOOD
    simulator.baud = 9600
    with pytest.raises(NoReplyError):
        rig.poll()
    assert rig.poll() == GOOD


def test_a_faulty_pa1200_in_place_of_a_pa10t(clock):
    rig, simulator = start(variant="PA10/T")
    simulator.variant, simulator.serial, simulator.faulty = "PA1200", "2", True
    clock.now += 10
    assert rig.poll()["quality"] == {"temperature": "invalid"}
    assert rig.driver.identity["model"] == "PA1200"


def test_a_swap_for_the_same_model_is_noticed(clock):
    rig, simulator = start()
    simulator.serial = "2"
    clock.now += 1
    assert rig.poll() == GOOD
    assert rig.driver.identity["serial"] == "2"


def test_nothing_is_written_to_a_probe_that_came_since_the_last_poll():
    rig, simulator = start()
    simulator.serial = "2"
    with pytest.raises(RefusedError, match="another probe"):
        rig.command("error_detection", "crc")
    assert writes(rig) == []


def test_a_pinned_serial():
    simulator = Simulator(fixed={"temperature": 20.7})
    rig = Rig("pa1200", simulator, serial="012345678")
    assert rig.poll() == GOOD
    with pytest.raises(RefusedError, match="no longer match"):
        rig.command("serial_number", "2")
    simulator.serial = "2"
    for _ in range(2):
        with pytest.raises(WrongInstrumentError, match="number 2, but `serial` is 012345678"):
            rig.poll()
    assert rig.driver.identity["serial"] == "12345678"
    simulator.serial = "12345678"
    assert rig.poll() == GOOD


def test_a_pinned_serial_notices_a_swap_in_the_middle_of_a_poll():
    simulator = Simulator()
    rig = Rig("pa1200", simulator, serial="12345678")
    rig.poll()
    before = len(simulator.requests)

    def swap_after_the_first_request(_request):
        if len(simulator.requests) > before + 1:
            simulator.serial = "2"

    simulator.before_request = swap_after_the_first_request
    with pytest.raises(WrongInstrumentError):
        rig.poll()


@pytest.mark.parametrize(
    ("sent", "heard", "baud"),
    [
        (b"W8:0x11", b"W8:0x31", 9600),
        (b"W8:0x91", b"W8:0x81", 1200),
        (b"W8:0x91", b"W8:0x90", 2400),
    ],
)
def test_a_damaged_write_is_not_ok_and_does_not_lose_the_probe(sent, heard, baud):
    rig, simulator = start()
    hear = simulator.hear
    simulator.hear = lambda data, now: hear(data.replace(sent, heard), now)
    with pytest.raises(InstrumentError):
        rig.command("error_detection", "crc")
    simulator.hear = hear
    restarted = Rig("pa1200", simulator, stored=rig.memory.disk)
    restarted.wire.now = rig.wire.now
    for _ in range(8):
        with suppress(NoReplyError):
            restarted.poll()
    assert restarted.poll() == GOOD
    assert restarted.driver.known_values()["baud"] == baud
    assert simulator.option & PROTECTED
