"""`driver: auto`: a device that scans its port, and stores what it finds.

Every bridge imports this module. The scanner and the profiles are imported at the first scan.
"""

import asyncio
import importlib
import math
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from typing import TYPE_CHECKING

from bridge import config
from bridge.config.settings import DeviceSettings
from bridge.device import Description, Listener, Snapshot
from bridge.drivers import Auto
from bridge.model.counters import Counters
from bridge.model.errors import BridgeError, PortError
from bridge.model.readings import Json
from bridge.model.requests import CommandRequest, refusal_of, result_in_words
from bridge.model.text import printable
from bridge.ports.bus import Bus
from bridge.store.store import Memory
from bridge.support.logs import Log
from bridge.support.tasks import running
from bridge.support.waiting import in_thread

if TYPE_CHECKING:
    from bridge.scan.scanner import Progress

SCANNING = "scanning its port for an instrument"
NOTHING_FOUND = "no instrument answered the scan. Check the power and the wires, and swap A and B."
NOT_SURE = "the scan cannot name the instrument."
SEE_DRAFT = "The log has a draft profile for it."
DRAFT = "a draft profile. Check it, save it as a file, and name that as the device's `driver`:"
TRY_AGAIN = "To scan again, reload or restart the bridge, or plug the adapter in again"


def resolved(settings: DeviceSettings, scanned: Callable[[str], Memory]) -> DeviceSettings:
    """The settings of what a scan has found for this device, if there is any."""
    if settings.driver is Auto and (found := _stored(settings, scanned(settings.id))):
        with suppress(config.ConfigError):  # the ScanningDevice reports it
            return config.with_found(settings, found)
    return settings


def check_against_scan(settings: DeviceSettings, scanned: Memory) -> None:
    """Raises ConfigError for keys, such as `readings`, that do not suit the instrument found."""
    if found := _stored(settings, scanned):
        config.with_found(settings, found)


def _stored(settings: DeviceSettings, scanned: Memory) -> Json | None:
    return scanned.get("found") if scanned.get("port") == settings.port else None


class ScanningDevice:
    """Stays offline. Once it calls `on_found`, the supervisor puts the real device in its place."""

    is_heard = False
    silence_limit = math.inf  # a scan is mostly silence
    read_period = 0.0

    def __init__(
        self,
        settings: DeviceSettings,
        bus: Bus,
        scanned: Memory,
        counters: Counters,
        listener: Listener,
        on_found: Callable[[], None],
    ) -> None:
        self._settings = settings
        self._bus = bus
        self._scanned = scanned
        self._counters = counters
        self._listener = listener
        self._on_found = on_found
        self._log = Log(settings.id)
        self._description = Description(settings, {}, {}, ())
        self._reason = SCANNING
        self._port_failure: str | None = None
        self._last_result: Json | None = None
        self._is_scanning = False
        self._should_scan, self._stopped = asyncio.Event(), asyncio.Event()
        listener.described(self._description)
        bus.join(self)

    async def run(self) -> None:
        async with running([self._search()]):
            await self._stopped.wait()
        self._bus.leave(self)

    def stop(self, why: str, grace: float) -> None:
        self._stopped.set()

    def submit(self, name: str, request: CommandRequest) -> asyncio.Future[Json]:
        why = request.flaw or f"the device is offline: {self._port_failure or self._reason}"
        self._last_result = refusal_of(name, request, why)
        self._log.info("%s", result_in_words(self._last_result))
        self._listener.result(self._last_result)
        result: asyncio.Future[Json] = asyncio.Future()
        result.set_result(self._last_result)
        return result

    def scan_again(self) -> None:
        if not self._is_scanning and self._bus.opened.is_set():
            self._should_scan.set()

    def watched(
        self, on_bytes: Callable[[bool, bytes], None], explain: Callable[[str], None]
    ) -> AbstractContextManager[None]:
        return self._bus.watched(on_bytes)

    def snapshot(self) -> Snapshot:
        return Snapshot(
            description=self._description,
            online=False,
            line=self._bus.line,
            values={},
            quality={},
            counters=self._counters,
            problems=[f"offline: {self._port_failure or self._reason}"],
            last_result=self._last_result,
        )

    def port_opened(self, *, again: bool) -> None:
        self._port_failure = None
        self._should_scan.set()

    def port_failed(self, error: PortError) -> None:
        self._port_failure = f"its port {error}"  # the bus has logged it

    async def _search(self) -> None:
        while not (found := _stored(self._settings, self._scanned)):
            await self._should_scan.wait()
            self._should_scan.clear()
            self._is_scanning = True
            await self._scan()
            self._is_scanning = False
        try:
            config.with_found(self._settings, found)
        except config.ConfigError as errors:
            mistakes = "; ".join(str(errors).splitlines())
            self._give_up(f"the scan found {found['driver']}, for which {mistakes}")
        else:
            self._on_found()

    async def _scan(self) -> None:
        """Store the first instrument that is found, or else say why there is none."""
        self._reason = SCANNING
        self._log.info(SCANNING)
        # In threads, as the other devices would stand still for a second on a small gateway.
        await in_thread(lambda: importlib.import_module("bridge.scan.scanner"))
        from bridge.scan.findings import UnnamedError, as_yaml
        from bridge.scan.plan import shipped_profiles
        from bridge.scan.scanner import Scanner

        profiles = await in_thread(shipped_profiles)
        scanner = Scanner(self._bus, self._settings.line, profiles, self._show)
        try:
            found = await scanner.run(thorough=False)
        except UnnamedError as error:
            if draft := error.draft:
                self._give_up(f"{NOT_SURE} {error}\n{SEE_DRAFT} {TRY_AGAIN}")
                self._log.warning("%s\n%s", DRAFT, draft.rstrip())
            else:
                self._give_up(f"{NOT_SURE} {error}\n{TRY_AGAIN}")
            return
        except PortError as error:
            self.port_failed(error)
            return
        except BridgeError as error:
            self._give_up(f"{error} {TRY_AGAIN}")
            return
        if not found:
            self._give_up(f"{NOTHING_FOUND} {TRY_AGAIN}")
            return
        if earlier := self._scanned.get("found"):
            where = printable(self._scanned.get("port"), 200)
            self._log.warning("dropped what a scan had found on %s: %s", where, earlier)
        self._scanned.note(port=self._settings.port, found=found[0])
        count = f"{len(found)} instruments, and runs the first" if found[1:] else found[0]["driver"]
        yaml = as_yaml(found, self._settings.port, self._settings)
        for each in scanner.unnamed:  # on the same bus
            self._log.warning("%s", each.in_words(self._settings.port))
        self._log.info("the scan found %s. As a configuration:\n%s", count, yaml)

    def _show(self, progress: "Progress") -> None:
        if not self._reason.startswith(f"{SCANNING}: {progress.what}"):
            self._log.debug("%s", progress)
        self._reason = f"{SCANNING}: {progress}"

    def _give_up(self, reason: str) -> None:
        self._reason = reason
        self._log.warning("offline: %s", reason)
