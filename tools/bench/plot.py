"""CPU, memory and delay against the number of instruments."""

from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator

from .cases import Contender
from .results import Result, Results

# Middle tones on no background, which read on light and dark pages alike.
INK = "#7d8590"
LINES = {
    Contender.BRIDGE: ("instrument2mqtt", "#2f81f7", "o"),
    Contender.NODE_RED_BY_CR: ("Node-RED, cut at CR", "#e5534b", "s"),
    Contender.NODE_RED_BY_COUNT: ("Node-RED, cut by count", "#c69026", "D"),
    Contender.FLOOR: ("forwarding only", "#2da44e", "^"),
}
RING: dict[str, Any] = {"color": INK, "marker": "o", "ms": 13, "fillstyle": "none", "ls": ""}
PANELS = {
    "cpu": "CPU, % of one core",
    "memory_mb": "Resident memory, MB",
    "median_ms": "Median delay, ms",
}
STYLE: dict[Any, Any] = {
    "axes.edgecolor": INK,
    "axes.labelcolor": INK,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "legend.frameon": False,
    "svg.hashsalt": "bench",  # the same figures give the same file
    "text.color": INK,
    "xtick.color": INK,
    "ytick.color": INK,
}


def draw(results: Results, path: Path) -> None:
    plain = {case: result for case, result in results.items() if not case.variant}
    if not plain:
        path.unlink(missing_ok=True)  # it would show an earlier run
        return
    with matplotlib.rc_context(STYLE):
        figure = Figure(figsize=(10, 3.6), layout="constrained")
        for axes, name in zip(figure.subplots(1, len(PANELS)), PANELS, strict=True):
            _draw_panel(axes, name, plain)
        legend = [
            Line2D([], [], label=label, color=colour, marker=marker)
            for label, colour, marker in LINES.values()
        ]
        if any(map(_lost_samples, plain.values())):
            legend.append(Line2D([], [], label="lost samples", **RING))
        figure.legend(handles=legend, loc="outside upper center", ncols=len(legend))
        figure.savefig(path, transparent=True, metadata={"Date": None})


def _lost_samples(result: Result) -> bool:
    return result.delivered != result.written


def _draw_panel(axes: Axes, name: str, results: Results) -> None:
    for contender, (_, colour, marker) in LINES.items():
        points = sorted(
            (case.instruments, value, _lost_samples(result))
            for case, result in results.items()
            if case.contender is contender and (value := getattr(result, name)) is not None
        )
        axes.plot([x for x, _, _ in points], [y for _, y, _ in points], color=colour, marker=marker)
        for x, y, lost in points:
            if lost:
                axes.plot(x, y, **RING)

    axes.set_title(PANELS[name])
    axes.set_xlabel("Instruments at 100 Hz")
    axes.set_xscale("log", base=2)
    sizes = sorted({case.instruments for case in results})
    axes.set_xticks(sizes, map(str, sizes))
    if name == "memory_mb":
        axes.set_ylim(bottom=0)
    else:
        axes.set_yscale("log")
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter("{x:g}")
    axes.minorticks_off()
    axes.grid(color=INK, alpha=0.25)
