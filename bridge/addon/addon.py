"""The running add-on: its page first, and then the bridge, as soon as its settings are right."""

import asyncio
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from markupsafe import Markup

from bridge.addon import configuration
from bridge.addon.broker_service import ask_for_broker
from bridge.addon.configuration import Configuration, Fingerprint
from bridge.config import ConfigError
from bridge.config.settings import Broker, DeviceSettings, Settings
from bridge.device import Device
from bridge.model.counters import Counters
from bridge.model.errors import BridgeError
from bridge.model.health import Health
from bridge.ports.port import list_ports
from bridge.runtime.app import App
from bridge.runtime.reload import Reloader
from bridge.store.identity import forget_device
from bridge.support import logs
from bridge.support.tasks import running
from bridge.support.waiting import in_thread, is_set_within
from bridge.web import templates
from bridge.web.site import Access, serve

LOOK_EVERY = 2.0  # at the ports, and at the files in the add-on's folder
CLEAR_FORGET = "To start the bridge, clear the field forget, save, and restart the add-on."


@dataclass(frozen=True, kw_only=True)
class Surroundings:
    """What the Supervisor provides, and the form's fields that count beside a config.yaml too."""

    data: Path
    config_dir: Path
    listen: tuple[str, int]
    peer: str
    supervisor_url: str
    log_level: str
    forget: str  # a device's id, or nothing


@dataclass
class Notes:
    """What the page says above the devices: what is wrong, and what to do next."""

    uses_file: bool = False
    errors: Sequence[str] = ()  # of the configuration
    entry_errors: Sequence[str] = ()  # of the form's entries that are left out
    reloaded: Sequence[str] = ()  # what the last reload did
    warnings: Sequence[str] = ()
    failure: str | None = None  # of the bridge
    forgotten: Sequence[str] = ()  # what came of the form's field `forget`
    has_devices: bool = False
    ports: Sequence[tuple[str, str]] = ()  # each with its description

    def render(self) -> Markup:
        return templates.render("addon/notes.html", notes=self, clear_forget=CLEAR_FORGET)


class Addon:
    """Serves the status page whether the bridge runs or not, as users have no shell to ask."""

    def __init__(self, surroundings: Surroundings) -> None:
        self._surroundings = surroundings
        self._file = surroundings.config_dir / configuration.FILE
        self._files_as_read: Fingerprint = frozenset()
        self._left_out: frozenset[str] = frozenset()
        self._notes = Notes(uses_file=os.path.lexists(self._file))
        self._app: App | None = None
        self._knows_broker = False
        self._log = logs.Log("configuration")

    async def run(self, stop: asyncio.Event) -> None:
        async with running([self._page(), self._list_ports()]):
            loaded = await self._wait_for_configuration(stop)
            if loaded and self._surroundings.forget:
                # The field stays filled in. A bridge that ran now could store a new address,
                # and the next start would drop that too.
                await self._forget(loaded.settings)
                await stop.wait()
            elif loaded:
                await self._run_bridge(loaded, stop)

    async def show_failure(self, text: str, stop: asyncio.Event, seconds: float) -> None:
        self._notes.failure = text
        async with running([self._page()]):
            await is_set_within(stop, seconds)

    # For the page's routes.

    @property
    def id(self) -> str:
        return self._app.id if self._app else ""

    @property
    def unknown_devices(self) -> Counters:
        return self._app.unknown_devices if self._app else Counters()

    @property
    def devices(self) -> Mapping[str, Device]:
        return self._app.devices if self._app else {}

    def health(self) -> Health:
        if self._app is None:
            return Health("", False, "the bridge is not running", ())
        health = self._app.health()
        return health if self._knows_broker else health._replace(broker_url="")

    async def _page(self) -> None:
        # Home Assistant has done the login for all that comes from this peer.
        access = Access(only_peer=self._surroundings.peer, trusts_all=True)
        await serve(self._surroundings.listen, self, access, self._notes.render)

    async def _list_ports(self) -> None:
        while True:
            with suppress(OSError, TypeError):  # pyserial, if an adapter goes while it looks
                self._notes.ports = await in_thread(list_ports)
            await asyncio.sleep(LOOK_EVERY)

    async def _wait_for_configuration(self, stop: asyncio.Event) -> Configuration | None:
        while not stop.is_set():
            try:
                return await in_thread(self._load)
            except ConfigError as error:
                errors = str(error).splitlines()
            if errors != self._notes.errors:
                for line in errors:
                    self._log.error("%s", line)
            self._notes.errors = errors
            await is_set_within(stop, LOOK_EVERY)
        return None

    def _load(self) -> Configuration:
        """Blocks; raises ConfigError."""
        data, notes = self._surroundings.data, self._notes
        self._files_as_read = configuration.fingerprint(self._surroundings.config_dir)
        uses_file = os.path.lexists(self._file)
        if self._app is None:
            notes.uses_file = uses_file  # so that the errors, if any, are shown as that file's
        if uses_file:
            loaded = configuration.from_file(self._file, data)
        else:
            loaded = configuration.from_form(data, self._surroundings.config_dir)
        if loaded.entry_errors != notes.entry_errors:
            for line in loaded.entry_errors:
                self._log.error("%s", line)
        self._left_out, notes.entry_errors = loaded.left_out, loaded.entry_errors
        notes.uses_file = uses_file
        notes.errors, notes.warnings = (), loaded.settings.warnings
        notes.has_devices = bool(loaded.settings.devices)
        return loaded

    async def _forget(self, settings: Settings) -> None:
        try:
            lines = await in_thread(partial(forget_device, settings, self._surroundings.forget))
        except BridgeError as error:
            lines = [f"nothing was forgotten: {error}"]
        for line in (*lines, CLEAR_FORGET):
            logs.Log("forget").warning("%s", line.strip())
        self._notes.forgotten = lines

    async def _run_bridge(self, loaded: Configuration, stop: asyncio.Event) -> None:
        settings = loaded.settings
        logs.set_up(self._surroundings.log_level, settings.broker.password)
        self._log.info("from %s", self._file if self._notes.uses_file else "the add-on's form")
        for warning in settings.warnings:
            self._log.warning("%s", warning)
        self._knows_broker = loaded.names_broker
        app = App(settings, None if loaded.names_broker else partial(self._broker, settings))
        app.publisher.wrong_devices = self._left_out

        async def apply(devices: Sequence[DeviceSettings]) -> list[str]:
            app.publisher.wrong_devices = self._left_out
            return await app.supervisor.apply(devices)

        reloader = Reloader(self._file, settings, apply, lambda: self._load().settings)
        self._app = app
        try:
            async with running([self._reload_at_changes(reloader)]):
                await app.run(stop, reloader)
        finally:
            self._app = None  # so that no old value stays on the page

    async def _reload_at_changes(self, reloader: Reloader) -> None:
        """Only when two looks agree, as a file that comes over the network is written in parts."""
        look = partial(configuration.fingerprint, self._surroundings.config_dir)
        files = self._files_as_read
        while True:
            await asyncio.sleep(LOOK_EVERY)
            files_before, files = files, await in_thread(look)
            if files == files_before != self._files_as_read:
                try:
                    report = (await reloader.reload()).splitlines()[1:]
                except BridgeError as error:
                    report, self._notes.errors = [], str(error).splitlines()
                self._notes.reloaded = [line for line in report if line not in self._notes.warnings]

    async def _broker(self, settings: Settings) -> Broker:
        """Asked before each attempt to connect, as a reinstalled broker has a new password."""
        url, token = self._surroundings.supervisor_url, os.environ.get("SUPERVISOR_TOKEN", "")
        broker = await in_thread(partial(ask_for_broker, url, token, settings.broker))
        logs.set_up(self._surroundings.log_level, broker.password)
        self._knows_broker = True
        return broker
