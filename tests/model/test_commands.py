import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bridge.drivers import DRIVERS

COMMANDS = {command.key: command for driver in DRIVERS.values() for command in driver.commands}


@pytest.mark.parametrize(
    ("key", "text", "value"),
    [
        *(("zero", text, None) for text in (None, "PRESS", " press\n", "ON", "true", "1")),
        *(("qnh", text, 1020.5) for text in ("1020.5", " 1020,5 ", "1020.5 MBAR", "102050Pa")),
        ("qnh", "1.0205e3 hPa", 1020.5),
        ("qnh", "29,92 inHg", 1013.208),
        ("qnh", "85000 Pa", 850.0),
        ("qnh", "1100", 1100.0),
        *(("address", text, 10) for text in ("10", "010", "0x0A", "0XA", "10.0", "10,0")),
        ("filter", "65535", 65535),
        *(("bandwidth", text, 5) for text in ("5", " 5.0", "5,0", "5.00", "05")),
        ("baud", "115200.0", 115200),
        ("mode", " Auto ", "auto"),
        ("vendor", " Acme Ltd.\n", "Acme Ltd."),
        ("serial_number", "007", "007"),
        ("serial_number", "x" * 30, "x" * 30),
    ],
)
def test_accepted(key, text, value):
    parsed = COMMANDS[key].parse(text)
    assert (parsed, type(parsed)) == (value, type(value))


@pytest.mark.parametrize(
    ("key", "text", "reason"),
    [
        *(("zero", text, "must be PRESS") for text in ("OFF", "false", "0", "")),
        *((key, text, "is missing") for key in ("qnh", "mode", "vendor") for text in (None, " ")),
        *(("qnh", text, "must be a number") for text in ("NaN", "inf", "true", "1_000", "1 bar")),
        ("qnh", "١٠٠٠", "must be a number"),
        ("qnh", "1,000", "ambiguous"),
        ("qnh", "1,013.25", "ambiguous"),
        ("qnh", "1e999", "too large"),
        *(("qnh", text, "850 to 1100 hPa$") for text in ("849.99", "1100.01", "101325", "29.92")),
        *(("address", text, "from 0 to 255$") for text in ("-1", "256", "0x100")),
        ("address", "1.5", "whole number"),
        *(("bandwidth", text, "one of 3, 5, 10") for text in ("4", "5.5", "true")),
        ("baud", "9,600", "one of"),
        ("mode", "auto.0", "one of"),
        ("mode", "calib ration", "did you mean calibration"),
        ("vendor", "x" * 31, "at most 30"),
        *(("vendor", text, "printable") for text in ("a:b", "a\rW8", "a\0", "Zürich", "\x1ca")),
    ],
)
def test_refused(key, text, reason):
    with pytest.raises(ValueError, match=reason):
        COMMANDS[key].parse(text)


@settings(derandomize=True, database=None, deadline=None)
@given(st.text() | st.text("0123456789.,e+-x Pa", max_size=8) | st.integers(0, 1200).map(str))
def test_any_text_is_refused_or_within_what_info_says(text):
    for command in COMMANDS.values():
        try:
            value = command.parse(text)
        except ValueError:
            continue
        match command.accepts():
            case {"type": "number", "min": low, "max": high}:
                assert low <= value <= high
            case {"type": "choice", "options": options}:
                assert value in options
            case {"type": "text", "max_length": longest}:
                assert 0 < len(value.encode("ascii")) <= longest
            case other:
                assert (other, value) == ({"type": "action"}, None)
