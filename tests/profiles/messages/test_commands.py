"""Polls and commands of text and binary profiles. `ok` needs evidence."""

import pytest

from bridge.model.errors import InstrumentError, NoReplyError
from bridge.simulators.playback import Playback
from harness.driver_rig import Rig

BALANCE = r"""
protocol: text
messages: ["{weight} g"]
readings: {weight: {}}
commands:
  tare: {send: "T\r\n", expect: "T S{}"}
  zero: {send: "Z\r\n", until: {weight: 0}}
  beep: {send: "B\r\n"}
  hello: {send: "H\r\n", expect: "H{}"}
  preset: {send: "TA {value:.2f} g\r\n", min: 0, max: 500, unit: g}
  range: {send: "R{value}\r\n", options: {fine: "01", coarse: X, "2.50": 3}}
"""
POLL = r'poll: ["W\r\n"]' + "\n"
WEIGHT = b"W\r\n"


class Balance(Playback):
    """Weighs 5 g, until it is zeroed."""

    def __init__(self, polled, obeys=True):
        self.weight = 5
        self.obeys = obeys
        self.tare_reply = b"T S\r\n"
        commands = [(request, b"") for request in (b"T\r\n", b"Z\r\n")]
        super().__init__([(WEIGHT if polled else None, b""), *commands], rate=10)

    def _advance(self, now):
        return [each._replace(data=b"%d g\r\n" % self.weight) for each in super()._advance(now)]

    def _obey(self, request, now):
        if request == b"Z\r\n" and self.obeys:
            self.weight = 0
        replies = {WEIGHT: b"%d g\r\n" % self.weight, b"T\r\n": self.tare_reply}
        return type(super()._obey(request, now))(replies.get(request, b""))


@pytest.fixture(params=["listening", "polled"])
def balance(request, profile):
    polled = request.param == "polled"
    simulator = Balance(polled)
    rig = Rig(profile(BALANCE + POLL * polled), simulator)
    if not polled:
        rig.listen(0.35)
    return rig, simulator


def commands_sent(rig):
    return [data for data in rig.wire.sent if data != WEIGHT]


def test_the_expected_reply_confirms(balance):
    rig, simulator = balance
    assert rig.command("tare") == "ok"
    simulator.tare_reply = b"T I\r\n"
    with pytest.raises(InstrumentError, match="reply"):
        rig.command("tare")
    assert commands_sent(rig) == [b"T\r\n"]


def test_an_echo_confirms_nothing(balance):
    rig, _ = balance
    rig.wire.adapter_echoes = True
    assert rig.command("tare") == "ok"
    with pytest.raises(InstrumentError):
        rig.command("hello")


def test_until_needs_a_change(balance):
    rig, simulator = balance
    simulator.obeys = False
    with pytest.raises(InstrumentError, match="weight did not get the expected value within 5 s"):
        rig.command("zero")
    assert commands_sent(rig) == [b"Z\r\n"]
    simulator.obeys = True
    assert rig.command("zero") == "ok"
    assert rig.command("zero") == "sent"


def test_a_line_that_began_before_the_command_confirms_nothing(profile):
    rig = Rig(profile(BALANCE), Playback([]))
    rig.receive(b"\n5 g\n0")
    rig.wire.arrive(b" g\n5 g\n")
    with pytest.raises(InstrumentError):
        rig.command("zero")


def test_until_confirms_nothing_without_a_sample_from_before(profile):
    rig = Rig(profile(BALANCE), Playback([]))
    rig.wire.arrive(b"\n0 g\n")
    assert rig.command("zero") == "sent"


@pytest.mark.parametrize(
    ("key", "value", "sent"),
    [
        ("beep", None, b"B\r\n"),
        ("preset", "12.5 g", b"TA 12.50 g\r\n"),
        ("preset", "1.005", b"TA 1.01 g\r\n"),
        ("range", "FINE", b"R01\r\n"),
        ("range", "2.50", b"R3\r\n"),
    ],
)
def test_what_is_sent(balance, key, value, sent):
    rig, _ = balance
    assert rig.command(key, value) == "sent"
    assert rig.wire.sent == [sent]


def test_no_free_text_reaches_the_wire(profile):
    rig = Rig(profile(BALANCE))
    for key, value in [("preset", "1\r\nZ"), ("preset", "501"), ("range", "X"), ("beep", "{0}")]:
        with pytest.raises(ValueError, match="must"):
            rig.command(key, value)
        assert rig.wire.sent == []


def test_the_replies_to_all_requests_are_one_sample(profile):
    path = profile("""
        protocol: text
        poll: ["T?\\n", "H?\\n"]
        messages: ["T={t}", "H={h}"]
        readings: {t: {}, h: {}}
        """)
    instrument = Playback([(b"T?\n", b"banner\nT=21\n"), (b"H?\n", b"H=--\n")])
    rig = Rig(path, instrument)
    assert rig.poll() == {"t": 21, "h": None, "quality": {"h": "invalid"}}
    instrument.drop_replies = 1
    assert rig.poll()["t"] == 21
    instrument.drop_replies = 2
    assert "t" not in rig.poll()
    instrument.drop_replies = 3
    with pytest.raises(NoReplyError):
        rig.poll()


def test_an_echo_is_no_reply_to_a_poll(profile):
    path = profile('protocol: text\npoll: ["1\\r"]\nmessages: ["{x}"]\nreadings: {x: {}}')
    rig = Rig(path, Playback([(b"1\r", b"20.5\r")]))
    rig.wire.adapter_echoes = True
    assert rig.poll() == {"x": 20.5}


def test_the_echo_of_a_command_is_no_sample(profile):
    commands = 'commands: {range: {send: "1\\r"}}'
    rig = Rig(profile(f"protocol: text\nmessages: ['{{x}}']\nreadings: {{x: }}\n{commands}"))
    rig.receive(b"\r")
    assert rig.command("range") == "sent"
    assert rig.receive(b"1\r20.5\r", after=0.1) == [{"x": 20.5}]
    assert rig.receive(b"1\r", after=5) == [{"x": 1}]


@pytest.mark.parametrize(
    ("keys", "value", "sent"),
    [
        ("min: -1, max: 1", "1.5e-6", b"0.0000015"),
        ("min: -1, max: 1", "-2e-7", b"-0.0000002"),
        ("min: 1e-12, max: 1", "1e-12", b"0.000000000001"),
        ("min: 0, max: 1", "0", b"0"),
        ("min: 0, max: 1", "5.5e-17", b"0"),
        ("min: 0, max: 99", "21.700000000000003", b"21.7"),
        ("min: 0, max: 99, scale: 3", "1", b"0.333333"),
        ("min: 0, max: 99, scale: 3", "0.0001", b"0.0000333333"),
    ],
)
def test_a_small_number_keeps_its_digits(profile, keys, value, sent):
    rig = Rig(profile(BALANCE + f'  current: {{send: "{{value}};", {keys}}}\n'))
    assert rig.command("current", value) == "sent"
    assert rig.wire.sent == [sent + b";"]
