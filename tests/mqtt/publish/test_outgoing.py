"""What waits for a broker that is slow or away."""

import asyncio
import json

import pytest

from bridge.device import State
from bridge.model.counters import Counters
from bridge.mqtt.client.reasons import TOO_LARGE
from bridge.mqtt.publish import outgoing as outgoing_module
from bridge.mqtt.publish.device_output import StateTopic
from bridge.mqtt.publish.outgoing import Outgoing
from bridge.support.logs import Log
from harness.client_rig import in_loop, until

WELL = State({"fault": False, "status": 1}, {})
FAULTY = State({"fault": True, "status": 9}, {"fault": True, "status": 8})
OFFLINE = State({"fault": None, "status": None}, {})


class Broker:
    """Acknowledges only when it is told to."""

    def __init__(self, outgoing, window=20):
        self.outgoing, self.window = outgoing, window
        self.in_flight, self.taken = [], []
        outgoing.attach(self)

    @property
    def has_room(self):
        return len(self.in_flight) < self.window

    def deliver(self, topic, payload, on_answer, retain):
        self.in_flight.append((payload, on_answer))

    def acknowledge(self, count=100):
        while self.in_flight and (count := count - 1) >= 0:
            payload, on_answer = self.in_flight.pop(0)
            self.taken.append(json.loads(payload))
            on_answer(None)
            self.outgoing.send()
        return self.taken

    def refuse(self, why="quota exceeded"):
        refused, self.in_flight = self.in_flight, []
        for _, on_answer in refused:
            on_answer(why)
        self.outgoing.send()


@pytest.fixture
def outgoing():
    return Outgoing(Log("broker"))


@pytest.mark.parametrize("was_in_flight", [True, False])
@pytest.mark.parametrize(
    ("newest", "shown"), [(WELL, FAULTY.fields), (OFFLINE, {"fault": True, "status": 8})]
)
def test_a_fault_that_the_broker_missed_is_shown_once(outgoing, was_in_flight, newest, shown):
    topic = StateTopic("state", outgoing, Counters())
    if was_in_flight:
        Broker(outgoing)
    for state in (FAULTY, WELL, newest):
        topic.publish(state)
    broker = Broker(outgoing)
    topic.send()

    assert json.dumps(broker.acknowledge()) == json.dumps([shown, newest.fields])


def test_a_slow_broker_sees_a_fault_once_and_gets_only_the_newest_state(outgoing):
    counters = Counters()
    topic, broker = StateTopic("state", outgoing, counters), Broker(outgoing)
    for state in (FAULTY, OFFLINE, WELL):
        topic.publish(state)

    assert (broker.acknowledge(), counters.dropped) == ([FAULTY.fields, WELL.fields], {"state": 1})


def test_a_flood_of_states_does_not_hold_a_result_up(outgoing):
    broker = Broker(outgoing)
    for round_ in range(30):
        for device in range(50):
            outgoing.retain(f"{device}/state", b"0")
        if round_ == 1:
            outgoing.add_result("result", b"1", Counters())
        broker.acknowledge(1)

    assert 1 in broker.taken


@pytest.fixture
def soon(monkeypatch):
    monkeypatch.setattr(outgoing_module, "FIRST_RETRY", 0.001)


@in_loop
async def test_the_newest_of_what_was_refused_is_sent_again_with_availability_last(soon, outgoing):
    broker, done = Broker(outgoing), []
    for number, topic in enumerate(["b/availability", "b/d/availability", "b/d/state", "b/info"]):
        outgoing.retain(topic, b"%d" % number, lambda topic=topic: done.append(topic))
    outgoing.retain("b/info", b"4")
    broker.refuse()
    broker.refuse()
    outgoing.retain("b/d/state", b"5")
    broker.refuse()
    assert not outgoing.is_empty  # or a refused `offline` would be followed by a goodbye

    await until(lambda: broker.in_flight)
    assert (broker.acknowledge(), outgoing.is_empty) == ([5, 4, 1, 0], True)
    assert done == ["b/d/availability", "b/availability"]


@in_loop
async def test_retries_back_off_until_the_broker_changes_its_mind(soon, outgoing, monkeypatch):
    monkeypatch.setattr(outgoing_module, "LONGEST_RETRY", 0.004)
    broker, delays = Broker(outgoing), []
    monkeypatch.setattr(outgoing, "_retry_within", delays.append)
    outgoing.retain("info", b"1")
    for _ in range(4):
        broker.refuse()
        outgoing._send_refused()
    outgoing.retain("state", b"2")
    broker.refuse()

    assert delays == [0.001, 0.002, 0.004, 0.004, 0.004, 0.001]


@pytest.mark.parametrize("why", [TOO_LARGE, "not authorized"])
@in_loop
async def test_nothing_too_large_or_of_an_old_connection_is_sent_again(soon, outgoing, why):
    broker = Broker(outgoing)
    outgoing.retain("info", b"1")
    broker.refuse(why)
    if why != TOO_LARGE:
        broker = Broker(outgoing)
    await asyncio.sleep(0.02)

    assert (broker.in_flight, outgoing.is_empty) == ([], True)
