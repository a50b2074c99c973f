from pathlib import Path

import pytest

from bridge.config.settings import Tls
from tests.config.helpers import TILT, loaded, problem


def mqtt(keys: str) -> str:
    return f"{TILT}mqtt: {{{keys}}}"


@pytest.mark.parametrize(
    ("url", "shown", "host", "port", "path", "tls"),
    [
        ("broker", "mqtt://broker:1883", "broker", 1883, None, None),
        ("Broker:1884", "mqtt://broker:1884", "broker", 1884, None, None),
        ("MQTTS://broker/", "mqtts://broker:8883", "broker", 8883, None, Tls()),
        ("mqtt://[::1]", "mqtt://[::1]:1883", "::1", 1883, None, None),
        ("ws://broker", "ws://broker:80/mqtt", "broker", 80, "/mqtt", None),
        ("wss://broker/a?token=b", "wss://broker:443/a", "broker", 443, "/a?token=b", Tls()),
    ],
)
def test_url(url, shown, host, port, path, tls):
    broker = loaded(mqtt(f"url: '{url}'")).broker
    assert (broker.url, broker.host, broker.port) == (shown, host, port)
    assert (broker.websocket_path, broker.tls) == (path, tls)


def test_credentials_in_the_url():
    settings = loaded(mqtt("url: 'mqtt://pat%40home:hunter2%2F:@@broker'"))
    assert (settings.broker.username, settings.broker.password) == ("pat@home", "hunter2/:@")
    assert "hunter2" not in repr(settings)


def test_empty_credentials_are_unset():
    broker = loaded(mqtt("username: '${UNSET:-}', password: '${UNSET:-}'")).broker
    assert (broker.username, broker.password) == (None, None)


@pytest.mark.parametrize(
    ("content", "expected"), [(b" a \n", " a "), (b"\xef\xbb\xbfa\r\n", "a"), (b"a\n\n", "a\n")]
)
def test_password_file(content, expected):
    Path("secret").write_bytes(content)
    assert loaded(mqtt("username: a, password_file: secret")).broker.password == expected


def test_tls_files():
    Path("pem").touch()
    settings = loaded(mqtt("url: 'mqtts://a', tls: {ca_file: pem, cert_file: pem, key_file: pem}"))
    pem = Path.cwd() / "pem"
    assert settings.broker.tls == Tls(ca_file=pem, cert_file=pem, key_file=pem)


def test_warnings():
    settings = loaded(mqtt("url: 'mqtts://a', password: a, tls: {verify: no}"))
    assert settings.broker.tls == Tls(verify=False)
    assert [warning.split(": ")[1] for warning in settings.warnings] == ["mqtt", "mqtt.tls.verify"]


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ("url: 'ssl://a', tls: {ca_file: empty}", "did you mean mqtts://?"),
        ("url: 'mqtt://a:65536'", "port number"),
        ("url: 'mqtt://a..b'", "no valid host"),
        ("url: 'mqtt://::1'", "IPv6 in brackets"),
        ("url: 'mqtt://a/topic'", "has a path"),
        ("url: 'mqtt://u@a', username: u", "mqtt.username: is also given in url"),
        ("url: 'mqtt://u:p@a', password: p", "mqtt.password: is also given in url"),
        ("password: p, password_file: empty", "cannot go with password"),
        ("password_file: empty", "is empty"),
        ("tls: {ca_file: empty}", "mqtt.tls: is set, but url is not encrypted"),
        ("url: 'mqtts://a', tls: {ca_file: none}", "mqtt.tls.ca_file: cannot be read"),
        ("url: 'mqtts://a', tls: {ca_file: .}", "mqtt.tls.ca_file: cannot be read"),
        ("url: 'mqtts://a', tls: {key_file: empty}", "add cert_file"),
    ],
)
def test_mistakes(keys, expected):
    Path("empty").touch()
    assert expected in problem(mqtt(keys))
