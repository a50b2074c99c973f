"""Choosing the version and the node, and what is said when no connection can be made."""

import ssl
import subprocess
from dataclasses import replace

import pytest

from bridge.model.errors import BrokerError
from bridge.mqtt.client import client as client_module
from bridge.mqtt.client import negotiation
from harness.broker import Broker
from harness.client_rig import (
    CONNACK,
    client,
    connack_with,
    in_loop,
    kind,
    relay,
    settings_of,
    until,
)
from harness.skipping import need_program
from harness.system import free_port

pytestmark = pytest.mark.mosquitto

REFUSALS_OF_MQTT5 = {
    "refuses": lambda back: back.write(bytes([CONNACK, 2, 0, 1])),
    "refuses with a wrong code": lambda back: back.write(bytes([CONNACK, 2, 0, 2])),
    "refuses with no clear reason": lambda back: back.write(bytes([CONNACK, 3, 0, 0x80, 0])),
    "drops": lambda back: back.close(),
    "ignores": lambda back: None,
}


@pytest.fixture(autouse=True)
def _quick_retries(monkeypatch):
    monkeypatch.setattr(client_module, "FIRST_RETRY", 0.01)


def without_mqtt5(refuse, times=1000):
    def up(packet, back):
        nonlocal times
        if b"\x00\x04MQTT\x05" in packet[:10] and times:
            times -= 1
            refuse(back)
            return b""
        return None

    return up


@pytest.mark.parametrize("how", REFUSALS_OF_MQTT5)
@in_loop
async def test_auto_falls_back_in_silence(rig, how, caplog, monkeypatch):
    monkeypatch.setattr(negotiation, "MQTT5_WITHIN", 1.0)
    rig.mqtt.sync()
    async with relay(rig, without_mqtt5(REFUSALS_OF_MQTT5[how])) as url, client(rig, url=url) as it:
        await it.subscribed()
        assert not it.connection.is_mqtt5
        assert await it.deliver(b"1") is None
        assert rig.mqtt.values("availability") == []  # no trial has left a will
    assert caplog.messages == []


@in_loop
async def test_a_broker_that_was_only_starting_still_gets_mqtt5(rig):
    rig.broker.start()
    up = without_mqtt5(REFUSALS_OF_MQTT5["drops"], times=1)
    async with relay(rig, up) as url, client(rig, url=url) as it:
        await it.subscribed()
        assert it.connection.is_mqtt5


@in_loop
async def test_a_broker_that_was_only_recovering_is_not_said_to_lack_retain(rig, caplog):
    connects = []

    def drop_the_first(packet, back):
        connects.append(packet)
        return back.close() or b"" if len(connects) == 1 else None

    rig.broker.start()
    async with relay(rig, drop_the_first) as url, client(rig, url=url, protocol="3.1.1") as it:
        await it.subscribed()
    assert caplog.messages == []


@in_loop
async def test_a_named_version_is_kept(rig):
    rig.broker.start()
    async with client(rig, protocol="3.1.1") as it:
        await it.subscribed()
        assert not it.connection.is_mqtt5
    up = without_mqtt5(REFUSALS_OF_MQTT5["refuses"])
    async with relay(rig, up) as url, client(rig, url=url, protocol="5") as it:
        assert "unsupported protocol version; check `mqtt.protocol`" in await it.failure()


@pytest.mark.parametrize(
    ("line", "reason"), [("retain_available false", "retain"), ("max_qos 0", "QoS")]
)
@in_loop
async def test_what_a_broker_lacks_is_named(rig, line, reason):
    url = f"mqtt://127.0.0.1:{rig.broker.add_listener('allow_anonymous true', line)}"
    rig.broker.start()
    async with client(rig, url=url) as it:
        assert f"{reason} not supported; the bridge needs" in await it.failure()
    async with client(rig, url=url, protocol="3.1.1") as it:
        assert "probably does not support retain or QoS 1" in await it.failure()


@pytest.mark.parametrize(
    ("connack", "expected"),
    [
        (connack_with(b"\x25\x00"), "retain not supported"),
        (connack_with(b"\x24\x00"), "QoS 1 not supported"),
        (connack_with(b"\x1f\x00\x08no\nmoney", 0x97), r"quota exceeded (no\nmoney)"),
        (connack_with(b"\x1c\x00\x03b:1", 0x9D), "server moved; it names the server b:1"),
    ],
)
@in_loop
async def test_the_reason_in_a_connack_is_the_message(rig, connack, expected):
    rig.broker.start()
    async with relay(rig, down=connack) as url, client(rig, url=url) as it:
        assert expected in await it.failure()


@in_loop
async def test_the_reason_for_a_disconnect_is_the_message_and_no_twin_is_blamed(rig, caplog):
    def down(packet, _back):
        return packet + b"\xe0\x01\x96" if kind(packet) == CONNACK else None

    rig.broker.start()
    async with relay(rig, down=down) as url, client(rig, url=url) as it:
        assert "it ended the connection: message rate too high" in await it.failure()
    assert "same id" not in caplog.text


@in_loop
async def test_a_broker_that_dictates_client_ids(rig):
    rig.broker.global_lines.append("clientid_prefixes plant-")
    rig.broker.start()
    for protocol in ("auto", "3.1.1"):
        async with client(rig, protocol=protocol) as it:
            assert "`mqtt.client_id`" in await it.failure()
    async with client(rig, client_id="plant-7") as it:
        await it.subscribed()
    assert " as plant-7 " in (rig.folder / "broker.log").read_text()


@in_loop
async def test_the_next_url_is_used_when_a_node_is_away(rig, caplog):
    (rig.folder / "other").mkdir()
    other, dead = Broker(rig.folder / "other"), f"mqtt://127.0.0.1:{free_port()}"
    rig.callback(other.stop)
    rig.broker.start()
    other.start()
    async with client(rig, url=[dead, rig.broker.url, other.url]) as it:
        await it.subscribed()
        assert it.client.url == rig.broker.url
        assert f"cannot connect to {dead}: connection refused" in caplog.text

        rig.broker.stop()
        await until(lambda: it.connections == 2)
        assert it.client.url == other.url

        rig.broker.start()
        other.stop()
        await until(lambda: it.connections == 3)
        assert it.client.url == rig.broker.url


@in_loop
async def test_a_provider_is_asked_before_each_attempt(rig):
    rig.broker.start()
    real, answers = settings_of(rig).broker, []

    async def provider():
        if not answers:
            raise BrokerError("there is no broker yet")
        return answers[-1]

    async with client(rig, provider=provider, url=f"mqtt://127.0.0.1:{free_port()}") as it:
        assert await it.failure() == "there is no broker yet"
        answers.append(replace(real, port=free_port()))
        await until(lambda: "connection refused" in it.client.failure)
        answers.append(real)
        await it.subscribed()


@in_loop
async def test_an_authority_made_as_mosquittos_manual_says(rig, monkeypatch):
    def openssl(line):
        command = [need_program("openssl"), *line.split()]
        subprocess.run(command, cwd=rig.folder, check=True, capture_output=True)

    def as_in_python_313(create=ssl.create_default_context, **options):
        context = create(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    monkeypatch.setattr(ssl, "create_default_context", as_in_python_313)
    key = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout"
    openssl(f"req -new -x509 -days 2 -extensions v3_ca -subj /CN=ca {key} ca.key -out ca.crt")
    openssl(f"req -new -subj /CN=localhost {key} server.key -out server.csr")
    openssl("x509 -req -in server.csr -CA ca.crt -CAkey ca.key -CAcreateserial -out server.crt")
    files = {"certfile": "server.crt", "keyfile": "server.key"}
    lines = [f"{name} {rig.folder / file}" for name, file in files.items()]
    port = rig.broker.add_listener("allow_anonymous true", *lines)
    rig.broker.start()

    async with client(rig, url=f"mqtts://localhost:{port}", tls={"ca_file": "ca.crt"}) as it:
        await it.subscribed()
    async with client(rig, url=f"mqtts://127.0.0.1:{port}", tls={"ca_file": "ca.crt"}) as it:
        assert "mismatch" in await it.failure()
