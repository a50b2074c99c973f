"""From fields to values."""

import struct
from collections import Counter

import pytest

from bridge.model.readings import Kind
from bridge.profiles.catalog import find_driver
from harness.driver_rig import Rig, decode

INVALID = {"x": None, "quality": {"x": "invalid"}}


def text_profile(profile, keys, more=""):
    return profile(f"protocol: text\nmessages: ['{{x}};{{y}}']\nreadings:\n  x: {keys}\n{more}")


@pytest.mark.parametrize(
    ("keys", "line", "expected"),
    [
        ("{}", "123456789.012345;", 123456789.012345),
        ("{}", "-0.00;", 0.0),
        ("{scale: 0.001}", "123456789;", 123456.789),
        ("{scale: 0.1}", "3;", 0.3),
        ("{scale: 0.1, offset: -273.15}", "2931.6;", 20.01),
        ("{scale: 1e20}", "1e300;", INVALID),
        ("{from: y}", "1;2", 2.0),
        ("{kind: code}", "007;", 7),
        ("{kind: code}", "1.5;", INVALID),
        ("{kind: code}", "1e30;", INVALID),
        ("{kind: flag}", "2;", True),
        ("{kind: fault, bit: 2}", "11;", False),
        ("{kind: fault, bit: 3}", "11;", True),
        ("{kind: flag, bit: 0}", "1.5;", INVALID),
        ("{map: {0: off, 1: on}}", "01;", "on"),
        ("{map: {0: off, 1: on}}", "2;", INVALID),
        ("{map: {N: 0, E: 90}}", "E;", 90.0),
        ("{map: {A: true, V: false}}", "V;", False),
        ("{kind: flag, map: {'': no, '*': yes}}", ";", False),
        ("{bit: 1, map: {0: idle, 1: running}}", "6;", "running"),
        ("{invalid: [999.9]}", "0999.90;", INVALID),
        ("{invalid: [9.9e37]}", "+9.90000000E+37;", INVALID),  # an overload in SCPI
        ("{invalid: [9.9e37]}", "+9.80000000E+37;", 9.8e37),
        ("{invalid: [9.9e37], scale: 2}", "+9.90000000E+37;", INVALID),
        ("{invalid: [9999999999999999]}", "9999999999999999;", INVALID),
        ("{invalid: ['-  999']}", "-  999;", INVALID),
        ("{valid_if: {y: {not: 9.9e37}}}", "1;+9.90E+37", INVALID),
        ("{map: {9.9e37: overload}}", "+9.90E+37;", "overload"),
        ("{map: {A: true, V: false}}", "X;", INVALID),
        ("{invalid: 0x7FFF, scale: 2}", "32767;", INVALID),
        ("{valid_if: {y: [A, 0]}}", "1;00", 1.0),
        ("{valid_if: {y: [A, 0]}}", "1;a", INVALID),
        ("{valid_if: {y: '0000'}}", "1;00E0", INVALID),  # a status word, and not 0 * 10**0
        ("{valid_if: {y: {not: '0000'}}}", "1;0E10", 1.0),
        ("{valid_if: {y: 0}}", "1;0.00E+00", 1.0),
        ("{valid_if: {y: 1000}}", "1;1E3", 1.0),
        ("{map: {'0000': ok}}", "00E0;", INVALID),
        ("{map: {'0000': ok, '00E0': hot}}", "00E0;", "hot"),
        ("{scale: 1}", "0123E1;", 1230.0),
        ("{scale: 10, min: 0, max: 50}", "5;", 50.0),
        ("{scale: 10, max: 50}", "5.1;", {"x": None, "quality": {"x": "invalid_high"}}),
        ("{hex: true}", "3E80;", 16000.0),
        ("{hex: true}", "3G80;", INVALID),
        ("{hex: true, kind: code}", "FFFFFFFFFFFFFFFF;", 2**64 - 1),
        ("{hex: true, invalid: [8000]}", "8000;", INVALID),
        ("{hex: true, invalid: [8000]}", "1F40;", 8000.0),
        ("{hex: true, map: {10: a, 0x0A: b}}", "0a;", "b"),
        ("{hex: true, bits: [4, 7], map: {10: a}}", "A3;", "a"),
        ("{hex: true, valid_if: {y: 16}}", "1;016", 1.0),
        ("{hex: true, valid_if: {x: {not: 0}}}", "0E10;", 3600.0),
        ("{bits: [8, 15], kind: code}", "4660;", 0x12),
        ("{bits: [15, 8], scale: 0.5}", "-1;", 127.5),
        ("{valid_if: {y: {not: 15000}}}", "1;015000", INVALID),
        ("{valid_if: {y: {not: [E, 2]}}}", "1;E", INVALID),
        ("{valid_if: {y: {not: [E, 2]}}}", "1;ok", 1.0),
        ("{kind: bearing, unit: °}", "-45.3;", 314.7),
        ("{kind: bearing, unit: °}", "-0;", 0.0),
        ("{kind: bearing, unit: °, scale: 0.1, min: -180, max: 180}", "-1800;", 180.0),
        ("{kind: bearing, unit: °, min: -180, max: 180}", "-1;", 359.0),
        ("{kind: bearing, unit: °, min: -180, max: 180}", "181;", INVALID),
        ("{kind: bearing, unit: °, min: 0}", "-1;", {"x": None, "quality": {"x": "invalid_low"}}),
        ("{min: 0}", "-1;", {"x": None, "quality": {"x": "invalid_low"}}),
    ],
)
def test_values_of_text(profile, keys, line, expected):
    [sample], _ = decode(text_profile(profile, keys), f"{line}\n".encode())
    expected = expected if isinstance(expected, dict) else {"x": expected}
    assert repr(sample["x"]) == repr(expected["x"])
    assert sample == expected


def test_a_decimal_comma(profile):
    samples, _ = decode(text_profile(profile, "{}", 'decimal: ","'), b"1,5;\n1.500;\n")
    assert samples == [{"x": 1.5}, INVALID]


@pytest.mark.parametrize(
    ("field", "keys", "data", "expected"),
    [
        ("u32be", "{scale: 0.001}", "FFFFFFFF", 4294967.295),
        ("u16be", "{scale: 0.0078125, offset: 1000}", "0001", 1000.0078125),
        ("s16be", "{invalid: [0x8000]}", "8000", None),
        ("s16le", "{invalid: [0x8000]}", "0080", None),
        ("s16be", "{kind: flag, bit: 15}", "8000", True),
        ("u24be", "{}", "FF0001", 0xFF0001),
        ("u24le", "{}", "FF0001", 0x0100FF),
        ("s24be", "{}", "FFFFFE", -2),
        ("s24le", "{invalid: 0x800000}", "000080", None),
        ("s16be", "{bits: [12, 15]}", "F000", 15),
        ("f32be", "{}", "7FC00000", None),
        ("f64be", "{invalid: [9.9e37]}", struct.pack(">d", 9.9e37).hex(), None),
        ("f32be", "{invalid: [3.4028235e38]}", "7F7FFFFF", None),
        ("f32be", "{invalid: [-3.40282347e+38]}", "FF7FFFFF", None),
        ("f32be", "{invalid: [3.4e38]}", struct.pack(">f", 3.4e38).hex(), None),
        ("f32be", "{invalid: [1e39]}", "3F800000", 1),
        ("f32be", "{invalid: [999.9]}", struct.pack(">f", 999.9).hex(), None),
        ("f32be", "{}", struct.pack(">f", 16777215).hex(), 16777215),
        ("f32be", "{scale: 1000}", struct.pack(">f", 0.1).hex(), 100),
        ("f64be", "{}", struct.pack(">d", 0.1 + 0.2).hex(), 0.3),
        ("f64be", "{scale: 3.6}", struct.pack(">d", 1 / 3).hex(), 1.2),
    ],
)
def test_values_of_bytes(profile, field, keys, data, expected):
    path = profile(f"protocol: binary\nmessages: ['AA {{x:{field}}}']\nreadings: {{x: {keys}}}")
    [sample], _ = decode(path, bytes.fromhex("AA" + data))
    assert sample["x"] == expected


@pytest.mark.parametrize(
    ("pattern", "line", "values"),
    [
        ("0{a:number}{b:number}", "0+2591-706", [2591, -706]),
        ("0{a:number}{b:number}{}", "0+2591-706+25.53+0", [2591, -706]),
        ("{a:number}{:number}{b:number}", " 1.5 -  2. +.5", [1.5, 0.5]),
        ("{a:number}{b}", "1.5E+03 g", [1500, None]),
        ("{a:number}{b:number}", "12", None),
        ("{a:number}{b:number}", "1.2.3", None),
        ("{a:number}{b:number}", "+-1+2", None),
    ],
)
def test_numbers_need_no_separator(profile, pattern, line, values):
    path = profile(f"protocol: text\nmessages: '{pattern}'\nreadings: {{a: , b: }}")
    samples, _ = decode(path, f"{line}\n".encode())
    assert [[each["a"], each["b"]] for each in samples] == ([values] if values else [])


def test_a_number_field_takes_the_decimal_comma(profile):
    text = "protocol: text\ndecimal: ','\nmessages: '{a:number}{b:number}'\nreadings: {a: , b: }"
    assert decode(profile(text), b"1,5-2,25\n")[0] == [{"a": 1.5, "b": -2.25}]


COMPUTED = """
    protocol: text
    messages: ["{a},{b},{sf},{ok}", "T{other}"]
    readings:
      net: {sum: [total, -b], valid_if: {ok: 1}}
      total: {sum: [a, b]}
      a: {exponent: sf, scale: 2, offset: 0.1, max: 1000}
      b: {hidden: true, max: 50}
      sf: {hidden: true}
      other:
    """


@pytest.mark.parametrize(
    ("line", "a", "total", "net"),
    [
        ("1,0.3,-1,1", 0.3, 0.6, 0.3),
        ("12,0,1,0", 240.1, 240.1, None),
        ("1,*,0,1", 2.1, None, None),
        ("1,51,0,1", 2.1, None, None),  # an input beyond its limit is null
        ("1,1,3,1", None, None, None),
        ("1,1,-32768,1", None, None, None),
        ("1,1,0.5,1", None, None, None),
        ("1e308,1,20,1", None, None, None),
    ],
)
def test_sums_and_exponents(profile, line, a, total, net):
    [sample, other], _ = decode(profile(COMPUTED), f"{line}\nT1\n".encode())
    assert sample.pop("quality", {}).keys() == {key for key in sample if sample[key] is None}
    assert (sample, other) == ({"a": a, "total": total, "net": net}, {"other": 1})


def test_a_hidden_reading_is_not_described_and_a_difference_of_totals_can_go_down(profile):
    driver, _ = find_driver(
        profile("""
        protocol: modbus
        x-energy: &energy {unit: kWh, device_class: energy}
        readings:
          bought: {<<: *energy, input: 0}
          sold: {<<: *energy, input: 1, hidden: true}
          net: {<<: *energy, sum: [bought, -sold]}
        """)
    )
    assert {r.key: r.kind for r in driver.readings} == {"bought": Kind.TOTAL, "net": Kind.NET_TOTAL}


@pytest.mark.parametrize(
    ("keys", "values"),
    [
        ("holding: 1, scale: 0.1", {"0": 0.05, "100": 99.95, "20.06": 20.05}),
        ("holding: 1", {"0": 0.85, "100": 99.85, "20.5": 20.85}),
        ("holding: 1, scale: 0.01", {"0": 0, "100": 100}),
    ],
)
def test_a_command_takes_its_own_limits_whatever_its_offset(profile, keys, values):
    text = f"commands: {{c: {{{keys}, offset: -273.15, min: 0, max: 100}}}}"
    path = profile(f"protocol: modbus\nreadings: {{x: {{input: 0}}}}\n{text}")
    [command] = find_driver(path)[0].commands
    assert {text: command.parse(text) for text in values} == values


def test_descriptions(profile):
    driver, _ = find_driver(
        profile("""
        protocol: modbus
        readings:
          gas_used: {input: 0, scale: 0.01, unit: m3, device_class: gas, icon: "mdi:fire"}
          mode: {input: 1, map: {0: idle, 1: run, 2: run}}
        """)
    )
    gas, mode = driver.readings
    assert (gas.name, gas.kind, gas.unit, gas.precision) == ("Gas used", Kind.TOTAL, "m³", 2)
    assert (gas.icon, mode.kind, mode.options) == ("mdi:fire", Kind.CODE, ("idle", "run"))


def test_samples_share_a_layout_only_while_keys_and_quality_stay():
    driver, _ = find_driver("kern_ew")
    lines = [b"+0001.00 G S\n"] * 3 + [b"+0001.00CT S\n"] * 3
    first, second, third, fourth, fifth, sixth = driver.decode(lines, Counter())
    assert second.signature is third.signature is not None
    assert fifth.signature is sixth.signature is not None
    assert third.signature not in (fourth.signature, fifth.signature)
    assert first.conditions == {"stable": True}


def test_a_line_that_began_before_the_port_opened_gives_no_value(profile):
    rig = Rig(text_profile(profile, "{}"))
    rig.driver.interrupted()  # as when the port opens
    assert rig.receive(b"5.2;\r\n-125.2;\r\n") == [{"x": -125.2}]
    rig.driver.interrupted()  # a silence
    assert rig.receive(b"1;\r\n-12") == [{"x": 1}]
    rig.driver.interrupted()  # a silence in the middle of a line
    assert rig.receive(b"5.2;\r\n2;\r\n") == [{"x": 2}]
    rig.link.counters.reconnects += 1
    rig.driver.interrupted()
    rig.driver.interrupted()
    assert rig.receive(b"5.2;\r\n3;\r\n") == [{"x": 3}]


def test_a_checksum_shows_that_the_first_line_is_whole():
    assert Rig("nmea0183").receive(b"$INMTW,17.9,C*1B\r\n") == [{"water_temperature": 17.9}]
