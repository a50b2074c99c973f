"""What the listening and the polling driver of `text` and `binary` profiles share: requests."""

from collections import Counter
from collections.abc import Callable, Hashable

from bridge.model.errors import NoReplyError
from bridge.model.framing import Decoder
from bridge.model.readings import Value
from bridge.model.wire_requests import WireProtocol, WireRequest
from bridge.profiles.driver import ProfileDriver
from bridge.profiles.messages.patterns import Fields, Message
from bridge.profiles.messages.profile import MAX_LINES, MessageProfile, Query
from bridge.profiles.profile import Instruction

UNWANTED_REPLY_WITHIN = 1.0  # for a command with no `expect`; the next request waits so long
BURST_GAP = 0.02  # USB adapters hand bytes over every 16 ms, so a shorter silence ends no reply

PROTOCOL: WireProtocol[Message] = WireProtocol(
    "messages", content=lambda message: (message.fields, message.replies)
)


class MessageDriver(ProfileDriver[MessageProfile]):
    def _command_request(self, instruction: Instruction, value: Value) -> WireRequest[Message]:
        """With no `expect`, the instrument may still answer as it does other commands."""
        data = instruction.encode(value)

        def fits(message: Message) -> bool:
            confirms = message.confirms
            is_its = instruction.key in confirms if instruction.has_expect else bool(confirms)
            return is_its and not self.profile.is_copy(message, data)

        request = self._request(data, fits, form="confirmation")
        request.is_command = request.may_be_overtaken = True
        return request

    def _request(
        self, data: bytes, fits: Callable[[Message], bool], *, form: Hashable
    ) -> WireRequest[Message]:
        if self._explain:
            self._explain(f"{self.profile.shown(data)} is sent")
        return WireRequest(
            protocol=PROTOCOL,
            data=data,
            new_decoder=self._reply_decoder,
            fits=fits,
            form=form,
            may_repeat=any(pattern.may_start_with(data) for pattern in self.profile.patterns.all),
            gap=BURST_GAP + self.link.line.seconds_for(2),
        )

    def _reply_decoder(self, rejected: Counter[str]) -> Decoder[Message]:
        return self.profile.new_decoder(rejected, self._explain)

    async def _reply_to(self, query: Query, request: WireRequest[Message], *, once: bool) -> Fields:
        """For a query with an `expect`. With `once`, silence brings no second try."""
        if len(query.expect) > 1:
            lines = await self._several_lines(query, request)
        else:
            within = self.link.timeout if once else None
            lines = await self.link.ask(request, optional_within=within)
        return self.profile.reply_in(query, lines, self._explain) or {}

    async def _several_lines(self, query: Query, request: WireRequest[Message]) -> list[Message]:
        """For the link, a late or doubtful reply ends with its first line.

        Its other lines would pass for the reply to a second try, or to the next request. So only a
        first try counts, and after a failure we wait for what may still come.
        """
        link, tries = self.link, 0

        def count_try() -> None:
            nonlocal tries
            tries += 1

        try:
            lines = await link.ask(request, optional_within=link.timeout, on_send=count_try)
            if tries > 1 or query.fields_in(lines) is None:
                raise NoReplyError(f"not all {len(query.expect)} lines of the reply came in time")
        except NoReplyError:
            link.counters.timeouts += 1
            await link.pause(link.patience)
            raise
        return lines

    def _expecting(self, query: Query, form: Hashable) -> WireRequest[Message]:
        def fits(message: Message) -> bool:
            return query.fits(message) and not self._is_a_request(message)

        def more_within(lines: list[Message]) -> float:
            is_over = query.fields_in(lines) is not None or len(lines) >= MAX_LINES
            return 0 if is_over else self.link.timeout

        request = self._request(query.data, fits, form=form)
        request.more_within = more_within
        return request

    def _is_a_request(self, message: Message) -> bool:
        queries = (*self.profile.poll, *self.profile.setup)
        return any(self.profile.is_copy(message, query.data) for query in queries)

    async def _set_up(self) -> None:
        for query in self.profile.setup:
            request = self._expecting(query, form="setup")
            if not query.expect:
                await self.link.tell(request, min(UNWANTED_REPLY_WITHIN, self.link.timeout))
                continue
            try:
                await self._reply_to(query, request, once=False)
            except NoReplyError as error:
                raise type(error)(f"{error} (setup {self.profile.shown(query.data)})") from None
