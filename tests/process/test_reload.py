"""Changing the devices while the bridge runs, and `driver: auto`."""

import os
import signal
import threading

import yaml

from bridge.simulators import Acutrac, Pa1200, Pss8, Pst20
from harness.observer import BASE
from harness.rig import cli, patched
from harness.system import PATIENCE, wait_for


def edit(rig, devices, **sections):
    """As an editor does it: another file takes the place of the old one."""
    os.replace(rig.configure(devices, "config.new", **sections), rig.folder / "config.yaml")


def test_a_reload_disturbs_only_the_devices_that_changed(rig):
    air = Pss8(rate=50)
    bus = rig.wire(Pst20(address=1), Pst20(address=2), Pst20(address=3)).port
    tilt = {"driver": "pst20", "port": bus, "interval": 0.1, "timeout": 2}
    probe = {"driver": "pa1200", "port": rig.wire(Pa1200()).port}
    kept = {
        "air": {"driver": "pss8", "port": rig.wire(air).port, "stream": True},
        "one": tilt | {"address": 1},
    }
    bridge = rig.start(kept | {"two": tilt | {"address": 2}, "probe": probe})
    rig.mqtt.forget()

    edit(rig, kept | {"three": tilt | {"address": 3}, "probe": probe | {"history": True}})
    done = cli("reload", "-c", bridge.config)

    assert (done.returncode, done.stdout.splitlines()) == (
        0,
        ["reloaded", "added: three", "changed: probe", "removed: two"],
    )
    rig.mqtt.wait("info", devices=["air", "one", "three", "probe"])
    rig.mqtt.wait("probe/history", seq=1)
    rig.mqtt.wait("three/availability", "online")
    assert rig.mqtt.command("three", "zero")["status"] == "ok"
    assert rig.mqtt.command("two", "zero")["message"] == "unknown device"
    wait_for(lambda: not [topic for topic in rig.retained() if "/two/" in topic])
    assert "homeassistant/device/instrument2mqtt_main/three/config" in rig.retained()

    assert rig.mqtt.values("air/availability") == rig.mqtt.values("one/availability") == []
    rig.mqtt.publish("/homeassistant/status", "online")
    counters = rig.mqtt.wait("one/diagnostics")
    assert (counters["timeouts"], counters["reconnects"], counters["rejected"]) == (0, 0, {})
    streamed = [sample["static_pressure"] for sample in rig.mqtt.values("air/stream")]
    sent = [float(f"{sample['static_pressure']:.7g}") for sample in list(air.sent)]
    assert any(sent[n : n + len(streamed)] == streamed for n in range(len(sent)))


def test_a_bad_file_changes_nothing_and_other_sections_need_a_restart(rig):
    devices = {"dev": {"driver": "pst20", "port": rig.wire(Pst20()).port}}
    bridge = rig.start(devices)
    rig.mqtt.forget()

    edit(rig, {"dev": devices["dev"] | {"intervall": 1}})
    done = cli("reload", "-c", bridge.config)
    assert done.returncode == 2
    assert "old configuration" in done.stderr
    assert "did you mean interval?" in done.stderr
    assert cli("health", "-c", bridge.config).stdout == "ok\n"
    bridge.config.unlink()
    bridge.process.send_signal(signal.SIGHUP)
    bridge.wait_log("not reloaded", 2)

    edit(rig, devices, mqtt={"url": "mqtt://127.0.0.1:1", "keepalive": 9}, bridge={"id": "new"})
    assert cli("reload", "-c", "config.yaml", cwd=rig.folder).stdout.splitlines() == [
        "reloaded",
        "no device has changed",
        "needs a restart: bridge.id, mqtt.url, mqtt.keepalive",
    ]
    assert cli("health", "-c", bridge.config).stdout == "ok\n"
    assert rig.mqtt.command("dev", "zero")["status"] == "ok"
    assert rig.mqtt.values("dev/availability") == []

    bridge.stop()
    done = cli("reload", "-c", bridge.config)
    assert (done.returncode, "the bridge is not running" in done.stderr) == (1, True)


def test_a_command_under_way_gets_its_true_result_and_those_behind_it_are_refused(rig):
    tilt = Pst20()
    wire = rig.wire(tilt)
    device = {"driver": "pst20", "port": wire.port, "interval": "1h", "timeout": 5}
    bridge = rig.start({"dev": device})
    edit(rig, {"dev": device | {"name": "Other"}})
    may_answer, heard = threading.Event(), len(wire.received)
    rig.callback(may_answer.set)
    tilt.before_request = lambda _request: None if may_answer.wait(PATIENCE) else "ignore"
    rig.mqtt.publish("dev/set/zero", {"id": 1})
    rig.mqtt.publish("dev/set/zero", {"id": 2})
    wait_for(lambda: len(wire.received) > heard)
    bridge.process.send_signal(signal.SIGHUP)
    bridge.wait_log("dev: stopping")
    rig.mqtt.publish("dev/set/zero", {"id": 1})  # to call this refused would invite another
    rig.mqtt.command("dev", "unknown")  # answered at once, so the repeat is waiting by now
    may_answer.set()

    wait_for(lambda: sum("id" in result for result in rig.mqtt.values("dev/result")) == 3)
    results = [result for result in rig.mqtt.values("dev/result") if "id" in result]
    outcomes = sorted((r["id"], r["status"], "duplicate" in r) for r in results)
    assert outcomes == [(1, "ok", False), (1, "ok", True), (2, "refused", False)]
    assert "reload" in next(result["message"] for result in results if result["id"] == 2)
    rig.mqtt.wait("dev/info", name="Other")


def test_auto_scans_once_and_runs_what_it_found(rig):
    tanks = rig.wire(Acutrac(serial="11111111"), Acutrac(serial="22222222"))
    tilt = rig.wire(Pst20())
    devices = {
        "tank": {"driver": "auto", "port": tanks.port},
        "tilt": {"driver": "auto", "port": tilt.port, "interval": 60},
        "wrong": {"driver": "auto", "port": rig.wire(Pss8()).port, "commands": ["zero"]},
    }
    bridge = rig.start(devices, online=False)
    assert "scanning" in rig.mqtt.command("tilt", "zero")["message"]
    assert cli("reload", "-c", bridge.config).returncode == 0
    for device, driver in (("tank", "acutrac"), ("tilt", "pst20")):
        rig.mqtt.wait(f"{device}/availability", "online")
        rig.mqtt.wait(f"{device}/info", driver=driver)
    bridge.wait_log("wrong: offline: the scan found pss8, for which devices.wrong.commands")
    printed = bridge.log.split("found 2 instruments")[1].split("\n", 1)[1].split("\n20")[0]
    serials = {device["serial"] for device in yaml.safe_load(printed)["devices"].values()}
    assert serials == {"11111111", "22222222"}
    assert "tank" in yaml.safe_load(printed)["devices"]
    assert (
        bridge.log.count("tilt: scanning") == bridge.log.count("tilt: command zero: refused") == 1
    )
    bridge.stop()

    del devices["wrong"]
    bridge = rig.start(devices)
    assert "scanning" not in bridge.log
    rig.mqtt.forget()
    edit(rig, devices | {"tilt": devices["tilt"] | {"readings": {"angel_x": {"offset": 1}}}})
    done = cli("reload", "-c", bridge.config)
    assert (done.returncode, "did you mean angle_x?" in done.stderr) == (2, True)
    assert rig.mqtt.command("tilt", "zero")["status"] == "ok"
    assert rig.mqtt.values("tilt/availability") == []
    bridge.stop()
    assert "pst20" in cli("forget", "tilt", "-c", bridge.config).stdout
    rig.launch(bridge.config).wait_log("tilt: scanning")


def test_auto_says_why_it_found_nothing_and_tries_again_at_a_reload_or_replug(rig):
    wire = rig.wire(Pst20(), link=rig.folder / "port")
    no_answers = """
        from bridge.scan.scanner import Scanner
        async def run(self, thorough):  # a whole scan of a dead line takes minutes
            return []
        Scanner.run = run
    """
    rig.mqtt.sync()
    config = rig.configure({"dev": {"driver": "auto", "port": wire.port}})
    bridge = rig.launch(config, command=patched(no_answers))
    bridge.wait_log("offline: no instrument answered")
    assert "no instrument answered" in rig.mqtt.command("dev", "zero")["message"]
    assert rig.retained()[f"{BASE}/dev/availability"] == "offline"

    bridge.process.send_signal(signal.SIGHUP)
    bridge.wait_log("offline: no instrument answered", 2)
    wire.unplug()
    wire.plug()
    bridge.wait_log("offline: no instrument answered", 3)


def test_a_kept_device_keeps_its_own_path_and_a_new_address_has_no_old_settings(rig):
    ours = rig.wire(*(Pst20(address=n, fixed={"angle_x": n}) for n in (1, 2, 3)))
    link = rig.folder / "link"
    link.symlink_to(ours.port)
    tilt = {"driver": "pst20", "port": ours.port, "interval": 0.1}
    kept = {"kept": tilt | {"address": 2}}
    bridge = rig.start({"dev": tilt | {"port": str(link), "address": 1}} | kept)
    assert rig.mqtt.command("dev", "filter", "77")["status"] == "ok"
    rig.mqtt.wait("dev/state", filter=77)

    edit(rig, {"dev": tilt | {"address": 3}} | kept)
    bridge.process.send_signal(signal.SIGHUP)
    assert rig.mqtt.wait("dev/state", address=3)["filter"] is None
    link.unlink()
    link.symlink_to(rig.wire(Pst20(address=2, fixed={"angle_x": 50})).port)

    bridge.wait_log("open again")
    states = rig.mqtt.wait_count("kept/state", len(rig.mqtt.on("kept/state")) + 3)
    assert {round(state["angle_x"]) for state in states if state["angle_x"]} == {2}
