"""Each command that reached the bridge has exactly one result.

A command must have reached it unless it was sent during an outage of the broker or the bridge,
just before one, or before the bridge was heard to take commands again. For those the log decides:
each command line in it needs a result, and each result a line. Results live in memory, so a
SIGKILL may lose those under way, and so may any stop while the bridge has no broker.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from tools.soak.clients import time_of, true_time
from tools.soak.commands import UNKNOWN_DEVICE, Command
from tools.soak.stage import Outage, Stage

IN_TRANSIT = 1.0  # seconds between us and the bridge, either way
LONGEST_COMMAND = 30  # 15 s of waiting, and the slowest command
LISTENS_AGAIN_WITHIN = 30
LOGGED_AHEAD = 0.25  # an unknown device's line is written before its result is made
STATUSES = ("ok", "sent", "refused", "failed")
LOGGED = re.compile(
    rf"^(?P<time>\S+ \S+) INFO (?:(?P<device>\S+): command (?P<name>\w+).*?: "
    rf"(?P<status>{'|'.join(STATUSES)})(?::|$)|.*refused a command for the unknown device)",
    re.MULTILINE,
)


class Span(NamedTuple):
    start: float
    end: float


@dataclass
class Result:
    device: str
    payload: dict[str, Any]
    arrivals: list[float] = field(default_factory=list)  # QoS 1 may deliver it again

    @property
    def at(self) -> float:
        return time_of(self.payload)

    @property
    def status(self) -> str:
        return self.payload["status"]

    @property
    def was_sent(self) -> bool:
        """Whether it tells of bytes that went to the instrument."""
        return self.status != "refused" and not self.payload.get("duplicate")


class Case(NamedTuple):
    command: Command
    results: list[Result]


def check(stage: Stage) -> list[Case]:
    results = _read_results(stage)
    cases = _pair(stage, results)
    answered = sorted(
        case.command.sent_at[-1]
        for case in cases
        if len(case.results) == len(case.command.sent_at) and not case.command.is_retained
    )
    no_broker = [_until_heard(stage, outage, answered) for outage in stage.broker_outages]
    no_bridge = [_until_heard(stage, outage, answered) for outage in stage.bridge_outages]
    forgotten = list(_forgotten_spans(stage, no_broker))
    for case in cases:
        _check_number(stage, case, no_broker + no_bridge, forgotten)
        _check_content(stage, case)
    _check_against_log(stage, results, forgotten)
    return cases


def _within(at: float, spans: list[Span], lead: float = 0) -> bool:
    return any(span.start - lead <= at <= span.end for span in spans)


def _read_results(stage: Stage) -> list[Result]:
    results: dict[tuple[str, str], Result] = {}
    for message in stage.recorder.read("result"):
        result = Result(message.device, message.parse())
        results.setdefault((message.device, message.text), result).arrivals.append(message.at)
    return list(results.values())


def _pair(stage: Stage, results: list[Result]) -> list[Case]:
    cases = [Case(command, []) for command in stage.commands]
    by_key = defaultdict(list)
    for case in cases:
        by_key[case.command.device, case.command.name, case.command.id].append(case)
    for result in results:
        alike = by_key[result.device, result.payload["command"], result.payload.get("id")]
        if earlier := [case for case in alike if case.command.sent_at[0] <= result.at + 0.002]:
            earlier[-1].results.append(result)
        else:
            evidence = f"{result.device}: {result.payload}"
            stage.report.violation("a result answers no command", result.at, evidence)
    return cases


def _until_heard(stage: Stage, outage: Outage, answered: list[float]) -> Span:
    """The outage, drawn out to the first command after it that was answered."""
    # One that was sent at once may have met a connection that the broker was about to drop.
    heard = next((at for at in answered if at > outage.end + IN_TRANSIT), math.inf)
    last_outage = max(
        other.end for other in stage.broker_outages + stage.bridge_outages if other.start < heard
    )
    deadline = last_outage + LISTENS_AGAIN_WITHIN
    if any(deadline < command.sent_at[0] < heard for command in stage.commands):
        stage.report.violation("the bridge stayed deaf", outage.end, f"after a {outage.kind}")
    return Span(outage.start - IN_TRANSIT, min(heard - 0.001, deadline))


def _forgotten_spans(stage: Stage, no_broker: list[Span]) -> Iterator[Span]:
    """The times whose results may have ended with their process."""
    for stop in stage.bridge_outages:
        if stop.kind == "SIGKILL":
            yield Span(stop.start - IN_TRANSIT, stop.end)
        for span in no_broker:
            if span.start <= stop.end and stop.start <= span.end:
                yield Span(span.start, stop.end)


def _check_number(stage: Stage, case: Case, deaf: list[Span], forgotten: list[Span]) -> None:
    report, (command, results) = stage.report, case
    lead = LONGEST_COMMAND if command.is_valid else 0
    owed = sum(not _within(at, deaf) and not _within(at, forgotten, lead) for at in command.sent_at)
    allowed = len(command.sent_at)
    if command.is_retained:  # the broker replays it at each connection
        allowed += sum(span.end > command.sent_at[0] for span in deaf)
    report.count("Commands", "published", len(command.sent_at))
    report.count("Commands", "sure to have arrived", owed)
    # Two refusals in one millisecond are the same bytes.
    answers = sum(len(each.arrivals) if each.status == "refused" else 1 for each in results)
    if answers < owed:
        report.violation("a command has no result", command.sent_at[0], str(command))
    elif unanswered := max(len(command.sent_at) - answers, 0):
        report.count("Commands", "unanswered around an outage", unanswered)
    copies = sum(1 if _met_outage(stage, each) else len(each.arrivals) for each in results)
    if copies > allowed:
        evidence = f"{command}: {[each.payload for each in results]}"
        report.violation("a command has too many results", command.sent_at[0], evidence)


def _met_outage(stage: Stage, result: Result) -> bool:
    """Whether the broker was away while this was under way, so that it may have come twice."""
    return any(
        result.at <= outage.end + IN_TRANSIT and outage.start <= result.arrivals[-1]
        for outage in stage.broker_outages
    )


def _check_content(stage: Stage, case: Case) -> None:
    report, (command, results) = stage.report, case
    sent = [result for result in results if result.was_sent]
    for result in results:
        evidence = f"{command}: {result.payload}"
        is_duplicate = result.payload.get("duplicate")
        report.count("Results", "duplicate" if is_duplicate else result.status)
        if result.status not in STATUSES or not (
            result.status == "ok" or result.payload.get("message")
        ):
            report.violation("a result lacks its status or cause", result.at, evidence)
        if not command.is_valid and result.status != "refused":
            report.violation("an invalid command was not refused", result.at, evidence)
        if is_duplicate and sent and result.status != sent[0].status:
            report.violation("a duplicate's result is not the first", result.at, evidence)
    # A new process does not know the ids that the last one saw, nor does a reloaded device.
    restarts = sum(
        stop.start - IN_TRANSIT <= command.sent_at[-1] and command.sent_at[0] <= stop.end
        for stop in stage.bridge_outages
    )
    if len(sent) > 1:
        restarts += sum(
            sent[0].at <= at <= sent[-1].at for at in _reloads_of(stage, command.device)
        )
    if len(sent) > min(1 + restarts, len(command.sent_at)):
        report.violation("a command was sent twice", sent[-1].at, str(command))


def _reloads_of(stage: Stage, device: str) -> list[float]:
    line = rf"^(\S+ \S+) INFO {device}: stopping, since its settings have changed"
    logs = (bridge.log for bridge in stage.rig.bridges)
    return [true_time(at) for log in logs for at in re.findall(line, log, re.MULTILINE)]


def _check_against_log(stage: Stage, results: list[Result], forgotten: list[Span]) -> None:
    lines = defaultdict(list)
    for bridge in stage.rig.bridges:
        for line in LOGGED.finditer(bridge.log):
            key = line["device"] or UNKNOWN_DEVICE, line["name"], line["status"] or "refused"
            lines[key].append(true_time(line["time"]))
            stage.report.count("Commands", "in the bridge's log")

    def claim_line(result: Result) -> bool:
        name = None if result.device == UNKNOWN_DEVICE else result.payload["command"]
        times = lines[result.device, name, result.status]
        # A duplicate may bear the time of the first result.
        latest = result.arrivals[0] if result.payload.get("duplicate") else result.at + IN_TRANSIT
        earliest = result.at - (0.002 if name else LOGGED_AHEAD)
        fitting = [at for at in times if earliest <= at <= latest + 0.002]
        if fitting:
            times.remove(fitting[0])
        return bool(fitting)

    for result in sorted(results, key=lambda each: "duplicate" in each.payload):
        if not claim_line(result):
            evidence = f"{result.device}: {result.payload}"
            stage.report.violation("a result is not in the log", result.at, evidence)
    for result in results:  # what looks like a second delivery may have a line of its own
        for _ in result.arrivals[1:]:
            claim_line(result)
    for key, times in lines.items():
        for at in times:
            if _within(at, forgotten):
                stage.report.count("Results", "lost with their process")
            else:
                stage.report.violation("a logged result was not published", at, str(key))
