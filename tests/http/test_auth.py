import pytest

from lastlook import LastlookError
from lastlook_service.http.auth import read_token
from lastlook_service.http.sockets import resolve_host
from tests.http.common import QUOTE, TOKEN, problem

WRONG = ["", TOKEN, "Bearer", f"Basic {TOKEN}", f"Bearer {TOKEN[:-1]}", f"Bearer {TOKEN}x", b"\xe9"]
POSTS = ["POST /v1/quote", "POST /v1/quote/batch", "POST /v1/validate"]
GETS = ["GET /v1/quote", "GET /v1/models", "GET /%761/models", "GET /v1/unknown", "GET /metrics"]


@pytest.mark.parametrize("route", POSTS + GETS)
def test_guarded_routes_need_the_token(server, route):
    with server.new_client() as stranger:
        del stranger.headers["Authorization"]
        for headers in [{}, *({"Authorization": wrong} for wrong in WRONG)]:
            answer = stranger.request(*route.split(), json=QUOTE, headers=headers)
            problem(answer, 401, "Authorization")
            assert answer.headers["www-authenticate"] == "Bearer"
            assert TOKEN[:-1] not in answer.text


@pytest.mark.parametrize("path", ["/", "/docs", "/openapi.json", "/healthz", "/readyz"])
def test_the_rest_is_open(client, path):
    assert client.get(path, headers={"Authorization": ""}).status_code == 200


def test_the_scheme_has_no_case(client):
    headers = {"Authorization": f"bearer  {TOKEN}"}
    assert client.post("/v1/quote", json=QUOTE, headers=headers).status_code == 200


@pytest.mark.parametrize("token", ["", " \n", "two words", "jeton-secrét"])
def test_an_unusable_token_is_refused_unseen(monkeypatch, token):
    monkeypatch.setenv("LASTLOOK_TOKEN", token)
    with pytest.raises(LastlookError, match="LASTLOOK_TOKEN") as raised:
        read_token(no_auth=False)
    assert not token.strip() or token not in str(raised.value)


@pytest.mark.parametrize(
    ("value", "no_auth", "token"), [("abc\n", False, "abc"), ("abc", True, "abc"), ("", True, None)]
)
def test_reading_the_token(monkeypatch, value, no_auth, token):
    monkeypatch.setenv("LASTLOOK_TOKEN", value)
    assert read_token(no_auth) == token


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "0"])
def test_every_interface_needs_a_token_or_no_auth(host):
    """`resolve_host` binds nothing."""
    with pytest.raises(LastlookError, match=r"LASTLOOK_TOKEN.*--no-auth"):
        resolve_host(host, may_expose=False)
    assert resolve_host(host, may_expose=True) in ("0.0.0.0", "::")


@pytest.mark.parametrize(("host", "address"), [("localhost", "127.0.0.1"), ("[::1]", "::1")])
def test_loopback_needs_neither(host, address):
    assert resolve_host(host, may_expose=False) == address
