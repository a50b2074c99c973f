"""The command that starts each contender."""

import sys
from collections.abc import Sequence
from pathlib import Path

import yaml

from . import node_red
from .cases import Case, Contender, Feed
from .common import BRIDGE_ID, LOOPBACK, device_id
from .cycles import CYCLE_SIZE


def command(
    case: Case, ports: Sequence[str], broker_port: int, folder: Path, wrapper: Sequence[str]
) -> list[str]:
    if case.contender.is_node_red:
        by_label = case.contender is Contender.NODE_RED_BY_CR
        return node_red.command(ports, broker_port, folder, by_label=by_label)
    if case.contender is Contender.FLOOR:
        arguments = [str(broker_port), str(CYCLE_SIZE), *ports]
        return [sys.executable, "-m", "tools.bench.floor", *arguments]

    configuration = folder / "config.yaml"
    settings = {
        "bridge": {"id": BRIDGE_ID, "state_dir": str(folder / "state")},
        "mqtt": {"url": f"mqtt://{LOOPBACK}:{broker_port}"},
        "devices": {device_id(i): _device(case, i, port) for i, port in enumerate(ports)},
    }
    configuration.write_text(yaml.safe_dump(settings, sort_keys=False))
    bridge = [sys.executable, "-m", "bridge", "run", "-c", str(configuration)]
    prefix = [word.replace("{case}", case.name) for word in wrapper]
    if case.descriptor_limit:
        prefix = ["sh", "-c", f'ulimit -Sn {case.descriptor_limit} && exec "$@"', "sh", *prefix]
    return [*prefix, *bridge]


def _device(case: Case, index: int, port: str) -> dict[str, object]:
    device = {"port": port, "stream": case.stream, "aggregate": "mean" if case.mean else "last"}
    if case.feed is Feed.BUS:
        return {"driver": "pst20", "address": index, "poll": 0, **device}
    return {"driver": "pss8", **device}
