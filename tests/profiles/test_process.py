"""Profiles in the real process: on a broker, against pymodbus, and on the command line."""

import asyncio
import json
import os
import signal
import subprocess
import sys
import threading
from contextlib import contextmanager

import pytest
from pymodbus import FramerType
from pymodbus.server import ModbusSerialServer, ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from bridge.cli.main import main
from bridge.cli.simulate import playback_of
from bridge.simulators import LineFaults
from bridge.simulators.playback import Playback
from harness.rig import COMMAND
from harness.system import free_port, wait_for

COUNTER = r"""
title: Counter
protocol: text
messages: ["N={litres} {state}"]
readings:
  litres: {scale: 0.001, unit: L, device_class: water, kind: total}
  state: {map: {R: running, S: stopped}}
commands:
  reset: {send: "R\r\n", expect: "DONE"}
examples:
  - {heard: "N=123456789 R\r\n", gives: {litres: 123456.789, state: running}}
"""
GAUGE = "{title: Gauge, protocol: text, poll: [1], messages: ['{x}'], readings: {x: {}}}"
METER = """
protocol: modbus
readings:
  level: {holding: 0, scale: 0.1}
  energy: {holding: 1, type: u32, order: CDAB, scale: 0.001, kind: total}
  missing: {holding: 3}
  flow: {input: 10, type: f32}
  big: {input: 12, type: s64, kind: code}
  pump: {coil: 9, kind: flag}
  door: {discrete: 0, kind: flag}
  factor: {holding: 5, type: s16, hidden: true}
  high: {holding: 6, bits: [8, 15], exponent: factor}
  both: {sum: [high, -flow]}
setup: [{holding: 5, type: s16, value: -1}, {coil: 3, value: 1}]
commands:
  level: {holding: 0, scale: 0.1, min: 0, max: 100, shows: level}
  energy: {holding: 1, type: u32, order: CDAB, scale: 0.001, min: 0, max: 1000000}
  pump: {coil: 9, shows: pump}
  word: {holding: 6, function: 16, min: 0, max: 65535}
  nowhere: {holding: 50, value: 1}
"""


def test_text_binary_and_modbus_profiles_reach_the_broker_and_are_reloaded(rig):
    (rig.folder / "counter.yaml").write_text(COUNTER)
    counter = Playback([(None, b"N=123456789 R\r\n"), (b"R\r\n", b"DONE\r\n")], rate=20)
    # The reply starts like the request, so only `echo` can say which of the two comes first.
    (rig.folder / "gauge.yaml").write_text(GAUGE)
    plain, echoing = (rig.wire(Playback([(b"1", b"12.5\r")])) for _ in range(2))
    echoing.echo = True
    sensor = playback_of("xy_md02")(address=2)
    bus = rig.wire(playback_of("pzem_004t")(), sensor, faults=LineFaults(stray=b"\0"))
    bus.echo = True
    quick = {"interval": 0.2, "timeout": 0.3}
    bridge = rig.start(
        {
            "counter": {"driver": "./counter.yaml", "port": rig.wire(counter).port, "stream": True},
            "plain": {"driver": "gauge.yaml", "port": plain.port, "echo": False, **quick},
            "echoing": {"driver": "gauge.yaml", "port": echoing.port, "echo": True, **quick},
            "air": {"driver": "mh_z19", "port": rig.wire(playback_of("mh_z19")()).port, **quick},
            "meter": {"driver": "pzem_004t", "port": bus.port, **quick},
            "room": {"driver": "xy_md02", "port": bus.port, "address": 2, **quick},
        }
    )
    mqtt = rig.mqtt
    mqtt.wait("counter/state", litres=123456.789, state="running")
    mqtt.wait("counter/stream", litres=123456.789)
    assert mqtt.wait("plain/state")["x"] == mqtt.wait("echoing/state")["x"] == 12.5
    mqtt.wait("air/state", co2=636)
    mqtt.wait("meter/state", current=29.037, alarm=False, address=1)
    mqtt.wait("room/state", temperature=-20.5)
    assert "total_increasing" in json.dumps(
        [value for topic, value in rig.retained().items() if "counter/config" in topic]
    )
    assert mqtt.command("counter", "reset")["status"] == "ok"
    assert mqtt.command("air", "calibrate")["status"] == "refused"
    assert mqtt.command("room", "address", "1")["status"] == "refused"
    assert mqtt.command("room", "address", "8")["status"] == "ok"
    assert sensor.address == 8
    mqtt.wait("room/state", address=8, temperature=29)

    (rig.folder / "counter.yaml").write_text(COUNTER.replace("0.001", "0.01"))
    mqtt.forget()
    bridge.process.send_signal(signal.SIGHUP)
    mqtt.wait("counter/stream", litres=1234567.89)
    mqtt.wait("meter/state")
    assert not mqtt.on("meter/availability")


def pymodbus_device():
    bits = [SimData(0, values=[True] + [False] * 8 + [True] + [False] * 6, datatype=DataType.BITS)]
    holding = [SimData(0, values=[215, 0xCD15, 0x075B], datatype=DataType.REGISTERS)]
    holding += [SimData(5, values=[0, 0x1234], datatype=DataType.REGISTERS)]
    inputs = [
        SimData(10, values=1.5, datatype=DataType.FLOAT32),
        SimData(12, values=-(2**62) - 1, datatype=DataType.INT64),
    ]
    return SimDevice(7, simdata=(bits, bits, holding, inputs))


@contextmanager
def pymodbus_servers(serial_port, tcp_port, socket_port):
    async def serve():
        options = {"ignore_missing_devices": True}
        servers = [
            ModbusSerialServer(pymodbus_device(), port=serial_port, baudrate=9600, **options),
            ModbusTcpServer(pymodbus_device(), address=("127.0.0.1", tcp_port)),
            ModbusTcpServer(
                pymodbus_device(), address=("127.0.0.1", socket_port), framer=FramerType.RTU
            ),
        ]
        for server in servers:
            await server.serve_forever(background=True)
        ready.set()
        await asyncio.to_thread(done.wait)
        for server in servers:
            await server.shutdown()

    ready, done = threading.Event(), threading.Event()
    thread = threading.Thread(target=asyncio.run, args=[serve()])
    thread.start()
    try:
        assert ready.wait(10)
        yield
    finally:
        done.set()
        thread.join()


@contextmanager
def null_modem():
    """Two ptys, joined."""

    async def relay():
        for (source, _), (target, _) in (pairs, pairs[::-1]):
            copy = lambda s=source, t=target: os.write(t, os.read(s, 999))  # noqa: E731
            asyncio.get_running_loop().add_reader(source, copy)
        await asyncio.to_thread(done.wait)

    pairs, done = [os.openpty(), os.openpty()], threading.Event()
    thread = threading.Thread(target=asyncio.run, args=[relay()])
    thread.start()
    try:
        yield [os.ttyname(terminal) for _, terminal in pairs]
    finally:
        done.set()
        thread.join()
        for descriptor in (*pairs[0], *pairs[1]):
            os.close(descriptor)


def test_against_pymodbus(rig, profile):
    tcp_port, socket_port = free_port(), free_port()
    with null_modem() as (ours, theirs), pymodbus_servers(theirs, tcp_port, socket_port):
        common = {"driver": profile(METER), "address": 7, "interval": 0.2}
        devices = {
            "rtu": {**common, "port": ours},
            "tcp": {**common, "port": f"socket://127.0.0.1:{tcp_port}", "framing": "tcp"},
            "tunnel": {**common, "port": f"socket://127.0.0.1:{socket_port}"},
        }
        bridge, mqtt = rig.start(devices), rig.mqtt
        for device in devices:
            state = mqtt.wait(f"{device}/state", level=21.5, energy=123456.789, missing=None)
            assert (state["flow"], state["big"]) == (1.5, -(2**62) - 1)
            assert (state["pump"], state["door"]) == (True, True)
            assert state["quality"] == {"missing": "invalid"}
            assert mqtt.command(device, "level", "33.3")["status"] == "ok"
            assert mqtt.command(device, "energy", "654321.987")["status"] == "ok"
            assert (state["high"], state["both"], "factor" in state) == (1.8, 0.3, False)
            assert (
                mqtt.command(device, "pump", "OFF").items()
                >= {"status": "ok", "value": False}.items()
            )
            assert mqtt.command(device, "word", "512")["status"] == "ok"
            result = mqtt.command(device, "nowhere")
            assert result["status"] == "failed"
            assert "illegal data address" in result["message"]
            mqtt.wait(f"{device}/state", level=33.3, energy=654321.987, pump=False, high=0.2)
        assert bridge.log.count("refuses holding 3 (missing): Modbus exception 2") == len(devices)
        bridge.stop()  # or it would open the pty's name again, which another test may have by then


def test_check_runs_the_examples(tmp_path, capsys):
    path, config = tmp_path / "counter.yml", tmp_path / "config.yaml"
    config.write_text("devices: {counter: {driver: counter.yml, port: /dev/null}}")
    path.write_text(COUNTER)
    assert main(["check", "--profile", str(path)]) == main(["check", "-c", str(config)]) == 0
    assert "examples: 1 passed" in capsys.readouterr().out
    path.write_text(COUNTER.replace("0.001", "0.01"))
    assert main(["check", "--profile", str(path)]) == main(["check", "-c", str(config)]) == 2
    difference = f"{path}:11: examples.1: litres must be 123456.789, but is 1234567.89\n"
    assert capsys.readouterr().err.count(difference) == 2


def test_decode_explains(tmp_path, capfd):
    (tmp_path / "raw").write_bytes(b"+0026.90 G S\r\n+0026.90 GS\r\n")
    assert main(["decode", "--driver", "kern_ew", "--explain", str(tmp_path / "raw")]) == 0
    out, err = capfd.readouterr()
    assert json.loads(out) == {"weight": 26.9, "stable": True}
    assert 'gives weight="+0026.90" unit="G" limit="" state="S"' in err
    assert '"+0026.90 GS" fits no pattern' in err
    assert main(["decode", "--driver", "pst20", "--explain", str(tmp_path / "raw")]) == 2


def watch_until(text, folder, *arguments):
    """Runs `watch` until it has shown `text`. Returns its stdout and its stderr."""
    out, err = folder / "watch.out", folder / "watch.err"
    command = [*COMMAND, "watch", *arguments]
    with (
        out.open("wb") as stdout,
        err.open("wb") as stderr,
        subprocess.Popen(command, stdout=stdout, stderr=stderr) as watcher,
    ):
        try:
            wait_for(lambda: text.encode() in out.read_bytes())
        finally:
            watcher.terminate()
    return out.read_text(), err.read_text()


def test_simulate_watch_and_decode_a_modbus_profile(tmp_path, capfd):
    port, recording = tmp_path / "port", tmp_path / "raw"
    with subprocess.Popen([*COMMAND, "simulate", "eastron_sdm", "--link", port]) as simulator:
        try:
            wait_for(port.exists)
            options = ["--driver", "eastron_sdm", "--explain", "--record", recording]
            _, explained = watch_until("10909.28", tmp_path, port, *options)
        finally:
            simulator.terminate()
    assert "input 12 to 13: 01 04 04 45 8E 3C 35 5F B4 gives power=4551.526" in explained
    assert main(["decode", "--driver", "eastron_sdm", str(recording)]) == 0
    assert '{"voltage":224.1466}\n{"current":20.5}\n' in capfd.readouterr().out


@pytest.mark.parametrize(
    ("name", "options", "shown"),
    [
        ("mt_sics", ["--send", r"SI\r\n"], r'"S D 1.234 g\r\n"'),
        ("mh_z19", ["--hex", "--send", "FF0186000000000079"], "FF 86 02 7C 42 00 00 00 BA"),
    ],
)
def test_watch_with_no_driver_shows_what_comes(rig, name, options, shown):
    out, _ = watch_until(f"{shown}\n", rig.folder, rig.wire(playback_of(name)()).port, *options)
    assert shown in out.splitlines()


def test_whoever_uses_no_profile_imports_none_of_it():
    code = """if True:
        import sys, bridge.runtime.app, bridge.cli.main, bridge.cli.service, bridge.config
        bridge.config.from_mapping({"devices": {"a": {"driver": "pst20", "port": "/dev/null"}}})
        print(*sorted(name for name in sys.modules if "crccheck" in name or "profiles." in name))"""
    output = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert output.split() == [
        "bridge.profiles.catalog",
        "bridge.profiles.modbus",
        "bridge.profiles.modbus.options",
    ]


def test_watch_can_be_told_of_an_echo(rig, profile):
    wire = rig.wire(Playback([(b"1", b"20.5\r")]))
    wire.echo = True
    options = "--driver", profile(GAUGE), "--echo", "true"
    out, _ = watch_until("20.5", rig.folder, wire.port, *options)
    assert "20.5" in out
