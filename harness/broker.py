"""A real broker in a process of its own: Mosquitto, or else the embedded one."""

import getpass
import os
import signal
import subprocess
import sys

from harness.system import find_program, free_port, is_listening, wait_for


class Broker:
    def __init__(self, folder):
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.folder = folder
        # Lines for mosquitto.conf, before and after the open listener that observers use.
        self.global_lines = []
        self.more_listeners = []
        self.process = None
        self._mosquitto = None if os.environ.get("EMBEDDED_BROKER") else find_program("mosquitto")

    @property
    def is_mosquitto(self):
        return bool(self._mosquitto)

    def add_listener(self, *lines):
        """Return the port of a further listener, which opens at the next start."""
        port = free_port()
        self.more_listeners += [f"listener {port} 127.0.0.1", *lines]
        return port

    def start(self):
        command = [sys.executable, "-m", "harness.embedded_broker", str(self.port)]
        if self._mosquitto:
            lines = [
                f"user {getpass.getuser()}",
                "per_listener_settings true",
                "max_queued_messages 0",
                "set_tcp_nodelay true",
                *self.global_lines,
                f"listener {self.port} 127.0.0.1",
                "allow_anonymous true",
                *self.more_listeners,
            ]
            (self.folder / "mosquitto.conf").write_text("\n".join(lines) + "\n")
            command = [self._mosquitto, "-c", self.folder / "mosquitto.conf"]
        with (self.folder / "broker.log").open("ab") as log:
            self.process = subprocess.Popen(command, stdout=log, stderr=log)
        wait_for(lambda: self.process.poll() is not None or is_listening(self.port), "the broker")
        assert self.process.poll() is None, (self.folder / "broker.log").read_text()

    def stop(self, how=signal.SIGKILL):
        """SIGTERM lets Mosquitto save, if `persistence` is on."""
        if self.process:
            self.resume()
            self.process.send_signal(how)
            self.process.wait()
            self.process = None

    def stall(self):
        self.process.send_signal(signal.SIGSTOP)

    def resume(self):
        self.process.send_signal(signal.SIGCONT)
