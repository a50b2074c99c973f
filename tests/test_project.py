"""The layout of the code."""

import ast
import re
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

from bridge.drivers import DRIVERS
from bridge.model.counters import DROPPED, REJECTED

ROOT = Path(__file__).parents[1]
TOP_FOLDERS = ("bridge", "harness", "tests", "tools")
SOURCES = sorted((ROOT / "bridge").rglob("*.py"))


def name(path):
    return str(path.relative_to(ROOT))


def part_of(path):
    return path.relative_to(ROOT).parts[1].removesuffix(".py")


@cache
def imports(path):
    return list(_imports(path))


def _imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_point_the_way_that_the_architecture_page_says():
    rows = re.findall(
        r"^\| (`[^|]*(?:/|\.py)`) \|", (ROOT / "docs/development/architecture.md").read_text(), re.M
    )
    parts = ["__init__", "__version__", *re.findall(r"`(\w+)", " ".join(rows)), "__main__"]
    for path in SOURCES:
        used = {module[1] for module in imports(path) if module[0] == "bridge"}
        allowed = (
            set() if part_of(path) == "simulators" else parts[: parts.index(part_of(path)) + 1]
        )
        assert used <= set(allowed), name(path)


@cache
def modules_used_by(path):
    return set(_modules_used_by(path))


def _modules_used_by(path):
    """Our own, by their files. Imports under TYPE_CHECKING and inside functions count too."""
    for module in imports(path):
        if module[0] == "bridge":
            places = (ROOT.joinpath(*module[:end]) for end in (len(module), len(module) - 1))
            files = (f for p in places for f in (p.with_suffix(".py"), p / "__init__.py"))
            yield next(file for file in files if file.is_file())


def folders(path):
    return {file.parent.name for file in (ROOT / path).glob("*/*.py")}


def modules(path):
    return {file.stem for file in (ROOT / path).glob("*.py")} - {"__init__"}


def test_each_instrument_has_a_folder():
    homes = {driver.__module__.split(".")[2] for driver in DRIVERS.values()}
    assert homes == folders("bridge/drivers")
    assert all("driver" in modules(f"bridge/drivers/{home}") for home in homes)
    assert modules("bridge/drivers") == {"addressing", "base"}


def test_profiles_and_mqtt_show_their_parts():
    assert folders("bridge/profiles") == {"format", "messages", "modbus"}
    assert folders("bridge/mqtt") == {"client", "publish", "homeassistant"}
    assert modules("bridge/mqtt") == {"commands", "topics"}


def test_the_tests_mirror_the_tree():
    of_the_whole = {"docs", "formats", "homeassistant", "influxdb", "process", "vm"}
    places = {file.parent.relative_to(ROOT / "tests") for file in ROOT.glob("tests/*/**/test_*.py")}
    strays = {str(place) for place in places if not (ROOT / "bridge" / place).is_dir()}
    assert strays <= of_the_whole
    assert folders("bridge/drivers") <= folders("tests/drivers")


@pytest.mark.parametrize(
    ("folder", "may_not_use"),
    [("bridge", {"harness", "tests", "tools"}), ("harness", {"tests"}), ("tools", {"tests"})],
)
def test_nothing_depends_on_the_tests(folder, may_not_use):
    for path in (ROOT / folder).rglob("*.py"):
        assert not {module[0] for module in imports(path)} & may_not_use, name(path)


def test_no_test_module_imports_another():
    for path in (ROOT / "tests").rglob("test_*.py"):
        used = [part for module in imports(path) for part in module]
        assert not [part for part in used if re.match("test_|conftest", part)], name(path)


def test_the_architecture_page_names_files_that_exist():
    page = (ROOT / "docs/development/architecture.md").read_text()
    files = [f"/{name(path)}" for top in TOP_FOLDERS for path in (ROOT / top).rglob("*.py")]
    named = re.findall(r"`([\w/]+\.py)`", page)
    assert len(named) > 20
    assert [each for each in named if not any(file.endswith(f"/{each}") for file in files)] == []


def test_there_is_no_import_circle():
    TopologicalSorter({path: modules_used_by(path) for path in SOURCES}).prepare()


def test_a_device_is_seen_only_through_its_interface():
    for path in SOURCES:
        used = {name(module) for module in modules_used_by(path) if part_of(module) == "device"}
        assert part_of(path) == "device" or used <= {"bridge/device/__init__.py"}, name(path)


@pytest.mark.parametrize(
    ("part", "may_not_use"),
    [
        ("mqtt", {"ports"}),
        ("web", {"ports", "mqtt", "runtime"}),
        ("scan", {"mqtt"}),
    ],
)
def test_parts_that_know_nothing_of_each_other(part, may_not_use):
    used = {part_of(m) for path in SOURCES if part_of(path) == part for m in modules_used_by(path)}
    assert used
    assert not used & may_not_use


def test_a_driver_reaches_its_port_only_through_its_link():
    for path in (path for path in SOURCES if part_of(path) in ("drivers", "profiles")):
        used = {name(module) for module in modules_used_by(path) if part_of(module) == "ports"}
        assert used <= {"bridge/ports/link.py"}, name(path)
        assert not re.search(r"link\.(bus|turn)\b", path.read_text()), name(path)


def test_the_supervisor_knows_nothing_of_the_broker():
    assert "mqtt" not in map(part_of, modules_used_by(ROOT / "bridge/runtime/supervisor.py"))


def test_what_follows_from_samples_and_times_needs_no_loop_and_no_clock():
    for file in ("states", "schedule", "current_values", "mean", "pace", "adjustments"):
        used = {module[0] for module in imports(ROOT / f"bridge/device/{file}.py")}
        assert not used & {"asyncio", "time"}, file


def test_everything_that_is_counted_has_its_name_in_the_lists():
    source = "\n".join(path.read_text() for path in SOURCES)
    constants = dict(re.findall(r'^([A-Z_]+) = "(\w+)"', source, re.M))

    def names(opening):
        found = re.findall(opening + r'(?:"(\w+)"|([A-Z_]+)\b)', source)
        return {text or constants[constant] for text, constant in found}

    assert names(r"(?:rejected\[|\.reject\(|BadFrameError\()") == set(REJECTED)
    assert names(r"\.dropped\[") == set(DROPPED)


@pytest.mark.parametrize(
    ("library", "user"),
    [("serial", "bridge/ports/port.py"), ("paho", "bridge/mqtt/client/connection.py")],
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
