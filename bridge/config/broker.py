"""The `mqtt` section's keys, taken together."""

from dataclasses import replace
from pathlib import Path

from bridge.config.addresses import BrokerUrl, parse_broker_url
from bridge.config.sections import MAX_CREDENTIAL, HttpKeys, MqttKeys, TlsKeys
from bridge.config.settings import Broker, Tls
from bridge.yamlfile.files import OTHER_ENCODING, read_file, unreadable
from bridge.yamlfile.report import KeyPath, Report

DEFAULT_URL = "mqtt://localhost:1883"


def broker_settings(keys: MqttKeys, base: Path, report: Report) -> Broker:
    urls = keys.url or (parse_broker_url(DEFAULT_URL),)
    with_login = next((url for url in urls if url.username or url.password), urls[0])
    username, password = _credentials(keys, with_login, base, report)
    certificates = _tls(keys.tls, base, report)
    is_plain = not urls[0].is_encrypted and not report.doubts(("mqtt", "url"))
    if is_plain and keys.tls.model_fields_set:
        fix = "use mqtts:// or wss:// there, or remove tls"
        report.error(("mqtt", "tls"), f"is set, but url is not encrypted; {fix}")
    first, *others = (
        Broker(
            url=str(url),
            host=url.host,
            port=url.port,
            websocket_path=url.websocket_path,
            tls=certificates if url.is_encrypted else None,
            username=username,
            password=password,
            protocol=keys.protocol,
            keepalive=keys.keepalive,
            client_id=keys.client_id,
        )
        for url in urls
    )
    return replace(first, other_nodes=tuple(others))


def _credentials(
    keys: MqttKeys, url: BrokerUrl, base: Path, report: Report
) -> tuple[str | None, str | None]:
    for key, in_url in (
        ("username", url.username),
        ("password", url.password),
        ("password_file", url.password),
    ):
        if in_url and getattr(keys, key):
            report.error(("mqtt", key), "is also given in url; remove one of them")
    username = keys.username or url.username
    password = password_of(keys, "mqtt", base, report) or url.password
    if password and not username:
        report.warn(("mqtt",), "has a password, which is not sent without a username; add one")
    return username, password


def password_of(keys: MqttKeys | HttpKeys, section: str, base: Path, report: Report) -> str | None:
    """From `password` or `password_file`."""
    where = (section, "password_file")
    if keys.password and keys.password_file:
        report.error(where, "cannot go with password; remove one of them")
    elif file := keys.password_file:
        return report.attempt(where, lambda: _read_password(base / file, where, report))
    return keys.password


def _read_password(path: Path, where: KeyPath, report: Report) -> str:
    text, guessed_line = read_file(path, MAX_CREDENTIAL)
    if guessed_line:
        report.warn(where, OTHER_ENCODING)
    password = text.removesuffix("\r\n") if text.endswith("\r\n") else text.removesuffix("\n")
    if not password:
        raise ValueError("is empty; put the password in it")
    return password


def _tls(keys: TlsKeys, base: Path, report: Report) -> Tls:
    files = {key: base / path for key, path in keys if isinstance(path, Path)}
    for key, path in files.items():
        try:
            path.open("rb").close()
        except OSError as error:
            report.error(("mqtt", "tls", key), unreadable(error))
    if keys.key_file and not keys.cert_file and not report.doubts(("mqtt", "tls", "cert_file")):
        report.error(("mqtt", "tls", "key_file"), "needs its certificate; add cert_file")
    if not keys.verify:
        message = "is off, so another server could pretend to be your broker; set ca_file instead"
        report.warn(("mqtt", "tls", "verify"), message)
    return Tls(**files, verify=keys.verify)
