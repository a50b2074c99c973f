from bridge.model.payloads import sample_fields, tidy, timestamp
from bridge.model.readings import Quality, Sample


def test_time_is_utc_in_milliseconds():
    assert timestamp(1772705730.1234) == "2026-03-05T10:15:30.123Z"
    assert timestamp(59.9999) == "1970-01-01T00:00:59.999Z"
    assert timestamp(60.0051) == "1970-01-01T00:01:00.005Z"


def test_only_floats_are_rounded_to_seven_digits():
    others = {"count": 123456789, "flag": True, "word": "1.23456789", "none": None}
    tidied = tidy({"a": 0.8592259883880615, "b": 0.009819 * 1000, **others})
    assert tidied == {"a": 0.859226, "b": 9.819, **others}
    assert tidied["flag"] is True


def test_a_sample_has_quality_only_when_needed_and_no_conditions():
    assert sample_fields(Sample({"a": 1}, {}, {"flag": True})) == {"a": 1}
    assert sample_fields(Sample({"a": None}, {"a": Quality.INVALID})) == {
        "a": None,
        "quality": {"a": "invalid"},
    }
