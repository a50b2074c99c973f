"""The faults of a bad line, alone and from the host's side of a pty."""

import pytest

from bridge.simulators import LineFaults, Pa1200, Pss8, Pst20, Wire
from bridge.simulators.faults import Span
from harness.simulated_wire import VARS, assert_answers, connect
from harness.system import wait_for

TEXT = bytes(range(250)) * 8


def test_noise_is_seeded_and_counted():
    faults = LineFaults(seed=1, flipped_bits=0.05)
    flipped = faults.to_host(TEXT)
    wrong_bits = [(a ^ b).bit_count() for a, b in zip(TEXT, flipped, strict=True) if a != b]
    assert wrong_bits == [1] * faults.done["flipped"]
    assert 60 < len(wrong_bits) < 140
    assert flipped == LineFaults(seed=1, flipped_bits=0.05).to_host(TEXT)
    assert flipped != LineFaults(seed=2, flipped_bits=0.05).to_host(TEXT)

    faults = LineFaults(lost_bytes=0.05)
    assert len(faults.to_host(TEXT)) == len(TEXT) - faults.done["lost"] < len(TEXT) - 60
    assert faults.to_instrument(TEXT) == TEXT
    faults.damages_requests = True
    assert faults.to_instrument(TEXT) != TEXT


def test_a_collision_spoils_only_the_bytes_that_overlap():
    faults, others = LineFaults(collisions="garble"), [Span(-5, -1), Span(2.5, 4.5)]
    assert faults.collide(b"01234567", Span(0, 8), others, deaf=True) == b"01567"
    garbled = faults.collide(b"01234567", Span(0, 8), others, deaf=False)
    assert [i for i in range(8) if garbled[i] != b"01234567"[i]] == [2, 3, 4]


def test_faults_are_switched_while_the_wire_runs():
    with Wire(Pa1200()) as wire, connect(wire) as host:
        wire.faults.stray = b"\0"
        wire.faults.once(lambda line: line.replace(b"VARS", b"VAR"))
        host.write(b"R0\r")
        assert host.read(len(VARS) + 1) == b"\0" + VARS.replace(b"VARS", b"VAR") + b"\0"
        wire.faults.stray = b""
        assert_answers(host)


def test_bursts_hold_several_cycles_and_lose_none():
    computer = Pss8(labels=["mach"], rate=200)
    with Wire(computer, faults=LineFaults(burst=0.1)) as wire, connect(wire, 230_400) as host:
        host.read(1)
        host.read(host.in_waiting)
        bursts = [host.read(1) + host.read(host.in_waiting) for _ in range(2)]
        assert max(map(len, bursts)) >= 2 * 18  # the one after a late burst can be short
        assert all(len(burst) == 18 * burst.count(b"\x01\x8f") for burst in bursts)


@pytest.mark.parametrize("kind", ["garble", "deaf"])
def test_sending_into_a_cycle_spoils_both(kind):
    computer = Pss8(baud=9600, rate=20)  # more than the line can carry, so it is never quiet
    with Wire(computer, faults=LineFaults(collisions=kind)) as wire, connect(wire, 9600) as host:
        host.read_until(b"\x8f0000\r")
        host.write(b"\x01\x8e47C15C00\r")
        wait_for(lambda: wire.faults.done["collided"] >= 22)
        assert not computer.requests


def test_an_instrument_hears_nothing_while_it_writes_to_flash():
    read, zero = bytes.fromhex("CC FF 8C 00 8B"), bytes.fromhex("CC FF 8E 00 8D")
    for instrument, asks, writes in (Pa1200(), b"R0\r", b"W8:0x90\r"), (Pst20(), read, zero):
        instrument.flash_time = 0.3
        script = (asks, 1), (writes, 1.1), (asks, 1.3), (asks, 1.5)
        assert [len(instrument.hear(*step)) for step in script] == [1, 1, 0, 1]


def test_a_swapped_instrument_answers_on_the_same_port():
    old = Pa1200()
    with Wire(old) as wire, connect(wire) as host:
        assert_answers(host)
        wire.swap(old, Pa1200(variant="PA10/T"))
        host.write(b"R1\r")
        assert b"PA10/T" in host.read_until(b"\n")
