"""The layout, and the parts of the docs that can rot."""

import ast
import re
from pathlib import Path

import pytest

from bridge.drivers import DRIVERS

ROOT = Path(__file__).parents[1]
SOURCES = sorted((ROOT / "bridge").rglob("*.py"))
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def name(path):
    return str(path.relative_to(ROOT))


def part_of(path):
    return path.relative_to(ROOT).parts[1].removesuffix(".py")


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_point_the_way_that_the_architecture_page_says():
    rows = re.findall(
        r"^\| (`[^|]*(?:/|\.py)`) \|", (ROOT / "docs/architecture.md").read_text(), re.M
    )
    parts = ["__init__", "__version__", *re.findall(r"`(\w+)", " ".join(rows)), "__main__"]
    for path in SOURCES:
        used = {module[1] for module in imports(path) if module[0] == "bridge"}
        allowed = (
            set() if part_of(path) == "simulators" else parts[: parts.index(part_of(path)) + 1]
        )
        assert used <= set(allowed), name(path)


@pytest.mark.parametrize(
    ("library", "user"), [("serial", "bridge/ports/port.py"), ("paho", "bridge/mqtt/connection.py")]
)
def test_one_module_uses_each_library(library, user):
    assert [name(p) for p in SOURCES if any(module[0] == library for module in imports(p))] == [
        user
    ]


def test_only_drivers_and_simulators_name_an_instrument():
    others = [path for path in SOURCES if part_of(path) not in ("drivers", "simulators")]
    assert [
        name(path) for path in others if re.search("|".join(DRIVERS), path.read_text(), re.I)
    ] == []


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    for file, _, anchor in re.findall(r"\]\((?!http)([^)#]*)(#([^)]*))?\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_troubleshooting_page_quotes_messages_that_exist():
    texts = " ".join(
        node.value
        for path in SOURCES
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    )
    cells = re.findall(r"^\| (`[^|]*) \|", (ROOT / "docs/troubleshooting.md").read_text(), re.M)
    quotes = re.findall(r"`([^`]+)`", " ".join(cells))
    assert len(quotes) > 20
    assert [quote for quote in quotes if quote not in texts] == []
