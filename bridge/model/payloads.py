"""How times, numbers and samples are written."""

import time
from collections.abc import Mapping
from functools import lru_cache

import orjson

from bridge.model.readings import Json, Sample, Value


@lru_cache(maxsize=4)
def _whole_seconds(seconds: int) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(seconds))


def timestamp(unix_time: float) -> str:
    seconds, milliseconds = divmod(int(unix_time * 1000), 1000)
    return f"{_whole_seconds(seconds)}.{milliseconds:03}Z"


def tidy(values: Mapping[str, Value]) -> Json:
    """Round to the 7 digits of a 32-bit float. No instrument sends more, so the rest is noise."""
    return {
        key: float(f"{value:.7g}") if type(value) is float else value
        for key, value in values.items()
    }


def sample_fields(sample: Sample) -> Json:
    fields = tidy(sample.values)
    if sample.quality:
        fields["quality"] = dict(sample.quality)
    return fields


def stream_payload(sample: Sample, arrived: float) -> bytes:
    return orjson.dumps({"time": timestamp(arrived), **sample_fields(sample)})


def displayed(value: Value, precision: int | None = None) -> str:
    """For people rather than programs."""
    if value is None:
        return "–"
    if isinstance(value, float):
        return f"{value:z.7g}" if precision is None else f"{value:z.{precision}f}"
    return str(value)
