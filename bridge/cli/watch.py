"""`watch`: one device's live values or raw bytes, with no broker and nothing stored."""

import asyncio
import shutil
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

from bridge import config
from bridge.cli import drivers
from bridge.cli.screen import show
from bridge.cli.watch_output import CsvRows, ValuesTable
from bridge.config.settings import DeviceSettings
from bridge.device import Listener, create_device
from bridge.drivers import DRIVERS
from bridge.model.counters import Counters
from bridge.model.errors import BridgeError, UsageError
from bridge.model.line import Line
from bridge.ports.bus import Bus
from bridge.profiles.catalog import NAMES
from bridge.store.store import Store
from bridge.support.tasks import run_until_signal, running
from bridge.support.waiting import is_set_within

RAW_LINE = Line(9600)
MODBUS_STAND_IN = "waveshare_relay"  # any Modbus profile with no settings, to check the options


def watch(args: Namespace) -> int:
    if args.registers is not None:
        run_until_signal(partial(_watch_registers, args))
    elif args.driver is None:
        run_until_signal(partial(_watch_bytes, args))
    elif args.send is not None or args.hex:
        raise UsageError("--send and --hex are for an unknown instrument; leave out --driver")
    else:
        run_until_signal(partial(_watch_values, args))
    return 0


def _given_keys(args: Namespace) -> dict[str, str]:
    return {
        name.removeprefix("device."): value
        for name, value in vars(args).items()
        if name.startswith("device.") and value is not None
    }


def _settings(args: Namespace, driver: str, **defaults: object) -> DeviceSettings:
    keys = {"driver": driver, "port": args.port, **defaults, **_given_keys(args)}
    device_id = args.driver if args.driver in NAMES else "device"
    return config.from_mapping({"devices": {device_id: keys}}).devices[0]


async def _watch_values(args: Namespace, stop: asyncio.Event) -> None:
    is_polled = drivers.named(args.driver).is_polled
    settings = _settings(args, args.driver, interval=0.5, poll=1 if is_polled else None)
    bus, counters = Bus(settings.port, settings.line), Counters()
    with _recording(args.record, bus, stop, with_requests=settings.driver.records_requests):
        driver = drivers.observed(settings.driver, explain=args.explain)
        settings = replace(settings, driver=driver)
        rows = CsvRows(settings, stop) if args.format == "csv" else None
        device = create_device(settings, bus, Store(None), counters, rows or Listener())
        async with running([bus.run(), device.run()]):
            if rows:
                await is_set_within(stop, args.duration)
            else:
                await show(lambda: ValuesTable(device.snapshot()), stop, args.duration)
    if rows and rows.failure:
        raise rows.failure
    if not counters.frames:
        raise BridgeError("No sample was decoded.")


async def _watch_bytes(args: Namespace, stop: asyncio.Event) -> None:
    from bridge.cli.raw import RawView, line_end_advice, request_of

    if args.explain:
        raise UsageError("--explain needs a profile; add --driver FILE")
    if args.format == "csv":
        raise UsageError("--format csv needs a driver; add --driver")
    if foreign := _given_keys(args).keys() - {"poll", *asdict(RAW_LINE)}:
        raise UsageError(f"--{min(foreign).replace('_', '-')} needs a driver; add --driver")
    # Any polled driver will do, to check the port and the line's settings.
    stand_in = next(name for name, driver in DRIVERS.items() if driver.is_polled)
    settings = _settings(args, stand_in, poll=1, **asdict(RAW_LINE))
    bus, request = Bus(settings.port, settings.line), request_of(args)
    view = RawView(always_hex=args.hex)
    if advice := line_end_advice(args, request):
        print(advice, file=sys.stderr)
    with _recording(args.record, bus, stop):
        async with running([bus.run(), view.run(bus, request, settings.poll)]):
            await is_set_within(stop, args.duration)
    view.flush()
    if not view.has_bytes:
        advice = advice if request else "If the instrument must be asked, add --send."
        raise BridgeError(f"No byte came. Check the port, the cable and --baud. {advice}".strip())


async def _watch_registers(args: Namespace, stop: asyncio.Event) -> None:
    from bridge.cli.registers import RegisterView, parse_registers

    if args.driver or args.send is not None or args.hex or args.explain or args.format == "csv":
        raise UsageError(
            "--registers cannot go with --driver, --send, --hex, --explain or --format"
        )
    if foreign := _given_keys(args).keys() & {"serial", "terminator"}:
        raise UsageError(f"--{min(foreign)} is not for Modbus; leave it out")
    wanted = parse_registers(args.registers)
    settings = _settings(args, MODBUS_STAND_IN, poll=1)
    bus = Bus(settings.port, settings.line)
    width = shutil.get_terminal_size().columns if sys.stdout.isatty() else sys.maxsize
    view = RegisterView(bus, settings, wanted, width)
    with _recording(args.record, bus, stop, with_requests=True):
        async with running([bus.run(), view.run()]):
            await is_set_within(stop, args.duration)
    if not view.has_values:
        raise BridgeError(
            "No register was read. If it did not reply, check --address, --baud and --parity, or "
            "ask for fewer. If it refused, try other numbers, or `holding` in place of `input`."
        )


@contextmanager
def _recording(
    path: Path | None, bus: Bus, stop: asyncio.Event, *, with_requests: bool = False
) -> Iterator[None]:
    """Appends the port's bytes to `path`. A failed write sets `stop`, and is raised at the end."""
    if path is None:
        yield
        return
    failures: list[OSError] = []

    def record(is_sent: bool, data: bytes) -> None:
        try:
            if with_requests or not is_sent:
                file.write(data)
        except OSError as error:
            failures.append(error)
            stop.set()

    try:
        # Appending loses no earlier recording, and decoders take any join for one cut frame.
        file = path.open("ab", buffering=0)
    except OSError as error:
        raise UsageError(f"cannot write to {path}: {error.strerror}") from None
    with file, bus.watched(record):
        yield
    if failures:
        raise BridgeError(f"cannot write to {path}: {failures[0].strerror}")
