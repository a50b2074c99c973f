"""The names and places that the parts of the benchmark agree on."""

from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
CACHE = ROOT / ".cache"
LOOPBACK = "127.0.0.1"
BRIDGE_ID = "bench"
BASE_TOPIC = f"instrument2mqtt/{BRIDGE_ID}"


class BenchError(Exception):
    """A case could not be measured."""


def device_id(index: int) -> str:
    return f"unit{index}"


def stream_topic(index: int) -> str:
    return f"{BASE_TOPIC}/{device_id(index)}/stream"
