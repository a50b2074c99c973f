"""A number keeps its instrument's digits, and arithmetic adds none."""

import orjson
import pytest

from bridge.config.settings import ReadingSettings
from bridge.device.adjustments import Adjustments
from bridge.device.catalog import Catalog
from bridge.device.current_values import CurrentValues
from bridge.device.mean import Mean
from bridge.model.counters import Counters
from bridge.model.payloads import SampleEncoder, displayed, round_values
from bridge.model.readings import Reading, Sample
from bridge.store.store import Store
from harness.driver_rig import Rig


@pytest.fixture
def receive(profile):
    def received(*numbers):
        rig = Rig(profile("protocol: text\nmessages: ['{x}']\nreadings: {x: }"))
        rig.receive("\n".join(["", *numbers, ""]).encode())
        return rig.samples, rig.driver.describe

    return received


@pytest.mark.parametrize(
    ("numbers", "expected"),
    [
        (["21.3", "21.3", "21.4"], 21.33333),
        (["0.1", "0.2", "-0.3"], 0.0),
        (["123456789.012"] * 7, 123456789.012),
        (["1e-9", "2e-9", "2e-9"], 1.6667e-9),
        (["0", "0", "1"], 0.3333),
    ],
)
def test_a_mean_has_four_decimals_more_than_its_samples(receive, numbers, expected):
    samples, describe = receive(*numbers)
    catalog = Catalog(Store(None).announced, describe, Counters())
    current, mean = CurrentValues(catalog, lifetime_ticks=3), Mean(catalog)
    for sample in samples:
        current.add(sample, 0)
        mean.add(sample)
    view = current.view(0)
    mean.close(view)
    assert repr(round_values(view.values, describe)["x"]) == repr(expected)


def test_a_calibration_adds_no_noise(receive):
    samples, describe = receive(*["1013.25"] * 3)
    adjustments = Adjustments({"x": ReadingSettings(offset=-1013.2)}, describe)
    encoder = SampleEncoder(describe)
    streamed = [orjson.loads(encoder.encode(adjustments.apply(each), 0))["x"] for each in samples]
    assert streamed == [0.05] * 3


def test_people_see_all_digits_too(receive):
    [sample], describe = receive("123456789.012")
    assert displayed(sample.values["x"], digits=describe("x").digits) == "123456789.012"


@pytest.mark.parametrize(
    ("keys", "shown"),
    [
        ({"scale": 0.001}, "0.412"),
        ({"scale": -0.001, "round": 2}, "-0.41"),
        ({"scale": 0.001, "precision": 1}, "0.4"),
        ({"scale": 0.98}, "404"),
        ({"scale": 1000}, "412000"),
    ],
)
def test_a_larger_unit_is_shown_with_more_decimals(keys, shown):
    watts = Reading(key="x", name="X", precision=0)
    adjustments = Adjustments({"x": ReadingSettings(**keys)}, lambda _key: watts)
    value = adjustments.apply(Sample({"x": 412.0})).values["x"]
    assert displayed(value, adjustments.describe("x").precision) == shown
