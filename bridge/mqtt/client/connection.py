"""One MQTT connection, on the event loop. Only this module uses paho.

paho encodes and decodes packets, and sends the pings. These things are kept from it:

- The socket. paho's WebSocket loses a packet at a short write, and answers a ping with an
  unmasked frame, which servers refuse. paho also hides TLS errors. So it is given a `_Pipe`.
- QoS 0. paho queues it without limit, and spends a packet id, a lock and a system call on each
  message. `offer` writes these packets itself.
- Reconnecting. Each connection has a new paho client, so nothing old is ever replayed.
- Our code. An exception in a callback would stop paho's reading, so `_noting` only queues each
  call, and `_act_on_notes` makes it once paho has returned.
"""

import asyncio
import time
from collections.abc import Callable, Container, Sequence
from enum import Enum, auto
from functools import lru_cache, partial
from typing import Any, Self

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from bridge.config.settings import Broker
from bridge.model.errors import BrokerError
from bridge.model.text import printable
from bridge.mqtt.client.delivery import Delivery, OnAnswer, Packet
from bridge.mqtt.client.reasons import NEEDS, TOO_LARGE, NoReasonError, refused_connection
from bridge.mqtt.client.transport import Transport
from bridge.support.waiting import is_set_within

ACCEPTED_WITHIN = 10.0
ACKNOWLEDGED_WITHIN = 60.0
GOODBYE_WITHIN = 0.3
MAX_UNACKNOWLEDGED = 64
MAX_PACKET = 2**28 - 1
_LIVE, _STORED = 1, 2  # subscription identifiers


class Arrival(Enum):
    """How a message came to us."""

    PLAIN = auto()  # published just now, and with no retain flag that we can see
    RETAINED = auto()  # published just now, with retain; only `subscribe_live` shows this
    STORED = auto()  # the broker had it before we subscribed


OnMessage = Callable[[str, bytes, Arrival], None]  # topic, payload


class Connection:
    """Publishes and subscribes within the limits that the broker has set, until it ends."""

    def __init__(self, transport: Transport, client: "_Paho", on_message: OnMessage) -> None:
        # In the bridge, these become `Publisher._fill_window` and `Client._on_too_large`.
        self.on_room: Callable[[], None] = lambda: None
        self.on_too_large: Callable[[str, int], None] = lambda _topic, _size: None
        self.delivery = Delivery()
        self.is_mqtt5 = client.protocol == paho.MQTTv5
        self.window = MAX_UNACKNOWLEDGED
        self.max_packet = MAX_PACKET
        self.has_wildcards = True
        self.has_subscription_ids = False
        self._transport = transport
        self._client = client
        self._on_message = on_message
        self._notes: list[Callable[[], None]] = []
        self._settled = asyncio.Event()  # accepted, or ended
        self._ended = asyncio.Event()
        self._end: BrokerError | None = None
        self._live_topics: list[str] = []

        client.ids_in_use = self.delivery.unanswered
        client.on_connect = self._noting(self._on_connect)
        client.on_disconnect = self._noting(self._on_disconnect)
        client.on_subscribe = self._noting(self._on_subscribe)
        client.on_publish = self._noting(self._answer)
        client.on_message = self._noting(self._on_publication)
        transport.on_data = self._read
        transport.on_end = self._on_end

    @classmethod
    async def open(
        cls,
        broker: Broker,
        client_id: str,
        will: tuple[str, bytes] | None,
        on_message: OnMessage,
        within: float = ACCEPTED_WITHIN,
    ) -> Self:
        """One attempt, with MQTT 5 if `broker.protocol` is 5 and else with 3.1.1."""
        transport = await Transport.open(broker)
        client = _Paho(transport, broker, client_id, will)
        connection = cls(transport, client, on_message)
        try:
            if transport.has_ended.is_set():
                connection._on_end(transport.cause)
            else:
                client.connect(broker.host, broker.port, broker.keepalive)
            if not await is_set_within(connection._settled, within):
                raise NoReasonError(
                    f"it accepted the connection but sent nothing in {within:.0f} s"
                )
            if connection._end:
                raise connection._end
        except BaseException:
            connection.abort()
            raise
        return connection

    @property
    def is_open(self) -> bool:
        return self._end is None

    @property
    def has_room(self) -> bool:
        return self.is_open and len(self.delivery.unanswered) < self.window

    def max_payload(self, topic: str) -> int:
        """The size of the largest payload that the broker takes on `topic`, at either QoS."""
        return self.max_packet - 1 - len(_length(self.max_packet)) - self._overhead(topic)

    def offer(self, topic: str, payload: bytes, retain: bool = False) -> bool:
        """Publish at QoS 0, unless the broker is too far behind or the message is too large."""
        if self._end or self._transport.is_behind():
            return False
        # A PUBLISH packet: type and flags, the length of the rest, topic, payload.
        field = _topic_field(topic, self.is_mqtt5)
        length = _length(len(field) + len(payload))
        packet = b"".join((b"\x31" if retain else b"\x30", length, field, payload))
        if not self._fits(topic, len(packet)):
            return False
        self._transport.write(packet)
        return True

    def deliver(self, topic: str, payload: bytes, on_answer: OnAnswer, *, retain: bool) -> None:
        """Publish at QoS 1. The caller has seen that there is room."""
        rest = self._overhead(topic) + len(payload)
        size = 1 + len(_length(rest)) + rest
        if not self._fits(topic, size):
            asyncio.get_running_loop().call_soon(self._refuse, on_answer, TOO_LARGE)
            return
        is_kept = retain and bool(payload)
        if retain and not payload:
            self.delivery.forget(topic)
        mid = self._client.publish(topic, payload, 1, retain).mid
        self.delivery.unanswered[mid] = Packet(time.monotonic(), on_answer, topic, size, is_kept)

    def subscribe(self, topics: Sequence[str], on_answer: OnAnswer, qos: int = 1) -> None:
        """What the broker has retained comes first, as `Arrival.STORED`."""
        self._subscribe(topics, SubscribeOptions(qos=qos), None, on_answer)

    def subscribe_live(self, topic: str, on_answer: OnAnswer) -> None:
        """MQTT 5: nothing stored, and what is published with retain keeps its flag."""
        if topic not in self._live_topics:
            self._live_topics.append(topic)
        options = SubscribeOptions(
            qos=1, retainAsPublished=True, retainHandling=SubscribeOptions.RETAIN_DO_NOT_SEND
        )
        self._subscribe([topic], options, _LIVE, on_answer)

    def subscribe_stored(self, topics: Sequence[str], on_answer: OnAnswer) -> None:
        """Only what is stored. It needs `has_subscription_ids`, to tell that from the rest."""
        self._subscribe(topics, SubscribeOptions(qos=0), _STORED, on_answer)

    def unsubscribe(self, topics: Sequence[str]) -> None:
        self._client.unsubscribe(list(topics))

    async def serve(self) -> None:
        """Keep the connection alive; raises BrokerError at its end."""
        while not await is_set_within(self._ended, 1):
            self._client.loop_misc()
            self._act_on_notes()
            if self.delivery.longest_wait > ACKNOWLEDGED_WITHIN:
                wait = f"{ACKNOWLEDGED_WITHIN:g} s"
                self.abort(BrokerError(f"it did not acknowledge a message in {wait}"))
        assert self._end
        raise self._end

    async def say_goodbye(self) -> None:
        """End the connection so that the will is not published."""
        if not self.is_open:
            return
        self._client.disconnect()
        self._transport.flush()
        self._end = BrokerError("closed")
        try:
            # Closing with bytes unread would reset the connection, and the goodbye could be lost.
            await is_set_within(self._transport.has_ended, GOODBYE_WITHIN)
        finally:
            self.abort()

    def abort(self, error: BrokerError | None = None) -> None:
        self._end = self._end or error or BrokerError("closed")
        self._ended.set()
        self._settled.set()
        self._transport.abort()

    def _overhead(self, topic: str) -> int:
        """The bytes for the topic, the packet id and the properties of a QoS 1 PUBLISH."""
        return 2 + len(topic.encode()) + 2 + (1 if self.is_mqtt5 else 0)

    def _fits(self, topic: str, size: int) -> bool:
        delivery = self.delivery
        if size > self.max_packet:
            self._leave_out(topic, size)
            return False
        if size > delivery.largest_sent:
            delivery.largest_sent = size
        if delivery.left_out:
            delivery.left_out.pop(topic, None)
        return True

    def _leave_out(self, topic: str, size: int) -> None:
        self.delivery.leave_out(topic, size)
        self.on_too_large(topic, size)

    def _refuse(self, on_answer: OnAnswer, refusal: str) -> None:
        """Report a refusal for a packet that was never sent, as the broker would not take it."""
        if self.is_open:
            on_answer(refusal)
            self.on_room()

    def _subscribe(
        self, topics: Sequence[str], options: SubscribeOptions, tag: int | None, on_answer: OnAnswer
    ) -> None:
        if not self.has_wildcards and any("+" in topic or "#" in topic for topic in topics):
            refusal = "wildcard subscriptions not supported"
            asyncio.get_running_loop().call_soon(self._refuse, on_answer, refusal)
            return
        properties = None
        if tag and self.has_subscription_ids:
            properties = Properties(PacketTypes.SUBSCRIBE)  # type: ignore[no-untyped-call]
            properties.SubscriptionIdentifier = tag
        wanted: Any = [(topic, options if self.is_mqtt5 else options.QoS) for topic in topics]
        _, mid = self._client.subscribe(wanted, properties=properties)
        if mid is not None:
            self.delivery.unanswered[mid] = Packet(time.monotonic(), on_answer)

    def _noting(self, handler: Callable[..., None]) -> Callable[..., None]:
        return lambda _client, _userdata, *args: self._notes.append(partial(handler, *args))

    def _act_on_notes(self) -> None:
        notes, self._notes = self._notes, []
        for note in notes:
            if self.is_open:
                note()

    def _read(self, data: bytes) -> None:
        if not self.is_open:
            return
        self._client.pipe.received += data
        while self._client.pipe.received and self._client.socket():
            self._client.loop_read()
        self._act_on_notes()
        if self.is_open:
            self.on_room()

    def _on_end(self, cause: str | None) -> None:
        if not self._settled.is_set():
            self.abort(BrokerError(cause) if cause else NoReasonError("it closed the connection"))
        elif cause:
            self.abort(BrokerError(f"connection lost: {cause}"))
        else:
            self.abort(NoReasonError("connection lost"))

    def _on_connect(self, _flags: Any, reason: ReasonCode, connack: Any) -> None:
        if reason.is_failure:
            self.abort(refused_connection(_in_words(reason, connack)))
            return
        # paho keeps to Server Keep Alive. The bridge uses no topic alias and keeps no session.
        self.window = min(self.window, getattr(connack, "ReceiveMaximum", self.window))
        self.max_packet = min(MAX_PACKET, getattr(connack, "MaximumPacketSize", MAX_PACKET))
        self.has_wildcards = bool(getattr(connack, "WildcardSubscriptionAvailable", True))
        self.has_subscription_ids = self.is_mqtt5 and bool(
            getattr(connack, "SubscriptionIdentifierAvailable", True)
        )
        if not getattr(connack, "RetainAvailable", True):
            self.abort(BrokerError(f"it says: retain not supported; {NEEDS}"))
        elif not getattr(connack, "MaximumQoS", 1):
            self.abort(BrokerError(f"it says: QoS 1 not supported; {NEEDS}"))
        self._settled.set()

    def _on_disconnect(self, flags: Any, reason: ReasonCode, properties: Any) -> None:
        if flags.is_disconnect_packet_from_server:
            self.abort(BrokerError(f"it ended the connection: {_in_words(reason, properties)}"))
        elif reason == "Keep alive timeout":
            self.abort(BrokerError("connection lost: it did not answer in time (keep alive)"))
        elif self._settled.is_set():
            self.abort(BrokerError("connection lost: it sent a packet that is not valid MQTT"))
        else:
            self.abort(NoReasonError("it sent an answer that is not valid MQTT"))

    def _on_subscribe(self, mid: int, reasons: list[ReasonCode], properties: Any) -> None:
        if reasons:
            self._answer(mid, max(reasons, key=lambda reason: reason.is_failure), properties)

    def _answer(self, mid: int, reason: ReasonCode, properties: Any) -> None:
        refusal = _in_words(reason, properties) if reason.is_failure else None
        if refusal == TOO_LARGE and (packet := self.delivery.unanswered.get(mid)):
            self._leave_out(packet.topic, packet.size)
        self.delivery.answer(mid, refusal)

    def _on_publication(self, message: paho.MQTTMessage) -> None:
        try:
            topic, payload = message.topic, bytes(message.payload)
        except UnicodeDecodeError:  # such a topic is none of ours
            return
        tags = getattr(message.properties, "SubscriptionIdentifier", ())
        if self.has_subscription_ids:
            is_live = _LIVE in tags
        else:
            is_live = any(paho.topic_matches_sub(live, topic) for live in self._live_topics)
        if message.retain:
            self._on_message(topic, payload, Arrival.RETAINED if is_live else Arrival.STORED)
        elif is_live or _STORED not in tags:  # else it is a copy, for `subscribe_stored`
            self._on_message(topic, payload, Arrival.PLAIN)


class _Pipe:
    """What paho takes for its socket."""

    def __init__(self, transport: Transport) -> None:
        self.received = bytearray()
        self._transport = transport

    def recv(self, size: int) -> bytes:
        if not self.received:
            raise BlockingIOError
        data = bytes(self.received[:size])
        del self.received[:size]
        return data

    def send(self, data: bytes | bytearray) -> int:
        self._transport.write(data)
        return len(data)

    def setblocking(self, _flag: bool) -> None:
        pass

    def close(self) -> None:
        pass


class _Paho(paho.Client):
    """paho, with three private methods replaced. That is why its minor version is pinned."""

    def __init__(
        self, transport: Transport, broker: Broker, client_id: str, will: tuple[str, bytes] | None
    ) -> None:
        protocol = paho.MQTTv5 if broker.protocol == "5" else paho.MQTTv311
        super().__init__(
            CallbackAPIVersion.VERSION2, client_id, protocol=protocol, reconnect_on_failure=False
        )
        self.pipe = _Pipe(transport)
        self.ids_in_use: Container[int] = ()
        self.max_inflight_messages_set(0)  # `has_room` is the limit
        if broker.username is not None:
            self.username_pw_set(broker.username, broker.password)
        if will:
            self.will_set(*will, qos=1, retain=True)

    def _create_socket(self) -> Any:
        return self.pipe

    def _mid_generate(self) -> int:
        # paho's ids wrap around to ones that are still unanswered, and that message is not sent.
        while (mid := super()._mid_generate()) in self.ids_in_use:
            pass
        return mid

    def _handle_pubackcomp(self, cmd: Any) -> MQTTErrorCode:
        # Mosquitto's `message_size_limit` answers with a reason code that MQTT does not allow
        # in a PUBACK. paho would end the connection for it, again at each attempt.
        packet = self._in_packet["packet"]
        if packet[2:3] == b"\x95" and (mid := int.from_bytes(packet[:2])) in self._out_messages:
            reason = ReasonCode(PacketTypes.CONNACK, identifier=0x95)  # packet too large
            properties = Properties(PacketTypes.PUBACK)  # type: ignore[no-untyped-call]
            return self._do_on_publish(mid, reason, properties)
        return super()._handle_pubackcomp(cmd)


@lru_cache(maxsize=4096)
def _topic_field(topic: str, is_mqtt5: bool) -> bytes:
    """The topic as a PUBLISH has it. MQTT 5 adds the length of the properties, which is 0."""
    name = topic.encode()
    return len(name).to_bytes(2) + name + (b"\0" if is_mqtt5 else b"")


@lru_cache(maxsize=1024)
def _length(count: int) -> bytes:
    """MQTT's variable byte integer: seven bits to a byte, the lowest first."""
    return bytes([count]) if count < 128 else bytes([count % 128 + 128]) + _length(count // 128)


def _in_words(reason: ReasonCode, properties: Any) -> str:
    words = str(reason).lower().replace("qos", "QoS")
    if text := getattr(properties, "ReasonString", None):
        words += f" ({printable(text, 200)})"
    if server := getattr(properties, "ServerReference", None):
        words += f"; it names the server {printable(server, 200)}"
    return words
