import math
from collections import Counter

import pytest

from bridge.drivers.pss8_codec import CycleDecoder
from tests.drivers.rig import decode
from tests.support.frames import label, status

KEYS = {
    1: "- impact_pressure static_pressure angle_of_attack angle_of_sideslip calibrated_airspeed "
    "true_airspeed pressure_altitude mach static_air_temperature total_air_temperature "
    "delta_pressure_1 delta_pressure_2 pcb_temperature",
    2: "- climb_rate - - - calibrated_airspeed_rate true_airspeed_rate",
    3: "- uncorrected_impact_pressure uncorrected_static_pressure",
}
FLAGS_FROM_BIT_2 = (
    "serial_error sensor_error spi_error crc_error memory_error io_error other_reset cpu_reset "
    "brownout_reset watchdog_reset qnh_set zeroed"
)


def both_ways(cycle):
    """The first copy is read label by label, and the second by its layout."""
    (first, second), rejected = decode("pss8", cycle * 2)
    assert first == second
    assert not rejected
    return first


def conditions(data):
    (sample,) = CycleDecoder(Counter()).feed(data)
    return sample.conditions


def test_the_manuals_examples():
    cycle = b"\x01\x813F5BF63C\r" + bytes.fromhex("018F303030300D")
    assert both_ways(cycle) == {"impact_pressure": 0.859226, "status": 0}
    assert conditions(bytes.fromhex("018F313030300D"))["qnh_set"] is True


def test_every_label():
    cycle, expected = b"", {"status": 0}
    for soh, keys in KEYS.items():
        for label_id, key in enumerate(keys.split()):
            if key != "-":
                cycle += label(0x80 | label_id, soh * 100 + label_id, soh)
                expected[key] = soh * 100 + label_id
    assert both_ways(cycle + status(0)) == expected


def test_qnh_is_pascals_on_the_wire():
    assert both_ways(b"\x01\x8e47C5E680\r" + status(0))["qnh"] == 1013.25


@pytest.mark.parametrize(
    ("header", "number", "value", "quality"),
    [
        (0x95, 2.5, 2.5, "above_range"),
        (0xA5, 2.5, 2.5, "below_range"),
        (0xB5, 2.5, None, "invalid_high"),
        (0xC5, 2.5, None, "invalid_low"),
        (0xD5, 2.5, None, "invalid"),
        (0xE5, 2.5, None, "invalid"),
        (0xF5, 2.5, None, "invalid"),
        (0x85, math.nan, None, "invalid"),
        (0x95, math.inf, None, "invalid"),
        (0xC5, math.nan, None, "invalid_low"),
    ],
)
def test_data_flags(header, number, value, quality):
    assert both_ways(label(header, number) + status(0)) == {
        "calibrated_airspeed": value,
        "status": 0,
        "quality": {"calibrated_airspeed": quality},
    }


@pytest.mark.parametrize(("bit", "key"), list(enumerate(FLAGS_FROM_BIT_2.split(), start=2)))
def test_each_status_bit_raises_one_flag(bit, key):
    assert [name for name, up in conditions(status(1 << bit)).items() if up is True] == [key]


def test_modes():
    modes = [conditions(status(word))["mode"] for word in range(4)]
    assert modes == ["normal", "maintenance", "calibration", None]


def test_without_a_status_a_repeated_label_ends_the_cycle():
    samples, _ = decode("pss8", label(0x81, 1) + label(0x82, 2) + label(0x81, 3) + status(8))
    assert samples == [
        {"impact_pressure": 1, "static_pressure": 2},
        {"impact_pressure": 3, "status": 8},
    ]


@pytest.mark.parametrize(
    ("between", "reason"),
    [
        (label(0x81, 9, soh=5), "unknown_label"),
        (label(0x87, 9, soh=2), "unknown_label"),
        (b"\x02\x8f00FF\r", "unknown_label"),
        (b"\x03\x8f00FF\r", "unknown_label"),
        (b"\x01\x853f5bf63c\r", "malformed"),
        (b"\x01\x853F5B\r", "malformed"),
        (b"\x01\x853F5BF6", "malformed"),
        (b"\xff", "stray_bytes"),
    ],
)
def test_what_is_skipped_is_counted_and_spares_the_cycle(between, reason):
    samples, rejected = decode("pss8", label(0x81, 1) + between + label(0x82, 2) + status(0))
    assert samples == [{"impact_pressure": 1, "static_pressure": 2, "status": 0}]
    assert rejected[reason] == 1
