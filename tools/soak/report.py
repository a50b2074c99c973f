"""Counts and violations, and their text."""

import textwrap
import time
from collections import Counter, defaultdict

LONGEST_EXAMPLE = 400


def clock(at: float) -> str:
    """Local time, as in the bridge's log."""
    return time.strftime("%H:%M:%S", time.localtime(at)) + f".{int(at % 1 * 1000):03}"


class Report:
    def __init__(self) -> None:
        self.counts: defaultdict[str, Counter[str]] = defaultdict(Counter)
        self.figures: dict[str, str] = {}
        self.violations: defaultdict[str, list[str]] = defaultdict(list)

    def count(self, subject: str, what: str, amount: int = 1) -> None:
        self.counts[subject][what] += amount

    def violation(self, rule: str, at: float, evidence: str) -> None:
        self.violations[rule].append(f"{clock(at)} {evidence[:LONGEST_EXAMPLE]}")

    def text(self, examples: int | None) -> str:
        rows = {
            subject: ", ".join(f"{what} {number:,}" for what, number in sorted(counts.items()))
            for subject, counts in self.counts.items()
        }
        lines = [
            textwrap.fill(f"{subject:<12} {row}", 100, subsequent_indent=" " * 13)
            for subject, row in (rows | self.figures).items()
        ]
        for rule, cases in self.violations.items():
            lines.append(f"VIOLATION: {rule} ({len(cases):,})")
            lines += [f"    {case}" for case in cases[:examples]]
        total = sum(map(len, self.violations.values()))
        lines.append(f"FAILED: {total:,} violations" if total else "PASSED: no violation")
        return "\n".join(lines)
