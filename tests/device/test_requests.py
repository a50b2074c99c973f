import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bridge.device.requests import Request, parse_request


@pytest.mark.parametrize(
    ("payload", "request_"),
    [
        (b"1020.5", Request("1020.5")),
        (b"\xef\xbb\xbf1020.5", Request("1020.5")),
        (b'"crc"', Request("crc")),
        (b"{}", Request()),
        (b' {"id": 0}', Request(None, 0)),
        (b'{"value": 1020.5, "id": "job-17"}', Request("1020.5", "job-17")),
        (b'{"value": true}', Request("true")),
        (b"x" * 4096, Request("x" * 4096)),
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
