"""What a reload says about the keys that it cannot apply."""

import asyncio

import pytest

from bridge import config
from bridge.runtime.reload import Reloader

DEVICES = "devices: {dev: {driver: pst20, port: /dev/ttyX}}\n"
A, B, NEW_B = "'wss://a/?token=1'", "'wss://b/?token=1'", "'wss://b/?token=2'"


@pytest.mark.parametrize(
    ("old", "new", "warnings"),
    [
        (f"url: {B}", f"url: {B}", []),
        (f"url: {B}", f"url: {NEW_B}", ["needs a restart: mqtt.url"]),
        (f"url: [{A}, {B}]", f"url: [{A}, {NEW_B}]", ["needs a restart: mqtt.url"]),
        (f"url: [{A}, {B}]", f"url: [{A}, {B}], keepalive: 9", ["needs a restart: mqtt.keepalive"]),
    ],
    ids=["same", "token", "token of a second node", "another key"],
)
def test_a_change_of_the_broker_needs_a_restart(tmp_path, old, new, warnings):
    async def apply(_devices):
        return []

    path = tmp_path / "config.yaml"
    path.write_text(f"mqtt: {{{old}}}\n{DEVICES}")
    reloader = Reloader(path, config.load(path), apply)
    path.write_text(f"mqtt: {{{new}}}\n{DEVICES}")
    report = asyncio.run(reloader.reload()).splitlines()
    assert report == ["reloaded", "no device has changed", *warnings]
