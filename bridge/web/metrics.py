"""`/metrics`. A reading that is null has no sample, so an old value is never scraped as new."""

from collections.abc import Iterable, Iterator, Sequence

from prometheus_client import ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from bridge.device import Snapshot
from bridge.model.counters import DROPPED, REJECTED, Counters
from bridge.model.payloads import round_values

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
TOTALS = {
    "frames": "Samples decoded",
    "received_bytes": "Bytes received",
    "timeouts": "Requests that got no reply",
    "reconnects": "Times the port was opened again",
    "restarts": "Times the device was restarted after a bug",
}
BREAKDOWNS = {
    "rejected": ("reason", REJECTED, "Frames rejected; for stray_bytes, bytes"),
    "dropped": ("kind", DROPPED, "Items dropped at a limit"),
}
_PROCESS = ProcessCollector(registry=None)


class _One(Collector):
    def __init__(self, family: Metric) -> None:
        self._family = family

    def collect(self) -> Iterable[Metric]:
        return [self._family]


def render(
    devices: Sequence[Snapshot], unknown_devices: Counters, is_connected: bool
) -> Iterator[bytes]:
    connected = _gauge("broker_connected", "Whether the bridge is connected to its broker")
    connected.add_metric([], is_connected)
    for family in (
        connected,
        *_gauges(devices),
        *_counters(devices, unknown_devices),
        *_PROCESS.collect(),
    ):
        yield generate_latest(_One(family))


def _gauge(name: str, documentation: str, *labels: str) -> GaugeMetricFamily:
    return GaugeMetricFamily(f"instrument2mqtt_{name}", documentation, labels=labels)


def _gauges(devices: Sequence[Snapshot]) -> list[Metric]:
    up = _gauge("device_up", "1 while the instrument is online", "device")
    numbers = _gauge("reading", "The newest value; 1 or 0 for a flag", "device", "key", "unit")
    words = _gauge("reading_word", "1; the label `word` holds the value", "device", "key", "word")
    quality = _gauge(
        "reading_quality", "1 while a reading has this mark", "device", "key", "quality"
    )
    for device in devices:
        device_id, readings = device.description.settings.id, device.description.readings
        up.add_metric([device_id], device.online)
        for key, value in round_values(device.values, readings.get).items():
            if isinstance(value, str):
                words.add_metric([device_id, key, value], 1)
            elif value is not None:
                numbers.add_metric([device_id, key, readings[key].unit or ""], value)
        for key, flagged in device.quality.items():
            quality.add_metric([device_id, key, flagged], 1)
    return [up, numbers, words, quality]


def _counters(devices: Sequence[Snapshot], unknown_devices: Counters) -> Iterator[Metric]:
    owners = {device.description.settings.id: device.counters for device in devices}
    for name, documentation in TOTALS.items():
        family = CounterMetricFamily(f"instrument2mqtt_{name}", documentation, labels=["device"])
        for owner, counters in owners.items():
            family.add_metric([owner], getattr(counters, name))
        yield family
    for name, (label, kinds, documentation) in BREAKDOWNS.items():
        labels = ["device", label]
        family = CounterMetricFamily(f"instrument2mqtt_{name}", documentation, labels=labels)
        others = {"": unknown_devices} if kinds is DROPPED else {}
        for owner, counters in (owners | others).items():
            for kind, count in (dict.fromkeys(kinds, 0) | getattr(counters, name)).items():
                family.add_metric([owner, kind], count)
        yield family
