"""What the page learns from a device about its port."""

import asyncio

from bridge import config
from bridge.device import Listener, create_device
from bridge.model.counters import Counters
from bridge.ports.bus import Bus
from bridge.store.store import Store


def test_a_snapshot_has_the_problems_of_the_bus_but_not_the_ports_failure_twice():
    async def problems():
        keys = {"driver": "pst20", "port": "/dev/absent"}
        [settings] = config.from_mapping({"devices": {"a": keys}}).devices
        bus = Bus(settings.port, settings.line)
        device = create_device(settings, bus, Store(None), Counters(), Listener())
        bus.problems.report("port", "cannot be opened")
        bus.problems.report("master", "a second master")
        return device.snapshot().problems

    assert asyncio.run(problems()) == ["a second master"]
