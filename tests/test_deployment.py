"""The files in docker/, against the bridge as it is now."""

import asyncio
import getpass
import json
import os
import re
import shlex
import signal
import tomllib
import urllib.request
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from bridge import config
from bridge.runtime.reload import Reloader
from harness.logins import PASSWORD, read, send, spawn
from harness.rig import COMMAND, cli
from harness.skipping import need_program
from harness.system import PATIENCE, free_port, is_listening, wait_for

ROOT = Path(__file__).parent.parent
DOCKER = ROOT / "docker"
SERVICES = yaml.safe_load((DOCKER / "compose.yaml").read_text())["services"]
BRIDGE_ALONE = yaml.safe_load((DOCKER / "compose.bridge.yaml").read_text())["services"]
SERVICES["bridge"] |= BRIDGE_ALONE[SERVICES["bridge"]["extends"]["service"]]
DOCKERFILE = (DOCKER / "Dockerfile").read_text()


@pytest.fixture
def compose_broker(rig):
    """The port of a Mosquitto started as in the container, but on loopback and in our folder."""
    port = free_port()
    moves = {
        "/tmp/": f"{rig.folder}/",
        "/mosquitto/data/": f"{rig.folder}/",
        "listener 1883": f"user {getpass.getuser()}\nlistener {port} 127.0.0.1",
    }
    folder = rig.folder / "mosquitto"
    folder.mkdir()
    for file in (DOCKER / "mosquitto").iterdir():
        text = re.sub("|".join(moves), lambda found: moves[found[0]], file.read_text())
        (folder / file.name).write_text(text)
    programs = [str(Path(need_program(name)).parent) for name in ("mosquitto", "mosquitto_passwd")]
    env = {"PATH": os.pathsep.join([*programs, os.defpath]), "MQTT_PASSWORD": PASSWORD}
    process, log = spawn(rig, ["sh", folder / "start.sh"], env=env)
    wait_for(lambda: process.poll() is not None or is_listening(port), "Mosquitto")
    assert process.poll() is None, log.read_text()
    return port


@pytest.mark.mosquitto
def test_the_compose_broker_wants_the_password_and_takes_a_large_message(compose_broker):
    port, user, large = compose_broker, "instrument2mqtt", "x" * 100_000
    assert "Not authorized" in read(port, None, "large")
    assert "Not authorized" in read(port, user, "large", password="wrong")
    send(port, user, "large", large, retain=True)
    assert read(port, user, "large") == large


@pytest.mark.mosquitto
def test_the_demo_profile_runs_and_logs_no_password(rig, compose_broker):
    http = free_port()
    arguments = [
        argument.replace("mosquitto:1883", f"127.0.0.1:{compose_broker}").replace(
            ":9121", f"127.0.0.1:{http}"
        )
        for argument in SERVICES["demo"]["command"]
    ]
    demo, log = spawn(rig, [*COMMAND, *arguments], env=os.environ | {"MQTT_PASSWORD": PASSWORD})
    state = read(compose_broker, "instrument2mqtt", "instrument2mqtt/demo/airdata/state")
    assert "static_pressure" in state
    wait_for(lambda: is_listening(http), "the status page")
    assert urllib.request.urlopen(f"http://127.0.0.1:{http}/healthz").status == 200
    demo.send_signal(signal.SIGTERM)
    assert demo.wait(PATIENCE) == 0
    assert PASSWORD not in log.read_text()


def test_the_sample_configuration_passes_check_and_suits_the_compose_file(monkeypatch):
    monkeypatch.setenv("MQTT_PASSWORD", PASSWORD)
    done = cli("check", "-c", DOCKER / "bridge.yaml")
    assert (done.returncode, done.stderr) == (0, "")
    settings = config.load(DOCKER / "bridge.yaml")
    assert SERVICES[settings.broker.host]["ports"][0].endswith(f":{settings.broker.port}")
    assert SERVICES["bridge"]["ports"][0].endswith(f":{settings.http[1]}")
    assert f" {settings.broker.username} " in (DOCKER / "mosquitto" / "start.sh").read_text()


def test_the_compose_file_is_hardened_and_has_no_default_password():
    for service in SERVICES.values():
        assert service["read_only"]
        assert service["cap_drop"] == ["ALL"]
        assert not service.keys() & {"privileged", "devices", "cap_add"}
    assert "/dev:/dev:ro" in SERVICES["bridge"]["volumes"]
    for name in ("mosquitto", "demo"):
        assert SERVICES[name]["environment"]["MQTT_PASSWORD"].startswith("${MQTT_PASSWORD:?")
    example = (DOCKER / ".env.example").read_text()
    assert "\nMQTT_PASSWORD=\n" in example
    used = re.findall(r"\$\{(\w+)", json.dumps(SERVICES))
    assert {"COMPOSE_FILE", *used} == set(re.findall(r"^(?:# )?([A-Z_]+)=", example, re.MULTILINE))
    assert {"/docker/.env", "/docker/config/"} <= set((ROOT / ".gitignore").read_text().split())


def test_the_bridge_alone_starts_no_broker_and_demands_no_password(monkeypatch):
    assert list(BRIDGE_ALONE) == ["bridge"]
    assert "depends_on" not in BRIDGE_ALONE["bridge"]
    assert BRIDGE_ALONE["bridge"]["environment"]["MQTT_PASSWORD"] == "${MQTT_PASSWORD:-}"
    monkeypatch.setenv("MQTT_PASSWORD", "")
    assert not config.load(DOCKER / "bridge.yaml").broker.password


def test_an_env_file_of_release_0_1_mounts_what_it_did():
    [mount] = [each for each in SERVICES["bridge"]["volumes"] if isinstance(each, dict)]
    assert mount["source"] == "${BRIDGE_CONFIG:-./bridge.yaml}"
    assert mount["target"].endswith(":-/config/config.yaml}")


def test_the_lock_file_satisfies_the_bounds_with_hashes_and_names_no_index():
    text = (DOCKER / "requirements.txt").read_text()
    locked = {}
    for line in text.replace("\\\n", "").splitlines():
        if not line.lstrip().startswith("#"):
            pin = re.fullmatch(r"([\w.-]+)==(\S+)(?: ;[^-]+)?(?: +--hash=sha256:\w{64})+", line)
            assert pin, line
            locked[canonicalize_name(pin[1])] = pin[2]
    assert "://" not in text

    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    for wanted in map(Requirement, project["dependencies"]):
        version = locked.get(canonicalize_name(wanted.name), "0")
        assert version in wanted.specifier, f"{wanted}: see docs/development/packaging.md"


def test_the_build_context_has_only_what_the_recipe_needs():
    allowed = set(re.findall(r"^!(.+)", (ROOT / ".dockerignore").read_text(), re.MULTILINE))
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    needed = {"pyproject.toml", project["project"]["readme"]}
    needed |= set(project["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"])
    recipe = re.search(r"^RUN sh /source/(\S+)", DOCKERFILE, re.MULTILINE)[1]
    assert allowed == {*needed, recipe, *re.findall(r"docker/\S+", (ROOT / recipe).read_text())}
    assert all((ROOT / source).exists() for source in allowed)


def test_the_image_and_the_unit_run_commands_that_exist(tmp_path):
    lines = [json.loads(found) for found in re.findall(r"CMD (\[.+\])", DOCKERFILE)]
    unit = (DOCKER / "instrument2mqtt.service").read_text()
    lines += map(shlex.split, re.findall(r"^Exec(?:Start|Reload)=(.+)", unit, re.MULTILINE))
    assert len(lines) == 4
    for line in lines:
        arguments = [word for word in line if Path(word).name != "instrument2mqtt"]
        done = cli(*(word.lstrip("/") for word in arguments), cwd=tmp_path)
        assert re.search("config.yaml|not running", done.stderr)  # it got past its arguments
        assert "usage:" not in done.stderr


def test_reload_says_when_a_container_sees_a_file_that_was_replaced(tmp_path):
    async def apply(_devices):
        return []

    path = tmp_path / "config.yaml"
    path.write_text("devices: {tilt: {driver: pst20, port: /dev/ttyUSB0}}")
    with path.open() as old:
        mounted = Path(f"/proc/self/fd/{old.fileno()}")  # like a mount, it keeps to the old file
        reloader = Reloader(mounted, config.load(path), apply)
        assert "editor" not in asyncio.run(reloader.reload())
        path.unlink()
        assert "mount the file's folder" in asyncio.run(reloader.reload())
