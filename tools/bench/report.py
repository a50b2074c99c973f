"""The results as Markdown and as JSON."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict

from .cases import Case
from .feeder import PIECE_SIZE
from .results import Result, Results
from .targets import Target, targets

NOTICEABLY_LATE_MS = 50
FIGURES = ("Case", "CPU %", "Memory MB", "Delivered", "Median ms", "99 % ms", "Online", "Harness %")
METHOD = """\
Each instrument sends 13-label PSS-8 cycles at 100 Hz over a pty, unless the case's name says
otherwise. One loop writes all ports at the start of each tick, which lets a contender handle them
in one batch. Real instruments are not in step: in the `spread` cases they take turns, evenly over
the tick. `pieces` come {piece} bytes at a time, and `off` is `stream: false`.

CPU is the share of one core over {seconds} s after warm-up; `Harness` is that of feeder, broker and
subscriber. Delay runs from the write of a cycle's last byte to the subscriber. A sample counts as
delivered only if all its values are right. Runs of each case: {repeat}; counts are those of the
worst run, and other figures are medians."""


def as_markdown(results: Results, machine: Mapping[str, str], seconds: int, repeat: int) -> str:
    parts = [
        METHOD.format(piece=PIECE_SIZE, seconds=seconds, repeat=repeat),
        _table(FIGURES, [_figures(case, result) for case, result in results.items()]),
        "\n".join(
            f"- {case.name}: {remark}"
            for case, result in results.items()
            for remark in _remarks(case, result)
        ),
        _table(("Target", "Measured", "Must", "Aim"), [_verdict(t) for t in targets(results)]),
        "\n".join(f"- {name}: {fact}" for name, fact in machine.items()),
    ]
    return "\n\n".join(filter(None, parts))


def as_json(results: Results, machine: Mapping[str, str], seconds: int, repeat: int) -> str:
    document = {
        "machine": machine,
        "seconds": seconds,
        "repeat": repeat,
        "cases": {case.name: asdict(case) | asdict(result) for case, result in results.items()},
        "targets": [target._asdict() for target in targets(results)],
    }
    return json.dumps(document, indent=2, ensure_ascii=False) + "\n"


def _table(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    if not rows:
        return ""
    first, *others = (max(map(len, column)) for column in zip(headings, *rows, strict=True))

    def line(name: str, cells: Iterable[str]) -> str:
        return f"| {' | '.join([name.ljust(first), *map(str.rjust, cells, others)])} |"

    rule = line("-" * first, ("-" * (width - 1) + ":" for width in others))
    heading, *body = (line(row[0], row[1:]) for row in (headings, *rows))
    return "\n".join([heading, rule, *body])


def _number(value: float | None, decimals: int) -> str:
    return "" if value is None else f"{value:.{decimals}f}"


def _figures(case: Case, result: Result) -> list[str]:
    return [
        case.name,
        _number(result.cpu, 1 if result.cpu >= 1 else 2),
        _number(result.memory_mb, 0),
        f"{result.delivered} of {result.written}" if result.written else "",
        _number(result.median_ms, 2),
        _number(result.p99_ms, 2),
        _number(result.online, 0),
        _number(result.harness_cpu, 0),
    ]


def _remarks(case: Case, result: Result) -> Iterator[str]:
    if case.descriptor_limit:
        yield f"fed at {case.rate} Hz; started with a soft limit of {case.descriptor_limit} files"
    if result.polls_per_second is not None:
        yield (
            f"{result.polls_per_second:.1f} polls a second, where the wire and the quiet gap "
            f"permit {result.permitted_per_second:.1f}; {result.collisions} collisions"
        )
    if result.wrong:
        yield f"**{result.wrong} samples were wrong or came twice**"
    if result.overruns:
        yield f"fell behind; {result.overruns} cycles found their port full"
    if (result.feeder_late_ms or 0) > NOTICEABLY_LATE_MS:
        yield f"the machine was busy; the feeder ran up to {result.feeder_late_ms:.0f} ms late"


def _verdict(target: Target) -> list[str]:
    def judged(limit: float | None) -> str:
        if limit is None:
            return ""
        outcome = "met" if target.reaches(limit) else "MISSED"
        return f"{'≤' if target.is_ceiling else '≥'} {limit:g} {target.unit}, {outcome}"

    measured = f"{target.value:.2f} {target.unit}"
    return [target.what, measured, judged(target.must), judged(target.aim)]
