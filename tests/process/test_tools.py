"""check, decode, simulate, watch, health and demo."""

import json
import re
import shlex
import signal
import subprocess
import sys
from pathlib import Path
from urllib.request import urlopen

import pytest

from bridge import config
from bridge.cli.demo import _instructions
from bridge.drivers import DRIVERS
from bridge.mqtt.topics import Topics
from bridge.simulators import Acutrac, Pss8, Pst20
from tests.support.observer import Observer
from tests.support.rig import COMMAND, cli, patched
from tests.support.system import PATIENCE

ROOT = Path(__file__).parents[2]


def spawn(rig, *arguments):
    process = subprocess.Popen([*COMMAND, *map(str, arguments)], stdout=subprocess.PIPE, text=True)
    rig.enter_context(process)
    rig.callback(process.kill)
    return process


def test_check_passes_the_example_and_opens_nothing():
    no_sockets = "import socket, serial; socket.socket.connect = serial.serial_for_url = None"
    command = [*patched(no_sockets), "check", "-c", ROOT / "config.example.yaml"]
    assert subprocess.run(command, capture_output=True).returncode == 0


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
        [],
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
    code = "import sys, bridge.cli.main, bridge.cli.service, bridge.app; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"rich", "amqtt", "prometheus_client", "bridge.simulators"} & set(modules)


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
    demo = spawn(rig, "demo", "--duration", 60)
    shown = ""
    while not (line := demo.stdout.readline()).lstrip().startswith("Device"):
        assert line
        shown += line
    suggestions = [shlex.split(line) for line in shown.splitlines() if "mosquitto_pub" in line]
    with Observer(int(suggestions[0][4])) as mqtt:
        for *_, topic, _, payload in suggestions:
            mqtt.wait("/" + topic.partition("set/")[0] + "availability", "online")
            mqtt.publish(f"/{topic}", payload)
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


def test_the_demo_leaves_nothing_on_the_users_broker(rig):
    mqtt = rig.mqtt
    demo = spawn(rig, "demo", "--mqtt", rig.broker.url)
    mqtt.wait("/instrument2mqtt/demo/tank/availability", "online")
    mqtt.wait("/homeassistant/device/instrument2mqtt_demo/tank/config")
    demo.send_signal(signal.SIGINT)

    assert demo.wait(PATIENCE) == 0
    assert rig.retained() == {}


def test_watch_fails_if_it_never_had_a_sample(tmp_path):
    result = cli("watch", tmp_path / "absent", "--driver", "pst20", "--duration", 0.5)
    assert result.returncode == 1
    assert "no such device" in result.stderr
