"""From a profile file to a `Profile`."""

import hashlib
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

from bridge.model.text import suggestion
from bridge.profiles.format.keys import PROTOCOLS, MessageKeys, ModbusKeys, advice
from bridge.profiles.format.message_sections import MessageSections
from bridge.profiles.format.modbus_sections import ModbusSections
from bridge.profiles.profile import Profile
from bridge.yamlfile import document as documents
from bridge.yamlfile.report import Report
from bridge.yamlfile.validation import validated

MAX_FILE_SIZE = 1_000_000
DIALECT = documents.Dialect(has_variables=False, numbers_items=True, keeps_null_under="gives")

# A reload restarts each device whose driver is another object, so the same content must give
# the same one. An entry lasts only as long as something uses it.
_in_use: WeakValueDictionary[bytes, Profile] = WeakValueDictionary()


def load(path: Path, name: str) -> tuple[Profile, tuple[str, ...]]:
    """The profile, and warnings. Raises ConfigError, with one line for each mistake."""
    report = Report(str(path))
    file = documents.read(path, MAX_FILE_SIZE, report)
    content = hashlib.sha256(ascii((str(path), name, file)).encode()).digest()
    if (profile := _in_use.get(content)) is None:
        document = documents.from_text(file, report, DIALECT)
        profile = _in_use[content] = _profile(document, name, report)
    return profile, profile.warnings


def _profile(document: Any, name: str, report: Report) -> Profile:
    if not isinstance(document, dict) or "devices" in document:
        report.error((), "is not a profile; it must be a map with title, protocol and readings")
        report.stop()
    protocol = str(document.get("protocol") or "").strip().lower()
    if protocol not in PROTOCOLS:  # all other keys depend on it
        fix = suggestion(protocol, PROTOCOLS)
        fault = "must be" if protocol else "is missing; add"
        if not report.doubts(("protocol",)):
            report.error(("protocol",), f"{fault} one of {', '.join(PROTOCOLS)}{fix}")
        report.stop()
    keys = validated(PROTOCOLS[protocol], document, (), report, advice)
    assert isinstance(keys, MessageKeys | ModbusKeys)
    if not keys.readings:  # stop, or each example and command would have an error too
        if not report.doubts(("readings",)):
            report.error(("readings",), "needs at least one reading")
        report.stop()
    if isinstance(keys, MessageKeys):
        profile: Profile = MessageSections(name, keys, report).profile()
    else:
        profile = ModbusSections(name, keys, report).profile()
    if report.has_errors:
        report.include((), report.warnings, ())  # a wrong encoding may be the cause
        report.stop()
    return profile
