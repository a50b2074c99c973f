import asyncio
import base64
import threading
from contextlib import ExitStack, suppress
from http.client import HTTPConnection

import pytest

from bridge.model.counters import Counters
from bridge.model.health import Health
from bridge.web.site import Access, serve
from harness.system import PATIENCE, free_port, is_listening, wait_for


class Served:
    """The real server in a thread, for a bridge that has the devices that a test gives it."""

    id = "test"
    unknown_devices = Counters()

    def __init__(self, devices, access):
        self.devices, self.port = devices, free_port()
        self._loop = asyncio.new_event_loop()
        self._task = self._loop.create_task(serve(("127.0.0.1", self.port), self, access))
        self._thread = threading.Thread(target=self._run)
        self._thread.start()
        wait_for(lambda: is_listening(self.port))

    def health(self):
        return Health("mqtt://broker", True, None, ())

    def request(self, path, method="GET", headers=(), login=None, body=None, source="127.0.0.1"):
        headers = dict(headers)
        if login:
            headers["Authorization"] = b"Basic " + base64.b64encode(login.encode())
        connection = HTTPConnection("127.0.0.1", self.port, PATIENCE, (source, 0))
        connection.request(method, path, body, headers)
        with connection.getresponse() as response:
            response.text = response.read().decode()
            return response

    def close(self):
        self._loop.call_soon_threadsafe(self._task.cancel)
        self._thread.join()

    def _run(self):
        with asyncio.Runner(loop_factory=lambda: self._loop), suppress(asyncio.CancelledError):
            self._loop.run_until_complete(self._task)


@pytest.fixture
def served():
    def start(devices=None, **access):
        site = Served(devices or {}, Access(**access))
        stack.callback(site.close)
        return site

    with ExitStack() as stack:
        yield start
