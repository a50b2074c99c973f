"""The running bridge: its parts, started and stopped in the right order."""

import asyncio
from collections.abc import Coroutine, Iterable, Mapping
from contextlib import suppress
from functools import partial

from bridge import __version__
from bridge.config.settings import Settings
from bridge.device import Device
from bridge.model.counters import Counters
from bridge.model.errors import NotRunningError, UsageError
from bridge.model.health import Health
from bridge.model.readings import Json
from bridge.model.requests import CommandRequest, Source
from bridge.mqtt.client.client import BrokerProvider
from bridge.mqtt.publish.publisher import Publisher
from bridge.runtime import control
from bridge.runtime.reload import Reloader
from bridge.runtime.supervisor import Supervisor
from bridge.store.identity import whereabouts
from bridge.store.store import Store
from bridge.support.logs import Log
from bridge.support.tasks import running
from bridge.support.waiting import holds_within

# Together with the commands' grace, these stay under the five seconds that a stop may take.
LEAVE_WITHIN = 1.2
LAST_RESULTS_WITHIN = 0.2
SAVE_WITHIN = 0.7

ERASE_WITHIN = 8.0
OPEN_PORTS_WITHIN = 1.0


class App:
    """Joins the devices to the broker: events flow to the publisher, and commands come back."""

    def __init__(self, settings: Settings, provider: BrokerProvider | None = None) -> None:
        self.id = settings.id
        self.settings = settings
        self._store = Store(settings.own_state_dir)
        self.publisher = Publisher(settings, self._store, provider)
        self.supervisor = Supervisor(self._store, self.publisher)

    @property
    def unknown_devices(self) -> Counters:
        return self.publisher.intake.unknown_devices

    @property
    def devices(self) -> Mapping[str, Device]:
        return self.supervisor.devices

    def health(self) -> Health:
        client, failure = self.publisher.client, None
        if not client.is_connected:
            failure = f"not connected to the broker: {client.failure or 'starting'}"
        elif client.delivers_nothing:
            failure = "connected to the broker, but it accepts none of our state messages"
        problems = [*self.publisher.problems(), *self._store.problems]
        return Health(client.url, client.is_connected, failure, problems)

    async def run(
        self, stop: asyncio.Event, reloader: Reloader | None = None, *, erase: bool = False
    ) -> None:
        """Run until `stop`. An exception in any part ends all others, and is raised here."""
        Log("bridge").info("instrument2mqtt %s starts as '%s'", __version__, self.settings.id)
        async with running(self._services(reloader)):
            # A command that the broker takes before our `offline` still gets its refusal.
            async with running([self._take_commands()]):
                await self.supervisor.run(self.settings.devices, stop)
                await self.publisher.leave(LEAVE_WITHIN)
            await self.publisher.finish_sending(LAST_RESULTS_WITHIN)
            if erase:
                await self.publisher.erase(ERASE_WITHIN)
            await self.publisher.history.commit(SAVE_WITHIN)
        with suppress(TimeoutError):
            async with asyncio.timeout(SAVE_WITHIN):
                await self._store.flush()
                await self.publisher.history.close()
        self._store.close()

    async def _take_commands(self) -> None:
        intake = self.publisher.intake
        while True:
            command = await intake.next()
            if device := self.devices.get(command.device_id):
                device.submit(command.name, command.request)
            else:
                intake.refuse_unknown(command, self.devices)

    async def _answer(self, reloader: Reloader | None, request: Json) -> object:
        """Answer one request that came over the control socket."""
        match request:
            case {"device": str(device_id), "where": where} if where != whereabouts(
                self.supervisor.configured, device_id
            ):
                raise NotRunningError(control.NOT_RUNNING)
            case {"action": "health"}:
                return str(self.health())
            case {"action": "reload"} if reloader:
                return await reloader.reload()
            case {"action": "forget", "device": str(device_id)}:
                return await self.supervisor.forget(device_id)
            case {"action": "commands", "device": str(device_id)}:
                return self.supervisor.commands(device_id)
            case {
                "action": "send",
                "device": str(device_id),
                "command": str(name),
                "value": str() | None as value,
            }:
                command = CommandRequest(value, source=Source.SHELL)
                return await self.supervisor.send(device_id, name, command)
        raise UsageError("the running bridge does not know this request")

    def _services(self, reloader: Reloader | None) -> Iterable[Coroutine[None, None, None]]:
        yield self._store.run()
        yield self._publish()
        path = reloader.path if reloader else None
        yield control.Server(self.settings, path, partial(self._answer, reloader)).run()
        if reloader:
            yield reloader.run()
        if self.settings.http:
            from bridge.web.site import Access, serve

            yield serve(self.settings.http, self, Access(password=self.settings.http_password))

    async def _publish(self) -> None:
        # So that `online` normally means that the bridge is listening to its instruments.
        await holds_within(lambda: self.supervisor.ports_were_tried, OPEN_PORTS_WITHIN)
        await self.publisher.run()
