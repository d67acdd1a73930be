"""The offsets route and waiting for a change, on SQLite and across two servers on one Redis."""

import asyncio
import json
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from itertools import count, pairwise
from random import Random
from typing import NamedTuple

import msgspec
import pytest

from lastlook import Policy, solve
from lastlook.config.file import EXAMPLES, load_config
from lastlook_service.books.pricer import MAX_CLIENTS
from lastlook_service.http import waiting
from lastlook_service.http.problems import ProblemError
from tests.books.stores import RedisServer, audit
from tests.http.common import (
    FIRM_TIER,
    JSON,
    ODD_TIER,
    as_json,
    desk_table,
    metric,
    problem,
    small_table,
)
from tests.http.wire import answers, connect, head, post, read_to_end
from tests.models import small_portfolio
from tests.servers import Server, serving, wait_for, write_tables

MID = 1.083
ACME = [{"client": "acme"}]
ROUTE = "/v1/books/{model}/offsets"
IDS = (f"id {n}" for n in count())


class Desk(NamedTuple):
    """On Redis, a change is made through one server and read through another."""

    reader: Server
    writer: Server

    def offsets(self, model, clients=ACME, **keys):
        body = {"clients": clients, **keys}
        return self.reader.client.post(ROUTE.format(model=model), json=body)

    def state(self, model, clients=ACME):
        return self.offsets(model, clients).raise_for_status().json()["state"]

    def write(self, path, **keys):
        body = {"request_id": next(IDS), **keys}
        return self.writer.client.post(f"/v1/{path}", json=body).raise_for_status().json()

    @contextmanager
    def waiting_call(self, model):
        """A socket with a call that would wait for a minute."""
        body = {"clients": ACME, "after": self.state(model), "wait_s": 60}
        with connect(self.reader) as connection:
            connection.settimeout(20)
            connection.sendall(post(ROUTE.format(model=model), body, "Connection: close"))
            assert self.state(model) == body["after"]  # by now the server has read the call
            yield connection


def result(connection):
    (answer,) = answers(read_to_end(connection))
    return json.loads(answer.body)


@pytest.fixture(scope="module")
def tables(tmp_path_factory):
    decaying = small_table("LONE").config.replace(name="DECAY", half_life_s=0.5)
    own = (small_table("RACE"), replace(small_table("LONE"), config=decaying), small_portfolio())
    axis = small_table("AXIS", volatility_range_bp=(80, 120))
    halting = replace(axis, config=axis.config.replace(above_volatility_range="halt"))
    return write_tables(
        tmp_path_factory.mktemp("t"), small_table("LONE"), desk_table(), halting, *own
    )


@pytest.fixture(scope="module")
def on_sqlite(tables):
    with serving(tables, "--store", tables / "books.db", "--no-fsync") as server:
        yield Desk(server, server)
        assert "Traceback" not in server.stderr


@pytest.fixture(scope="module")
def on_redis(tables):
    with ExitStack() as stack:
        redis = stack.enter_context(RedisServer(tables / "redis"))
        servers = [
            stack.enter_context(serving(tables, "--store", redis.url, "--unsafe-store"))
            for _ in range(2)
        ]
        yield Desk(*servers)
        assert "Traceback" not in servers[0].stderr


@pytest.fixture(params=["on_sqlite", "on_redis"])
def desk(request):
    return request.getfixturevalue(request.param)


def quoted(desk, model, client, mid=MID, **keys):
    """A client's offsets by the book's own quote."""
    answer = desk.writer.client.post(f"/v1/books/{model}/quote", json=client | {"mid": mid} | keys)
    levels = answer.raise_for_status().json()["levels"]
    return {"client": client["client"]} | {
        f"{side}_offset_bp": [level[side] and level[side]["offset_bp"] for level in levels]
        for side in ("bid", "ask")
    }


@pytest.mark.parametrize(
    ("model", "mid", "tiers"),
    [
        ("DESK", MID, [FIRM_TIER, ODD_TIER]),
        ("AXIS", MID, [None]),
        ("EURJPY", 165, ["firm", "fast"]),
    ],
)
def test_offsets_are_the_books_quotes_to_the_last_bit(desk, model, mid, tiers):
    random, nulls, numbers = Random(model), 0, set()
    clients = [
        {"client": name, "tier": random.choice(tiers), "markup_bp": random.choice([0, 0, 0.3, 7])}
        for name in ["a", "b", "c", "d", 'é"\\\n', "a"]
    ]
    usual = {"volatility_bp": 100} if model == "AXIS" else {}
    for _ in range(25):
        client = random.choice(clients)
        inventory = desk.offsets(model, [], **usual).json()["inventory"]
        change = random.choice(["trade", "trade", "adjust", "control"])
        if change == "trade":  # too high a price is rejected, which moves the score
            price = round(mid * random.choice([0.9986, 1.0005]), 3)
            keys = {"side": "bid", "size": 1, "price": price, "mid": mid, "quote_age_ms": 0}
            desk.write(f"books/{model}/trades", **client, **keys, **usual)
        elif change == "adjust":
            bound = 30 if model == "EURJPY" else 33
            quantity = random.uniform(-1, 1) * bound - inventory
            desk.write(f"books/{model}/adjustments", quantity=quantity, price=mid)
        else:
            whom = {
                key: client[key] for key in random.sample(["tier", "client"], random.randrange(3))
            }
            terms = {"halted": random.random() < 0.2, "widen_bp": random.choice([0, 0.1, 2.5])}
            desk.write("controls", model=model, **whom, **terms)
        volatility = {"volatility_bp": random.uniform(70, 125)} if model == "AXIS" else {}
        found = desk.offsets(model, clients, **volatility).json()["clients"]
        assert found == [quoted(desk, model, each, mid, **volatility) for each in clients]
        offsets = [x for each in found for x in each["bid_offset_bp"] + each["ask_offset_bp"]]
        nulls, numbers = nulls + offsets.count(None), numbers | {*offsets}
    assert nulls > 20
    assert len(numbers) > 100


def test_the_answer_describes_the_model(on_sqlite):
    entry = on_sqlite.write("books/LONE/adjustments", quantity=1.5)
    answer = on_sqlite.offsets("lo/ne", []).json()
    assert answer.pop("state")
    assert answer == {
        **{"model": "LONE", "version": small_table("LONE").version, "tick": 1e-5, **entry},
        **{"rounding": "nearest", "sizes": [1, 2, 5, 10, 20], "clients": []},
    }


def test_a_decaying_score_is_caught_up_when_the_time_is_up(desk):
    desk.write("books/DECAY/trades", **ACME[0], side="bid", size=1, price=1.084, mid=MID)
    state, before = desk.state("DECAY"), quoted(desk, "DECAY", ACME[0])
    started = time.monotonic()
    answer = desk.offsets("DECAY", after=state, wait_s=0.1).json()
    assert (answer["state"], time.monotonic() - started >= 0.099) == (state, True)
    in_turn = [before, answer["clients"][0], quoted(desk, "DECAY", ACME[0])]
    first, second, third = (each["bid_offset_bp"][0] for each in in_turn)
    assert first < second < third or first > second > third


def test_each_kind_of_change_wakes_a_waiting_call(desk, tables):
    until = (datetime.now(UTC) + timedelta(days=1)).isoformat()
    changes = [
        lambda: desk.write("books/LONE/adjustments", quantity=1),
        lambda: desk.write("controls", widen_bp=1, until=until),
        lambda: desk.write("controls", widen_bp=0),
        lambda: write_tables(tables, small_table("LONE", protocol="firm", max_quote_age_ms=2000)),
        lambda: write_tables(tables, small_table("LONE")),
    ]
    # The other store's servers share the folder, and may still be loading what it last wrote.
    wait_for(lambda: desk.offsets("LONE").json()["version"] == small_table("LONE").version)
    for change in changes:
        before = desk.state("LONE")
        with desk.waiting_call("LONE") as connection:
            change()
            assert before != result(connection)["state"] == desk.state("LONE")
    wait_for(lambda: Desk(desk.writer, desk.writer).state("LONE") == desk.state("LONE"))


def test_a_fill_in_another_pair_of_the_portfolio_wakes_it(desk):
    held = desk.reader.client.get("/v1/portfolios/Triangle").json()["exposure"]["EUR"]
    desk.write("books/EURUSD/adjustments", quantity=2 - held, price=1.1)
    for _ in range(4):  # through -1 and -2, which Python hashes alike
        before = desk.offsets("USDJPY").json()
        with desk.waiting_call("USDJPY") as connection:
            desk.write("books/EURUSD/adjustments", quantity=-1, price=1.1)
            after = result(connection)
        assert (after["sequence"], after["inventory"]) == (before["sequence"], before["inventory"])
        assert after["priced_inventory"] != before["priced_inventory"]


def test_a_control_that_ends_by_itself_wakes_it(desk):
    until = (datetime.now(UTC) + timedelta(seconds=0.7)).isoformat()
    desk.write("controls", model="LONE", halted=True, until=until)
    halted = desk.offsets("LONE").json()
    resumed = desk.offsets("LONE", after=halted["state"], wait_s=60).json()
    offsets = [each["clients"][0]["bid_offset_bp"][0] for each in (halted, resumed)]
    assert [each is None for each in offsets] == [True, False]


def test_a_waiting_caller_never_ends_on_a_stale_state(desk, tables):
    """Each round races three changes against a caller who is between calls, or within one."""
    for each in (desk, Desk(desk.writer, desk.reader)):  # the other store's run removed the table
        wait_for(lambda each=each: each.offsets("RACE").status_code == 200)
    random, latest = Random(2), [desk.offsets("RACE").json()]
    versions = [small_table("RACE"), small_table("RACE", protocol="firm", max_quote_age_ms=2000)]

    def follow():
        while "state" in latest[-1]:  # until its model has gone
            latest.append(desk.offsets("RACE", after=latest[-1]["state"], wait_s=60).json())

    def after_a_while(seconds, change, *arguments, **keys):
        time.sleep(seconds)
        return change(*arguments, **keys)

    fill = {"side": "bid", "size": 0.5, "price": 1.082, "mid": MID, "quote_age_ms": 0, **ACME[0]}
    with ThreadPoolExecutor() as pool:
        follower = pool.submit(follow)
        try:
            for turn in range(30):
                table = versions[turn // 6 % 2]
                changes = [
                    (desk.write, "books/RACE/trades", fill),
                    (desk.write, "controls", {"model": "RACE", "widen_bp": random.random()}),
                    (lambda table: turn % 6 or write_tables(tables, table), table, {}),  # noqa: B023
                ]
                started = [
                    pool.submit(after_a_while, random.random() / 300, change, argument, **keys)
                    for change, argument, keys in changes
                ]
                assert [each.exception() for each in started] == [None] * 3
                wait_for(
                    lambda table=table: desk.offsets("RACE").json()["version"] == table.version
                )
                now = desk.offsets("RACE").json()
                wait_for(lambda now=now: latest[-1] == now, "the caller", timeout_s=20)
        finally:
            (tables / versions[0].file_name).unlink()
        follower.result()
    assert latest[-1]["status"] == 404
    assert all(one != other for one, other in pairwise(latest))
    write_tables(tables, versions[0])


def test_brackets_in_strings_and_any_order_of_keys(on_sqlite):
    clients = [{"client": "a]"}, {"client": "[b"}]
    expected = on_sqlite.offsets("LONE", clients).json()
    assert [each["client"] for each in expected["clients"]] == ["a]", "[b"]
    for after in ("[", "]", "[]", '[{"client":"x"}]'):
        for body in ({"after": after, "clients": clients}, {"clients": clients, "after": after}):
            assert (
                on_sqlite.reader.client.post(ROUTE.format(model="LONE"), json=body).json()
                == expected
            )
        problem(on_sqlite.offsets("LONE", None, after=after), 422, "clients")


@pytest.mark.parametrize("keys", [{"after": "unknown", "wait_s": 60}, {"wait_s": "60"}])
def test_without_a_known_state_it_answers_at_once(on_sqlite, keys):
    assert on_sqlite.offsets("LONE", **keys).elapsed.total_seconds() < 30


def test_a_wait_ends_when_its_caller_goes(on_sqlite):
    def answered(route):
        return metric(on_sqlite.reader.client, "lastlook_requests_total", route=route)

    with on_sqlite.waiting_call("LONE") as connection:
        connection.sendall(b"\r\n")  # which must not stop the server from watching the socket
        before = answered(ROUTE)
    wait_for(lambda: answered(ROUTE) == before + 1, timeout_s=20)
    with connect(on_sqlite.reader) as connection:
        connection.sendall(head("GET /v1/books/LONE/journal?after=999999&wait_s=60"))
        assert answered("/v1/books/{model}/journal") == 0
    wait_for(lambda: answered("/v1/books/{model}/journal") == 1, timeout_s=20)


def test_a_stop_answers_the_waiting_calls(folder):
    with serving(folder, "--store", folder / "books.db") as server, connect(server) as drop_copy:
        drop_copy.sendall(head("GET /v1/books/EURUSD/journal?wait_s=60"))
        with Desk(server, server).waiting_call("EURUSD") as connection:
            server.process.terminate()
            assert (result(connection)["sequence"], result(drop_copy)) == (0, {"entries": []})


def test_one_waiting_call_too_many_is_refused(monkeypatch):
    monkeypatch.setattr(waiting, "MAX_WAITING_CALLS", 5)

    async def wait():
        async with waiting.waiting(0.01):
            await asyncio.Future()

    async def scenario():
        with closing(waiting.Wait(asyncio.Future(), 60, pytest.fail, weight=3)):
            return [
                await asyncio.gather(wait(), wait(), wait(), return_exceptions=True) for _ in "12"
            ]

    for first, second, third in asyncio.run(scenario()):
        assert (first, second, type(third), third.problem.status) == (None, None, ProblemError, 503)


@pytest.mark.parametrize(
    ("bad", "field"),
    [
        ({"client": ""}, "client"),
        ({"tier": FIRM_TIER}, "client"),
        ({"client": "x"}, "tier"),
        ({"client": "x", "tier": "nobody"}, "tier"),
        ({"client": "x", "tier": FIRM_TIER, "markup_bp": -1}, "markup_bp"),
        ({"client": "x", "tier": FIRM_TIER, "markup_bp": 1e9}, "markup_bp"),
        ({"client": "x", "tier": FIRM_TIER, "markup_bp": float("nan")}, "markup_bp"),
        ({"client": "x", "tier": FIRM_TIER, "markup": 1}, "markup"),
        ("x", "clients"),
    ],
)
def test_a_bad_client_is_named_by_its_index_before_any_wait(on_sqlite, bad, field):
    good = {"client": "acme", "tier": FIRM_TIER}
    body = {"clients": [good, good, bad], "after": on_sqlite.state("DESK", []), "wait_s": 60}
    path, content = ROUTE.format(model="DESK"), json.dumps(body)
    answer = on_sqlite.reader.client.post(path, content=content, headers=JSON, timeout=20)
    assert problem(answer, 422, field)["index"] == 2


@pytest.mark.parametrize(
    ("keys", "field"),
    [
        ({"wait_s": 61}, "wait_s"),
        ({"wait_s": -1}, "wait_s"),
        ({"after": 17}, "after"),
        ({"mid": MID}, "mid"),
        ({"volatility_bp": 100}, "volatility_bp"),
        ({"clients": {"client": "acme"}}, "clients"),
        ({"clients": ACME * (MAX_CLIENTS + 1)}, "clients"),
    ],
)
def test_other_bad_keys(on_sqlite, keys, field):
    assert "index" not in problem(on_sqlite.offsets("LONE", **keys), 422, field)


def test_the_most_clients_and_numbers_in_quotes(on_sqlite):
    clients = [{"client": f"{n:0100}", "markup_bp": n / 7000} for n in range(MAX_CLIENTS)]
    found = msgspec.json.decode(on_sqlite.offsets("LONE", clients).content)["clients"]
    assert len({each["bid_offset_bp"][0] for each in found}) == MAX_CLIENTS
    in_quotes = clients[-1] | {"markup_bp": str(clients[-1]["markup_bp"])}
    assert on_sqlite.offsets("LONE", [in_quotes]).json()["clients"] == found[-1:]


def test_the_table_gives_a_client_its_tier_unless_the_caller_does(tmp_path):
    keys = load_config(EXAMPLES / "USDCHF.toml").as_keys()
    table = solve(keys | {"clients": {"acme": "loyal", "*": "shopping"}})
    policy, market = Policy(table), {"mid": 0.9, "market_spread_bp": 2.5}
    asked = [{"client": "acme"}, {"client": "new"}, {"client": "acme", "tier": "shopping"}]
    with serving(write_tables(tmp_path, table), "--store", tmp_path / "books.db") as server:
        post, book = server.client.post, "/v1/books/USDCHF"
        offsets = post(f"{book}/offsets", json={"clients": asked}).json()["clients"]
        for own, who, tier in zip(offsets, asked, ("loyal", "shopping", "shopping"), strict=True):
            usual = policy.quote(0.9, 0, 0, tier=tier, market_spread_bp=1.0).levels[0]
            assert own["bid_offset_bp"][0] == usual.bid.offset_bp
            level = policy.quote(inventory=0, score=0, tier=tier, **market).levels[0]
            assert post(f"{book}/quote", json=who | market).json()["levels"][0] == as_json(level)
        order = {"client": "new", "side": "bid", "size": 1, "price": level.bid.price, **market}
        assert post(f"{book}/trades", json=order | {"request_id": "1"}).json()["slippage_bp"] == 0
        post(f"{book}/trades", json=order | {"request_id": "2", "market_spread_bp": 31})
        post("/v1/controls", json={"request_id": "stop", "tier": "shopping", "halted": True})
        post(f"{book}/trades", json=order | {"request_id": "3"})
        entries = server.client.get(f"{book}/journal").json()["entries"]
    assert [
        (each["tier"], each["market_spread_bp"], each.get("halted_by")) for each in entries
    ] == [
        ("shopping", 2.5, None),
        ("shopping", 31, "spread"),
        ("shopping", 2.5, "control"),
    ]
    assert audit(tmp_path / "books.db")["USDCHF"].fills == 1
