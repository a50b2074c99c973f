"""Write the pages on the shipped profiles from the profiles: python -m tools.profile_page

A profile's opening comment has notes for the user, and then a paragraph on its sources.
"""

import textwrap
from collections.abc import Iterable
from itertools import takewhile
from pathlib import Path

from bridge.drivers import DRIVERS
from bridge.drivers.base import Polled
from bridge.model.commands import Command
from bridge.model.readings import Kind, Reading
from bridge.profiles.catalog import FOLDER, SHIPPED, DriverKind, find_driver
from tools.instrument_tables import command_value, table

DOCS = Path(__file__).resolve().parent.parent / "docs"
WIDTH = 110
# A scan lists these, but cannot name them. tests/scan/test_scanner.py checks that for each driver.
ONLY_CANDIDATES = ("waveshare_relay", "xy_md02")
SOURCES = "Checked against"
MARK = "<!-- `make docs` writes this page. -->"
USERS_OPENING = f"""\
# Drivers and shipped profiles

{MARK}

Give one of these names as a device's `driver`. **None has been tested on hardware.** To change a
[profile](profiles.md), copy [its file](../bridge/profiles/shipped), and name the copy as the
`driver`.
"""
SOURCES_OPENING = f"""\
# Profiles: sources

{MARK}

No shipped profile has been tested on hardware. "Model-decoded" means that the bytes are real, but a
language model worked out their values.
"""


def _comment(name: str) -> tuple[str, str]:
    """The notes for the user, and the sources."""
    lines = (FOLDER / f"{name}.yaml").read_text("utf-8").splitlines()
    text = "\n".join(line[2:] for line in takewhile(lambda line: line.startswith("#"), lines))
    notes, sources = text.split(SOURCES)
    return notes.strip(), SOURCES + sources


def _row(kind: DriverKind) -> tuple[str, ...]:
    if isinstance(kind, type):
        link, is_polled = f"instruments/{kind.name}.md", issubclass(kind, Polled)
    else:
        link, is_polled = f"#{kind.name}", kind.is_polled
    protocol = getattr(kind, "protocol", None)
    way = "Modbus" if protocol == "modbus" else "polled" if is_polled else "broadcasting"
    found = "as a candidate" if kind.name in ONLY_CANDIDATES else "yes"
    return f"[`{kind.name}`]({link})", kind.title, f"{kind.line}, {way}", found


def _with_facts(key: str, *facts: str | None) -> str:
    known = ", ".join(filter(None, facts))
    return f"`{key}` ({known})" if known else f"`{key}`"


def _reading(reading: Reading) -> str:
    kind = None if reading.kind is Kind.MEASUREMENT else reading.kind.name.lower()
    return _with_facts(reading.key, reading.unit, kind)


def _command(command: Command) -> str:
    return _with_facts(command.key, command_value(command), "guarded" if command.guarded else None)


def _item(label: str, entries: Iterable[str]) -> str:
    text = f"- {label}: {', '.join(entries)}"
    return textwrap.fill(text, WIDTH, subsequent_indent="  ", break_on_hyphens=False) + "\n"


def users_page() -> str:
    profiles = [find_driver(name)[0] for name in SHIPPED]
    rows = map(_row, [*DRIVERS.values(), *profiles])
    parts = [USERS_OPENING, table(("Driver", "Instrument", "Line", "`scan` finds it"), rows)]
    for each in profiles:
        lists = _item("Readings", map(_reading, each.readings))
        if each.commands:
            lists += _item("Commands", map(_command, each.commands))
        parts.append(f"## `{each.name}`\n\n{_comment(each.name)[0]}\n\n{lists}")
    return "\n".join(parts)


def sources_page() -> str:
    parts = (f"## `{name}`\n\n{_comment(name)[1]}\n" for name in SHIPPED)
    return "\n".join([SOURCES_OPENING, *parts])


PAGES = {
    DOCS / "shipped-profiles.md": users_page,
    DOCS / "development" / "profile-sources.md": sources_page,
}


if __name__ == "__main__":
    for path, write in PAGES.items():
        path.write_text(write(), "utf-8")
