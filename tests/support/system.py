"""Waiting, ports and programs. The benchmark uses these too, and has no pytest."""

import os
import random
import shutil
import socket
import time

PATIENCE = 20  # only a failing test waits this long


def wait_for(condition, what="the condition", timeout=PATIENCE):
    """Return the first true result of `condition`."""
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up after {timeout} s waiting for {what}"
        time.sleep(0.01)
    return result


def free_port():
    """Below the range for outgoing connections, so that none takes it while a server restarts."""
    while True:
        port = random.SystemRandom().randrange(10000, 32000)
        try:
            socket.create_server(("127.0.0.1", port)).close()
        except OSError:
            continue
        return port


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def find_program(name):
    folders = [os.environ.get("PATH", ""), "/usr/sbin", "/usr/local/sbin", "/opt/homebrew/sbin"]
    return shutil.which(name, path=os.pathsep.join(folders))
