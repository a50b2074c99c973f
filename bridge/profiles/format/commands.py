"""The `commands` of a profile: from their keys to descriptions, and to the bytes of each value."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from decimal import ROUND_HALF_UP, Decimal
from typing import Any

from bridge.model.commands import Action, Choice, Command, Number
from bridge.model.text import parse_number, parse_word, printable
from bridge.profiles.format.keys import MAX_LABEL, CommandKeys, bounded_number, is_label, name_from
from bridge.profiles.numbers import is_whole, native
from bridge.profiles.profile import Instruction

# Where the instrument takes any number, it gets six decimals, or six digits of a small one.
FREE_STEP = Decimal("0.000001")
FREE_DIGITS = 6
MOST_EXTRA_DECIMALS = 9  # what is smaller still is the noise of a sender's arithmetic


@dataclass(frozen=True, kw_only=True)
class SteppedNumber(Number):
    """Rounded to what the wire can carry, so that the result shows the value that was sent."""

    exact_step: Decimal
    origin: Decimal  # a value that the steps pass through
    takes_any_number: bool

    @property
    def is_whole(self) -> bool:
        return self.exact_step == 1 and is_whole(self.origin)

    def parse(self, text: str | None) -> float | int:
        super().parse(text)
        number = Decimal(repr(parse_number(text or "", {self.unit: 1} if self.unit else None)))
        rounded = self.nearest(number)
        return int(rounded) if is_whole(self.exact_step) and is_whole(rounded) else float(rounded)

    def nearest(self, number: Decimal) -> Decimal:
        """With `offset: -273.15`, min and max lie between two steps. They are rounded inwards."""
        distance, step = number - self.origin, self.exact_step
        if self.takes_any_number and (digits := (distance / step).adjusted() + 1) < FREE_DIGITS:
            step = step.scaleb(-min(FREE_DIGITS - digits, MOST_EXTRA_DECIMALS))
        rounded = self.origin + (distance / step).to_integral_value(ROUND_HALF_UP) * step
        if float(rounded) > self.maximum:
            return rounded - step
        return rounded + step if float(rounded) < self.minimum else rounded


@dataclass(frozen=True, kw_only=True)
class WordChoice(Choice):
    """A profile's words may look like numbers, such as 01 or 2.50, and still are words."""

    def parse(self, text: str | None) -> str | int:
        try:
            return parse_word(text or "", map(str, self.options))
        except ValueError:
            return super().parse(text)


def takes_value(keys: CommandKeys) -> bool:
    return bool(keys.options) or keys.min is not None or keys.max is not None


def described(key: str, keys: CommandKeys) -> dict[str, Any]:
    """The fields that every `Command` has, but for `run`."""
    name = keys.name or name_from(key)
    names = {"key": key, "name": name, "summary": name}
    return names | {"icon": keys.icon, "guarded": keys.guarded, "shows": keys.shows}


def command_of(keys: CommandKeys, run: Instruction, *, takes_text: bool = False) -> Command:
    """Adds the value's part to `run`. The ValueError opens with the command's key."""
    common = described(run.key, keys)
    if keys.options:
        if (keys.min, keys.max, keys.scale, keys.offset) != (None,) * 4:
            raise ValueError("has options, so it can have no min, max, scale or offset")
        run = replace(run, options=_raw_by_word(keys.options, run, takes_text))
        return WordChoice(**common, run=run, options=tuple(keys.options))
    run = replace(run, scale=keys.scale or Decimal(1), offset=keys.offset or Decimal(0))
    if not takes_value(keys):
        if keys.shows:
            raise ValueError("takes no value, so it can have no `shows`")
        check_fits(run, None, "a value")
        return Action(**common, run=run)
    if keys.min is None or keys.max is None or keys.min >= keys.max:
        raise ValueError("takes a number, so it needs a min and a max above it")
    exact_step = (run.carrier.step or FREE_STEP) * abs(run.scale)
    command = SteppedNumber(
        **common,
        run=run,
        minimum=native(keys.min),
        maximum=native(keys.max),
        unit=keys.unit,
        step=native(exact_step),
        exact_step=exact_step,
        origin=run.offset,
        takes_any_number=run.carrier.step is None,
    )
    for what, limit in (("a min", keys.min), ("a max", keys.max)):
        # Where only whole numbers are taken, a fraction could not be sent at all.
        nearest = limit if command.is_whole else command.nearest(limit)
        check_fits(run, nearest, what)
        if not keys.min <= nearest <= keys.max:
            raise ValueError("has no number from min to max that can be sent")
    return command


def check_fits(instruction: Instruction, value: Decimal | None, what: str) -> None:
    try:
        instruction.encode(value)
    except ValueError as error:
        raise ValueError(f"has {what} that {error}") from None


def _raw_by_word(
    options: Mapping[str, str], instruction: Instruction, takes_text: bool
) -> dict[str, Decimal | str]:
    raw: dict[str, Decimal | str] = {}
    for word, text in options.items():
        if not is_label(word) or word != word.strip():
            raise ValueError(f"has an option that is not a word of at most {MAX_LABEL} characters")
        try:
            raw[word] = text if takes_text else bounded_number(text)
            instruction.carrier.encode(raw[word])
        except ValueError as error:
            raise ValueError(f"has an option {printable(word)} whose value {error}") from None
    if len({word.lower() for word in raw}) < len(raw):
        raise ValueError("has two options that differ only in their capitals")
    return raw
