"""An MQTT subscriber that only notes when bytes arrive, and takes them apart afterwards.

A client library would cost as much as the contender that is being measured.
"""

import socket
import time
from collections.abc import Iterator
from typing import NamedTuple

from .common import BASE_TOPIC, LOOPBACK, BenchError

CONNECT, PUBLISH, SUBSCRIBE = 0x10, 0x30, 0x82
# MQTT 3.1.1, a clean session, the longest keep-alive, so that no ping is ever due, and no id.
CONNECT_BODY = b"\x00\x04MQTT\x04\x02\xff\xff\x00\x00"
READ_SIZE = 65536
READ_TIMEOUT = 0.05


class Message(NamedTuple):
    arrived: float
    topic: str
    payload: bytes


class Subscriber:
    def __init__(self, broker_port: int) -> None:
        self._socket = socket.create_connection((LOOPBACK, broker_port), timeout=5)
        self._chunks: list[tuple[float, bytes]] = []
        self._unparsed = b""
        topics = f"{BASE_TOPIC}/#".encode()
        self._ask(CONNECT, CONNECT_BODY)
        self._ask(SUBSCRIBE, b"\x00\x01" + len(topics).to_bytes(2) + topics + b"\x00")
        self._socket.settimeout(READ_TIMEOUT)

    def close(self) -> None:
        self._socket.close()

    def listen(self, until: float) -> bool:
        """Take in bytes until that monotonic time, and tell whether there were any."""
        before = len(self._chunks)
        while time.monotonic() < until:
            try:
                chunk = self._socket.recv(READ_SIZE)
            except TimeoutError:
                continue
            if not chunk:
                raise BenchError("the broker hung up")
            self._chunks.append((time.monotonic(), chunk))
        return len(self._chunks) > before

    def messages(self) -> Iterator[Message]:
        """What has arrived since the last call."""
        chunks, self._chunks = self._chunks, []
        for arrived, chunk in chunks:
            data = self._unparsed + chunk
            position = 0
            while body := _find_body(data, position):
                if data[position] & 0xF0 == PUBLISH:
                    packet = data[body]
                    topic_end = 2 + int.from_bytes(packet[:2])
                    yield Message(arrived, packet[2:topic_end].decode(), packet[topic_end:])
                position = body.stop
            self._unparsed = data[position:]

    def _ask(self, kind: int, body: bytes) -> None:
        self._socket.sendall(bytes([kind, len(body)]) + body)
        # Both acknowledgements end in a zero when all is well.
        if not self._socket.recv(READ_SIZE).endswith(b"\x00"):
            raise BenchError("the broker refused the subscriber")


def _find_body(data: bytes, position: int) -> slice | None:
    """Where the body of the packet at `position` is, if all of it has come."""
    length = 0
    for count, byte in enumerate(data[position + 1 : position + 5]):
        length |= (byte & 0x7F) << 7 * count
        if byte < 0x80:
            start = position + 2 + count
            return slice(start, start + length) if start + length <= len(data) else None
    return None
