"""Palas Fidas and Promo dust monitors, over the Bayern-Hessen protocol.

It reads the channels that the monitor is set up to send (dust, weather and its own condition, see
`channels.py`), its mode and its faults. It can switch the mode and restart the monitor.
"""

import re
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import Annotated

from bridge.drivers.base import Context, Polled, SerialOption
from bridge.drivers.bayern_hessen.codec import Reply, TelegramDecoder, status_words
from bridge.drivers.bayern_hessen.driver import BayernHessen
from bridge.drivers.bayern_hessen.polling import STATUS_READINGS, Analyser, AnalyserOptions
from bridge.drivers.fidas import channels
from bridge.drivers.fidas.channels import CHANNELS, FAULTS, MODE
from bridge.model.commands import CONFIRMED, Action, Choice, Outcome, Status
from bridge.model.errors import InstrumentError, RefusedError
from bridge.model.readings import Json, Kind, Reading, Sample
from bridge.yamlfile import fields

TEMPERATURE_COMPENSATION = Reading(
    key="temperature_compensation",
    name="Temperature compensation",
    kind=Kind.FLAG,
    icon="mdi:thermometer-auto",
)
# Each of the two drivers completes these with its own `run`.
set_mode_command = partial(
    Choice,
    key="mode",
    name="Set mode",
    summary="Switch the operating mode",
    icon="mdi:state-machine",
    options=MODE.options,
    shows="mode",
)
restart_command = partial(
    Action,
    key="restart",
    name="Restart",
    summary="Restart the instrument",
    icon="mdi:restart",
    guarded=True,
)

MODEL = {"model": "Fidas"}
SERIAL_LENGTH = 7
MODE_WITHIN = 10.0
MODE_POLL = 1.0
LETTER_BY_MODE = {"auto": "M", "idle": "A", "calibration": "K"}
# Assumed: the manual counts bits from 1. Where several are set, the first listed wins.
MODE_BY_BIT = {0x08: "calibration", 0x01: "idle", 0x40: "auto"}
COMPENSATION_BIT = 0x80
# Assumed: the layout that other vendors document.
CONTROL_TELEGRAM = "ST{address} {letter}"


def _control_pattern(text: str) -> str:
    is_plain = re.fullmatch(r"(?:[ -z|~]|\{address\}|\{letter\}){1,200}", text)
    if not is_plain or "{letter}" not in text:
        raise ValueError("must be printable ASCII with {letter}, and {address} if wanted")
    return text


class Fidas(Analyser):
    """A Bayern-Hessen analyser whose channels, status bits and control letters are Palas's."""

    name = "fidas"
    title = "Palas Fidas dust monitor"
    manufacturer = "Palas"
    readings = (*CHANNELS.values(), MODE, *STATUS_READINGS, *FAULTS, TEMPERATURE_COMPENSATION)
    sends_serial = True

    class Options(SerialOption, AnalyserOptions):
        control_telegram: Annotated[str, fields.text(_control_pattern)] = CONTROL_TELEGRAM
        """The text of a command. The bridge fills in `{address}` and `{letter}`."""

    def __init__(self, options: Options, context: Context) -> None:
        super().__init__(options, context)
        self.identity = dict(MODEL)

    @classmethod
    def reading_keys(cls, options: Options) -> Iterable[str]:
        return dict.fromkeys([*super().reading_keys(options), *channels.channel_keys()])

    @classmethod
    def reading(cls, key: str, options: Options) -> Reading | None:
        return channels.numbered_reading(key) or super().reading(key, options)

    @classmethod
    def decode(cls, chunks: Iterable[bytes], rejected: Counter[str]) -> Iterator[Sample]:
        return (_sample(reply) for reply in TelegramDecoder(rejected).read_all(chunks) if reply)

    async def poll(self) -> Sample:
        reply = await self.read_channels()
        serial = _serial(reply)
        self.set_identity(MODEL | {"serial": serial} if serial else MODEL)
        return _sample(reply)

    async def identify(self) -> Json:
        """One request serves both drivers: the length of the serial number tells them apart."""
        is_palas = len(_serial(await self.read_channels())) == SERIAL_LENGTH
        return {"driver": self.name if is_palas else BayernHessen.name}

    async def set_mode(self, mode: str) -> Outcome:
        await self._control(LETTER_BY_MODE[mode])
        return await confirm_mode(self, mode)

    async def restart(self) -> Outcome:
        await self._control("R")
        return Outcome(Status.SENT, "the protocol has no answer to a restart")

    async def _control(self, letter: str) -> None:
        if self.options.serial:
            await self.poll()  # raises if another monitor is there now
        address = self.options.address
        if address is None:
            if not self.last_reply:
                raise RefusedError("the instrument has not answered yet, so it has no address")
            address = self.last_reply[0].number
        text = self.options.control_telegram.format(address=f"{address:03}", letter=letter)
        await self.tell(text)

    commands = (set_mode_command(run=set_mode), restart_command(run=restart))


async def confirm_mode(driver: Polled, mode: str) -> Outcome:
    """Poll until the monitor reports `mode`; else raise InstrumentError."""
    asked_at = time.monotonic()
    deadline = asked_at + MODE_WITHIN
    while time.monotonic() < deadline:
        await driver.link.pause(asked_at + MODE_POLL - time.monotonic())
        asked_at = time.monotonic()
        with suppress(InstrumentError):
            sample = await driver.poll()
            driver.context.report(sample)
            if sample.values["mode"] == mode:
                return CONFIRMED
    raise InstrumentError(f"the instrument did not report that mode within {MODE_WITHIN:g} s")


def _sample(reply: Reply) -> Sample:
    status, fault = status_words(reply)
    mode = next((mode for bit, mode in MODE_BY_BIT.items() if status & bit), None)
    sample = channels.sample_of({c.number: c.value for c in reply}, mode, fault)
    word = {"operating_status": status}
    flag = {TEMPERATURE_COMPENSATION.key: bool(status & COMPENSATION_BIT)}
    return Sample({**sample.values, **word}, sample.quality, {**sample.conditions, **word, **flag})


def _serial(reply: Reply) -> str:
    """By a majority of the channels, because the XOR misses the loss of two equal digits."""
    votes = Counter(channel.serial for channel in reply)
    return max(votes, key=lambda serial: (len(serial) == SERIAL_LENGTH, votes[serial]))
