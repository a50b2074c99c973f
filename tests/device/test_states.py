"""When a state is due and what it holds, from samples and times alone."""

import json
from types import SimpleNamespace

import pytest

from bridge.config.settings import ReadingSettings
from bridge.device.adjustments import Adjustments
from bridge.device.catalog import Catalog
from bridge.device.states import StateBuilder
from bridge.model.counters import Counters
from bridge.model.payloads import SampleEncoder, round_values
from bridge.model.readings import Kind, Quality, Reading, Sample, Signature
from bridge.store.store import Store

KINDS = {"wind": Kind.BEARING, "fault": Kind.FAULT, "total": Kind.TOTAL}


def describe(key):
    return Reading(key=key, name=key, kind=KINDS.get(key, Kind.MEASUREMENT), rarely_wanted=True)


def states(samples, until, interval=60, mean=False, **readings):
    """The states by their time, with a timer as a device keeps it. `samples` is by time."""
    catalog = Catalog(Store(None).announced, describe, Counters())
    device = SimpleNamespace(mean=mean, readings=readings)
    builder, sent = StateBuilder(catalog, device, interval=interval, lifetime_ticks=1000), {}

    def ask(now):
        if state := builder.due_state(now, {}):
            sent[now] = {key: value for key, value in state.fields.items() if key != "time"}

    for at, sample in [*samples.items(), (until, None)]:
        while builder.schedule.due_at is not None and builder.schedule.due_at <= at:
            ask(builder.schedule.due_at)
        if sample and builder.add(sample if isinstance(sample, Sample) else Sample(sample), at, at):
            ask(at)
    return sent


def test_states_keep_to_the_interval_and_need_a_new_sample():
    samples = {at: {"a": float(at)} for at in (0, 3, 9, 12, 35, 36)}
    assert states(samples, 99, interval=10) == {
        0: {"a": 0},
        10: {"a": 9},
        20: {"a": 12},
        35: {"a": 35},
        45: {"a": 36},
    }


def test_a_short_fault_is_shown_and_then_withdrawn_a_second_later():
    up, down = (Sample({}, {}, {"fault": is_up}) for is_up in (True, False))
    sent = states({0: down, 5: up, 5.25: down, 5.5: up, 5.75: down}, 59)
    assert sent == {
        0: {"fault": False},
        5: {"fault": True},
        6: {"fault": True},
        7: {"fault": False},
    }


def test_a_deadband_brings_a_state_forward_at_most_once_a_second():
    levels = {0: 50.0, 1: 49.0, 2: 48.0, 3: 47.5, 3.25: 40.0, 3.5: 30.0, 5: 29.0}
    sent = states(
        {at: {"a": a, "b": at} for at, a in levels.items()}, 61, a=ReadingSettings(deadband=2)
    )
    assert {at: state["a"] for at, state in sent.items()} == {0: 50, 3: 47.5, 4: 30, 60: 29}


def test_a_bearings_deadband_goes_round_north():
    samples = {0: {"wind": 358.0}, 2: {"wind": 2.0}, 4: {"wind": 9.0}}
    assert list(states(samples, 59, wind=ReadingSettings(deadband=10))) == [0, 4]


def test_a_total_has_no_mean_and_is_always_a_float():
    sent = states({0: {"total": 1}, 1: {"total": 2}, 2: {"total": 123456789}}, 60, mean=True)
    assert repr(sent[60]["total"]) == "123456789.0"


def test_calibration_scales_first_and_keeps_the_marks_true():
    settings = {
        "a": ReadingSettings(scale=-2, offset=1),
        "wind": ReadingSettings(offset=20),
        "gone": ReadingSettings(enabled=False, scale=3),
        "null": ReadingSettings(offset=5),
    }
    quality = {"a": Quality.ABOVE_RANGE, "gone": Quality.SUSPECT, "null": Quality.INVALID_LOW}
    sample = Sample({"a": 10, "wind": 350.0, "gone": 1.0, "null": None, "b": 7.0}, quality)

    assert Adjustments(settings, describe).apply(sample) == Sample(
        {"a": -19, "wind": 10, "null": None, "b": 7},
        {"a": Quality.BELOW_RANGE, "null": Quality.INVALID_LOW},
    )


def calibrated(value, **keys):
    """As `stream` writes it, by the quick way and by the plain one."""
    adjustments = Adjustments({"total": ReadingSettings(**keys)}, describe)
    encoder = SampleEncoder(adjustments.describe)
    samples = [Sample({"total": v}, signature=s) for s in (Signature(), None) for v in (1.0, value)]
    _, quick, _, plain = (json.loads(encoder.encode(adjustments.apply(s), 0)) for s in samples)
    assert quick == plain
    return plain["total"], plain.get("quality")


def test_an_offset_keeps_the_instruments_digits_and_adds_no_noise():
    as_float32 = 1.2339999675750732
    assert calibrated(as_float32, offset=123456) == (123457.234, None)
    assert calibrated(as_float32, scale=1 / 3, offset=100) == (100.4113333, None)
    assert calibrated(as_float32, scale=1 / 3) == (0.4113333, None)


@pytest.mark.parametrize(
    ("value", "decimals", "text"),
    [(1.256, 2, "1.26"), (1234.5678, 0, "1235.0"), (-0.001, 1, "0.0")],
)
def test_round_limits_the_decimals_after_the_calibration(value, decimals, text):
    assert repr(calibrated(value * 1000, scale=0.001, round=decimals)[0]) == text


def test_a_bearing_is_never_rounded_to_360():
    adjustments = Adjustments({"wind": ReadingSettings(round=0)}, describe)
    assert round_values({"wind": 359.6}, adjustments.describe) == {"wind": 0}


def test_a_calibration_that_overflows_gives_null():
    assert calibrated(1e306, scale=1000) == (None, {"total": "invalid_high"})
    assert calibrated(1e306, scale=-1000) == (None, {"total": "invalid_low"})


def test_a_mean_that_no_state_has_shown_comes_before_the_nulls():
    catalog = Catalog(Store(None).announced, describe, Counters())
    device = SimpleNamespace(mean=True, readings={})
    builder = StateBuilder(catalog, device, interval=3600, lifetime_ticks=3)
    for at, value in enumerate((9.0, 1.0, 5.0)):
        builder.add(Sample({"a": value}), at, at)
        builder.due_state(at, {})
    mean, nulls = (state.fields for state in builder.last_states(99))
    assert (mean["a"], mean["max"], mean["samples"], nulls["a"]) == (3, {"a": 5}, 2, None)
    assert len(builder.last_states(100)) == 1


def test_a_reading_gets_the_users_name_and_precision():
    settings = {
        "a": ReadingSettings(name="Tank", unit="L", precision=0, enabled=True),
        "b": ReadingSettings(),
    }
    adjustments = Adjustments(settings, describe)
    assert adjustments.describe("a") == Reading(key="a", name="Tank", unit="L", precision=0)
    assert adjustments.describe("b") == describe("b")
