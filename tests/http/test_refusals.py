import json
import socket
import urllib.error
import urllib.request

import httpx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.http.common import JSON, QUOTE, TOKEN, TRADE, problem

NUMBERS = ["size", "price", "mid", "inventory", "score", "quote_age_ms", "volatility_bp"]
NOT_NUMBERS = ["true", "NaN", "-Infinity", "1e999", "9" * 5000, '"nan"', '"1,5"', '""', "[1]", "{}"]


def with_raw(body, key, raw):
    return json.dumps(body | {key: "@"}).replace('"@"', raw)


@pytest.mark.parametrize("field", NUMBERS)
def test_a_number_must_be_a_finite_number(client, field):
    for raw in NOT_NUMBERS:
        answer = client.post("/v1/validate", content=with_raw(TRADE, field, raw), headers=JSON)
        assert "finite number" in problem(answer, 422, field)["detail"]


@pytest.mark.parametrize(
    ("field", "raw", "says"),
    [
        ("score", "1.01", "from 0 to 1"),
        ("score", "null", "finite number"),
        ("mid", "0", "cannot be priced"),
        ("mid", "1e300", "cannot be priced"),
        ("price", "1.083415", "not on the tick"),
        ("size", "-1", "positive"),
        ("side", '"buy"', "ambiguous"),
        ("side", '"SELL"', "ambiguous"),
        ("model", "7", "in quotes"),
        ("model", '"\\ud800"', "Unicode"),
        ("model", f'"{"x" * 201}"', "200 characters"),
        ("scor", "0.1", "Did you mean score?"),
    ],
)
def test_a_wrong_value_is_named(client, field, raw, says):
    answer = client.post("/v1/validate", content=with_raw(TRADE, field, raw), headers=JSON)
    assert says in problem(answer, 422, field)["detail"]


@pytest.mark.parametrize("field", TRADE)
def test_a_missing_key_is_named(client, field):
    body = {key: value for key, value in TRADE.items() if key != field}
    assert "missing" in problem(client.post("/v1/validate", json=body), 422, field)["detail"]


@pytest.mark.parametrize("route", ["/v1/quote", "/v1/quote/batch", "/v1/validate"])
def test_a_body_that_is_no_request(client, route):
    for body in (b"", b"{", b"null", b"[1]", b"\xff\xfe\xfd", b'{"model": "\xff"}', b"[" * 100_000):
        problem(client.post(route, content=body, headers=JSON), 422, "body")


def test_an_unknown_model_lists_the_known(client, policies):
    answer = client.post("/v1/quote", json=QUOTE | {"model": "GBPUSD"})
    assert problem(answer, 404, "model")["models"] == sorted(policies)


def test_wrong_routes_methods_and_types(client):
    problem(client.get("/v1/nothing"), 404)
    problem(client.post("/v1/models"), 405)
    problem(answer := client.get("/v1/quote"), 405)
    assert answer.headers["allow"] == "POST"
    for headers in ({}, {"Content-Type": "text/plain"}):
        answer = client.post("/v1/quote", content=json.dumps(QUOTE), headers=headers)
        problem(answer, 415, "Content-Type")


def test_the_limit_is_one_megabyte_however_it_is_sent(client):
    body = json.dumps(QUOTE).encode().ljust(1_000_000)
    for send in (bytes, lambda content: iter([content[:500], content[500:]])):
        problem(client.post("/v1/quote", content=send(body + b" "), headers=JSON), 413, "body")
        assert client.post("/v1/quote", content=send(body), headers=JSON).status_code == 200


@pytest.mark.parametrize("extra", ["", "Expect: 100-continue\r\n"])
def test_a_large_body_is_refused_before_it_is_sent(server, extra):
    url = httpx.URL(server.url)
    with socket.create_connection((url.host, url.port), timeout=60) as connection:
        connection.sendall(
            f"POST /v1/quote HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {TOKEN}\r\n{extra}"
            "Content-Type: application/json\r\nContent-Length: 5000000000\r\n\r\n".encode()
        )
        assert connection.recv(4096).startswith(b"HTTP/1.1 413")


def test_a_client_that_closes_each_connection_still_reads_its_413(server):
    request = urllib.request.Request(
        f"{server.url}/v1/quote", b" " * 10_000_000, JSON | server.headers
    )
    with pytest.raises(urllib.error.HTTPError, match="413") as refusal:
        urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=60)
    refusal.value.close()


def test_digits_with_an_underscore_are_no_number(client):
    problem(client.post("/v1/quote", json=QUOTE | {"inventory": "1_0"}), 422, "inventory")


anything = st.floats() | st.floats(0, 2) | st.integers() | st.text() | st.none() | st.booleans()


@settings(max_examples=300)
@given(st.dictionaries(st.sampled_from([*QUOTE, "volatility_bp"]), anything, max_size=2))
def test_any_request_gets_a_sound_ladder_or_a_refusal(server, changes):
    answer = server.client.post("/v1/quote", content=json.dumps(QUOTE | changes), headers=JSON)
    if answer.status_code != 200:
        assert answer.status_code in (404, 422)
        assert answer.json()["field"] in changes
        return
    bids, asks = (
        [level[side]["price"] for level in answer.json()["levels"] if level[side]]
        for side in ("bid", "ask")
    )
    assert min(bids + asks) > 0
    assert not (bids and asks) or max(bids) < min(asks)
