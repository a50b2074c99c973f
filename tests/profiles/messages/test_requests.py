"""A pattern for each request, `setup` and `on_demand`."""

import random
from collections import Counter
from contextlib import suppress
from dataclasses import replace

import pytest

from bridge.model.errors import NoReplyError
from bridge.profiles.catalog import find_driver
from bridge.profiles.format.examples import differences
from bridge.simulators.base import Output
from harness.driver_rig import Rig, decode

MONITOR = r"""
protocol: text
poll:
  - {send: "A?\r\n", expect: "{a}"}
  - {send: "B?\r\n", expect: "{b}"}
  - {send: "ALL\r\n", expect: ["{c}", "{d}"]}
readings: {a: , b: , c: , d: , total: {sum: [a, b]}}
"""
REPLIES = {b"A?\r\n": b"+1.1\r\n", b"B?\r\n": b"+2.2\r\n", b"ALL\r\n": b"+3\r\n+4\r\n"}
VALUES = {"a": 1.1, "b": 2.2, "c": 3, "d": 4, "total": 3.3}
POLL = b"".join(request + reply for request, reply in REPLIES.items())


class Instrument:
    """Answers in order, line by line. `delay` gives each line's wait, or None to lose the reply."""

    baud = 9600

    def __init__(self, replies, delay=lambda: 0.01):
        self.replies, self.delay, self._free_at = dict(replies), delay, 0

    def hear(self, data, now):
        outputs = []
        for line in self.replies.get(data, b"").splitlines(keepends=True):
            if (delay := self.delay()) is None:
                break
            self._free_at = max(self._free_at + 0.01, now + delay)
            outputs.append(Output(self._free_at, line, self.baud))
        return outputs


@pytest.mark.parametrize("echo", [False, True])
def test_each_request_has_its_own_pattern(profile, echo):
    rig = Rig(profile(MONITOR), Instrument(REPLIES))
    rig.wire.echo = echo
    assert [rig.poll() for _ in range(3)] == [VALUES] * 3
    assert not rig.link.counters.rejected


@pytest.mark.parametrize("seed", range(70))
def test_late_and_lost_lines_land_on_no_other_reading(profile, seed):
    choose = random.Random(seed).choice
    instrument = Instrument(REPLIES, lambda: choose([0.01] * 6 + [None, 0.6, 1.2, 2]))
    rig = Rig(profile(MONITOR), instrument)
    for _ in range(15):
        with suppress(NoReplyError):
            values = rig.poll()
            assert {key: values[key] for key in VALUES if values.get(key)}.items() <= VALUES.items()
    instrument.delay = lambda: 0.01
    assert [rig.poll() for _ in range(2)][-1] == VALUES


@pytest.mark.parametrize(("timeout", "late"), [(0.5, [0.6, 2.9]), (8, [9, 15])])
def test_the_last_line_of_a_late_reply_is_waited_out_at_any_timeout(profile, timeout, late):
    delays = iter([0.01, 0.01, *late])
    instrument = Instrument(REPLIES, lambda: next(delays, 0.01))
    rig = Rig(profile(MONITOR), instrument, link={"timeout": timeout})
    assert "c" not in rig.poll()
    assert rig.poll() == VALUES


def test_other_lines_may_stand_between_those_of_a_reply(profile):
    text = 'protocol: text\npoll: {send: "?\\r", expect: ["A {a}", "B {b}"]}\nreadings: {a: , b: }'
    rig = Rig(profile(text), Instrument({b"?\r": b"Report\nA 1\n---\nB 2\n"}))
    assert rig.poll() == {"a": 1, "b": 2}


def test_binary_requests_with_and_without_a_pattern(profile):
    text = """
        protocol: binary
        poll: ["01", {send: "02", expect: "BB {b:u24le}"}]
        messages: "AA {a:u8}"
        readings: {a: {exponent: b}, b: {hidden: true}}
        """
    rig = Rig(profile(text), Instrument({b"\1": b"\xaa\5", b"\2": b"\xbb\2\0\0"}))
    assert rig.poll() == {"a": 500}
    assert decode(profile(text), b"\1\xaa\5\2\xbb\2\0\0")[0] == [{"a": 500}]


@pytest.mark.parametrize(("status", "value"), [(b"0\r", 5), (b"16\r", None), (b"", None)])
@pytest.mark.parametrize("condition", ["0", "{not: 16}"])
def test_a_status_from_another_request(profile, condition, status, value):
    text = f"""
        protocol: text
        poll: [{{send: "T\\r", expect: "{{t}}"}}, {{send: "S\\r", expect: "{{status}}"}}]
        readings: {{t: {{valid_if: {{status: {condition}}}}}}}
        """
    assert find_driver(profile(text))[1] == ()
    assert Rig(profile(text), Instrument({b"T\r": b"5\r", b"S\r": status})).poll()["t"] == value


@pytest.mark.parametrize("size", [1, 3, 1000])
@pytest.mark.parametrize(
    "recording", [POLL, b"".join(request * 2 + reply for request, reply in REPLIES.items())]
)
def test_a_recording_is_read_by_its_requests(profile, recording, size):
    driver, lines = find_driver(profile(MONITOR))[0], []
    driver = replace(driver, explain=lines.append)
    recording = recording.replace(b"?\r\n+", b"?\r\n\0+") * 2
    chunks = [recording[at : at + size] for at in range(0, len(recording), size)]
    samples = [sample.values for sample in driver.decode(chunks, Counter())]
    assert samples == [{"a": 1.1}, {"b": 2.2, "total": 3.3}, {"c": 3, "d": 4}] * 2
    assert 'The reply to "B?\\r\\n" gives b="+2.2"' in lines


@pytest.mark.parametrize("start", [b"+2.2\r\n", b"A?\r\nB?\r\n+1.1\r\n", b"A?\r\n+1B?\r\n+2.2\r\n"])
def test_a_recorded_reply_that_may_be_anothers_gives_nothing(profile, start):
    samples, _ = decode(profile(MONITOR), start + POLL)
    assert samples == [{"a": 1.1}, {"b": 2.2, "total": 3.3}, {"c": 3, "d": 4}]


def test_an_example_is_held_to_the_pattern_of_its_request(profile):
    examples = r"""examples:
      - {sent: "A?\r\n", heard: "1\r\n", gives: {a: 1}}
      - {sent: "B?\r\n", heard: "2\r\n", gives: {b: 2, total: 3}}
      - {sent: "ALL\r\n", heard: "3\r\n", gives: {c: 3}}"""
    [difference] = differences(find_driver(profile(MONITOR + examples))[0])
    assert "examples.3: c must be 3, but is not given" in difference


SETUP = r"""
protocol: text
setup: ["REMOTE\r", {send: "GRAMS\r", expect: OK}]
messages: "W {weight}"
readings: {weight: }
"""
GREETING = [b"REMOTE\r", b"GRAMS\r"]


def test_setup_comes_first_and_again_after_a_silence_or_a_new_connection(profile):
    replies = {b"GRAMS\r": b"OK\r", b"W?\r": b"W 5\r"}
    balance = Instrument(replies)
    rig = Rig(profile(SETUP + 'poll: "W?\\r"'), balance)
    assert [rig.poll(), rig.poll()] == [{"weight": 5}] * 2
    assert rig.wire.sent == [*GREETING, b"W?\r", b"W?\r"]
    balance.replies = {}
    for error in ("no reply", r'setup "GRAMS\\r"', "setup"):
        with pytest.raises(NoReplyError, match=error):
            rig.poll()
    balance.replies = replies
    for _ in range(2):
        rig.wire.sent.clear()
        assert rig.poll() == {"weight": 5}
        assert list(dict.fromkeys(rig.wire.sent)) == [*GREETING, b"W?\r"]
        rig.port_opened(again=True)


class Thermometer(Instrument):
    """Is off until `on_at`, and then gives °C until it is told otherwise."""

    def __init__(self, on_at):
        super().__init__({b"T?\r": b"20\r"})
        self.on_at = on_at

    def hear(self, data, now):
        if now < self.on_at:
            return []
        if data == b"KELVIN\r":
            self.replies[b"T?\r"] = b"293.15\r"
        return super().hear(data, now)


@pytest.mark.parametrize("off_for", [0, 0.8, 1.3, 1.8, 2.3, 2.8, 3.3])
def test_an_instrument_that_is_switched_on_just_after_its_setup_gets_it_again(profile, off_for):
    keys = 'setup: "KELVIN\\r"\npoll: {send: "T?\\r", expect: "{t}"}\nreadings: {t: }'
    thermometer = Thermometer(on_at=0)
    rig = Rig(profile(f"protocol: text\n{keys}"), thermometer)
    thermometer.on_at, values = rig.wire.now + off_for, []
    for _ in range(6):
        with suppress(NoReplyError):
            values.append(rig.poll()["t"])
    assert set(values) == {293.15}
    rig.wire.sent.clear()
    rig.poll()
    assert rig.wire.sent == [b"T?\r"]


def test_an_instrument_that_is_not_polled_gets_its_setup_until_it_talks(profile):
    rig = Rig(profile(SETUP), Instrument({b"GRAMS\r": b"OK\r"}))

    def sent_after(event):
        rig.wire.sent.clear()
        event()
        rig.run_postponed()
        return rig.wire.sent

    assert sent_after(rig.driver.interrupted) == GREETING
    assert sent_after(rig.driver.still_silent) == []
    rig.listen(10)
    assert sent_after(rig.driver.still_silent) == GREETING
    assert sent_after(lambda: rig.receive(b"W 5\r")) == GREETING  # it may have started just now
    assert sent_after(lambda: rig.receive(b"W 5\r")) == []


def test_on_demand_takes_each_line_that_follows_a_second_of_silence(profile):
    path = profile("protocol: text\non_demand: true\nmessages: '{x}'\nreadings: {x: }")
    rig = Rig(path)
    rig.driver.interrupted()  # the port opens
    assert rig.receive(b"5.2\r\n", after=0.1) == []
    rig.port_opened(again=True)
    rig.driver.interrupted()
    for pause in (1.1, 1.1, 1.1, 1.1, 0.2, 2, 3600):
        assert rig.receive(b"7\r\n", after=pause) == [{"x": 7}]
    rig.receive(b"12", after=5)
    assert rig.receive(b"3\r\n", after=5) == [{"x": 3}]
    assert rig.link.counters.rejected == {"truncated": 1}
