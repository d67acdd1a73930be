"""Named tokens, their scopes and their file; and the answers for a path or a key that is wrong."""

import asyncio
import hashlib
import json
import socket
import subprocess
import tomllib
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import pytest
from click.testing import CliRunner

from lastlook import LastlookError
from lastlook_service.commands.token import command
from lastlook_service.http import tokens
from lastlook_service.http.auth import Access
from lastlook_service.http.problems import ProblemError
from tests.http.common import QUOTE, TOKEN, problem, small_table
from tests.http.wire import (
    BOOK_TRADE,
    JSON_TYPE,
    answers,
    connect,
    exchange,
    head,
    post,
    read_to_end,
)
from tests.servers import LASTLOOK, serving, wait_for, write_tables

BOOK = "/v1/books/EURUSD"
PROBE = "Authorization: Bearer secret-probe"


def entry(name, scope="read", secret=None):
    """Unless another is given, the secret is `secret-NAME`."""
    digest = hashlib.sha256((f"secret-{name}" if secret is None else secret).encode()).hexdigest()
    return f'[tokens.{name}]\nsha256 = "{digest}"\nscope = "{scope}"\n'


def bearer(name):
    return {"Authorization": f"Bearer secret-{name}"}


def make_token(path, name, scope="trade"):
    words = [name, "--scope", scope, "--tokens", str(path)]
    return CliRunner().invoke(command, words, catch_exceptions=False).stdout.strip()


STAFF = (
    entry("probe", "monitor")
    + entry("grafana")
    + entry("gateway", "trade")
    + entry("risk", "admin")
)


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
        ("monitor", "GET", "/metrics", None),
        ("monitor", "GET", "/v1/models/", None),
        ("read", "GET", "/v1/books", None),
        ("read", "GET", BOOK, None),
        ("read", "GET", "/v1/controls/journal", None),
        ("read", "GET", f"{BOOK}/journal", None),
        ("read", "POST", "/v1/quote", QUOTE),
        ("read", "POST", f"{BOOK}/quote", {"client": "acme", "mid": 1.08345}),
        ("trade", "POST", f"{BOOK}/trades", BOOK_TRADE | {"request_id": "scoped"}),
        ("trade", "POST", f"{BOOK}/adjustments", {"request_id": "scoped", "quantity": 1}),
        ("read", "POST", f"{BOOK}/offsets", {"clients": []}),
        ("read", "GET", "/v1/controls", None),
        ("admin", "POST", "/v1/controls", {"request_id": "scoped", "halted": False}),
    ]
    for level, name in enumerate(["probe", "grafana", "gateway", "risk"], 1):
        for scope, method, path, body in calls:
            answer = desk.client.request(method, path, json=body, headers=bearer(name))
            if scope in ["monitor", "read", "trade", "admin"][:level]:
                assert answer.status_code == 200, answer.text
            else:
                assert f'needs "{scope}"' in problem(answer, 403, "Authorization")["detail"]
    for _, method, path, body in calls:
        assert desk.client.request(method, path, json=body).status_code == 200  # LASTLOOK_TOKEN
        answer = desk.client.request(method, path, json=body, headers=bearer("stranger"))
        assert "`lastlook token` printed" in problem(answer, 401, "Authorization")["detail"]
    entries = desk.client.get(f"{BOOK}/journal").json()["entries"]
    assert [each["actor"] for each in entries] == ["gateway", "gateway"]
    for path in ("/metrics", "/v1/models"):
        assert BOOK_TRADE["client"] not in desk.client.get(path).text
    for path in ("/v1/models/../books", "/metrics/..%2Fv1/books", "/v1/models/EURUSD"):
        (answer,) = exchange(desk, head(f"GET {path}", PROBE), half_close=True)
        assert answer.status == 403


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
                for part in (remaining[:100], remaining[100:]):
                    print(part, end="", file=slowly, flush=True)
                    assert status("stranger") == 401  # which makes the server read the file
            wait_for(lambda: status("gateway") == 401)
        finally:
            is_done.set()
        assert [caller.exception() for caller in callers] == [None] * 3
    assert set(statuses) == {200}
    names = ["probe", "grafana", "risk", "gateway-2"]
    wait_for(lambda: desk.events("tokens loaded")[-1]["names"] == names)
    file.write_text(STAFF)
    assert status("gateway") == 200


def models_status(desk, name):
    return desk.client.get("/v1/models", headers=bearer(name)).status_code


@pytest.fixture
def restored(desk, file):
    yield
    file.write_text(STAFF)
    wait_for(lambda: desk.client.get("/readyz").json()["status"] == "ready")


@pytest.mark.usefixtures("restored")
def test_a_deleted_token_stops_despite_a_typo_or_a_missing_file(desk, file):
    file.write_text(STAFF.replace(entry("gateway", "trade"), "") + "[tokens")
    (refusal,) = wait_for(lambda: desk.events("tokens refused"))
    assert "is not valid TOML" in refusal["error"]
    assert refusal["names"] == ["probe", "grafana", "risk"]
    assert [models_status(desk, name) for name in ("gateway", "grafana")] == [401, 200]
    assert desk.client.get("/readyz").json()["status"] == "degraded"
    file.unlink()
    wait_for(lambda: models_status(desk, "grafana") == 401)
    assert desk.client.get("/v1/models").status_code == 200  # LASTLOOK_TOKEN


A, B, C = entry("a", "trade"), entry("b", "admin"), entry("c")
ALL = {"a": "trade", "b": "admin", "c": "read"}
WITHOUT_B = {"a": "trade", "c": "read"}
EDITS = {
    "emptied": ("", {}),
    "only a comment": ("# nobody", {}),
    "a stray word": (A + "oops\n" + B + C, ALL),
    "a lost quote": (A.replace('"', "", 1) + C, WITHOUT_B),
    "a lost bracket": (A + C.replace("[", ""), WITHOUT_B),
    "a misspelt scope": (A.replace("trade", "trad") + C, WITHOUT_B),
    "a misspelt table": ((A + C).replace("tokens", "token"), WITHOUT_B),
    "pasted twice": (A + A + C, WITHOUT_B),
    "commented out": (A + B.replace("\n", "\n#").replace("[", "#[") + "\n" + C + "?", WITHOUT_B),
    "only its digest commented out": (A + B.replace("sha256", "# sha256") + C, WITHOUT_B),
    "only its heading deleted": (A + B.partition("\n")[2] + C, WITHOUT_B),
    "a scope lowered": (A + entry("b") + C + "?", ALL | {"b": "read"}),
    "a scope raised": (A + B + entry("c", "admin") + "?", ALL),
    "one added": (A + B + C + entry("d") + "?", ALL),
    "not UTF-8": (f"# café\n{A}{C}", WITHOUT_B),
    "too large": (A + C + "#" * 1_000_000, WITHOUT_B),
}


@pytest.mark.parametrize(("text", "left"), EDITS.values(), ids=EDITS)
def test_a_faulty_file_only_takes_tokens_away(tmp_path, monkeypatch, text, left):
    monkeypatch.setattr(tokens, "POLL_S", 0)
    (path := tmp_path / "tokens.toml").write_text(A + B + C)
    followed = tokens.TokenFile(path)

    async def scopes_after(content):
        watcher = asyncio.create_task(followed.watch())
        path.write_bytes(content.encode("latin-1"))
        for _ in range(5):
            await asyncio.sleep(0)
        watcher.cancel()
        return dict(followed.tokens.values())

    assert asyncio.run(scopes_after(text)) == left
    assert followed.error
    assert asyncio.run(scopes_after(A + B + C)) == ALL
    assert followed.error is None


def test_a_token_added_since_the_last_poll_outlasts_a_half_written_file(tmp_path, monkeypatch):
    monkeypatch.setattr(tokens, "POLL_S", 0)
    (path := tmp_path / "tokens.toml").write_text(A)
    followed = tokens.TokenFile(path)

    async def names_at_each_poll():
        watcher, names = asyncio.create_task(followed.watch()), []
        await asyncio.sleep(0)
        path.write_text(A + B)
        assert followed.find(tokens.digest(b"secret-b"))
        path.write_text(A)
        for _ in range(2):
            await asyncio.sleep(0)
            names.append(sorted(each.name for each in followed.tokens.values()))
        watcher.cancel()
        return names

    assert asyncio.run(names_at_each_poll()) == [["a", "b"], ["a"]]


@pytest.mark.usefixtures("restored")
def test_a_call_that_waited_is_checked_again(desk, file):
    offsets = desk.client.post(f"{BOOK}/offsets", json={"clients": []}).json()
    sequence = desk.client.get(BOOK).json()["sequence"]
    token = "Authorization: Bearer secret-gateway"
    wait = {"clients": [], "after": offsets["state"], "wait_s": 60}
    trade = post(f"{BOOK}/trades", BOOK_TRADE | {"request_id": "late"}, headers=[token, JSON_TYPE])
    calls = [
        (post(f"{BOOK}/offsets", wait, headers=[token, JSON_TYPE]), b""),
        (head(f"GET {BOOK}/journal?after={sequence}&wait_s=60", token), b""),
        (trade[:-1], trade[-1:]),  # its body is slow
    ]
    with connect(desk) as first, connect(desk) as second, connect(desk) as third:
        for connection, (start, _) in zip((first, second, third), calls, strict=True):
            connection.sendall(start)
        assert models_status(desk, "gateway") == 200
        file.write_text(STAFF.replace(entry("gateway", "trade"), ""))
        wait_for(lambda: models_status(desk, "gateway") == 401)
        desk.client.post(f"{BOOK}/adjustments", json={"request_id": "wakes", "quantity": 1})
        for connection, (_, rest) in zip((first, second, third), calls, strict=True):
            connection.sendall(rest)
            connection.shutdown(socket.SHUT_WR)
            (answer,) = answers(read_to_end(connection))
            assert answer.status == 401
    assert desk.client.get(BOOK).json()["sequence"] == sequence + 1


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


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
def test_a_file_saved_on_windows_reads_the_same(tmp_path, encoding):
    digest = hashlib.sha256(b"abc").hexdigest()
    text = entry("a", secret="abc").replace(digest, digest.upper())
    (path := tmp_path / "tokens.toml").write_text(f"\ufeff{text}", encoding, newline="\r\n")
    for name, secret in {"a": "abc", "é": make_token(path, "é")}.items():
        headers = {b"authorization": f"Bearer {secret}".encode()}
        assert Access(token_file=path).check(headers, "read") == name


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


def test_eight_commands_at_once_save_eight_tokens_for_the_owner_alone(tmp_path):
    path = tmp_path / "new" / "tokens.toml"
    words = ["--scope", "monitor", "--tokens", path]
    runs = [
        subprocess.Popen([*LASTLOOK, "token", name, *words], stdout=subprocess.PIPE, umask=0)
        for name in "abcdefgh"
    ]
    secrets = [run.communicate()[0].strip() for run in runs]
    access = Access(token_file=path)
    names = [access.check({b"authorization": b"Bearer " + each}, "monitor") for each in secrets]
    assert (names, path.stat().st_mode & 0o777) == (list("abcdefgh"), 0o600)


def test_commands_that_race_for_one_name_or_the_last_room_leave_a_sound_file(tmp_path):
    def add(name):
        try:
            command.callback(name, "read", path)
        except LastlookError as error:
            return str(error)

    (path := tmp_path / "tokens.toml").write_text("#" * (1_000_000 - 2 * len(entry("a")) - 10))
    with ThreadPoolExecutor(8) as pool:
        assert sum("already has" in str(each) for each in pool.map(add, "a" * 8)) == 7
        assert sum("only 1 MB" in str(each) for each in pool.map(add, "bcdefghi")) == 7
    assert len(tokens.TokenFile(path).tokens) == 2


def test_a_full_disk_leaves_the_file_as_it_was(tmp_path):
    (path := tmp_path / "tokens.toml").write_text(text := entry("a").ljust(500, "#"))
    limited = ["sh", "-c", 'ulimit -f 1 && exec "$@"', "sh"]  # 512 bytes
    words = ["token", "b", "--scope", "read", "--tokens", path]
    run = subprocess.run([*limited, *LASTLOOK, *words], capture_output=True, text=True)
    assert (run.returncode, run.stdout, path.read_text()) == (1, "", text)
    assert "cannot write" in run.stderr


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
