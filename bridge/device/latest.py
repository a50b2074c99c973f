"""The newest value of each reading, with faults held until a state has shown them."""

from typing import NamedTuple

from bridge.device.catalog import Catalog
from bridge.model.readings import Kind, Quality, Sample, Value

_NO_SAMPLE = Sample({})


class View(NamedTuple):
    values: dict[str, Value]
    quality: dict[str, Quality]
    expired: set[str]


class Latest:
    """Time is counted in ticks: seconds, or polls."""

    def __init__(self, catalog: Catalog, lifetime: float) -> None:
        self._catalog = catalog
        self._lifetime = lifetime
        self._table: dict[str, tuple[Value, Quality | None, float]] = {}
        self._raised: dict[str, int] = {}
        self._shown: dict[str, int] = {}  # the faults in the previous state
        self._missed: dict[str, int] = {}  # those in states that never left
        self._newest = _NO_SAMPLE
        self._newest_tick = 0.0

    @property
    def has_news(self) -> bool:
        return self._newest is not _NO_SAMPLE

    def add(self, sample: Sample, tick: float) -> bool:
        """Return whether more than the numbers may have changed.

        A sample that is shaped like the one before replaces it whole, so it is merely kept.
        """
        newest = self._newest
        if sample.layout is not None:
            is_alike = sample.layout is newest.layout and sample.conditions is newest.conditions
        else:
            is_alike = _form(sample) == _form(newest) and newest is not _NO_SAMPLE
        if not is_alike:
            self._enter_newest()
            self._catalog.learn([*sample.values, *sample.conditions])
            self._hold_faults(sample)
        self._newest, self._newest_tick = sample, tick
        return not is_alike

    def view(self, tick: float) -> View:
        self._enter_newest()
        view = View(dict.fromkeys(self._catalog.readings), {}, set())
        for key, (value, quality, seen) in self._table.items():
            reading = self._catalog.readings[key]
            if tick - seen >= self._lifetime:
                view.expired.add(key)
                value, quality = None, Quality.INVALID if reading.is_measured else None
            if raised := self._raised.get(key):
                value = True if reading.is_flag else int(value or 0) | raised
            view.values[key] = value
            if quality:
                view.quality[key] = quality
        return view

    def next_expiry(self, tick: float) -> float:
        """The first tick at which a reading would expire, if no more samples came."""
        self._enter_newest()
        ends = (seen + self._lifetime for _, _, seen in self._table.values())
        return min((end for end in ends if end > tick), default=tick + self._lifetime)

    @property
    def holds_faults(self) -> bool:
        return bool(self._raised)

    def mark_shown(self) -> None:
        self._enter_newest()
        self._newest = _NO_SAMPLE
        self._shown, self._raised = self._raised, {}

    def miss_shown_faults(self) -> None:
        _merge(self._missed, self._shown)

    def raise_missed_faults(self) -> None:
        _merge(self._raised, self._missed)
        self._missed = {}

    def expire(self) -> None:
        self.mark_shown()
        self._shown, self._missed = {}, {}
        self._table = dict.fromkeys(self._table, (None, None, float("-inf")))

    def _enter_newest(self) -> None:
        sample = self._newest
        for key, value in (*sample.values.items(), *sample.conditions.items()):
            if key in self._catalog.readings:
                self._table[key] = value, sample.quality.get(key), self._newest_tick

    def _hold_faults(self, sample: Sample) -> None:
        for key, value in sample.conditions.items():
            reading = self._catalog.readings.get(key)
            if reading and isinstance(value, int):
                bits = value & (1 if reading.kind is Kind.FAULT else reading.fault_bits)
                _merge(self._raised, {key: bits} if bits else {})


def _form(sample: Sample) -> object:
    return sample.values.keys(), sample.quality, sample.conditions


def _merge(held: dict[str, int], faults: dict[str, int]) -> None:
    for key, bits in faults.items():
        held[key] = held.get(key, 0) | bits
