"""Every state, in order, whatever happens in between."""

import shutil
import signal
import sys
import time
from datetime import datetime

import psutil
import pytest

from bridge.history.outbox import Outbox
from bridge.simulators import Fidas, Pss8, Pst20
from harness.history import assert_whole, commit_all, start_broker_and_observer, wait_more
from harness.settable_clock import DAY, SettableClock
from harness.system import wait_for

pytestmark = pytest.mark.mosquitto


def air_data(rig, **keys):
    port = rig.wire(Pss8()).port
    return {"dev": {"driver": "pss8", "port": port, "interval": 0.1, "history": True, **keys}}


def test_history_is_every_state_up_to_a_stop(rig):
    bridge = rig.start(air_data(rig))
    wait_more(rig.mqtt, 10)
    bridge.stop()
    rig.mqtt.sync()

    entries = rig.mqtt.values("dev/history")
    assert_whole(entries)
    states = [{k: v for k, v in entry.items() if k not in ("epoch", "seq")} for entry in entries]
    published = rig.mqtt.values("dev/state")  # which leaves one out if the broker is late
    assert [state for state in states if state in published] == published
    assert states[-1] == published[-1]
    assert states[-1]["mach"] is None


@pytest.mark.slow
def test_no_gap_through_outages_restarts_and_kills(rig):
    rig.broker.global_lines += ["persistence true", f"persistence_location {rig.folder}/"]
    consumer = rig.observer(topics=["instrument2mqtt/+/+/history"], session="consumer")
    config = rig.configure(air_data(rig))
    bridge = rig.launch(config)
    wait_more(consumer, 5)

    bridge.kill()
    bridge = rig.launch(config)
    wait_more(consumer, 5)

    rig.broker.stop(signal.SIGTERM)
    bridge.wait_log("connection refused")
    bridge.stop()
    bridge = rig.launch(config)
    bridge.wait_log("dev: online")
    rig.broker.start()
    wait_more(consumer, 20)

    rig.broker.stall()
    wal = rig.state_dir / "main" / "history.sqlite3-wal"
    for _ in range(2):
        written = wal.stat().st_mtime_ns
        wait_for(lambda written=written: wal.stat().st_mtime_ns > written)
    bridge.kill()
    rig.broker.resume()
    rig.launch(config)
    wait_more(consumer, 40)

    assert_whole(consumer.values("dev/history"))


def test_past_the_limit_the_oldest_are_dropped_and_counted(rig):
    dust = {"driver": "fidas", "port": rig.wire(Fidas()).port, "interval": 0.1, "history": True}
    bridge = rig.launch(rig.configure({"dev": dust}, bridge={"history_limit_mb": 0.02}))
    bridge.wait_log("oldest entries are dropped")
    mqtt = start_broker_and_observer(rig, bridge)

    first = mqtt.wait("dev/history")["seq"]
    assert first > 1
    mqtt.publish("/homeassistant/status", "online")
    mqtt.wait("dev/diagnostics", lambda counters: counters["dropped"]["history"] >= first - 1)


@pytest.mark.slow
def test_a_backlog_drains_in_order_while_states_go_on(rig):
    rig.forks = False
    backlog = 7500
    outbox = Outbox(rig.state_dir / "main" / "history.sqlite3", 10**9)
    commit_all(outbox, [("dev", b'{"padding":"%s"}' % (b"x" * 4000))] * backlog)
    outbox.close()
    bridge = rig.start(air_data(rig))
    process = psutil.Process(bridge.process.pid)
    memory = process.memory_info().rss
    entries = rig.mqtt.wait_count("dev/history", backlog + 1, timeout=120)

    assert_whole(entries)
    assert process.memory_info().rss - memory < 15_000_000  # the backlog is 30 MB
    began, ended = (rig.mqtt.on("dev/history")[index].at for index in (0, backlog))
    assert sum(began < state.at < ended for state in rig.mqtt.on("dev/state")) >= 3


def test_a_clock_step_corrects_unsent_history_and_started(rig):
    def days_ahead(text):
        return round((datetime.fromisoformat(text).timestamp() - time.time()) / DAY)

    clock = SettableClock(rig.folder, offset=-3 * DAY)
    bridge = rig.launch(rig.configure(air_data(rig)), command=clock.command)
    bridge.wait_log("dev: online")
    wal = rig.state_dir / "main" / "history.sqlite3-wal"
    wait_for(lambda: wal.exists() and b"static_pressure" in wal.read_bytes())
    clock.set(0)
    bridge.wait_log("the system clock was set forward by 259200 s")
    mqtt = start_broker_and_observer(rig, bridge)
    wait_more(mqtt, 20)

    assert days_ahead(mqtt.wait("info")["started"]) == 0
    times = [entry["time"] for entry in mqtt.values("dev/history")]
    assert (times, {days_ahead(each) for each in times}) == (sorted(times), {0})

    clock.set(-DAY)
    mqtt.wait("info", lambda info: days_ahead(info["started"]) == -1)
    mqtt.wait("dev/history", lambda entry: days_ahead(entry["time"]) == -1)
    assert_whole(mqtt.values("dev/history"))


def test_an_entry_too_large_for_the_broker_holds_up_no_other(rig):
    rig.broker.global_lines.append("max_packet_size 20000")
    outbox = Outbox(rig.state_dir / "main" / "history.sqlite3", 10**9)
    commit_all(outbox, [("dev", b'{"padding":"%s"}' % (b"x" * size)) for size in (1, 30_000, 1)])
    outbox.close()
    rig.start(air_data(rig))

    assert [entry["seq"] for entry in rig.mqtt.wait_count("dev/history", 3)[:3]] == [1, 3, 4]
    rig.mqtt.publish("/homeassistant/status", "online")
    rig.mqtt.wait("dev/diagnostics", lambda counters: counters["dropped"].get("history") == 1)


def test_what_the_broker_refuses_is_kept(rig):
    acl = rig.folder / "acl"
    acl.write_text("topic readwrite #\ntopic deny instrument2mqtt/main/dev/history\n")
    port = rig.broker.add_listener("allow_anonymous true", f"acl_file {acl}")
    mqtt = {"url": f"mqtt://127.0.0.1:{port}", "protocol": "5"}
    devices = air_data(rig)
    bridge = rig.start(devices, mqtt=mqtt)
    bridge.wait_log("refuses history")
    bridge.stop()

    rig.start(devices)
    wait_more(rig.mqtt, 15)
    assert_whole(rig.mqtt.values("dev/history"))


def test_a_restored_backup_gives_no_number_a_second_meaning(rig):
    devices, backup = air_data(rig), rig.folder / "backup"
    bridge = rig.launch(rig.configure(devices))
    bridge.wait_log("dev: online")
    bridge.stop()
    shutil.copytree(rig.state_dir, backup)
    bridge = rig.start(devices)
    wait_more(rig.mqtt, 8)
    bridge.stop()
    before = rig.mqtt.values("dev/history")
    shutil.copytree(backup, rig.state_dir, dirs_exist_ok=True)
    bridge = rig.start(devices)
    rig.mqtt.wait("dev/history", lambda entry: entry["epoch"] != before[0]["epoch"])

    after = rig.mqtt.values("dev/history")
    unsent = [entry for entry in after if entry["epoch"] == before[0]["epoch"]]
    assert unsent == before[: len(unsent)] != []
    assert_whole(after[len(unsent) :])
    assert "was restored or copied" in bridge.log


def test_a_damaged_outbox_is_set_aside_and_a_new_epoch_begins(rig):
    devices = {"dev": {"driver": "pst20", "port": rig.wire(Pst20()).port, "history": True}}
    bridge = rig.start(devices)
    old_epoch = rig.mqtt.wait("dev/history")["epoch"]
    bridge.stop()
    path = rig.state_dir / "main" / "history.sqlite3"
    path.write_bytes(b"junk" * 2000)
    rig.start(devices)

    assert rig.mqtt.wait("dev/history", seq=1)["epoch"] != old_epoch
    assert [aside.read_bytes() for aside in path.parent.glob("*damaged*")] == [b"junk" * 2000]


@pytest.mark.skipif(sys.platform != "linux", reason="sets another process's limit")
@pytest.mark.parametrize("user_deletes_it", [False, True])
def test_entries_wait_in_memory_while_the_disk_is_full(rig, user_deletes_it):
    bridge = rig.start(air_data(rig))
    wait_more(rig.mqtt, 5)
    process = psutil.Process(bridge.process.pid)
    limits = process.rlimit(psutil.RLIMIT_FSIZE)
    process.rlimit(psutil.RLIMIT_FSIZE, (8000, limits[1]))  # room for the log alone
    bridge.wait_log("wait in memory")
    rig.mqtt.wait_count("dev/state", len(rig.mqtt.on("dev/state")) + 10)
    if user_deletes_it:
        for path in rig.state_dir.glob("main/history.*"):
            path.unlink()
        rig.mqtt.forget()
    process.rlimit(psutil.RLIMIT_FSIZE, limits)

    bridge.wait_log("can be written again")
    states = rig.mqtt.wait_count("dev/state", len(rig.mqtt.on("dev/state")) + 5)
    rig.mqtt.wait("dev/history", time=states[-1]["time"])  # up to a second after the state
    entries = rig.mqtt.values("dev/history")
    assert_whole(entries)
    assert {state["time"] for state in states} <= {entry["time"] for entry in entries}
