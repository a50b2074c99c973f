"""From the keys of a `text` or `binary` profile to a `MessageProfile`."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, lru_cache, partial

from bridge.model.commands import Command
from bridge.profiles.checksums import Checksum, algorithms
from bridge.profiles.format.commands import command_of, takes_value
from bridge.profiles.format.keys import (
    FieldReadingKeys,
    MessageKeys,
    QueryKeys,
    SendKeys,
    TextKeys,
    TextReadingKeys,
    Wanted,
)
from bridge.profiles.format.readings import conversion_of, raw_values, types_of
from bridge.profiles.format.sections import Sections
from bridge.profiles.messages.binary import BinaryPattern
from bridge.profiles.messages.listening import ListeningMessages
from bridge.profiles.messages.patterns import Pattern, Patterns, from_hex, from_text
from bridge.profiles.messages.polling import PolledMessages
from bridge.profiles.messages.profile import MessageProfile, Query
from bridge.profiles.messages.requests import BinaryTemplate, RequestTemplate, TextTemplate
from bridge.profiles.messages.text import MAX_END, TextPattern
from bridge.profiles.numbers import (
    NumberType,
    number_in,
    number_in_hex,
    number_with_comma,
    status_in,
)
from bridge.profiles.profile import Instruction
from bridge.profiles.values import Condition, Conditions, Conversion
from bridge.yamlfile.report import KeyPath, Report


class MessageSections(Sections[MessageKeys]):
    def __init__(self, name: str, keys: MessageKeys, report: Report) -> None:
        super().__init__(name, keys, report)
        self._is_text = isinstance(keys, TextKeys)
        self._checksum = self._read_checksum()
        self._decimal = keys.decimal if isinstance(keys, TextKeys) else "."
        self._end = self._read_end(keys.end) if isinstance(keys, TextKeys) else None
        self._confirmations: dict[str, Pattern] = {}  # each command's `expect`
        # After a bad pattern, a field that no pattern has is not reported too.
        self._has_bad_pattern = report.doubts(("messages",), ("poll",))

    def profile(self) -> MessageProfile:
        keys = self._keys
        messages = self._patterns(keys.messages, ("messages",))
        poll, setup = self._queries(keys.poll, "poll"), self._queries(keys.setup, "setup")
        replies = [pattern for query in poll for pattern in query.expect]
        needs_messages = not keys.poll or any(not query.expect for query in poll)
        is_reported = self._report.doubts(("messages",), ("poll",))
        if needs_messages and not keys.messages and not is_reported:
            fix = "add it, or give each request an expect" if keys.poll else "add it"
            self._report.error(("messages",), f"is missing; {fix}")
            self._has_bad_pattern = True
        if keys.poll and keys.on_demand:
            self._report.error(("on_demand",), "cannot go with poll; remove one of them")
        self._warn_of_like_replies(sum(not query.expect for query in poll), messages)
        self._check_expected_fields(poll)
        conversions = self._conversions([*messages, *replies])
        self._warn_of_distant_fields(conversions, messages, {f for p in replies for f in p.types})
        setup_replies = [pattern for query in setup for pattern in query.expect]
        parse = from_text if self._is_text else from_hex
        return MessageProfile(
            **self._common(conversions, parse, parse if keys.poll else None),
            driver=PolledMessages if keys.poll else ListeningMessages,
            poll=tuple(poll),
            setup=tuple(setup),
            records_requests=bool(replies),
            patterns=Patterns(messages, self._confirmations, replies + setup_replies),
            end=self._end or b"",
            on_demand=keys.on_demand,
        )

    def _read_checksum(self) -> Checksum | None:
        if (keys := self._keys.checksum) is None:
            return None
        algorithm = algorithms()[keys.type or "xor8"]  # with a wrong type, go on checking the rest
        return Checksum(algorithm, keys.skip_start, keys.skip_end, keys.order)

    def _read_end(self, text: str | None) -> bytes | None:
        if text is None:
            return None
        if not 1 <= len(text) <= MAX_END:
            self._report.error(("end",), f"must have from 1 to {MAX_END} characters")
        self._warn_of_backslashes(text, ("end",))
        return self._report.attempt(("end",), partial(from_text, text))

    def _patterns(self, texts: Sequence[str | None], path: KeyPath) -> list[Pattern]:
        found = []
        for number, text in enumerate(texts, 1):
            if text is not None:
                where = (*path, str(number))
                self._warn_of_backslashes(text, where)
                found.append(self._report.attempt(where, partial(self._pattern, text)))
        patterns = [each for each in found if each]
        self._has_bad_pattern |= len(patterns) < len(texts)
        return patterns

    def _queries(self, entries: Sequence[QueryKeys], name: str) -> list[Query]:
        queries = []
        for number, keys in enumerate(entries, 1):
            path = (name, str(number))
            expect = self._patterns(keys.expect, (*path, "expect"))
            if keys.send is not None:
                self._warn_of_backslashes(keys.send, path)
                data = self._report.attempt(path, partial(self._fixed_request, keys.send))
                if data and len(expect) == len(keys.expect) and not self._report.doubts(path):
                    queries.append(Query(data, tuple(expect)))
        self._has_bad_pattern |= len(queries) < len(entries)
        return queries

    def _check_expected_fields(self, poll: Sequence[Query]) -> None:
        """A status may come with each reply, but two replies cannot both give one reading."""
        counts = Counter(name for q in poll for name in {f for p in q.expect for f in p.types})
        for key, keys in self._keys.readings.items():
            if not keys.sum and counts[name := keys.field or key] > 1:
                fault = f"takes the field {name}, which several requests expect; rename it in one"
                self._report.error(("readings", key), fault)

    def _warn_of_backslashes(self, text: str, path: KeyPath) -> None:
        if self._is_text and any(escape in text for escape in (r"\r", r"\n", r"\x")):
            fix = r'for a line end or a control character, use double quotes, as in "T\r\n"'
            self._report.warn(path, f"has a backslash that is read as plain text; {fix}")

    def _warn_of_like_replies(self, requests: int, messages: Sequence[Pattern]) -> None:
        forms = {pattern.form for pattern in messages}
        if requests > 1 and (len(forms) < requests or "{}" in forms):
            self._report.warn(
                ("poll",),
                "has several requests, but the patterns cannot tell their replies apart, "
                "so readings will be missing; give each request its own expect",
            )

    def _pattern(self, source: str) -> Pattern:
        if self._is_text:
            return TextPattern(source, self._checksum, self._end, self._decimal)
        return BinaryPattern(source, self._checksum)

    def _request(self, source: str) -> RequestTemplate:
        if self._is_text:
            return TextTemplate(source, self._checksum, self._decimal)
        return BinaryTemplate(source, self._checksum)

    def _fixed_request(self, source: str) -> bytes:
        request = self._request(source)
        if request.value:
            raise ValueError("has a {value}, which only a command can have")
        return request.encode()

    def _conversions(self, messages: Sequence[Pattern]) -> tuple[Conversion, ...]:
        report = self._report
        types: dict[str, list[NumberType | None]] = defaultdict(list)
        for pattern in messages:
            for name, number_type in pattern.types.items():
                types[name].append(number_type)

        in_hex = {keys.field or key for key, keys in self._keys.readings.items() if _is_hex(keys)}
        in_decimal = number_with_comma if self._decimal == "," else number_in

        @cache  # equal entries give one object, which `Sampler` looks at once
        def condition(name: str, wanted: Wanted) -> Condition:
            reader = number_in_hex if name in in_hex else in_decimal
            accepted = raw_values(wanted.texts, types_of(name, types), "valid_if", reader)
            # A status seldom changes, so its number is kept.
            number_of = lru_cache(maxsize=8)(partial(status_in, reader=reader))
            return Condition(name, accepted, wanted.is_negated, number_of)

        def converted(key: str, keys: FieldReadingKeys) -> Conversion:
            source = None if keys.sum else keys.field or key
            own_types = types_of(source, types) if source else [None]
            reader = number_in_hex if _is_hex(keys) else in_decimal
            conversion = conversion_of(key, keys, source, own_types, reader)
            conditions = tuple(condition(*entry) for entry in (keys.valid_if or {}).items())
            return replace(conversion, valid_if_fields=conditions)

        conversions = []
        for key, keys in self._keys.readings.items():
            path, fields = ("readings", key), {keys.field or key, *(keys.valid_if or ())}
            is_in_a_bad_pattern = self._has_bad_pattern and not fields <= types.keys()
            if is_in_a_bad_pattern or report.doubts(path):
                report.doubt(path)
            elif conversion := report.attempt(path, partial(converted, key, keys)):
                conversions.append(conversion)
        return tuple(conversions)

    def _warn_of_distant_fields(
        self, conversions: Sequence[Conversion], messages: Sequence[Pattern], expected: set[str]
    ) -> None:
        """A `valid_if` sees its own message and each `expect`; a formula sees the whole poll."""
        sources = {each.reading.key: each.source for each in conversions}
        for each in conversions:
            needed = [
                c.name for c in each.valid_if_fields if not (c.is_negated or c.name in expected)
            ]
            if not self._keys.poll:
                needed += filter(None, map(sources.get, each.inputs))
            source = each.source or next(iter(needed), "")
            for name in needed:
                if not any({source, name} <= pattern.types.keys() for pattern in messages):
                    self._report.warn(
                        ("readings", each.reading.key),
                        f"no pattern has both {source} and {name}, so the reading is null "
                        "unless one message fits both patterns",
                    )

    def _command(self, key: str, keys: SendKeys, until: Conditions) -> Command | None:
        report, path = self._report, ("commands", key)
        if keys.expect is not None and (
            expect := report.attempt((*path, "expect"), partial(self._pattern, keys.expect))
        ):
            self._confirmations[key] = expect
        if keys.send is None:
            return None
        self._warn_of_backslashes(keys.send, (*path, "send"))
        request = report.attempt((*path, "send"), partial(self._request, keys.send))
        if request is None or report.doubts(path):
            return None
        if request.value and not takes_value(keys):
            raise ValueError("has a {value} in send, so it needs min and max, or options")
        if takes_value(keys) and not request.value:
            raise ValueError("takes a value, so send needs a {value}")
        has_expect = keys.expect is not None
        instruction = Instruction(key=key, carrier=request, until=until, has_expect=has_expect)
        takes_text = self._is_text and not (request.value and request.value.spec)
        return command_of(keys, instruction, takes_text=takes_text)


def _is_hex(keys: FieldReadingKeys) -> bool:
    return isinstance(keys, TextReadingKeys) and keys.hex
