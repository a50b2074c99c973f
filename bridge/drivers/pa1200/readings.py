"""What a Pike Aerospace probe reads, and how its registers become a sample."""

from collections.abc import Iterable, Iterator, Mapping

from bridge.drivers.pa1200.codec import Register
from bridge.model.readings import Kind, Quality, Reading, Sample, Value

MEASURED = ("temperature", "humidity", "dew_point")  # roles of registers, and keys of readings
RATED_CELSIUS = (-55, 125)
POSSIBLE_CELSIUS = (-100, 200)  # assumed; a sensor chip that has come loose reads -127

READINGS = (
    Reading(
        key="temperature",
        name="Temperature",
        unit="°C",
        device_class="temperature",
        precision=1,
        rated=RATED_CELSIUS,
        possible=POSSIBLE_CELSIUS,
    ),
    Reading(
        key="humidity",
        name="Humidity",
        unit="%",
        device_class="humidity",
        precision=1,
        rated=(0, 100),
        possible=(-10, 110),  # a wet or very dry sensor overshoots
    ),
    Reading(
        key="dew_point",
        name="Dew point",
        unit="°C",
        device_class="temperature",
        precision=1,
        possible=POSSIBLE_CELSIUS,
    ),
    Reading(key="sensor_error", name="Sensor error", kind=Kind.FAULT),
    Reading(
        key="error_detection",
        name="Error detection",
        kind=Kind.SETTING,
        icon="mdi:shield-check-outline",
        options=("checksum", "crc"),
        diagnostic=True,
    ),
    Reading(
        key="baud",
        name="Baud rate",
        precision=0,
        kind=Kind.SETTING,
        icon="mdi:serial-port",
        diagnostic=True,
    ),
)


def sample_of(registers: Mapping[str, Register]) -> Sample:
    faulty = "status" in registers and registers["status"].real != 1
    values: dict[str, Value] = {
        key: None if faulty else registers[key].real for key in MEASURED if key in registers
    }
    invalid = {key: Quality.INVALID for key, value in values.items() if value is None}
    flags = {"sensor_error": faulty} if "status" in registers else {}
    return Sample(values | flags, invalid, flags)


def samples_in(registers: Iterable[Register]) -> Iterator[Sample]:
    """A sample is one poll: the readings, up to STATUS or the first that comes again."""
    poll: dict[str, Register] = {}
    for register in registers:
        role = register.role
        if role in poll:
            yield sample_of(poll)
            poll = {}
        if role and (role in MEASURED or (poll and role == "status")):
            poll[role] = register
        if "status" in poll:
            yield sample_of(poll)
            poll = {}
    if poll:
        yield sample_of(poll)
