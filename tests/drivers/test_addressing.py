"""The rules of an address change, on a bus that is only a clock and who answers where."""

import asyncio
import logging
import math
from contextlib import suppress
from types import SimpleNamespace

import pytest

from bridge.drivers import addressing
from bridge.drivers.addressing import BusAddress
from bridge.model.errors import (
    BridgeError,
    InstrumentError,
    NoReplyError,
    RefusedError,
    StoreError,
    UnreadableReplyError,
)

REPLY_TIME = 0.02


def fact(current, *candidates, configured=1):
    stored = {"configured": configured, "current": current, "intended": None}
    stored |= {"intended": candidates[0]} if candidates else {}
    return stored | {"earlier": list(candidates[1:])} if candidates[1:] else stored


class Site:
    """It plays the link, the memory and the clock. The instrument is configured at 1."""

    def __init__(self, monkeypatch, stored=None, *, at=1, timeout=1.0):
        monkeypatch.setattr(addressing, "time", self)
        self.now, self.timeout, self.at, self.move = 0.0, timeout, at, (math.inf, None)
        self.delay, self.answer, self.save_time, self.is_full = 0, None, 0, False
        self.facts, self.disk = {"address": stored}, {}
        self.asked, self.sent, self.neighbours = [], [], []
        self.scripted = {}  # by address, what the next questions get: an error, or None for a reply
        self.address = self.address_of("tilt", 1, self)

    def address_of(self, protocol, configured, memory):
        context = SimpleNamespace(link=self, memory=memory, log=logging.getLogger("site"))
        context.neighbours = lambda: self.neighbours
        return BusAddress(protocol, configured, context)

    def add_neighbour(self, current, *candidates, protocol="tilt"):
        memory = {"address": fact(current, *candidates, configured=current)}
        self.neighbours.append(SimpleNamespace(address=self.address_of(protocol, current, memory)))

    def monotonic(self):
        return self.now

    async def pause(self, seconds):
        assert seconds >= 0
        self.now += seconds

    def get(self, key):
        return self.facts[key]

    def note(self, **facts):
        self.facts |= facts

    async def save(self, **facts):
        if self.is_full:
            raise StoreError
        self.now += self.save_time
        self.facts |= facts
        self.disk = dict(self.facts)

    async def probe(self, address):
        self.asked.append(address)
        if self.now >= self.move[0]:
            self.at = self.move[1]
        usual = None if address == self.at else NoReplyError
        error = self.scripted[address].pop(0) if self.scripted.get(address) else usual
        self.now += self.timeout if error else REPLY_TIME
        if error:
            raise error
        return address

    async def send(self, old, new):
        self.sent.append((old, new, self.disk.get("address")))
        if self.answer is not InstrumentError:
            self.move = self.now + self.delay, new
        self.now += self.timeout if self.answer is NoReplyError else REPLY_TIME
        if self.answer:
            raise self.answer

    def change(self, new):
        return asyncio.run(self.address.change(new, self.probe, self.send)).status

    def find(self):
        return asyncio.run(self.address.find(self.probe))

    @property
    def stored(self):
        """What a restart would find, which must be what the bridge uses now."""
        stored = self.facts["address"] or fact(1)
        assert stored == fact(self.address.current, *self.address.candidates)
        return stored


@pytest.fixture
def site(monkeypatch):
    return lambda *stored, **options: Site(monkeypatch, *stored, **options)


def test_the_candidate_is_on_disk_before_it_is_sent(site):
    bus = site()
    assert bus.change(5) == "ok"
    assert (bus.asked, bus.sent, bus.stored) == ([5, 5, 5], [(1, 5, fact(1, 5))], fact(5))


@pytest.mark.parametrize("timeout", [0.1, 0.5, 1])
@pytest.mark.parametrize("answer", [None, NoReplyError])
@pytest.mark.parametrize("delay", [0, 0.7, 2, 3.5, 4.99])
def test_a_move_within_five_seconds_is_ok_with_or_without_an_answer(site, timeout, answer, delay):
    bus = site(timeout=timeout)
    bus.answer, bus.delay = answer, delay
    assert (bus.change(5), bus.stored) == ("ok", fact(5))
    assert bus.now < 2 * timeout + max(delay, timeout) + 2 * timeout + 1


@pytest.mark.parametrize("timeout", [0.01, 0.5, 1, 3])
@pytest.mark.parametrize("answer", [None, NoReplyError])
@pytest.mark.parametrize("noise", [0, 2])
@pytest.mark.parametrize("candidates", [(), (6, 7, 8)])
@pytest.mark.parametrize("falls_silent", [False, True])
def test_the_result_comes_within_ten_seconds(
    site, timeout, answer, noise, candidates, falls_silent
):
    bus = site(fact(1, *candidates), at=(1, *candidates)[-1], timeout=timeout)
    bus.answer, bus.delay, bus.scripted = answer, math.inf, {5: [UnreadableReplyError] * noise}

    async def send(old, new):
        bus.at = None if falls_silent else bus.at
        await bus.send(old, new)

    with suppress(BridgeError):
        assert asyncio.run(bus.address.change(5, bus.probe, send)).status == "sent"
    assert bus.now <= 10 * max(timeout, 1) + 5 * REPLY_TIME
    assert (5 in bus.address.candidates) == bool(bus.sent)


def test_slow_checks_refuse_the_change_and_leave_no_candidate(site):
    bus = site()
    bus.save_time = 3
    with pytest.raises(RefusedError, match="too long"):
        bus.change(5)
    assert (bus.sent, bus.stored) == ([], fact(1))


def test_an_accepted_change_that_waits_for_a_power_up_replaces_earlier_candidates(site):
    bus = site(fact(1, 6))
    bus.delay = math.inf
    assert (bus.change(5), bus.stored) == ("sent", fact(1, 5))


def test_an_unanswered_change_fails_and_stays_a_candidate_that_the_polls_follow(site):
    bus = site(fact(1, 6, 5))
    bus.answer, bus.delay = NoReplyError, 60
    with pytest.raises(InstrumentError, match="still answers at address 1"):
        bus.change(5)
    assert bus.stored == fact(1, 5, 6)
    bus.now = 100
    assert (bus.find(), bus.stored) == (5, fact(5))


def test_a_move_just_after_the_last_look_is_still_ok(site):
    bus = site()
    bus.delay = 5.5
    assert (bus.change(5), bus.stored) == ("ok", fact(5))


def test_an_instrument_that_answers_nowhere_keeps_both_addresses(site):
    bus = site()
    bus.scripted = {5: [NoReplyError] * 99}
    with pytest.raises(InstrumentError, match="neither 5 nor 1"):
        bus.change(5)
    assert bus.stored == fact(1, 5)


@pytest.mark.parametrize(("before", "after"), [((6,), (6,)), ((6, 5), (5, 6))])
def test_a_rejected_change_drops_its_candidate_unless_it_was_sent_before(site, before, after):
    bus = site(fact(1, *before))
    bus.answer = InstrumentError
    with pytest.raises(InstrumentError):
        bus.change(5)
    assert bus.stored == fact(1, *after)


def test_a_change_goes_to_where_the_instrument_is_now(site):
    bus = site(fact(1, 6), at=6, timeout=0.1)
    assert (bus.change(5), bus.sent) == ("ok", [(6, 5, fact(6, 5))])


@pytest.mark.parametrize(
    ("replies", "message"),
    [
        ([None], "already answers"),
        ([NoReplyError, None], "already answers"),
        ([NoReplyError, UnreadableReplyError, NoReplyError, None], "already answers"),
        ([UnreadableReplyError, NoReplyError] * 2, "may be in use"),
    ],
)
def test_an_address_is_free_only_after_two_silences_in_a_row(site, replies, message):
    bus = site()
    bus.scripted = {5: replies.copy()}
    with pytest.raises(RefusedError, match=message):
        bus.change(5)
    assert (bus.sent, bus.stored) == ([], fact(1))


@pytest.mark.parametrize(("theirs", "message"), [((5,), "has address"), ((2, 5), "may still move")])
def test_a_neighbours_address_is_refused_unless_it_has_another_protocol(site, theirs, message):
    bus = site()
    bus.add_neighbour(*theirs)
    with pytest.raises(RefusedError, match=message):
        bus.change(5)
    assert bus.asked == []
    bus.neighbours[:] = [SimpleNamespace(address=5), object()]
    bus.add_neighbour(*theirs, protocol="modbus")
    assert bus.change(5) == "ok"


def test_a_full_disk_refuses_before_anything_is_asked(site):
    bus = site()
    bus.is_full = True
    with pytest.raises(StoreError):
        bus.change(5)
    assert (bus.asked, bus.sent, bus.stored) == ([], [], fact(1))


def test_four_candidates_are_the_most(site):
    bus = site(fact(1, 6, 7, 8, 9))
    with pytest.raises(RefusedError, match="4 changes were not confirmed"):
        bus.change(5)
    assert (bus.sent, bus.change(9)) == ([(1, 9, fact(1, 9, 6, 7, 8))], "ok")


def test_the_present_address_is_sent_only_to_cancel_a_move_and_must_answer(site):
    bus = site(fact(1, 6))
    assert (bus.change(1), [sent[:2] for sent in bus.sent], bus.stored) == ("ok", [(1, 1)], fact(1))
    bus.scripted = {1: [NoReplyError]}
    with pytest.raises(NoReplyError):
        bus.change(1)
    assert len(bus.sent) == 1


def test_moving_to_an_older_candidate_keeps_those_that_were_sent_later(site, caplog):
    caplog.set_level("INFO")
    bus = site(fact(1, 6, 7, 8), at=7)
    assert (bus.find(), bus.stored, "now answers at address 7" in caplog.text) == (
        7,
        fact(7, 6),
        True,
    )
    assert bus.address.overrides() == [
        "the stored address 7 instead of the configured 1",
        "the unconfirmed address 6 whenever 7 is silent",
    ]
    bus.address.heard_at(7)
    assert caplog.text.count("now answers") == 1
    assert site().address.overrides() == []


def test_one_lost_reply_does_not_lead_to_a_stranger_at_the_candidate(site, caplog):
    bus = site(fact(1, 6, 7))
    bus.scripted = {1: [NoReplyError], 6: [None] * 9}
    assert (bus.find(), bus.stored) == (1, fact(1, 7))
    assert "another instrument answers at address 6" in caplog.text


def test_a_silent_instrument_stays_silent_and_keeps_its_candidates(site):
    bus = site(fact(1, 6), at=None)
    with pytest.raises(NoReplyError):
        bus.find()
    assert (bus.asked, bus.stored) == ([1, 6], fact(1, 6))


@pytest.mark.parametrize("stored", [fact(5), fact(1, 5)])
def test_a_neighbours_address_is_never_asked(site, stored):
    bus = site(stored, at=5)
    bus.add_neighbour(5)
    with pytest.raises(InstrumentError, match="also has address 5"):
        bus.find()
    assert 5 not in bus.asked


@pytest.mark.parametrize(("stored", "said"), [((5, 6), "address 5 or 6 is dropped"), ((1,), "")])
def test_an_edited_key_drops_the_stored_value_and_names_it(site, caplog, stored, said):
    bus = site(fact(*stored, configured=9))
    assert (bus.facts["address"], bus.address.current) == (None, 1)
    assert said in caplog.text if said else not caplog.text


def test_a_neighbours_address_is_refused_even_if_the_instrument_cannot_be_found(monkeypatch):
    site = Site(monkeypatch, fact(1, 5), at=None)
    site.add_neighbour(3)
    with pytest.raises(RefusedError, match="another configured device has address 3"):
        asyncio.run(site.address.change(3, site.probe, site.send))
    assert site.asked == site.sent == []
