"""One connection to the broker, on the event loop. Only this module uses paho.

Each connection has a new paho client, so nothing that one of them queued is ever replayed.
paho's callbacks only take notes, since an exception in one would leave it deaf.
"""

import asyncio
import errno
import socket
import ssl
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, Self, cast

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion

from bridge.config.settings import Broker, Tls
from bridge.model.errors import BrokerError
from bridge.support.waiting import in_thread, is_set_within

ACCEPTED_WITHIN = 10.0
ACKNOWLEDGED_WITHIN = 60.0
GOODBYE_WITHIN = 0.3
MAX_UNACKNOWLEDGED = 64
MAX_UNSENT = 2048  # paho sets QoS 0 no limit of its own
FLUSH_EVERY = 10  # the broker then works on a batch while it grows; fewer would cost more wake-ups
MAX_UNSENT_IN_KERNEL = 128 * 1024
READS_PER_TURN = 64
TCP_CORK = getattr(socket, "TCP_CORK", None)

OnMessage = Callable[[str, bytes, bool], None]  # topic, payload, is retained
OnAnswer = Callable[[str | None], None]  # None, or why the broker refused


class Connection:
    def __init__(self, client: paho.Client, on_message: OnMessage) -> None:
        self.on_room: Callable[[], None] = lambda: None
        self.window = MAX_UNACKNOWLEDGED
        self._client = client
        self._on_message = on_message
        self._loop = asyncio.get_running_loop()
        self._socket = cast(socket.socket, client.socket())  # or a wrapper much like one
        # A copy, so that options can be set beneath TLS and WebSockets.
        self._tcp = socket.socket(fileno=socket.dup(self._socket.fileno()))
        self._notes: list[Callable[[], None]] = []
        self._unanswered: dict[int, tuple[float, OnAnswer]] = {}
        self._unsent = 0
        self._is_blocked = False
        self._settled = asyncio.Event()  # accepted, or ended
        self._ended = asyncio.Event()
        self._cause = ""  # of the end

        self._tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with suppress(AttributeError, OSError):
            self._tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, MAX_UNSENT_IN_KERNEL)
        client.on_connect = self._noting(self._on_connect)
        client.on_disconnect = self._noting(self._on_disconnect)
        client.on_subscribe = self._noting(self._on_subscribe)
        client.on_message = self._noting(self._on_publication)
        client.on_socket_register_write = self._on_unsent
        self._on_acknowledgement = self._noting(self._answer)
        self._loop.add_reader(self._tcp, self._read)
        self._flush()

    @classmethod
    async def open(
        cls, broker: Broker, client_id: str, will: tuple[str, bytes] | None, on_message: OnMessage
    ) -> Self:
        client = await in_thread(partial(_connect, broker, client_id, will), _hang_up)
        try:
            connection = cls(client, on_message)
        except OSError as error:
            _hang_up(client)
            raise BrokerError(f"the connection cannot be set up: {error.strerror}") from None
        try:
            if not await is_set_within(connection._settled, ACCEPTED_WITHIN):
                raise BrokerError(
                    f"it took the connection but said nothing in {ACCEPTED_WITHIN:g} s"
                )
            if not connection.is_open:
                raise BrokerError(connection._cause)
        except BaseException:
            connection.abort()
            raise
        return connection

    @property
    def is_open(self) -> bool:
        return not self._ended.is_set()

    @property
    def has_room(self) -> bool:
        return self.is_open and len(self._unanswered) < self.window

    def subscribe(self, topics: Sequence[str], on_answer: OnAnswer) -> None:
        _, mid = self._client.subscribe([(topic, 1) for topic in topics])
        if mid is not None:
            self._unanswered[mid] = time.monotonic(), on_answer

    def deliver(self, topic: str, payload: bytes, on_answer: OnAnswer, *, retain: bool) -> None:
        """Publish at QoS 1. The caller has seen that there is room."""
        mid = self._client.publish(topic, payload, 1, retain).mid
        self._unanswered[mid] = time.monotonic(), on_answer

    def offer(self, topic: str, payload: bytes, retain: bool = False) -> bool:
        """Publish at QoS 0, unless the broker is too far behind."""
        if self._cause or self._unsent >= MAX_UNSENT:
            return False
        self._client.publish(topic, payload, 0, retain)
        self._unsent += 1
        if self._unsent == FLUSH_EVERY:
            self._flush()
        return True

    async def serve(self) -> None:
        """Keep the connection alive; raises BrokerError at its end."""
        while not await is_set_within(self._ended, 1):
            self._client.loop_misc()
            self._act_on_notes()
            oldest = next(iter(self._unanswered.values()), None)
            if oldest and time.monotonic() - oldest[0] > ACKNOWLEDGED_WITHIN:
                self.abort(f"it acknowledged nothing for {ACKNOWLEDGED_WITHIN:g} s")
        raise BrokerError(self._cause)

    async def say_goodbye(self) -> None:
        """End the connection so that the will is not published."""
        if not self.is_open:
            return
        self._client.disconnect()
        self._flush()
        # Closing with bytes unread would reset the connection, and the goodbye could be lost.
        with self._tcp.dup() as lingering, suppress(OSError):
            self.abort()
            lingering.setblocking(False)
            async with asyncio.timeout(GOODBYE_WITHIN):
                while await self._loop.sock_recv(lingering, 4096):
                    pass

    def abort(self, cause: str = "closed") -> None:
        if self._ended.is_set():
            return
        self._cause = cause
        self._ended.set()
        self._settled.set()
        self._loop.remove_reader(self._tcp)
        self._loop.remove_writer(self._tcp)
        self._tcp.close()
        _hang_up(self._client)

    def _noting(self, handler: Callable[..., None]) -> Callable[..., None]:
        return lambda _client, _userdata, *args: self._notes.append(partial(handler, *args))

    def _act_on_notes(self) -> None:
        notes, self._notes = self._notes, []
        for note in notes:
            note()

    def _read(self) -> None:
        if not self.is_open:
            return
        # Only while reading: with it set, paho builds two costly objects for each QoS 0 message.
        self._client.on_publish = self._on_acknowledgement
        for _ in range(READS_PER_TURN):
            noted = len(self._notes)
            self._client.loop_read()
            if len(self._notes) == noted or self._client.socket() is None:
                break
        self._client.on_publish = None
        self._act_on_notes()
        if self.is_open:
            self.on_room()
            # TLS may hold bytes that the socket no longer announces.
            if hasattr(self._socket, "pending") and self._socket.pending():
                self._loop.call_soon(self._read)

    def _on_unsent(self, _client: object, _userdata: object, _socket: object) -> None:
        # Unlike `call_soon`, this runs after the ports that have become readable meanwhile.
        self._loop.call_at(0, self._flush)

    def _flush(self) -> None:
        if self._cause:
            return
        if TCP_CORK and self._unsent + len(self._unanswered) > 1:
            # paho sends each message by itself; this makes them share packets and wake-ups.
            self._tcp.setsockopt(socket.IPPROTO_TCP, TCP_CORK, 1)
            self._client.loop_write()
            self._tcp.setsockopt(socket.IPPROTO_TCP, TCP_CORK, 0)
        else:
            self._client.loop_write()
        is_blocked = self._client.want_write()
        if is_blocked and not self._is_blocked:
            self._loop.add_writer(self._tcp, self._flush)
        elif self._is_blocked and not is_blocked:
            self._loop.remove_writer(self._tcp)
        self._is_blocked = is_blocked
        if not is_blocked:
            self._unsent = 0
        if self._notes:
            self._loop.call_soon(self._act_on_notes)

    def _on_connect(self, _flags: Any, reason: Any, properties: Any) -> None:
        if reason.is_failure:
            self.abort(_explain_refusal(str(reason)))
        self.window = min(self.window, getattr(properties, "ReceiveMaximum", self.window))
        self._settled.set()

    def _on_disconnect(self, flags: Any, reason: Any, _properties: Any) -> None:
        if not self._settled.is_set():
            self.abort(
                "it closed the connection without accepting it; check the port, whether it "
                "needs TLS or a client certificate, and `protocol`"
            )
        elif flags.is_disconnect_packet_from_server or "Keep alive" in str(reason):
            self.abort(f"connection lost: {str(reason).lower()}")
        else:
            self.abort("connection lost")

    def _on_subscribe(self, mid: int, reasons: list[Any], properties: Any) -> None:
        self._answer(mid, max(reasons, key=lambda reason: reason.is_failure), properties)

    def _answer(self, mid: int, reason: Any, _properties: Any) -> None:
        if waiting := self._unanswered.pop(mid, None):
            waiting[1](str(reason).lower() if reason.is_failure else None)

    def _on_publication(self, message: paho.MQTTMessage) -> None:
        with suppress(UnicodeDecodeError):  # such a topic is none of ours
            self._on_message(message.topic, bytes(message.payload), bool(message.retain))


def _connect(broker: Broker, client_id: str, will: tuple[str, bytes] | None) -> paho.Client:
    client = paho.Client(
        CallbackAPIVersion.VERSION2,
        client_id=client_id,
        protocol=paho.MQTTv5 if broker.protocol == "5" else paho.MQTTv311,
        transport="websockets" if broker.websocket_path else "tcp",
        reconnect_on_failure=False,
    )
    client.max_inflight_messages_set(0)  # `has_room` is the limit
    if broker.websocket_path:
        client.ws_set_options(broker.websocket_path)
    if broker.username is not None:
        client.username_pw_set(broker.username, broker.password)
    if will:
        client.will_set(*will, qos=1, retain=True)
    if broker.tls:
        client.tls_set_context(_tls_context(broker.tls))
    try:
        client.connect(broker.host, broker.port, broker.keepalive)
    except (OSError, ValueError) as error:
        raise BrokerError(_explain_failure(error)) from None
    if client.socket() is None:
        raise BrokerError("it closed the connection at once")
    return client


def _hang_up(client: paho.Client) -> None:
    if connected := client.socket():
        connected.close()


def _tls_context(tls: Tls) -> ssl.SSLContext:
    """Made for each connection, so a renewed certificate needs no restart."""
    try:
        context = ssl.create_default_context(cafile=tls.ca_file)
        if tls.cert_file:
            # With no password given, OpenSSL would ask for one on the terminal.
            context.load_cert_chain(tls.cert_file, tls.key_file, password=lambda: b"")
    except OSError as error:
        raise BrokerError(
            f"the files under `tls` must be PEM, and the key without a passphrase: {error}"
        ) from None
    if not tls.verify:
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    return context


def _explain_refusal(reason: str) -> str:
    if reason in ("Not authorized", "Bad user name or password"):
        return f"it refused the login ({reason.lower()}); check the username and password"
    return f"it refused the connection: {reason.lower()}"


def _explain_failure(error: Exception) -> str:
    match error:
        case ssl.SSLCertVerificationError():
            return (
                f"its TLS certificate is not trusted ({error.verify_message}); check "
                "`tls.ca_file`, the host name and this machine's clock"
            )
        case ssl.SSLError():
            return f"the TLS handshake failed ({error.reason}); is that port really TLS?"
        case socket.gaierror() | UnicodeError():
            return "its host name cannot be resolved"
        case ConnectionRefusedError():
            return "connection refused; is it running, and on that port?"
        case TimeoutError():
            return "no answer; is there a route to it, or a firewall between?"
        case OSError(errno=errno.EHOSTUNREACH | errno.ENETUNREACH):
            return "no route to it"
        case _:
            return f"the handshake failed ({error}); does the URL's scheme suit that port?"
