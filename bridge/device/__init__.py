"""One instrument's life. The rest of the bridge sees only the names that are listed here."""

from functools import lru_cache, partial

from bridge.config.settings import DeviceSettings
from bridge.device.adjustments import Adjustments
from bridge.device.interface import Description, Device, Listener, Snapshot, State
from bridge.device.listening import ListeningDevice, OnDemandDevice
from bridge.device.polling import PolledDevice
from bridge.model.counters import Counters
from bridge.model.ranges import MAX_KEYS
from bridge.model.readings import Describe
from bridge.ports.bus import Bus
from bridge.ports.link import Link
from bridge.store.store import Store

__all__ = ["Description", "Device", "Listener", "Snapshot", "State", "create_device", "describer"]


def create_device(
    settings: DeviceSettings, bus: Bus, store: Store, counters: Counters, listener: Listener
) -> Device:
    """The device joins `bus` at once, and leaves it when its `run` ends."""
    link = Link(
        bus,
        counters,
        timeout=settings.timeout,
        pause=settings.pause,
        open_delay=settings.open_delay,
        is_listening=not settings.driver.is_polled,
    )
    listening = OnDemandDevice if settings.on_demand else ListeningDevice
    kind = PolledDevice if settings.driver.is_polled else listening
    return kind(settings, link, store, listener)


def describer(settings: DeviceSettings) -> Describe:
    """For the keys of a device's samples: each reading, as the user's `readings` has changed it."""
    describe = partial(settings.driver.reading, options=settings.options)
    return lru_cache(MAX_KEYS)(Adjustments(settings.readings, describe).describe)
