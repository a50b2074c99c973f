"""Discovery messages, and a record of all retained topics, so that they can be cleared later."""

import asyncio
from collections.abc import Iterable, Sequence
from functools import partial

import orjson

from bridge.config.settings import Settings
from bridge.device import Description
from bridge.drivers import Auto
from bridge.model.readings import Json
from bridge.mqtt.homeassistant.discovery import bridge_config, device_config
from bridge.mqtt.publish.outgoing import Outgoing
from bridge.mqtt.topics import Topics
from bridge.store.store import Memory

# Home Assistant logs an error for each entity that still exists when its state topic is cleared.
ENTITIES_GONE_AFTER = 2.0


class Announcements:
    """Sends discovery messages, and clears the retained topics that are no longer wanted."""

    def __init__(
        self, settings: Settings, topics: Topics, memory: Memory, outgoing: Outgoing
    ) -> None:
        self._settings = settings
        self._topics = topics
        self._memory = memory
        self._outgoing = outgoing
        self._wanted: set[str] = set()
        self._second_step: asyncio.TimerHandle | None = None

    @property
    def is_clearing(self) -> bool:
        return self._second_step is not None

    @property
    def _recorded(self) -> list[str]:
        """The retained topics, other than discovery's, that have not been cleared."""
        return self._memory.get("topics") or []

    @property
    def _configs(self) -> dict[str, dict[str, str]]:
        """By discovery topic, the platform of each component that it has ever had."""
        return self._memory.get("configs") or {}

    def announce_bridge(self) -> None:
        if self._settings.discovery:
            config = bridge_config(self._topics, self._settings.page_url)
            self.announce(self._topics.discovery(None), config)

    def announce_device(self, device: Description) -> None:
        # Home Assistant makes lasting entity ids from the first name, so wait for the scan's.
        if self._settings.discovery and device.settings.driver is not Auto:
            config = device_config(self._topics, device, self._settings.page_url)
            self.announce(self._topics.discovery(device.settings.id), config)

    def announce(self, topic: str, config: Json) -> None:
        """A component that is merely left out would stay, so each former one becomes a stub."""
        former = self._configs.get(topic, {})
        # Home Assistant takes a key with another platform for another component, and removes the
        # old one only for a stub. So the stub keeps the key, and the new one gets its own.
        present: Json = {}
        for key, component in config["components"].items():
            has_changed = former.get(key, component["platform"]) != component["platform"]
            present[f"{key}-{component['platform']}" if has_changed else key] = component
        stubs = {key: {"platform": platform} for key, platform in former.items()}
        # New ones go first. Home Assistant 2025.4 drops all that follows a component which it is
        # still setting up, as it is when a first sample comes just after the first announcement.
        new = dict.fromkeys(key for key in present if key not in former)
        components: Json = new | stubs | present
        if self._outgoing.retain(topic, orjson.dumps(config | {"components": components})):
            platforms = {key: component["platform"] for key, component in components.items()}
            self._memory.note(configs=self._configs | {topic: platforms})

    def keep_only(self, owners: Sequence[str | None]) -> None:
        """Clear the topics of all but these devices. None stands for the bridge itself."""
        wanted = {topic for owner in owners for topic in self._topics.retained(owner)}
        configs = map(self._topics.discovery, owners) if self._settings.discovery else ()
        self._wanted = wanted.union(configs)
        self._memory.note(topics=sorted(wanted.union(self._recorded)))
        stale_configs = self._configs.keys() - self._wanted
        self.stop()
        self._clear(stale_configs)
        if stale := [topic for topic in self._recorded if topic not in wanted]:
            delay = ENTITIES_GONE_AFTER if stale_configs else 0
            self._second_step = asyncio.get_running_loop().call_later(delay, self._clear, stale)

    def stop(self) -> None:
        if self._second_step:
            self._second_step.cancel()
            self._second_step = None

    def _clear(self, topics: Iterable[str]) -> None:
        self._second_step = None
        for topic in topics:
            self._outgoing.retain(topic, b"", partial(self._forget, topic))

    def _forget(self, topic: str) -> None:
        if topic not in self._wanted:  # else a reload has brought it back meanwhile
            self._memory.note(
                configs={other: parts for other, parts in self._configs.items() if other != topic},
                topics=[other for other in self._recorded if other != topic],
            )
