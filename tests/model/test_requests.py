import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bridge.model.requests import (
    ONE_COMMAND,
    CommandRequest,
    Source,
    parse_named_request,
    parse_request,
    refusal_of,
    repeat_of,
    result_in_words,
)


@pytest.mark.parametrize(
    ("payload", "request_"),
    [
        (b"1020.5", CommandRequest("1020.5")),
        (b"\xef\xbb\xbf1020.5", CommandRequest("1020.5")),
        (b'"crc"', CommandRequest("crc")),
        (b"{}", CommandRequest()),
        (b' {"id": 0}', CommandRequest(None, 0)),
        (b'{"value": 1020.5, "id": "job-17"}', CommandRequest("1020.5", "job-17")),
        (b'{"value": true}', CommandRequest("true")),
        (b"x" * 4096, CommandRequest("x" * 4096)),
    ],
)
def test_good_payloads(payload, request_):
    assert parse_request(payload) == request_


def test_a_refusal_keeps_the_id():
    request = parse_request(b'{"id": 7, "valeu": 1}')
    assert (request.id, request.flaw) == (7, "the payload has the unknown key 'valeu'")


def test_the_limit_is_4_kib():
    assert "4 KiB" in parse_request(b"x" * 4097).flaw


PIECES = [b"{", b"}", b"[", b'"id"', b'"value"', b":", b",", b"1e400", b"null", b'"', b"\xff", b"7"]


@settings(derandomize=True, database=None, max_examples=300)
@given(st.binary() | st.lists(st.sampled_from(PIECES)).map(b"".join))
def test_any_payload_is_read_or_refused(payload):
    request = parse_request(payload)
    assert request.flaw is None or request.value is None
    assert isinstance(request.value, str | None)


@pytest.mark.parametrize(
    ("payload", "name", "request_"),
    [
        (b'{"qnh": 1010}', "qnh", CommandRequest("1010")),
        (b'{"id": 7, "zero": "PRESS"}', "zero", CommandRequest("PRESS", 7)),
        (b'{"zero": false}', "zero", CommandRequest("false")),
        (b'{"zero": null}', "zero", CommandRequest(flaw="the value must be a text or a number")),
        (b'{"id": "a", "qnh": 1, "zero": 1}', "", CommandRequest(None, "a", ONE_COMMAND)),
        (b"{}", "", CommandRequest(flaw=ONE_COMMAND)),
        (b"zero", "", CommandRequest(flaw=ONE_COMMAND)),
        (b'["zero"]', "", CommandRequest(flaw=ONE_COMMAND)),
        (b'{"qnh"', "", CommandRequest(flaw="the payload is not valid JSON")),
    ],
)
def test_an_object_on_set_names_one_command(payload, name, request_):
    assert parse_named_request(payload) == (name, request_)


@pytest.mark.parametrize("payload", [b"PRESS", b'{"id": 1}', b"\xff"])
def test_a_result_says_where_its_command_came_from_unless_that_was_mqtt(payload):
    from_page = refusal_of("zero", parse_request(payload, Source.PAGE), "no")
    from_mqtt = refusal_of("zero", parse_request(payload), "no")

    assert (from_page["source"], "source" in from_mqtt) == ("page", False)
    assert result_in_words(from_page) == "command zero from the page: refused: no"
    assert result_in_words(from_mqtt) == "command zero: refused: no"


def test_the_log_tells_a_repeat_from_a_command_that_was_sent():
    first = {"time": "2026-12-21T09:30:01.004Z", "command": "zero", "id": 7, "status": "ok"}
    repeat = repeat_of(first, parse_request(b'{"id": 7}'))

    assert result_in_words(first) == "command zero: ok"
    assert result_in_words(repeat) == "command zero (a repeated id, not sent again): ok"
