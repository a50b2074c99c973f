"""The newest values and their means."""

import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bridge.device.catalog import MAX_READINGS, Catalog
from bridge.device.current_values import CurrentValues
from bridge.device.mean import Mean
from bridge.model.counters import Counters
from bridge.model.readings import Kind, Quality, Reading, Sample
from bridge.store.store import Store

KINDS = {"wind": Kind.BEARING, "code": Kind.CODE, "mode": Kind.CODE, "fault": Kind.FAULT}


class Values:
    def __init__(self):
        def describe(key):
            options = ("auto", "idle") if key == "mode" else ()
            return Reading(
                key=key, name=key, kind=KINDS.get(key, Kind.MEASUREMENT), options=options
            )

        self.counters = Counters()
        self.catalog = Catalog(Store(None).announced, describe, self.counters)
        self.latest = CurrentValues(self.catalog, lifetime_ticks=3)
        self.mean = Mean(self.catalog)

    def state(self, *samples, tick=0):
        for sample in samples:
            sample = sample if isinstance(sample, Sample) else Sample(sample)
            self.latest.add(sample, tick)
            self.mean.add(sample)
        view = self.latest.view(tick)
        self.latest.mark_shown()
        spread = self.mean.close(view)
        return view.values | spread | {"quality": view.quality}


INVALID = Sample({"a": None}, {"a": Quality.INVALID})


def test_nulls_and_codes_are_left_out_of_a_mean():
    state = Values().state({"a": 1.0, "code": 10}, INVALID, {"a": 4.0, "code": 60})
    assert state == {
        "a": 2.5,
        "code": 60,
        "min": {"a": 1},
        "max": {"a": 4},
        "samples": 3,
        "quality": {},
    }


def test_a_mean_of_zero_has_no_noise():
    assert repr(Values().state({"a": 0.1}, {"a": 0.2}, {"a": -0.3})["a"]) == "0.0"


@pytest.mark.parametrize(
    ("samples", "mean"), [([20.0, 20.12345, 21.0], 20.37448), ([1.0] + [0.0] * 24999, 0.00004)]
)
def test_a_mean_keeps_its_digits_when_the_extremes_are_whole(samples, mean):
    assert Values().state(*({"a": a} for a in samples))["a"] == pytest.approx(mean, rel=3e-7)


def test_a_sum_that_overflows_gives_no_mean():
    state = Values().state({"a": 1e308}, {"a": 1e308})
    assert (state["a"], state["quality"]) == (None, {"a": "invalid"})


def test_a_doubt_that_lasts_marks_each_mean():
    values, above = Values(), Sample({"a": 9.0}, {"a": Quality.ABOVE_RANGE})
    for _ in range(2):
        assert values.state(above, {"a": 1.0})["quality"] == {"a": "above_range"}


def test_a_mean_spans_batches():
    state = Values().state(*({"a": float(n)} for n in range(1, 201)))
    assert (state["a"], state["min"], state["max"], state["samples"]) == (
        100.5,
        {"a": 1},
        {"a": 200},
        200,
    )


@pytest.mark.parametrize(
    ("bearings", "mean"), [((350, 10), 0), ((340, 350), 345), ((90, 270), None)]
)
def test_bearings_are_averaged_as_directions(bearings, mean):
    assert Values().state(*({"wind": float(bearing)} for bearing in bearings))["wind"] == mean


def test_a_mean_of_doubtful_samples_says_so():
    above = Sample({"a": 9.0}, {"a": Quality.ABOVE_RANGE})
    assert Values().state(above, {"a": 1.0})["quality"] == {"a": "above_range"}
    assert Values().state({"a": 1.0}, INVALID)["quality"] == {"a": "suspect"}


def test_a_mean_that_is_shown_again_keeps_its_doubt():
    values = Values()
    values.state(Sample({"a": 9.0}, {"a": Quality.ABOVE_RANGE}), {"a": 1.0})
    assert values.state({"b": 1.0})["quality"] == {"a": "above_range"}


def test_what_a_new_mode_does_not_measure_has_no_mean():
    values = Values()
    values.state({"a": 1.0, "mode": "auto"})
    idle = Sample({"a": None, "mode": "idle"}, {"a": Quality.INVALID})
    state = values.state({"a": 1.0, "mode": "auto"}, idle)
    assert (state["a"], state["quality"]) == (None, {"a": "invalid"})


def test_an_old_mean_does_not_stand_in_for_an_invalid_or_expired_reading():
    values = Values()
    values.state({"a": 1.0, "b": 1.0}, {"a": 3.0, "b": 3.0})
    state = values.state(INVALID, tick=1)
    assert (state["a"], state["b"], state["min"]["a"]) == (None, 2, None)

    state = values.state({"a": 5.0}, tick=3)
    assert (state["a"], state["b"], state["quality"]) == (5, None, {"b": "invalid"})


def test_the_number_of_readings_has_a_limit():
    values = Values()
    values.state({f"r{n}": 0.0 for n in range(MAX_READINGS + 2)})
    assert (len(values.catalog.readings), values.counters.dropped["readings"]) == (MAX_READINGS, 2)


UP, DOWN = {"fault": True}, {"fault": False}
SAMPLES = st.builds(
    Sample,
    st.dictionaries(st.sampled_from("ab"), st.floats(0, 9)),
    st.sampled_from([{}, {"a": Quality.SUSPECT}]),
    st.sampled_from([UP, DOWN]),
)


@settings(derandomize=True, database=None, max_examples=200)
@given(st.lists(SAMPLES, min_size=1, max_size=12), st.booleans())
def test_keeping_only_the_newest_of_like_samples_changes_nothing(samples, has_signature):
    latest = Values().latest
    for tick, sample in enumerate(samples):
        sample.signature = (
            sys.intern(repr([*sample.values, sample.quality])) if has_signature else None
        )
        latest.add(sample, tick)
    view = latest.view(len(samples) - 1)

    recent = {}
    for sample in samples[-3:]:
        recent |= sample.values
    assert {key: view.values.get(key) for key in "ab"} == {key: recent.get(key) for key in "ab"}
    assert view.values["fault"] == any(sample.conditions is UP for sample in samples)
