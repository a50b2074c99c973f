"""The routes. Links are relative, so that the pages also work behind a path prefix."""

import asyncio
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Protocol

import orjson
from aiohttp import web
from markupsafe import Markup

from bridge.device import Device, Snapshot
from bridge.model.counters import Counters
from bridge.model.health import Health
from bridge.model.requests import Source, parse_request
from bridge.model.text import printable, suggestion
from bridge.support.tasks import running
from bridge.web import metrics, server, templates, views
from bridge.web.access import READ_ONLY, Access, Guard
from bridge.web.traffic import Traffic
from bridge.web.trends import Trends

__all__ = ["Access", "serve"]

REUSE_FOR = 0.25  # so that no number of clients can keep the bridge busy rendering


class Bridge(Protocol):
    """The running bridge, as the routes see it."""

    @property
    def id(self) -> str: ...

    @property
    def devices(self) -> Mapping[str, Device]: ...

    @property
    def unknown_devices(self) -> Counters: ...

    def health(self) -> Health: ...


async def serve(
    address: tuple[str, int], bridge: Bridge, access: Access, notes: Callable[[], Markup] = Markup
) -> None:
    """Runs until it is cancelled. `notes` stand above the devices of the overview."""
    site = Site(bridge, access, notes)
    app = web.Application(middlewares=[Guard(access).check], client_max_size=server.MAX_BODY)
    app.add_routes(
        [
            web.get("/", site.overview),
            web.get("/devices/{id}", site.device_page),
            web.get("/healthz", site.healthz),
            web.get("/metrics", site.metrics),
            web.get("/api/devices", site.devices),
            web.get("/api/devices/{id}/traffic", site.device_traffic),
            web.post("/api/devices/{id}/commands/{name}", site.command),
        ]
    )
    async with running([site.trends.run(), site.traffic.run()]):
        await server.listen(address, app)


class Site:
    def __init__(self, bridge: Bridge, access: Access, notes: Callable[[], Markup]) -> None:
        self._bridge = bridge
        self._access = access
        self._notes = notes
        self.trends = Trends(self._snapshots)
        self.traffic = Traffic(lambda device_id: bridge.devices.get(device_id))
        self._rendered: dict[str, tuple[float, bytes]] = {}  # by path: good until when, and what
        self._one_rendering = asyncio.Lock()

    async def overview(self, request: web.Request) -> web.Response:
        def pieces() -> Iterable[bytes]:
            devices = [views.DeviceView(each, self.trends) for each in self._snapshots()]
            devices.sort(key=lambda device: device.urgency)
            return self._template("overview", devices=devices, notes=self._notes())

        return self._html(await self._render(request, pieces))

    async def device_page(self, request: web.Request) -> web.Response:
        def pieces() -> Iterable[bytes]:
            device = views.DeviceView(self._device(request).snapshot(), self.trends)
            return self._template("device", device=device)

        return self._html(await self._render(request, pieces))

    async def healthz(self, _request: web.Request) -> web.Response:
        health = self._bridge.health()
        return web.Response(status=503 if health.failure else 200, text=f"{health}\n")

    async def metrics(self, request: web.Request) -> web.Response:
        def pieces() -> Iterable[bytes]:
            devices, unknown = list(self._snapshots()), self._bridge.unknown_devices
            return metrics.render(devices, unknown, self._bridge.health().is_connected)

        body = await self._render(request, pieces)
        return web.Response(body=body, headers={"Content-Type": metrics.CONTENT_TYPE})

    async def devices(self, request: web.Request) -> web.Response:
        def pieces() -> Iterable[bytes]:
            yield b"["
            for index, device in enumerate(self._snapshots()):
                yield (b"," if index else b"") + orjson.dumps(views.as_json(device))
            yield b"]\n"

        return _json(await self._render(request, pieces))

    async def device_traffic(self, request: web.Request) -> web.Response:
        self._device(request)  # for its 404
        try:
            after = int(request.query.get("after", 0))
        except ValueError:
            raise web.HTTPBadRequest(text="`after` must be a whole number.\n") from None
        return _json(orjson.dumps(await self.traffic.read(request.match_info["id"], after)) + b"\n")

    async def command(self, request: web.Request) -> web.Response:
        order = parse_request(await request.read(), Source.PAGE)
        result = self._device(request).submit(request.match_info["name"], order)
        with server.without_deadline(request):
            return _json(orjson.dumps(await asyncio.shield(result)) + b"\n")

    def _snapshots(self) -> Iterable[Snapshot]:
        return (device.snapshot() for device in list(self._bridge.devices.values()))

    def _device(self, request: web.Request) -> Device:
        device_id, devices = request.match_info["id"], self._bridge.devices
        if device_id not in devices:
            fix = suggestion(device_id, devices) or "."
            raise web.HTTPNotFound(text=f"There is no device '{printable(device_id)}'{fix}\n")
        return devices[device_id]

    def _template(self, name: str, **values: object) -> Iterable[bytes]:
        return templates.stream(
            f"web/pages/{name}.html",
            bridge_id=self._bridge.id,
            health=self._bridge.health(),
            read_only=None if self._access.allows_commands else READ_ONLY,
            **values,
        )

    def _html(self, body: bytes) -> web.Response:
        # In a frame, another site could lead a user who is logged in to click a command.
        frames = "; frame-ancestors 'self'" if self._access.password else ""
        return web.Response(
            body=body,
            content_type="text/html",
            charset="utf-8",
            headers={"Content-Security-Policy": templates.SECURITY_POLICY + frames},
        )

    async def _render(self, request: web.Request, pieces: Callable[[], Iterable[bytes]]) -> bytes:
        """Piece by piece, so that samples are read in between. The body is kept for REUSE_FOR."""
        async with self._one_rendering:
            now = time.monotonic()
            self._rendered = {path: each for path, each in self._rendered.items() if each[0] > now}
            if request.path not in self._rendered:
                body = bytearray()
                for piece in pieces():
                    body += piece
                    await asyncio.sleep(0)
                self._rendered[request.path] = time.monotonic() + REUSE_FOR, bytes(body)
            return self._rendered[request.path][1]


def _json(body: bytes) -> web.Response:
    return web.Response(body=body, content_type="application/json")
