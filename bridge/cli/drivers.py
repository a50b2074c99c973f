"""The driver that a command's argument names, and what only profiles can do."""

import sys
from dataclasses import replace

from bridge.drivers import DRIVERS
from bridge.model.errors import UsageError
from bridge.model.readings import Json
from bridge.profiles.catalog import DriverKind, find_driver
from bridge.support.logs import Log


def named(name: str) -> DriverKind:
    driver, warnings = find_driver(name)
    for warning in warnings:
        Log("profile").warning("%s", warning)
    return driver


def observed(driver: DriverKind, *, explain: bool) -> DriverKind:
    """The driver, made to explain each line or frame on standard error."""
    if not explain:
        return driver
    if isinstance(driver, type):
        raise UsageError(f"--explain is for profiles, and {driver.name} is a built-in driver")
    return replace(driver, explain=_explain)


def run_examples(drivers: set[DriverKind]) -> int:
    """Return how many there are. A difference raises UsageError."""
    profiles = [each for each in drivers if not isinstance(each, type)]
    if not profiles:
        return 0
    from bridge.profiles.format.examples import differences

    profiles.sort(key=lambda profile: profile.name)
    if found := [text for each in profiles for text in differences(each)]:
        raise UsageError("\n".join(found))
    return sum(len(each.examples) for each in profiles)


def check_profile(name: str) -> None:
    """Print the verdict of `check --profile`. A mistake raises UsageError."""
    if name in DRIVERS:
        raise UsageError(f"{name} is a built-in driver, not a profile")
    driver = named(name)
    examples = run_examples({driver})
    print(f"{name} is valid: {driver.title} at {driver.line}")
    print(f"  readings: {', '.join(reading.key for reading in driver.readings)}")
    print(f"  commands: {', '.join(command.key for command in driver.commands) or 'none'}")
    print(f"  examples: {f'{examples} passed' if examples else 'none'}")


def profile_schema() -> Json:
    from bridge.profiles.format.keys import json_schema

    return json_schema()


def _explain(text: str) -> None:
    sys.stdout.flush()  # so that each sample follows its explanation
    print(text, file=sys.stderr, flush=True)
