"""From the keys of a `modbus` profile to a `ModbusProfile`."""

from dataclasses import replace
from decimal import Decimal
from functools import partial

from bridge.model.commands import Command, Switch
from bridge.model.readings import Kind, Reading
from bridge.profiles.format.commands import check_fits, command_of, described, takes_value
from bridge.profiles.format.keys import (
    ModbusKeys,
    RegisterKeys,
    RegisterReadingKeys,
    TargetKeys,
    WriteKeys,
)
from bridge.profiles.format.readings import conditions_on, conversion_of
from bridge.profiles.format.sections import Sections
from bridge.profiles.messages.patterns import from_hex, in_hex
from bridge.profiles.modbus.codec import (
    WRITE_COIL,
    WRITE_MANY,
    WRITE_ONE,
    Location,
    ModbusRequest,
    Span,
    Table,
    with_crc,
)
from bridge.profiles.modbus.driver import ModbusDriver
from bridge.profiles.modbus.profile import ADDRESS, ModbusProfile, Target
from bridge.profiles.numbers import REGISTER_TYPES
from bridge.profiles.profile import Instruction
from bridge.profiles.values import Conditions, Conversion
from bridge.yamlfile.report import Report

ADDRESS_READING = Reading(
    key=ADDRESS, name="Address", kind=Kind.SETTING, icon="mdi:numeric", precision=0, diagnostic=True
)
_NOT_FOR_COILS = {"type", "order", "function", "min", "max", "options", "scale", "offset", "unit"}
_FIRST_IN_MANUALS = {Table.INPUT: 30001, Table.HOLDING: 40001}


class ModbusSections(Sections[ModbusKeys]):
    def __init__(self, name: str, keys: ModbusKeys, report: Report) -> None:
        super().__init__(name, keys, report)
        self._locations: list[Location] = []
        self._address_instruction: Instruction | None = None

    def profile(self) -> ModbusProfile:
        conversions = self._conversions()
        self._warn_of_manual_numbers()
        common = self._common(conversions, from_hex, _read_request)
        if self._address_instruction and ADDRESS not in self._readings:
            common["readings"] += (ADDRESS_READING,)
        profile = ModbusProfile(
            **common,
            driver=ModbusDriver,
            setup=self._setup(),
            locations=tuple(self._locations),
            max_registers=self._keys.max_registers,
            address_instruction=self._address_instruction,
        )
        if fault := profile.too_few_registers(profile.max_registers):
            self._report.error(("max_registers",), fault)
        return profile

    def _warn_of_manual_numbers(self) -> None:
        """Some instruments do have 40001 on the wire. Examples show that a profile was tried."""
        if self._keys.examples:
            return
        for location in self._locations:
            table, start, _ = location.span
            if (first := _FIRST_IN_MANUALS.get(table)) and first <= start < first + 9999:
                hint = f"if the manual counts from {first}, write {start - first}"
                path = ("readings", location.key, table.name.lower())
                self._report.warn(path, f"is sent as it is; {hint}. An example ends this warning")
                return

    def _conversions(self) -> tuple[Conversion, ...]:
        report = self._report
        found = []
        for key, keys in self._keys.readings.items():
            path = ("readings", key)
            if not report.doubts(path) and (
                conversion := report.attempt(path, partial(self._conversion, key, keys))
            ):
                found.append((conversion, keys.valid_if, (*path, "valid_if")))
        readings = {conversion.reading.key: conversion.reading for conversion, _, _ in found}
        return tuple(
            replace(conversion, valid_if_readings=conditions_on(valid_if, readings, path, report))
            for conversion, valid_if, path in found
        )

    def _conversion(self, key: str, keys: RegisterReadingKeys) -> Conversion:
        if keys.sum:
            return conversion_of(key, keys, None, [None])
        starts = {table: getattr(keys, table.name.lower()) for table in Table}
        given = [(table, start) for table, start in starts.items() if start is not None]
        if len(given) != 1:
            raise ValueError("needs exactly one of input, holding, coil, discrete and sum")
        table, start = given[0]
        if table.has_bits and keys.model_fields_set & {"type", "order", "bit", "bits"}:
            raise ValueError("is a single bit, so it can have no type, order or bit")
        number_type = REGISTER_TYPES[keys.type]
        self._locations.append(Location(key, _span(table, start, keys), number_type, keys.order))
        return conversion_of(key, keys, key, [number_type])

    def _command(self, key: str, keys: WriteKeys, until: Conditions) -> Command | None:
        if self._report.doubts(("commands", key)):
            return None
        instruction = Instruction(
            key=key, carrier=_target(key, keys), fixed=keys.value, until=until
        )
        if keys.coil is not None and keys.value is None and key != ADDRESS:
            return self._switch(keys, instruction)
        if takes_value(keys) == (keys.value is not None):
            raise ValueError("needs exactly one of: value, options, or min and max")
        command = command_of(keys, instruction)
        if key != ADDRESS:
            return command
        is_plain = not (keys.until or keys.scale or keys.offset)
        if not (is_plain and keys.min and keys.max and 1 <= keys.min < keys.max <= 255):
            raise ValueError(
                "moves the instrument, so it needs a min and a max from 1 to 255, "
                "and can have no scale, offset or until"
            )
        self._address_instruction = instruction
        name = keys.name or "Set address"
        icon, shows = keys.icon or ADDRESS_READING.icon, keys.shows or ADDRESS
        return replace(
            command, name=name, summary=name, icon=icon, shows=shows, run=ModbusDriver.set_address
        )

    def _switch(self, keys: WriteKeys, instruction: Instruction) -> Switch:
        shown = self._readings.get(keys.shows or "")
        if shown and shown.options:
            raise ValueError("is a switch, so it must show a flag, and not a word")
        return Switch(**described(instruction.key, keys), run=instruction)

    def _setup(self) -> tuple[Instruction, ...]:
        entries = []
        for number, keys in enumerate(self._keys.setup, 1):
            if not self._report.doubts(path := ("setup", str(number))):
                entries.append(self._report.attempt(path, partial(_setup_entry, keys)))
        return tuple(filter(None, entries))


def _setup_entry(keys: TargetKeys) -> Instruction:
    if keys.value is None:
        raise ValueError("needs a value, as in {holding: 5, value: 1}")
    instruction = Instruction(key="setup", carrier=_target("setup", keys), fixed=keys.value)
    check_fits(instruction, None, "a value")
    return instruction


def _target(key: str, keys: TargetKeys) -> Target:
    number_type = REGISTER_TYPES[keys.type]
    if keys.coil is not None and keys.holding is None:
        if idle := sorted(keys.model_fields_set & _NOT_FOR_COILS):
            raise ValueError(f"writes a coil, which is only on or off; remove {idle[0]}")
        span, function = _span(Table.COIL, keys.coil, keys), WRITE_COIL
    elif keys.holding is not None and keys.coil is None:
        span = _span(Table.HOLDING, keys.holding, keys)
        if span.size > 1 and keys.function == "6":
            raise ValueError(f"cannot write {keys.type} with function 6; remove function")
        function = WRITE_MANY if span.size > 1 or keys.function == "16" else WRITE_ONE
    else:
        raise ValueError("needs exactly one of holding and coil")
    step = Decimal(1) if number_type.is_whole or key == ADDRESS else None
    return Target(Location(key, span, number_type, keys.order), function, step)


def _span(table: Table, start: int, keys: RegisterKeys) -> Span:
    span = Span(table, start, 1 if table.has_bits else REGISTER_TYPES[keys.type].size // 2)
    if span.end > 0x10000:
        raise ValueError("runs past the last register, 65535")
    return span


def _read_request(text: str) -> bytes:
    frame = from_hex(text)
    if ModbusRequest.from_rtu(frame):
        return frame
    if ModbusRequest.from_rtu(right := with_crc(frame[:6])):
        raise ValueError(f"needs the right CRC: {in_hex(right)}")
    raise ValueError('must be an RTU request to read, such as "01 04 00 00 00 02 71 CB"')
