"""`scan`: what is on a port, as a configuration; or which ports there are."""

import asyncio
import os
import shlex
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from itertools import chain, count
from pathlib import Path

import rich.progress
from rich.console import Console

from bridge import config
from bridge.config.settings import DeviceSettings
from bridge.model.errors import BridgeError, PortError, UsageError
from bridge.model.readings import Json
from bridge.model.text import printable
from bridge.ports.bus import Bus
from bridge.ports.port import list_ports, stable_name
from bridge.profiles.catalog import find_driver
from bridge.scan.findings import UnnamedError, as_yaml, key_lines
from bridge.scan.plan import shipped_profiles
from bridge.scan.scanner import Progress, Scanner
from bridge.support.tasks import running

STARTER = """\
# Written by `instrument2mqtt scan`. docs/configuration.md describes every key.

# Your broker, such as mqtt://homeassistant.local, and its login if it has one.
mqtt:
  url: mqtt://localhost:1883
  # username: me
  # password: "secret"

# For a status page at http://localhost:9120/, remove the # from these lines.
# http:
#   listen: 127.0.0.1:9120
#   password: "secret"  # only if you want to send commands from the page

# A device's id, the line above `driver`, is in its topics. People see `name`.
{devices}
"""


def scan(args: Namespace) -> int:
    if args.port is None:
        if args.output:
            raise UsageError("-o needs a PORT to scan. `instrument2mqtt scan` lists the ports.")
        return _list_ports()
    if args.output:
        _check_is_free(args.output)  # now, as a scan can take minutes
    direction = {"direction": args.direction} if args.direction else {}
    device = {"driver": "auto", "port": args.port, **direction}
    [settings] = config.from_mapping({"devices": {"scan": device}}).devices
    port = stable_name(settings.port)
    try:
        found = asyncio.run(_scan(settings, args.thorough))
    except UnnamedError as error:
        if not (draft := error.draft):
            raise
        if not args.output:
            raise BridgeError(f"{error}\nTo get a draft profile, scan with -o FILE.") from None
        _say(str(error))
        keys = {"driver": _write_draft(args.output, draft).name, "port": port}
        _write(args.output, "\n".join(["devices:", "  instrument:", *key_lines(keys, direction)]))
        return 0
    if not found:
        raise BridgeError(
            "Nothing answered. Check the power and the wires, and swap A and B.\n"
            "If the instrument needs a request from its manual, try `watch --send`."
        )
    _tell_of(found, args.thorough)
    devices = as_yaml([entry | direction for entry in found], port)
    if args.output:
        _write(args.output, devices)
    else:
        print(devices)
    return 0


def _say(text: str) -> None:
    """Standard output is for the YAML alone."""
    print(text, file=sys.stderr)


def _tell_of(found: list[Json], was_thorough: bool) -> None:
    for entry in found:
        facts = [f"{key} {value}" for key, value in entry.items() if key != "driver"]
        title = find_driver(entry["driver"])[0].title
        _say(f"Found: {printable(', '.join([title, *facts]), 200)}")
    if not was_thorough and "address" in found[0]:
        _say("If this bus has more sensors, scan again with --thorough.")


def _check_is_free(path: Path) -> None:
    if os.path.lexists(path):
        raise UsageError(
            f"{path} exists, and is left as it is. Give another name, or scan without -o and "
            "paste the result into it."
        )
    if not os.path.isdir(path.parent) or not os.access(path.parent, os.W_OK):
        raise UsageError(f"cannot write {path}: its folder is missing or read-only")


def _write_draft(configuration: Path, draft: str) -> Path:
    names = chain(["draft.yaml"], (f"draft-{number}.yaml" for number in count(2)))
    paths = (configuration.with_name(name) for name in names if name != configuration.name)
    path = next(path for path in paths if not os.path.lexists(path))
    _create(path, draft, or_print=draft)
    _say(f"Wrote {path}, a draft profile. It is a guess: check it, and name its readings.")
    return path


def _write(path: Path, devices: str) -> None:
    _create(path, STARTER.format(devices=devices), or_print=devices)
    _say(f"Wrote {path}. Name your broker in it, and then run:")
    _say(f"  instrument2mqtt run -c {shlex.quote(str(path))}")


def _create(path: Path, text: str, *, or_print: str) -> None:
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        print(or_print)  # so that the scan was not in vain
        raise BridgeError(f"cannot write {path}: {error.strerror}") from None


def _list_ports() -> int:
    ports = list_ports()
    for name, description in ports:
        print(f"{printable(name, 200)}  {printable(description)}".rstrip())
    if not ports:
        _say("No serial ports were found. Is the adapter plugged in?")
    return 0


async def _scan(settings: DeviceSettings, thorough: bool) -> list[Json]:
    bus, profiles = Bus(settings.port, settings.line), shipped_profiles()

    async def hold_open() -> None:
        try:
            await bus.run_once()
        except PortError as error:
            raise PortError(f"{printable(settings.port, 200)}: {error}") from None

    async with running([hold_open()]):
        await bus.opened.wait()
        with _shown_progress() as show:
            scanner = Scanner(bus, settings.line, profiles, show)
            found = await scanner.run(thorough=thorough)
    for each in scanner.unnamed:
        _say(each.in_words(settings.port))
    return found


@contextmanager
def _shown_progress() -> Iterator[Callable[[Progress], None]]:
    """A line for each step, and on a terminal also a bar."""
    console = Console(stderr=True)
    columns = rich.progress.BarColumn(), rich.progress.TextColumn("{task.description}")
    bar = rich.progress.Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    )
    task, said = bar.add_task("", total=None), None

    def show(progress: Progress) -> None:
        nonlocal said
        if progress.what != said:
            _say(progress.what if console.is_terminal else str(progress))
        said = progress.what
        if progress.seconds:
            done = progress.seconds - progress.seconds_left
            bar.update(task, description=progress.time_left, total=progress.seconds, completed=done)

    with bar if console.is_terminal else nullcontext():
        yield show
