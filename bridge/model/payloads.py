"""How times, numbers and samples are written."""

import time
from collections.abc import Mapping
from functools import lru_cache

import orjson

from bridge.model.readings import Json, Sample, Value


@lru_cache(maxsize=4)
def _whole_seconds(seconds: int) -> bytes:
    return time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(seconds)).encode()


def timestamp(unix_time: float) -> str:
    seconds, milliseconds = divmod(int(unix_time * 1000), 1000)
    return f"{_whole_seconds(seconds).decode()}.{milliseconds:03}Z"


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


class StreamEncoder:
    """For one device, whose readings each keep their type unless they are null."""

    def __init__(self) -> None:
        self._keys: tuple[str, ...] = ()
        self._template = b""

    def encode(self, sample: Sample, arrived: float) -> bytes:
        """Where all are good numbers, one formatting step both rounds and writes them."""
        values = sample.values
        if not sample.quality:
            if tuple(values) != self._keys:
                self._keys, self._template = tuple(values), _template(values)
            seconds, milliseconds = divmod(int(arrived * 1000), 1000)
            try:
                return self._template % (_whole_seconds(seconds), milliseconds, *values.values())
            except TypeError:  # there is no template, or a null where it has a number
                pass
        return orjson.dumps({"time": timestamp(arrived), **sample_fields(sample)})


def _template(values: Mapping[str, Value]) -> bytes:
    formats: dict[type, str] = {float: "%.7g", int: "%d"}
    if not all(type(value) in formats for value in values.values()):
        return b""
    fields = "".join(f',"{key}":{formats[type(value)]}' for key, value in values.items())
    return f'{{"time":"%s.%03dZ"{fields}}}'.encode()


def displayed(value: Value, precision: int | None = None) -> str:
    """For people rather than programs."""
    if value is None:
        return "–"
    if isinstance(value, float):
        return f"{value:z.7g}" if precision is None else f"{value:z.{precision}f}"
    return str(value)
