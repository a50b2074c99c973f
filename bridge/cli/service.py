"""The commands that work on a configuration file."""

import asyncio
import gc
import json
from argparse import Namespace
from pathlib import Path

from bridge import config
from bridge.cli import drivers
from bridge.cli.file_argument import config_path, profile_to_check
from bridge.config.settings import Settings
from bridge.config.tls import tls_context
from bridge.drivers import Auto
from bridge.model.errors import BridgeError, BrokerError, NotRunningError, UsageError
from bridge.model.health import WELL
from bridge.model.text import printable
from bridge.runtime import control
from bridge.runtime.reload import Reloader, hold_signal
from bridge.store.identity import forget_device
from bridge.support import logs
from bridge.support.tasks import run_until_signal


def run(args: Namespace) -> int:
    hold_signal()
    from bridge.runtime.app import App

    path = config_path(args)
    settings = _load(path)
    logs.set_up(args.log_level, settings.broker.password)

    async def main(stop: asyncio.Event) -> None:
        app = App(settings)
        await app.run(stop, Reloader(path, settings, app.supervisor.apply))

    gc.freeze()  # imports live until the exit, so the garbage collector can skip them
    run_until_signal(main)
    return 0


def reload(args: Namespace) -> int:
    print(control.ask(config_path(args), "reload"))
    return 0


def check(args: Namespace) -> int:
    profile = profile_to_check(args)
    if args.schema or args.profile_schema:
        is_for_profiles = args.profile_schema or profile
        schema = drivers.profile_schema() if is_for_profiles else config.json_schema()
        print(json.dumps(schema, indent=2, ensure_ascii=False))
    elif profile:
        drivers.check_profile(profile)
    else:
        _check_configuration(config_path(args))
    return 0


def _check_configuration(path: Path) -> None:
    settings = _load(path)
    drivers.run_examples({device.driver for device in settings.devices})
    if settings.broker.tls:
        try:
            tls_context(settings.broker.tls)
        except BrokerError as error:
            raise UsageError(f"{path}: {error}") from None
    urls = ", ".join(node.url for node in settings.broker.nodes)
    print(f"{path} is valid: bridge '{settings.id}' on {urls}")
    for device in settings.devices:
        key, address = device.driver.address_key, device.address
        where = printable(device.port, 200) + ("" if device.driver is Auto else f", {device.line}")
        where += "" if address is None else f", {key} {address}"
        print(f"  {device.id}: {device.driver.name} on {where}")


def health(args: Namespace) -> int:
    try:
        answer = control.ask(config_path(args), "health")
    except UsageError:
        raise
    except BridgeError as error:
        answer = str(error)
    print(answer)
    return 0 if answer.partition("\n")[0] == WELL else 1


def forget(args: Namespace) -> int:
    path = config_path(args)
    try:
        lines = control.ask(path, "forget", device=args.device)
    except NotRunningError:
        lines = forget_device(config.load(path), args.device)
    print(*lines, sep="\n")
    return 0


def _load(path: Path) -> Settings:
    settings = config.load(path)
    for warning in settings.warnings:
        logs.Log("configuration").warning("%s", warning)
    return settings
