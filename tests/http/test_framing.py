"""However requests are split, joined or damaged, each gets the answer that it gets alone."""

import asyncio
import json
from random import Random

import pytest
from fastapi import FastAPI
from msgspec.structs import replace

from lastlook_service.counters import Counters
from lastlook_service.http import plain_head
from lastlook_service.http.auth import Access
from lastlook_service.http.connection import Connection
from lastlook_service.http.connections import REQUEST_TIMEOUT_S, Connections
from lastlook_service.http.framing import MAX_HEAD_BYTES, HeadReader
from lastlook_service.http.front import Front, HotRoute
from lastlook_service.http.problems import add_problem_handlers
from tests.http.common import QUOTE, small_table
from tests.http.wire import (
    AUTHORIZATION,
    JSON_TYPE,
    SAMPLES,
    UPGRADE,
    Wire,
    answers,
    converse,
    front_of,
    head,
    interpreted,
    post,
    split,
)
from tests.servers import write_tables

GOOD = SAMPLES[0]
SCRAPS = [b"", b"\0", b"\r", b"\n", b"\r\n", b"\r\n\r\n", b" ", b":", b"9", b"-", b"\xff", b"%"]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Runs `scenario(front)`, on one service in this process."""
    service = front_of(write_tables(tmp_path_factory.mktemp("tables"), small_table()))
    with asyncio.Runner() as runner:
        front = runner.run(service.__aenter__())
        yield lambda scenario: runner.run(scenario(front))
        runner.run(service.__aexit__(None, None, None))


def statuses(received):
    return [answer.status for answer in answers(received)]


def damage(request, random):
    at = random.randrange(len(request))
    return request[:at] + random.choice(SCRAPS) + request[at + random.choice([0, 1, 1, 5]) :]


def test_each_sample_alone(run):
    found = [statuses(run(lambda front, each=each: converse(front, each))) for each in SAMPLES]
    expected = [200, 200, 200, 200, 200, 422, 422, 401, 415, 404, 200, 200, 307, 405]
    assert found == [[status] for status in expected]


@pytest.mark.parametrize("seed", range(4))
def test_split_joined_and_damaged_requests(run, seed):
    kind = interpreted()[-1].Connection if seed % 2 else Connection

    async def scenario(front):
        random, seen = Random(seed), set()
        alone = {each: answers(await converse(front, each)) for each in SAMPLES}
        for _ in range(150):
            sound = random.choices(SAMPLES, k=random.randrange(6))
            # What follows damage may be read as its body, so the two are one piece.
            rest = damage(random.choice(SAMPLES), random) + random.choice([b"", GOOD])
            expected = [answer for each in sound for answer in alone[each]]
            expected += answers(await converse(front, rest))
            pieces = split(b"".join(sound) + rest, random)
            window = random.choice([0, 2000, float("inf")])
            received = await converse(front, *pieces, window=window, kind=kind)
            assert answers(received) == expected, pieces
            seen |= {answer.status for answer in expected}
        return seen

    assert {200, 400, 401, 422} <= (seen := run(scenario))
    assert max(seen) < 500


@pytest.mark.parametrize(
    "bad",
    [
        b"\x16\x03\x01",
        b"GET / HTTP/1.1\n\n",
        b"GET /\r\n\r\n",
        b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n",
        head("CONNECT localhost:1"),
        head("GET /", "Bad Name: 1"),
        head("POST /", "Content-Length: -1"),
        head("POST /", "Content-Length: " + "9" * 5000),
        head("POST /", "Content-Length: 1", "Content-Length: 2"),
        head("POST /", "Content-Length: 1", "Transfer-Encoding: chunked"),
        head("POST /", "Content-Length: 1", "Transfer-Encoding:"),
        head("POST /", "Transfer-Encoding: gzip, chunked"),
        head("POST /", "Transfer-Encoding: gzip", "Transfer-Encoding: chunked"),
        head("POST /", "Transfer-Encoding: chunked", "Transfer-Encoding: chunked"),
        head("POST /", "Transfer-Encoding: chunked").replace(b"1.1", b"1.0"),
        post("/v1/quote", QUOTE, "Host: localhost"),
        post("/v1/quote", QUOTE, "hOST: other"),
        GOOD.replace(b"Host: localhost\r\n", b""),
        GOOD.replace(b"Host: localhost", b"Host: two words"),
        b"GET /healthz HTTP/1.1\r\n\r\n",
        head("POST /", "Transfer-Encoding: chunked") + b"1\r\nab",
    ],
    ids=lambda bad: repr(bad[-40:]),
)
def test_what_cannot_be_framed_ends_the_connection_at_once(run, bad):
    async def scenario(front):
        await (wire := Wire(front)).send(GOOD + bad)
        assert wire.is_shut
        await wire.send(GOOD)
        return answers(await wire.half_close())

    first, last = run(scenario)
    assert (first.status, last.status, last.headers["connection"]) == (200, 400, "close")
    assert json.loads(last.body)["status"] == 400


def test_http_1_0_needs_no_host(run):
    assert statuses(run(lambda front: converse(front, b"GET /healthz HTTP/1.0\r\n\r\n"))) == [200]


@pytest.mark.skipif(plain_head.__file__.endswith(".py"), reason="needs a C compiler")
def test_the_shortcut_reads_a_head_as_httptools_does_or_not_at_all():
    random, taken = Random(1), 0
    extras = ["traceparent: 00-4bf92f3577b34da6-01", "Accept: */*", "CONNECTION: Keep-Alive"]
    extras += ["Connection: close", "Proxy-Connection: close", "Upgrade: h2c", "Origin: null"]
    extras += ["Expect: 100-continue", "content-length: 7", "authorization: other ", "X: "]
    extras += ["\r\n".join(UPGRADE)]
    for _ in range(20_000):
        sent = post("/v1/books/eur/usd/quote", b"{}", *random.sample(extras, random.randrange(3)))
        for _ in range(random.randrange(3)):
            sent = damage(sent, random)
        if (found := plain_head.read_plain_head(b"before" + sent, 6)) is not None:
            (reader := HeadReader()).read(sent, 0)
            used = (b"authorization", b"content-type", b"host")
            headers = {name: reader.head.headers.get(name, b"") for name in used}
            assert b"origin" not in reader.head.headers
            assert found == replace(reader.head, headers=headers), sent
            taken += 1
    assert 3000 < taken < 17_000


@pytest.mark.parametrize("step", [1000, 10**6])
def test_a_head_may_have_64_kb_exactly(run, step):
    for excess, expected in ((0, [200, 200]), (1, [431])):
        padding = "x" * (MAX_HEAD_BYTES + excess - len(head("GET /healthz", "X: ")))
        sent = head("GET /healthz", f"X: {padding}") + GOOD
        pieces = [sent[at : at + step] for at in range(0, len(sent), step)]
        assert statuses(run(lambda front, pieces=pieces: converse(front, *pieces))) == expected


def test_endless_trailers_are_refused(run):
    pieces = [post("/v1/quote", QUOTE, chunks=1)[:-2], *[b"X: y\r\n" * 40_000] * 40]
    assert statuses(run(lambda front: converse(front, *pieces))) == [413]


def test_a_long_pipeline_gives_way_to_other_clients(run):
    async def scenario(front):
        await (greedy := Wire(front)).send(GOOD * 2000)
        assert statuses(await converse(front, GOOD)) == [200]
        return [each.count(b" 200 OK") for each in (greedy.received, await greedy.half_close())]

    meanwhile, in_the_end = run(scenario)
    assert meanwhile < in_the_end == 2000


def test_each_request_on_a_connection_needs_the_token(run):
    wrong = GOOD.replace(b"s3cret", b"s3creT")
    assert statuses(run(lambda front: converse(front, GOOD, wrong, GOOD, wrong))) == [200, 401] * 2


def test_the_answer_to_head_has_no_body(run):
    sent = head("HEAD /v1/quote", AUTHORIZATION) + head("HEAD /metrics") + head("HEAD /healthz")
    *heads, rest = run(lambda front: converse(front, sent)).split(b"\r\n\r\n")
    assert ([text[9:12] for text in heads], rest) == ([b"405", b"401", b"200"], b"")


@pytest.mark.parametrize(
    "last",
    [
        post("/v1/quote", QUOTE, "Connection: close"),
        head("GET /healthz", "Connection: close"),
        GOOD.replace(b"HTTP/1.1", b"HTTP/1.0"),
        post("/v1/quote", QUOTE, "Expect: 100-continue", headers=[JSON_TYPE]),
        post("/v1/quote", QUOTE, headers=[JSON_TYPE], chunks=1),
    ],
)
def test_nothing_is_answered_after_a_close(run, last):
    (answer,) = answers(run(lambda front: converse(front, last + GOOD)))
    assert answer.headers["connection"] == "close"


@pytest.mark.parametrize(
    ("sent", "expected"),
    [(GOOD[:20], [408]), (GOOD + GOOD[:-1], [200, 408]), (SAMPLES[7][:-9], [401])],
)
def test_an_unfinished_request_has_a_deadline(run, sent, expected):
    async def scenario(front):
        await (wire := Wire(front)).send(sent)
        for _ in range(REQUEST_TIMEOUT_S):
            wire.connections.tick()
        assert not wire.is_shut
        wire.connections.tick()
        assert wire.is_shut
        for _ in range(REQUEST_TIMEOUT_S + 1):  # the client does not close its side either
            wire.connections.tick()
        assert wire.is_closed
        return statuses(wire.received)

    assert run(scenario) == expected


def test_a_trickle_does_not_put_the_deadline_off(run):
    async def scenario(front):
        wire = Wire(front)
        for at in range(REQUEST_TIMEOUT_S + 1):
            await wire.send(GOOD[at : at + 1])
            wire.connections.tick()
        return statuses(wire.received)

    assert run(scenario) == [408]


@pytest.mark.parametrize("before", [[], [GOOD], [GOOD[:9], GOOD[9:-9], GOOD[-9:], b"\r\n"]])
def test_a_quiet_connection_has_none(run, before):
    async def scenario(front):
        await (wire := Wire(front)).send(*before)
        for _ in range(100 * REQUEST_TIMEOUT_S):
            wire.connections.tick()
        await wire.send(GOOD)
        return statuses(await wire.half_close())

    assert run(scenario) == [200] * (1 + bool(before))


def test_without_room_the_unused_go_first_and_then_the_longest_quiet(run):
    async def scenario(front):
        connections = Connections(capacity=3)
        first, second, unused = (Wire(front, connections) for _ in range(3))
        for wire in (first, second, first):
            await wire.send(GOOD)
        await (fourth := Wire(front, connections)).send(GOOD)
        assert [wire.is_closed for wire in (first, second, unused)] == [False, False, True]
        fifth = Wire(front, connections)
        assert [wire.is_closed for wire in (first, second, fourth, fifth)] == [0, 1, 0, 0]

    run(scenario)


def test_a_client_that_goes_in_mid_answer_leaves_nothing_behind(run):
    async def scenario(front):
        wire = Wire(front, window=0)
        await wire.send(head("GET /static/swagger-ui-bundle.js") + GOOD)
        while not wire.received:
            await asyncio.sleep(0.001)
        await asyncio.sleep(0.05)
        assert len(wire.received) < 100_000  # of over a megabyte
        wire.abort()
        async with asyncio.timeout(5):
            await wire.connections.stop()

    run(scenario)


def test_a_stop_answers_a_busy_connection_before_it_closes(run):
    async def scenario(front):
        await (busy := Wire(front)).send(GOOD)
        idle = Wire(front, busy.connections)
        stopping = asyncio.create_task(busy.connections.stop())
        await asyncio.sleep(0)
        await busy.send(GOOD)
        await stopping
        assert (idle.is_closed, idle.received) == (True, b"")
        return [(each.status, each.headers.get("connection")) for each in answers(busy.received)]

    assert run(scenario) == [(200, None), (200, "close")]


def test_a_stop_refuses_what_cannot_finish(run, monkeypatch):
    monkeypatch.setattr("lastlook_service.http.connections.GRACE_S", 0.01)

    async def scenario(front):
        idle = Wire(front)
        await (slow := Wire(front, idle.connections)).send(GOOD[:-1])
        await idle.connections.stop()
        return [(wire.is_closed, statuses(wire.received)) for wire in (idle, slow)]

    assert run(scenario) == [(True, []), (True, [503])]


def test_a_fault_in_any_kind_of_route_is_a_logged_500_and_no_more(run, caplog):
    def fail(*_):
        return 1 / 0

    async def fail_later(*_):
        fail()

    add_problem_handlers(app := FastAPI())
    app.add_route("/cold", fail_later)
    routes = [HotRoute(f"/{each.__name__}", each, dict, dict, {}) for each in (fail, fail_later)]
    faulty = Front(routes, app, Counters(), Access())
    sent = post("/fail", {}) + post("/fail_later", {}) + head("GET /cold") + head("GET /nothing")
    found = answers(run(lambda _: converse(faulty, sent)))
    assert [json.loads(answer.body)["status"] for answer in found] == [500, 500, 500, 404]
    assert [record.exc_info[0] for record in caplog.records] == [ZeroDivisionError] * 3
