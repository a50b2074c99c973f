"""From a file, or a document built in code, to settings."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bridge.config.addresses import default_page_url
from bridge.config.advice import advice
from bridge.config.broker import broker_settings, password_of
from bridge.config.buses import check_buses
from bridge.config.devices import device_settings
from bridge.config.sections import ConfigKeys
from bridge.config.settings import Settings
from bridge.yamlfile import document as documents
from bridge.yamlfile.files import parse_path
from bridge.yamlfile.report import Report
from bridge.yamlfile.validation import validated

MEGABYTE = 1_000_000
_HAS_A_DOT = (
    "has a dot, which RabbitMQ and NATS take for a /, so that commands are lost or the "
    "connection is refused; with these brokers, use - or _"
)


def load(path: Path) -> Settings:
    """Read and check a file, or raise ConfigError. No port and no connection is opened."""
    report = Report(str(path))
    document = documents.from_file(path, MEGABYTE, report)
    return from_document(document, path.absolute().parent, report)


def from_mapping(document: Mapping[str, Any], base: Path = Path()) -> Settings:
    """Check a document as `load` does, but take `$` literally. Paths are relative to `base`."""
    return from_document(documents.from_code(document), base.absolute(), Report())


def from_document(
    document: Any, base: Path, report: Report, *, needs_devices: bool = True
) -> Settings:
    """Check what `yamlfile.document` has read."""
    if document is not None and not isinstance(document, dict):
        report.error((), "is not a configuration; it must be a map with the key devices")
        report.stop()
    top = {key: value for key, value in (document or {}).items() if not key.startswith("x-")}
    keys = validated(ConfigKeys, top, (), report, advice)
    bridge, mqtt, http = keys.bridge, keys.mqtt, keys.http
    state_dir = base / bridge.state_dir if bridge.state_dir else _default_state_dir(report)
    broker = broker_settings(mqtt, base, report)
    if "." in mqtt.base_topic:
        report.warn(("mqtt", "base_topic"), _HAS_A_DOT)
    if "." in keys.homeassistant.prefix:
        report.warn(("homeassistant", "prefix"), _HAS_A_DOT)
    http_password = password_of(http, "http", base, report)
    devices = device_settings(keys.devices, base, report) if keys.devices or needs_devices else ()
    check_buses(devices, report)
    if report.has_errors:
        report.stop()
    return Settings(
        id=bridge.id,
        state_dir=state_dir,
        history_limit=round(bridge.history_limit_mb * MEGABYTE),
        broker=broker,
        base_topic=mqtt.base_topic,
        discovery=keys.homeassistant.discovery,
        discovery_prefix=keys.homeassistant.prefix,
        http=http.listen,
        http_password=http_password,
        page_url=http.url or default_page_url(http.listen),
        devices=devices,
        warnings=report.warnings,
    )


def _default_state_dir(report: Report) -> Path:
    if from_systemd := os.environ.get("STATE_DIRECTORY", "").split(":")[0]:
        return Path(from_systemd).absolute()
    xdg = Path(os.environ.get("XDG_STATE_HOME", ""))
    try:
        return (xdg if xdg.is_absolute() else parse_path("~/.local/state")) / "instrument2mqtt"
    except ValueError:
        report.error(("bridge", "state_dir"), "has no default, as there is no home folder; set it")
        return Path()
