"""Palas Fidas and Promo dust monitors, over Palas's own ASCII protocol on RS-232 or TCP.

It reads the channels that the user lists (dust, weather and the monitor's own condition, see
`channels.py`), the mode and the faults. It can switch the mode and restart the monitor.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Annotated, Any

from bridge.drivers.base import Context, Polled
from bridge.drivers.bayern_hessen.polling import FAULT_STATUS
from bridge.drivers.fidas.ascii_codec import Message, MessageDecoder, read_request, write_request
from bridge.drivers.fidas.channels import (
    CHANNELS,
    FAULT_CHANNELS,
    FAULTS,
    MODE,
    MODE_CHANNEL,
    channel_keys,
    is_number,
    numbered_reading,
    sample_of,
)
from bridge.drivers.fidas.driver import MODEL, confirm_mode, restart_command, set_mode_command
from bridge.model.commands import CONFIRMED, Outcome
from bridge.model.errors import InstrumentError, NoReplyError
from bridge.model.line import Line
from bridge.model.readings import Json, Reading, Sample
from bridge.model.wire_requests import WireProtocol, WireRequest
from bridge.yamlfile import fields

DEFAULT_CHANNELS = (*range(20, 28), 40, 41, 47, *range(60, 66))
STATUS_CHANNELS = (*FAULT_CHANNELS, MODE_CHANNEL)  # always read: they say whether dust is good
RESTART_CHANNEL, SET_MODE_CHANNEL = 200, 201
COMMAND_CHANNELS = {RESTART_CHANNEL, SET_MODE_CHANNEL}
MAX_LISTED = 200
DIGITS = 12  # values have six decimals, so more digits than a 32-bit float
USUAL_DECIMALS = frozenset({6})

# Assumed for channel 22: the codes of the firmware's log files. Channel 201 takes the same.
CODE_BY_MODE = {"auto": 1, "idle": 3, "calibration": 4}
MODE_BY_CODE: Mapping[float | None, str] = {code: mode for mode, code in CODE_BY_MODE.items()}
PROTOCOL: WireProtocol[Message] = WireProtocol("fidas_ascii")


def _channel_list(listed: Any) -> tuple[int, ...]:
    numbers: set[int] = set()
    for item in listed if isinstance(listed, list | tuple) else str(listed).split(","):
        span = re.fullmatch(r"\s*([0-9]{1,4})(?:\s*-\s*([0-9]{1,4}))?\s*", str(item))
        if not span or int(span[2] or span[1]) < int(span[1]):
            raise ValueError("must list channel numbers or ranges, such as [40, 41, 60-65]")
        numbers.update(range(int(span[1]), int(span[2] or span[1]) + 1))
    if numbers & COMMAND_CHANNELS:
        raise ValueError("has 200 or 201, which are commands and no readings; leave them out")
    if not 1 <= len(numbers) <= MAX_LISTED:
        raise ValueError(f"must list from 1 to {MAX_LISTED} channels")
    return tuple(sorted(numbers))


_CHANNEL_LIST = fields.converted(
    _channel_list,
    {"type": ["array", "string", "integer"], "items": {"type": ["integer", "string"]}},
)


class FidasAscii(Polled):
    """Asks for channels by number. Its keys are those of `fidas`, so entities survive a change."""

    name = "fidas_ascii"
    title = "Palas Fidas dust monitor"
    manufacturer = "Palas"
    readings = (*CHANNELS.values(), MODE, FAULT_STATUS, *FAULTS)
    line = Line(57600)
    bauds = (57600,)
    owns_line = True
    timeout = 3

    class Options(fields.Section):
        channels: Annotated[tuple[int, ...] | None, _CHANNEL_LIST] = None
        """The channels to read in place of the usual ones, such as `[40-48, 62, 64]`."""

    def __init__(self, options: Options, context: Context) -> None:
        super().__init__(options, context)
        self.identity = dict(MODEL)
        self._channels = sorted({*STATUS_CHANNELS, *(options.channels or DEFAULT_CHANNELS)})
        self._answered_channels = set(self._channels)
        self._decimals = USUAL_DECIMALS

    @classmethod
    def reading_keys(cls, options: Options) -> Iterable[str]:
        return dict.fromkeys([*super().reading_keys(options), *channel_keys()])

    @classmethod
    def reading(cls, key: str, options: Options) -> Reading | None:
        reading = numbered_reading(key) or super().reading(key, options)
        return reading and replace(reading, digits=DIGITS)

    @classmethod
    def decode(cls, chunks: Iterable[bytes], rejected: Counter[str]) -> Iterator[Sample]:
        messages = MessageDecoder(rejected, needs_check=False).read_all(chunks)
        return (_sample(m.values) for m in messages if m.values.keys() - COMMAND_CHANNELS)

    async def poll(self) -> Sample:
        reply = await self._read()
        # The check misses some lost bytes, such as two like digits. Those change the reply's form.
        if reply.values.keys() != self._answered_channels or reply.decimals - self._decimals:
            first, reply = reply, await self._read()
            if reply.values.keys() not in (self._answered_channels, first.values.keys()):
                raise InstrumentError("two replies in a row had different channels")
            self._answered_channels, self._decimals = set(reply.values), reply.decimals
        return _sample({number: reply.values.get(number) for number in self._channels})

    async def identify(self) -> Json:
        await self._read()
        return {"driver": self.name}

    async def set_mode(self, mode: str) -> Outcome:
        with suppress(NoReplyError):  # perhaps only the answer was lost; the polls will show
            await self._write(SET_MODE_CHANNEL, CODE_BY_MODE[mode])
        return await confirm_mode(self, mode)

    async def restart(self) -> Outcome:
        await self._write(RESTART_CHANNEL, 1)
        return CONFIRMED

    async def _read(self) -> Message:
        [reply] = await self.link.ask(self._read_request())
        if reply.word == "fail":
            raise InstrumentError("the instrument answered <fail>; check the list in `channels`")
        return reply

    async def _write(self, channel: int, value: int) -> None:
        request = self._request(write_request(channel, value), "ok", lambda _: True)
        request.is_command, request.fences = True, lambda: [self._read_request()]
        [reply] = await self.link.ask(request)
        if reply.word == "fail":
            raise InstrumentError("the instrument refused the command: it answered <fail>")

    def _read_request(self) -> WireRequest[Message]:
        data = read_request(self._channels)
        return self._request(
            data, "sendVal", lambda m: not m.values.keys().isdisjoint(self._channels)
        )

    def _request(
        self, data: bytes, word: str, fits: Callable[[Message], bool]
    ) -> WireRequest[Message]:
        """Its reply is `fail`, or else has that word and `fits`."""
        is_tcp = not self.link.can_change_baud
        return WireRequest(
            protocol=PROTOCOL,
            data=data + b"\r\n" if is_tcp else data,
            new_decoder=lambda rejected: MessageDecoder(rejected, needs_check=not is_tcp),
            fits=lambda reply: reply.word == "fail" or (reply.word == word and fits(reply)),
            form=word,
        )

    commands = (set_mode_command(run=set_mode), restart_command(run=restart))


def _sample(channels: Mapping[int, float | None]) -> Sample:
    sample = sample_of(channels, MODE_BY_CODE.get(channels.get(MODE_CHANNEL)), 0)
    # There is no fault byte to fall back on, so a fault whose channel is missing is not known.
    unknown = [FAULTS[n].key for n in FAULT_CHANNELS if not is_number(channels.get(n))]
    return replace(sample, conditions={**sample.conditions, **dict.fromkeys(unknown)})
