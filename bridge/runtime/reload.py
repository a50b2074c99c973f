"""Reading the configuration again, on SIGHUP or for the `reload` command."""

import asyncio
import signal
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import fields
from functools import partial
from pathlib import Path

from bridge import config
from bridge.config.settings import Broker, DeviceSettings, Settings
from bridge.model.errors import BridgeError, UsageError
from bridge.support.logs import Log
from bridge.support.waiting import in_thread

RELOADED = "reloaded"
NOT_RELOADED = "not reloaded; the bridge keeps its old configuration"
REPLACED = (
    "an editor has replaced the file, but this container still sees the old one; restart the "
    "container, and mount the file's folder instead of the file"
)
# By field of the settings, where its key has another name.
_KEYS = {
    "id": "bridge.id",
    "state_dir": "bridge.state_dir",
    "history_limit": "bridge.history_limit_mb",
    "base_topic": "mqtt.base_topic",
    "discovery": "homeassistant.discovery",
    "discovery_prefix": "homeassistant.prefix",
    "page_url": "http",
    "http_password": "http.password",
}
_PARTS_OF_URL = ("host", "port", "websocket_path", "other_nodes")


class Reloader:
    """Hands the file's devices to `Supervisor.apply`, and says what has changed."""

    def __init__(
        self,
        path: Path,
        settings: Settings,
        apply: Callable[[Sequence[DeviceSettings]], Awaitable[Sequence[str]]],
        load: Callable[[], Settings] | None = None,
    ) -> None:
        self._load = load or partial(config.load, path)
        self.path = path
        self._at_start = settings
        self._devices = settings.devices
        self._apply = apply
        self._log = Log("reload")
        self._one_at_a_time = asyncio.Lock()

    async def run(self) -> None:
        signalled = asyncio.Event()
        asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, signalled.set)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGHUP])  # see `hold_signal`
        while await signalled.wait():
            signalled.clear()
            with suppress(BridgeError):  # it is in the log
                await self.reload()

    async def reload(self) -> str:
        """Return the report. Raises UsageError if the file is wrong, with nothing changed."""
        async with self._one_at_a_time:
            try:
                settings = await self._read()
                stored = await self._apply(settings.devices)
            except UsageError as errors:
                for line in (NOT_RELOADED, *str(errors).splitlines()):
                    self._log.error("%s", line)
                raise UsageError(f"{NOT_RELOADED}\n{errors}") from None
            changes = list(_changes(self._devices, settings.devices)) or ["no device has changed"]
            self._devices = settings.devices
        warnings = list(settings.warnings)
        if _is_replaced(self.path):
            warnings.append(REPLACED)
        if keys := ", ".join(dict.fromkeys(_changed_keys(self._at_start, settings))):
            warnings.append(f"needs a restart: {keys}")
        self._log.info("%s: %s", RELOADED, "; ".join(changes))
        for warning in warnings:
            self._log.warning("%s", warning)
        return "\n".join([RELOADED, *changes, *stored, *warnings])

    async def _read(self) -> Settings:
        try:
            return await in_thread(self._load)
        except UsageError:
            raise
        except Exception:  # nothing has changed yet, so the bridge need not end
            self._log.exception("cannot read the file, because of a bug; please report it")
            raise UsageError("this is a bug in the bridge; its log has the details") from None


def hold_signal() -> None:
    """Keep SIGHUP waiting until a reloader runs, since it would otherwise end the process."""
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])


def _is_replaced(path: Path) -> bool:
    """A mount of one file keeps it readable after it has lost its last name."""
    with suppress(OSError):
        return path.stat().st_nlink == 0 and path.is_file()
    return False


def _changes(old: Sequence[DeviceSettings], new: Sequence[DeviceSettings]) -> Iterator[str]:
    before, after = ({device.id: device for device in devices} for devices in (old, new))
    for what, ids in (
        ("added", [name for name in after if name not in before]),
        ("changed", [name for name in after if before.get(name, after[name]) != after[name]]),
        ("removed", [name for name in before if name not in after]),
    ):
        if ids:
            yield f"{what}: {', '.join(ids)}"


def _changed_keys(old: Settings, new: Settings) -> Iterator[str]:
    """The keys outside `devices` that differ. They take effect only at a restart."""
    for name in _differences(old, new):
        if name not in ("devices", "broker"):
            yield _KEYS.get(name, name)
    if _urls(old.broker) != _urls(new.broker):
        yield "mqtt.url"
    for name in _differences(old.broker, new.broker):
        if name not in _PARTS_OF_URL:
            yield f"mqtt.{name}"


def _urls(broker: Broker) -> list[tuple[str, str | None]]:
    """With each path, as `url` leaves out its query, where a token may stand."""
    return [(node.url, node.websocket_path) for node in broker.nodes]


def _differences(old: Settings | Broker, new: Settings | Broker) -> list[str]:
    names = (field.name for field in fields(old) if field.compare)
    return [name for name in names if getattr(old, name) != getattr(new, name)]
