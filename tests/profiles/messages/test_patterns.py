"""Text and binary patterns, checksums and requests."""

import re
from collections import Counter
from contextlib import suppress
from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bridge.profiles.checksums import Checksum, algorithms
from bridge.profiles.messages.binary import BinaryPattern, FrameDecoder
from bridge.profiles.messages.patterns import ChecksumError, Patterns
from bridge.profiles.messages.requests import BinaryTemplate, TextTemplate
from bridge.profiles.messages.text import LineDecoder, TextPattern
from bridge.profiles.numbers import number_in
from harness.fuzzing import seeded

NMEA = Checksum(algorithms()["xor8"], skip_start=1, skip_end=1)


def matched(pattern, data):
    message = Patterns([pattern], {}).read(data)
    return message and message.fields


def fields(pattern, line, checksum=None):
    return matched(TextPattern(pattern, checksum, None), line.encode("latin-1"))


@pytest.mark.parametrize(
    ("pattern", "line", "expected"),
    [
        ("{w:8}{unit:2} {state}", "+0012.50 G S", {"w": "+0012.50", "unit": "G", "state": "S"}),
        ("{},Ta={t}C{}", "0R2,Ua=14P,Ta=23.6C,Pa=1026H", {"t": "23.6"}),
        ("{},Ta={t}C{}", "0R2,Ua=14P", None),
        ("{a},{b}", "1,2,3", {"a": "1", "b": "2,3"}),
        ("{a},{b},", "1,2,3,", None),  # the second comma ends b, and nothing is tried twice
        ("{a},{b}", ",", {"a": "", "b": ""}),
        ("S {w} g", "S      1.5  g", {"w": "1.5"}),
        ("S {w} g", "S1.5 g", None),
        ("{w} {unit}", "   12.5 g", {"w": "12.5", "unit": "g"}),
        ("{w} g", "     g", {"w": ""}),
        ('{{"t":{t}}}', '{"t":-4}', {"t": "-4"}),
        ("{t}°C", "21\xb0C", {"t": "21"}),
        ("a.*{x:2}", "a.*12", {"x": "12"}),
        ("a.*{x:2}", "abc12", None),
        ("{x:2}", "123", None),
    ],
)
def test_text_patterns(pattern, line, expected):
    assert fields(pattern, line) == expected


def reference_match(pieces, line):
    """The rules, one character at a time."""
    found, at = {}, 0

    def end_of(text, at):
        for character in re.sub(" +", " ", text):
            if line[at : at + 1] != character:
                return None
            at += 1
            while character == " " and line[at : at + 1] == " ":
                at += 1
        return at

    for (width, text), name in zip(pieces, "pqrs", strict=False):
        start = at
        if not text.strip() and not width:
            at = end_of(" ", at) or at
        places = [at + width] if width else range(at, len(line) + 1)
        at = next((p for p in places if p <= len(line) and end_of(text, p) is not None), None)
        if at is None:
            return None
        found[name], at = line[start:at].strip(), end_of(text, at)
    return found if at == len(line) else None


@seeded
@given(
    st.lists(st.tuples(st.integers(0, 2), st.text("a ,]^", min_size=1, max_size=3)), max_size=3),
    st.data(),
)
def test_a_compiled_pattern_follows_the_rules(pieces, data):
    pieces = pieces or [(0, ",")]
    named = zip(pieces, "pqrs", strict=False)
    source = "".join(f"{{{name}:{width or ''}}}{text}" for (width, text), name in named)
    pattern = TextPattern(source, None, None)
    for _ in range(4):
        line = "".join(data.draw(st.text("a ,1", max_size=3)) + text for _, text in pieces)
        assert matched(pattern, line.encode()) == reference_match(pieces, line)
        assert 0 <= pattern.stop(line.encode()).position <= len(line)


def test_a_pattern_that_would_backtrack_for_ever_is_refused_at_once():
    # With backtracking, each of these would take more steps than there are atoms.
    assert fields("{}a" * 100 + "b", "a" * 1024) is None
    assert fields("{}  x " * 100 + "b", " x " * 340) is None


@seeded
@given(
    st.lists(
        st.sampled_from(
            [*"{}: \\$\r(", "{a}", "{b:u8}", "{:3}", "{checksum}", "FF ", "{value:.2f}"]
        )
        | st.text(max_size=2),
        max_size=6,
    ).map("".join),
    st.sampled_from([None, NMEA]),
    st.binary(max_size=8),
)
def test_any_source_compiles_or_is_refused_in_words(source, checksum, data):
    for kind in (lambda s, c: TextPattern(s, c, None), BinaryPattern, TextTemplate, BinaryTemplate):
        try:
            compiled = kind(source, checksum)
        except ValueError as error:
            assert re.match("(has|is|must|needs|starts) ", str(error))  # noqa: PT017
        else:
            with suppress(ChecksumError):
                assert not hasattr(compiled, "fits") or matched(compiled, data) != []


@pytest.mark.parametrize(
    ("text", "number"),
    [("+0012.50", 12.5), ("-   1.5", -1.5), ("1.2E-3", 0.0012), (".5", 0.5), ("5.", 5)]
    + [(text, None) for text in ("", "*****", "1.-3", "nan", "inf", "1e999", "1_0", "1 2", "-")]
    + [(text, None) for text in ("0x10", "1,5", "--1", "- -1", "\xa01", "²")],
)
def test_numbers_in_text(text, number):
    assert number_in(text) == number


@pytest.mark.parametrize(
    ("name", "check"),  # for "123456789", from the catalogue of CRCs
    [
        ("crc-16/xmodem", "31c3"),
        ("crc-16/modbus", "4b37"),
        ("crc-8/maxim-dow", "a1"),
        ("crc-32/iso-hdlc", "cbf43926"),
        ("xor8", "31"),
        ("sum8", "dd"),
        ("negated_sum8", "23"),
        ("sum16", "01dd"),
    ],
)
def test_checksums(name, check):
    checksum = Checksum(algorithms()[name], skip_start=1, skip_end=1)
    assert fields("<{n}>{checksum}", f"<123456789>{check}", checksum) == {"n": "123456789"}
    with pytest.raises(ChecksumError, match=check.upper()):
        fields("<{n}>{checksum}", f"<123456789>{'0' * len(check)}", checksum)
    little = BinaryPattern("31 {:8} {checksum}", Checksum(algorithms()[name], order="little"))
    assert matched(little, b"123456789" + bytes.fromhex(check)[::-1]) == {}


def test_a_checksum_may_follow_a_field_at_the_end_of_the_line():
    assert fields("{n}{checksum}", "123456789DD", Checksum(algorithms()["sum8"])) == {
        "n": "123456789"
    }


def test_binary_types():
    pattern = BinaryPattern(
        "AA {a:s8} {b:u16le} {c:s16be} {d:u32be} {e:f32le} {:1} {f:f64be}", None
    )
    frame = bytes.fromhex("AA FE 3412 FFFE 80000001 CDCCCC3D 77 3FF8000000000000")
    expected = {"a": -2, "b": 0x1234, "c": -2, "d": 2147483649, "e": 0.1, "f": 1.5}
    assert matched(pattern, frame) == expected


def test_requests():
    assert TextTemplate("TA {value:.2f} g\r\n", None).encode(Decimal(5)) == b"TA 5.00 g\r\n"
    assert TextTemplate("{value:+07.1f}", None, decimal=",").encode(Decimal(5)) == b"+0005,0"
    assert TextTemplate("{value:04X}", None).encode(Decimal(255)) == b"00FF"
    assert TextTemplate("{value}", None).encode(Decimal("1E+3")) == b"1000"
    assert TextTemplate("$INMTW,17.9,C*{checksum}", NMEA).encode() == b"$INMTW,17.9,C*1B"
    span = BinaryTemplate(
        "FF 01 88 {value:u16be} 000000 {checksum}", Checksum(algorithms()["negated_sum8"], 1)
    )
    assert span.encode(Decimal(2000)) == bytes.fromhex("FF 01 88 07 D0 00 00 00 A0")


def lines(data, *sources, end=None, explain=None):
    patterns = Patterns([TextPattern(source, None, end) for source in sources], {})
    decoder = LineDecoder(Counter(), patterns, end, explain)
    found = [message.fields for message in decoder.read_all(bytes([byte]) for byte in data)]
    return found, decoder.rejected


def test_line_ends_and_padding():
    data = b"1\r2\n3\r\n\x00\xff4\x00\n\r\n5"
    assert lines(data, "{n}") == ([{"n": n} for n in "1234"], {"truncated": 1})
    assert lines(b"1\r\n2;;\r\n3\r\n4;;", "{a}\r\n{b}", end=b";;")[0] == [
        {"a": "1", "b": "2"},
        {"a": "3", "b": "4"},
    ]


def test_a_long_line_and_a_damaged_byte_give_nothing():
    for size in (1025, 3000):
        found, rejected = lines(b"1" * 1024 + b"\n" + b"2" * size + b"\n3\x7f\n4\n", "{n}")
        assert found == [{"n": "1" * 1024}, {"n": "4"}]
        assert rejected == {"too_long": 1, "stray_bytes": size, "line_error": 1}


def test_every_pattern_that_fits_gives_its_fields():
    found, rejected = lines(
        b"x,T=1,H=2,\nx,H=3,\nhello\n", "{},T={t},{}", "{},H={h},{}", "x,{t}=1{}"
    )
    assert found == [{"t": "1", "h": "2"}, {"h": "3"}]
    assert rejected == {"no_pattern_fits": 1}


def test_explaining_lines():
    told = []
    lines(b"T=21.5C\nT=21.5F\x1b\n", "H={h}%", "T={t:4}C", explain=told.append)
    assert told == [
        '"T=21.5C" gives t="21.5"',
        '"T=21.5F\\x1B" fits no pattern\n       ^ at character 7, "T={t:4}C" wants "C"',
    ]


def test_frames_of_several_forms_among_noise():
    total = Checksum(algorithms()["sum8"])
    sources = ["AA 01 {a:u8} {checksum}", "AA 02 {b:u16be} {checksum}", "5D {c:u8} {checksum}"]
    told = []
    patterns = Patterns([BinaryPattern(source, total) for source in sources], {})
    decoder = FrameDecoder(Counter(), patterns, told.append)
    data = bytes.fromhex("00 AA03 AA01AA55 AA020102AF 5D015E AA010100")
    found = [message.fields for message in decoder.read_all([data])]
    assert found == [{"a": 0xAA}, {"b": 0x0102}, {"c": 1}]
    assert decoder.rejected["checksum"] == 1
    assert told[0] == f'00 AA 03 fits no pattern\n      ^ at byte 2, "{sources[0]}" wants 01'
    assert told[1] == "AA 01 AA 55 gives a=170"
    assert told[4] == "AA 01 01 00 is rejected: its checksum is 00, but AC was computed"
