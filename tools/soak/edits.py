"""Edits of running devices. What the bridge knows of an instrument must outlast each of them.

The freezer's sensor is moved away from its configured address, and a stranger then answers there.
A bridge that forgets the move publishes the stranger's values, which the check of values finds.
"""

import asyncio
import random
import shutil
import time
from pathlib import Path

import bridge.profiles
from tools.soak.clients import RENAMED
from tools.soak.commander import Commander
from tools.soak.commands import Command
from tools.soak.plant import Role
from tools.soak.reloads import reload
from tools.soak.stage import Stage
from tools.soak.timing import deal, holds_within, pause

SHIPPED_PROFILE = Path(bridge.profiles.__file__).parent / "shipped" / "xy_md02.yaml"
FREEZER_MOVES_TO = 17
WORKS_WITHIN = 10


async def move_freezer(stage: Stage, commander: Commander) -> None:
    command = Command("freezer", "address", FREEZER_MOVES_TO, {"address": FREEZER_MOVES_TO})
    result = await commander.result_of(command, WORKS_WITHIN)
    if result.get("status") == "ok":
        [stranger] = stage.line_of("freezer").strangers
        stranger.power_cycle()
    else:
        rule = "a valid command did not work without faults"
        stage.report.violation(rule, time.time(), f"{command}: {result}")


async def edit_at_random(stage: Stage, commander: Commander, until: float) -> None:
    rng = stage.random("edits")
    edits = deal(["names", "names", "driver", "id", "interval"], rng)
    while await pause(rng.uniform(2, 10), until):
        async with stage.no_restart:
            match next(edits):
                case "names":
                    await _edit_names(stage, rng)
                case "driver":
                    await _edit_driver(stage)
                case "id":
                    await _edit_id(stage)
                case "interval":
                    await _edit_between_qnh_and_power_cut(stage, commander, rng)


async def _edit_names(stage: Stage, rng: random.Random) -> None:
    """The slow meter is nearly always in mid-exchange, and the others may be running commands."""
    disturbed = [each for each in stage.devices.values() if each.role is Role.DISTURBED]
    for device in (stage.devices["slow_meter"], stage.devices["freezer"], rng.choice(disturbed)):
        device.keys["name"] = f"{device.name} {len(stage.reloads)}"
    await reload(stage, "names")


async def _edit_driver(stage: Stage) -> None:
    """From the shipped profile to a copy of it, or back."""
    freezer, copy = stage.devices["freezer"], stage.folder / "my_sensor.yaml"
    shutil.copyfile(SHIPPED_PROFILE, copy)
    if freezer.keys.pop("driver", None) is None:
        freezer.keys["driver"] = str(copy)
    await reload(stage, "driver")


async def _edit_id(stage: Stage) -> None:
    freezer = stage.devices["freezer"]
    freezer.id = freezer.name + RENAMED if freezer.id == freezer.name else freezer.name
    await reload(stage, "id")


async def _edit_between_qnh_and_power_cut(
    stage: Stage, commander: Commander, rng: random.Random
) -> None:
    device = stage.devices["kept_air"]
    computer, way = device.simulator, rng.choice(device.simulator.ways())
    vars(computer).update(way)
    if not await _streams(stage, device.name):
        return
    qnh = rng.randint(8500, 11000) / 10
    command = Command(device.name, "qnh", qnh, {"qnh": qnh})
    clock_offset = stage.clock.offset
    result = await commander.result_of(command, WORKS_WITHIN)
    if result.get("status") != "ok":
        if computer.qnh == qnh and (result or stage.is_calm(command.sent_at[0], time.time())):
            rule = "a QNH that the instrument obeyed was not ok"
            stage.report.violation(rule, time.time(), f"{command}, {way}: {result}")
        return
    device.keys["interval"] = 1 if device.keys["interval"] != 1 else 0.5
    await reload(stage, "interval")
    await asyncio.sleep(rng.uniform(0, 2))
    computer.power_cycle()
    stage.note(f"{device.name}: power cut, with QNH {qnh}")
    if await holds_within(lambda: computer.qnh == qnh, WORKS_WITHIN):
        stage.report.count("Instruments", "QNHs restored after an edit and a power cut")
    elif stage.clock.offset != clock_offset:  # a QNH's age goes by the system clock
        stage.report.count("Instruments", "QNHs too old after a clock step")
    else:
        stage.report.violation("a QNH was not restored after an edit", time.time(), str(command))


async def _streams(stage: Stage, name: str) -> bool:
    """Whether the device is running and the broker is there."""
    last = stage.recorder.latest.get((name, "stream"))
    return await holds_within(lambda: stage.recorder.latest.get((name, "stream")) is not last, 2)
