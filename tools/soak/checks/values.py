"""Each published value is one that this device's simulator sent, and is not old."""

import math
from typing import Any

from tools.soak.checks.results import Span
from tools.soak.clients import Message, time_of
from tools.soak.line_faults import LATEST_REPLY
from tools.soak.plant import Device
from tools.soak.stage import Stage

SLACK = 1.5  # seconds that a busy machine may hold up bytes or a message
ROUNDING = 0.002  # times are published in milliseconds
RECORDER_RETURNS_WITHIN = 2
STATE_FOLLOWS_WITHIN = 1
LONGEST_HOLD = 15  # seconds for which commands may keep a device from being polled
ENVELOPE = {"time", "quality", "min", "max", "samples", "epoch", "seq"}
# The bridge remembers these rather than reads them, so they may be of any age.
REMEMBERED = {"address", "bandwidth", "filter", "offset_x", "offset_y", "baud", "error_detection"}


def check(stage: Stage) -> None:
    offline_after = {each.name: line.offline_after for line in stage.lines for each in line.devices}
    commands = _command_times(stage)
    for kind in ("stream", "batch", "state", "history"):
        unheard = {
            name for name, it in stage.devices.items() if kind == "state" or it.keys.get(kind)
        }
        messages = stage.recorder.read(kind)
        for message, payload in ((each, sample) for each in messages for sample in each.samples()):
            device = stage.devices[message.device]
            longest = 0 if kind in ("stream", "batch") else offline_after[device.name]
            if checked := _check_values(stage, device, kind, payload, longest):
                stage.report.count("Values", f"in {kind}", checked)
                unheard.discard(device.name)
                if kind == "state":
                    _check_delay(stage, message, time_of(payload), longest, commands[device.name])
        for name in unheard:
            stage.report.violation("a device published no value", stage.calm_at, f"{name}/{kind}")


def _check_values(
    stage: Stage, device: Device, kind: str, payload: dict[str, Any], longest: float
) -> int:
    """Return how many measured values there were."""
    at = time_of(payload)
    since = at - longest - SLACK - LATEST_REPLY * device.is_polled * device.requests_per_poll
    until = at + (SLACK if kind == "batch" else ROUNDING)  # a batch's times are worked back
    measured = 0
    for key, value in payload.items():
        if key in ENVELOPE or value is None:
            continue
        measured += device.truth.measures(key) and key != "qnh"
        claims, oldest = [value], since
        if (low := payload.get("min", {}).get(key)) is not None:
            high = payload["max"][key]
            claims, oldest = [low, high], since - device.keys["interval"]
            stage.report.count("Values", "means among them")
            if not low <= value <= high:
                evidence = f"{device.name}/{kind} {key}: {value}, min {low}, max {high}"
                stage.report.violation("a mean is out of its bounds", at, evidence)
        elif key in REMEMBERED or (key == "qnh" and kind != "stream"):
            oldest = -math.inf
        for claim in claims:
            if _is_true(device, key, claim, oldest, until):
                continue
            if device.truth.is_excused(key, claim, oldest, until):
                stage.report.count("Values", "wrong by a PSS-8 digit that became another")
            else:
                rule = _diagnose(stage, device, key, claim, oldest, until)
                stage.report.violation(rule, at, f"{device.name}/{kind} {key}: {claim}")
    return measured


def _is_true(device: Device, key: str, value: object, since: float, until: float) -> bool:
    truth = device.truth
    if key in truth.changes:
        # A state that follows a command keeps the time of its last sample.
        return truth.had(key, value, since, until + (math.inf if since == -math.inf else SLACK))
    if truth.measures(key):
        return truth.sent(key, value, since, until)
    return value is False  # a fault flag; no simulator raises one here


def _diagnose(
    stage: Stage, device: Device, key: str, value: object, since: float, until: float
) -> str:
    if _is_true(device, key, value, since - 60, until):
        return "a value is older than its message allows"
    if any(other.truth.sent(key, value, since, until) for other in stage.devices.values()):
        return "a value is another device's"
    return "a value was not sent"


def _command_times(stage: Stage) -> dict[str, list[Span]]:
    """By device, each command that used its line, from sending to result. Neighbours' count too."""
    sent_at = {command.id: command.sent_at[0] for command in stage.commands if command.id}
    times: dict[str, list[Span]] = {name: [] for name in stage.devices}
    for message in stage.recorder.read("result"):
        if (result := message.parse())["status"] != "refused":
            end = time_of(result)
            for device in stage.line_of(message.device).devices:
                times[device.name].append(Span(sent_at.get(result.get("id"), end), end))
    return times


def _check_delay(
    stage: Stage, message: Message, measured_at: float, longest: float, commands: list[Span]
) -> None:
    deadline = measured_at + longest + SLACK
    # No poll goes unanswered while a command holds the line, and a state must follow the command.
    if stage.devices[message.device].is_polled:
        ends = (each.end for each in commands if each.start <= message.at)
        in_time = (end for end in ends if measured_at < end <= deadline + LONGEST_HOLD)
        deadline = max(deadline, max(in_time, default=-math.inf) + STATE_FOLLOWS_WITHIN + SLACK)
    for outage in stage.broker_outages:
        # A stopped broker keeps what it had taken, and a stalled one's socket goes on taking.
        takes_until = outage.end if outage.kind == "stall" else outage.start + SLACK
        if outage.start <= deadline and measured_at <= takes_until:
            deadline = max(deadline, outage.end + RECORDER_RETURNS_WITHIN + SLACK)
    if message.at > deadline:
        evidence = f"{message.device}: {message.at - measured_at:.1f} s old, {message.text}"
        stage.report.violation("a stale state was published", message.at, evidence)
