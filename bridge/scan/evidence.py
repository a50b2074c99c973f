"""When the values that a profile gives are reason enough to name it.

That a profile decodes something proves little: any two Modbus registers give a temperature and a
humidity, and any line of twelve characters fits a balance's pattern. So each kind needs more:

    with a checksum   two messages, whose values do not contradict each other
    plain text        two replies or lines with a measurement, and a known letter for each flag
    Modbus            mains voltage and frequency; or CO2 at an address outside the standard's

The rules look at units and device classes, never at a profile's name. If several profiles pass
equally well, none is named.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import TypeAlias, TypeVar

from bridge.model.framing import LINE_ERROR
from bridge.model.ranges import RangeCheck
from bridge.model.readings import Reading, Sample, Value
from bridge.profiles.messages.patterns import NO_FIT
from bridge.profiles.messages.profile import MessageProfile
from bridge.profiles.modbus.profile import ModbusProfile
from bridge.profiles.profile import Profile

MESSAGES_NEEDED = 2  # noise can pass for one
MAINS_VOLTAGE = (90, 300)
MAINS_FREQUENCIES = (50, 60)
FREQUENCY_TOLERANCE = 2
CO2_IN_AIR = (300, 10_000)
STANDARD_ADDRESSES = range(1, 248)
CHECKSUM_FIELD = "{checksum}"
PARTICLE_COUNT = "1/cm³"
DRIEST_AIR = 5  # per cent

Values: TypeAlias = Mapping[str, Value]
SomeProfile = TypeVar("SomeProfile", bound=Profile)


def published(profile: Profile, sample: Sample) -> Values:
    """With None for each impossible value."""
    return RangeCheck(lambda key: profile.reading(key, None)).apply(sample).values


def has_checksum(profile: MessageProfile) -> bool:
    return all(CHECKSUM_FIELD in pattern.source for pattern in profile.patterns.all)


def heard_in(profile: MessageProfile, recording: bytes) -> list[Values]:
    """The values of each message. Plain text counts only if the profile fits most of its lines."""
    rejected: Counter[str] = Counter()
    heard = [published(profile, sample) for sample in profile.decode([recording], rejected)]
    if has_checksum(profile):
        return heard
    misfits = rejected[NO_FIT] + rejected[LINE_ERROR]
    return [values for values in heard if has_a_value(values)] if misfits < len(heard) else []


def has_a_value(values: Values) -> bool:
    return any(value is not None for value in values.values())


def _samples_needed(profile: MessageProfile) -> int:
    """A sample of a profile with several requests is several replies already."""
    return 1 if len(profile.poll) >= MESSAGES_NEEDED else MESSAGES_NEEDED


def named_by_messages(heard: Mapping[MessageProfile, Sequence[Values]]) -> MessageProfile | None:
    return _only(
        profile
        for profile, samples in heard.items()
        if sum(_is_telling(profile, values) for values in samples) >= _samples_needed(profile)
        and all(_is_plausible(profile, values) for values in samples)
    )


def _is_telling(profile: MessageProfile, values: Values) -> bool:
    return has_checksum(profile) or (
        all(reading.key in values for reading in profile.readings)
        and all(values[r.key] is not None for r in profile.readings if r.is_flag)
        and any(values[r.key] is not None for r in profile.readings if r.is_measured)
    )


def _is_plausible(profile: Profile, values: Values) -> bool:
    """Tells dust sensors apart that send the same frame with other values in it.

    Each particle count includes all larger particles, so the counts never rise.
    """
    counts = _numbers((r for r in profile.readings if r.unit == PARTICLE_COUNT), values)
    return all(small >= large for small, large in pairwise(counts)) and all(
        humidity >= DRIEST_AIR for humidity in _numbers(_of(profile, "humidity"), values)
    )


def factory_address(profile: ModbusProfile) -> int:
    return (profile.examples[0].sent or b"\x01")[0]


def named_by_registers(read: Mapping[ModbusProfile, Values], address: int) -> ModbusProfile | None:
    """A meter for one phase also fits a meter for three, so the one with most live phases wins.

    With just one live phase, that is the profile which expects no others.
    """
    ranks = {
        profile: (phases, -len(_of(profile, "voltage")))
        for profile, values in read.items()
        if (phases := _live_phases(profile, values))
    }
    if ranks:
        best = _only(profile for profile in ranks if ranks[profile] == max(ranks.values()))
    else:
        best = _only(
            profile
            for profile, values in read.items()
            if _is_co2_sensor_at(profile, address)
            and _count_within(CO2_IN_AIR, _numbers(_of(profile, "carbon_dioxide"), values))
        )
    return best if best and None not in read[best].values() else None


def _live_phases(profile: Profile, values: Values) -> int:
    has_mains_frequency = any(
        abs(frequency - mains) <= FREQUENCY_TOLERANCE
        for frequency in _numbers(_of(profile, "frequency"), values)
        for mains in MAINS_FREQUENCIES
    )
    voltages = _numbers(_of(profile, "voltage"), values)
    return _count_within(MAINS_VOLTAGE, voltages) if has_mains_frequency else 0


def _is_co2_sensor_at(profile: ModbusProfile, address: int) -> bool:
    is_telling = address == factory_address(profile) and address not in STANDARD_ADDRESSES
    return is_telling and bool(_of(profile, "carbon_dioxide"))


def _of(profile: Profile, device_class: str) -> list[Reading]:
    return [reading for reading in profile.readings if reading.device_class == device_class]


def _numbers(readings: Iterable[Reading], values: Values) -> list[float]:
    return [value for r in readings if isinstance(value := values.get(r.key), float | int)]


def _count_within(limits: tuple[float, float], numbers: Iterable[float]) -> int:
    return sum(limits[0] <= number <= limits[1] for number in numbers)


def _only(profiles: Iterable[SomeProfile]) -> SomeProfile | None:
    found = list(profiles)
    return found[0] if len(found) == 1 else None
