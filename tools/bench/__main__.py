"""Measure the bridge beside a Node-RED flow and a floor that only forwards cycles through paho."""

import argparse
import shlex
import signal
import sys
from collections.abc import Sequence
from fnmatch import fnmatchcase

from . import machine, node_red, plot, report
from .cases import CASES, Case
from .common import CACHE, BenchError
from .measure import Options, measure
from .results import Result, Results, combine

OUTPUT = CACHE / "bench"


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be 1 or more")
    return int(text)


def matching_cases(pattern: str) -> list[Case]:
    if cases := [case for case in CASES if fnmatchcase(case.name, pattern)]:
        return cases
    raise argparse.ArgumentTypeError(f"no case matches {pattern!r}; --help lists them")


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m tools.bench",
        description=__doc__,
        epilog=f"Cases: {', '.join(case.name for case in CASES)}.",
    )
    parser.add_argument(
        "--seconds",
        type=positive,
        default=10,
        help="how long to measure after warm-up (default: 10, one interval between states)",
    )
    parser.add_argument(
        "--repeat", type=positive, default=1, help="report the median of this many runs"
    )
    parser.add_argument(
        "--only",
        type=matching_cases,
        nargs="+",
        action="extend",
        metavar="PATTERN",
        help="run the cases with these names, such as bridge-128 or '*-16'",
    )
    parser.add_argument(
        "--wrap",
        type=shlex.split,
        default=[],
        metavar="COMMAND",
        help="start the bridge under this command, whose cost then counts as the bridge's; "
        "for example 'py-spy record -o {case}.svg --'",
    )
    return parser.parse_args()


def run(cases: Sequence[Case], options: Options, repeat: int) -> Results:
    """A case that fails in any run is left out."""
    runs: dict[Case, list[Result]] = {case: [] for case in cases}
    # Round by round, so that a busy minute on the machine does not fall on one case alone.
    for _ in range(repeat):
        for case in list(runs):
            try:
                runs[case].append(measure(case, options))
            except (BenchError, OSError) as error:
                print(f"{case.name} failed: {error}", file=sys.stderr)
                del runs[case]
    return {case: combine(results) for case, results in runs.items()}


def main() -> None:
    arguments = parse_arguments()
    cases = [case for case in CASES if any(case in only for only in arguments.only or [CASES])]
    facts = machine.describe()
    if any(case.contender.is_node_red for case in cases):
        node_red.install()

    results = run(cases, Options(arguments.seconds, arguments.wrap), arguments.repeat)
    if results:
        markdown = report.as_markdown(results, facts, arguments.seconds, arguments.repeat)
        print(markdown)
        OUTPUT.mkdir(parents=True, exist_ok=True)
        document = report.as_json(results, facts, arguments.seconds, arguments.repeat)
        (OUTPUT / "results.json").write_text(document, encoding="utf-8")
        (OUTPUT / "results.md").write_text(markdown + "\n", encoding="utf-8")
        plot.draw(results, OUTPUT / "plot.svg")
        print(f"\nWritten to {OUTPUT}", file=sys.stderr)

    if failed := [case.name for case in cases if case not in results or results[case].wrong]:
        raise BenchError(f"Failed: {', '.join(failed)}")


if __name__ == "__main__":
    # The programs of a run are in sessions of their own, and only end if we unwind.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    try:
        main()
    except BenchError as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        sys.exit("Interrupted")
