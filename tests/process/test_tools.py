"""check, decode, simulate, watch, health and demo."""

import csv
import json
import os
import re
import shlex
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from urllib.request import urlopen

import pytest
from paho.mqtt import publish

from bridge import config
from bridge.cli.demo import _instructions
from bridge.cli.main import _parser
from bridge.drivers import DRIVERS
from bridge.mqtt.topics import Topics
from bridge.simulators import Acutrac, Pss8, Pst20
from harness.observer import Observer
from harness.rig import COMMAND, cli, patched
from harness.system import PATIENCE, free_port

ROOT = Path(__file__).parents[2]


def spawn(rig, *arguments):
    process = subprocess.Popen([*COMMAND, *map(str, arguments)], stdout=subprocess.PIPE, text=True)
    rig.enter_context(process)
    rig.callback(process.kill)
    return process


def test_check_passes_the_example_and_opens_nothing():
    no_sockets = "import socket, serial; socket.socket.connect = serial.serial_for_url = None"
    command = [*patched(no_sockets), "check", "-c", ROOT / "config.example.yaml"]
    result = subprocess.run(command, capture_output=True, text=True)

    assert result.returncode == 0
    assert re.search(r"tilt_south: pst20 on \S+, 9600 8N1, address 2\n", result.stdout)
    assert re.search(r"tank: .*, serial 00033275\n", result.stdout)


def test_each_argument_has_help_and_the_drivers_are_listed():
    [commands] = [action.choices for action in _parser()._actions if action.choices]
    for name, command in commands.items():
        assert [action.dest for action in command._actions if not action.help] == [], name
    for name in ("simulate", "watch", "decode"):
        assert all(driver in commands[name].format_help() for driver in DRIVERS)


@pytest.mark.parametrize("command", ["check", "run", "health"])
def test_a_wrong_file_gets_all_its_errors_and_status_2(tmp_path, command):
    path = tmp_path / "wrong.yaml"
    path.write_text("devices:\n  a:\n    driver: pst2\n    port: /x\n  b:\n    driver: pss8\n")
    result = cli(command, "-c", path)

    assert result.returncode == 2
    assert [line.split(":")[1] for line in result.stderr.splitlines()] == ["3", "5"]


@pytest.mark.parametrize(
    "arguments",
    [
        ["run", "a.yaml", "-c", "b.yaml"],
        ["run", "-c", "absent.yaml"],
        ["decode", "--driver", "pss8", "absent.bin"],
        ["decode", "--driver", "other", "-"],
        ["simulate", "pss8", "--address", "1"],
        ["simulate", "pst20", "--address", "256"],
        ["watch", "/dev/null", "--driver", "pss8", "--baud", "fast"],
        ["demo", "--mqtt", "http://127.0.0.1"],
        ["demo", "--duration", "soon"],
        ["scan", "tcp://127.0.0.1:1"],
    ],
)
def test_bad_usage_is_status_2(arguments):
    result = cli(*arguments)
    assert (result.returncode, result.stdout) == (2, "")
    assert result.stderr
    assert "Traceback" not in result.stderr


def test_run_imports_nothing_that_it_does_not_need():
    code = (
        "import sys, bridge.cli.main, bridge.cli.service, bridge.runtime.app; print(*sys.modules)"
    )
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"rich", "amqtt", "prometheus_client", "bridge.simulators"} & set(modules)
    assert not {"difflib", "aiohttp", "jinja2"} & set(modules)


def test_decode_reads_standard_input():
    reply = bytes.fromhex("CC 01 7C 04 6E C2 5E 3D 4C")
    result = cli("decode", "--driver", "PST20", "-", input=b"xx" + reply, text=False)

    assert json.loads(result.stdout) == {"address": 1, "angle_x": 0.05438464}
    assert b"stray_bytes 2" in result.stderr


@pytest.mark.parametrize("driver", DRIVERS)
def test_simulate_watch_record_and_decode(rig, tmp_path, driver):
    simulator = spawn(rig, "simulate", driver)
    port, recording = simulator.stdout.readline().strip(), tmp_path / "recording.bin"
    watcher = spawn(rig, "watch", port, "--driver", driver, "--record", recording)
    assert any(": online" in line for line in watcher.stdout)
    for process in (watcher, simulator):
        process.send_signal(signal.SIGINT)
        assert process.wait(PATIENCE) == 0

    samples = [
        json.loads(line)
        for line in cli("decode", "--driver", driver, recording).stdout.splitlines()
    ]
    assert any(isinstance(value, float) for value in samples[0].values())


def test_a_simulated_bus_on_tcp_obeys_commands(rig):
    simulator = spawn(rig, "simulate", "pst20", "--tcp", 0, "--address", 1, "--address", 2)
    common = {"driver": "pst20", "port": simulator.stdout.readline().strip()}
    rig.start({"a": {**common, "address": 1}, "b": {**common, "address": 2}})

    assert rig.mqtt.command("b", "address", "9")["status"] == "ok"


def test_watch_suggests_causes_when_nothing_decodes(rig):
    watcher = spawn(
        rig, "watch", rig.wire(Acutrac()).port, "--driver", "pss8", "--duration", PATIENCE
    )
    assert any("none decode" in line for line in watcher.stdout)


def test_watch_shows_the_values(rig):
    wire = rig.wire(Pst20(address=3, fixed={"angle_x": -1.25}))
    watcher = spawn(
        rig, "watch", wire.port, "--driver", "pst20", "--address", 3, "--duration", PATIENCE
    )
    assert any(line.split() == ["angle_x", "-1.25", "°"] for line in watcher.stdout)


def test_health_follows_the_process_and_its_broker(rig):
    _, bridge = rig.one("pss8", Pss8())

    def health():
        result = cli("health", "-c", bridge.config)
        return result.returncode, result.stdout.partition(":")[0].strip()

    assert health() == (0, "ok")
    bridge.process.send_signal(signal.SIGSTOP)
    assert health() == (1, "the bridge does not answer")
    bridge.process.send_signal(signal.SIGCONT)
    rig.broker.stop()
    bridge.wait_log("cannot connect")
    assert health() == (1, "not connected to the broker")
    bridge.kill()
    assert health() == (1, "the bridge is not running")


def test_the_demo_shows_the_effect_of_the_commands_that_it_suggests(rig):
    # A port that the demo chooses could go to another test's server before the page listens.
    demo = spawn(rig, "demo", "--duration", 5 * PATIENCE, "--http", f"127.0.0.1:{free_port()}")
    shown = ""
    while not (line := demo.stdout.readline()).lstrip().startswith("Device"):
        assert line
        shown += line
    suggestions = [shlex.split(line) for line in shown.splitlines() if "mosquitto_pub" in line]
    assert max(map(len, shown.splitlines())) <= 80
    port = int(suggestions[0][2])
    with Observer(port) as mqtt:
        for *_, topic, _, payload in suggestions:
            mqtt.wait("/" + topic.partition("set/")[0] + "availability", "online")
            publish.single(topic, payload, hostname="127.0.0.1", port=port)
        # As mosquitto_pub does it: at QoS 0, and gone at once.
        for number in range(30):
            command = json.dumps({"value": 1, "id": f"n{number}"})
            publish.single(
                "instrument2mqtt/demo/airdata/set/qnh", command, 0, False, "127.0.0.1", port
            )
            mqtt.wait("/instrument2mqtt/demo/airdata/result", id=f"n{number}")
    assert b"Air data" in urlopen(re.search(r"http://\S+", shown)[0]).read()

    effects = ["qnh=1020.5", "error_detection=crc", "address=7", "mode=idle", "level="]
    for line in demo.stdout:
        if not (effects := [effect for effect in effects if effect not in line]):
            break
    assert effects == []
    demo.send_signal(signal.SIGINT)
    assert demo.wait(PATIENCE) == 0


@pytest.mark.parametrize(
    ("listen", "shown"),
    [("80", "127.0.0.1:80"), (":80", "localhost:80"), ("[::1]:80", "[::1]:80")],
)
def test_the_demo_gives_an_address_that_a_browser_can_open(listen, shown):
    devices = {"dev": {"driver": "pst20", "port": "tty"}}
    settings = config.from_mapping({"http": {"listen": listen}, "devices": devices})
    assert f"Status page: http://{shown}/\n" in _instructions(settings, Topics("a", "b", "c"))


@pytest.mark.parametrize(
    "end", ["Ctrl-C", "closed terminal", "closed with no SIGHUP", "closed pipe"]
)
def test_the_demo_leaves_nothing_on_the_users_broker(rig, end):
    mqtt = rig.mqtt
    ours, theirs = os.pipe() if end == "closed pipe" else os.openpty()
    command = [*COMMAND, "demo", "--mqtt", rig.broker.url]
    demo = rig.enter_context(subprocess.Popen(command, stdout=theirs, stderr=theirs))
    rig.callback(demo.kill)
    os.close(theirs)
    with open(ours, "rb", buffering=0) as screen:
        mqtt.wait("/instrument2mqtt/demo/tank/availability", "online")
        mqtt.wait("/homeassistant/device/instrument2mqtt_demo/tank/config")
        if end == "Ctrl-C":
            demo.send_signal(signal.SIGINT)
            with suppress(OSError):  # which is how a pty ends
                screen.readall()
    if end == "closed terminal":
        demo.send_signal(signal.SIGHUP)

    assert demo.wait(PATIENCE) == 0
    assert rig.retained() == {}


def test_watch_fails_if_it_never_had_a_sample(tmp_path):
    result = cli("watch", tmp_path / "absent", "--driver", "pst20", "--duration", 0.5)
    assert result.returncode == 1
    assert "no such device" in result.stderr


def test_watch_writes_csv_until_its_reader_leaves(rig):
    wire = rig.wire(Pst20(fixed={"angle_x": -1.25, "angle_y": 0.5}))
    watcher = spawn(rig, "watch", wire.port, "--driver", "pst20", "--format", "csv", "--poll", 0.1)
    row = next(csv.DictReader(watcher.stdout))
    assert (row["angle_x"], row["angle_y"], row["time"][-1]) == ("-1.25", "0.5", "Z")
    watcher.stdout.close()
    assert watcher.wait(PATIENCE) == 0
