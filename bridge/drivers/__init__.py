"""What a `driver` may name without a profile: each built-in driver, and `auto`."""

from bridge.drivers.acutrac.driver import Acutrac
from bridge.drivers.base import Driver
from bridge.drivers.bayern_hessen.driver import BayernHessen
from bridge.drivers.fidas.ascii_driver import FidasAscii
from bridge.drivers.fidas.driver import Fidas
from bridge.drivers.pa1200.driver import Pa1200
from bridge.drivers.pss8.driver import Pss8
from bridge.drivers.pst20.driver import Pst20
from bridge.model.line import Line

DRIVERS: dict[str, type[Driver]] = {
    driver.name: driver
    for driver in (Pss8, Pst20, Pa1200, Acutrac, Fidas, FidasAscii, BayernHessen)
}


class Auto(Driver):
    """`driver: auto`. It describes a device until a scan finds the instrument, and is never run."""

    name = "auto"
    title = "Instrument not yet found"
    line = Line(9600)  # the scan sets the rate
    owns_line = True
    readings = ()
