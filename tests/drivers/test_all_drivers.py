"""Rules that hold for every driver, so that a new one is covered once it is in the table."""

import re

import pytest

from bridge.drivers import DRIVERS
from bridge.drivers.base import Broadcasting
from bridge.model.device_classes import checked_unit
from bridge.model.payloads import round_values
from bridge.model.readings import RESERVED_KEYS, Kind
from bridge.profiles.catalog import NAMES, find_driver
from bridge.simulators import SIMULATORS
from harness.driver_rig import Rig, decode

each_driver = pytest.mark.parametrize("name", DRIVERS)
DESCRIBED = {name: find_driver(name)[0] for name in NAMES}  # the shipped profiles too
each_description = pytest.mark.parametrize("name", DESCRIBED)
SAME_PROTOCOL = {"fidas", "bayern_hessen"}
INFO_KEYS = {"model", "serial", "vendor", "firmware"}


def exchange(name):
    """Run a driver against its simulator; return both, the samples and the simulator's bytes."""
    simulator = SIMULATORS[name]()
    recording = bytearray()

    def recorded(method):
        def call(*arguments):
            outputs = method(*arguments)
            recording.extend(b"".join(output.data for output in outputs))
            return outputs

        return call

    simulator.hear, simulator.tick = recorded(simulator.hear), recorded(simulator.tick)
    rig = Rig(name, simulator)
    if isinstance(rig.driver, Broadcasting):
        rig.listen(2.1)
        return (
            rig,
            simulator,
            [round_values({**s.values, **s.conditions}) for s in rig.samples],
            recording,
        )
    samples = []
    for _ in range(5):
        samples.append(rig.poll())
        rig.wire.now += 10
    return rig, simulator, samples, recording


def test_each_driver_has_a_simulator_with_its_baud_rate():
    assert {name: driver.line.baud for name, driver in DRIVERS.items()} == {
        name: simulator.baud for name, simulator in SIMULATORS.items()
    }


@each_description
def test_keys_are_plain_unique_and_not_the_payloads_own(name):
    driver = DESCRIBED[name]
    keys = [reading.key for reading in driver.readings]
    keys += [f"set_{command.key}" for command in driver.commands]
    assert all(re.fullmatch(r"[a-z0-9_]+", key) for key in keys)
    assert len(set(keys)) == len(keys)
    assert not set(keys) & {*RESERVED_KEYS, "result"}


@each_description
def test_display_names_are_unique(name):
    names = [entity.name for entity in (*DESCRIBED[name].readings, *DESCRIBED[name].commands)]
    assert len(set(names)) == len(names)


@each_description
def test_units_suit_classes_and_kinds(name):
    for reading in DESCRIBED[name].readings:
        assert checked_unit(reading.unit, reading.device_class, reading.kind) == reading.unit
        assert not (reading.unit and (reading.is_flag or reading.options))
        assert not reading.fault_bits or reading.kind is Kind.CODE


@each_description
def test_commands_and_scan_refer_to_what_exists(name):
    driver = DESCRIBED[name]
    keys = {None, *(reading.key for reading in driver.readings)}
    assert {command.needs for command in driver.commands} <= keys
    assert {command.shows for command in driver.commands} <= keys | INFO_KEYS
    assert driver.address_key in {None, *driver.Options.model_fields}
    assert driver.bauds[0] == driver.line.baud


def test_the_guarded_commands():
    guarded = {(d.name, c.key) for d in DRIVERS.values() for c in d.commands if c.guarded}
    assert guarded == {
        ("pa1200", "baud"),
        ("pa1200", "serial_number"),
        ("pa1200", "vendor"),
        ("pst20", "factory_reset"),
        ("fidas", "restart"),
        ("fidas_ascii", "restart"),
    }


@each_driver
def test_a_recording_decodes_to_what_the_simulator_sent(name):
    rig, simulator, _, recording = exchange(name)
    samples, rejected = decode(name, bytes(recording))
    assert not rejected
    assert len(samples) >= 5
    for sample, sent in zip(samples, simulator.sent, strict=True):
        assert {key: sample[key] for key in sent} == round_values(sent, rig.driver.describe)


@each_driver
def test_all_that_a_running_driver_gives_is_described(name):
    rig, _, samples, _ = exchange(name)
    keys = {key for sample in samples for key in sample} | set(rig.driver.known_values())
    assert keys
    assert {key for key in keys if rig.driver.describe(key) is None} == set()
    assert rig.driver.describe("no_such_key") is None
    assert set(rig.driver.identity) <= INFO_KEYS


@each_driver
def test_no_other_driver_accepts_the_recording(name):
    recording = bytes(exchange(name)[3])
    accepting = {other for other in DRIVERS if decode(other, recording)[0]}
    assert accepting == (SAME_PROTOCOL if name in SAME_PROTOCOL else {name})
