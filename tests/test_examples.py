"""The files in docs/examples/, against the bridge as it is now."""

import json
import os
import re
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest
import yaml
from paho.mqtt import client as paho

from bridge.mqtt.topics import Topics
from bridge.simulators import Pss8
from harness.logins import PASSWORD, read, send, spawn
from harness.skipping import need_program
from harness.system import wait_for

EXAMPLES = Path(__file__).parent.parent / "docs" / "examples"
HANGAR = Topics("instrument2mqtt", "hangar", "homeassistant")
AIRDATA = "/instrument2mqtt/hangar/airdata"


# The ACL


@pytest.fixture
def guarded_port(rig):
    """Of a listener under the example's ACL. The rig's observers use another, and see all."""
    acl, passwords = EXAMPLES / "mosquitto.acl", rig.folder / "passwords"
    passwords.touch(0o600)
    for user in re.findall(r"^user (\S+)", acl.read_text(), re.MULTILINE):
        command = [need_program("mosquitto_passwd"), "-b", passwords, user, PASSWORD]
        subprocess.run(command, check=True)
    # With no limit, Mosquitto 2.0.11 hangs up on a client at its first denied message.
    rig.broker.global_lines.append("max_queued_messages 1000")
    port = rig.broker.add_listener(f"password_file {passwords}", f"acl_file {acl}")
    rig.mqtt.sync()
    return port


def launch_hangar(rig, port, user="bridge-hangar"):
    wire = rig.wire(Pss8())
    device = {"driver": "pss8", "port": wire.port, "interval": 0.2, "stream": True, "history": True}
    login = {"username": user, "password": PASSWORD}
    mqtt = {"url": f"mqtt://127.0.0.1:{port}", "protocol": "5", **login}
    bridge = rig.launch(rig.configure({"airdata": device}, bridge={"id": "hangar"}, mqtt=mqtt))
    if user == "bridge-hangar":
        rig.mqtt.wait(f"{AIRDATA}/availability", "online")
    return wire, bridge


@pytest.mark.mosquitto
def test_the_bridge_works_fully_under_the_acl(rig, guarded_port):
    _, bridge = launch_hangar(rig, guarded_port)
    availability = f"/{HANGAR.of_bridge('availability')}"
    discovery = f"/{HANGAR.discovery('airdata')}"
    own = [*HANGAR.retained(None), *HANGAR.retained("airdata"), HANGAR.discovery(None)]
    for topic in [*(f"/{each}" for each in own), discovery, f"{AIRDATA}/stream"]:
        rig.mqtt.wait(topic)
    rig.mqtt.wait(f"{AIRDATA}/history", seq=1)

    for user, qnh in (("operator", 1020.5), ("homeassistant", 998)):
        send(guarded_port, user, f"{AIRDATA}/set/qnh", qnh)
        rig.mqtt.wait(f"{AIRDATA}/result", status="ok", value=qnh)
        send(guarded_port, user, f"{AIRDATA}/set", f'{{"qnh": {qnh + 1}}}')
        rig.mqtt.wait(f"{AIRDATA}/result", status="ok", value=qnh + 1)
    assert "components" in read(guarded_port, "homeassistant", discovery)

    rig.mqtt.forget()
    send(guarded_port, "homeassistant", HANGAR.birth, "online")
    rig.mqtt.wait(f"/{HANGAR.discovery(None)}")
    rig.mqtt.wait(availability, "online")

    rig.mqtt.forget()
    rig.mqtt.publish(availability, "offline")  # as a late will, which it must hear and correct
    rig.mqtt.wait(availability, "online")

    assert "refuses" not in bridge.log
    rig.mqtt.forget()
    bridge.kill()
    rig.mqtt.wait(availability, "offline")


@pytest.mark.mosquitto
def test_a_dashboard_reads_but_its_command_never_reaches_the_instrument(rig, guarded_port):
    wire, _ = launch_hangar(rig, guarded_port)
    assert "static_pressure" in read(guarded_port, "dashboard", f"{AIRDATA}/state")

    for user in ("dashboard", "archive", "bridge-mast"):
        send(guarded_port, user, f"{AIRDATA}/set/qnh", 990)
    # Refused without a byte on the wire, and answered after any command before it.
    send(guarded_port, "operator", f"{AIRDATA}/set/qnh", '{"value": 1, "id": "last"}')
    rig.mqtt.wait(f"{AIRDATA}/result", id="last")

    assert len(rig.mqtt.on(f"{AIRDATA}/set/qnh")) == len(rig.mqtt.on(f"{AIRDATA}/result")) == 1
    assert wire.received == b""


@pytest.mark.mosquitto
def test_with_mqtt_5_history_that_the_acl_denies_is_kept(rig, guarded_port):
    _, bridge = launch_hangar(rig, guarded_port, "bridge-mast")
    bridge.wait_log("the broker refuses history")
    bridge.stop()
    assert not rig.mqtt.on(f"{AIRDATA}/history")

    launch_hangar(rig, guarded_port)
    assert rig.mqtt.wait(f"{AIRDATA}/history")["seq"] == 1


# The consumers


@pytest.mark.mosquitto
def test_the_archive_has_each_entry_once_also_of_the_time_it_was_away(rig, guarded_port):
    path = rig.folder / "history.db"
    command = [sys.executable, EXAMPLES / "history_to_sqlite.py", path]
    command += ["--host", "127.0.0.1", "--port", str(guarded_port)]
    login = os.environ | {"MQTT_USERNAME": "archive", "MQTT_PASSWORD": PASSWORD}

    def stored():
        with closing(sqlite3.connect(path)) as database:
            rows = "SELECT seq FROM history WHERE (bridge, device) = ('hangar', 'airdata')"
            return sorted(seq for (seq,) in database.execute(rows))

    archive, log = spawn(rig, command, env=login)
    wait_for(lambda: "new session" in log.read_text(), "the archive")
    _, bridge = launch_hangar(rig, guarded_port)
    wait_for(stored, "an entry")
    archive.kill()
    count = len(rig.mqtt.on(f"{AIRDATA}/history"))
    first = rig.mqtt.wait_count(f"{AIRDATA}/history", count + 3)[0]
    rig.mqtt.publish(f"{AIRDATA}/history", first)
    rig.mqtt.publish(f"{AIRDATA}/history", b"\xff")
    bridge.stop()
    rig.mqtt.sync()
    last = max(entry["seq"] for entry in rig.mqtt.values(f"{AIRDATA}/history") if "seq" in entry)

    _, log = spawn(rig, command, env=login)
    wait_for(lambda: "skipped" in log.read_text() and last in stored(), "the backlog")
    assert stored() == list(range(1, last + 1))


def test_the_flow_and_the_automation_use_topics_that_exist():
    topics = Topics("instrument2mqtt", "main", "homeassistant")
    real = [*topics.retained(None), *topics.retained("airdata")]
    real.append(topics.of_device("airdata", "result"))

    nodes = json.loads((EXAMPLES / "node-red-flow.json").read_text())
    wired = {target for node in nodes for output in node.get("wires", ()) for target in output}
    assert wired <= {node["id"] for node in nodes}
    for node in nodes:
        if node["type"] == "mqtt in":
            assert any(paho.topic_matches_sub(node["topic"], topic) for topic in real)
        assert node.get("retain", "false") == "false"

    [automation] = yaml.safe_load((EXAMPLES / "home-assistant-qnh.yaml").read_text())
    assert automation["triggers"][1]["topic"] in real
    command = automation["actions"][0]["data"]
    assert topics.read_command(command["topic"]) == ("airdata", "qnh")
    assert command["retain"] is False
