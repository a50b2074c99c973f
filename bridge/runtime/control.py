"""How `health`, `reload`, `forget` and `send` reach the running bridge on the same machine.

A caller writes one line of JSON, `{"action": ..., <arguments>}`, and reads one JSON object, with
either `answer` or `error`. Any user may ask for `health`. All else is only for root and the user
that runs the bridge.

The socket cannot be a file in `state_dir`, which may be read-only, and under systemd is unknown
to a user's shell. So it is an abstract socket, with two names that both sides can work out:

- by the bridge's broker and id, which a caller knows from any valid copy of the configuration;
- by the place of the configuration file, which holds when the file is edited or has a mistake.

Two unrelated files can have the same broker and ids, as `scan -o` writes the same defaults. So
by the first name, a request about a device also says where the caller's file has that device.
"""

import asyncio
import hashlib
import json
import os
import socket
import struct
import sys
import tempfile
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from bridge import config
from bridge.config.settings import Settings
from bridge.model.errors import BridgeError, NotRunningError, UsageError
from bridge.model.readings import Json
from bridge.store.identity import whereabouts
from bridge.support.tasks import keep_listening, running

HEALTH_WITHIN = 3.0
ANSWER_WITHIN = 120.0  # a reload waits for the commands under way, and a command for its turn
TRANSFER_WITHIN = 5.0
MAX_MESSAGE = 1024 * 1024
MAX_STRANGERS = 16  # callers of other users at one time, so that they cannot use up descriptors
NOT_ALLOWED = "only root and the user that runs the bridge may do this"
NOT_RUNNING = "the bridge is not running"
# An error goes over the socket as the first kind that it belongs to.
_ERRORS = {"usage": UsageError, "other bridge": NotRunningError, "failure": BridgeError}


def _address(name: str) -> str:
    name = f"instrument2mqtt-{hashlib.sha256(name.encode(errors='replace')).hexdigest()[:16]}"
    return f"\0{name}" if sys.platform == "linux" else str(Path(tempfile.gettempdir(), name))


def address_by_settings(settings: Settings) -> str:
    return _address(f"{settings.broker.url} {settings.base_topic} {settings.id}")


def address_by_file(path: Path) -> str:
    folder: object = path.absolute().parent
    with suppress(OSError):
        status = path.parent.stat()  # two containers may have the same path, but not this
        folder = status.st_dev, status.st_ino
    return _address(f"control {folder} {path.name}")


def ask(path: Path, action: str, **arguments: Any) -> Any:
    """The answer of the bridge that runs from `path`. Blocks.

    Raises NotRunningError if there is none, or the file's own errors if it has any.
    """
    request = {"action": action, **arguments}
    if action == "reload":  # which is about this very file, and reports its errors itself
        return _call(address_by_file(path), request)
    try:
        settings = config.load(path)
    except UsageError:
        with suppress(NotRunningError):
            return _call(address_by_file(path), request)
        raise
    where = whereabouts(settings.devices, arguments.get("device", ""))
    with suppress(NotRunningError):
        return _call(address_by_settings(settings), request | {"where": where})
    return _call(address_by_file(path), request | {"bridge": settings.id})


def _call(address: str, request: Json) -> Any:
    with socket.socket(socket.AF_UNIX) as connection:
        connection.settimeout(HEALTH_WITHIN if request["action"] == "health" else ANSWER_WITHIN)
        try:
            connection.connect(address)
        except (ConnectionRefusedError, FileNotFoundError):
            raise NotRunningError(NOT_RUNNING) from None
        except OSError:
            raise BridgeError("the bridge does not answer") from None
        try:
            connection.sendall(json.dumps(request).encode() + b"\n")
            with connection.makefile("rb") as reader:
                reply = json.loads(reader.read(MAX_MESSAGE))
        except TimeoutError:
            raise BridgeError("the bridge does not answer") from None
        except (OSError, ValueError):
            raise BridgeError("the bridge is stopping, or is of another release") from None
    if "error" in reply:
        raise _ERRORS[reply["kind"]](reply["error"])
    return reply["answer"]


class Server:
    """Answers from the event loop, so a bridge that hangs fails `health` too."""

    def __init__(
        self, settings: Settings, path: Path | None, answer: Callable[[Json], Awaitable[object]]
    ) -> None:
        self._settings = settings
        self._path = path
        self._edited_at = _edited_at(path)
        self._answer = answer
        self._strangers = 0

    async def run(self) -> None:
        addresses = [address_by_settings(self._settings)]
        if self._path:
            addresses.append(address_by_file(self._path))
        listen = partial(asyncio.start_unix_server, self._on_call)
        async with running(keep_listening("control", partial(listen, a)) for a in addresses):
            await asyncio.Event().wait()

    async def _on_call(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        is_trusted = _is_trusted(writer)
        self._strangers += not is_trusted
        try:
            with suppress(OSError, asyncio.CancelledError):
                if is_trusted or self._strangers <= MAX_STRANGERS:
                    writer.write(json.dumps(await self._reply(reader, is_trusted)).encode())
                    writer.close()
                    await asyncio.wait_for(writer.wait_closed(), TRANSFER_WITHIN)
        finally:
            self._strangers -= not is_trusted
            if writer.transport.get_write_buffer_size() or not writer.is_closing():
                writer.transport.abort()

    async def _reply(self, reader: asyncio.StreamReader, is_trusted: bool) -> Json:
        try:
            request = json.loads(await asyncio.wait_for(reader.readline(), TRANSFER_WITHIN))
            action, bridge = request["action"], request.get("bridge", self._settings.id)
        except (ValueError, LookupError, TypeError, RecursionError):
            return {"kind": "usage", "error": "the request is too long, or cannot be read"}
        # One file can serve several bridges, if their ids come from the environment.
        if bridge != self._settings.id and _edited_at(self._path) == self._edited_at:
            return {"kind": "other bridge", "error": NOT_RUNNING}
        if action != "health" and not is_trusted:
            return {"kind": "failure", "error": NOT_ALLOWED}
        try:
            return {"answer": await self._answer(request)}
        except BridgeError as error:
            kind = next(kind for kind, type_ in _ERRORS.items() if isinstance(error, type_))
            return {"kind": kind, "error": str(error)}


def _edited_at(path: Path | None) -> int | None:
    with suppress(OSError):
        return path.stat().st_mtime_ns if path else None
    return None


def _is_trusted(writer: asyncio.StreamWriter) -> bool:
    if sys.platform != "linux":
        return True  # the socket is a file there, and its mode has decided
    peer = writer.get_extra_info("socket").getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
    _process, user, _group = struct.unpack("iII", peer)
    return user in (0, os.geteuid())
