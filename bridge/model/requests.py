"""Reading a command's payload, whatever it holds, and writing its result."""

import time
from enum import StrEnum
from typing import Any, NamedTuple

import orjson

from bridge.model.commands import Outcome, Status
from bridge.model.payloads import timestamp
from bridge.model.readings import Json, Value
from bridge.model.text import printable

MAX_PAYLOAD = 4096
ONE_COMMAND = 'the payload on `set` must be an object with one command, such as {"zero": "PRESS"}'

RequestId = str | int | float | bool | None


class Source(StrEnum):
    """Where a command came from."""

    MQTT = "mqtt"
    SHELL = "shell"
    PAGE = "page"  # or a script that uses its API


class CommandRequest(NamedTuple):
    value: str | None = None
    id: RequestId = None
    flaw: str | None = None  # why it must be refused
    source: Source = Source.MQTT


def parse_request(payload: bytes, source: Source = Source.MQTT) -> CommandRequest:
    """For `set/<command>`, and for the same payload from another source."""
    document = _read(payload)
    if isinstance(document, CommandRequest):
        return document._replace(source=source)
    fields = document if isinstance(document, dict) else {"value": document}
    return _from_object(fields)._replace(source=source)


def parse_named_request(payload: bytes) -> tuple[str, CommandRequest]:
    """For `set`, whose payload names the command: {"qnh": 1010}."""
    document = _read(payload)
    if isinstance(document, CommandRequest) and document.flaw:
        return "", document
    fields = document if isinstance(document, dict) else {}
    request_id = {"id": fields.pop("id")} if "id" in fields else {}
    if len(fields) != 1:
        return "", _from_object(request_id)._replace(flaw=ONE_COMMAND)
    [(name, value)] = fields.items()
    return name, _from_object(request_id | {"value": value})


def _read(payload: bytes) -> Any:
    """The JSON value; or a whole CommandRequest, if the payload is plain text or is bad."""
    if len(payload) > MAX_PAYLOAD:
        return CommandRequest(flaw=f"the payload is over {MAX_PAYLOAD} bytes (4 KiB)")
    try:
        text = payload.decode("utf-8-sig")
        return (
            orjson.loads(text)
            if text.lstrip().startswith(("{", "[", '"'))
            else CommandRequest(text)
        )
    except UnicodeDecodeError:
        return CommandRequest(flaw="the payload is not UTF-8 text")
    except orjson.JSONDecodeError:
        return CommandRequest(flaw="the payload is not valid JSON")


def _from_object(document: dict[str, Any]) -> CommandRequest:
    request_id = document.get("id")
    if isinstance(request_id, dict | list):
        return CommandRequest(flaw="the id must be a text or a number")
    # A misspelt "value" would otherwise turn {"vaule": "OFF"} into a press.
    if unknown := sorted(document.keys() - {"id", "value"}):
        key = printable(unknown[0], 40)
        return CommandRequest(id=request_id, flaw=f"the payload has the unknown key '{key}'")
    if "value" not in document:
        return CommandRequest(id=request_id)
    value = document["value"]
    if value is None or isinstance(value, dict | list):
        return CommandRequest(id=request_id, flaw="the value must be a text or a number")
    return CommandRequest(
        value if isinstance(value, str) else orjson.dumps(value).decode(), request_id
    )


def result_of(command: str, request: CommandRequest, outcome: Outcome, value: Value) -> Json:
    result = {
        "time": timestamp(time.time()),
        "command": printable(command),
        "id": request.id,
        "status": outcome.status,
        "value": value,
        "message": outcome.message,
        "source": None if request.source is Source.MQTT else request.source,
    }
    return {key: field for key, field in result.items() if field is not None}


def refusal_of(command: str, request: CommandRequest, why: str, value: Value = None) -> Json:
    return result_of(command, request, Outcome(Status.REFUSED, why), value)


def repeat_of(first: Json, request: CommandRequest) -> Json:
    """The result for a repeated id: the first one's, but for where the repeat came from."""
    outcome = Outcome(first["status"], first.get("message"))
    result = result_of(first["command"], request, outcome, first.get("value"))
    was_sent = outcome.status is not Status.REFUSED
    return result | {"time": first["time"]} | ({"duplicate": True} if was_sent else {})


def result_in_words(result: Json) -> str:
    """The result's line in the log."""
    value = f" {result['value']}" if "value" in result else ""
    message = f": {result['message']}" if "message" in result else ""
    source = f" from the {result['source']}" if "source" in result else ""
    repeat = " (a repeated id, not sent again)" if "duplicate" in result else ""
    return f"command {result['command']}{value}{source}{repeat}: {result['status']}{message}"
