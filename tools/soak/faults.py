"""The faults. The broker, the bridge and each line have one at a time, so they overlap."""

import asyncio
import random
import signal
import subprocess
import time
from collections.abc import Awaitable, Callable, Iterator, Sequence
from typing import TypeVar

from tools.soak.junk import junk
from tools.soak.plant import Line
from tools.soak.stage import Outage, Stage

LATEST_REPLY = 1.5
STOP_WITHIN = 5

T = TypeVar("T")
LineFault = Callable[[Line, random.Random], Awaitable[None]]


def deal(choices: Sequence[T], rng: random.Random) -> Iterator[T]:
    """Each once before any comes again, so that a short run meets most of them."""
    while True:
        yield from rng.sample(choices, len(choices))


async def pause(seconds: float, until: float) -> bool:
    """False if the time is up."""
    await asyncio.sleep(min(seconds, until - time.time()))
    return time.time() < until - 0.01


async def unplug(line: Line, rng: random.Random) -> None:
    line.wire.unplug()
    await asyncio.sleep(rng.uniform(0.05, 8))
    line.wire.plug()


async def freeze(line: Line, rng: random.Random) -> None:
    line.wire.freeze()
    await asyncio.sleep(rng.uniform(5, 15))  # only the bridge can end this, by reconnecting


async def power_off(line: Line, rng: random.Random) -> None:
    simulator = rng.choice(line.devices).simulator
    simulator.powered = False
    await asyncio.sleep(rng.uniform(0.5, 10))
    simulator.power_cycle()


async def power_cycle(line: Line, rng: random.Random) -> None:
    rng.choice(line.devices).simulator.power_cycle()


async def dropped_replies(line: Line, rng: random.Random) -> None:
    simulator = rng.choice(line.devices).simulator
    verdicts = deal([None, None, None, "drop_reply", "ignore"], random.Random(rng.random()))
    simulator.before_request = lambda _: next(verdicts)
    await asyncio.sleep(rng.uniform(2, 10))
    simulator.before_request = None


async def late_replies(line: Line, rng: random.Random) -> None:
    simulator = rng.choice(line.devices).simulator
    for _ in range(rng.randint(2, 8)):
        simulator.reply_delay = rng.uniform(0, LATEST_REPLY)
        await asyncio.sleep(1)
    simulator.reply_delay = 0


async def echo(line: Line, rng: random.Random) -> None:
    usual = line.wire.echo
    line.wire.echo = rng.choice([True, rng.randint(1, 4)])
    await asyncio.sleep(rng.uniform(2, 10))
    line.wire.echo = usual


async def babble(line: Line, rng: random.Random) -> None:
    line.wire.babble = True
    await asyncio.sleep(rng.uniform(1, 8))
    line.wire.babble = False


async def injected_junk(line: Line, rng: random.Random) -> None:
    for _ in range(rng.randint(5, 80)):
        line.wire.inject(junk(line.driver, rng))
        await asyncio.sleep(rng.uniform(0, 0.1))


def faults_of(line: Line) -> list[LineFault]:
    faults: list[LineFault] = [unplug, power_off, power_cycle, injected_junk]
    if line.driver == "acutrac":  # it has no replies, and unfiltered babble can form a message
        return faults
    faults += [babble, dropped_replies, late_replies]
    # A PSS-8's echo is the same bytes as its answer, so the configuration must tell of it.
    if line.driver != "pss8" or line.wire.echo:
        faults.append(echo)
    if line.wire.port.startswith("socket://"):
        faults.append(freeze)
    return faults


async def disturb_line(stage: Stage, line: Line, until: float) -> None:
    rng = stage.random(f"line {line.name}")
    faults = deal(faults_of(line), rng)
    while await pause(rng.uniform(1, 14), until):
        fault = next(faults)
        stage.report.count("Faults", fault.__name__.replace("_", " "))
        stage.note(f"line {line.name}: {fault.__name__} begins")
        await fault(line, rng)
        stage.note(f"line {line.name}: {fault.__name__} ends")


async def disturb_broker(stage: Stage, until: float) -> None:
    rng = stage.random("broker")
    faults = deal([("stop", 0, 0.5), ("stop", 2, 15), ("stall", 1, 4), ("stall", 8, 18)], rng)
    while await pause(rng.uniform(10, 45), until):
        kind, shortest, longest = next(faults)
        outage = Outage(kind, time.time())
        stage.broker_outages.append(outage)
        stage.report.count("Faults", f"broker {kind}")
        stage.note(f"broker: {kind} begins")
        if kind == "stall":
            stage.broker.stall()
            await asyncio.sleep(rng.uniform(shortest, longest))
            stage.broker.resume()
        else:
            # SIGTERM lets it save the recorder's session; a crash would lose what it had taken.
            await asyncio.to_thread(stage.broker.stop, signal.SIGTERM)
            await asyncio.to_thread(stage.sender.close)
            await asyncio.sleep(rng.uniform(shortest, longest))
            await asyncio.to_thread(stage.broker.start)
            stage.sender.connect()
        outage.end = time.time()
        stage.note(f"broker: {kind} ends")


async def stop_bridge(stage: Stage, how: signal.Signals) -> None:
    process = stage.bridge.process
    if process.poll() is not None:
        stage.report.violation("the bridge died", time.time(), f"status {process.returncode}")
        return
    process.send_signal(how)
    try:
        status = await asyncio.to_thread(process.wait, STOP_WITHIN)
    except subprocess.TimeoutExpired:
        stage.report.violation("SIGTERM was not obeyed in time", time.time(), f"{STOP_WITHIN} s")
        stage.bridge.kill()
        return
    if how == signal.SIGTERM and status != 0:
        stage.report.violation("SIGTERM gave no clean stop", time.time(), f"status {status}")


async def disturb_bridge(stage: Stage, until: float) -> None:
    rng = stage.random("bridge")
    signals = deal([signal.SIGTERM, signal.SIGKILL], rng)
    longest_life = min(45, (until - time.time()) / 2.5)  # a short run gets both signals too
    while await pause(rng.uniform(5, longest_life), until):
        how = next(signals)
        outage = Outage(how.name, time.time())
        stage.bridge_outages.append(outage)
        stage.report.count("Faults", f"bridge {how.name}")
        stage.note(f"bridge: {how.name}")
        await stop_bridge(stage, how)
        await asyncio.sleep(rng.uniform(0, 2))
        outage.end = time.time()
        stage.launch_bridge()
        stage.note(f"bridge: process {len(stage.rig.bridges) - 1} starts")
