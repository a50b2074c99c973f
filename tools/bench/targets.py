"""The figures that the project holds itself to, worked out from the results."""

from collections.abc import Iterator
from typing import NamedTuple

from .results import Results


class Target(NamedTuple):
    what: str
    value: float
    unit: str
    must: float | None = None
    aim: float | None = None
    is_ceiling: bool = False

    def reaches(self, limit: float) -> bool:
        return self.value <= limit if self.is_ceiling else self.value >= limit


class _Figures:
    """Answers None for what was not measured, so that any choice of cases can be reported."""

    def __init__(self, results: Results) -> None:
        self._by_name = {case.name: result for case, result in results.items()}

    def get(self, case: str, figure: str) -> float | None:
        return getattr(self._by_name.get(case), figure, None)

    def ratio(self, case: str, other: str, figure: str = "cpu", scale: float = 1) -> float | None:
        return _divide(self.get(case, figure), self.get(other, figure), scale)

    def percent(self, case: str, part: str, whole: str) -> float | None:
        return _divide(self.get(case, part), self.get(case, whole), 100)


def _divide(part: float | None, whole: float | None, scale: float) -> float | None:
    return scale * part / whole if part is not None and whole else None


def _at_least(
    what: str, value: float | None, unit: str, must: float | None = None, aim: float | None = None
) -> Iterator[Target]:
    if value is not None:
        yield Target(what, value, unit, must, aim)


def _at_most(
    what: str, value: float | None, unit: str, must: float | None = None, aim: float | None = None
) -> Iterator[Target]:
    if value is not None:
        yield Target(what, value, unit, must, aim, is_ceiling=True)


def targets(results: Results) -> list[Target]:
    figures = _Figures(results)
    return [*_against_node_red(figures), *_of_the_bridge_alone(figures)]


def _against_node_red(figures: _Figures) -> Iterator[Target]:
    for flow in ("node-red-cr", "node-red-count"):
        for figure, name, must, aim in (
            ("cpu", "CPU", 5, 8),
            ("median_ms", "median delay", 4, 7),
            ("memory_mb", "memory", 3, 4),
        ):
            for size in ("16", "16-spread"):
                ratio = figures.ratio(f"{flow}-{size}", f"bridge-{size}", figure)
                what = f"{size}: {name} of {flow} over the bridge's"
                yield from _at_least(what, ratio, "×", must, aim)
            ratio = figures.ratio(f"{flow}-16", "floor-16", figure)
            yield from _at_least(f"16: {name} of {flow} over the floor's", ratio, "×")


def _of_the_bridge_alone(figures: _Figures) -> Iterator[Target]:
    for size in ("128", "256-50hz"):
        delivered = figures.percent(f"bridge-{size}", "delivered", "written")
        yield from _at_least(f"{size}: samples delivered", delivered, "%", 100)
    yield from _at_most("128: CPU", figures.get("bridge-128", "cpu"), "%", 100, 60)

    for size in ("16", "128"):
        share = figures.ratio(f"bridge-{size}-off", f"bridge-{size}", scale=100)
        yield from _at_most(
            f"{size}: CPU with `stream` off, of that with it on", share, "%", 60, 30
        )

    for count in (64, 128):
        growth = figures.ratio(f"bridge-{count}", "bridge-16", scale=16 / count)
        yield from _at_most(f"{count}: CPU per instrument over that at 16", growth, "×", 1)

    for variant, plain in (
        ("16-pieces", "16"),
        ("16-socket", "16"),
        ("16-mean", "16"),
        ("16-mean-off", "16-off"),
    ):
        ratio = figures.ratio(f"bridge-{variant}", f"bridge-{plain}")
        yield from _at_most(f"{variant}: CPU over that of {plain}", ratio, "×")

    used = figures.percent("bridge-8-bus", "polls_per_second", "permitted_per_second")
    yield from _at_least("8-bus: polls, of those that the wire permits", used, "%", 90)
