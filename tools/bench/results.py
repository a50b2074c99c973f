"""The figures of a case, and how those of several runs become one."""

import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any

from .cases import Case


@dataclass(kw_only=True)
class Result:
    """None stands for what a case does not measure. CPU is in percent of one core."""

    cpu: float
    harness_cpu: float  # feeder, broker and subscriber together
    memory_mb: float
    online: int | None = None
    written: int | None = None
    delivered: int | None = None
    wrong: int | None = None
    overruns: int | None = None
    feeder_late_ms: float | None = None
    median_ms: float | None = None
    p99_ms: float | None = None
    polls_per_second: float | None = None
    permitted_per_second: float | None = None
    collisions: int | None = None


Results = dict[Case, Result]

# A median would hide a run in which something went wrong.
WORST: dict[str, Callable[[list[Any]], Any]] = {
    "online": min,
    "written": max,
    "delivered": min,
    "wrong": max,
    "overruns": max,
    "collisions": max,
}


def combine(runs: Sequence[Result]) -> Result:
    figures = {}
    for field in fields(Result):
        values = [value for run in runs if (value := getattr(run, field.name)) is not None]
        if values:
            figures[field.name] = WORST.get(field.name, statistics.median)(values)
    return Result(**figures)
