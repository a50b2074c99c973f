"""The commands that work on a configuration file."""

import asyncio
import gc
import json
from argparse import Namespace
from pathlib import Path

from bridge import config
from bridge.cli import drivers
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

    settings = _load(args.config)
    logs.set_up(args.log_level, settings.broker.password)

    async def main(stop: asyncio.Event) -> None:
        app = App(settings)
        await app.run(stop, Reloader(args.config, settings, app.supervisor.apply))

    gc.freeze()  # what was imported stays for good, so no collection need pause to look at it
    run_until_signal(main)
    return 0


def reload(args: Namespace) -> int:
    print(control.ask(args.config, "reload"))
    return 0


def check(args: Namespace) -> int:
    if args.schema or args.profile_schema:
        is_for_profiles = args.profile_schema or args.profile
        schema = drivers.profile_schema() if is_for_profiles else config.json_schema()
        print(json.dumps(schema, indent=2, ensure_ascii=False))
        return 0
    if args.profile:
        print(drivers.checked_profile(args.profile))
        return 0
    settings = _load(args.config)
    drivers.run_examples({device.driver for device in settings.devices})
    if settings.broker.tls:
        try:
            tls_context(settings.broker.tls)
        except BrokerError as error:
            raise UsageError(f"{args.config}: {error}") from None
    urls = ", ".join(node.url for node in settings.broker.nodes)
    print(f"{args.config} is valid: bridge '{settings.id}' on {urls}")
    for device in settings.devices:
        key, address = device.driver.address_key, device.address
        where = printable(device.port, 200) + ("" if device.driver is Auto else f", {device.line}")
        where += "" if address is None else f", {key} {address}"
        print(f"  {device.id}: {device.driver.name} on {where}")
    return 0


def health(args: Namespace) -> int:
    try:
        answer = control.ask(args.config, "health")
    except UsageError:
        raise
    except BridgeError as error:
        answer = str(error)
    print(answer)
    return 0 if answer.partition("\n")[0] == WELL else 1


def forget(args: Namespace) -> int:
    try:
        lines = control.ask(args.config, "forget", device=args.device)
    except NotRunningError:
        lines = forget_device(config.load(args.config), args.device)
    print(*lines, sep="\n")
    return 0


def _load(path: Path) -> Settings:
    settings = config.load(path)
    for warning in settings.warnings:
        logs.Log("configuration").warning("%s", warning)
    return settings
