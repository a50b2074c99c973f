"""A `modbus` profile, and what it can do with no instrument: read recordings."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import lru_cache

from bridge.model.readings import Sample
from bridge.profiles.messages.patterns import in_hex, listed
from bridge.profiles.modbus.codec import (
    COIL_OFF,
    COIL_ON,
    Location,
    ModbusRequest,
    RecordingDecoder,
    Reply,
    ReplyLayout,
    Span,
    planned,
    reordered,
)
from bridge.profiles.modbus.line import replies_in
from bridge.profiles.modbus.options import ModbusOptions
from bridge.profiles.numbers import Raw
from bridge.profiles.profile import Example, Explain, Instruction, Profile
from bridge.profiles.values import Collector

ADDRESS = "address"
RawValues = dict[str, Raw | None]


@dataclass(frozen=True)
class Target:
    """Where a command writes, and with which function."""

    location: Location
    function: int
    step: Decimal | None

    def encode(self, value: Decimal) -> bytes:
        if not self.location.span.table.has_bits:
            return reordered(self.location.type.pack(value), self.location.order)
        if value not in (0, 1):
            raise ValueError("must be 0 or 1, for a coil")
        return COIL_ON if value else COIL_OFF

    def held_in(self, read: Span, data: bytes) -> bytes:
        """What the reply to `read` shows here, in the form that `encode` gives."""
        if read.table.has_bits:
            is_on = ReplyLayout(read, [self.location]).values_in(data)[self.location.key]
            return COIL_ON if is_on else COIL_OFF
        return data


@dataclass(frozen=True, kw_only=True, eq=False)
class ModbusProfile(Profile):
    Options = ModbusOptions
    owns_line = False
    bus_options = ("framing",)
    address_key = ADDRESS

    records_requests: bool = True
    locations: tuple[Location, ...]
    setup: tuple[Instruction, ...]
    max_registers: int
    address_instruction: Instruction | None

    def reads(self, most_registers: int | None = None) -> list[Span]:
        return planned((each.span for each in self.locations), most_registers or self.max_registers)

    def too_few_registers(self, limit: int | None) -> str | None:
        """What is wrong with a `max_registers` that would cut a number in two."""
        widest = max(self.locations, key=lambda location: location.span.size, default=None)
        if limit and widest and limit < widest.span.size:
            return f"must be at least {widest.span.size}, the size of the reading {widest.key}"
        return None

    def decode(self, chunks: Iterable[bytes], rejected: Counter[str]) -> Iterator[Sample]:
        decoder = RecordingDecoder(rejected, self.reads())
        order = [each.key for each in sorted(self.locations, key=lambda each: each.span)]
        by_address: dict[int, Collector] = defaultdict(lambda: Collector(self.conversions, order))
        for request, reply in decoder.read_all(chunks):
            raw = self.raw_values(request.span, reply, self.explain) if reply else {}
            if raw and (sample := by_address[request.address].sample(raw)).values:
                yield sample

    def replay(self, examples: Sequence[Example]) -> Iterator[list[Sample]]:
        collector = Collector(self.conversions)
        for example in examples:
            request = ModbusRequest.from_rtu(example.sent or b"")
            assert request  # loading has checked it
            replies = replies_in(example.heard, request)
            yield [
                collector.sample(self.raw_values(request.span, r, self.explain)) for r in replies
            ]

    def raw_values(self, span: Span, reply: Reply, explain: Explain | None) -> RawValues:
        layout, is_refused = _layout(self, span), reply.refusal is not None
        raw = {} if is_refused else layout.values_in(reply.data)
        if explain:
            verdict = f"is {reply.meaning}" if is_refused else f"gives {listed(raw)}"
            explain(f"{span}: {in_hex(reply.frame)} {verdict}")
        return dict.fromkeys(layout.keys) if is_refused else dict(raw)


@lru_cache(maxsize=256)
def _layout(profile: ModbusProfile, span: Span) -> ReplyLayout:
    return ReplyLayout(span, profile.locations)
