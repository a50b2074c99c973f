"""The times and sizes of batches, for reads whose true times are known."""

import asyncio
import json
import random
from datetime import datetime
from types import SimpleNamespace

import pytest

from bridge.device.pace import Pace
from bridge.model.counters import Counters
from bridge.model.payloads import SampleEncoder
from bridge.model.readings import Sample
from bridge.mqtt.publish import batch_topic
from bridge.mqtt.publish.batch_topic import BatchTopic

EPOCH = 1.8e9


class Broker:
    def __init__(self, limit=10**9):
        self.limit, self.payloads = limit, []

    def max_payload(self, _topic):
        return self.limit

    def offer(self, _topic, payload):
        self.payloads.append(payload)
        return True


def published(reads, broker):
    """Add each (samples, arrived, spacing), and flush. Return the samples and the drops."""

    async def run():
        settings, outgoing = SimpleNamespace(id="dev", batch=60), SimpleNamespace(connection=broker)
        batch = BatchTopic("batch", settings, SampleEncoder(), outgoing, counters)
        for read in reads:
            batch.add(*read)
        batch.flush()

    counters = Counters()
    asyncio.run(run())
    samples = [sample for payload in broker.payloads for sample in json.loads(payload)]
    return samples, counters.dropped["batch"]


def time_of(sample):
    return datetime.fromisoformat(sample["time"]).timestamp() - EPOCH


def reads_of(rate, handed_over_every, size=128):
    """Twenty seconds of an instrument, read as a device with `batch: 100ms` reads it."""
    pace, chance = Pace(), random.Random(rate)
    due = [0.0037 + n / (rate * 1.001) for n in range(20 * rate)]
    now, count, period = 0.0, 0, 0
    while count < len(due):
        step = max(period, handed_over_every)
        now = (max(now, due[count]) // step + 1) * step if step else max(now, due[count])
        now += chance.expovariate(1000)  # the process wakes late
        samples = [Sample({"true": at}) for at in due[count : count + rate] if at <= now]
        count += len(samples)
        yield samples, EPOCH + now, pace.note(samples, count * size, now)
        period = pace.read_period(0.1, 1)


@pytest.mark.parametrize("rate", [1, 10, 25, 40, 50, 100, 400])
@pytest.mark.parametrize("handed_over_every", [0, 0.01])
def test_nine_times_in_ten_are_within_15_ms_and_none_goes_backwards(rate, handed_over_every):
    samples, _ = published(reads_of(rate, handed_over_every), Broker())
    times = list(map(time_of, samples))

    assert (len(samples), times) == (20 * rate, sorted(set(times)))
    near = [abs(time_of(sample) - sample["true"]) <= 0.015 for sample in samples]
    assert sum(near) >= 0.9 * len(near)


@pytest.mark.parametrize(
    ("rate", "size", "batch", "period"),
    [
        (100, 128, 0.1, 0.1),
        (100, 128, 60, 0.1),
        (100, 128, 0.25, 0.25 / 3),
        (100, 460, 10, 10 / 225),  # a full line at 460800 baud
        (100, 128, 0.01, 0),
        (25, 128, 0.1, 0),
    ],
)
def test_a_port_is_read_often_enough_for_its_buffer_and_for_true_times(rate, size, batch, period):
    pace = Pace()
    for n in range(1, 3 * rate):
        pace.note([Sample({})], n * size, n / rate)
    assert pace.read_period(batch, 1) == pytest.approx(period)


def test_different_messages_of_a_slow_instrument_are_not_spread_out():
    pace, burst = Pace(), [Sample({"wind": 1.0}), Sample({"depth": 1.0})]
    assert [pace.note(burst, 80 * second, second) for second in range(4)] == [0] * 4


def test_samples_that_came_together_get_times_of_their_own_while_those_are_near_the_truth():
    samples, _ = published([([Sample({})] * 20, EPOCH, 0)], Broker())
    assert [round(time_of(sample) * 1000) for sample in samples] == [*range(15), *[14] * 5]


def test_times_follow_a_clock_that_is_set_but_not_one_that_trembles():
    reads = [([Sample({})], EPOCH + at, 0) for at in (10, 9.75, 10.5, 2)]
    assert list(map(time_of, published(reads, Broker())[0])) == [10, 10, 10.5, 2]


@pytest.mark.parametrize("whose", ["the broker's", "ours"])
def test_a_batch_keeps_to_the_limit_and_counts_each_sample_that_it_drops(monkeypatch, whose):
    broker = Broker(500) if whose != "ours" else Broker()
    monkeypatch.setattr(batch_topic, "MAX_BYTES", 500 if whose == "ours" else 10**6)
    reads = [([Sample({"n": n, "word": "é"})], EPOCH, 0) for n in range(100, 150)]
    samples, dropped = published(reads, broker)

    assert 440 < len(broker.payloads[0]) <= 500
    assert [(s["n"], s["word"]) for s in samples] == [(n, "é") for n in range(100 + dropped, 150)]
