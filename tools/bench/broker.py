"""A Mosquitto of the benchmark's own."""

import contextlib
import os
import shutil
import socket
import time
from collections.abc import Iterator
from pathlib import Path

from .common import LOOPBACK, BenchError
from .processes import Program, running

START_TIMEOUT = 10.0
DAEMON_FOLDERS = ("/usr/sbin", "/usr/local/sbin", "/opt/homebrew/sbin")
# The broker must neither delay nor drop: both would be put down to the contender.
SETTINGS = """\
listener {port} {host}
allow_anonymous true
set_tcp_nodelay true
max_queued_messages 0
"""


def find_mosquitto() -> str:
    folders = os.pathsep.join([*os.get_exec_path(), *DAEMON_FOLDERS])
    if path := shutil.which("mosquitto", path=folders):
        return path
    raise BenchError("Mosquitto is not installed")


def free_port() -> int:
    with socket.create_server((LOOPBACK, 0)) as listener:
        return int(listener.getsockname()[1])


@contextlib.contextmanager
def running_broker(port: int, folder: Path) -> Iterator[Program]:
    settings = folder / "mosquitto.conf"
    settings.write_text(SETTINGS.format(port=port, host=LOOPBACK))
    with running([find_mosquitto(), "-c", str(settings)], folder / "mosquitto.log") as broker:
        deadline = time.monotonic() + START_TIMEOUT
        while not _listens(port):
            broker.check_alive()
            if time.monotonic() > deadline:
                raise broker.failure("does not listen")
            time.sleep(0.02)
        yield broker


def _listens(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((LOOPBACK, port)) == 0
