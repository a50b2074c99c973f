"""What an instrument has been seen to send. It is stored, so entities stay while that is off."""

from collections.abc import Callable, Iterable, Mapping

from bridge.model.counters import Counters
from bridge.model.readings import Reading
from bridge.model.text import printable
from bridge.store.store import Memory

MAX_READINGS = 512
# What tells two instruments apart. The firmware does not, as an update changes it.
IDENTIFYING = {"model": "model", "serial": "serial number"}


class Catalog:
    """The identity and the readings of one instrument."""

    def __init__(
        self, memory: Memory, describe: Callable[[str], Reading | None], counters: Counters
    ) -> None:
        self._memory = memory
        self._describe = describe
        self._counters = counters
        self.readings: dict[str, Reading] = {}
        self.identity: dict[str, str] = dict(memory.get("identity") or {})
        self._has_news = False
        self.learn(memory.get("readings") or ())

    def learn(self, keys: Iterable[str]) -> None:
        for key in keys:
            if key in self.readings:
                continue
            if len(self.readings) >= MAX_READINGS:
                self._counters.dropped["readings"] += 1
            elif reading := self._describe(key):
                self.readings[key] = reading
                self._has_news = True

    def differences(self, identity: Mapping[str, str]) -> list[str]:
        """How `identity` shows that this is not the instrument that was here before, in words."""
        return [
            f"{name} {new} instead of {old}"
            for key, name in IDENTIFYING.items()
            if (old := self.identity.get(key))
            and (new := printable(identity.get(key, ""))) not in ("", old)
        ]

    def update(self, identity: Mapping[str, str]) -> bool:
        """Store the driver's `identity`. Return whether that or the readings have changed."""
        kept = {} if self.differences(identity) else self.identity
        known = kept | {key: printable(text) for key, text in identity.items()}
        if not self._has_news and known == self.identity:
            return False
        self.identity, self._has_news = known, False
        self._memory.note(readings=list(self.readings), identity=known)
        return True
