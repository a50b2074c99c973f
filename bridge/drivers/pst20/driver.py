"""PST20 and SST20 inclinometers, which read one or two angles and can share an RS-485 bus.

`codec.py` has the wire format. Settings cannot be read back, so the bridge remembers what
the sensor confirmed.
"""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Annotated

from bridge.drivers.addressing import BusAddress
from bridge.drivers.base import Context, Polled
from bridge.drivers.pst20.codec import (
    BANDWIDTHS,
    FILTER_BYTE_ORDER,
    FULL_TURN,
    OFFSETS_FOLLOW,
    REPLY_OFFSET,
    SUCCESS,
    Code,
    Frame,
    FrameDecoder,
    angle_sample,
    angles_in,
    are_possible,
    offsets_in,
    wire_request,
)
from bridge.model.commands import CONFIRMED, Action, Choice, Number, Outcome
from bridge.model.errors import InstrumentError, StoreError
from bridge.model.line import Line
from bridge.model.readings import Json, Kind, Reading, Sample, Value
from bridge.yamlfile import fields

_angle = partial(
    Reading,
    unit="°",
    icon="mdi:angle-acute",
    precision=3,
    rated=(-90, 90),  # assumed: the manual's protocol chapter gives no range
    possible=(-FULL_TURN, FULL_TURN),
)
_setting = partial(Reading, kind=Kind.SETTING, precision=0, diagnostic=True)
_offset = partial(_setting, unit="°", icon="mdi:set-square", precision=3)

READINGS = (
    _angle(key="angle_x", name="X angle"),
    _angle(key="angle_y", name="Y angle"),
    _setting(key="address", name="Bus address", icon="mdi:identifier"),
    _setting(key="bandwidth", name="Bandwidth", unit="Hz", icon="mdi:sine-wave"),
    _setting(key="filter", name="Filter coefficient", icon="mdi:filter-outline"),
    _offset(key="offset_x", name="X zero offset"),
    _offset(key="offset_y", name="Y zero offset"),
)
REMEMBERED = ("bandwidth", "filter", "offset_x", "offset_y")


class Pst20(Polled):
    name = "pst20"
    title = "PST20 inclinometer"
    line = Line(9600)
    bauds = (9600, 115200, 19200, 38400, 57600, 4800, 2400, 1200)
    address_key = "address"
    scan_addresses = range(256)
    timeout = 0.5
    readings = READINGS

    class Options(fields.Section):
        address: Annotated[int, fields.whole(0, 255)] = 255
        """The sensor's address on the bus."""

    def __init__(self, options: Options, context: Context) -> None:
        super().__init__(options, context)
        self.identity = {"model": "PST20"}
        self.address = BusAddress(self.name, options.address, context)
        self._last_angles: dict[str, float] = {}

    @classmethod
    def decode(cls, chunks: Iterable[bytes], rejected: Counter[str]) -> Iterator[Sample]:
        for frame in FrameDecoder(rejected).read_all(chunks):
            if frame.code == Code.ANGLE - REPLY_OFFSET:
                yield angle_sample(frame.data, address=frame.address)

    def known_values(self) -> Mapping[str, Value]:
        known = {key: self.memory.get(key) for key in REMEMBERED if key in self.memory}
        return {"address": self.address.current, **known}

    def overrides(self) -> list[str]:
        return self.address.overrides()

    async def poll(self) -> Sample:
        reply = await self.address.find(self._read_angles)
        if self._is_doubtful(reply):
            reply = await self._read_angles(reply.address)
        self._last_angles = angles_in(reply.data)
        return angle_sample(reply.data)

    async def identify(self) -> Json:
        await self.poll()
        return {"driver": self.name, "address": self.address.current}

    async def set_offsets(self, code: Code) -> Outcome:
        offsets = await self._change(code, b"", self._offset_keys(), OFFSETS_FOLLOW)
        return await self._remember(offsets_in(offsets))

    async def set_address(self, new: int) -> Outcome:
        return await self.address.change(new, self._probe, self._send_address)

    async def set_bandwidth(self, hertz: int) -> Outcome:
        data = bytes([BANDWIDTHS.index(hertz)])
        await self._change(Code.BANDWIDTH, data, ["bandwidth"], data)
        return await self._remember({"bandwidth": hertz})

    async def set_filter(self, coefficient: int) -> Outcome:
        data = coefficient.to_bytes(2, FILTER_BYTE_ORDER)
        await self._change(Code.FILTER, data, ["filter"], data)
        return await self._remember({"filter": coefficient})

    async def factory_reset(self) -> Outcome:
        await self._change(Code.FACTORY_RESET, b"", REMEMBERED, b"")
        offsets = dict.fromkeys(self._offset_keys())
        return await self._remember({"bandwidth": 3, "filter": 200, **offsets})

    def _is_doubtful(self, reply: Frame) -> bool:
        """Whether damage may have passed the 8-bit sum, and left angles that look possible."""
        angles, last = angles_in(reply.data), self._last_angles
        if last and last.keys() != angles.keys():
            return True
        # A lost byte gives the last angle a random exponent, far from the last poll's value.
        is_steady = bool(last) and all(
            math.isclose(angles[axis], last[axis], rel_tol=0.1, abs_tol=0.01) for axis in last
        )
        return reply.may_be_shifted and are_possible(angles) and not is_steady

    def _offset_keys(self) -> list[str]:
        return [f"offset_{axis}" for axis in self._last_angles or "x"]

    async def _read_angles(self, address: int) -> Frame:
        return await self._ask(Frame(address, Code.ANGLE, b""))

    async def _probe(self, address: int) -> None:
        await self._ask(Frame(address, Code.ANGLE, b""), optional_within=self.link.timeout)

    async def _send_address(self, old: int, new: int) -> None:
        await self._ask(Frame(old, Code.ADDRESS, bytes([new])), prefix=bytes([new]))

    async def _change(self, code: Code, data: bytes, keys: Iterable[str], prefix: bytes) -> bytes:
        """Send once. Until the sensor has answered, the settings under `keys` are unknown."""
        address = await self.address.locate(self._read_angles)
        before = {key: self.memory.get(key) for key in keys if key in self.memory}
        await self.memory.save(**dict.fromkeys(before))
        sent_before = self.link.transmissions
        try:
            answer = (await self._ask(Frame(address, code, data), prefix)).data.removeprefix(prefix)
        finally:
            if self.link.transmissions == sent_before:
                self.memory.note(**before)
        if prefix != OFFSETS_FOLLOW and answer != SUCCESS:
            await self._remember(before)
            raise InstrumentError("the sensor reported that it failed")
        return answer

    async def _ask(
        self, request: Frame, prefix: bytes = b"", optional_within: float | None = None
    ) -> Frame:
        """Return the reply to `request` whose data starts with `prefix`."""
        asked = wire_request(request, prefix)
        return (await self.link.ask(asked, optional_within=optional_within))[0]

    async def _remember(self, facts: Mapping[str, Value]) -> Outcome:
        self.memory.note(**facts)
        with suppress(StoreError):  # the sensor has obeyed all the same, and the store retries
            await self.memory.save()
        return CONFIRMED

    commands = (
        Action(
            key="zero",
            name="Zero the angles",
            summary="Take the present angles as zero",
            icon="mdi:numeric-0-circle-outline",
            run=partial(set_offsets, code=Code.ZERO),
        ),
        Action(
            key="clear_zero",
            name="Undo the zeroing",
            summary="Undo the zeroing",
            icon="mdi:undo",
            run=partial(set_offsets, code=Code.CLEAR_ZERO),
        ),
        Number(
            key="address",
            name="Set bus address",
            summary="Move the sensor to another address",
            icon="mdi:identifier",
            minimum=0,
            maximum=255,
            shows="address",
            run=set_address,
        ),
        Choice(
            key="bandwidth",
            name="Set bandwidth (Hz)",
            summary="Set the bandwidth, in Hz",
            icon="mdi:sine-wave",
            options=BANDWIDTHS,
            shows="bandwidth",
            run=set_bandwidth,
        ),
        Number(
            key="filter",
            name="Set filter coefficient",
            summary="Set the filter coefficient",
            icon="mdi:filter-outline",
            minimum=0,
            maximum=65535,
            shows="filter",
            run=set_filter,
        ),
        Action(
            key="factory_reset",
            name="Factory reset",
            summary="Restore bandwidth, filter and offsets; the address stays",
            icon="mdi:factory",
            guarded=True,
            run=factory_reset,
        ),
    )
