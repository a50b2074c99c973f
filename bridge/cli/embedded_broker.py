"""The demo's MQTT 3.1.1 broker on loopback: that of the package amqtt, without two faults."""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Any

from amqtt.broker import Broker, BrokerContext
from amqtt.contexts import Action
from amqtt.mqtt.publish import PublishPacket
from amqtt.plugins.base import BasePlugin
from amqtt.session import Session

SHUT_DOWN_WITHIN = 1.0


@asynccontextmanager
async def embedded_broker(port: int) -> AsyncIterator[None]:
    for name in ("amqtt", "transitions"):  # they warn of every client that leaves
        logging.getLogger(name).setLevel(logging.CRITICAL)
    broker = FixedBroker(port)
    await broker.start()
    try:
        yield
    finally:
        with suppress(TimeoutError):
            await asyncio.wait_for(broker.shutdown(), SHUT_DOWN_WITHIN)


class ForwardAtOnce(BasePlugin):  # type: ignore[misc]
    """Forwards each message as soon as it is read.

    amqtt would queue it with its sender. On Python 3.13, a sender that leaves at once then loses
    all its messages but the first.
    """

    context: BrokerContext

    async def on_mqtt_packet_received(self, *, packet: object, **_: Any) -> None:
        if not isinstance(packet, PublishPacket):
            return
        if packet.retain_flag:
            await self.context.retain_message(packet.topic_name, packet.data, packet.qos)
        qos = None if packet.qos else 0  # None is the subscriber's own
        await self.context.broadcast_message(packet.topic_name, packet.data, qos)


class FixedBroker(Broker):  # type: ignore[misc]
    def __init__(self, port: int) -> None:
        listener = {"type": "tcp", "bind": f"127.0.0.1:{port}"}
        plugins = {
            "amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True},
            f"{__name__}.{ForwardAtOnce.__name__}": {},
        }
        super().__init__({"listeners": {"default": listener}, "plugins": plugins})

    async def _topic_filtering(self, session: Session, topic: str, action: Action) -> bool:
        """Refuse the queued copy of a message, or it would come twice.

        A plugin could do that too, but amqtt loses messages if a client comes while it asks one.
        """
        return bool(action != Action.PUBLISH)

    async def _publish_retained_messages_for_subscription(
        self, subscription: tuple[str, int], session: Session
    ) -> None:
        """amqtt would give a new client the retained messages of all other clients' filters.

        mosquitto_pub leaves those unread, so its connection is reset and its own message is lost.
        """
        if any(subscriber is session for subscriber, _ in self.subscriptions[subscription[0]]):
            await super()._publish_retained_messages_for_subscription(subscription, session)
