"""The socket through which the shell reaches a running bridge."""

import asyncio
import os
import socket
from contextlib import ExitStack

import pytest

from bridge import config
from bridge.model.errors import BridgeError, NotRunningError, UsageError
from bridge.runtime import control
from bridge.simulators import Pst20
from bridge.support.tasks import running
from harness.system import wait_for

DEVICES = "devices: {dev: {driver: pst20, port: /dev/ttyX}}\n"


@pytest.fixture
def path(tmp_path, monkeypatch):
    """A file whose bridge has an id that no other test uses."""
    monkeypatch.setenv("SITE", f"{tmp_path.name[-20:]}{os.getpid()}")
    path = tmp_path / "config.yaml"
    path.write_text(f"bridge: {{id: '${{SITE}}'}}\n{DEVICES}")
    os.utime(path, (0, 0))
    return path


def serving(path, caller):
    """Run `caller` against a server that answers each request with its action."""

    async def answer(request):
        return request["action"]

    def is_listening():
        with socket.socket(socket.AF_UNIX) as probe:
            return probe.connect_ex(control.address_by_file(path)) == 0

    async def main():
        async with running([control.Server(config.load(path), path, answer).run()]):
            await asyncio.to_thread(wait_for, is_listening)
            return await asyncio.to_thread(caller)

    return asyncio.run(main())


@pytest.mark.parametrize(
    "edited",
    [
        "devices: {dev: {drivr: pst20",
        f"mqtt: {{url: 'mqtt://127.0.0.1:1'}}\n{DEVICES}",
        f"bridge: {{id: renamed{os.getpid()}}}\n{DEVICES}",
    ],
    ids=["typo", "url", "id"],
)
def test_the_bridge_is_found_whatever_its_file_now_holds(path, edited):
    def caller():
        path.write_text(edited)
        return control.ask(path, "health")

    assert serving(path, caller) == "health"


def test_a_copy_of_the_file_finds_the_bridge_but_cannot_reload_it(path):
    copy = path.with_name("copy.yaml")
    copy.write_text(path.read_text())
    assert serving(path, lambda: control.ask(copy, "health")) == "health"
    with pytest.raises(NotRunningError):
        serving(path, lambda: control.ask(copy, "reload"))


def test_another_bridge_of_the_same_file_does_not_answer_for_a_stopped_one(path, monkeypatch):
    def caller():
        monkeypatch.setenv("SITE", f"stopped{os.getpid()}")
        control.ask(path, "health")

    with pytest.raises(NotRunningError):
        serving(path, caller)


@pytest.mark.parametrize("action", ["reload", "forget", "send", "commands"])
def test_another_user_may_only_ask_for_health(path, monkeypatch, action):
    monkeypatch.setattr(control, "_is_trusted", lambda _writer: False)
    assert serving(path, lambda: control.ask(path, "health")) == "health"
    with pytest.raises(BridgeError, match="only root and the user"):
        serving(path, lambda: control.ask(path, action))


def test_silent_callers_of_other_users_have_a_limit(path, monkeypatch):
    monkeypatch.setattr(control, "_is_trusted", lambda _writer: False)
    monkeypatch.setattr(control, "TRANSFER_WITHIN", 600)

    def caller():
        with ExitStack() as stack:
            for _ in range(control.MAX_STRANGERS + 1):
                last = stack.enter_context(socket.socket(socket.AF_UNIX))
                last.connect(control.address_by_file(path))
            last.settimeout(20)
            return last.recv(1)

    assert serving(path, caller) == b""


@pytest.mark.parametrize("line", [b"", b"[]", b"{}", b"\xff", b"[" * 9999])
def test_a_request_that_cannot_be_read_is_told_so(path, line):
    def caller():
        with socket.socket(socket.AF_UNIX) as connection:
            connection.connect(control.address_by_file(path))
            connection.sendall(line + b"\n")
            return connection.recv(999)

    assert b"cannot be read" in serving(path, caller)


def test_a_command_from_the_shell_takes_the_way_of_one_from_the_broker(rig):
    tilt = Pst20()
    _, bridge = rig.one("pst20", tilt, commands=["filter"])

    def send(command, value=None, device="dev"):
        return control.ask(bridge.config, "send", device=device, command=command, value=value)

    result = send("filter", "77")
    assert (result["status"], result["value"], result["source"]) == ("ok", 77, "shell")
    assert rig.mqtt.wait("dev/result", command="filter") == result
    assert "command filter 77 from the shell: ok" in bridge.log
    assert ("disabled" in send("zero")["message"], tilt.zeroings) == (True, 0)
    with pytest.raises(UsageError, match="did you mean dev"):
        send("zero", device="devv")
    [listed] = control.ask(bridge.config, "commands", device="dev")
    assert (listed["command"], listed["type"], listed["max"]) == ("filter", "number", 65535)


@pytest.mark.parametrize("differs", ["port", "address"])
def test_another_file_with_the_same_ids_does_not_reach_the_running_instrument(rig, differs):
    tilt = Pst20()
    wire, bridge = rig.one("pst20", tilt)
    device = {"driver": "pst20", "port": wire.port}
    other = {"port": rig.wire(Pst20()).port, "address": 3}[differs]
    zero = {"device": "dev", "command": "zero", "value": None}

    bench = rig.configure({"dev": device | {differs: other}}, file="bench.yaml")
    with pytest.raises(NotRunningError):
        control.ask(bench, "send", **zero)
    with pytest.raises(NotRunningError):
        control.ask(bench, "forget", device="dev")
    assert tilt.zeroings == 0

    (link := rig.folder / "another-name").symlink_to(wire.port)
    copy = rig.configure({"dev": device | {"port": str(link)}}, file="copy.yaml")
    assert control.ask(copy, "send", **zero)["status"] == "ok"
    bridge.config.write_text(bench.read_text())  # its own file, edited but not yet reloaded
    assert control.ask(bridge.config, "send", **zero)["status"] == "ok"
