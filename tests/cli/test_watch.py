import asyncio
import io
from argparse import Namespace

import pytest
from rich.console import Console

from bridge import config
from bridge.cli.raw import line_end_advice, request_of
from bridge.cli.watch_output import CsvRows, ValuesTable
from bridge.device import Description, Snapshot
from bridge.model.counters import Counters
from bridge.model.readings import Sample


def settings_of(driver):
    return config.from_mapping({"devices": {"a": {"driver": driver, "port": "tty"}}}).devices[0]


def screen(keys):
    settings = settings_of("fidas")
    snapshot = Snapshot(
        description=Description(
            settings, {}, {key: settings.driver.reading(key, settings.options) for key in keys}, ()
        ),
        online=True,
        line=settings.line,
        values=dict.fromkeys(keys, 1234.567),
        quality={},
        counters=Counters(),
        problems=[],
        last_result=None,
    )
    console = Console(file=io.StringIO(), force_terminal=True, width=80, height=24)
    console.print(ValuesTable(snapshot))
    return console.file.getvalue()


def test_a_fidas_fits_in_80_by_24():
    readings = [reading for reading in settings_of("fidas").driver.readings if not reading.is_flag]
    shown = screen([reading.key for reading in readings])
    assert len(shown.splitlines()) < 24
    assert shown.count("1234.567") == len(readings)


def test_what_cannot_fit_is_counted():
    shown = screen([f"size_bin_{number}" for number in range(110, 210)])
    assert len(shown.splitlines()) < 24
    assert f"{100 - shown.count('1234.567')} more do not fit" in shown


@pytest.mark.parametrize(
    ("send", "is_hex", "is_advised"),
    [("RD", False, True), (r"RD\r", False, False), (r"\x05", False, False), ("52 44", True, False)],
)
def test_a_request_without_a_line_end_gets_advice(send, is_hex, is_advised):
    args = Namespace(send=send, hex=is_hex)
    assert (r"--send 'RD\r'" in line_end_advice(args, request_of(args))) == is_advised


def test_csv_foresees_the_keys_of_other_messages_and_spaces_the_times(capfd):
    rows = CsvRows(settings_of("kern_ew"), asyncio.Event())
    rows.samples([Sample({"stable": False}), Sample({"weight": -1.5})], 1, 0.25)
    assert capfd.readouterr().out.splitlines() == [
        "time,weight,stable,quality",
        "1970-01-01T00:00:00.750Z,,false,",
        "1970-01-01T00:00:01.000Z,-1.5,,",
    ]


def test_csv_loses_no_key_that_it_could_not_foresee(capfd):
    rows = CsvRows(settings_of("fidas"), asyncio.Event())
    rows.samples([Sample({"pm1": 1.0}), Sample({"pm1": 2.0, "pm10": 3.0})], 0, 0)
    lines = [line.partition(",")[2] for line in capfd.readouterr().out.splitlines()]
    assert lines == ["pm1,quality", "1.0,", "pm1,pm10,quality", "2.0,3.0,"]
