"""Bytes that fit a pattern, but are not what the instrument measured: tails and echoes."""

import orjson
import pytest

from bridge.model.errors import NoReplyError
from bridge.model.line_errors import ErrorMarks
from bridge.model.payloads import SampleEncoder
from harness.driver_rig import Rig, decode

TEXT = "protocol: text\nreadings: {x: }\nmessages: ['%s']\n"
BINARY = "protocol: binary\nreadings: {x: }\nmessages: ['55 {x:u16be}']\n"
ONE_TRY = {"read_tries": 1}


def steady(path, line):
    rig = Rig(path)
    for _ in range(5):
        rig.receive(line, after=1)
    return rig


@pytest.mark.parametrize("head", [b"", b"-1"])
@pytest.mark.parametrize("is_offline", [False, True])
def test_a_cable_that_is_plugged_in_during_a_line_gives_no_tail(profile, head, is_offline):
    rig = steady(profile(TEXT % "{x}"), b"-125.2\r\n")
    rig.receive(head, after=1)
    if is_offline:
        rig.driver.interrupted()
    assert rig.receive(b"\x00", after=2) == []
    assert rig.receive(b"5.2\r\n-125.2\r\n", after=0.1) == [{"x": -125.2}]


def test_a_frame_is_not_joined_across_a_break(profile):
    rig = steady(profile(BINARY), b"\x55\x00\x01")
    rig.receive(b"\x55\x00", after=1)
    assert rig.receive(b"\x07\x55\x01\x07", after=2) == [{"x": 0x107}]


def test_a_print_key_loses_no_line(profile):
    rig = Rig(profile(TEXT % "{x}"))
    rig.receive(b"\r\n")
    for pause in (2, 2, 2, 0.5, 60, 3):
        assert rig.receive(b"5.2\r\n", after=pause) == [{"x": 5.2}]


def test_a_request_on_a_line_that_is_never_quiet_gets_no_tail(profile):
    rig = Rig(profile(TEXT % "{x}" + 'poll: ["W\\r"]'))
    for at, byte in enumerate(b"-125.2\r\n" * 500):
        rig.wire.loop.call_later(at * 0.0031, rig.wire.arrive, bytes([byte]))
    assert [rig.poll()["x"] for _ in range(20)] == [-125.2] * 20


def polled(rig, *replies):
    values = []
    for reply in replies:
        rig.wire.canned.append(reply)
        try:
            values.append(rig.poll()["x"])
        except NoReplyError as error:
            values.append("echo?" if "`echo: true`" in str(error) else None)
    return values


@pytest.mark.parametrize(
    ("text", "reply", "with_echo", "without"),
    [
        (TEXT % "{x}" + "poll: ['1']", b"20.5\r", "echo?", 20.5),
        (TEXT % "{x}" + "poll: ['P']", b"20.5\r", "echo?", 20.5),
        (TEXT % "?" + "poll: {send: '1', expect: '{x}'}", b"20.5\r", "echo?", 20.5),
        (TEXT % "{x:4}" + "poll: ['1']", b"10.5\r", 10.5, 10.5),
        (TEXT % "T={x}" + "poll: ['T']", b"T=21\r", 21, 21),
        (TEXT % "{}={x}" + "poll: ['T']", b"T=21\r", 21, 21),
        (BINARY + "poll: ['55']", b"\x55\x00\x10", "echo?", 16),
        (BINARY + "poll: ['55']", b"\x55\x55\x10", "echo?", 0x5510),
        (BINARY + "poll: ['55 01 02 03']", b"\x55\x00\x10", 16, 16),
        (BINARY + "poll: ['55 01 02 03']", b"", None, None),
    ],
)
def test_an_echo_that_was_not_declared_changes_no_value(profile, text, reply, with_echo, without):
    for echoes, expected in ((True, with_echo), (False, without)):
        rig = Rig(profile(text), link=ONE_TRY)
        rig.wire.adapter_echoes = echoes
        assert polled(rig, *[reply] * 4) == [expected] * 4


def test_replies_with_no_echo_settle_it_until_the_port_is_opened_again(profile):
    rig = Rig(profile(TEXT % "{x}" + "poll: ['1']"), link=ONE_TRY)
    replies = b"120\r", b"99\r", b"120\r", b"98\r", b"99\r", b"120\r"
    assert polled(rig, *replies) == ["echo?", 99, "echo?", 98, 99, 120]
    rig.wire.hang_up()
    rig.listen(1)
    assert polled(rig, b"120\r") == ["echo?"]


@pytest.mark.parametrize(
    ("text", "send", "heard"),
    [(TEXT % "{x}", "1", b"120\r20\r"), (BINARY, "55 01", b"\x55\x01\x55\x00\x14\x55\x00\x14")],
)
def test_the_echo_of_a_command_joins_no_message(profile, text, send, heard):
    rig = Rig(profile(f"{text}commands: {{range: {{send: '{send}'}}}}"))
    rig.receive(b"\r")
    assert rig.command("range") == "sent"
    assert rig.receive(heard, after=0.1) == [{"x": 20}]


def test_a_declared_echo_must_be_whole(profile):
    rig = Rig(profile(TEXT % "{x}" + "poll: ['1']"), link=ONE_TRY)
    rig.declare_echo(True)
    replies = b"120.5\r", b"\x00120.5\r", b"321.5\r", b"20.5\r"
    assert polled(rig, *replies) == [20.5, 20.5, "echo?", "echo?"]


@pytest.mark.parametrize(
    ("protocol", "pattern", "checksum", "frame", "is_read"),
    [
        ("binary", "AA {x:u8} {checksum}", "crc-16/xmodem", b"\xaa\x07\x82\x52", True),
        ("binary", "AA {x:u8} {checksum}", "sum16", b"\xaa\x07\x00\xb1", False),
        ("binary", "AA {checksum} {x:u8}", "crc-16/xmodem", b"\xaa\x14\xa0\x07", False),
        ("text", "A{x}*{checksum}", "crc-16/xmodem", b"A7*33B7\n", True),
        ("text", "A*{checksum}{x}", "crc-16/xmodem", b"A*BBD57\n", False),
    ],
)
def test_only_a_long_crc_over_all_fields_outweighs_the_ports_marks(
    profile, protocol, pattern, checksum, frame, is_read
):
    keys = f"protocol: {protocol}, checksum: {{type: {checksum}}}, messages: '{pattern}'"
    path = profile(f"{{title: T, {keys}, readings: {{x: }}}}")
    marked = ErrorMarks().decode(b"".join(b"\xff\0%c" % byte for byte in frame[:-1]) + frame[-1:])
    assert decode(path, frame)[0] == [{"x": 7}]
    assert decode(path, marked)[0] == [{"x": 7}] * is_read


def test_a_stream_keeps_each_value_under_its_key_when_the_keys_come_in_another_order(profile):
    messages = "messages: ['A{a};{t}', 'A{a:number}', 'B{b};{t}']"
    rig = Rig(
        profile(f'protocol: text\nreadings: {{a: , b: , t: }}\n{messages}\npoll: ["?a", "?b"]')
    )
    encoder = SampleEncoder(rig.driver.describe)
    for first in (b"A1;--\n", b"A1;--\n", b"A1\n"):
        rig.wire.canned += [first, b"B2;3\n"]
        streamed = orjson.loads(encoder.encode(rig.run(rig.driver.poll()), 0))
        assert (streamed["a"], streamed["b"], streamed["t"]) == (1, 2, 3)
