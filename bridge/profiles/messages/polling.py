"""The driver for a `text` or `binary` instrument that must be asked.

A request with an `expect` takes only that reply. Any other takes the first message that fits, which
may be a reply that also fits another request's pattern. So a reading keeps to the request that
first gave it, and where replies look alike the link is told, so that it waits late ones out.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import Any

from bridge.drivers.base import Context
from bridge.model.commands import Outcome
from bridge.model.errors import NoReplyError
from bridge.model.readings import Sample, Value
from bridge.model.wire_requests import WireRequest
from bridge.profiles.driver import PollingDriver, Until
from bridge.profiles.messages.driver import UNWANTED_REPLY_WITHIN, MessageDriver
from bridge.profiles.messages.patterns import Message
from bridge.profiles.messages.profile import MessageProfile, Query
from bridge.profiles.numbers import Raw
from bridge.profiles.profile import Instruction
from bridge.profiles.values import RawValues, Sampler


class PolledMessages(MessageDriver, PollingDriver[MessageProfile]):
    """The replies to all requests together are one sample."""

    def __init__(self, profile: MessageProfile, options: Any, context: Context) -> None:
        super().__init__(profile, options, context)
        self._unanswered: Collection[Query] = ()  # in the last poll, while others were answered
        self._source: dict[str, int] = {}  # for each reading, the first request that has given it
        self._are_replies_alike = profile.are_replies_alike  # or two requests gave one reading
        self._expected_fields = {name for q in profile.poll for p in q.expect for name in p.types}
        has_several = sum(not query.expect for query in profile.poll) > 1
        self._unsure_fields = self._fields_of_twin_patterns() if has_several else set()

    def _fields_of_twin_patterns(self) -> set[str]:
        """With `{a}` and `{b}`, each reply gives both, and nothing says which it means."""
        by_form: dict[str, list[set[str]]] = defaultdict(list)
        for pattern in self.profile.patterns.messages:
            if pattern.types:
                by_form[pattern.form].append(set(pattern.types))
        return {
            f for twins in by_form.values() for f in set.union(*twins) - set.intersection(*twins)
        }

    async def _set_up_and_read(self) -> Sample:
        """An instrument that was silent may have been switched on just after its setup was sent.

        Unless the setup opens with a reply, it is sent again once the instrument has answered.
        """
        sample = await super()._set_up_and_read()
        setup = self.profile.setup
        if setup and not setup[0].expect and self.link.counters.timeouts:
            return await super()._set_up_and_read()
        return sample

    async def _read(self) -> Sample:
        replies: dict[int, RawValues] = {}
        failures: dict[Query, NoReplyError] = {}
        for number, query in enumerate(self.profile.poll):
            try:
                replies[number] = await self._ask(query)
            except NoReplyError as error:
                failures[query] = error
        self._unanswered = failures.keys() if replies else ()
        if not replies:
            raise failures[self.profile.poll[0]]
        if failures:  # its readings expire, and the others go on
            query, cause = next(iter(failures.items()))
            self.context.problems.report(
                "request", f"the request {self.profile.shown(query.data)} failed: {cause}"
            )
        else:
            self.context.problems.resolve("request", "all requests are answered again")
        if len(self.profile.poll) == 1:
            return self.sampler.sample(replies[0])
        # A reply that is missing must fail a `valid_if` on its fields, even one with `not`.
        fields: dict[str, Raw | None] = dict.fromkeys(self._expected_fields)
        for reply in reversed(replies.values()):
            fields |= reply
        around = {name: fields[name] for name in self._expected_fields}
        values = {number: self.sampler.values_in(own, around) for number, own in replies.items()}
        return self.sampler.sample_of(self._joined(values), fields)

    async def _ask(self, query: Query) -> RawValues:
        request, once = self._poll_request(query), query in self._unanswered
        if query.expect:
            return await self._reply_to(query, request, once=once)
        [reply] = await self.link.ask(request, optional_within=self.link.timeout if once else None)
        fields = reply.fields or {}
        return {name: None if name in self._unsure_fields else raw for name, raw in fields.items()}

    def _joined(self, replies: Mapping[int, Mapping[str, Value]]) -> dict[str, Value]:
        """Each reading comes from the first request that has ever given it a value."""
        joined: dict[str, Value] = {}
        for number, values in replies.items():
            for key, value in values.items():
                if value is None:
                    joined.setdefault(key, None)
                elif number <= self._source.get(key, number):
                    self._source[key], joined[key] = number, value
                else:
                    self._are_replies_alike = True
        return joined

    def _poll_request(self, query: Query) -> WireRequest[Message]:
        if query.expect:
            request = self._expecting(query, "reading" if self._are_replies_alike else query.data)
        else:
            request = self._request(query.data, self._is_a_reading, form="reading")
        request.is_anonymous = self._are_replies_alike
        if query.expect and not self._are_replies_alike:
            others = [q for q in self.profile.poll if q is not query and len(q.expect) == 1]
            request.fences = lambda: map(self._poll_request, others)
        return request

    def _is_a_reading(self, message: Message) -> bool:
        if message.fields is None or self._is_a_request(message):
            return False
        if not message.confirms:
            return True
        # A wide pattern such as `{weight}` fits a command's `OK` too, but gets no value from it.
        values = Sampler(self.profile.conversions).sample(message.fields).values
        return any(value is not None for value in values.values())

    async def perform(self, instruction: Instruction, value: Value) -> Outcome:
        async def send(_until: Until) -> bool:
            request = self._command_request(instruction, value)
            request.fences = lambda: [self._poll_request(self.profile.poll[0])]
            if instruction.has_expect:
                await self.link.ask(request)
            else:
                await self.link.tell(request, min(UNWANTED_REPLY_WITHIN, self.link.timeout))
            return instruction.has_expect

        return await self.confirmed(instruction.until, send)
