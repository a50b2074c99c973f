"""What a scan tries, and in which order: the likeliest first."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import NamedTuple

from bridge.drivers import DRIVERS
from bridge.drivers.base import Broadcasting, Polled
from bridge.model.line import Line
from bridge.profiles.catalog import SHIPPED, find_driver
from bridge.profiles.messages.profile import MessageProfile
from bridge.profiles.modbus.profile import ModbusProfile
from bridge.profiles.profile import Profile
from bridge.scan.evidence import factory_address
from bridge.scan.probes import KNOCKS, DriverProbe, MessageProbe, ModbusProbe, Probe

SWEEP_TIMEOUT = 0.06
REQUEST_SIZE = 6  # about; for the time that is left
QUIET_RATES = 3  # at any rate a talker makes some bytes, so a few are enough to notice it
USUAL_RATES = (9600, 19200, 2400, 4800, 38400, 115200, 1200, 57600)
# Many small energy meters leave the factory at 2400 baud. The standard's default has even parity.
FACTORY_MODBUS_LINES = (Line(9600), Line(2400))
OTHER_MODBUS_LINES = (
    Line(9600, parity="even"),
    Line(19200, parity="even"),
    *map(Line, (19200, 4800, 38400, 115200)),
)

BROADCASTING = [driver for driver in DRIVERS.values() if issubclass(driver, Broadcasting)]
# The quickest to time out go first. A driver with no `identify` is found by one of its protocol.
POLLED = sorted(
    (d for d in DRIVERS.values() if issubclass(d, Polled) and d.identify is not Polled.identify),
    key=lambda driver: driver.timeout,
)


class Stage(NamedTuple):
    probe: Probe
    line: Line
    addresses: Sequence[int | None] = (None,)  # None is the default one

    @property
    def is_sweep(self) -> bool:
        return len(self.addresses) > 1

    def timeout_at(self, address: int | None) -> float:
        """The last one waits in full, so that any late reply is still noticed."""
        return self.probe.timeout if address == self.addresses[-1] else SWEEP_TIMEOUT

    def seconds_at(self, address: int | None) -> float:
        """If nothing answers."""
        requests = self.probe.requests if address == self.addresses[-1] else 1
        return requests * (self.line.seconds_for(REQUEST_SIZE) + self.timeout_at(address))

    @property
    def seconds(self) -> float:
        return sum(map(self.seconds_at, self.addresses))


def shipped_profiles() -> list[Profile]:
    """Blocks while it reads their files."""
    return [kind for name in SHIPPED if isinstance(kind := find_driver(name)[0], Profile)]


def talkers(profiles: Iterable[Profile]) -> list[MessageProfile]:
    return [each for each in profiles if isinstance(each, MessageProfile) and not each.is_polled]


def quiet_rates() -> list[int]:
    """The likeliest rate of each driver, then the second of each, and so on."""
    by_rank = zip_longest(*(driver.bauds for driver in BROADCASTING))
    return list(dict.fromkeys(baud for rates in by_rank for baud in rates if baud))


def listening_rates(profiles: Iterable[Profile]) -> list[int]:
    factory = [driver.line.baud for driver in BROADCASTING]
    factory += sorted((profile.line.baud for profile in talkers(profiles)), reverse=True)
    return list(dict.fromkeys([*factory, *quiet_rates(), *USUAL_RATES]))


def stages(profiles: Sequence[Profile], *, sets_line: bool) -> list[Stage]:
    """Factory settings, other addresses, other rates, and then both."""
    meters = [each for each in profiles if isinstance(each, ModbusProfile)]
    asked = [each for each in profiles if isinstance(each, MessageProfile) and each.is_polled]
    usual_line, *slow_lines = FACTORY_MODBUS_LINES if sets_line else FACTORY_MODBUS_LINES[:1]
    modbus = ModbusProbe(meters, knocks=2)

    drivers = [Stage(DriverProbe(driver), driver.line) for driver in POLLED]
    usual_modbus = Stage(ModbusProbe(meters, knocks=len(KNOCKS)), usual_line, [1])
    slow_modbus = [Stage(modbus, line, [1]) for line in slow_lines]
    own_addresses = dict.fromkeys((each.line, factory_address(each)) for each in meters)
    factory = [
        *drivers,
        usual_modbus,
        *(Stage(modbus, line, [at]) for line, at in own_addresses if (line, at) != (usual_line, 1)),
        *slow_modbus,
        # Those with the usual eight data bits go first.
        *(Stage(MessageProbe(p), p.line) for p in sorted(asked, key=lambda p: -p.line.bytesize)),
    ]
    if not sets_line:
        return [*factory, *_sweeps([*drivers, usual_modbus])]

    other_modbus = [Stage(modbus, line, [1]) for line in OTHER_MODBUS_LINES]
    other_drivers = [
        Stage(DriverProbe(driver), Line(driver.bauds[rank]))
        for rank in range(1, max(len(driver.bauds) for driver in POLLED))
        for driver in POLLED
        if rank < len(driver.bauds)
    ]
    other_texts = [
        Stage(MessageProbe(profile), replace(profile.line, baud=baud))
        for baud in USUAL_RATES
        for profile in asked
        if profile.protocol == "text" and baud != profile.line.baud
    ]
    return [
        *factory,
        *other_modbus,
        *_sweeps([*drivers, usual_modbus]),
        *other_drivers,
        *other_texts,
        *_sweeps([*other_drivers, *slow_modbus, *other_modbus]),
    ]


def _sweeps(firsts: Iterable[Stage]) -> list[Stage]:
    """These stages again, each over all the addresses that its probe has."""
    return [s._replace(addresses=s.probe.all_addresses) for s in firsts if s.probe.all_addresses]
