"""Named tokens, their scopes and their file; and the answers for a path or a key that is wrong."""

import hashlib
import json
import tomllib
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import pytest
from click.testing import CliRunner

from lastlook import LastlookError
from lastlook_service.commands.token import command
from lastlook_service.http.auth import Access
from lastlook_service.http.problems import ProblemError
from tests.http.common import QUOTE, TOKEN, problem, small_table
from tests.http.wire import BOOK_TRADE
from tests.servers import serving, wait_for, write_tables

BOOK = "/v1/books/EURUSD"


def entry(name, scope="read", secret=None):
    """Unless another is given, the secret is `secret-NAME`."""
    digest = hashlib.sha256((f"secret-{name}" if secret is None else secret).encode()).hexdigest()
    return f'[tokens.{name}]\nsha256 = "{digest}"\nscope = "{scope}"\n'


def bearer(name):
    return {"Authorization": f"Bearer secret-{name}"}


def make_token(path, name, scope="trade"):
    words = [name, "--scope", scope, "--tokens", str(path)]
    return CliRunner().invoke(command, words, catch_exceptions=False).stdout.strip()


STAFF = entry("grafana") + entry("gateway", "trade") + entry("risk", "admin")


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    path = tmp_path_factory.mktemp("tokens") / "tokens.toml"
    path.write_text(STAFF)
    return path


@pytest.fixture(scope="module")
def desk(file):
    folder = write_tables(file.with_name("tables"), small_table())
    with serving(folder, "--tokens", file, "--store", folder / "books.db", token=TOKEN) as server:
        yield server
        assert "secret-" not in server.stderr


def test_each_scope_allows_what_the_one_below_does_and_no_more(desk):
    calls = [
        ("read", "GET", "/metrics", None),
        ("read", "GET", f"{BOOK}/journal", None),
        ("read", "POST", "/v1/quote", QUOTE),
        ("read", "POST", f"{BOOK}/quote", {"client": "acme", "mid": 1.08345}),
        ("trade", "POST", f"{BOOK}/trades", BOOK_TRADE | {"request_id": "scoped"}),
        ("trade", "POST", f"{BOOK}/adjustments", {"request_id": "scoped", "quantity": 1}),
        ("read", "POST", f"{BOOK}/offsets", {"clients": []}),
        ("read", "GET", "/v1/controls", None),
        ("admin", "POST", "/v1/controls", {"request_id": "scoped", "halted": False}),
    ]
    for level, name in enumerate(["grafana", "gateway", "risk"], 1):
        for scope, method, path, body in calls:
            answer = desk.client.request(method, path, json=body, headers=bearer(name))
            if scope in ["read", "trade", "admin"][:level]:
                assert answer.status_code == 200, answer.text
            else:
                assert f'needs "{scope}"' in problem(answer, 403, "Authorization")["detail"]
    for _, method, path, body in calls:
        assert desk.client.request(method, path, json=body).status_code == 200  # LASTLOOK_TOKEN
        answer = desk.client.request(method, path, json=body, headers=bearer("stranger"))
        problem(answer, 401, "Authorization")
    entries = desk.client.get(f"{BOOK}/journal").json()["entries"]
    assert [each["actor"] for each in entries] == ["gateway", "gateway"]


def test_a_token_is_rotated_under_load_with_no_request_lost(desk, file):
    headers, statuses, is_done = bearer("gateway"), [], Event()

    def keep_posting():
        with desk.new_client() as client:
            while not is_done.is_set():
                statuses.append(client.post("/v1/quote", json=QUOTE, headers=headers).status_code)

    def status(name):
        return desk.client.post("/v1/quote", json=QUOTE, headers=bearer(name)).status_code

    with ThreadPoolExecutor() as pool:
        callers = [pool.submit(keep_posting) for _ in range(3)]
        try:
            wait_for(lambda: len(statuses) > 20)
            headers = {"Authorization": f"Bearer {make_token(file, 'gateway-2')}"}
            assert desk.client.get("/v1/models", headers=headers).status_code == 200  # at once
            remaining = file.read_text().replace(entry("gateway", "trade"), "")
            with file.open("w") as slowly:  # as a script writes it
                for line in remaining.splitlines(keepends=True):
                    print(line, end="", file=slowly, flush=True)
                    assert status("stranger") == 401  # which makes the server read the file
            wait_for(lambda: status("gateway") == 401)
        finally:
            is_done.set()
        assert [caller.exception() for caller in callers] == [None] * 3
    assert set(statuses) == {200}
    assert desk.events("tokens loaded")[-1]["names"] == ["grafana", "risk", "gateway-2"]
    file.write_text(STAFF)
    assert status("gateway") == 200


def test_a_bad_file_keeps_the_last_good_tokens_and_is_reported(desk, file):
    for count, spoil in enumerate([lambda: file.write_text("[tokens"), file.unlink], 1):
        spoil()
        wait_for(lambda count=count: len(desk.events("tokens refused")) == count)
        assert desk.client.get("/metrics", headers=bearer("grafana")).status_code == 200
    assert "is not valid TOML" in desk.events("tokens refused")[0]["error"]
    loads = len(desk.events("tokens loaded"))
    file.write_text(STAFF)
    wait_for(lambda: len(desk.events("tokens loaded")) > loads)


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("", r"must hold a \[tokens.NAME\] table"),
        (entry("a").replace("tokens", "token"), r"must hold a \[tokens.NAME\] table"),
        (entry("a") * 2, "not valid TOML"),
        (entry("a", "write"), "'a' needs the scope"),
        (entry("a").replace('"read"', '["read"]'), "'a' needs the scope"),
        (entry("a") + "expires = 1", "and no other"),
        (entry("a.b"), "with a dot in quotes"),
        ('[tokens.a]\nsha256 = "hunter2"\nscope = "read"', "64 hex digits"),
        (entry("a", secret=""), "empty secret"),
        (entry("a") + entry("b", secret="secret-a"), "same sha256 as 'a'"),
        (entry("x" * 65), "1 to 64"),
        ("#" * 1_000_001, "1 MB"),
    ],
    ids=range(12),
)
def test_each_fault_of_a_file_is_named(tmp_path, text, says):
    (path := tmp_path / "tokens.toml").write_text(text)
    with pytest.raises(LastlookError, match=says) as raised:
        Access(token_file=path)
    assert "hunter2" not in str(raised.value)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_reads_the_same(tmp_path, encoding):
    digest = hashlib.sha256(b"abc").hexdigest()
    text = entry("a", secret="abc").replace(digest, digest.upper())
    (path := tmp_path / "tokens.toml").write_text(text, encoding, newline="\r\n")
    assert Access(token_file=path).check({b"authorization": b"Bearer abc"}, "read") == "a"


def test_a_file_with_no_entries_admits_nobody(tmp_path):
    (path := tmp_path / "tokens.toml").write_text("[tokens]")
    for header in (b"", b"Bearer ", b"Bearer x"):
        with pytest.raises(ProblemError):
            Access(token_file=path, no_auth=True).check({b"authorization": header}, "read")


def test_the_command_adds_entries_and_keeps_the_rest(tmp_path):
    (path := tmp_path / "tokens.toml").write_text(f"# ours\n{STAFF}")
    path.chmod(0o640)
    name = 'é "x".y'
    secret = make_token(path, name, "admin")
    assert path.read_text().startswith(f"# ours\n{STAFF}")
    assert (secret in path.read_text(), path.stat().st_mode & 0o777) == (False, 0o640)
    headers = {b"authorization": f"Bearer {secret}".encode()}
    assert Access(token_file=path).check(headers, "admin") == name
    before = path.read_text()
    for bad, says in (("risk", "already has"), ("", "1 to 64")):
        with pytest.raises(LastlookError, match=says):
            make_token(path, bad)
    assert path.read_text() == before
    make_token(tmp_path / "new.toml", "a")
    assert tomllib.loads((tmp_path / "new.toml").read_text())["tokens"]["a"]["scope"] == "trade"


@pytest.mark.parametrize("method", ["GET", "POST"])
@pytest.mark.parametrize(
    "path", ["/v1/nothing", f"{BOOK}/trade", "/v1/books/eur/usd/positions", f"{BOOK}/journal/1"]
)
def test_a_path_that_does_not_exist_says_so(desk, method, path):
    assert "does not exist" in problem(desk.client.request(method, path), 404)["detail"]


def test_a_real_path_keeps_its_own_refusals(desk):
    problem(desk.client.get("/v1/books/gbp/usd"), 404, "model")
    problem(desk.client.post(BOOK), 405)
    problem(desk.client.get(f"{BOOK}/trades"), 405)


def test_a_path_with_a_get_and_a_post_declares_both(desk):
    assert desk.client.get("/openapi.json").json()["paths"]["/v1/controls"].keys() == {
        "get",
        "post",
    }
    assert desk.client.put("/v1/controls").headers["allow"] == "GET, POST"


@pytest.mark.parametrize("path", ["/v1/books", BOOK, f"{BOOK}/trades", "/v1/controls"])
def test_without_a_store_its_routes_name_the_option(client, path):
    for answer in (client.get(path), client.post(path, json={})):
        assert "--store" in problem(answer, 404)["detail"]


@pytest.mark.parametrize("key", ["requestor_id", "request_ts", "rfq_request_id", "account_id"])
def test_an_unknown_key_is_never_corrected_to_the_retry_key(desk, key):
    for body in (BOOK_TRADE | {key: "x"}, BOOK_TRADE | {"request_id": "1", key: "x"}):
        refusal = problem(desk.client.post(f"{BOOK}/trades", json=body), 422, key)
        assert "mean request_id" not in refusal["detail"]


def test_an_answers_words_do_not_depend_on_the_version_of_python(client):
    answer = client.post("/v1/quote", json={})
    assert answer.reason_phrase == json.loads(answer.text)["title"] == "Unprocessable Entity"
