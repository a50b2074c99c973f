"""The least that a bridge on paho can cost: each cycle is passed on as it came.

Arguments: the broker's port, the size of a cycle, and the serial ports.
"""

import os
import selectors
import socket
import sys

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from .common import LOOPBACK, stream_topic

LONGEST_KEEPALIVE = 65535  # so that no ping is ever due
READ_SIZE = 4096


def cork(connection: socket.socket, on: bool) -> None:
    """Let one turn's messages share their packets, where the system can."""
    if hasattr(socket, "TCP_CORK"):
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_CORK, on)


def forward(broker_port: int, cycle_size: int, ports: list[str]) -> None:
    client = Client(CallbackAPIVersion.VERSION2)
    client.connect(LOOPBACK, broker_port, LONGEST_KEEPALIVE)
    connection = client.socket()
    assert isinstance(connection, socket.socket)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)

    selector = selectors.DefaultSelector()
    selector.register(connection, selectors.EVENT_READ)
    for index, port in enumerate(ports):
        descriptor = os.open(port, os.O_RDONLY | os.O_NOCTTY | os.O_NONBLOCK)
        selector.register(descriptor, selectors.EVENT_READ, (stream_topic(index), bytearray()))

    while True:
        ready = selector.select()
        if len(ready) > 1:
            cork(connection, True)
        for key, _ in ready:
            if key.fileobj is connection:
                if client.loop_read():
                    sys.exit("the broker hung up")
                continue
            topic, held = key.data
            held += os.read(key.fd, READ_SIZE)
            while len(held) >= cycle_size:
                client.publish(topic, held[:cycle_size])
                del held[:cycle_size]
        if len(ready) > 1:
            cork(connection, False)


if __name__ == "__main__":
    forward(int(sys.argv[1]), int(sys.argv[2]), sys.argv[3:])
