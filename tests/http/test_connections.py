"""Clients that are hasty, slow, silent or rude, against a real server on real sockets."""

import json
import resource
import socket
import struct
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import pytest

from benchmarks.load import resident_mb
from lastlook_service.http.auth import Access
from lastlook_service.http.problems import ProblemError
from tests.http.common import QUOTE, TOKEN, problem, small_table, versions
from tests.http.wire import (
    AUTHORIZATION,
    BOOK_TRADE,
    JSON_TYPE,
    UPGRADE,
    answers,
    connect,
    exchange,
    head,
    post,
    read_to_end,
    trade,
)
from tests.servers import LASTLOOK, Server, serving, wait_for, write_tables

FILES = 1024  # the hard limit of the server below, whose soft limit is 256


@pytest.fixture(scope="module")
def tables(tmp_path_factory):
    return write_tables(tmp_path_factory.mktemp("tables"), small_table())


@pytest.fixture(scope="module")
def open_server(tables):
    """With books, no token, and few files."""
    limited = ["sh", "-c", f'ulimit -Sn 256 && ulimit -Hn {FILES} && exec "$@"', "sh"]
    options = ["--port", 0, "--store", tables / "books.db"]
    with Server([*limited, *LASTLOOK, "serve", tables, *options]) as running:
        yield running
        assert {event["level"] for event in running.events()} <= {"info", "warning"}
        assert "Traceback" not in running.stderr


def sequence(server):
    return server.client.get("/v1/books/EURUSD").json()["sequence"]


@pytest.mark.parametrize("after", [b"\0", b"x", b"GET / HTTP/1.1\r\nno colon\r\n\r\n"])
def test_trades_are_answered_in_order_before_a_fault(open_server, after):
    before = sequence(open_server)
    first, second, late = (trade(f"{n}{after}") for n in range(3))
    *good, bad = exchange(open_server, first + head("GET /healthz") + second + after + late)
    assert [json.loads(each.body).get("sequence") for each in good] == [
        before + 1,
        None,
        before + 2,
    ]
    assert (bad.status, sequence(open_server)) == (400, before + 2)


def test_a_trade_is_answered_after_a_half_close(open_server):
    before = sequence(open_server)
    found = exchange(open_server, trade("half") + trade("closed", *UPGRADE), half_close=True)
    assert [json.loads(each.body)["sequence"] for each in found] == [before + 1, before + 2]
    (cut_short,) = exchange(open_server, trade("cut")[:-1], half_close=True)
    assert (cut_short.status, sequence(open_server)) == (400, before + 2)


def test_resets_in_mid_request_harm_nothing(open_server):
    for n, rest in enumerate([b"", b"\0", trade("r")[:-5], head("GET /docs") * 500] * 5):
        with connect(open_server) as connection:
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            connection.sendall(trade(f"reset-{n}") + rest)
    assert exchange(open_server, trade("sound"), half_close=True)[0].status == 200


@pytest.mark.parametrize(
    ("request_text", "status"),
    [(post("/v1/quote", QUOTE, headers=[]), 401), (head("GET /openapi.json"), 200)],
    ids=["refused", "FastAPI's"],
)
def test_a_client_that_reads_nothing_is_made_to_wait(server, request_text, status):
    server.client.get("/openapi.json")
    flood = memoryview(request_text * (31_000_000 // len(request_text)))
    before_mb, sent = resident_mb(server.process.pid), 0
    with connect(server) as connection:
        connection.settimeout(0.3)
        with suppress(TimeoutError):
            while sent < len(flood):
                sent += connection.send(flood[sent:])
        assert sent < len(flood) / 2  # what the system's buffers hold
        assert server.client.post("/v1/quote", json=QUOTE).status_code == 200
        assert resident_mb(server.process.pid) < before_mb + 15
        connection.settimeout(60)
        assert connection.recv(12) == b"HTTP/1.1 %d" % status


def test_a_long_pipeline_that_is_read_late_loses_no_answer(server):
    count = 12_000  # their answers are more than the system's buffers hold
    with connect(server) as connection, ThreadPoolExecutor() as pool:
        pool.submit(connection.sendall, post("/v1/quote", QUOTE) * count + b"\0")
        time.sleep(0.3)
        assert read_to_end(connection).count(b"HTTP/1.1 200") == count


def test_the_clock_of_the_deadlines_runs(client):
    """It dates the answers too. test_framing.py turns it by hand."""
    first = client.post("/v1/quote", json=QUOTE).headers["date"]
    wait_for(lambda: client.post("/v1/quote", json=QUOTE).headers["date"] != first, timeout_s=20)


def test_endless_headers_get_a_431_and_are_not_kept(server):
    before_mb = resident_mb(server.process.pid)
    with connect(server) as connection:
        connection.sendall(b"GET /healthz HTTP/1.1\r\nX-Long: ")
        for _ in range(300):
            connection.sendall(b"x" * 1_000_000)
        assert resident_mb(server.process.pid) < before_mb + 15
        (answer,) = answers(read_to_end(connection))
    assert (answer.status, json.loads(answer.body)["field"]) == (431, "headers")


def test_silent_sockets_give_way_to_health_reloads_and_a_pool(open_server, tables):
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(4096, hard)), hard))
    with ExitStack() as stack:
        pooled = stack.enter_context(connect(open_server))
        pooled.sendall(head("GET /healthz"))
        assert pooled.recv(4096).startswith(b"HTTP/1.1 200")
        silent = [stack.enter_context(connect(open_server)) for _ in range(500)]
        assert exchange(open_server, head("GET /healthz"), half_close=True)[0].status == 200
        assert not open_server.events("connections closed")  # the soft limit was raised

        silent += [stack.enter_context(connect(open_server)) for _ in range(FILES + 6 - 500)]
        assert exchange(open_server, head("GET /healthz"), half_close=True)[0].status == 200
        write_tables(tables, small_table("GBPUSD"))
        wait_for(lambda: "GBPUSD" in versions(open_server.client), "a reload")
        assert silent[0].recv(1) == b""
        assert open_server.events("connections closed")
        for connection in (pooled, silent[-1]):
            connection.sendall(post("/v1/quote", QUOTE))
            assert connection.recv(4096).startswith(b"HTTP/1.1 200")


@pytest.mark.parametrize("how", [{}, {"chunks": 9}])
@pytest.mark.parametrize("connection_header", ["Connection: close", "Connection: keep-alive"])
@pytest.mark.parametrize(
    ("headers", "status"),
    [(["Authorization: Bearer wrong", JSON_TYPE], 401), ([AUTHORIZATION], 415)],
)
def test_the_refusal_of_a_large_body_arrives(server, headers, status, connection_header, how):
    sent = post("/v1/quote", b" " * 900_000, connection_header, headers=headers, **how)
    with connect(server) as connection:
        for at in range(0, len(sent), 90_000):
            connection.sendall(sent[at : at + 90_000])
            time.sleep(0.002)  # a reset would have time to arrive
        connection.shutdown(socket.SHUT_WR)
        assert [answer.status for answer in answers(read_to_end(connection))] == [status]


def test_a_trailing_slash_gets_the_answer_or_a_relative_redirect(client):
    assert client.get("/v1/models/").json() == client.get("/v1/models").json()
    assert client.post("/v1/quote/", json=QUOTE).status_code == 200
    problem(client.get("/v1/models/", headers={"Authorization": ""}), 401, "Authorization")
    assert client.get("/docs/").headers["location"] == "../docs"
    assert client.get("/healthz/", follow_redirects=True).json() == {"status": "ok"}
    for path in ("/nothing/", "/.//example.invalid/"):
        problem(client.get(path), 404)


WRITES = [
    ("/v1/books/EURUSD/trades", BOOK_TRADE | {"request_id": "from a page"}),
    ("/v1/books/EURUSD/adjustments", {"request_id": "from a page", "quantity": 1}),
]


@pytest.mark.parametrize(("path", "body"), WRITES)
def test_a_foreign_page_may_not_write_to_a_book(open_server, path, body):
    client, port = open_server.client, open_server.url.rpartition(":")[2]
    before = sequence(open_server)
    for headers in (
        {"Origin": "https://example.invalid"},
        {"Origin": "null"},
        {"Origin": "http://localhost:1"},
        {"Origin": f"http://127.0.0.1.example.invalid:{port}"},
    ):
        answer = client.post(path, json=body, headers=headers)
        assert "--no-auth" in problem(answer, 403, "Origin")["detail"]
        assert client.post("/v1/quote", json=QUOTE, headers=headers).status_code == 200
    assert sequence(open_server) == before
    for origin in (open_server.url, f"http://localhost:{port}"):
        assert client.post(path, json=body, headers={"Origin": origin}).status_code == 200


def test_without_a_token_a_foreign_host_reads_nothing(open_server):
    def statuses(host):
        headers = {"Host": host}
        found = [open_server.client.get(path, headers=headers) for path in reads]
        found.append(open_server.client.post("/v1/quote", json=QUOTE, headers=headers))
        assert open_server.client.get("/readyz", headers=headers).status_code == 200
        return {(each.status_code, each.is_error and each.json()["field"]) for each in found}

    reads = ["/v1/books/EURUSD/journal", "/v1/controls", "/v1/models", "/metrics"]
    for own, foreign in {
        "localhost": "example.invalid",
        "LOCALHOST.:1": "localhost.example.invalid",
        "127.0.0.1:8000": "127.0.0.1.example.invalid:8000",
        "[::1]:80": "0.0.0.0",
        "lastlook": "intranet",
    }.items():
        assert (statuses(own), statuses(foreign)) == ({(200, False)}, {(403, "Host")})
    Access(host="desk-7").check({b"host": b"desk-7:8000"}, "read")


def test_a_token_or_no_auth_lets_any_page_write(folder):
    foreign = {b"origin": b"https://example.invalid", b"host": b"example.invalid"}
    with pytest.raises(ProblemError):
        Access().check(foreign, "trade")
    Access(TOKEN).check(foreign | {b"authorization": f"Bearer {TOKEN}".encode()}, "trade")
    with serving(folder, "--no-auth", "--store", folder / "books.db") as server:
        path, body = WRITES[0]
        assert server.client.post(path, json=body, headers=foreign).status_code == 200
